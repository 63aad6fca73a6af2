"""Inverse MNF: from components that any tool may have edited, back to the bands of the cube."""

from __future__ import annotations

import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path

import numpy as np

from ...algorithms.assess.audit import audit
from ...algorithms.core.band_list import format_band_list, parse_band_list, summarise_band_list
from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import WARNING, Feedback
from ...algorithms.core.method import Method
from ...algorithms.core.sampling import read_sample
from ...algorithms.core.scene import Bands
from ...algorithms.core.survey import Needs, scene_of
from ...algorithms.core.windows import Window, tile_shape
from ...algorithms.estimates.transform import OUTLIERS, REMAINDERS, UNCHANGED, Transform
from ...algorithms.screen.fill import Fill
from ..metadata.provenance import MNF_RUN_KEY, SIGNAL, Origin, find_record, provenance
from ..reading.source import Source
from ..running.driver import afterwards, driven
from ..running.outputs import Outputs
from ..writing.encoding import encode_signal
from ..writing.layer import Layer
from .forward import aside_path
from .table import TransformTable, read_table

INVERSE_MNF = "inversemnf"
_UNJUDGED = (
    "The result was not compared with the original cube. If you edited or removed components beforehand, run "
    '"Judge a denoised cube" on the two to see whether real detail was lost.'
)
_WITHOUT = {
    UNCHANGED: "Bad bands and excluded pixels are now nodata, and saturated or missing values are estimates.",
    OUTLIERS: "Values that were far out of range are now estimates.",
    REMAINDERS: "Bands that were interpolated from others may differ slightly.",
}


def inverse_mnf(method: Method, source: Source, path: Path, keep: str, outputs: Outputs, feedback: Feedback) -> int:
    """`path` is the table's, and the result is judged as one of `method`. Returns how many components were kept."""
    table = read_table(path)
    if _run_of(source) not in (None, table.run):
        raise DenoiseError(
            f"{source.name} and {path} do not come from the same run of Forward MNF, and would give wrong spectra. "
            "Choose the transform that was written together with these components."
        )
    count = len(table.transform.eigenvalues)
    numbers = _component_numbers(source, count, feedback)
    components = _Components(source, *_kept(keep, numbers, count))
    with ExitStack() as stack:
        aside = _open_aside(table, path, source, stack, feedback)
        also_read = [str(path), *(str(path.with_name(name)) for name in table.aside.values())]
        also_read += [file for each, _ in aside.values() for file in each.files]
        with driven(source, outputs, feedback, also_read=also_read) as driver:
            shape = len(table.transform.mean), source.shape[1], source.shape[2]
            description = replace(table.bands, shape=shape, georeference=source.description.georeference)
            layer = outputs.layers(description, None)[SIGNAL]
            _check_values(components, table.transform, feedback.stage(0, 0))
            listed = format_band_list(components.numbers)
            recorded = {"components": source.name, "transform": str(path), "keep": listed}
            # The components are not the cube that the inspector should compare this with, so no input is recorded.
            decisions, files = {"COMPONENTS": len(components.numbers)}, {SIGNAL: str(layer.path)}
            layer = layer.with_metadata(provenance(SIGNAL, INVERSE_MNF, recorded, decisions, files, Origin()))
            tiles = _Inverted(components, table.transform, aside, {SIGNAL: layer})
            driver.write(tiles, feedback.stage(0.05, 0.9))
        feedback.log(f"Kept {len(components.numbers)} of {count} components: {listed}.")
        if len(components.numbers) < len(numbers) == count:
            with afterwards(lambda line: feedback.log(WARNING + line)):
                whole = replace(tiles, components=_Components(source, np.arange(count), numbers))
                _judge(method, whole, tiles, Feedback(log=feedback.log))
        else:
            feedback.log(_UNJUDGED)
    feedback.progress(1)
    return len(components.numbers)


def _check_values(components: _Components, transform: Transform, feedback: Feedback) -> None:
    source, numbers = components.source, components.numbers
    sample = read_sample(components, np.arange(len(numbers)), feedback, thrifty=True)[0]
    transform.check_scale(numbers, sample)
    if source.description.dtype.kind == "u" and (source.description.offsets[components.bands] >= 0).any():
        raise DenoiseError(
            f"{source.name} holds unsigned integers, so the components have lost their negative values, which are half "
            "of them. Save the components as floating point."
        )
    first: dict[bytes, int] = {}
    for band, image in zip(components.bands, sample):
        # Components that were blanked are all alike.
        if (
            np.nanmax(image) > np.nanmin(image)
            and first.setdefault(key := sha256(image.tobytes()).digest(), band) != band
        ):
            raise _twice(source, first[key], band)


def _twice(source: Source, one: int, other: int) -> DenoiseError:
    return DenoiseError(
        f"{source.name} holds one component twice, in its bands {one + 1} and {other + 1}. Keep only one of the two."
    )


def _judge(method: Method, whole: _Inverted, kept: _Inverted, feedback: Feedback) -> None:
    """All the components give the cube that the kept ones are judged against."""
    spectrum = whole.layers[SIGNAL].description.spectrum
    bands = Bands(spectrum.nanometres, None if spectrum.good is None else ~spectrum.good)
    try:
        scene = scene_of(whole, bands, Needs(), Feedback())
    except DenoiseError:  # Edited or cropped components may leave too little to survey.
        feedback.log(_UNJUDGED)
    else:
        audit(method, replace(scene, feedback=feedback), kept.read)


def _run_of(source: Source) -> str | None:
    return source.description.metadata.get(MNF_RUN_KEY)


def _component_numbers(source: Source, count: int, feedback: Feedback) -> Array:
    """Which component each band holds, from 0: as its name says, or else in their order."""
    spectrum, bands = source.description.spectrum, source.shape[0]
    matches = [re.search(r"\bMNF (\d{1,4})\b", name) for name in spectrum.names]
    named = {band: int(match[1]) - 1 for band, match in enumerate(matches) if match}
    first: dict[int, int] = {}
    for band, number in named.items():
        if first.setdefault(number, band) != band:
            raise _twice(source, first[number], band)
    if len(named) == bands and min(first) >= 0 and max(first) < count:
        return np.array(list(first))
    if strays := [band for band, number in named.items() if number != band]:
        raise DenoiseError(
            f"Band {strays[0] + 1} of {source.name} is named as component {named[strays[0]] + 1}, but not all of its "
            f"bands are named as one of this transform's, MNF 1 to MNF {count}. Name them all, or restore their order."
        )
    if bands > count or spectrum.wavelengths is not None:
        why = (
            f"it has {bands} bands, and the transform has {count} components" if bands > count else "it has wavelengths"
        )
        raise DenoiseError(
            f"{source.name} does not hold the components of this transform: {why}. Choose the components that "
            "Forward MNF wrote, or a raster that you made from them."
        )
    if bands < count:
        feedback.log(f"The input has {bands} bands without the components' names, so they were taken as 1 to {bands}.")
    return np.arange(bands)


def _kept(keep: str, numbers: Array, count: int) -> tuple[Array, Array]:
    """The bands to read, and the components that they hold."""
    try:
        asked = np.flatnonzero(parse_band_list(keep, count, None)) if keep.strip() else numbers
    except DenoiseError:
        asked = np.zeros(0, int)
    if not len(asked):
        raise DenoiseError(f"KEEP must list components from 1 to {count}, such as 1-8, 11, and not {keep[:40]!r}.")
    if len(lacking := np.setdiff1d(asked, numbers)):
        raise DenoiseError(
            f"KEEP names components that the input lacks: {summarise_band_list(lacking)}. "
            f"It has {summarise_band_list(numbers)}."
        )
    bands = np.flatnonzero(np.isin(numbers, asked))
    return bands, numbers[bands]


def _open_aside(
    table: TransformTable, path: Path, source: Source, stack: ExitStack, feedback: Feedback
) -> dict[str, tuple[Source, Window]]:
    """Each file of samples that were set aside, and where the components lie in it."""
    opened = {}
    for kind, name in table.aside.items():
        places = aside_path(path, kind), path.with_name(name), Path(source.name).with_name(name)
        others = (stack.enter_context(Source(file)) for file in places if find_record(str(file)).role == kind)
        other = next((other for other in others if _run_of(other) == table.run), None)
        if other is not None and (window := _window_in(other, source)):
            opened[kind] = other, window
            continue
        cause = "is not on the components' grid" if other else f"is not in the same folder as {path.name}"
        feedback.log(f"{WARNING}The file {name} {cause}, so its values were not put back. {_WITHOUT[kind]}")
    return opened


def _window_in(whole: Source, part: Source) -> Window | None:
    """Components may have been cropped, or have lost their georeferencing."""
    ours, theirs = part.description.georeference.transform, whole.description.georeference.transform
    if not (ours and theirs):
        return Window(0, 0, *part.shape[1:]) if part.shape[1:] == whole.shape[1:] else None
    grid, own = np.reshape(theirs, (2, 3)), np.reshape(ours, (2, 3))
    corner = np.linalg.solve(grid[:, 1:], own[:, 0] - grid[:, 0])[::-1]
    window = Window(round(corner[0]), round(corner[1]), *part.shape[1:])
    is_aligned = np.allclose(corner, window[:2], 0, 0.01) and np.allclose(own[:, 1:], grid[:, 1:], 1e-6, 0)
    return window if is_aligned and window.overlap(Window(0, 0, *whole.shape[1:])) == window else None


@dataclass(frozen=True)
class _Components:
    """The kept components as a `Cube`, with any scale applied."""

    source: Source
    bands: Array
    numbers: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.bands), *self.source.shape[1:])

    def read(self, window: Window) -> Array:
        stored, described = self.source.read(window), self.source.description
        data = stored[self.bands].astype(np.float32, copy=False)
        if len(stored) > 2:  # Another tool may have written one value, such as 0, where there was no data.
            data[:, Fill(None).flat(stored)] = np.nan
        data *= described.scales[self.bands, None, None]
        data += described.offsets[self.bands, None, None]
        return data


@dataclass(frozen=True)
class _Inverted:
    """The rebuilt cube, as a `Cube` and as `Tiles`."""

    components: _Components
    transform: Transform
    aside: dict[str, tuple[Source, Window]]
    layers: dict[str, Layer]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.layers[SIGNAL].description.shape

    @property
    def tile_shape(self) -> tuple[int, int]:
        return tile_shape(self.shape, halo=0, size=0.5)

    def read(self, window: Window) -> Array:
        aside = {
            kind: other.read(window._replace(row=window.row + place.row, column=window.column + place.column))
            for kind, (other, place) in self.aside.items()
        }
        return self.transform.invert(self.components.read(window), self.components.numbers, aside)

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], int]:
        layer = self.layers[SIGNAL]
        return {SIGNAL: encode_signal(self.read(tile), layer.description.dtype, layer.nodata)}, 0
