"""What every denoiser promises, held for each one that is registered."""

import json
from functools import cache

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException

from hsi_denoise import forget_fit
from hsi_denoise.algorithms.core import windows
from hsi_denoise.algorithms.linalg import parallel
from hsi_denoise.raster.metadata.version import VERSION
from support.host import DENOISER_IDS, Recorder
from support.rasters import TRANSFORM, bands_of, gaps_of, open_dataset, read, snapshot, utm
from support.rasters import write_tiff as write_plain_tiff
from support.scenes import made_up_scene, psnr, rms, with_noise
from support.verdict import without_verdict

pytestmark = pytest.mark.parametrize("name", DENOISER_IDS)

SIGMA = 0.02
CLEAN = made_up_scene(24, 48, 40)
NOISY = with_noise(CLEAN, SIGMA)
LEAVES_NOISE = ("destripe", "sbsr", "polish")
RPC = {
    **{f"{axis}_{kind}": "1" for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT") for kind in ("OFF", "SCALE")},
    **{f"{axis}_{kind}_COEFF": " ".join(["1"] * 20) for axis in ("LINE", "SAMP") for kind in ("NUM", "DEN")},
}


def write_tiff(path, cube, **options):
    """Polishing needs wavelengths."""
    return write_plain_tiff(path, cube, wavelengths=400 + 10 * np.arange(len(cube)), **options)


def rounding(name):
    """BM3D's threads add up in any order, which can change a match."""
    return 0.05 * SIGMA if name in ("fasthyde", "blockmatching") else 0


def cubes(name, clean=CLEAN):
    """The truth and the input. Block matching takes one band at a time, and long over each, so it gets only a few."""
    clean = clean[:8] if name == "blockmatching" else clean
    if name == "polish":  # It needs errors to remove, and enough bands to be sure of them.
        clean = made_up_scene(80, *clean.shape[1:])
        return clean, with_noise(clean * np.random.default_rng(0).normal(1, 0.03, (80, 1, 1)), SIGMA)
    return clean, with_noise(clean, SIGMA)


@pytest.fixture(scope="module")
def plain_run(qgis, tmp_path_factory):
    @cache
    def run(name):
        """The input's file, and the signal."""
        folder = tmp_path_factory.mktemp("plain")
        source = write_tiff(folder / "in.tif", cubes(name)[1])
        with without_verdict():
            return source, qgis.denoise(name, source, folder)[0]

    return run


def describe(dataset):
    dataset.SetMetadata(RPC, "RPC")
    for index, band in enumerate(bands_of(dataset)):
        band.SetDescription(f"Kanal {index}")
        band.SetMetadata({"wavelength": f"{400 + 10 * index}.25", "wavelength_units": "Nanometers", "fwhm": "9.5"})
        band.SetMetadataItem("bbl", str(int(index != 3)))
        band.SetScale(0.0001)
        band.SetOffset(-0.1)


@pytest.mark.usefixtures("no_verdict")
def test_outputs_add_up_and_look_like_the_input(qgis, tmp_path, name):
    cube = (cubes(name)[1] * 10000).astype(np.int16)
    source = write_tiff(tmp_path / "in.tif", cube, edit=describe)
    signal, noise, _ = qgis.denoise(name, source, tmp_path)
    np.testing.assert_allclose(signal + noise, cube, atol=0.01)
    original = open_dataset(source)
    for file, offset in ("s.tif", -0.1), ("n.tif", 0):
        output = open_dataset(tmp_path / file)
        assert output.GetGeoTransform() == TRANSFORM
        assert output.GetSpatialRef().IsSame(utm())
        assert output.GetMetadata("RPC") == original.GetMetadata("RPC") != {}
        assert output.GetMetadata("IMAGE_STRUCTURE")["INTERLEAVE"] == "BAND"
        for ours, theirs in zip(bands_of(output), bands_of(original)):
            assert (ours.GetDescription(), ours.GetMetadata()) == (theirs.GetDescription(), theirs.GetMetadata())
            assert (ours.GetScale(), ours.GetOffset()) == (0.0001, offset)


@pytest.mark.usefixtures("no_verdict")
def test_it_removes_noise_in_any_units(qgis, tmp_path, plain_run, name):
    (clean, noisy), signal = cubes(name), plain_run(name)[1]
    least_gain = {"polish": 0.5, "destripe": -0.01, "sbsr": -0.01}.get(name, 3)
    assert psnr(clean, signal) > psnr(clean, noisy) + least_gain
    for factor in 1e4, 1e-6:
        scaled = qgis.denoise(name, write_tiff(tmp_path / "in.tif", noisy * np.float32(factor)), tmp_path)[0]
        assert rms(scaled / factor - signal) < 0.01 * SIGMA


@pytest.mark.usefixtures("no_verdict")
def test_nodata_stays_and_does_not_bleed(qgis, tmp_path, name):
    clean, noisy = cubes(name)
    gaps = np.zeros(noisy.shape, bool)
    gaps[:, 10:20, :12] = gaps[:, 30, 30] = gaps[5:8, 35:38, 5:25] = True
    signals = []
    for nodata in -9999, 0:
        source = write_tiff(tmp_path / "in.tif", np.where(gaps, np.float32(nodata), noisy), nodata=nodata)
        signal, noise, _ = qgis.denoise(name, source, tmp_path)
        assert np.array_equal(gaps_of(tmp_path / "s.tif"), gaps)
        assert np.array_equal(gaps_of(tmp_path / "n.tif"), gaps)
        assert np.array_equal(np.isnan(noise), gaps)
        signals.append(np.where(gaps, np.nan, signal))
    np.testing.assert_allclose(*signals, atol=rounding(name) or 1e-4)
    for beside in np.s_[:, 10:20, 12], np.s_[:, 35:38, 5:25]:
        assert rms((signals[0] - clean)[beside]) < (1.1 if name in LEAVES_NOISE else 0.85) * SIGMA


@pytest.mark.usefixtures("no_verdict")
def test_unusable_bands_pass_through_and_are_named(qgis, tmp_path, name):
    cube = NOISY * 10000
    cube[0], cube[9] = np.nan, 0.25
    source = write_tiff(tmp_path / "in.tif", cube, edit=describe)
    signal, noise, log = qgis.denoise(name, source, tmp_path, EXCLUDE_BANDS="21, 615-635 nm")
    unchanged = [0, 3, 9, 20, 22, 23]
    np.testing.assert_array_equal(signal[unchanged], cube[unchanged])
    assert not noise[unchanged[1:]].any()
    for line in "(empty): 1.", "(flagged as bad): 4.", "(constant): 10.", "(excluded): 21, 23-24.":
        assert line in log


@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep
def test_threads_change_nothing_and_tiles_leave_no_seam(qgis, tmp_path, monkeypatch, name):
    clean, cube = cubes(name, made_up_scene(16, 96, 96))
    cube[:, 25:31, 20:70] = np.nan
    cube[4, :, 50] += 0.2
    source = write_tiff(tmp_path / "in.tif", cube)
    whole = qgis.denoise(name, source, tmp_path)[0]
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    assert len(windows.tiles(cube.shape)) == 9
    tiled = []
    for count in 1, 5:
        monkeypatch.setattr(parallel, "core_count", lambda count=count: count)
        tiled.append(qgis.denoise(name, source, tmp_path)[0])
    assert rms(tiled[0] - tiled[1]) < 1e-3 * SIGMA
    seams = np.isin(np.arange(96), [31, 32, 63, 64])
    seams = np.s_[:, seams[:, None] | seams]
    # BM3D's search and the curvelets' tails reach past any halo, so their tiles differ a little, but are no worse.
    assert (
        rms((tiled[0] - whole)[seams]) < (0.1 if name in ("fasthyde", "blockmatching", "curveletmlr") else 2e-3) * SIGMA
    )
    assert rms((tiled[0] - clean)[seams]) < 1.02 * rms((whole - clean)[seams])


def test_progress_moves_and_cancel_leaves_what_was_there(qgis, tmp_path, name):
    source = write_tiff(tmp_path / "in.tif", cubes(name)[1])
    files = {"INPUT": source, "OUTPUT": tmp_path / "s.tif", "NOISE": tmp_path / "n.img"}
    qgis.run(name, watched := Recorder(), **files)
    assert watched.steps == sorted(watched.steps)
    assert len(set(watched.steps)) > 4
    assert watched.steps[-1] == 100
    before = snapshot(tmp_path)
    for percent in 1, 20, 90:
        forget_fit()
        with pytest.raises(QgsProcessingException, match="cancelled"):
            qgis.run(name, Recorder(cancel_at=percent), **files)
        assert snapshot(tmp_path) == before


@pytest.mark.usefixtures("no_verdict")
def test_metadata_records_the_run(qgis, tmp_path, name):
    source = write_tiff(tmp_path / "in.tif", cubes(name)[1])
    results = qgis.run(name, INPUT=source, OUTPUT=tmp_path / "s.tif", EXCLUDE_BANDS="2")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "s.tif"]
    items = open_dataset(tmp_path / "s.tif").GetMetadata()
    assert (items["HSI_DENOISE_ALGORITHM"], items["HSI_DENOISE_VERSION"]) == (name, VERSION)
    assert json.loads(items["HSI_DENOISE_PARAMETERS"])["EXCLUDE_BANDS"] == "2"
    decided = {key: value for key, value in results.items() if key not in ("OUTPUT", "WARNINGS") and value is not None}
    assert json.loads(items["HSI_DENOISE_DECISIONS"]) == decided


def test_an_error_is_a_sentence(qgis, tmp_path, name):
    source = write_tiff(tmp_path / "in.tif", NOISY)
    with pytest.raises(QgsProcessingException, match="names 99, but the bands run from 1 to 24") as raised:
        qgis.denoise(name, source, tmp_path, EXCLUDE_BANDS="99")
    assert "Traceback" not in str(raised.value)


def test_ground_control_points_and_on_request_the_input_type_are_kept(qgis, tmp_path, name):
    points = [gdal.GCP(500000 + 30 * x, 5800000 - 31 * y, 5, x, y) for x, y in ((0, 0), (40, 0), (0, 48))]
    cube = np.clip(cubes(name)[1] * 400 - 80, 1, 255).astype(np.uint8)
    cube[:, :3] = 0
    source = write_tiff(
        tmp_path / "in.tif", cube, nodata=0, transform=None, edit=lambda d: d.SetGCPs(points, utm().ExportToWkt())
    )
    signal, noise, _ = qgis.denoise(name, source, tmp_path, DATA_TYPE=1)
    assert signal.dtype == np.uint8
    assert np.array_equal(gaps_of(tmp_path / "s.tif"), cube == 0)
    assert np.array_equal((signal + noise)[:, 3:], cube[:, 3:])
    assert read(tmp_path / "n.tif").dtype == np.float32
    for output in map(open_dataset, (tmp_path / "s.tif", tmp_path / "n.tif")):
        assert [(p.GCPX, p.GCPY, p.GCPLine) for p in output.GetGCPs()] == [(p.GCPX, p.GCPY, p.GCPLine) for p in points]
        assert output.GetGCPSpatialRef().IsSame(utm())
        assert output.GetGeoTransform(can_return_null=True) is None


def test_a_preview_is_that_window_of_the_full_run(qgis, tmp_path, monkeypatch, name):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    cube = cubes(name, made_up_scene(16, 48, 64))[1]
    cube[4, :, 50] += 0.2
    source = write_tiff(tmp_path / "in.tif", cube)
    with without_verdict():
        whole = qgis.denoise(name, source, tmp_path)
    forget_fit()
    part = qgis.denoise(name, source, tmp_path, EXTENT="501200,501800,5798800,5799400 [EPSG:32633]")
    for layer in 0, 1:
        np.testing.assert_allclose(part[layer], whole[layer][:, 20:40, 40:60], atol=rounding(name), rtol=0)
    assert open_dataset(tmp_path / "s.tif").GetGeoTransform() == (501200, 30, 0, 5799400, 0, -30)


def test_excluded_pixels_come_back_as_they_were_and_change_nothing_else(qgis, tmp_path, name):
    noisy, marks, signals = cubes(name)[1], np.zeros(NOISY.shape[1:], bool), []
    marks[10:25, 5:20] = marks[40, 30] = True
    mask = write_tiff(tmp_path / "mask.tif", np.uint8(marks)[None])
    for cube in noisy, np.where(marks, np.random.default_rng(0).normal(0, 1e6, noisy.shape), noisy).astype(np.float32):
        signal, noise, _ = qgis.denoise(name, write_tiff(tmp_path / "in.tif", cube), tmp_path, EXCLUDE_PIXELS=mask)
        assert signal[:, marks].tobytes() == cube[:, marks].tobytes()
        assert not noise[:, marks].any()
        signals.append(signal[:, ~marks])
    np.testing.assert_allclose(*signals, atol=rounding(name), rtol=0)


def test_a_part_that_learns_from_the_whole_is_cleaned_as_well(qgis, tmp_path, plain_run, name):
    (clean, noisy), (whole, expected), part = cubes(name), plain_run(name), np.s_[:, 8:40, 4:36]
    signal = qgis.denoise(name, write_tiff(tmp_path / "in.tif", noisy[part]), tmp_path, FIT_ON=whole)[0]
    allowed = 1 if name == "blockmatching" else 0.5  # It has fewer blocks to match.
    assert psnr(clean[part], signal) > psnr(clean[part], expected[part]) - allowed
