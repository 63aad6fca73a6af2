"""Write the layers tile by tile, on threads or on a cluster."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Callable

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import Cancelled
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.runner import Runner
from ...algorithms.core.windows import Window, split
from ...algorithms.linalg.parallel import checkpoint
from .destinations import VRT, format_of, parts_folder
from .geolocation import write_geolocation
from .layer import Layer
from .parts import part_layer, part_path, part_windows, write_vrt
from .sinks import Sink, open_sink, writing
from .tiles import Tally, Tiles


@dataclass(frozen=True)
class Writer:
    tiles: Tiles
    paths: dict[str, Path]
    """Where each layer is staged."""

    @property
    def layers(self) -> dict[str, Layer]:
        return self.tiles.layers

    @property
    def area(self) -> Window:
        return Window(0, 0, *next(iter(self.layers.values())).description.shape[1:])

    def run(self, runner: Runner, feedback: Feedback, in_order: Callable[[list[Window]], list[Window]] = list) -> Tally:
        """Write everything, and return the sum of the tiles' tallies."""
        for role, path in self.paths.items():
            write_geolocation(self.layers[role], path)
        virtual = [role for role, path in self.paths.items() if format_of(path) == VRT]
        whole = [role for role in self.paths if role not in virtual]
        # Parts and whole files are divided differently, so a run that mixes them takes a pass for each.
        middle = len(virtual) / len(self.paths)
        tally = self._write_in_parts(virtual, runner, feedback.stage(0, middle)) if virtual else 0
        tiles = in_order(split(self.area, self.tiles.tile_shape))
        return self._write_whole(whole, tiles, runner, feedback.stage(middle, 1)) if whole else tally

    def _write_whole(self, roles: list[str], tiles: list[Window], runner: Runner, feedback: Feedback) -> Tally:
        tally: Tally = 0
        tiles_end = 0.4 if self.layers[roles[0]].cloud_optimized else 0.99
        with ExitStack() as stack:
            sinks = {role: self._open(stack, self.layers[role], self.paths[role]) for role in roles}
            # Threads write their own tiles. Workers cannot share a file, so theirs come back here.
            task = partial(self.tiles.encode, roles) if runner.remote else partial(self._write_tile, sinks, 0)
            outcomes = stack.enter_context(closing(runner.map(task, tiles, feedback.stage(0, tiles_end))))
            for (samples, count), tile in zip(outcomes, tiles):
                for role in samples:
                    sinks[role].write(tile, samples[role])
                tally += count
            steps = np.linspace(tiles_end, 1, len(sinks) + 1).tolist()
            for sink, start, end in zip(sinks.values(), steps, steps[1:]):
                sink.finish(feedback.stage(start, end))
        return tally

    def _write_in_parts(self, roles: list[str], runner: Runner, feedback: Feedback) -> Tally:
        parts = part_windows(self.area.rows, self.area.columns, self.tiles.tile_shape[0])
        for role in roles:
            with writing(self.layers[role]):
                parts_folder(self.paths[role]).mkdir()
        tally = sum(runner.map(partial(self._write_part, roles), parts, feedback))
        for role in roles:
            write_vrt(self.layers[role], self.paths[role], parts)
        return tally

    def _write_part(self, roles: list[str], part: Window) -> Tally:
        with ExitStack() as stack:
            tally: Tally = 0
            paths = {role: part_path(self.paths[role], part) for role in roles}
            sinks = {role: self._open(stack, part_layer(self.layers[role], part), paths[role]) for role in roles}
            for tile in split(part, self.tiles.tile_shape):
                checkpoint()
                if not paths[roles[0]].exists():  # A worker learns of a cancel when the staging folder goes.
                    raise Cancelled
                tally += self._write_tile(sinks, part.row, tile)[1]
            for sink in sinks.values():
                sink.finish(Feedback())
        return tally

    def _open(self, stack: ExitStack, layer: Layer, path: Path) -> Sink:
        return stack.enter_context(closing(open_sink(layer, path, self.tiles.tile_shape)))

    def _write_tile(self, sinks: dict[str, Sink], first_row: int, tile: Window) -> tuple[dict[str, Array], Tally]:
        """As `Tiles.encode`, with nothing left for the caller to write."""
        samples, tally = self.tiles.encode(list(sinks), tile)
        for role, values in samples.items():
            checkpoint()
            sinks[role].write(tile._replace(row=tile.row - first_row), values)
        return {}, tally
