"""A simulator of noise as delivered products have it, which needs only NumPy and SciPy.

A sensor records frames of shape (bands, rows, columns): a row is a scan line, and a column is a detector element.
Each defect is a function `(cube, rng, ...) -> cube` that leaves its input alone, so defects chain in any order. Their
default sizes suit bands scaled to [0, 1]. A `MapGrid` then puts the frames on a map, and `CASES` names whole products.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

SPLINE_ORDERS = {"nearest": 0, "bilinear": 1, "cubic": 3}
SIGMA_RANGE = 0.02, 0.06
# The platform's roll, as periods in scan lines and relative amplitudes. Two unrelated periods do not soon repeat.
ROLL_WAVES = (69, 1.0), (27, 0.5)
# In pixels. It keeps the border of a grid that is turned by right angles.
_ROUNDING = 1e-6


def mpsnr(truth, estimate):
    """The mean over bands of the PSNR with peak 1, in dB. Either argument may yield its bands one at a time.

    The truth's gaps do not count. A gap in the estimate alone gives NaN, so that losing samples cannot pay.
    """
    errors = [np.square(true - band, dtype=float)[np.isfinite(true)].mean() for true, band in zip(truth, estimate)]
    return float(-10 * np.log10(errors).mean())


class MapGrid:
    """Where each pixel of a map falls in the sensor's frames.

    Parameters
    ----------
    frame_shape
        The rows and columns of the frames.
    angle
        In degrees, anticlockwise as the picture is shown: a detector's line then drifts right on its way down.
    zoom
        Map pixels per sensor pixel.
    resampling
        "nearest", "bilinear" or "cubic".
    roll
        In sensor pixels: how far the platform's slowest roll pushes scan lines sideways.
    shape
        The rows and columns of the map. None fits it to the swath.
    """

    def __init__(self, frame_shape, angle, zoom=1.0, resampling="bilinear", roll=0.0, shape=None):
        # A place is column + 1j * row, counted from the centre, so that one product turns and scales it.
        to_frame = np.exp(1j * np.radians(angle)) / zoom
        if shape is None:
            diagonals = (frame_shape[1] + np.array([1j, -1j]) * frame_shape[0]) / to_frame
            shape = round(abs(diagonals.imag).max()), round(abs(diagonals.real).max())
        down, across = (np.arange(size) - (size - 1) / 2 for size in shape)
        places = np.add.outer(1j * down, across) * to_frame
        last = np.reshape(frame_shape, (2, 1, 1)) - 1
        sources = np.stack([places.imag, places.real]) + last / 2
        for period, amplitude in ROLL_WAVES:
            sources[1] += roll * amplitude * np.sin(2 * np.pi * sources[0] / period)
        self.covered = (abs(sources - last / 2) <= last / 2 + _ROUNDING).all(0)
        self._sources, self._order = sources[:, self.covered], SPLINE_ORDERS[resampling]

    def resample(self, frames):
        """One band or a cube on the map, in single precision, with NaN beyond the swath."""
        if frames.ndim == 3:
            return np.stack([self.resample(band) for band in frames])
        mapped = np.full(self.covered.shape, np.nan, np.float32)
        mapped[self.covered] = ndimage.map_coordinates(frames, self._sources, np.float32, self._order, "nearest")
        return mapped


def project(frames, angle, zoom=1.0, resampling="bilinear", roll=0.0):
    """One band or a cube on a map that fits it. See `MapGrid`."""
    return MapGrid(frames.shape[-2:], angle, zoom, resampling, roll).resample(frames)


def band_sigmas(bands, rng):
    return rng.uniform(*SIGMA_RANGE, bands)


def random_noise(cube, rng, sigmas=None, level=1.0):
    """Independent Gaussian noise. `sigmas` is one number, or one for each band; `level` is a map that scales it."""
    sigmas = band_sigmas(len(cube), rng) if sigmas is None else sigmas
    return rng.normal(cube, np.reshape(sigmas, (-1, 1, 1)) * level)


def vignetted_noise(cube, rng, centre=0.7, edge=2.5, bands=slice(None)):
    """Random noise that a flat field has amplified towards the first and last columns, in `bands`."""
    level = np.ones((len(cube), 1, cube.shape[2]))
    level[bands] = np.interp(np.linspace(-1, 1, cube.shape[2]) ** 2, [0, 1], [centre, edge])
    return random_noise(cube, rng, level=level)


def mosaic_noise(cube, rng, levels=(0.6, 1.8), slant=None):
    """Random noise of two flight lines, left and right, whose bands have unrelated sigmas.

    The seam passes through the centre, and moves by `slant` columns in each row. None draws it.
    """
    _, rows, columns = cube.shape
    slant = rng.uniform(-0.5, 0.5) if slant is None else slant
    seam = columns / 2 + slant * (np.arange(rows) - rows / 2)
    left, right = (random_noise(cube, rng, level=level) for level in levels)
    return np.where(np.greater.outer(seam, np.arange(columns)), left, right)


def smoothed_noise(cube, rng, width=2.5, sigma=0.04, floor=0.002):
    """Random noise after a Gaussian filter of `width` bands along the spectrum, over a floor of white noise."""
    return random_noise(cube + sigma * _smooth_spectra(cube.shape, width, rng), rng, floor)


def detector_stripes(cube, rng, gain=0.03, offset=0.015):
    """An error of calibration for each column of each band. `gain` and `offset` are standard deviations."""
    elements = cube[:, :1].shape
    return rng.normal(1, gain, elements) * cube + rng.normal(0, offset, elements)


def lone_lines(cube, rng, band_share=0.3, row_share=0.1, size=0.25):
    """Scan lines that are off by up to `size`, in some bands, each band with lines of its own."""
    striped = cube.astype(float)
    for band in _some(len(cube), band_share, rng):
        rows = _some(cube.shape[1], row_share, rng)
        striped[band, rows] += rng.uniform(-size, size, (len(rows), 1))
    return striped


def shared_lines(cube, rng, band_share=0.25, row_share=0.3, size=0.08, spectra=2):
    """Scan lines that are off in all the bands of the last spectrometer, by a mixture of a few smooth spectra."""
    striped, count = cube.astype(float), max(1, round(band_share * len(cube)))
    rows = _some(cube.shape[1], row_share, rng)
    for _ in range(spectra):
        spectrum = _smooth_spectra(count, count / 6, rng)
        striped[-count:, rows] += np.multiply.outer(spectrum, rng.normal(0, size, (len(rows), 1)))
    return striped


def broken_stripes(cube, rng, band_share=0.25, column_share=0.1, size=0.3, lengths=(20, 60)):
    """Detector elements that are off by up to `size` for one run of rows, which the scene's end may cut short."""
    striped, (bands, rows, columns) = cube.astype(float), cube.shape
    row = np.arange(rows)[:, None]
    for band in _some(bands, band_share, rng):
        unstable = _some(columns, column_share, rng)
        age = row - rng.integers(max(1, rows - lengths[0]), size=len(unstable))
        is_off = (age >= 0) & (age < rng.integers(*lengths, len(unstable)))
        striped[band][:, unstable] += is_off * rng.uniform(-size, size, len(unstable))
    return striped


def streaks(cube, rng, column_share=0.08, losses=(0.06, 0.15)):
    """Columns that lose the same part of their light in every band, as behind dust."""
    shaded, columns = cube.astype(float), _some(cube.shape[2], column_share, rng)
    shaded[..., columns] *= 1 - rng.uniform(*losses, len(columns))
    return shaded


def flicker(cube, rng, gain=0.05):
    """A gain for each scan line, the same in every band. `gain` is its standard deviation."""
    return rng.normal(1, gain, cube.shape[1])[:, None] * cube


def ripple(cube, rng, amplitude=0.04, band_share=0.5, frequency=None, phase_drift=3.0):
    """A plane wave in the last bands, whose phase moves by `phase_drift` radians from the first of them to the last.

    `frequency` is in radians per row and per column. None draws a wave of about six rows that lies nearly level.
    """
    rippled, count = cube.astype(float), max(1, round(band_share * len(cube)))
    per_row, per_column = rng.uniform((0.7, -0.3), (1.3, 0.3)) if frequency is None else frequency
    wave = np.add.outer(per_row * np.arange(cube.shape[1]), per_column * np.arange(cube.shape[2]))
    phases = rng.uniform(0, 2 * np.pi) + np.linspace(0, phase_drift, count)
    rippled[-count:] += amplitude * np.cos(np.add.outer(phases, wave))
    return rippled


def _some(count, share, rng):
    """That share of the indices below `count`, rounded up so that a small cube still gets its defect."""
    return rng.permutation(count)[: int(np.ceil(round(share * count, 9)))]


def _smooth_spectra(shape, width, rng):
    """Random values with a mean square of 1 that change slowly along the first axis."""
    values = ndimage.gaussian_filter1d(rng.normal(size=shape), width, axis=0)
    return values / np.sqrt(np.square(values).mean())


@dataclass(frozen=True)
class Product:
    """Defects, in order, and then a map projection if there are `angles`: the least and most degrees, either way."""

    defects: tuple
    angles: tuple[float, float] | None = None
    zoom: float = 1.0
    resampling: str = "bilinear"
    roll: float = 0.0

    def __call__(self, clean, rng):
        """The truth and the noisy cube, in single precision. The truth is projected too."""
        noisy = clean
        for defect in self.defects:
            noisy = defect(noisy, rng)
        if self.angles is None:
            return clean.astype(np.float32), noisy.astype(np.float32)
        angle = rng.uniform(*self.angles) * rng.choice([1, -1])
        grid = MapGrid(clean.shape[1:], angle, self.zoom, self.resampling, self.roll)
        return grid.resample(clean), grid.resample(noisy)


# A polar orbit crosses the map at a slight angle; an aircraft flies at any.
ORBIT, FLIGHT = (8, 15), (15, 40)

CASES = {
    "bilinear": Product((random_noise,), ORBIT),
    "nearest": Product((random_noise,), FLIGHT, zoom=1.4, resampling="nearest"),
    "enlarged": Product((random_noise,), ORBIT, zoom=1.6, resampling="cubic"),
    "tilted_stripes": Product((detector_stripes, random_noise), ORBIT),
    "tilted_lines": Product((lone_lines, random_noise), FLIGHT, resampling="nearest"),
    "shared_lines": Product((shared_lines, random_noise), FLIGHT, resampling="nearest"),
    "swaying_stripes": Product((detector_stripes, random_noise), (0, 40), roll=2.0),
    "vignette": Product((vignetted_noise,)),
    "mosaic": Product((mosaic_noise,)),
    "detectors": Product((detector_stripes, random_noise)),
    "broken_stripes": Product((broken_stripes, random_noise)),
    "streaks": Product((streaks, random_noise)),
    "flicker": Product((flicker, random_noise)),
    "ripple": Product((ripple, random_noise)),
    "smoothed": Product((smoothed_noise,)),
}
