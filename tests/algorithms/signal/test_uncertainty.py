"""The standard error of the default method's signal."""

import numpy as np
import products
import pytest
from scipy import ndimage, special

from hsi_denoise import Denoise, Feedback, denoise_array
from hsi_denoise.algorithms.core.cube import ArrayCube
from hsi_denoise.algorithms.core.fitting import fit
from hsi_denoise.algorithms.core.runner import Threads
from hsi_denoise.algorithms.core.scene import Bands
from support.scenes import made_up_scene, real_scene, rms, with_noise


def poisson(clean, rng):
    photons = 10**1.5 * clean.sum() / (clean**2).sum()
    return clean, rng.poisson(photons * clean) / photons


CASES = {
    "per_band": lambda clean, rng: (clean, products.random_noise(clean, rng)),
    "poisson": poisson,
    "vignette": products.CASES["vignette"],
    "bilinear": products.CASES["bilinear"],
}


@pytest.mark.parametrize("scene", ["enmap", "jasper", "reno", "urban"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep
def test_two_errors_hold_most_of_the_truth_and_follow_it(case, scene):
    truth, noisy = CASES[case](real_scene(scene)[:, :72, :64], np.random.default_rng(3))
    result = denoise_array(np.float32(noisy), layers=["uncertainty"])
    valid = np.isfinite(noisy)
    assert np.array_equal(np.isfinite(result.layers["uncertainty"]), valid)
    errors, stated = (result.signal - truth)[valid], result.layers["uncertainty"][valid]
    assert 0.90 < np.mean(np.abs(errors) < 2 * stated) < 0.98
    by_quarter = [rms(part) for part in np.array_split(errors[::7][stated[::7].argsort()], 4)]
    assert by_quarter == sorted(by_quarter)
    assert by_quarter[-1] > 1.3 * by_quarter[0]


@pytest.mark.parametrize(
    ("case", "strength"), [("per_band", 0), ("per_band", 0.5), ("per_band", 4), ("flicker", 1), ("streaks", 1)]
)
@pytest.mark.sweep
def test_the_error_is_not_understated_at_any_strength_or_after_stripes(case, strength):
    truth, noisy = {**products.CASES, **CASES}[case](real_scene("jasper")[::2], np.random.default_rng(3))
    result = denoise_array(np.float32(noisy), Denoise(strength), layers=["uncertainty"])
    assert 0.75 < rms(result.signal - truth) / rms(result.layers["uncertainty"]) < 1.2


def test_it_is_in_stored_units_and_leaves_the_signal_as_it_is():
    cube = with_noise(made_up_scene())
    cube[3], cube[9] = 0.5, (cube[8] + cube[10]) / 2
    result, scaled = (denoise_array(cube * factor, layers=["uncertainty"]) for factor in (1, 10_000))
    np.testing.assert_array_equal(result.signal, denoise_array(cube).signal)
    stated = result.layers["uncertainty"]
    assert np.flatnonzero(np.isnan(stated).any((1, 2))).tolist() == [3]
    assert rms(scaled.layers["uncertainty"] / stated / 10_000 - 1) < 0.02


def test_it_grows_where_a_pixel_has_an_absorption_of_its_own():
    scene, rng, bands = made_up_scene(80, 90, 90), np.random.default_rng(5), np.arange(80)
    features = np.zeros_like(scene)
    for row, column in np.ndindex(6, 6):
        depth = rng.uniform(0.01, 0.05) * np.exp(-(((bands - rng.uniform(5, 75)) / 2) ** 2))
        features[:, 5 + 14 * row :, 5 + 14 * column :][:, : 1 + row % 3, : 1 + row % 3] = depth[:, None, None]
    result = denoise_array(with_noise(scene - features, 0.01), layers=["uncertainty"])
    covered = np.abs(result.signal - scene + features) < 2 * result.layers["uncertainty"]
    assert covered[features > 0.005].mean() > 0.85
    assert covered.mean() < 0.985


@pytest.mark.parametrize("shape", [(1, 40), (2, 31), (23, 17)])
def test_the_misfit_is_the_expected_square_of_a_feature_in_any_window_over_a_sample(shape):
    cube = ArrayCube(np.float32(with_noise(made_up_scene(24, 40, 40))))
    misfit = fit(Denoise(), cube, Bands(), Threads(), Feedback())[0].model.safeguard.misfit
    removed = np.pad(np.random.default_rng(0).standard_t(3, (24, *shape)).astype(np.float32), ((0, 0), (2, 2), (2, 2)))
    scores, expected = np.tensordot(misfit.to_scores, removed, 1), 0
    for side, null in misfit.mean_variance.items():
        squares = ndimage.uniform_filter(scores, (1, side, side), mode="constant") ** 2
        squares *= special.expit(squares / (2 * null) - np.log(10 * 24)) * misfit.depth**2
        expected += ndimage.grey_dilation(squares, (1, side, side))
    expected = ndimage.maximum_filter1d(expected, 3, axis=0) + ((removed**2).mean(0) - misfit.most_energy).clip(0)
    found = np.concatenate([part for _, part in misfit.variances(removed)])
    np.testing.assert_allclose(found[:, 2:-2, 2:-2], expected[:, 2:-2, 2:-2], rtol=1e-3, atol=1e-6)
