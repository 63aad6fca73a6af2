"""The verdict finds made damage and made leftovers, and passes good results."""

import numpy as np
import products
import pytest
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.assess.judge import Judge
from hsi_denoise.algorithms.assess.verdict.wording import faults, summary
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


def test_lost_bands_and_lost_areas_are_harm():
    signal = CLEAN.copy()
    signal[20:30] = np.nan
    verdict = judged(NOISY, signal)
    assert listed(verdict, verdict.harmed) == listed(verdict, verdict.lacking) == list(range(20, 30))
    assert judged(NOISY, np.where(COLUMNS < 45, np.nan, CLEAN)).harmed.all()
    gaps = np.where(COLUMNS < 45, np.nan, 0)
    assert not judged(NOISY + gaps, CLEAN + gaps).harmed.any()


def test_a_few_lost_samples_in_a_large_raster_are_found():
    signal = (clean := made_up_scene(30, 700, 650)).copy()
    signal[9, 600:603, 41] = np.nan
    verdict = judged(with_noise(clean, SIGMA), signal)
    assert listed(verdict, verdict.harmed) == [9]


@pytest.mark.parametrize("size", [(1, 5), (3, 9), (25, 1), (96, 1)])
@pytest.mark.parametrize("brightness", [0.2, 20])
def test_an_erased_ship_is_harm(size, brightness):
    ship = np.zeros(CLEAN.shape)
    ship[:, (96 - size[0]) // 2 :, 30:][:, : size[0], : size[1]] = brightness
    # A faint line across the whole image cannot be told from a streak.
    assert judged(NOISY + ship, CLEAN).harmed.all() == (size[0] < 96 or brightness > 1)
    assert not judged(NOISY + ship, CLEAN + ship).harmed.any()


def test_saturated_samples_may_stay_or_be_estimated_but_not_be_overwritten():
    noisy = NOISY.copy()
    noisy[10:14] = np.minimum(noisy[10:14], limit := np.quantile(CLEAN[10:14], 0.96))
    is_saturated = noisy == np.float32(limit)
    assert not judged(noisy, CLEAN).harmed.any()
    assert not judged(noisy, np.where(is_saturated, noisy, CLEAN)).harmed.any()
    verdict = judged(noisy, np.where(is_saturated, -0.05, CLEAN))
    assert listed(verdict, verdict.overwritten) == np.flatnonzero(is_saturated.any((1, 2))).tolist()


@pytest.mark.parametrize("width", [10, 30])
@pytest.mark.parametrize("bands", [range(60), range(38, 44)], ids=["all", "some"])
def test_a_levelled_strip_is_harm(width, bands):
    strip = np.zeros(CLEAN.shape)
    strip[bands, :, 20 : 20 + width] = 2.5 * SIGMA
    verdict = judged(NOISY + strip, CLEAN)
    assert listed(verdict, verdict.harmed) == list(bands)


@pytest.mark.parametrize("place", [np.s_[:, 20:30], np.s_[:, :10], np.s_[:, :, 33:43], np.s_[:, 21:41, 30:50]], ids=str)
def test_a_plot_or_strip_whose_mean_moved_by_under_a_sigma_is_harm(place):
    signal = CLEAN + (NOISY - CLEAN) / 5
    assert not judged(NOISY, signal).harmed.any()
    signal[10:30][place] += 0.7 * SIGMA
    verdict = judged(NOISY, signal)
    assert listed(verdict, verdict.harmed) == list(range(10, 30))
    assert "means of some plots or strips moved in bands 11-30" in " ".join(faults(verdict))


@pytest.mark.parametrize("scene", ["jasper", "urban"])
def test_a_real_strip_that_was_levelled_to_the_rest_is_harm(scene):
    noisy = with_noise(real_scene(scene), 0.03)
    levelled = noisy.copy()
    levelled[:, 44:54] += (noisy.mean((1, 2)) - noisy[:, 44:54].mean((1, 2)))[:, None, None]
    shifts = np.abs(levelled - noisy).max((1, 2)) / 0.03
    verdict = judged(noisy, levelled)
    assert verdict.harmed[shifts > 0.4].mean() > 0.9
    assert not verdict.harmed[shifts < 0.2].any()


@pytest.mark.parametrize("scene", ["jasper", "reno"])
def test_the_noise_that_denoise_leaves_does_not_hide_its_correlation_between_bands(scene):
    clean = real_scene(scene)
    noisy = clean + ndimage.gaussian_filter1d(with_noise(0 * clean, 0.09), 1, axis=0)
    signal = hsi.denoise_array(noisy).signal
    snr = clean.mean((1, 2)) / np.sqrt(np.mean((signal - clean) ** 2, (1, 2)))
    assert np.nanmedian(judged(noisy, signal).snr_after) == pytest.approx(np.median(snr), rel=0.25)


def test_a_singular_covariance_is_a_fault_unless_the_method_is_meant_to_drop_components():
    result = hsi.denoise_array(NOISY, hsi.PCA(6))
    assert "has lost 54 of the input's spectral components" in result.log[-1]
    assert not result.log[-1].startswith("Warning")
    assert "cannot be inverted" in " ".join(faults(judged(NOISY, result.signal)))
    # Nothing is lost if the input was singular already, or if a little of every component is left.
    assert judged(result.signal, hsi.denoise_array(result.signal, hsi.PCA(6)).signal).lost_directions == 0
    assert judged(NOISY, result.signal + result.noise / 50).lost_directions == 0


@pytest.mark.parametrize("scene", ["jasper", "reno"])
@pytest.mark.parametrize("case", ["bilinear", "detectors", "vignette"])
@pytest.mark.parametrize("method", [hsi.Denoise(), hsi.PCA(), hsi.MNF()], ids=lambda method: method.id)
@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep(one_in=6)
def test_the_snr_after_is_near_the_truth(scene, case, method):
    truth, noisy = products.CASES[case](real_scene(scene)[::2, :100, :100], np.random.default_rng(0))
    signal = hsi.denoise_array(noisy, method).signal
    snr = np.nanmean(truth, (1, 2)) / np.sqrt(np.nanmean((signal - truth) ** 2, (1, 2)))
    assert np.nanmedian(judged(noisy, signal).snr_after) == pytest.approx(np.median(snr), rel=0.25)


@pytest.mark.parametrize("name", ["aviris_ng_rotated_tiny.img", "specim_core.tif", "pansharpened.tif"])
def test_where_noise_cannot_be_told_from_detail_no_snr_is_given(name):
    cube = read(real_file(f"files/{name}"))[:, :120, :240]
    words = summary(judged(cube, cube))
    assert "could not be measured" in words
    assert "%" not in words


@pytest.mark.parametrize("name", ["files/hymap_water.tif", "ground/hyspex_farmland.tif", "files/pavia_noisy.tif"])
@pytest.mark.usefixtures("no_verdict")
@pytest.mark.sweep
def test_the_figures_agree_with_each_other(name):
    verdict = judged(cube := read(real_file(name)), hsi.denoise_array(cube).signal)
    gain = (verdict.snr_after / verdict.snr_before)[measured := ~np.isnan(verdict.sigma)]
    assert (gain * (1 - np.sqrt(verdict.removed[measured])) < 1.001).all()
    assert "SNR fell" not in summary(verdict)


@pytest.mark.parametrize(("bands", "cell", "gap"), [(31, 11, 3), (120, 11, 2), (31, 18, 2), (60, 13, 1)])
@pytest.mark.parametrize("blur", [0, 0.7])
@pytest.mark.sweep(one_in=2)
def test_a_colour_charts_grid_is_not_stripes(bands, cell, gap, blur):
    colours = ndimage.gaussian_filter1d(np.random.default_rng(cell).normal(0.5, 0.5, (bands, 71)), bands / 12, axis=0)
    rows, columns = np.indices((7 * cell, 10 * cell))
    patches = np.where((rows % cell < gap) | (columns % cell < gap), 70, rows // cell * 10 + columns // cell)
    chart = with_noise(ndimage.gaussian_filter(colours[:, patches], (0, blur, blur)), 0.004)
    assert not judged(chart, chart).striped.any()


@pytest.mark.parametrize("shape", [(60, 3, 400), (10, 100, 100)], ids=["three scan lines", "ten bands"])
def test_stripes_are_found_or_said_to_be_unchecked(shape):
    gains = np.random.default_rng(0).normal(1, 0.04, (shape[0], 1, shape[2]))
    scene = real_scene("jasper")[:: 198 // shape[0]][: shape[0]]
    cube = with_noise(scene.reshape(shape[0], -1)[:, : shape[1] * shape[2]].reshape(shape) * gains, 0.01)
    verdict = judged(cube, cube)
    assert verdict.striped.any() or "Stripes were not checked" in summary(verdict)
    assert "no remaining stripes" not in summary(verdict)


def test_cubes_that_do_not_match_are_refused():
    with pytest.raises(hsi.DenoiseError, match="cube has 96 rows, 90 columns and 59 bands, but the input has"):
        judged(NOISY, CLEAN[1:])
    with pytest.raises(hsi.DenoiseError, match="too few valid pixels in common"):
        judged(NOISY, np.full(CLEAN.shape, np.nan))
