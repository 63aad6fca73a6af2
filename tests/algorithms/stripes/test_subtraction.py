"""Each pixel loses the offset of its own lane, whichever way the lines run."""

from types import SimpleNamespace

import numpy as np
import pytest

from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.algorithms.stripes.course import Course, Lanes, Sway, run_lags, run_sums
from hsi_denoise.algorithms.stripes.subtraction import Subtraction
from hsi_denoise.algorithms.stripes.sums import LineCorrection, Scope

AREA, WINDOW = Window(0, 0, 60, 50), Window(7, 11, 30, 25)
COURSES = [*map(Course, (0.0, 90.0, 12.6, -31.0, 70.0)), Course(8.0, Sway(np.array([0, 60]), np.array([-2, 2])))]


@pytest.mark.parametrize("course", COURSES)
def test_a_pixel_gets_the_gain_and_the_offset_of_its_lane(course):
    rng, lanes = np.random.default_rng(0), Lanes.over(course, AREA, np.nonzero(np.ones(AREA[2:])))
    offsets, factors = rng.normal([[[0]], [[1]]], 0.05, (2, 6, lanes.count))
    ground = SimpleNamespace(sigma=np.ones(6), mean=np.zeros(6), covariance=np.eye(6))
    sums = SimpleNamespace(lanes=lanes, ground=ground, means=SimpleNamespace(mean=np.zeros(offsets.shape)))
    data, lane = rng.random((6, *WINDOW[2:]), np.float32), lanes.of(WINDOW)
    expected = data * factors[:, lane] - offsets[:, lane]
    Subtraction.of(sums, [LineCorrection(Scope.BAND, "", offsets, factors)]).remove(
        data, np.ones(WINDOW[2:], bool), WINDOW
    )
    np.testing.assert_allclose(data, expected, atol=1e-6)


@pytest.mark.parametrize("course", COURSES)
def test_the_sum_over_a_run_stays_within_its_own_image(course):
    images = np.random.default_rng(0).random((2, 3, 14, 9))
    padded = np.pad(images, [(0, 0), (0, 0), (5, 5), (5, 5)])
    expected = sum(padded[..., row : row + 14, column : column + 9] for row, column in run_lags(course).T + 5)
    np.testing.assert_allclose(run_sums(images, course), expected)
