"""Sums along the columns of a made cube whose noise is known, with no search and no real data."""

import numpy as np

from hsi_denoise.algorithms.core.tile import Sample
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.algorithms.linalg.moments import moments
from hsi_denoise.algorithms.linalg.whitening import NoiseCovariance
from hsi_denoise.algorithms.stripes.course import COLUMNS, Lanes
from hsi_denoise.algorithms.stripes.ground import Ground
from hsi_denoise.algorithms.stripes.summing import Pixels, Places, gathered

SIGMA = 0.02


def white_noise(bands):
    return NoiseCovariance(np.eye(bands) / SIGMA, np.eye(bands) * SIGMA)


def column_sums(scene, seed=0):
    cube = np.float32(scene + np.random.default_rng(seed).normal(0, SIGMA, scene.shape))
    area, valid = Window(0, 0, *cube.shape[1:]), np.ones(cube.shape[1:], bool)
    lanes, sample = Lanes.over(COLUMNS, area, np.nonzero(valid)), Sample(cube[:, None], valid[None], [area])
    places = Places.of(lanes, area)
    ground = Ground.learn(sample, moments(sample.spectra), white_noise(len(cube)), [places.lane[None]])
    places = Places(places.lane, np.broadcast_to(places.segment, valid.shape))
    return gathered([lanes], ground, [[Pixels(cube, valid, valid, ground).summed(lanes, places)]])[0]


def stored(correction, sums):
    """Its (bands, columns) offsets, in the cube's units."""
    return correction.offsets * sums.ground.sigma[:, None]
