"""What a run is told besides its input: what to leave out, what to learn from, and a sample of the noise."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Callable

import numpy as np

from ...algorithms.core.cube import Array, Cube
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.flags import Flags, flags_of
from ...algorithms.core.guidance import Guidance, check_band_count
from ...algorithms.core.masking import Masked, PixelMask
from ...algorithms.core.windows import Window
from ..geometry.areas import Area, Polygons, files_of_area, marked_pixels, polygons_in
from ..metadata.provenance import CLOUDS, find_record
from ..reading.source import Source

Log = Callable[[str], object]


@dataclass(frozen=True)
class SideInputs:
    exclude_bands: str = ""
    exclude_pixels: Area | None = None
    fit_on: str | None = None
    noise_sample: Area | None = None
    """A cube such as a dark frame, or polygons around uniform ground in the input."""

    @property
    def settings(self) -> dict[str, object]:
        """For the outputs' metadata."""
        named = {name: getattr(self, name) for name in ("exclude_pixels", "fit_on", "noise_sample")}
        given = {name: area.name if isinstance(area, Polygons) else area for name, area in named.items() if area}
        return {"exclude_bands": self.exclude_bands, **given}

    @property
    def files(self) -> list[str]:
        """Those of the masks and polygons. The cubes that `opened` gives have their own."""
        areas = self.exclude_pixels, self.noise_sample and polygons_in(self.noise_sample)
        return [file for area in areas if area for file in files_of_area(area)]

    @contextmanager
    def opened(self, source: Source, log: Log) -> Iterator[tuple[Guidance, list[Source]]]:
        """With the other cubes that it has opened."""
        with ExitStack() as stack:
            others: list[Source] = []

            def like_the_input(name: str, parameter: str) -> Source:
                others.append(other := stack.enter_context(Source(name, source.extra_nodata)))
                for line in other.notes:
                    log(f"{line} ({parameter})")
                _check_bands(parameter, other, source)
                return other

            excluded = self._excluded(source, log) if self.exclude_pixels else None
            reference: Cube | None = None
            noise: Cube | None = None
            bad = None
            if self.fit_on:
                other = like_the_input(self.fit_on, "FIT_ON")
                log(f"The model is learned from {other.name}.")
                reference, bad = _in_units_of(source, other), other.bands().bad
                if self.exclude_pixels and _is_placed(source) == _is_placed(other):
                    mask = marked_pixels(self.exclude_pixels, other)
                    reference = Masked(reference, mask) if mask else reference
            if self.noise_sample and (polygons := polygons_in(self.noise_sample)):
                inside = marked_pixels(polygons, source)
                noise = Masked(source, inside and PixelMask(~inside.bits))
            elif self.noise_sample:
                noise = _in_units_of(source, like_the_input(str(self.noise_sample), "NOISE_SAMPLE"))
            yield Guidance(excluded, reference, bad, noise), others

    def _excluded(self, source: Source, log: Log) -> PixelMask:
        mask = marked_pixels(self.exclude_pixels or "", source)
        if mask is None:
            raise DenoiseError(
                "EXCLUDE_PIXELS and the input are not both on a map, and differ in size. Georeference both, or give "
                f"a mask of {source.shape[1]} rows and {source.shape[2]} columns."
            )
        if count := mask.count():
            log(f"{count:,} pixels are excluded. They keep their values, and are not used to measure the noise.")
        elif isinstance(self.exclude_pixels, str) and find_record(self.exclude_pixels).role == CLOUDS:
            log("The product flags no clouds, so no pixel is excluded.")
        else:
            log("Warning: EXCLUDE_PIXELS marks no pixel of the input. If it should, check where it lies, and its CRS.")
        return mask


def _is_placed(source: Source) -> bool:
    place = source.description.georeference
    return bool(place.transform or place.is_swath)


def _check_bands(parameter: str, other: Source, source: Source) -> None:
    check_band_count(parameter, other, source)
    ours, theirs = source.description.spectrum.nanometres, other.description.spectrum.nanometres
    if ours is not None and theirs is not None and len(ours) > 1:
        apart = np.abs(ours - theirs)
        if apart.max() > np.median(np.abs(np.diff(ours))) / 2:
            band = int(apart.argmax())
            raise DenoiseError(
                f"The bands of {parameter} do not match the input's: band {band + 1} lies at {theirs[band]:g} nm in "
                f"it, and at {ours[band]:g} nm in the input. Choose a raster with the same bands."
            )


def _in_units_of(source: Source, other: Source) -> Cube:
    """Two scenes of one product can differ in their gains. One that states none, such as a mosaic, stays as it is."""
    ours, theirs = source.description, other.description
    is_same = np.array_equal([ours.scales, ours.offsets], [theirs.scales, theirs.offsets])
    if is_same or (ours.scales == 1).all() or (theirs.scales == 1).all():
        return other
    return _Rescaled(other, theirs.scales / ours.scales, (theirs.offsets - ours.offsets) / ours.scales)


@dataclass(frozen=True)
class _Rescaled:
    cube: Cube
    gains: Array
    offsets: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.cube.shape

    @property
    def flags(self) -> Flags | None:
        return flags_of(self.cube)

    def read(self, window: Window) -> Array:
        data = self.cube.read(window)
        data *= self.gains[:, None, None]
        data += self.offsets[:, None, None]
        return data
