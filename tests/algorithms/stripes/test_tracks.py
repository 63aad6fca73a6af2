"""Lines of a rare material, which lie outside the scene's spectra as stripes do."""

import numpy as np
import pytest

import hsi_denoise as hsi
from support.rasters import read
from support.scenes import made_up_scene, real_file, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")


def with_clay(scene, columns, width):
    absorption = 0.3 * np.exp(-(((np.arange(len(scene)) - 0.8 * len(scene)) / width) ** 2))
    scene[:, :, columns] *= 1 - absorption[:, None, None]
    return scene


@pytest.mark.parametrize("columns", [[12, 40, 71], [8, 30, 31, 55, 80]], ids=["three", "five"])
@pytest.mark.parametrize(("bands", "width"), [(48, 1.2), (120, 2.5)])
@pytest.mark.sweep(one_in=2)
def test_tracks_of_clay_stay(columns, bands, width):
    scene = with_clay(made_up_scene(bands, 90, 90, seed=bands), columns, width)
    error = hsi.denoise_array(with_noise(scene, 0.004)).signal - scene
    assert max(map(rms, error[:, :, columns])) < 0.006  # The absorption is 0.15 deep.


def test_a_forced_correction_takes_no_more_from_a_pixel_than_it_has():
    scene = made_up_scene(64, 90, 90)
    tracks = with_clay(scene.copy(), columns := [12, 40, 71], 1.5)
    tracks[:, 45:] = scene[:, 45:]
    result = hsi.denoise_array(with_noise(tracks, 0.004), hsi.Destripe(angle=0)).signal
    assert (result - scene)[:, :, columns].max() < 0.04


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sweep
def test_real_tramlines_stay_under_any_draw_of_noise(seed):
    rng, fields = np.random.default_rng(seed), read(real_file("ground/hyspex_farmland.tif")).astype(float)
    fields = np.array([group.mean(0) for group in np.array_split(fields, rng.integers(10, 60))])
    fields = (fields - fields.min((1, 2), keepdims=True)) / np.ptp(fields, axis=(1, 2))[:, None, None]
    assert rms(hsi.denoise_array(with_noise(fields, 0.01 * 2 ** (seed % 3), seed), hsi.Destripe()).noise) < 0.001
