"""An impulse raises the leave-one-out residuals of the bands that it helps to predict. Those must stay as they are."""

import numpy as np
import pytest

from hsi_denoise import denoise_array
from support.rasters import read
from support.scenes import made_up_scene, real_file, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")


@pytest.mark.parametrize(("sources", "size"), [((39, 41), 12), ((39, 41), 40), ((10, 70), 40)])
def test_bands_that_predict_only_each_other_lose_just_the_impulse(sources, size):
    """Three bands share a texture that no other band has, so it is lost if all three are replaced at once."""
    clean, rng, sigma = made_up_scene(96, 64, 64), np.random.default_rng(0), 0.01
    for band in sources:
        texture = 20 * sigma * rng.standard_normal(clean.shape[1:])
        clean[band] += texture
        clean[40] += texture / 2
    noisy, hit = with_noise(clean, sigma, 0), rng.random(clean.shape[1:]) < 0.002
    noisy[40, hit] += size * sigma * rng.choice([-1, 1], hit.sum())
    error = denoise_array(noisy).signal - clean
    assert max(rms(error[band, hit]) for band in (*sources, 40)) < 1.5 * sigma


def test_no_bump_is_invented_around_a_band_that_the_provider_interpolated():
    """Band 44 is nearly the mean of bands 43 and 45. The bands around them have a sigma of about 4."""
    cube = read(real_file("files/aviris_constant_bands.tif"))
    assert np.abs(denoise_array(cube).noise[[42, 44]]).max() < 5.5 * 4
