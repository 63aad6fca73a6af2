"""The verdict finds made damage and made leftovers, and passes good results."""

import numpy as np
import products
import pytest
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.assess.judge import Judge
from hsi_denoise.algorithms.core.cube import ArrayCube
from hsi_denoise.algorithms.core.scene import Bands
from support.rasters import read
from support.scenes import made_up_scene, real_file, real_scene, with_noise

SIGMA = 0.02
CLEAN = made_up_scene(60, 96, 90)
NOISY = with_noise(CLEAN, SIGMA)
ROWS, COLUMNS = np.indices(CLEAN.shape[1:])


def judged(before, after):
    return Judge().run(*(ArrayCube(np.float32(cube)) for cube in (before, after)), Bands(), hsi.Feedback())[0]


def listed(verdict, mask):
    return verdict.bands[mask].tolist()


def stripes_at(degrees, bands, shared=False):
    lanes = np.rint(COLUMNS * np.cos(np.radians(degrees)) + ROWS * np.sin(np.radians(degrees))).astype(int)
    offsets = np.random.default_rng(3).normal(0, 2 * SIGMA, (1 if shared else len(bands), np.ptp(lanes) + 1))
    stripes = np.zeros(CLEAN.shape)
    stripes[bands] = offsets[:, lanes]
    return stripes


@pytest.mark.parametrize(("share", "removed", "gain"), [(0, 0, 1), (0.5, 0.25, 2), (0.8, 0.64, 5)])
def test_the_share_removed_and_the_snr_are_measured(share, removed, gain):
    verdict = judged(NOISY, NOISY - share * (NOISY - CLEAN))
    assert verdict.numbers == {"BANDS_HARMED": 0, "BANDS_STRIPED": 0, "NOISE_REMOVED": pytest.approx(removed, abs=0.05)}
    assert np.median(verdict.sigma) == pytest.approx(SIGMA, rel=0.05)
    assert verdict.snr_before == pytest.approx(CLEAN.mean((1, 2)) / SIGMA, rel=0.2)
    assert np.median(verdict.snr_after / verdict.snr_before) == pytest.approx(gain, rel=0.25)


@pytest.mark.parametrize("case", products.CASES)
@pytest.mark.sweep
def test_the_truth_passes_whatever_the_noise(case):
    truth, noisy = products.CASES[case](real_scene("reno")[::2, :100, :90], np.random.default_rng(0))
    assert judged(noisy, truth).numbers == {
        "BANDS_HARMED": 0,
        "BANDS_STRIPED": 0,
        "NOISE_REMOVED": pytest.approx(1, abs=0.15),
    }


DAMAGE = {
    "blur": lambda band: ndimage.gaussian_filter(band, 3),
    "offset": lambda band: band + 2 * SIGMA,
    "gain": lambda band: band * 1.1,
    "a repainted field": lambda band: band + 5 * SIGMA * (np.hypot(ROWS - 60, COLUMNS - 25) < 6),
    "a blown-up sample": lambda band: np.where((ROWS == 9) & (COLUMNS == 80), 25, band),
    "more noise": lambda band: band + np.random.default_rng(5).normal(0, 2 * SIGMA, band.shape),
    "drawn stripes": lambda band: band + 2 * stripes_at(90, [0])[0],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_band_is_named(damage):
    signal = CLEAN.copy()
    signal[41] = DAMAGE[damage](signal[41])
    verdict = judged(NOISY, signal)
    assert listed(verdict, verdict.harmed) == [41]


@pytest.mark.parametrize("where", [np.abs(COLUMNS - 0.3 * ROWS - 30) < 3, (ROWS == 50) & (COLUMNS == 20)])
def test_an_erased_road_or_small_object_is_harm(where):
    contrast = np.ptp(CLEAN.reshape(len(CLEAN), -1), axis=1)[:, None, None] * where
    assert judged(NOISY + contrast, CLEAN).harmed.mean() > 0.8


def test_damage_in_one_corner_of_a_large_raster_is_found():
    clean = made_up_scene(30, 700, 650)
    signal = clean.copy()
    signal[4, 691:, 3:12] += 6 * SIGMA
    signal[20, 333, 649] = 9
    verdict = judged(with_noise(clean, SIGMA), signal)
    assert listed(verdict, verdict.harmed) == [4, 20]


@pytest.mark.parametrize("degrees", [0, 20, -63, 90])
@pytest.mark.parametrize("shared", [False, True])
def test_stripes_that_are_left_are_named(degrees, shared):
    stripes = stripes_at(degrees, range(40, 52), shared)
    verdict = judged(NOISY + stripes, CLEAN + stripes)
    assert listed(verdict, verdict.striped) == list(range(40, 52))
    assert not verdict.harmed.any()
    gone = judged(NOISY + stripes, CLEAN)
    assert not (gone.striped | gone.harmed).any()


def test_one_dead_column_that_is_left_is_named():
    signal, noisy = CLEAN.copy(), NOISY.copy()
    signal[7, :, 31] = noisy[7, :, 31] = 0
    verdict = judged(noisy, signal)
    assert listed(verdict, verdict.striped) == [7]


def test_flicker_that_is_left_is_found():
    gains = np.random.default_rng(0).normal(1, 0.05, (len(ROWS), 1))
    assert judged(NOISY * gains, CLEAN * gains).striped.mean() > 0.8


def test_real_scan_lines_that_are_left_are_named():
    cube = read(real_file("files/aviris_tilted_stripes.tif"))
    verdict = judged(cube, cube)
    assert set(range(159, 190)) <= set(listed(verdict, verdict.striped))
    assert verdict.striped[:140].sum() <= 2


@pytest.mark.parametrize("name", ["aviris_freeway", "aviris_runway", "hyspex_farmland", "sentinel2_roads"])
def test_real_roads_and_crop_rows_are_not_stripes(name):
    cube = read(real_file(f"ground/{name}.tif"))
    assert not judged(cube, cube).striped.any()


def test_cubes_that_do_not_match_are_refused():
    with pytest.raises(hsi.DenoiseError, match="cube has 96 rows, 90 columns and 59 bands, but the input has"):
        judged(NOISY, CLEAN[1:])
    with pytest.raises(hsi.DenoiseError, match="too few valid pixels in common"):
        judged(NOISY, np.full(CLEAN.shape, np.nan))
