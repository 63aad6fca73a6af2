"""A product that names each band's detector passes that on to polishing."""

import numpy as np

from hsi_denoise.algorithms.spectra.overlap import find_overlaps
from hsi_denoise.raster.reading.source import Source
from support.products import pixels, write_enmap, write_prisma


def bands_of(path):
    with Source(str(path), None) as source:
        return source.bands()


def test_enmap_lists_its_channels(tmp_path):
    bands = bands_of(write_enmap(tmp_path / "product", pixels(218, np.int16)))
    assert (np.flatnonzero(bands.spectrometers[:97]) + 1).tolist() == [79, 81, 83, 85, 88, 90, 92, 94, 97]
    assert bands.spectrometers[97:].all()


def test_prisma_has_a_cube_for_each(tmp_path):
    bands = bands_of(write_prisma(tmp_path / "PRS_L2D_STD.he5")[0])
    assert bands.wavelengths[10:14].tolist() == [920, 940, 970, 1040]
    assert bands.spectrometers[10:14].tolist() == [0, 1, 0, 1]


def test_prismas_short_overlap_loses_its_step():
    wavelengths = np.r_[np.arange(976.6, 800, -10.6), np.arange(942.9, 1100, 8.6)]
    is_swir = np.arange(len(wavelengths)) > 16
    (overlap,), seen = find_overlaps(wavelengths, is_swir), 0.3 + 0.05 * is_swir
    seen[overlap.bands] += overlap.change @ seen[overlap.bands]
    assert (np.diff(seen[wavelengths.argsort()]) > -1e-6).all()
