"""A product's own flags: defective samples are estimated, and saturated or interpolated ones are left alone."""

import pickle

import h5py
import numpy as np
import pytest

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling, windows
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.algorithms.screen.status import KEPT, REPLACED
from hsi_denoise.raster.reading.source import Source
from support.products import (
    COLUMNS,
    EMIT_NAME,
    ROWS,
    pixels,
    run,
    whole,
    write_emit,
    write_emit_mask,
    write_enmap,
    write_netcdf,
    write_order,
    write_prisma,
)
from support.rasters import read
from support.scenes import made_up_scene, rms, with_noise


def denoised(source, folder, method, **options):
    log = hsi.denoise_file(source, folder / "s.tif", method, noise=folder / "n.tif", **options).log
    return read(folder / "s.tif"), read(folder / "n.tif"), "\n".join(log)


def defects():
    """A detector element, and some single samples."""
    marks = np.random.default_rng(0).random((218, ROWS, COLUMNS)) < 2e-4
    marks[30, :, 7] = True
    return marks


@pytest.mark.parametrize("form", ["image", "order", "fit_on", "tiles"])
@pytest.mark.sweep
def test_enmaps_defective_samples_are_estimated_whatever_they_hold(tmp_path, monkeypatch, form):
    if form == "tiles":
        monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    cube, marks, signals = pixels(218, np.int16), defects(), []
    for factor in 0.5, 1.3:  # Both lie within the band's range, where nothing else would find them.
        broken = np.where(marks, cube * factor, cube).astype(np.int16)
        source = write_enmap(tmp_path, broken, layers={"QL_PIXELMASK": np.uint8(marks)})
        source = write_order(tmp_path / f"{factor}.tar.gz", source) if form == "order" else source
        signal, noise, log = denoised(source, tmp_path, hsi.PCA(4), fit_on=source if form == "fit_on" else None)
        np.testing.assert_allclose(signal + noise, broken, atol=0.01)
        assert f"flags {marks.sum():,} samples as defective" in log
        signals.append(signal)
    np.testing.assert_allclose(*signals, atol=0.01)
    assert rms((signal - cube)[marks]) < 1.5 * rms((signal - cube)[~marks])


@pytest.mark.parametrize("method", [hsi.PCA(4), hsi.Denoise()], ids=["pca", "denoise"])
def test_emits_interpolated_samples_stay_and_affect_no_other(tmp_path, monkeypatch, method):
    for name in "_FEWEST_PIXELS", "_MOST_PIXELS":  # The fit then sees only some blocks.
        monkeypatch.setattr(sampling, name, 4096)
    cube, signals = with_noise(made_up_scene(20, 64, 96)), []
    marks = np.zeros(cube.shape, bool)
    marks[9, 40:, 70] = True
    marks[[0, 1, 2, 3, 7], :, 5] = True  # The byte of the first eight bands is then the mask's declared fill value.
    marks[17] = True
    for factor in 0.5, 1.3:
        source = write_emit(tmp_path / EMIT_NAME, np.where(marks, cube * np.float32(factor), cube))[0]
        write_emit_mask(source, marks, np.zeros_like(cube[:1]))
        signal, noise, log = denoised(source, tmp_path, method)
        assert not noise[marks].any()
        assert noise[4, :, 5].all()
        assert f"flags {marks.sum():,} samples as saturated or interpolated" in log
        assert "unchanged (flagged by the product): 18." in log
        signals.append(signal[~marks])
    np.testing.assert_allclose(*signals, atol=1e-6)


@pytest.mark.parametrize(
    ("level", "name", "estimated", "kept"),
    [("L1", "PIXEL_SAT_ERR_MATRIX", [1, 4], [2]), ("L2D", "PIXEL_L2_ERR_MATRIX", [1], [3, 4])],
)
def test_prismas_flags_follow_their_bands(tmp_path, level, name, estimated, kept):
    with h5py.File(path := write_prisma(tmp_path / "PRS.he5", level)[0], "a") as file:
        fields = file[f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields"]
        for detector in "VNIR", "SWIR":
            fields.require_dataset(f"{detector}_{name}", fields[f"{detector}_Cube"].shape, "u2")
        fields[f"SWIR_{name}"][10, 1, 11:15] = 1, 2, 3, 4  # The last band but one.
        for detector in "VNIR", "SWIR":
            fields[f"{detector}_{name}"][20, :, 20] = 1
    with Source(path) as source:
        data = source.read(window := Window(0, 0, ROWS, COLUMNS))
        twin = pickle.loads(pickle.dumps(source))
        statuses = twin.flags.statuses([window], np.arange(23), data)
    places = [np.argwhere(statuses == status).tolist() for status in (REPLACED, KEPT)]
    assert places[0] == [[21, 10, 10 + value] for value in estimated]
    assert [place for place in places[1] if place[1] == 10] == [[21, 10, 10 + value] for value in kept]
    # Nothing is left to estimate this pixel from.
    np.testing.assert_array_equal(denoised(path, tmp_path, hsi.PCA(4))[0][:, 20, 20], data[:, 20, 20])


def test_paces_saturated_pixels_pass_through(tmp_path):
    bits = np.where(np.eye(ROWS, COLUMNS, dtype=bool), 1 << 4, 1 << 1).astype(np.int32)
    variables = {
        "geophysical_data/Rrs": (pixels(16).transpose(1, 2, 0), ("y", "x", "wl")),
        "geophysical_data/l2_flags": (bits, ("y", "x")),
        "sensor_band_parameters/wavelength_3d": (400.0 + np.arange(16), ["wl"]),
    }
    noise = denoised(write_netcdf(tmp_path / "PACE.nc", variables), tmp_path, hsi.PCA(4))[1]
    np.testing.assert_array_equal(noise.any(0), bits == 2)


@pytest.mark.parametrize("fault", ["there is no", "has the size 217 x", "cannot be read", "not recognized"])
def test_flags_that_are_missing_or_do_not_fit_are_a_warning(tmp_path, fault):
    marks = np.uint8(defects()[fault.startswith("has") :])
    image = write_enmap(tmp_path, cube := pixels(218, np.int16), layers={"QL_PIXELMASK": marks})
    mask = next(image.parent.glob("*PIXELMASK*"))
    if fault == "there is no":
        mask.unlink()
    elif not fault.startswith("has"):
        mask.write_bytes(mask.read_bytes()[: -50 if fault == "cannot be read" else 0])
    signal, log = run(image, tmp_path)
    assert fault in log.partition("Warning: No quality flags are used, because")[2].partition("\n")[0]
    np.testing.assert_allclose(read(signal), hsi.denoise_array(cube, hsi.PCA(4)).signal, rtol=1e-4)


@pytest.mark.parametrize("level", ["L1", "L2D"])
def test_sbsr_follows_prismas_detectors(tmp_path, monkeypatch, level):
    """A swath is stored with a row for each, and the map with north up."""
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    cube = whole(path := write_prisma(tmp_path / "PRS.he5", level)[0])
    axes = (0, 2, 1) if level == "L1" else (0, 1, 2)
    expected = hsi.denoise_array(cube.transpose(axes), hsi.SBSR(4)).signal.transpose(axes)
    np.testing.assert_allclose(denoised(path, tmp_path, hsi.SBSR(4))[0], np.nan_to_num(expected), rtol=1e-3)
