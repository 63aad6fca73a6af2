"""Clean scenes, made up and real, and scores against them."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from support.rasters import read

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "hsi_denoise")


def real_file(name):
    if not DATA.exists():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the real data in {DATA}")
        pytest.skip(f"the real data is not in {DATA}")
    return DATA / name


@cache
def real_scene(name):
    """With each band that varies scaled to [0, 1]."""
    cube = read(real_file(f"scenes/{name}.tif")).astype(float)
    cube = cube[np.ptp(cube, axis=(1, 2)) > 0]
    cube -= cube.min((1, 2), keepdims=True)
    cube /= cube.max((1, 2), keepdims=True)
    cube.flags.writeable = False
    return cube


def made_up_scene(bands=32, rows=48, columns=40, seed=0, materials=5):
    """Smooth spectra, mixed in fields with sharp edges and some texture. Values lie within (0, 1)."""
    rng = np.random.default_rng(seed)
    spectra = ndimage.gaussian_filter1d(rng.standard_normal((materials, bands)), max(bands / 12, 0.3), axis=1)
    spectra = 0.5 + 0.4 * spectra / np.abs(spectra).max(1, keepdims=True)
    fields, texture = (
        ndimage.gaussian_filter(rng.standard_normal((materials, rows, columns)), (0, width, width))
        for width in (5, 1.5)
    )
    shares = (fields == fields.max(0)) + 0.3 * np.exp(2 * texture)
    return np.tensordot(spectra.T, shares / shares.sum(0), 1)


def with_noise(clean, sigma=0.02, seed=1):
    noise = np.random.default_rng(seed).standard_normal(clean.shape) * np.reshape(sigma, (-1, 1, 1))
    return (clean + noise).astype(np.float32)


def psnr(clean, estimate):
    """The mean over the bands, with peak 1. NaN samples are left out."""
    return float(np.mean(-10 * np.log10(np.nanmean((clean - estimate) ** 2, axis=(1, 2)))))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values, dtype=float))))
