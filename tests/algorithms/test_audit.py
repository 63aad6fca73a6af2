"""A method that does not suit a cube says so, and one that does keeps quiet."""

import re

import numpy as np
import pytest
from scipy import ndimage

import hsi_denoise as hsi
from support.rasters import write_tiff
from support.scenes import made_up_scene, psnr, real_scene, with_noise

CLEAN = made_up_scene(60, 64, 64)
SMOOTHERS = [hsi.SavitzkyGolay(7), hsi.WaveletSpline(as_published=True), hsi.CurveletMLR(as_published=True)]
INDEPENDENT = [*SMOOTHERS, hsi.MLRWavelet(), hsi.FastHyDe(denoiser="builtin")]


def by_id(method):
    return method.id


def warnings(summary):
    return " ".join(line for line in summary.log if line.startswith("Warning:"))


@pytest.mark.parametrize("method", [*INDEPENDENT, hsi.PCA(), hsi.MNF(components=5), hsi.SBSR()], ids=by_id)
def test_white_noise_gives_no_warning(method):
    assert not warnings(hsi.denoise_array(with_noise(CLEAN), method))


@pytest.mark.parametrize("method", INDEPENDENT, ids=by_id)
def test_correlated_noise_is_named_with_the_way_out(method):
    noise = ndimage.gaussian_filter1d(with_noise(CLEAN, 0.04) - CLEAN, 1, axis=0)
    said = warnings(hsi.denoise_array(CLEAN + noise, method))
    assert "correlated" in said
    assert "Denoise (automatic)" in said


@pytest.mark.parametrize("method", SMOOTHERS, ids=by_id)
@pytest.mark.parametrize("scene", ["jasper", "reno"])
@pytest.mark.parametrize("bands", [15, 50])
@pytest.mark.parametrize("sigma", [0.001, 0.01])
def test_a_smoother_that_does_harm_warns(method, scene, bands, sigma):
    clean = real_scene(scene)[:, :64, :64]
    clean = clean[np.linspace(0, len(clean) - 1, bands).astype(int)]
    # The scene's own noise goes first, so that removing it does not count as harm.
    spectra = clean.reshape(bands, -1)
    axes = np.linalg.svd(spectra, full_matrices=False)[0][:, :5]
    clean = (axes @ (axes.T @ spectra)).reshape(clean.shape)
    noisy = with_noise(clean, sigma)
    result = hsi.denoise_array(noisy, method)
    assert psnr(clean, result.signal) > psnr(clean, noisy) - 0.5 or "worse than the input" in warnings(result)


@pytest.mark.parametrize("method", [hsi.Denoise(), hsi.Destripe(), hsi.PCA(), hsi.SBSR()], ids=by_id)
@pytest.mark.parametrize("extent", [None, np.s_[5:15, 20:30]])
def test_the_log_ends_with_the_verdict(method, extent):
    last = hsi.denoise_array(with_noise(CLEAN), method, extent=extent).log[-1]
    before, after = map(float, re.search(r"band was (\d+) before, and is about (\d+) after", last).groups())
    assert before == pytest.approx(np.median(CLEAN.mean((1, 2))) / 0.02, rel=0.15)
    assert after > 3 * before if method.id in ("denoise", "pca") else after < 1.1 * before


def test_removing_stripes_is_not_taken_for_harm():
    stripes = np.random.default_rng(2).normal(0, 0.04, (60, 1, 64))
    assert "worse than the input" not in warnings(
        hsi.denoise_array(with_noise(CLEAN + stripes), hsi.SBSR(components=4))
    )


@pytest.mark.parametrize("part", [np.s_[:, :1], np.s_[:, :, :1], np.s_[:, :2, :3], np.s_[:, :8, :8]])
def test_tiny_cubes_still_run(part):
    assert np.isfinite(hsi.denoise_array(with_noise(CLEAN)[part], hsi.SavitzkyGolay()).signal).all()


def test_a_file_with_gaps_warns_as_its_array_does(tmp_path):
    cube = with_noise(made_up_scene(20, 420, 400))
    cube[:, :150], cube[3, 200:220] = np.nan, np.nan
    method, source = hsi.PCA(components=20), write_tiff(tmp_path / "in.tif", cube)
    said = warnings(hsi.denoise_array(cube, method))
    assert "noise is left in all bands" in said
    for name in "s.tif", "s.img", "s.vrt":
        assert warnings(hsi.denoise_file(source, tmp_path / name, method)) == said, name
