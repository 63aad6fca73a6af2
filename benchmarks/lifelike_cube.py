"""A full-size cube that is as much work as a real product: many components, and faint noise of several kinds."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from cubes import write_envi
from products import MapGrid

COMPONENTS, ANGLE, NODATA = 64, -12.6, -32768
EVEN_SHARE = 0.4
"""Of the noise's variance at a band's mean. The rest is photon noise."""
STRIPES, IMPULSES = 0.3, 12
"""In sigmas."""
IMPULSE_RATE, BANDS_FOR_AN_IMPULSIVE_ONE = 0.003, 20


def without_own_noise(scene):
    """The scene on its leading noise-adjusted components, and each band's sigma by regression on the others."""
    spectra = scene.reshape(len(scene), -1).astype(float)
    mean = spectra.mean(1, keepdims=True)
    sigma = 1 / np.sqrt(np.diag(np.linalg.inv(np.cov(spectra) + np.eye(len(scene)) / 2)))[:, None]
    basis, sizes, images = np.linalg.svd((spectra - mean) / sigma, full_matrices=False)
    kept = sigma * ((basis * sizes)[:, :COMPONENTS] @ images[:COMPONENTS])
    return (mean + kept).reshape(scene.shape).astype(np.float32), sigma[:, 0].clip(2)


def write_lifelike_cube(path, scene, swath=(900, 900), on_a_map=True):
    """Int16 ENVI BSQ, from a scene in its stored units that is mirrored to the rows and columns of `swath`."""
    (clean, sigmas), grid = without_own_noise(scene), MapGrid(swath, ANGLE) if on_a_map else None

    def band(index):
        rng, light = np.random.default_rng(index), clean[index].clip(0)
        level = np.sqrt(EVEN_SHARE + (1 - EVEN_SHARE) * light / light.mean())
        widths = [(0, max(0, side - size)) for side, size in zip(swath, light.shape)]
        frame, level = (np.pad(part, widths, "symmetric")[: swath[0], : swath[1]] for part in (clean[index], level))
        noise = level * rng.standard_normal(swath, np.float32) + STRIPES * rng.standard_normal(swath[1], np.float32)
        if index % BANDS_FOR_AN_IMPULSIVE_ONE == 1:
            noise[rng.random(swath, np.float32) < IMPULSE_RATE] += IMPULSES
        frame += np.float32(sigmas[index]) * noise
        return grid.resample(frame) if grid else frame

    def bands():
        with ThreadPoolExecutor(2) as pool:
            for first in range(0, len(clean), 4):
                yield from pool.map(band, range(len(clean))[first : first + 4])

    return write_envi(path, bands(), (len(clean), *(grid.covered.shape if grid else swath)), NODATA)
