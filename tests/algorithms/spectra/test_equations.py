"""The fast forms against literal ones, and the overlap's arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from hsi_denoise.algorithms.spectra.overlap import find_overlaps, spectrometers_shown
from hsi_denoise.algorithms.spectra.prior import Prior
from hsi_denoise.algorithms.spectra.variances import fitted_sizes, log_likelihood, summed

FIRST, SECOND = np.arange(700, 996, 8.1), np.arange(902.3, 1300, 10.2)
ORDERS = {
    "stored": np.arange,
    "falling": lambda count: np.arange(count)[::-1],
    "shuffled": np.random.default_rng(0).permutation,
    "sorted": lambda _: np.argsort(np.r_[FIRST, SECOND]),
}


def test_the_sizes_maximise_the_likelihood():
    prior = Prior(np.arange(400.0, 1000, 10), np.full(60, 10.0))
    terms, known = np.array([prior.smooth(40), np.eye(60)]), 1e-3 * np.eye(60)
    vector = np.random.default_rng(0).multivariate_normal(np.zeros(60), summed(terms, np.array([2, 0.1])))

    def literal(logs):
        return stats.multivariate_normal(cov=np.tensordot(np.exp(logs), terms, 1) + known).logpdf(vector)

    best = optimize.minimize(lambda logs: -literal(logs), [0, 0]).x
    np.testing.assert_allclose(fitted_sizes(vector, terms, np.ones(2), known, 40), np.exp(best), rtol=1e-3)
    constant = 30 * np.log(2 * np.pi)
    assert log_likelihood(vector, summed(terms, np.exp(best)) + known) - constant == pytest.approx(literal(best))


def test_the_atmosphere_has_its_bands_where_they_belong():
    transmittance = Prior(np.array([550.0, 762, 865, 940, 1040, 1130, 2010, 2200]), np.full(8, 10.0)).transmittance
    assert (transmittance < 0.7).tolist() == [False, True, False, True, False, True, True, False]


@pytest.mark.parametrize("order", ORDERS)
@given(st.floats(-0.1, 0.1), st.floats(920, 975))
def test_two_spectrometers_agree_and_an_absorption_that_both_see_stays(order, step, centre):
    bands = ORDERS[order](len(FIRST) + len(SECOND))
    wavelengths, is_second = np.r_[FIRST, SECOND][bands], bands >= len(FIRST)
    ground = 0.3 + wavelengths / 1e4 - 0.05 * np.exp(-(((wavelengths - centre) / 15) ** 2))
    (overlap,), seen = find_overlaps(wavelengths, is_second), ground + step * is_second
    seen[overlap.bands] += overlap.change @ seen[overlap.bands]
    assert overlap.span == (SECOND[0], FIRST[-1])
    ramp = step * np.clip((wavelengths - SECOND[0] + 5) / (FIRST[-1] - SECOND[0] + 10), 0, 1)
    np.testing.assert_allclose(seen, ground + ramp, atol=3e-4 + 0.06 * abs(step))


def shown(wavelengths, apart, seed=0, noise=0.002):
    """The labels for smooth random spectra, to which `apart` is added with a weight that differs between pixels."""
    rng, prior = np.random.default_rng(seed), Prior(wavelengths, np.full(len(wavelengths), 8.0))
    bumps = prior.smooth(60)[:, rng.integers(len(wavelengths), size=12)]
    spectra = 0.05 * (1 + bumps) @ rng.random((12, 3000)) + np.outer(apart, rng.standard_normal(3000))
    covariance = np.cov(rng.normal(spectra, noise))
    return spectrometers_shown(wavelengths, covariance, np.full(len(wavelengths), noise))


@pytest.mark.parametrize("order", ORDERS)
@given(st.floats(0.01, 0.05), st.integers(0, 99))
def test_spectrometers_that_disagree_are_told_apart_in_any_order(order, step, seed):
    bands = ORDERS[order](len(FIRST) + len(SECOND))
    is_second = bands >= len(FIRST)
    assert shown(np.r_[FIRST, SECOND][bands], step * is_second, seed).tolist() == is_second.tolist()


@pytest.mark.parametrize(
    "wavelengths",
    [
        np.arange(400, 2450, 7.4),
        np.r_[400:1000:5, 1000:2450:12],
        np.r_[400:640:5, 640:675:1.25, 675:740:5],
        np.arange(600, 800, 0.7).round(),
        np.geomspace(400, 2450, 120),
        np.r_[400:900:10, 1500:1800:10],
    ],
    ids=["even", "a change of step", "a fine part", "rounded", "a prism", "a gap"],
)
@pytest.mark.parametrize("varying", ["nothing", "a step", "lines", "every second band"])
def test_one_spectrometer_has_no_overlap(wavelengths, varying):
    bands = np.arange(len(wavelengths))
    apart = {
        "nothing": bands < 0,
        "a step": bands > 30,
        "lines": np.isin(bands, [20, 23, 40]),
        "every second band": bands % 2,
    }
    assert not shown(wavelengths.astype(float), 0.02 * apart[varying]).any()
