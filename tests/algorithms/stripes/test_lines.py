"""The geometry of lines, and the fast forms against literal ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.algorithms.filters.spatial_correlation import SpatialCorrelation
from hsi_denoise.algorithms.stripes.course import Course, Lanes
from hsi_denoise.algorithms.stripes.posterior import Tridiagonal, posterior_mean


@given(st.one_of(st.sampled_from([0.0, 90.0, 45.0]), st.floats(-89.9, 90)), st.integers(2, 40), st.integers(2, 40))
def test_a_pixel_has_one_lane_whatever_its_window_and_its_neighbour_lies_a_line_on(degrees, rows, columns):
    area, part = Window(0, 0, rows, columns), Window(1, 1, rows - 1, columns - 1)
    lanes = Lanes.over(Course(degrees), area, np.nonzero(np.ones((rows, columns))))
    whole = np.broadcast_to(lanes.of(area), (rows, columns))
    assert (lanes.of(part) == whole[1:, 1:]).all()
    assert np.abs(np.diff(whole, axis=int(lanes.course.steep)) - lanes.split).max() <= 1


@pytest.mark.parametrize("split", [1, 4])
def test_the_banded_profile_is_the_posterior_mean(split):
    rng, count = np.random.default_rng(0), 40
    variance, precision, diff_precision = rng.uniform(0.5, 3, (3, 1, count))
    values, diffs = rng.standard_normal((2, 1, count))
    rho = np.exp(-1 / (0.9 * split)) * (split > 1)
    prior = ((1 + rho**2) * np.eye(count) - rho * (np.eye(count, k=1) + np.eye(count, k=-1))) / (1 - rho**2)
    differ, weights = (np.eye(count, k=split) - np.eye(count))[:-split], diff_precision[0, :-split]
    normal = prior / np.sqrt(variance.T * variance) + np.diag(precision[0]) + differ.T * weights @ differ
    literal = np.linalg.solve(normal, (values * precision)[0] + differ.T @ (weights * diffs[0, :-split]))
    fast = posterior_mean(variance, split, (values, precision), (diffs, diff_precision))
    np.testing.assert_allclose(fast[0], literal, atol=1e-9)


@given(st.integers(2, 30), st.integers(0, 1000))
def test_the_tridiagonal_solver_matches_a_dense_inverse(count, seed):
    rng, differ = np.random.default_rng(seed), np.diff(np.eye(count), axis=0)
    precision, coupling, right = rng.uniform(0.1, 5, (3, 2, count))
    system = Tridiagonal(precision, coupling)
    for row in range(2):
        inverse = np.linalg.inv(np.diag(precision[row]) + differ.T * coupling[row, :-1] @ differ)
        np.testing.assert_allclose(system.solve(right)[row], inverse @ right[row], rtol=1e-6)
        np.testing.assert_allclose(system.variances()[row], np.diag(inverse), rtol=1e-6)


def test_the_spatial_correlation_is_that_of_the_resampling_kernel():
    white, valid = np.random.default_rng(0).standard_normal((24, 1, 90, 90)), np.ones((1, 90, 90), bool)
    assert not SpatialCorrelation.measure(white, valid)
    spatial = SpatialCorrelation.measure(ndimage.uniform_filter1d(white, 2, axis=-1), valid)
    assert spatial.neighbours == pytest.approx((0.5, 0), abs=0.02)
    assert spatial.redundancy == pytest.approx(1.5, abs=0.05)
