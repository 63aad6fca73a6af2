"""Each fast form against a slow, literal version of its paper's equations."""

import numpy as np
import pytest
import pywt
import spectral
from scipy import interpolate, signal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.algorithms.filters import block_matching, curvelets, segments
from hsi_denoise.algorithms.filters.patch_filter import optimal_gains
from hsi_denoise.algorithms.linalg import regression
from hsi_denoise.algorithms.methods.fasthyde import hysime_rank
from hsi_denoise.algorithms.methods.waveletspline import smoothing_grid
from support.scenes import made_up_scene, psnr, real_scene, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")

SIGMAS = np.linspace(0.01, 0.04, 16)
CUBE = with_noise(made_up_scene(16, 32, 24), SIGMAS).astype(float)
PIXELS = CUBE.reshape(16, -1)


def regress(target, predictors):
    return predictors.T @ np.linalg.lstsq(predictors.T, target, rcond=None)[0]


def regression_residuals(pixels):
    return np.array([band - regress(band, np.delete(pixels, index, 0)) for index, band in enumerate(pixels)])


def eigenvectors(matrix):
    return np.linalg.eigh(matrix)[1][:, ::-1]


def fast(method, cube=CUBE, **options):
    return hsi.denoise_array(cube, method, **options).signal


def test_one_inverse_regresses_every_band():
    gram, residuals = PIXELS @ PIXELS.T / PIXELS.shape[1], regression_residuals(PIXELS)
    np.testing.assert_allclose(regression.residual_matrix(gram) @ PIXELS, residuals, atol=1e-7)
    sigma = np.sqrt((residuals**2).sum(1) / (PIXELS.shape[1] - 15))
    np.testing.assert_allclose(regression.residual_sigma(gram, PIXELS.shape[1]), sigma, rtol=1e-6)


def test_the_gains_are_gavish_and_donohos():
    singular, aspect = np.array([1.0, 1.49, 1.6, 3.0]), 0.25
    shrunk = [0 if y < 1 + aspect**0.5 else np.sqrt((y**2 - aspect - 1) ** 2 - 4 * aspect) / y for y in singular]
    np.testing.assert_allclose(optimal_gains(singular**2, aspect) * singular, shrunk)


def test_hysime():
    whitened = PIXELS / SIGMAS[:, None]
    estimate = whitened - regression_residuals(whitened)
    correlation = whitened @ whitened.T / whitened.shape[1]
    costs = [-axis @ correlation @ axis + 2 * axis @ axis for axis in eigenvectors(estimate @ estimate.T).T]
    assert hysime_rank(correlation) == sum(cost < 0 for cost in costs) > 2


@pytest.mark.parametrize("noise_model", ["iid", "band_dependent", "poisson"])
def test_fasthyde(noise_model):
    """Algorithm 1, after equation 6 or Anscombe's transform."""
    counts = np.random.default_rng(0).poisson(400 * made_up_scene(16, 32, 24)).reshape(16, -1)
    pixels = counts / 400 if noise_model == "poisson" else PIXELS
    sigma = np.sqrt((regression_residuals(pixels) ** 2).sum(1, keepdims=True) / (pixels.shape[1] - 15))
    sigma = np.median(sigma) if noise_model == "iid" else sigma
    white = 2 * np.sqrt(counts + 3 / 8) if noise_model == "poisson" else pixels / sigma
    basis = np.linalg.svd(white, full_matrices=False)[0][:, :4]
    basis *= np.sign((basis**3).sum(0))
    images = (basis.T @ white).reshape(4, 32, 24)
    padded = np.pad(images, ((0, 0), (12, 12), (12, 12)), "reflect")
    ranges = images.min((1, 2)), images.max((1, 2))
    denoised = block_matching.bm3d_each(padded, *ranges, Window(0, 0, 32, 24))[:, 12:-12, 12:-12]
    estimate = basis @ denoised.reshape(4, -1)
    literal = ((estimate / 2) ** 2 - 1 / 8) / 400 if noise_model == "poisson" else estimate * sigma
    ours = fast(hsi.FastHyDe(noise_model, 4, "bm3d", gain=400), pixels.reshape(CUBE.shape))
    assert rms(ours.reshape(16, -1) - literal) < 2e-4


def test_fasthyde_estimates_the_gain_and_says_which_denoiser_ran():
    noisy = np.random.default_rng(0).poisson(150 * made_up_scene(80)) / 150
    result = hsi.denoise_array(noisy, hsi.FastHyDe("poisson", denoiser="builtin"))
    assert result.decisions["GAIN"] == pytest.approx(150, rel=0.1)
    assert result.decisions["DENOISER"] == "builtin"
    assert hsi.denoise_array(CUBE, hsi.FastHyDe(components=2)).decisions["DENOISER"] == "bm3d"


def literal_segments(cube, threshold):
    labels = np.full(cube.shape[1:], -1)
    for row, column in np.ndindex(labels.shape):
        best, labels[row, column] = threshold, row * labels.shape[1] + column
        for r, c in (row, column - 1), (row - 1, column - 1), (row - 1, column), (row - 1, column + 1):
            if r >= 0 and 0 <= c < labels.shape[1]:
                a, b = cube[:, row, column], cube[:, r, c]
                if (angle := np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b))) < best:
                    best, labels[row, column] = angle, labels[r, c]
    return labels


def literal_low_pass(cube, labels):
    kernel = np.array([[0.0007, 0.0256, 0.0007], [0.0256, 0.8948, 0.0256], [0.0007, 0.0256, 0.0007]])
    low, padded = np.zeros_like(cube), np.pad(labels, 1, constant_values=-1)
    for row, column, r, c in np.ndindex(*labels.shape, 3, 3):
        same = padded[row + r, column + c] == labels[row, column]
        low[:, row, column] += kernel[r, c] * (cube[:, row + r - 1, column + c - 1] if same else cube[:, row, column])
    return low


def test_dobsp():
    """Figures 3 and 4, then equations 15 to 19."""
    labels = literal_segments(CUBE, 0.08)
    assert 5 < len(np.unique(labels)) < labels.size / 2
    assert np.array_equal(segments.roots(segments.links(CUBE, labels >= 0, 0.08)), labels)
    low = literal_low_pass(CUBE, labels).reshape(16, -1)
    signal_basis, noise_basis = eigenvectors(np.cov(low))[:, :3], eigenvectors(np.cov(PIXELS - low))[:, 5:12]
    away = np.eye(16) - noise_basis @ np.linalg.inv(noise_basis.T @ noise_basis) @ noise_basis.T
    oblique = signal_basis @ np.linalg.inv(signal_basis.T @ away @ signal_basis) @ signal_basis.T @ away
    mean = PIXELS.mean(1, keepdims=True)
    ours = fast(hsi.DOBSP(0.08, 3, 6, 12)).reshape(16, -1)
    np.testing.assert_allclose(ours, oblique @ (PIXELS - mean) + mean, atol=1e-5)


def test_dobsp_refuses_subspaces_that_touch():
    clean = made_up_scene(16, 32, 24)
    with pytest.raises(hsi.DenoiseError, match="have the same spectral shapes"):
        fast(hsi.DOBSP(1.0, 4, 1, 4), clean)


def literal_spline(knots, sigma):
    """Equations 3 and 8, for the columns of a matrix."""
    count, steps = len(knots), np.diff(knots)
    q, r = np.zeros((count, count - 2)), np.zeros((count - 2, count - 2))
    for j in range(count - 2):
        q[j : j + 3, j] = 1 / steps[j], -1 / steps[j] - 1 / steps[j + 1], 1 / steps[j + 1]
        r[j, j] = (steps[j] + steps[j + 1]) / 3
        if j:
            r[j, j - 1] = r[j - 1, j] = steps[j] / 6
    penalty, weights = q @ np.linalg.inv(r) @ q.T, np.diag(sigma**-2.0)
    alphas = smoothing_grid(np.linalg.eigvalsh(penalty * np.outer(sigma, sigma))[2:])
    influences = [np.linalg.inv(weights + alpha * penalty) @ weights for alpha in alphas]
    if hasattr(interpolate, "make_smoothing_spline"):
        spline = interpolate.make_smoothing_spline(knots, PIXELS[:, 0], sigma**-2.0, alphas[5])
        np.testing.assert_allclose(influences[5] @ PIXELS[:, 0], spline(knots), atol=1e-8)

    def smooth(subband):
        vectors = subband.reshape(count, -1)
        fits = np.array([influence @ vectors for influence in influences])
        errors = (((vectors - fits) / sigma[:, None]) ** 2).mean(1)
        freedom = np.array([np.trace(np.eye(count) - influence) / count for influence in influences])
        best = (errors / freedom[:, None] ** 2).argmin(0)
        return fits[best, :, np.arange(len(best))].T.reshape(subband.shape)

    return smooth


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize(
    ("domain", "wavelet"), [("none", "haar"), ("dwt", "haar"), ("redundant", "haar"), ("redundant", "db2")]
)
def test_waveletspline(domain, wavelet, weighted):
    knots = 400 + np.cumsum(np.random.default_rng(0).uniform(5, 12, 16))
    sigma = np.median(np.abs(pywt.dwt2(CUBE, "haar")[1][2]), (1, 2)) / 0.6745
    smooth = literal_spline(knots, sigma if weighted else np.full(16, np.median(sigma)))
    padded = np.pad(CUBE, ((0, 0), (24, 24), (24, 24)), "reflect")
    if domain == "none":
        literal = smooth(padded)
    elif domain == "dwt":
        coarse, *levels = pywt.wavedec2(padded, wavelet, "periodization", 3)
        smoothed = [smooth(coarse), *(tuple(map(smooth, level)) for level in levels)]
        literal = pywt.waverec2(smoothed, wavelet, "periodization")
    else:
        levels = [(smooth(coarse), list(map(smooth, details))) for coarse, details in pywt.swt2(padded, wavelet, 3)]
        by_band = ([(coarse[b], tuple(part[b] for part in details)) for coarse, details in levels] for b in range(16))
        literal = np.array([pywt.iswt2(band, wavelet) for band in by_band])
    ours = fast(hsi.WaveletSpline(domain, weighted, wavelet, as_published=True), wavelengths=knots)
    assert rms(ours - literal[:, 24:-24, 24:-24]) < 1e-4


def test_mlrwavelet():
    """Equations 3 to 9. A patch in one band gives BayesShrink something to keep."""
    cube = CUBE.copy()
    cube[3, 5:18, 7:13] += 0.1
    residuals = regression_residuals(cube.reshape(16, -1)).reshape(cube.shape)
    literal = cube - residuals
    for band, residual in zip(literal, residuals):
        coarse, *levels = pywt.wavedec2(residual, "haar", "periodization", 3)
        sigma = np.median(np.abs(levels[-1][2])) / 0.6745
        for details in levels:
            for subband in details:
                spread = np.sqrt(max(np.mean(subband**2) - sigma**2, 0))
                subband[...] = pywt.threshold(subband, sigma**2 / spread, "soft") if spread else 0
        band += pywt.waverec2([coarse, *levels], "haar", "periodization")
    np.testing.assert_allclose(fast(hsi.MLRWavelet("haar", as_published=True), cube), literal, atol=1e-5)


def curvelet_transform(images):
    windows = np.sqrt(curvelets.squared_windows(*images.shape[-2:], 5, 4).astype(float))
    return [np.fft.irfft2(np.fft.rfft2(images) * window, images.shape[-2:]) for window in windows], windows


def inverse_curvelet_transform(subbands, windows):
    return sum(np.fft.irfft2(np.fft.rfft2(part) * window, part.shape[-2:]) for part, window in zip(subbands, windows))


@pytest.mark.parametrize("shape", [(64, 64), (45, 70), (50, 33)])
def test_the_curvelet_frame_is_tight(shape):
    image = np.random.default_rng(0).standard_normal(shape)
    subbands, windows = curvelet_transform(image)
    assert len(subbands) == 1 + 3 * 4 + 1
    np.testing.assert_allclose(inverse_curvelet_transform(subbands, windows), image, atol=1e-6)
    assert sum((subband**2).sum() for subband in subbands) == pytest.approx((image**2).sum(), rel=1e-6)


@pytest.mark.parametrize("wedge", range(4))
def test_a_line_falls_in_the_wedges_of_its_direction(wedge):
    rows, columns = np.mgrid[-64:64, -64:64]
    normal = wedge * np.pi / 4
    line = np.exp(-((columns * np.cos(normal) + rows * np.sin(normal)) ** 2) - (rows**2 + columns**2) / 30**2)
    energy = np.array([(subband**2).sum() for subband in curvelet_transform(line)[0][1:-1]]).reshape(3, 4)
    assert (energy[:, wedge] > 0.9 * energy.sum(1)).all()


def test_curveletmlr():
    """Section 4's steps, on coefficients that are really formed."""
    mean = CUBE.mean((1, 2), keepdims=True)
    subbands, windows = curvelet_transform(np.pad(CUBE - mean, ((0, 0), (32, 32), (32, 40)), "reflect"))
    for subband in subbands[1:]:
        vectors = subband.reshape(16, -1).copy()
        for band in range(16):
            start = min(max(band - 2, 0), 11)
            adjacent = [other for other in range(start, start + 5) if other != band]
            subband[band] = regress(vectors[band], vectors[adjacent]).reshape(subband.shape[1:])
    literal = inverse_curvelet_transform(subbands, windows)[:, 32:-32, 32:-40] + mean
    np.testing.assert_allclose(fast(hsi.CurveletMLR(as_published=True)), literal, atol=2e-5)


def orthogonal_projection(rank):
    basis, mean = eigenvectors(np.cov(PIXELS))[:, :rank], PIXELS.mean(1, keepdims=True)
    return (basis @ basis.T @ (PIXELS - mean) + mean).reshape(CUBE.shape)


def test_pca():
    np.testing.assert_allclose(fast(hsi.PCA(3)), orthogonal_projection(3), atol=1e-6)


def test_sbsr():
    """Equations 1 to 4 of the DOBSP paper."""
    estimate, literal = orthogonal_projection(3), CUBE.copy()
    for band, column in np.ndindex(16, 24):
        level = estimate[band, :, column]
        literal[band, :, column] -= np.polyval(np.polyfit(level, CUBE[band, :, column] - level, 2), level)
    assert rms(fast(hsi.SBSR(3)) - literal) < 1e-4


def test_mnf_matches_spectral_python():
    image = np.moveaxis(CUBE, 0, -1)
    theirs = spectral.mnf(spectral.calc_stats(image), spectral.noise_from_diffs(image)).denoise(image, num=4)
    np.testing.assert_allclose(fast(hsi.MNF(4, "differences")), np.moveaxis(theirs, -1, 0), atol=1e-5)


def test_savgol_matches_scipy_on_even_bands():
    np.testing.assert_allclose(fast(hsi.SavitzkyGolay(7, 2)), signal.savgol_filter(CUBE, 7, 2, axis=0), atol=1e-6)


@pytest.mark.parametrize("method", [hsi.SavitzkyGolay(), hsi.WaveletSpline("none")])
@pytest.mark.parametrize("second_detector", [900, 470])
def test_smoothers_use_true_spacing_and_stop_at_breaks(method, second_detector):
    steps = np.cumsum(np.random.default_rng(0).uniform(5, 12, 12))
    wavelengths = np.concatenate([400 + steps, second_detector + steps])
    ramps = np.where(np.arange(24) < 12, wavelengths / 1000, 3 - wavelengths / 500)
    clean = ramps[:, None, None] * np.linspace(1, 2, 400).reshape(20, 20)
    assert rms(fast(method, with_noise(clean, 1e-3), wavelengths=wavelengths) - clean) < 0.8e-3


@pytest.mark.parametrize("variant", ["bm3d", "bm4d", "pca_bm4d"])
def test_block_matching_survives_the_size_that_crashes_its_packages(variant):
    clean = made_up_scene(6, 8, 8)
    noisy = with_noise(clean, 0.05)
    assert psnr(clean, fast(hsi.BlockMatching(variant, as_published=True), noisy)) > psnr(clean, noisy) + 1


@pytest.mark.parametrize(
    ("method", "floor"),
    [
        (hsi.FastHyDe(), 41.6),
        (hsi.FastHyDe(denoiser="builtin"), 42.0),
        (hsi.MLRWavelet(), 38.2),
        (hsi.CurveletMLR(), 38.5),
    ],
)
def test_floors_on_a_real_scene(method, floor):
    clean = real_scene("jasper")
    assert psnr(clean, fast(method, with_noise(clean, 0.04))) > floor


def test_redundant_beats_dwt_beats_no_transform():
    clean = real_scene("jasper")
    scores = [
        psnr(clean, fast(hsi.WaveletSpline(domain), with_noise(clean, 0.04))) for domain in ("none", "dwt", "redundant")
    ]
    assert 35 < scores[0] < scores[1] - 1 < scores[2] - 1.5
