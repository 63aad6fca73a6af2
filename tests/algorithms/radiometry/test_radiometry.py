"""Tracks, shifts, the block adjustment and the empirical line, against known answers and literal forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from hsi_denoise.algorithms.radiometry.empirical_line import Targets
from hsi_denoise.algorithms.radiometry.matching import match
from hsi_denoise.algorithms.radiometry.overlaps import Line
from hsi_denoise.algorithms.radiometry.register import CHIP, REACH, shift_between, shifts_of_lines
from hsi_denoise.algorithms.radiometry.track import Track, completed
from support.scenes import rms

PLACES = np.indices((200, 200)).reshape(2, -1).astype(float)


def views_of(degrees, offset=0, bend=0, width=50):
    cos, sin, (rows, columns) = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), PLACES - 100
    return (sin * rows + cos * columns - offset - bend * ((cos * rows - sin * columns) / 100) ** 2) / (width / 2)


def error_of(track, views):
    found = track.seen(PLACES[:, np.abs(views) <= 1])[1]
    return min(rms(sign * found - views[np.abs(views) <= 1]) for sign in (1, -1))


@given(st.floats(0, 180), st.floats(-25, 25), st.floats(0, 15))
def test_a_footprint_gives_the_view_at_any_heading(degrees, offset, bend):
    views = views_of(degrees, offset, bend)
    assert error_of(Track.of(PLACES[:, np.abs(views) <= 1], 1), views) < 0.1


@pytest.mark.parametrize("degrees", [10, 45, 120])
def test_a_corner_of_a_line_gets_the_whole_lines_width(degrees):
    reach = 100 * (abs(np.cos(np.radians(degrees))) + abs(np.sin(np.radians(degrees))))
    views = [views_of(degrees, offset) for offset in (0, reach, -reach)]
    tracks = completed([Track.of(PLACES[:, np.abs(each) <= 1], 1) for each in views], np.array([100, 100]))
    assert max(map(error_of, tracks, views)) < 0.1


def test_the_products_angles_put_the_nadir_off_the_footprints_middle():
    own, views = np.abs(views_of(30)) <= 1, views_of(30, offset=12)
    track = Track.of(PLACES[:, own], 1).with_angles(
        PLACES[:, own], 17 * np.abs(views[own]), 60 + 180 * (views[own] < 0)
    )
    assert rms(np.abs(track.seen(PLACES[:, own])[1]) - np.abs(views[own])) < 0.02


@given(st.integers(-4, 4), st.integers(-4, 4), st.integers(0, 99))
def test_a_shift_is_found_whatever_the_gain(down, right, seed):
    ground = np.exp(ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((80, 80)), 1.5))
    other = (
        3 * np.roll(ground, (down, right), (0, 1))[20 - REACH :, 20 - REACH :][: CHIP + 2 * REACH, : CHIP + 2 * REACH]
    )
    np.testing.assert_allclose(shift_between([(ground[20:, 20:][:CHIP, :CHIP], other)]), (down, right), atol=0.1)


@pytest.mark.parametrize("ground", ["rows of a crop", "water"])
def test_ground_that_fits_at_many_shifts_moves_no_line(ground):
    side, rng = CHIP + 2 * REACH, np.random.default_rng(0)
    one, other = rng.normal(2 + (ground != "water") * np.sin(np.arange(side) * 1.5), 0.02, (2, side, side))
    assert shift_between([(one[REACH:-REACH, REACH:-REACH], other)]) is None


def test_only_the_line_that_is_off_moves():
    between = {(0, 1): np.zeros(2), (1, 2): np.array([3, -2.0]), (2, 3): np.array([-3, 2.0])}
    assert shifts_of_lines(between, 5).tolist() == [[0, 0], [0, 0], [3, -2], [0, 0], [0, 0]]


@settings(max_examples=6)
@given(st.floats(0, 90), st.integers(0, 99))
def test_a_crossing_line_lets_the_fit_find_gains_haze_and_the_views_effect(degrees, seed):
    rng, lines = np.random.default_rng(seed), []
    ground = np.exp(rng.normal(-1.5, 0.5, PLACES.shape[1])) * np.linspace(0.5, 1.5, 6)[:, None]
    for heading, offset in (degrees, -35), (degrees, 0), (degrees, 35), (degrees + 90, -30), (degrees + 90, 30):
        own = np.flatnonzero(np.abs(views := views_of(heading, offset)) <= 1)
        slope = 0.12 * np.cos(np.radians(heading - 20))
        seen = ground[:, own] * np.exp(rng.normal(0, 0.06) + slope * views[own]) + rng.normal(0, 0.002)
        lines.append(Line(Track.of(PLACES[:, own], 1), own, PLACES[:, own], np.float32(seen)))
    matching = match(lines, ground, np.ones(6, bool))
    logs = np.hstack(
        [
            np.log(light.removed(e.means.copy(), e.places) / ground[:, e.blocks])
            for e, light in zip(lines, matching.lights)
        ]
    )
    assert matching.after < 0.008
    assert (logs - logs.mean(1, keepdims=True)).std() < 0.03
    assert matching.undecided < 0.04


def targets(reflectances, slope=4000.0, haze=0.02):
    known = np.outer(reflectances, np.ones(5))
    return Targets(slope * (known + haze), np.ones(known.shape), known)


def test_the_empirical_line_is_weighted_least_squares_with_a_prior_on_the_haze():
    own = targets([0.05, 0.2, 0.5])
    own.values[:] *= np.random.default_rng(0).normal(1, 0.01, own.values.shape)
    (gain, offset), (x, _, r) = own.line(), (each[:, 0] for each in own)
    sigma = np.sqrt((0.02 * r) ** 2 + 0.002**2 + (r.sum() / x.sum()) ** 2)
    design = np.vstack([np.c_[r, np.ones(3)] / sigma[:, None], [0, 1 / 0.03]])
    slope, intercept = np.linalg.lstsq(design, np.r_[x / sigma, 0], rcond=None)[0]
    assert (gain[0], offset[0]) == pytest.approx((1 / slope, -intercept / slope))


@given(st.floats(1e-3, 1e5), st.floats(0, 0.5))
def test_three_targets_give_any_slope_and_dark_current(slope, haze):
    gain, offset = targets([0.05, 0.2, 0.5], slope, haze)._replace(errors=np.zeros((3, 5))).line()
    np.testing.assert_allclose(gain * slope * (0.3 + haze) + offset, 0.3, atol=1e-3)


def test_one_target_gives_a_gain_and_two_that_are_alike_little_more():
    assert np.abs(targets([0.5]).line().offset).max() < 1e-9
    alike = targets([0.3, 0.31], haze=0)
    alike.values[0] *= 1.02
    assert np.abs(alike.line().offset).max() < 0.01


@pytest.mark.parametrize("count", [3, 4, 6])
def test_the_target_in_a_shadow_is_named(count):
    own = targets(np.linspace(0.05, 0.6, count), haze=0.01)
    assert own.outlier() is None
    for shaded in range(1, count):
        (values := own.values.copy())[shaded] *= 0.7
        assert own._replace(values=values).outlier() == shaded
