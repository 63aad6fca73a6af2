"""What every run from a source to files does: check the destinations, stage, write, commit, and then judge."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import out_of_memory_reported
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.guidance import Guidance
from ...algorithms.core.runner import Runner, Threads
from ..geometry.placement import Placement
from ..metadata.provenance import INPUT, Origin, provenance
from ..reading.source import Source
from ..writing.destinations import footprint
from ..writing.layer import Layer
from ..writing.staging import Staging
from ..writing.tiles import Tally, Tiles
from ..writing.writer import Writer
from .outputs import Outputs
from .side_inputs import SideInputs


@dataclass(frozen=True)
class Driver:
    source: Source
    placement: Placement | None
    guidance: Guidance
    notes: list[str]
    """What the log has said of the inputs."""
    staging: Staging
    paths: dict[str, Path]
    """Where each raster is staged, by its role."""
    resources: ExitStack

    def origin(self, bands: Array | None = None) -> Origin:
        """`bands` are those of the input that the outputs have, if not all."""
        return Origin.of(
            self.placement and self.placement.window, bool(self.placement and self.placement.lookup), bands
        )

    def recorded(
        self,
        layers: dict[str, Layer],
        algorithm: str,
        parameters: Mapping[str, object],
        decisions: Mapping[str, object],
        bands: Array | None = None,
    ) -> dict[str, Layer]:
        """With the metadata that says how they were made."""
        files = {INPUT: self.source.name, **{role: str(layer.path) for role, layer in layers.items()}}
        return {
            role: layer.with_metadata(provenance(role, algorithm, parameters, decisions, files, self.origin(bands)))
            for role, layer in layers.items()
        }

    def write(self, tiles: Tiles, feedback: Feedback, runner: Runner | None = None) -> Tally:
        paths = {role: self.paths[role] for role in tiles.layers}
        return Writer(tiles, paths).run(runner or Threads(), feedback, self.source.in_reading_order)


@contextmanager
def driven(
    source: Source, outputs: Outputs, feedback: Feedback, sides: SideInputs | None = None, also_read: Sequence[str] = ()
) -> Iterator[Driver]:
    """The outputs take their names if the block ends well. `also_read` are files besides those of the inputs."""
    notes, sides = list(source.notes), sides or SideInputs()
    with out_of_memory_reported(), Staging(outputs.release) as staging, ExitStack() as resources:
        placement = Placement.of(source, outputs.extent, outputs.map_grid, Feedback(log=notes.append))
        guidance, others = resources.enter_context(sides.opened(source, notes.append))
        outputs.check([*(file for read in (source, *others) for file in read.files), *sides.files, *also_read])
        for line in notes:
            feedback.log(line)
        paths = {role: staging.stage(path, footprint(path)) for role, path in (outputs.rasters | outputs.aside).items()}
        yield Driver(source, placement, guidance, notes, staging, paths, resources)
        feedback.check()
        staging.commit()


@contextmanager
def afterwards(warn: Callable[[str], object]) -> Iterator[None]:
    """For the verdict. The outputs are in place by then, so nothing that goes wrong in it fails the run."""
    try:
        with out_of_memory_reported():
            yield
    except Exception as error:
        warn(
            f"The outputs are complete, but they could not be checked: {str(error).rstrip('.') or repr(error)}. "
            'Run "Judge a denoised cube" on the result to see whether real detail was lost.'
        )
