"""Any finite array finishes with a finite result, or is refused in a sentence."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import hsi_denoise as hsi
from support.rasters import read
from support.scenes import made_up_scene, real_file, with_noise


def garbage_bytes(clean, rng):
    dtype = np.dtype(rng.choice(["u1", "i2", "u2", "i4", "f4", "f8"]))
    values = np.frombuffer(rng.bytes(clean.size * dtype.itemsize), dtype).reshape(clean.shape)
    return np.where(np.isfinite(values), values, 0)


def wrong_header(clean, rng):
    stored = with_noise(5000 * clean, 30).astype(rng.choice(["<f4", ">f4", ">i2", "<f8"]))
    values = stored.ravel().view(rng.choice(["<u2", "<i2", "u1"] + ["<f4"] * (stored.itemsize > 2)))
    values = values[: clean.size].reshape(clean.shape)
    return np.where(np.isfinite(values), values, 0)


def upsampled(clean, rng):
    zoom = int(rng.integers(2, 12))
    coarse = with_noise(clean[:, ::zoom, ::zoom])
    return ndimage.zoom(coarse, (1, zoom, zoom), order=int(rng.choice([0, 1, 3])))


def pansharpened(clean, rng):
    coarse = upsampled(clean, rng)
    pan = with_noise(made_up_scene(1, *coarse.shape[1:], materials=3), 0.01)
    return coarse * pan / coarse.mean(0)


def nearly_singular_noise(clean, rng):
    loadings = rng.standard_normal((len(clean), rng.integers(1, 4)))
    noise = np.tensordot(loadings, rng.standard_normal((loadings.shape[1], *clean.shape[1:])), 1)
    return with_noise(clean + 0.02 * noise, 10.0 ** rng.integers(-9, -3))


def striped_without_noise(clean, rng):
    return clean * rng.integers(2) + rng.normal(0, 0.1, (len(clean), 1, clean.shape[2]))


def few_values(clean, rng):
    return np.rint(with_noise(clean, 0.1) * rng.uniform(0.6, 4)) * (
        rng.random(clean.shape) < rng.choice([0.01, 0.5, 1])
    )


def extreme_units(clean, rng):
    powers = rng.uniform(-40, 36, (len(clean) if rng.random() < 0.5 else 1, 1, 1))
    return with_noise(clean) * 10**powers


def heavy_tails(clean, rng):
    return clean + 0.01 * rng.standard_cauchy(clean.shape) ** rng.integers(1, 4)


KINDS = [
    garbage_bytes,
    wrong_header,
    upsampled,
    pansharpened,
    nearly_singular_noise,
    striped_without_noise,
    few_values,
    extreme_units,
    heavy_tails,
]
OTHERS = [
    hsi.Destripe(),
    hsi.Polish(),
    hsi.Denoise(polish=True),
    hsi.PCA(),
    hsi.MNF(),
    hsi.FastHyDe(denoiser="builtin"),
    hsi.DOBSP(),
    hsi.MLRWavelet(),
    hsi.CurveletMLR(),
    hsi.WaveletSpline(),
    hsi.SavitzkyGolay(),
    hsi.SBSR(),
]


def assert_finishes(cube, method):
    try:
        wavelengths = np.linspace(400, 2450 if len(cube) % 2 else 1000, len(cube))
        result = hsi.denoise_array(
            cube, method, wavelengths=wavelengths, layers=["uncertainty"] * (method.id == "denoise")
        )
    except hsi.DenoiseError as refusal:
        message = str(refusal)
    else:
        message = ""
        # Larger magnitudes are fill.
        assert np.isfinite(result.signal[np.abs(cube.astype(float)) < 9e36]).all()
    assert not message or message.endswith(".")


@settings(max_examples=settings().max_examples * 3 // 2)
@given(
    kind=st.sampled_from(KINDS),
    method=st.one_of(st.just(hsi.Denoise()), st.sampled_from(OTHERS)),
    shape=st.tuples(st.integers(3, 70), st.integers(1, 48), st.integers(2, 48)),
    seed=st.integers(0, 10_000),
)
def test_it_finishes_or_is_refused(kind, method, shape, seed):
    assert_finishes(kind(made_up_scene(*shape, seed), np.random.default_rng(seed)), method)


@pytest.mark.parametrize("name", ["misread_floats.tif", "pansharpened.tif"])
def test_real_odd_cubes_finish(name):
    assert np.isfinite(hsi.denoise_array(read(real_file(f"files/{name}"))).signal).all()
