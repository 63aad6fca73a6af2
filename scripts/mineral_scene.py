"""A reflectance product that may be published: it is simulated from the USGS library, which is in the public domain."""

import numpy as np
from scipy import ndimage

from hsi_denoise.algorithms.assess.resampling import resampled
from hsi_denoise.raster.libraries.spectral_library import read_library

MEMBERS = "Kaolinite CM9 ASDNGb", "Alunite GDS84 Na03 BECKa", "Calcite WS272 ASDNGa", "Goethite WS222 Medium Gr. BECKa"


def mineral_scene(library, wavelengths, rows, columns, seed=0):
    """Patches of four minerals, with a gain error in each band and random noise. The first is at the centre."""
    rng, found = np.random.default_rng(seed), read_library(str(library))
    members = [next(one for one in found if one.name.startswith(name)) for name in MEMBERS]
    spectra = np.array([resampled(one.nanometres, one.values, one.widths, wavelengths, None) for one in members])
    spectra = np.array([np.interp(wavelengths, wavelengths[one > 0], one[one > 0]) for one in spectra])
    patches = ndimage.gaussian_filter(rng.standard_normal((len(members), rows, columns)), (0, 4, 4))
    down, across = np.ogrid[-1 : 1 : rows * 1j, -1 : 1 : columns * 1j]
    patches[0] += 4 * patches.std() * np.exp(-12 * (down**2 + across**2))
    shares = np.exp(1.5 * patches / patches.std())
    shade = np.exp(0.3 * ndimage.gaussian_filter(rng.standard_normal((rows, columns)), 1.5))
    clean = np.tensordot(spectra.T, 0.9 * shade * shares / shares.sum(0), 1)
    return np.float32(rng.normal(clean * rng.normal(1, 0.015, (len(clean), 1, 1)), 0.01))
