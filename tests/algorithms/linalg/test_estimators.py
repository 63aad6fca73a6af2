"""The robust sigma, the rank and the block sums, against answers that are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsi_denoise.algorithms.linalg.block_sums import block_sums
from hsi_denoise.algorithms.linalg.marchenko_pastur import marchenko_pastur_edge, noise_floor, signal_rank
from hsi_denoise.algorithms.linalg.robust import medians, robust_sigma, score_sigma


def test_the_robust_sigma_is_a_gaussians_whatever_its_outliers_are():
    values = np.random.default_rng(0).normal(0, 3, 100_000)
    assert robust_sigma(values) == pytest.approx(3, rel=0.01)
    values[::100] = 1e9
    assert robust_sigma(values) == pytest.approx(3, rel=0.02)
    assert score_sigma(np.array([values, 0 * values])).ravel() == pytest.approx([3, 1], rel=0.06)


@pytest.mark.parametrize(("bands", "pixels"), [(50, 5000), (200, 800)])
@pytest.mark.parametrize("rank", [0, 4])
def test_the_rank_counts_the_spikes_above_the_edge(bands, pixels, rank):
    spectra = np.random.default_rng(0).standard_normal((bands, pixels))
    spectra[:rank] *= 2
    eigenvalues = np.linalg.eigvalsh(spectra @ spectra.T / pixels)[::-1]
    assert signal_rank(eigenvalues, pixels) == rank
    assert eigenvalues[rank] == pytest.approx(marchenko_pastur_edge(bands, pixels), rel=0.05)
    assert noise_floor(7 * eigenvalues[rank:], pixels) == pytest.approx(7, rel=0.02)


@given(st.integers(2, 9), st.integers(2, 9), st.sampled_from([1, 2]))
def test_block_sums_are_those_of_each_square(rows, columns, step):
    images = np.random.default_rng(rows).random((3, rows, columns))
    corners = range(0, rows - 1, step), range(0, columns - 1, step)
    literal = [[[image[r : r + 2, c : c + 2].sum() for c in corners[1]] for r in corners[0]] for image in images]
    np.testing.assert_allclose(block_sums(images, step), literal, rtol=1e-6)


@given(st.integers(1, 40), st.integers(0, 1000))
def test_the_medians_are_numpys(length, seed):
    values = np.random.default_rng(seed).integers(0, 12, (3, length)) / 4
    np.testing.assert_array_equal(medians(values), np.median(values, axis=1))
