"""Ground that looks like a fault: ships, lamps, glint and dark bands. And bands that are mostly missing."""

import numpy as np
import pytest
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling, windows
from hsi_denoise.algorithms.core.cube import ArrayCube
from support.rasters import read
from support.scenes import made_up_scene, real_file, real_scene, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")

METHODS = [hsi.Denoise(), hsi.FastHyDe(denoiser="builtin"), hsi.PCA(), hsi.MNF(), hsi.DOBSP(), hsi.MLRWavelet()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.id)
SHAPES = {
    "boat": np.s_[:1, :1],
    "ship": np.s_[:1, :5],
    "tanker": np.s_[:3, :9],
    "pier": np.s_[:25, :1],
}


def sea(bands, rows, columns, seed):
    swell = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((rows, columns)), 4)
    return np.multiply.outer(25 + 700 * np.exp(-np.linspace(0, 7, bands)), 1 + 0.04 * swell / swell.std())


def moor(scene, place, spectrum, seed=0):
    """Returns the object's index in the cube."""
    index = (slice(None), *place)
    scene[index] += np.multiply.outer(spectrum, np.random.default_rng(seed).uniform(0.6, 1.4, scene[index].shape[1:]))
    return index


def at(shape, row, column):
    return tuple(slice(start, start + part.stop) for start, part in zip((row, column), SHAPES[shape]))


def paint(bands):
    return 2500 + 700 * np.cos(np.linspace(0, 9, bands))


@every_method
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("bands", "side"), [(20, 50), (120, 80)])
@pytest.mark.sweep
def test_a_ship_keeps_its_spectrum_and_spoils_no_water(method, shape, bands, side):
    scene = sea(bands, side, side, bands)
    ship = moor(scene, at(shape, 11, 17), paint(bands))
    error = hsi.denoise_array(with_noise(scene, 5), method).signal - scene
    assert rms(error[ship]) < 0.02 * rms(scene[ship])
    error[ship] = 0
    assert rms(error) < 4


@every_method
@pytest.mark.sweep(one_in=2)
def test_so_does_one_that_the_sample_misses_in_any_tile(method, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    monkeypatch.setattr(windows, "TILE_SAMPLES", 24 * 128 * 128)
    scene, sampled = sea(24, 300, 300, 1), np.zeros((300, 300), bool)
    for window in sampling.read_sample(ArrayCube(with_noise(scene, 5)), np.arange(24), hsi.Feedback())[1]:
        sampled[window.slices] = True
    free = np.argwhere(~ndimage.maximum_filter(sampled, 25, origin=-12)[:270, :270])
    corners = free[np.linspace(0, len(free) - 1, len(SHAPES)).astype(int)]
    ships = [moor(scene, at(shape, *corner), paint(24)) for shape, corner in zip(SHAPES, corners)]
    noisy = with_noise(scene, 5)
    result = hsi.denoise_array(noisy, method)
    for ship in ships:
        np.testing.assert_array_equal(result.signal[ship], noisy[ship])
    assert "58 pixels are far brighter or darker" in " ".join(result.log)


@pytest.mark.parametrize("method", METHODS[:4], ids=lambda method: method.id)
@pytest.mark.parametrize("width", [0.45, 1, 3])
@pytest.mark.parametrize("centre", [20, 20.5])
@pytest.mark.sweep
def test_a_lamp_keeps_its_emission_line(method, width, centre):
    """The narrowest is as wide as one band."""
    night = 10 + sea(60, 60, 60, 2) / 100
    lamps = [
        moor(night, at("boat", row, 50 - row), 3000 * np.exp(-(((np.arange(60) - centre) / width) ** 2) / 2))
        for row in (7, 30)
    ]
    signal = hsi.denoise_array(with_noise(night, 3), method).signal
    for lamp in lamps:
        assert rms((signal - night)[lamp]) < 0.03 * rms(night[lamp])


@pytest.mark.parametrize("method", METHODS[:4], ids=lambda method: method.id)
@pytest.mark.parametrize("share", [0.001, 0.01, 0.05])
@pytest.mark.sweep
def test_sun_glint_stays(method, share):
    scene, rng = sea(50, 90, 90, 3), np.random.default_rng(3)
    glint = (rng.random((90, 90)) < share) * rng.lognormal(6, 1, (90, 90))
    scene += np.multiply.outer(np.linspace(1, 0.6, 50), glint)
    error = hsi.denoise_array(with_noise(scene, 5), method).signal - scene
    # The methods without a safeguard lose the faintest glints, which are not far out.
    assert rms(error[:, glint > 0]) < (6 if method.id == "denoise" else 0.04 * rms(glint[glint > 0]))
    assert rms(error[:, glint == 0]) < 2


def test_a_ship_is_no_fault_beside_real_ones():
    scene = sea(66, 70, 70, 4)
    ship, noisy = moor(scene, at("ship", 30, 30), paint(66)), with_noise(scene, 5)
    noisy[9, 5, 5], noisy[40, :, 60] = 1e6, 65535
    result = hsi.denoise_array(noisy)
    assert np.abs(result.signal - scene).max() < 30
    assert rms(result.noise[ship]) < 6


def test_one_bright_pixel_or_a_mirrored_maximum_is_no_saturation():
    cube = np.rint(with_noise(5000 * made_up_scene(40, 30, 30), 30))
    mirrored = np.pad(cube, ((0, 0), (0, 100), (0, 70)), "symmetric")
    cube[:, 9, 9] = np.rint(np.linspace(60_000, 60_010, 40))
    for each in cube, mirrored:
        assert "saturated" not in " ".join(hsi.denoise_array(each, hsi.PCA(4)).log)


@pytest.mark.parametrize("mean", [0.003, 0.02, 0.3])
@pytest.mark.parametrize(("scene", "step"), [("urban", 1), ("reno", 0.25)])
@pytest.mark.sweep(one_in=2)
def test_dark_bands_are_denoised_and_keep_their_flux(scene, step, mean):
    rates = 5 + 150 * real_scene(scene)[::3, :90, :80]
    rates[-8:] *= mean / rates[-8:].mean()
    counts = np.random.default_rng(1).poisson(rates)
    signal = hsi.denoise_array(np.float32(step * counts)).signal[-8:] / step
    assert max(rms(after) / rms(before) for after, before in zip(signal - rates[-8:], (counts - rates)[-8:])) < 0.5
    assert signal.sum() == pytest.approx(counts[-8:].sum(), rel=0.08)


def test_two_masks_side_by_side_are_no_dark_bands():
    cube = np.rint(with_noise(5000 * made_up_scene(40, 60, 60), 30))
    cube[-2:] = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((2, 60, 60)), (0, 3, 3)) > 0.05
    assert "(flags or classes): 39-40." in " ".join(hsi.denoise_array(cube).log)


@pytest.mark.parametrize("gaps", ["scattered", "one side", "in two bands", "among others"])
@pytest.mark.parametrize(("share", "side"), [(0.9, 60), (0.96, 150)])
@pytest.mark.sweep(one_in=2)
def test_a_band_that_is_mostly_missing_is_as_good_as_the_others(gaps, share, side):
    clean, rng = made_up_scene(50, side, side), np.random.default_rng(2)
    noisy = with_noise(clean, 0.005)
    noisy[25, rng.random((side, side)) < share if gaps != "one side" else np.s_[: int(share * side)]] = np.nan
    noisy[40, (rng.random((side, side)) < share) & (gaps == "in two bands")] = np.nan
    noisy[(rng.random(noisy.shape) < 0.05) & (gaps == "among others")] = np.nan
    error = hsi.denoise_array(noisy, hsi.Denoise(fill_gaps=True)).signal - clean
    assert max(rms(band) for band in error) < 0.005


def test_real_water_that_lacks_most_bands_keeps_the_others():
    cube = read(real_file("scenes/enmap.tif"))[:129]
    water = (cube != 0) & ((cube == 0).mean(0) > 0.2)
    plain, declared = (rms(hsi.denoise_array(cube, nodata=nodata).noise[water]) for nodata in (None, 0))
    assert declared < 1.3 * plain
