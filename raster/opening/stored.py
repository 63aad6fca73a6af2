"""The one kind of cube that every format opens a name as."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Callable

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.windows import Window
from ..access.decoded import ReadWindow
from ..metadata.description import Description
from ..metadata.lookup import Lookup
from ..metadata.spectrum import Spectrum
from .given import Given, SeveralCubes


@dataclass(frozen=True)
class Stored:
    name: str
    """Opens this same cube again."""
    description: Description
    read: ReadWindow
    """Samples as the file has them, in the shape (bands, rows, columns). Any thread may call it."""
    files: list[str]
    """Every file that the pixels or their description come from."""
    product: str = ""
    masks: list[tuple[slice, ReadWindow]] = field(default_factory=list)
    """Some bands, and where they have gaps."""
    fill_groups: list[Array] = field(default_factory=list)
    """Where the nodata value is an ordinary one too: sets of bands, which are fill only where they all hold it."""
    chunk_rows: int = 1
    options: dict[str, str] = field(default_factory=dict)
    """GDAL's configuration for reading."""
    lookup: Callable[[], Lookup] | None = None
    """Reads the product's own table that puts its swath on a map."""
    flags: Callable[[Given], ReadWindow | None] | None = None
    """Opens the product's quality layers, which read as the cube does: 0, `DEFECTIVE` or `UNRELIABLE`."""
    clouds: Callable[[], Array] | None = None
    """Reads where the product flags cloud, over the rows and columns."""
    view_angles: Callable[[], list[Array] | None] | None = None
    """Likewise, the zenith and the azimuth of the direction to the sensor, in degrees. None if it has none."""
    planes: list[tuple[str, int]] = field(default_factory=list)
    """For each band, a lasting name and a band number under which GDAL reads its samples. Empty if there is none."""
    detectors_are_rows: bool = False
    """Whether each row was seen by one element of the sensor, and not each column."""
    companions: list[str] = field(default_factory=list)
    """The product's other files, such as its quality layers. They are read later or never, but must not be replaced."""

    def described(self, **facts: Any) -> Stored:
        """With other fields in its description. A scale, offset or nodata value may be one for all bands."""
        for name in facts.keys() & {"nodata", "scales", "offsets"}:
            facts[name] = np.full(self.description.shape[0], facts[name], float)
        return replace(self, description=replace(self.description, **facts))

    def with_fill(self, usual: float) -> Stored:
        """The product's usual fill value, unless the file declares one."""
        return self.described(nodata=usual) if np.isnan(self.description.nodata).all() else self


def joined(by_subdataset: dict[str, Stored]) -> Stored:
    """Several detectors' cubes on one grid as one, by rising wavelength. Planes at no wavelength are left out."""
    parts = list(by_subdataset.values())
    described = [part.description for part in parts]
    if len({part.shape[1:] for part in described}) > 1 or any(part.spectrum.wavelengths is None for part in described):
        why = f"Cannot join the detectors of {parts[0].name}: they differ in size or lack wavelengths."
        raise SeveralCubes(why, sorted(by_subdataset))

    def of_all(lists: list[Any]) -> Any:
        return None if any(values is None for values in lists) else np.concatenate(lists)

    wavelengths = of_all([part.spectrum.wavelengths for part in described])
    order = np.argsort(wavelengths, kind="stable")[np.count_nonzero(wavelengths <= 0) :]
    fwhm = of_all([part.spectrum.fwhm for part in described])
    labels = np.repeat(np.arange(len(parts)), [part.shape[0] for part in described])
    spectrum = Spectrum([""] * len(labels), wavelengths, fwhm, described[0].spectrum.unit, None, labels).selected(order)
    by_band = {name: of_all([getattr(part, name) for part in described]) for name in ("nodata", "scales", "offsets")}
    units = [unit for part in described for unit in part.units]

    def in_order(readers: list[ReadWindow]) -> ReadWindow:
        def read(window: Window) -> Array:
            planes = [plane for reader in readers for plane in reader(window)]
            return np.stack([planes[index] for index in order])

        return read

    def flags(given: Given) -> ReadWindow:
        return in_order([read for part in parts if part.flags and (read := part.flags(given))])

    shape, dtype = (len(order), *described[0].shape[1:]), np.result_type(*(part.dtype for part in described))
    whole = replace(
        parts[0], read=in_order([part.read for part in parts]), flags=flags if all(p.flags for p in parts) else None
    ).described(shape=shape, dtype=dtype, spectrum=spectrum, units=[units[index] for index in order])
    return whole.described(**{name: values[order] for name, values in by_band.items()})
