"""What the caller asks to have written, and the layers that follow from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Callable

import numpy as np

from ...algorithms.core.band_list import summarise_band_list
from ...algorithms.core.cube import Array, exact_float_type
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import WARNING
from ...algorithms.core.method import Options, choice
from ..geometry.placement import Extent, Placement
from ..metadata.description import Description
from ..metadata.provenance import NOISE, SIGNAL
from ..writing.creation_options import options_for, parse_creation_options
from ..writing.destinations import GEOTIFF, check_destinations, check_space, driver_of, format_of
from ..writing.encoding import signal_nodata
from ..writing.layer import Layer
from ..writing.locks import Release
from ..writing.sinks import check_format

BAD_BANDS, BAND_ORDERS = ("keep", "flag", "drop"), ("stored", "wavelength")
_ABOUT_VALUES = ("data reflectance offset values", "default stretch", "z plot range")
"""Header fields that would be wrong for a layer whose values lie around zero."""


@dataclass(frozen=True)
class Outputs(Options):
    rasters: dict[str, Path]
    """By role: the signal, the noise, or the name of a model's extra layer."""
    labels: frozenset[str] = frozenset()
    """The roles whose layer holds whole numbers."""
    texts: dict[str, Path] = field(default_factory=dict)
    """Reports that the caller will write, to be checked along with the rest."""
    data_type: str = choice("float", "float", "input")
    creation_options: str | Sequence[str] = ""
    cloud_optimized: bool = False
    release: Release | None = None
    extent: Extent | None = None
    map_grid: bool = False
    bad_bands: str = choice("keep", *BAD_BANDS)
    band_order: str = choice("stored", *BAND_ORDERS)
    aside: dict[str, Path] = field(default_factory=dict)
    """Further rasters that the run may write, by role. Their names and layers are the run's own choice."""

    @property
    def extra_layers(self) -> frozenset[str]:
        return frozenset(self.rasters) - {SIGNAL, NOISE}

    @property
    def settings(self) -> dict[str, object]:
        """For the outputs' metadata."""
        bad_bands = self.bad_bands != "keep" and self.bad_bands
        asked = {"extent": self.extent and self.extent[:4], "map_grid": self.map_grid, "bad_bands": bad_bands}
        asked["band_order"] = self.band_order != "stored" and self.band_order
        return {"data_type": self.data_type, **{name: value for name, value in asked.items() if value}}

    def check(self, inputs: list[str]) -> None:
        main = SIGNAL if SIGNAL in self.rasters else next(iter(self.rasters))
        named = {"OUTPUT" if role == main else role.upper(): path for role, path in self.rasters.items()}
        named |= {f"The file of {role} values": path for role, path in self.aside.items()}
        check_destinations(inputs, named, self.texts, self.release)

    def layers(
        self,
        source: Description,
        placement: Placement | None,
        extra_bands: Callable[[str], list[str] | None] = lambda role: [role],
        takes_space: bool = True,
    ) -> dict[str, Layer]:
        """Raises if something cannot be written. Before the fit has told their bands, extra layers have one each."""
        if placement:
            shape = source.shape[0], placement.window.rows, placement.window.columns
            masked = source.masked or placement.lookup is not None
            source = replace(source, shape=shape, georeference=placement.georeference, masked=masked)
        options, layers = parse_creation_options(self.creation_options), {}
        for role, path in self.rasters.items():
            if self.cloud_optimized and format_of(path) != GEOTIFF:
                raise DenoiseError(f"A Cloud Optimized GeoTIFF needs a name that ends in .tif, not {path.name}.")
            description, nodata = self._content(role, source, extra_bands(role) if role in self.extra_layers else None)
            own = options_for(driver_of(path, self.cloud_optimized), description.dtype, options)
            layers[role] = Layer(path, description, nodata, own, self.cloud_optimized)
        check_space({layer.path: layer.size * takes_space for layer in layers.values()})
        for layer in layers.values():
            check_format(layer)
        return layers

    def _content(self, role: str, source: Description, names: list[str] | None) -> tuple[Description, float | None]:
        """A layer's description and its nodata value. `names` are those of its bands, unless it has the input's."""
        floating = exact_float_type(source.dtype)
        if role == SIGNAL:
            dtype = source.dtype if self.data_type == "input" and source.dtype.kind != "f" else floating
            return replace(source, dtype=dtype), signal_nodata(source, dtype)
        if names:
            dtype, nodata = (np.dtype(np.int32), 0.0) if role in self.labels else (np.dtype(np.float32), np.nan)
            return replace(
                Description.plain(source.shape[1:], dtype, names, nodata), georeference=source.georeference
            ), nodata
        # Zero is an ordinary noise value, so gaps are NaN.
        header = {name: value for name, value in source.header.items() if name not in _ABOUT_VALUES}
        return replace(source, dtype=floating, offsets=np.zeros_like(source.offsets), header=header), np.nan

    def with_bands(
        self, source: Description, bad: list[int], log: Callable[[str], object]
    ) -> tuple[Description, Array | None]:
        """The description with its bad bands flagged or dropped, and in the order that was asked for.

        Also which of the input's bands it has, unless those are all, in their own order.
        """
        kept = np.arange(count := source.shape[0])
        if self.bad_bands != "keep":
            source = replace(source, spectrum=replace(source.spectrum, good=~np.isin(kept, bad)))
            kept = np.setdiff1d(kept, bad) if self.bad_bands == "drop" else kept
            if bad:
                fate = "Flagged as bad in the outputs" if self.bad_bands == "flag" else "Dropped from the outputs"
                log(f"{fate}: bands {summarise_band_list(bad)}.")
        if self.band_order == "wavelength" and (wavelengths := source.spectrum.nanometres) is not None:
            kept = kept[np.argsort(wavelengths[kept], kind="stable")]
            if (np.diff(kept) < 0).any():
                log("The outputs' bands are sorted by wavelength. Band numbers in this log are the input's.")
        elif self.band_order == "wavelength":
            log(f"{WARNING}The input has no wavelengths to sort by, so the outputs have its own order of bands.")
        return (source, None) if np.array_equal(kept, np.arange(count)) else (source.of_bands(kept), kept)
