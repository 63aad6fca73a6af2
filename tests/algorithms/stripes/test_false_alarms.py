"""Every test for a pattern keeps to the stated rate of false alarms, and would not with half of its threshold."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from hsi_denoise.algorithms.stripes import broken, components, detectors, gains, ripple, significance
from hsi_denoise.algorithms.stripes.course import COLUMNS
from hsi_denoise.algorithms.stripes.profiles import Profiles, differences
from support.line_sums import column_sums
from support.scenes import made_up_scene

TRIALS, MOST_ALARMS = 400, 3
"""At one in a thousand, more than three in 400 has a probability under 0.001."""
BANDS, LINES = 24, 80
SUMS = column_sums(made_up_scene(BANDS, 40, LINES))


def sums_of_noise(rng):
    """Lines of 40 pixels with white noise alone."""
    means = Profiles(rng.normal(0, 10**-0.5, (4, BANDS, LINES)), np.full((4, LINES), 10.0))
    return replace(SUMS, means=means, ground=replace(SUMS.ground, covariance=np.eye(BANDS)))


def gain_diffs(rng):
    return gains._GainDiffs(0, None, rng.normal(0, 0.02, LINES), np.full(LINES, 0.02**-2))


def striped_band(rng):
    return detectors._striped_bands(rng.standard_normal((BANDS, LINES))).any()


def absorption(rng):
    """The rate is for each line, as such a line only keeps its stripes. So one line of the family is looked at."""
    ones = np.ones((BANDS, LINES))
    priors = SimpleNamespace(residuals=(rng.standard_normal((BANDS, LINES)), ones), variance=ones)
    return detectors._absorptions(SimpleNamespace(seen=np.ones(LINES, bool)), priors)[:, 0].any()


def stripes_that_are_gains(rng):
    slopes = Profiles(SUMS.mean_slope + rng.normal(0, 40**-0.5, (1, BANDS, LINES)), np.full((1, LINES), 40.0))
    null = SimpleNamespace(axes=SUMS.ground.axes, noise_variance=np.ones((BANDS, LINES)))
    return detectors._factors(replace(SUMS, slopes=slopes), null, rng.standard_normal((BANDS, LINES))) is not None


def flicker(rng):
    return gains._flicker(gain_diffs(rng)) > 0


def streak(rng):
    return gains._streak_variances(gain_diffs(rng), 0)[1]


def wave(lines, rng):
    return ripple.periodicity(np.diff(rng.standard_normal(lines + 1))) is not None


def strong_component(rng):
    return len(components.strong_components(sums_of_noise(rng)).scores) > 0


def band_that_shows_a_profile(rng):
    profile = differences(rng.standard_normal((1, LINES)))
    return components.control_bands(sums_of_noise(rng), profile / np.linalg.norm(profile)).any()


def run_along_a_line(rng):
    scores = rng.standard_normal((12, 1, 24, 24)).astype(np.float32)
    return len(broken.significant_runs(scores, COLUMNS, np.arange(24 * 24))[2]) > 0


TESTS = {
    striped_band: (detectors, "z_limit"),
    absorption: (detectors, "z_limit"),
    stripes_that_are_gains: (detectors, "z_limit"),
    flicker: (gains, "z_limit"),
    streak: (gains, "z_limit"),
    **{partial(wave, lines): (ripple, "peak_limit") for lines in (12, 20, 32, 64, 300)},
    strong_component: (components, "eigenvalue_limit"),
    band_that_shows_a_profile: (components, "z_limit"),
    run_along_a_line: (broken, "z_limit"),
}


@pytest.fixture(autouse=True)
def significance_alone(monkeypatch):
    """With many lines, a wave's least effect size is the higher limit, and would hide a wrong threshold."""
    monkeypatch.setattr(ripple, "_PEAK_SHARE", 0)


def alarms(trial, enough=TRIALS):
    rng, count = np.random.default_rng(0), 0
    for _ in range(TRIALS):
        if (count := count + bool(trial(rng))) >= enough:
            break
    return count


@pytest.mark.parametrize("trial", TESTS)
def test_noise_alone_seldom_raises_an_alarm(trial):
    assert alarms(trial) <= MOST_ALARMS


@pytest.mark.parametrize("trial", TESTS)
def test_half_the_threshold_would_be_noticed(trial, monkeypatch):
    module, name = TESTS[trial]
    threshold = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *sizes: threshold(*sizes) / 2)
    assert alarms(trial, MOST_ALARMS + 1) > MOST_ALARMS


def test_the_limit_is_that_of_the_normal_tables():
    assert significance.z_limit(1) == pytest.approx(3.2905, abs=1e-4)
    assert significance.z_limit(1000) == pytest.approx(4.8916, abs=1e-4)
