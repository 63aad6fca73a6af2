"""Continuum removal, resampling and plot means, on cases with known answers."""

import error_bars
import numpy as np
import pytest

from hsi_denoise.algorithms.assess.continuum import continuum, deepest
from hsi_denoise.algorithms.assess.plot_mean import Correlation, error_of_mean
from hsi_denoise.algorithms.assess.resampling import resampled
from support.scenes import real_scene


def dip(x, sigma, depth=0.3):
    return 1 - depth * np.exp(-(((x - 2200) / sigma) ** 2) / 2)


def test_an_absorption_on_a_slope_in_bands_of_any_order():
    x = np.random.default_rng(0).permutation(np.arange(2000.0, 2400, 10))
    values = np.where(x == 2100, np.nan, x / 5000 * dip(x, 15))
    np.testing.assert_allclose(continuum(x, values), np.where(x == 2100, np.nan, x / 5000))
    assert deepest(x, values / continuum(x, values)) == pytest.approx((0.3, 2200))


@pytest.mark.parametrize("values", [[1, 3, 4, 3], [0, 0, 0, 0], [-1, -3, -2, -1], [1, np.nan, np.nan, 1]])
def test_no_absorption_is_made_up(values):
    x = np.arange(4.0)
    assert deepest(x, values / continuum(x, np.array(values, float))) is None


@pytest.mark.parametrize("own_sigma", [0, 6])
def test_a_gaussian_line_widens_to_the_cubes_bands(own_sigma):
    def seen(x, sigma):
        return dip(x, width := np.hypot(8, sigma), 0.3 * 8 / width)

    x, centres = np.arange(2400.0, 2000, -1), np.arange(2100.0, 2300, 15)
    widths = np.full(len(x), 2.3548 * own_sigma), np.full(len(centres), 23.548)
    np.testing.assert_allclose(resampled(x, seen(x, own_sigma), widths[0], centres, widths[1]), seen(centres, 10), 1e-3)


def test_a_reference_is_not_extended_or_drawn_across_its_gaps():
    x = np.r_[1000:1350:5, 1450:1800:5].astype(float)
    centres = np.array([900, 1100, 1200, 1400, 1600, 1900.0])
    found = resampled(x, np.where(x == 1200, np.nan, x), None, centres, np.full(6, 10))
    np.testing.assert_allclose(found, [np.nan, 1100, np.nan, np.nan, 1600, np.nan])


def test_the_correlation_tells_repeated_pixels_and_stripes_from_a_gain():
    white, signal = np.random.default_rng(0).standard_normal((2, 20, 100, 100))
    assert Correlation.of(white + 5 * signal.cumsum(1) + 3, signal.cumsum(1)) == pytest.approx((1, 0), abs=0.05)
    assert Correlation.of(white[:, :50].repeat(2, 1), signal).grain == pytest.approx(1.8, abs=0.1)
    assert Correlation.of(white + 0.5 * white[:, :1], signal).lines == pytest.approx(0.2, abs=0.06)


def test_a_shared_error_does_not_average_out():
    errors = error_of_mean(np.full(3, 25.0), np.array([1, 8, 1e12]), Correlation(), np.full(3, 9.0))
    np.testing.assert_allclose(errors, [5, 13**0.5, 3], 1e-6)


@pytest.mark.parametrize("scene", ["enmap", "jasper", "urban"])
@pytest.mark.parametrize("noise", ["random", "bilinear", "detectors"])
@pytest.mark.sweep
def test_the_bars_of_a_mean_of_25_pixels_hold_the_truth(tmp_path, noise, scene):
    truth, noisy = error_bars.NOISES[noise](real_scene(scene)[::2, :80, :64], np.random.default_rng(7))
    assert 92 <= error_bars.coverage(*error_bars.Run(truth, noisy, tmp_path).means(5)) <= 98
