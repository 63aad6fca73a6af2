"""The benchmarks' simulator and classifier do what they say, so that their figures mean something."""

import classifier
import leads
import numpy as np
import products
import pytest
import real_noise
from scipy import ndimage


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def clean():
    """Three materials, whose shares vary from pixel to pixel."""
    rng = np.random.default_rng(1)
    return np.tensordot(rng.random((12, 3)), rng.random((3, 30, 24)), 1) / 3


@pytest.mark.parametrize("name", products.CASES)
def test_a_case_is_seeded_and_has_the_gaps_of_its_truth(name, clean):
    clean.flags.writeable = False
    case = products.CASES[name]
    (truth, noisy), (_, again), (_, other) = (case(clean, np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert np.array_equal(noisy, again, equal_nan=True)
    assert not np.array_equal(noisy, other, equal_nan=True)
    assert np.array_equal(np.isnan(truth), np.isnan(noisy))
    assert np.isnan(noisy).any() == (case.angles is not None)
    assert 20 < products.mpsnr(truth, noisy) < 35


@pytest.mark.parametrize("resampling", products.SPLINE_ORDERS)
def test_a_right_angle_only_turns_the_picture(resampling, clean):
    turned = products.project(clean, 90, resampling=resampling)
    np.testing.assert_allclose(turned, np.rot90(clean, axes=(1, 2)), atol=1e-6)


@pytest.mark.parametrize(("angle", "zoom"), [(12, 1), (-35, 1.6)])
def test_a_column_lies_at_the_angle_between_empty_corners(angle, zoom):
    band = np.zeros((81, 61))
    band[:, 30] = 1
    mapped = products.project(band, angle, zoom)
    rows, columns = np.nonzero(mapped > 0.3)
    assert np.degrees(np.arctan(np.polyfit(rows, columns, 1)[0])) == pytest.approx(angle, abs=0.3)
    assert np.isnan(mapped[[0, 0, -1, -1], [0, -1, 0, -1]]).all()
    assert np.isfinite(mapped).sum() == pytest.approx(80 * 60 * zoom**2, rel=0.01)


def test_roll_bends_a_column():
    band = np.zeros((140, 21))
    band[:, 10] = 1
    assert 4 <= np.ptp(np.nanargmax(products.project(band, 0, roll=2), axis=1)) <= 6


@pytest.mark.parametrize(
    ("defect", "constant_along"),
    [
        (products.detector_stripes, {1}),
        (products.lone_lines, {2}),
        (products.shared_lines, {2}),
        (products.streaks, {0, 1}),
        (products.flicker, {0, 2}),
        (products.broken_stripes, set()),
        (products.ripple, set()),
    ],
)
def test_a_pattern_runs_along_its_axes(defect, constant_along, rng):
    marked = defect(np.ones((12, 30, 24)), rng)
    assert {axis for axis in range(3) if not np.ptp(marked, axis).any()} == constant_along


def test_uneven_noise_has_its_levels(rng):
    empty = np.zeros((40, 200, 21))
    vignetted = products.vignetted_noise(empty, rng, bands=slice(20, None)).std(1)
    edge_over_centre = (vignetted[:, 0] / vignetted[:, 10]).reshape(2, -1).mean(1)
    assert edge_over_centre == pytest.approx([1, 2.5 / 0.7], rel=0.1)
    mosaic = products.mosaic_noise(empty, rng, slant=0)
    assert mosaic[..., 11:].std() / mosaic[..., :11].std() == pytest.approx(3, rel=0.2)


def test_smoothed_noise_is_shared_by_adjacent_bands(rng):
    noise = products.smoothed_noise(np.zeros((40, 30, 30)), rng)
    assert noise.std() == pytest.approx(0.04, rel=0.02)
    assert np.corrcoef(noise[20].ravel(), noise[21].ravel())[0, 1] > 0.9


def test_the_score_skips_gaps_but_not_lost_samples(clean):
    truth = products.project(clean, 20)
    estimate = np.nan_to_num(truth) + 0.01
    assert products.mpsnr(truth, estimate) == pytest.approx(40, abs=1e-3)
    estimate[0, 15, 15] = np.nan
    assert np.isnan(products.mpsnr(truth, estimate))


def test_the_best_rank_is_the_number_of_materials(clean, rng):
    assert leads.best_pca_rank(clean, products.random_noise(clean, rng, 0.005)) == 3


def test_the_classifier_separates_what_is_separable_and_no_more(rng):
    labels = ndimage.zoom(np.array([[0, 1], [2, 5]]), 20, order=0)
    noise = rng.normal(0, 0.05, (8, *labels.shape))
    assert (classifier.accuracies(rng.random((8, 6))[:, labels] + noise, labels) > 0.99).all()
    assert (classifier.accuracies(noise, labels) < 0.4).all()


def test_training_takes_a_tenth_of_each_class(rng):
    labels = np.repeat([1, 2, 3], [200, 50, 3])
    assert np.bincount(labels[classifier.training_pixels(labels, rng)]).tolist() == [0, 20, 5, 1]


@pytest.mark.parametrize("left", [0, 0.5, 1])
def test_both_measures_of_real_noise_find_the_share_that_went(left, rng):
    clean = np.multiply.outer(np.linspace(1, 2, 81), rng.random((60, 60)))
    first, second = clean + rng.normal(0, 0.05, (2, *clean.shape))
    signal = clean + np.sqrt(left) * (first - clean)
    assert real_noise.repeat_share(first, second, lambda _: signal) == pytest.approx(1 - left, abs=0.04)
    assert real_noise.held_out_share(first, lambda _: signal[1::2]) == pytest.approx(1 - left, abs=0.1)
