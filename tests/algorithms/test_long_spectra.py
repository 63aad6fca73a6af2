"""Above 700 bands, the noise is fitted in runs of bands and only the leading axes are sought."""

import numpy as np
import pytest

import hsi_denoise as hsi
from hsi_denoise.algorithms.noise.covariance import fit_noise
from support.scenes import made_up_scene, rms, with_noise

CLEAN = made_up_scene(720, 40, 40)


def test_each_bands_noise_is_found_across_the_runs():
    sigma = np.random.default_rng(0).uniform(0.01, 0.04, 720)
    noisy = CLEAN + sigma[:, None, None] * np.random.default_rng(1).standard_normal(CLEAN.shape)
    assert fit_noise(np.float32(noisy[:, None]), np.ones((1, 40, 40), bool)).sigma == pytest.approx(sigma, rel=0.2)


def test_noise_and_stripes_go():
    noisy = with_noise(CLEAN + np.random.default_rng(0).normal(0, 0.02, (720, 1, 40)), 0.02)
    result = hsi.denoise_array(noisy)
    assert result.decisions["STRIPED_BANDS"] > 650
    assert rms(result.signal - CLEAN) < 0.25 * rms(noisy - CLEAN)
    assert not [line for line in result.log if line.startswith("Warning")]


def test_the_verdict_counts_the_lost_components_of_all_bands():
    assert "has lost 715 of the input's" in hsi.denoise_array(with_noise(CLEAN), hsi.PCA(5)).log[-1]
