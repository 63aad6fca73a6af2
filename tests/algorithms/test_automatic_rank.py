"""With nothing set, the projections run and remove about the noise that is there."""

import numpy as np
import pytest

import hsi_denoise as hsi
from support.rasters import read
from support.scenes import made_up_scene, psnr, real_file, with_noise

every_projection = pytest.mark.parametrize("method", [hsi.MNF(), hsi.PCA(), hsi.DOBSP()], ids=lambda m: m.id)
CLEAN = made_up_scene(40, 48, 40)


@every_projection
@pytest.mark.parametrize("name", ["aviris_tilted_stripes", "aviris_nan_bands"])
def test_real_noise_is_removed_and_any_departure_is_logged(method, name):
    cube = read(real_file(f"files/{name}.tif"))
    cube = cube[np.isfinite(cube).all((1, 2))]
    result = hsi.denoise_array(cube, method)
    spectra = cube.reshape(len(cube), -1).astype(float)
    unexplained = 1 / np.sqrt(np.diag(np.linalg.inv(np.cov(spectra))))
    assert 0.6 < np.median(result.noise.std((1, 2)) / unexplained) < 1.5
    if "Set COMPONENTS to keep the usual ones" not in " ".join(result.log):
        usual = hsi.denoise_array(cube, type(method)(components=result.decisions["COMPONENTS"]))
        assert np.array_equal(result.signal, usual.signal)


@every_projection
def test_noise_that_differs_widely_between_bands(method):
    noisy = with_noise(CLEAN, np.geomspace(0.0002, 0.1, 40))
    assert psnr(CLEAN, hsi.denoise_array(noisy, method).signal) > psnr(CLEAN, noisy) + 8


@every_projection
def test_fewer_pixels_than_bands(method):
    clean = CLEAN[:, :5, :7]
    assert psnr(clean, hsi.denoise_array(with_noise(clean), method).signal) > psnr(clean, with_noise(clean)) + 3


@pytest.mark.parametrize("kind", [hsi.MNF, hsi.PCA])
def test_the_usual_components_stay_where_they_do_the_job(kind):
    noisy = with_noise(CLEAN)
    result = hsi.denoise_array(noisy, kind())
    assert [line.split()[0] for line in result.log] == ["Kept", "About"]
    assert np.array_equal(result.signal, hsi.denoise_array(noisy, kind(result.decisions["COMPONENTS"])).signal)


@pytest.mark.parametrize("method", [hsi.MNF(), hsi.PCA()], ids=lambda m: m.id)
def test_components_that_all_hold_scene_are_shrunk(method):
    clean = np.concatenate([made_up_scene(1, 64, 64, seed) for seed in range(4)])
    noisy = with_noise(clean, 0.4 * clean.std((1, 2)))
    result = hsi.denoise_array(noisy, method)
    assert "shrunk" in " ".join(result.log)
    assert psnr(clean, result.signal) > psnr(clean, noisy) + 0.2
