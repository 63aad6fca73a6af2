"""A kept fit gives exactly what a fresh one gives, and never meets a changed input."""

import gc
import os
import shutil
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import fitting
from hsi_denoise.raster.reading.source import Source
from support.host import NOISE_REMOVER_IDS
from support.products import write_enmap, write_hdf5, zipped
from support.rasters import listed, read, write_envi, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

WHOLE = "The fit of the last run was reused"
EXTENT = 500_300, 5_799_000, 500_900, 5_799_700


def noisy(seed=1, bands=32):
    stripes = np.random.default_rng(seed).normal(0, 0.02, (bands, 1, 40))
    return with_noise(made_up_scene(bands) + stripes, seed=seed)


def reuse_in(log):
    return " ".join(line for line in log if "reused" in line)


def assert_as_fresh(result, fresh):
    np.testing.assert_array_equal(result.signal, fresh.signal)
    np.testing.assert_equal(result.layers, fresh.layers)
    np.testing.assert_equal(result.correction, fresh.correction)
    assert result.decisions == fresh.decisions
    assert [line for line in result.log if "reused" not in line] == fresh.log


@pytest.mark.parametrize("name", NOISE_REMOVER_IDS)
def test_every_method_reuses_its_fit_for_another_extent(qgis, name, tmp_path):
    source = write_tiff(tmp_path / "in.tif", noisy(bands=16))
    settings = {"DENOISER": 2} if name == "fasthyde" else {}  # The threads of bm3d add in any order.
    *fresh, log = qgis.denoise(name, source, tmp_path, **settings)
    assert "reused" not in log
    extent = "500300,500900,5799100,5799700"
    *preview, log = qgis.denoise(name, source, tmp_path, EXTENT=extent, REPORT=tmp_path / "r.html", **settings)
    assert WHOLE in log
    for part, whole in zip(preview, fresh):
        np.testing.assert_allclose(part, whole[:, 10:30, 10:30], 0, 1e-3 * (name == "blockmatching"))


def test_another_strength_polishing_or_layer_keeps_the_noise_model():
    with Source(real_file("scenes/enmap.tif")) as source:
        cube, wavelengths = read(source.name)[::3, :64], source.bands().wavelengths[::3]
    runs = [
        (hsi.Denoise(), (), []),
        (hsi.Denoise(0.5), (), ["the noise model", "the signal model"]),
        (hsi.Denoise(2), (), ["the noise model"]),
        (hsi.Denoise(2, polish=True), (), ["the noise model", "the signal model"]),
        (hsi.Denoise(2, polish=True), ["uncertainty"], ["the noise model", "the polishing", "the signal model"]),
        (hsi.Denoise(2, polish=True), ["uncertainty"], [WHOLE]),
        (hsi.Denoise(2), (), ["the noise model", "the signal model"]),
    ]
    fresh = [
        hsi.denoise_array(cube, how, wavelengths=wavelengths, layers=also, reuse_fit=False) for how, also, _ in runs
    ]
    for (method, layers, parts), expected in zip(runs, fresh):
        heard = []
        feedback = hsi.Feedback(log=heard.append)
        result = hsi.denoise_array(cube, method, wavelengths=wavelengths, layers=layers, feedback=feedback)
        assert_as_fresh(result, expected)
        assert heard == result.log
        assert all(part in reuse_in(result.log) for part in parts)
        assert ("the signal model" in reuse_in(result.log)) == ("the signal model" in parts)
        for values in result.correction.values():
            values[:] = 0


@pytest.mark.parametrize(
    ("first", "second", "layers"),
    [
        (hsi.MNF(components=3), hsi.MNF(components=5), ()),
        (hsi.MNF(components=3), hsi.PCA(components=3), ()),
        (hsi.DOBSP(), hsi.DOBSP(), ["segments"]),
        (hsi.Denoise(), hsi.Denoise(remove_stripes=False), ()),
        (hsi.Denoise(), hsi.Denoise(remove_impulses=False), ()),
    ],
)
def test_other_settings_get_their_own_model(first, second, layers):
    hsi.denoise_array(noisy(), first)
    result = hsi.denoise_array(noisy(), second, layers=layers)
    assert WHOLE not in reuse_in(result.log)
    assert_as_fresh(result, hsi.denoise_array(noisy(), second, layers=layers, reuse_fit=False))


@pytest.mark.parametrize("changed", ["cube", "mask", "exclude_pixels", "fit_on", "noise_sample", "wavelengths"])
def test_one_changed_value_of_any_array_is_noticed(changed):
    given = {
        "cube": np.ma.masked_array(noisy().transpose(1, 2, 0).copy().transpose(2, 0, 1), np.zeros((32, 48, 40))),
        "exclude_pixels": np.zeros((48, 40)),
        "fit_on": noisy(2),
        "noise_sample": with_noise(np.ones((32, 30, 30))),
        "wavelengths": 400.0 + 10 * np.arange(32),
    }
    fresh = hsi.denoise_array(method=hsi.MNF(4), **given, reuse_fit=False)
    assert not reuse_in(hsi.denoise_array(method=hsi.MNF(4), **given).log)
    again = hsi.denoise_array(method=hsi.MNF(4), **given)
    assert WHOLE in reuse_in(again.log)
    assert_as_fresh(again, fresh)
    if changed == "mask":
        given["cube"][5, 6, 7] = np.ma.masked
    else:
        given[changed][(-1,) * given[changed].ndim] += 0.01
    assert not reuse_in(hsi.denoise_array(method=hsi.MNF(4), **given).log)


def test_a_reference_cube_is_kept_too():
    for strength in 1, 1, 2:
        result = hsi.denoise_array(noisy(), hsi.Denoise(strength), fit_on=noisy(2))
        assert_as_fresh(result, hsi.denoise_array(noisy(), hsi.Denoise(strength), fit_on=noisy(2), reuse_fit=False))
    assert "the noise model of FIT_ON" in reuse_in(result.log)


def reuses(source, folder, **options):
    return bool(reuse_in(hsi.denoise_file(source, folder / "s.tif", hsi.MNF(4), **options).log))


def overwritten(path, old, new):
    """In place, at the same size, and with its times set back."""
    status, content = os.stat(path), path.read_bytes()
    assert old in content
    with path.open("r+b") as file:
        file.write(content.replace(old, new, 1))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def with_another_sample(path, cube):
    overwritten(path, cube[3, 4, 5:9].tobytes(), cube[3, 5, 5:9].tobytes())


@pytest.mark.parametrize("change", ["samples", "header", "auxiliary file", "mask file", "nodata", "bands"])
def test_a_changed_file_or_sidecar_is_fitted_again(change, tmp_path):
    cube, options = noisy(), {}
    source = write_envi(tmp_path / "in.img", cube, fields=f"bbl = {listed([1] * 32)}\n")
    assert [reuses(source, tmp_path), reuses(source, tmp_path, extent=EXTENT)] == [False, True]
    if change == "samples":
        with_another_sample(source, cube)
    elif change == "header":
        overwritten(source.with_suffix(".hdr"), b"bbl = {1", b"bbl = {0")
    elif change == "auxiliary file":
        band = '<PAMRasterBand band="1"><NoDataValue>0</NoDataValue></PAMRasterBand>'
        (tmp_path / "in.img.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    elif change == "mask file":
        write_tiff(tmp_path / "in.img.msk", np.full((1, 48, 40), 255, np.uint8))
    else:
        options = {"nodata": 0} if change == "nodata" else {"exclude_bands": "3"}
    assert [reuses(source, tmp_path, **options) for _ in range(2)] == [False, True]


@pytest.mark.parametrize("side", ["exclude_pixels", "fit_on", "noise_sample"])
def test_a_changed_side_input_is_fitted_again(side, tmp_path):
    def write_side(seed):
        values = (noisy(seed)[:1] > 0.7).astype(np.uint8) if side == "exclude_pixels" else noisy(seed)
        return {side: write_tiff(tmp_path / "side.tif", values)}

    source, options = write_tiff(tmp_path / "in.tif", noisy()), write_side(2)
    assert [reuses(source, tmp_path, **options) for _ in range(2)] == [False, True]
    assert not reuses(source, tmp_path, **write_side(3))
    assert not reuses(source, tmp_path)


@pytest.mark.parametrize("form", ["vrt", "vrt over hdf", "zarr", "zip"])
def test_a_change_behind_the_input_is_noticed(form, tmp_path):
    def write(seed):
        file = write_tiff(tmp_path / "in.tif", noisy(seed))
        if form == "vrt over hdf":
            return write_hdf5(tmp_path / "in.h5", {"cube": noisy(seed)})
        if form == "zip":
            return shutil.make_archive(tmp_path / "in", "zip", tmp_path, "in.tif")
        if form == "zarr":
            shutil.rmtree(tmp_path / "in.zarr", ignore_errors=True)
            gdal.Translate(str(tmp_path / "in.zarr"), str(file), format="Zarr", creationOptions=["SINGLE_ARRAY=YES"])
            return tmp_path / "in.zarr"
        return file

    source = write(1)
    if form.startswith("vrt"):
        name, source = str(source) if form == "vrt" else f'HDF5:"{source}"://cube', tmp_path / "in.vrt"
        gdal.Translate(str(source), name, format="VRT")
    assert [reuses(source, tmp_path) for _ in range(2)] == [False, True]
    write(2)
    assert not reuses(source, tmp_path)


def test_a_products_quality_layer_counts(tmp_path):
    cube = (noisy(bands=218) * 5000).astype(np.int16)
    image = write_enmap(tmp_path, cube, layers={"QL_PIXELMASK": np.zeros(cube.shape, np.uint8)})
    assert [reuses(image, tmp_path) for _ in range(2)] == [False, True]
    write_tiff(next(image.parent.glob("*QL_PIXELMASK*")), (cube % 50 == 0).astype(np.uint8))
    assert not reuses(image, tmp_path)
    archive = zipped(image.parent)
    assert [reuses(archive, tmp_path) for _ in range(2)] == [False, True]


def test_a_file_that_is_not_on_disk_is_never_trusted(tmp_path):
    source = write_tiff("/vsimem/reuse.tif", noisy())
    assert [reuses(source, tmp_path) for _ in range(2)] == [False, False]
    gdal.Unlink(source)


def test_it_can_be_switched_off_and_forgotten(qgis, tmp_path):
    source = write_tiff(tmp_path / "in.tif", noisy())
    assert [reuses(source, tmp_path, reuse_fit=on) for on in (False, True, False, True)] == [False, False, False, True]
    hsi.forget_fit()
    assert not reuses(source, tmp_path)
    qgis.plugin.unload()
    qgis.plugin.initProcessing()
    assert not reuses(source, tmp_path)


def test_a_cancelled_fit_leaves_nothing_wrong():
    for stop in 0.03, 0.07, 0.2:
        steps = [0]
        feedback = hsi.Feedback(steps.append, cancelled=lambda steps=steps, stop=stop: steps[-1] > stop)
        hsi.forget_fit()
        with pytest.raises(hsi.Cancelled):
            hsi.denoise_array(noisy(), feedback=feedback)
        assert_as_fresh(hsi.denoise_array(noisy()), hsi.denoise_array(noisy(), reuse_fit=False))


def test_runs_side_by_side_do_not_mix_their_fits():
    cases = [(noisy(seed), hsi.Denoise(strength)) for seed in (1, 2) for strength in (1, 2, 1)]
    with ThreadPoolExecutor(3) as pool:
        for case, result in zip(cases, pool.map(lambda case: hsi.denoise_array(*case), cases)):
            assert_as_fresh(result, hsi.denoise_array(*case, reuse_fit=False))


def held_after(run):
    """The bytes that stay allocated."""
    tracemalloc.start()
    run()
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held


def test_what_is_kept_holds_nothing_of_the_run():
    cube, log = noisy(), lambda line: None
    alive = weakref.ref(cube), weakref.ref(log)
    hsi.denoise_array(cube, feedback=hsi.Feedback(log=log))
    del cube, log
    gc.collect()
    assert alive[0]() is alive[1]() is None
    assert WHOLE in reuse_in(hsi.denoise_array(noisy()).log)


def test_what_is_kept_is_bounded_and_can_be_freed(monkeypatch):
    cube = with_noise(made_up_scene(32, 150, 150))
    fresh = hsi.denoise_array(cube, reuse_fit=False)
    assert 1 < held_after(lambda: hsi.denoise_array(cube)) / (cube.size * 4) < 4
    hsi.forget_fit()
    assert held_after(lambda: (hsi.denoise_array(cube), hsi.forget_fit())) < 500_000
    assert held_after(lambda: hsi.denoise_array(cube, hsi.DOBSP(), layers=["segments"])) < 500_000
    monkeypatch.setattr(fitting, "MOST_BANDS_KEPT", 31)
    assert held_after(lambda: hsi.denoise_array(cube)) < 500_000
    assert_as_fresh(hsi.denoise_array(cube), fresh)
