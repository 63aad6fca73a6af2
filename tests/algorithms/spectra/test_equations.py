"""The fast forms against literal ones, and the overlap's arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from hsi_denoise.algorithms.spectra.overlap import find_overlaps
from hsi_denoise.algorithms.spectra.prior import Prior
from hsi_denoise.algorithms.spectra.variances import fitted_sizes, log_likelihood, summed

FIRST, SECOND = np.arange(700, 996, 8.1), np.arange(902.3, 1300, 10.2)
ORDERS = {
    "stored": np.arange,
    "falling": lambda count: np.arange(count)[::-1],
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
    (overlap,), seen = find_overlaps(wavelengths), ground + step * is_second
    seen[overlap.bands] += overlap.change @ seen[overlap.bands]
    assert overlap.span == (SECOND[0], FIRST[-1])
    ramp = step * np.clip((wavelengths - SECOND[0] + 5) / (FIRST[-1] - SECOND[0] + 10), 0, 1)
    np.testing.assert_allclose(seen, ground + ramp, atol=3e-4 + 0.06 * abs(step))


@pytest.mark.parametrize(
    "wavelengths",
    [
        np.arange(400, 2450, 7.4),
        np.r_[400:1000:5, 1000:2450:12],
        np.geomspace(400, 2450, 120),
        np.r_[400:900:10, 1500:1800:10],
    ],
    ids=["even", "a change of step", "a prism", "a gap"],
)
def test_one_spectrometer_has_no_overlap(wavelengths):
    assert not find_overlaps(wavelengths.astype(float))
