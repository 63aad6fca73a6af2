"""Noise that a processor smoothed in a part of the spectrum, and fine texture that looks like it."""

import numpy as np
import pytest
from scipy import ndimage, signal

import hsi_denoise as hsi
from support.rasters import read
from support.scenes import made_up_scene, real_file, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")

SMOOTHINGS = {
    "parabola": lambda part: signal.savgol_filter(signal.savgol_filter(part, 13, 2, axis=0), 13, 2, axis=0),
    "gaussian": lambda part: ndimage.gaussian_filter1d(part, 2, axis=0),
}


@pytest.mark.parametrize("smoothing", SMOOTHINGS)
@pytest.mark.parametrize("bands", [np.s_[:45], np.s_[50:]], ids=["first", "last"])
@pytest.mark.sweep(one_in=2)
def test_most_of_it_goes_and_no_band_is_harmed(smoothing, bands):
    clean = made_up_scene(110, 80, 80)
    noisy = with_noise(clean, 0.03)
    for cube in clean, noisy:
        cube[bands] = SMOOTHINGS[smoothing](cube[bands])
    error = hsi.denoise_array(noisy).signal - clean
    assert rms(error[bands]) < 0.5 * rms((noisy - clean)[bands])
    assert (error.std((1, 2)) < (noisy - clean).std((1, 2))).all()


def test_white_texture_with_the_spectra_of_materials_stays():
    rng = np.random.default_rng(0)
    spectra = ndimage.gaussian_filter1d(rng.standard_normal((110, 6)), 7, axis=0)
    texture = 0.2 * np.tensordot(spectra, rng.standard_normal((6, 80, 80)), 1)
    clean = made_up_scene(110, 80, 80) + texture
    assert rms(texture) > 0.05
    assert rms(hsi.denoise_array(with_noise(clean, 0.01)).signal - clean) < 0.004


def test_real_fields_whose_bands_were_all_resampled_keep_their_texture():
    result = hsi.denoise_array(read(real_file("ground/hyspex_farmland.tif")))
    assert np.median(result.noise.std((1, 2))) < 3
