"""What the caller asks to have written, and the layers that follow from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..algorithms.core.cube import exact_float_type
from ..algorithms.core.errors import DenoiseError
from ..algorithms.core.method import Options, choice
from .metadata.description import Description
from .metadata.provenance import NOISE, SIGNAL
from .metadata.spectrum import Spectrum
from .source import Source
from .writing.creation_options import options_for, parse_creation_options
from .writing.destinations import GEOTIFF, check_destinations, check_space, driver_of, format_of
from .writing.encoding import signal_nodata
from .writing.layer import Layer
from .writing.locks import Release
from .writing.sinks import check_format


@dataclass(frozen=True)
class Outputs(Options):
    rasters: dict[str, Path]
    """By role: the signal, the noise, or the name of a model's extra layer."""
    labels: frozenset[str] = frozenset()
    """The roles whose layer is one band of whole numbers."""
    texts: dict[str, Path] = field(default_factory=dict)
    """Reports that the caller will write, to be checked along with the rest."""
    data_type: str = choice("float", "float", "input")
    creation_options: str | Sequence[str] = ""
    cloud_optimized: bool = False
    release: Release | None = None

    def layers(self, source: Source) -> dict[str, Layer]:
        """Raises, before any work is done, if something cannot be written."""
        named = {"OUTPUT" if role == SIGNAL else role.upper(): path for role, path in self.rasters.items()}
        check_destinations(source.files, named, self.texts, self.release)
        options, layers = parse_creation_options(self.creation_options), {}
        for role, path in self.rasters.items():
            if self.cloud_optimized and format_of(path) != GEOTIFF:
                raise DenoiseError(f"A Cloud Optimized GeoTIFF needs a name that ends in .tif, not {path.name}.")
            description, nodata = self._content(role, source.description)
            own = options_for(driver_of(path, self.cloud_optimized), description.dtype, options)
            layers[role] = Layer(path, description, nodata, own, self.cloud_optimized)
        check_space({layer.path: layer.size for layer in layers.values()})
        for layer in layers.values():
            check_format(layer)
        return layers

    def _content(self, role: str, source: Description) -> tuple[Description, float | None]:
        """A layer's description and its nodata value."""
        floating = exact_float_type(source.dtype)
        if role == SIGNAL:
            dtype = source.dtype if self.data_type == "input" and source.dtype.kind != "f" else floating
            return replace(source, dtype=dtype), signal_nodata(source, dtype)
        if role in self.labels:
            shape, zero, one = (1, *source.shape[1:]), np.zeros(1), np.ones(1)
            return Description(shape, np.dtype(np.int32), zero, one, zero, Spectrum([role]), source.georeference), 0
        # Zero is an ordinary noise value, so gaps are NaN.
        return replace(source, dtype=floating, offsets=np.zeros_like(source.offsets)), np.nan

    @property
    def extra_layers(self) -> frozenset[str]:
        return frozenset(self.rasters) - {SIGNAL, NOISE}
