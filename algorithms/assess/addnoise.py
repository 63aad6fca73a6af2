"""Simulated noise, for testing a method against a known truth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..core.errors import DenoiseError
from ..core.method import Claims, Method, Model, choice, integer, real
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..linalg.columns import select
from ..linalg.products import product

_STRIPED_COLUMNS, _STRIPE_SIZE = 0.1, 0.25
_DEAD_COLUMNS = 0.03
_IMPULSE_RATE = 0.05


@dataclass(frozen=True)
class AddNoise(Method):
    """Adds seeded noise. The same seed and raster give the same result.

    Parameters
    ----------
    random_noise
        "white"; "per_band", with each band's sigma drawn from 0.2 to 1.8 times the level; "proportional", with
        a variance proportional to the band's mean; "poisson"; "correlated" between bands; or "none".
    sigma
        The root mean square of the random noise over all bands, in stored units. None takes it from `snr`.
    snr
        The cube's power over the random noise's, in decibels.
    stripes, dead_lines, impulses
        The share of the bands that get each.
    """

    id = "addnoise"
    claims = Claims(is_judged=False)
    needs = Needs(minimum_bands=1, screening=False)

    random_noise: str = choice("white", "white", "per_band", "proportional", "poisson", "correlated", "none")
    sigma: float | None = real(None, 0.0, 1e30)
    snr: float = real(25.0, -20.0, 100.0)
    stripes: float = real(0.0, 0.0, 1.0)
    dead_lines: float = real(0.0, 0.0, 1.0)
    impulses: float = real(0.0, 0.0, 1.0)
    seed: int = integer(0, 0, 2**31 - 1)

    def fit(self, scene: Scene) -> Model:
        parts = np.array([part for _, part in scene.stream(_band_sums)])
        count, total, squares = parts[:, :3].sum(0)
        mean, low, high = total / count, parts[:, 3].min(0), parts[:, 4].max(0)
        level = np.sqrt((squares / count).mean() / 10 ** (self.snr / 10)) if self.sigma is None else self.sigma
        level *= self.random_noise != "none"
        if self.random_noise == "poisson" and mean.mean() <= 0:
            raise DenoiseError("Poisson noise needs values that are mostly positive. Choose another kind of noise.")
        scene.decide(SIGMA=float(level))
        scene.note(f"The added random noise has a standard deviation of {level:.4g} over all bands, in stored units.")

        rng, (bands, _, columns) = np.random.default_rng(self.seed), scene.shape
        shape = {"per_band": rng.uniform(0.2, 1.8, bands), "proportional": np.sqrt(np.abs(mean))}
        sigma = shape.get(self.random_noise, np.ones(bands))
        sigma *= level / (np.sqrt(np.mean(sigma**2)) or 1)
        offsets = rng.uniform(-_STRIPE_SIZE, _STRIPE_SIZE, (bands, columns)) * (high - low)[:, None]
        offsets *= _some_columns(rng, _some(rng, bands, self.stripes), columns, _STRIPED_COLUMNS)
        dead = _some_columns(rng, _some(rng, bands, self.dead_lines), columns, _DEAD_COLUMNS)
        photon = level**2 / mean.mean() if self.random_noise == "poisson" else 0
        return _AddNoiseModel(self, sigma, photon, offsets, dead, _some(rng, bands, self.impulses), low, high)


def _band_sums(tile: Tile) -> Array:
    spectra = select(tile.data, tile.valid)
    sums = spectra.sum(1, dtype=float), np.einsum("ij,ij->i", spectra, spectra, dtype=float)
    return np.array([np.full(len(spectra), spectra.shape[1]), *sums, spectra.min(1), spectra.max(1)])


def _some(rng: np.random.Generator, count: int, share: float) -> Array:
    """A random mask over `count` things. Any share above zero picks one at least."""
    return rng.permutation(count) < (max(1, round(share * count)) if share else 0)


def _some_columns(rng: np.random.Generator, bands: Array, columns: int, share: float) -> Array:
    return np.array([_some(rng, columns, share * chosen) for chosen in bands])


@dataclass(frozen=True)
class _AddNoiseModel(Model):
    options: AddNoise
    sigma: Array
    photon: float
    """The stored value of one photon, for Poisson noise."""
    offsets: Array
    dead: Array
    impulsive: Array
    low: Array
    high: Array

    def apply(self, tile: Tile) -> Array:
        # Tiles depend on the raster's shape alone, so a seed for each gives the same noise on any machine.
        rng = np.random.default_rng([self.options.seed, 1, tile.window.row, tile.window.column])
        noisy = tile.data + self._random_noise(rng, tile.data)
        columns = tile.window.slices[1]
        noisy += self.offsets[:, None, columns].astype(np.float32)
        np.copyto(noisy, np.float32(0), where=self.dead[:, None, columns])
        for band in np.flatnonzero(self.impulsive):
            hit = rng.random(tile.valid.shape) < _IMPULSE_RATE
            noisy[band, hit] = rng.choice([self.low[band], self.high[band]], hit.sum())
        return np.asarray(noisy)

    def _random_noise(self, rng: np.random.Generator, data: Array) -> Array:
        if self.photon:
            expected = np.maximum(data / np.float64(self.photon), 0).clip(max=1e15)
            return np.asarray((rng.poisson(expected) - expected) * self.photon, np.float32)
        noise = rng.standard_normal(data.shape, np.float32)
        if self.options.random_noise == "correlated":
            blur = ndimage.gaussian_filter1d(np.eye(len(data), dtype=np.float32), 1.0, axis=1)
            noise = product(blur / np.linalg.norm(blur, axis=1, keepdims=True), noise)
        return np.asarray(noise * self.sigma.astype(np.float32)[:, None, None])
