"""Undeclared fill: pixels with the same value in all good bands ("flat"), or that repeat one spectrum over an area."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg import decompose
from ..linalg.arrays import Array
from ..linalg.columns import select, thinned
from .repeats import holding, least_area, repeated_spectra

# With fewer bands a real pixel can be flat by chance, as grey is in a colour photograph.
_BANDS_TO_BE_SURE = 8
_JUDGED_PIXELS = 1024
_FLOAT_ROUNDING = 1e-6


@dataclass(frozen=True)
class Fill:
    """Which pixels count as fill."""

    values: tuple[float, ...] | None
    """None means every flat pixel."""
    strays: tuple[float, ...] = ()
    """Values of a few flat pixels, such as clipped ones. They pass through too, but stay valid in the noise."""
    spectra: tuple[Array, ...] = ()
    """Those that the sample showed repeated. They count wherever they lie."""
    area: int | None = None
    """The pixels that any other spectrum must cover to count. None means that none does."""

    @classmethod
    def learn(cls, data: Array) -> Fill:
        """From the good bands of a sample. With few bands, only a common value at an end of the range counts."""
        if len(data) < 2:
            return cls(())
        flat = cls(None).flat(data)
        values, counts = np.unique(data[0][flat], return_counts=True)
        if len(data) >= _BANDS_TO_BE_SURE:
            return cls(None, tuple(values[counts < min(16, 0.005 * flat.size)].tolist()))
        at_an_end = np.isin(values, (0, np.nanmin(data), np.nanmax(data)))
        return cls(tuple(values[at_an_end & (counts > 0.005 * flat.size)].tolist()))

    def with_repeats(self, data: Array, valid: Array, only_in_noise: bool) -> Fill:
        """Also learn the repeated spectra of a sample, as (bands, blocks, rows, columns).

        With `only_in_noise`, the uniform areas of a synthetic scene without noise do not count as fill.
        """
        area = least_area(data, valid := valid & ~self.flat(data))
        if area is None:
            return self
        blocks = zip(np.moveaxis(data, 1, 0), valid)
        found = {spectrum.tobytes(): spectrum for block in blocks for spectrum in repeated_spectra(*block, area)}
        if found and only_in_noise and _is_noise_free(select(data, valid)):
            return self
        return replace(self, spectra=tuple(found.values()), area=area)

    def of_bands(self, bands: Array) -> Fill:
        return replace(self, spectra=tuple(spectrum[bands] for spectrum in self.spectra))

    def find(self, data: Array) -> Array:
        """A mask of the fill pixels in an array whose first axis is the bands."""
        fill = self.flat(data) | holding(data, list(self.spectra))
        if self.area is not None and data.ndim == 3:
            # A sample can miss a small mask, and skips the blocks that are all fill.
            rest = ~fill & ~(np.isnan(data[0]) & np.isnan(data[len(data) // 2]) & np.isnan(data[-1]))
            fill |= holding(data, repeated_spectra(data, rest, self.area))
        return np.asarray(fill)

    def flat(self, data: Array) -> Array:
        """A mask of the fill pixels whose bands all hold one value."""
        flat = (data[0] == data[-1]) & (data[0] == data[len(data) // 2])
        if self.values is not None:
            flat &= np.isin(data[0], self.values)
        if 0 < flat.sum() < flat.size / 20:
            candidates = select(data, flat)
            flat[flat] = np.fmax.reduce(candidates) == np.fmin.reduce(candidates)
        elif flat.any():
            flat &= np.fmax.reduce(data) == np.fmin.reduce(data)
        return np.asarray(flat)


def _is_noise_free(spectra: Array) -> bool:
    """Whether the median singular value of the spectra is no more than rounding error."""
    some = np.nan_to_num(thinned(spectra, _JUDGED_PIXELS)).astype(float)
    sizes = decompose.svd(some)[1]
    return bool(np.median(sizes) <= _FLOAT_ROUNDING * sizes[0])
