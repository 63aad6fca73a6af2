"""The one kind of cube that every format opens a name as."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Callable

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.decoded import ReadWindow
from ..metadata.description import Description
from ..metadata.lookup import Lookup
from ..metadata.spectrum import Spectrum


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
    fill_needs_every_band: bool = False
    """Whether the nodata value is an ordinary one too, and so marks only a pixel that has nothing else."""
    chunk_rows: int = 1
    options: dict[str, str] = field(default_factory=dict)
    """GDAL's configuration for reading."""
    lookup: Callable[[], Lookup] | None = None
    """Reads the product's own table that puts its swath on a map."""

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
        raise DenoiseError(
            f"The detectors of {parts[0].name} differ in size or lack wavelengths. Choose one of its subdatasets, "
            + ", ".join(sorted(by_subdataset))
        )

    def of_all(lists: list[Any]) -> Any:
        return None if any(values is None for values in lists) else np.concatenate(lists)

    wavelengths = of_all([part.spectrum.wavelengths for part in described])
    order = np.argsort(wavelengths, kind="stable")[np.count_nonzero(wavelengths <= 0) :]
    fwhm = of_all([part.spectrum.fwhm for part in described])
    spectrum = Spectrum([""] * len(wavelengths), wavelengths, fwhm, described[0].spectrum.unit).selected(order)
    by_band = {name: of_all([getattr(part, name) for part in described]) for name in ("nodata", "scales", "offsets")}

    def read(window: Window) -> Array:
        planes = [plane for part in parts for plane in part.read(window)]
        return np.stack([planes[index] for index in order])

    shape, dtype = (len(order), *described[0].shape[1:]), np.result_type(*(part.dtype for part in described))
    whole = replace(parts[0], description=replace(described[0], shape=shape, dtype=dtype, spectrum=spectrum), read=read)
    return whole.described(**{name: values[order] for name, values in by_band.items()})
