"""Write a product as a raster that QGIS can draw: a virtual one where that lasts, and else a copy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...algorithms.core.cube import Array, exact_float_type
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import WARNING, Feedback
from ...algorithms.core.windows import Window, tile_shape
from ..access.gdal_calls import reporting
from ..access.virtual import simple_source
from ..geometry.placement import Placement
from ..metadata.description import Description
from ..metadata.provenance import CLOUDS, LOST_KEY, OPEN_PRODUCT, PRODUCT, SIGNAL
from ..opening.container import LIBRARY_LOCK
from ..reading.source import Source
from ..writing.destinations import VRT, format_of
from ..writing.encoding import encode_signal
from ..writing.geolocation import write_geolocation
from ..writing.layer import Layer
from ..writing.parts import write_virtual
from .driver import driven
from .outputs import Outputs

_UNKNOWN = 255


def can_be_virtual(source: Source, map_grid: bool) -> bool:
    """Whether GDAL alone reads the cube's samples and gaps, from files that last."""
    is_mapped = map_grid and (source.lookup is not None or source.description.georeference.is_swath)
    return bool(source.stored.planes) and _has_plain_gaps(source) and not is_mapped


def _has_plain_gaps(source: Source) -> bool:
    """Whether one nodata value or none marks them all."""
    nodata, stored = source.description.nodata, source.stored
    is_shared = np.isnan(nodata).all() or (nodata == nodata[0]).all()
    has_more = source.description.masked or stored.masks or stored.fill_groups or source.extra_nodata is not None
    return bool(is_shared and not has_more)


def write_plain(source: Source, outputs: Outputs, feedback: Feedback) -> None:
    """`outputs` has the cube as its signal, and perhaps the clouds."""
    with driven(source, outputs, feedback) as driver:
        placement = driver.placement
        window = placement.window if placement else Window(0, 0, *source.shape[1:])
        is_mapped = bool(placement and placement.lookup)
        is_virtual = format_of(outputs.rasters[SIGNAL]) == VRT and can_be_virtual(source, is_mapped)
        description, kept = _with_bad_bands(source.description, outputs, feedback)
        # In whole numbers, a gap could not always be told from a value.
        is_exact = _has_plain_gaps(source) and not (is_mapped and np.isnan(description.nodata[0]))
        typed = replace(outputs, data_type="input" if is_exact else "float")
        layers = typed.layers(description, placement, takes_space=not is_virtual)
        lacking = ["sensor geometry"] * is_mapped + ["quality flags"] * bool(source.stored.flags)
        layers[PRODUCT] = layers.pop(SIGNAL).with_metadata({LOST_KEY: " and ".join(lacking)} if lacking else {})
        layers = driver.recorded(layers, OPEN_PRODUCT, outputs.settings, {}, kept)
        place = placement or Placement(window, description.georeference)
        if mask := layers.get(CLOUDS):
            mask = replace(mask, description=replace(mask.description, dtype=np.dtype(np.uint8)), nodata=_UNKNOWN)
            driver.write(_Copied(_Image(_clouds(source, feedback)), place, {CLOUDS: mask}), feedback.stage(0, 0.05))
        if is_virtual:
            _write_virtual(source, layers[PRODUCT], driver.paths[SIGNAL], window, kept)
            feedback.log("The layer is a virtual raster, which names the product's folder and needs its files to stay.")
        else:
            driver.write(_Copied(source, place, {SIGNAL: layers[PRODUCT]}, kept), feedback.stage(0.05, 1))
        feedback.advance(1)


def _with_bad_bands(description: Description, outputs: Outputs, feedback: Feedback) -> tuple[Description, Array | None]:
    """And the bands that stay, if not all."""
    good = description.spectrum.good
    if outputs.bad_bands != "drop" or good is None or good.all():
        return description, None
    if not good.any():
        raise DenoiseError("The input flags every band as bad, so none would be left. Keep the bad bands.")
    return outputs.with_bands(description, np.flatnonzero(~good).tolist(), feedback.log)


def _clouds(source: Source, feedback: Feedback) -> Array:
    """1 for cloud, 0 for none, and NaN where the product does not say."""
    try:
        if source.stored.clouds is None:
            raise DenoiseError("no cloud mask is known for this kind of input")
        with reporting("the cloud mask cannot be read"), LIBRARY_LOCK:
            clouds = source.stored.clouds()
    except DenoiseError as error:
        feedback.log(f"{WARNING}CLOUDS holds only nodata, because {str(error).rstrip('.')}.")
        return np.broadcast_to(np.float32(np.nan), source.shape[1:])
    feedback.log(f"The product flags {np.count_nonzero(clouds == 1):,} of its {clouds.size:,} pixels as cloud.")
    return clouds


def _write_virtual(source: Source, layer: Layer, staged: Path, window: Window, kept: Array | None) -> None:
    """Files in or below its own folder are named from there, so that the folder can move."""
    sources = []
    for name, band in source.stored.planes if kept is None else [source.stored.planes[band] for band in kept]:
        is_near = Path(name).is_relative_to(layer.path.parent)
        name = Path(name).relative_to(layer.path.parent).as_posix() if is_near else name
        sources.append(simple_source(name, band, window, 0, is_near))
    write_geolocation(layer, staged)
    write_virtual(layer, staged, sources)


@dataclass(frozen=True)
class _Image:
    values: Array

    def read(self, window: Window) -> Array:
        return self.values[window.slices][None].astype(np.float32)


@dataclass(frozen=True)
class _Copied:
    """`Tiles` of one layer, with the samples as they are."""

    cube: Source | _Image
    placement: Placement
    layers: dict[str, Layer]
    bands: Array | None = None

    @property
    def tile_shape(self) -> tuple[int, int]:
        return tile_shape(next(iter(self.layers.values())).description.shape, halo=32, size=0.5)

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], int]:
        layer = self.layers[roles[0]]
        dtype, size = layer.description.dtype, (tile.rows, tile.columns) if self.placement.lookup else (0, 0)
        empty = np.full((layer.description.shape[0], *size), np.nan, exact_float_type(dtype))
        return {roles[0]: encode_signal(self.placement.gather(tile, self._read, empty), dtype, layer.nodata)}, 0

    def _read(self, window: Window) -> Array:
        data = self.cube.read(window)
        return data if self.bands is None else data[self.bands]
