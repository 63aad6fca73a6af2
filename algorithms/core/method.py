"""What a method must offer: options, a fit, and a model that cleans one tile."""

from __future__ import annotations

import dataclasses
import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ..linalg.products import product
from ..screen.bands import Copy
from .cube import Array
from .errors import DenoiseError
from .scene import Scene
from .survey import Needs
from .tile import Tile

UNCERTAINTY = "uncertainty"
CLOSELY_SPACED_BANDS = 14
"""The minimum for methods that rely on the bands being redundant, and would damage a multispectral image."""


class Limits(NamedTuple):
    """The values that a numeric option takes."""

    kind: type
    minimum: float
    maximum: float


def integer(default: int | None, minimum: int, maximum: int) -> Any:
    """A whole-number option. A default of None means "work it out"."""
    return dataclasses.field(default=default, metadata={"limits": Limits(int, minimum, maximum)})


def real(default: float | None, minimum: float, maximum: float) -> Any:
    """A real-valued option. A default of None means "work it out"."""
    return dataclasses.field(default=default, metadata={"limits": Limits(float, minimum, maximum)})


def choice(default: str, *choices: str) -> Any:
    """One of a few words. Saved models store the position, so only ever append."""
    return dataclasses.field(default=default, metadata={"choices": choices})


@dataclasses.dataclass(frozen=True)
class Options:
    """Typed settings that check their own ranges."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            choices, limits = field.metadata.get("choices"), field.metadata.get("limits")
            if choices and value not in choices:
                raise DenoiseError(f"{field.name.upper()} must be one of {', '.join(choices)}, not {value!r}.")
            if limits and not (value is None and field.default is None):
                _check_number(field.name.upper(), value, limits)


def _check_number(name: str, value: Any, limits: Limits) -> None:
    kind, word = (numbers.Integral, "a whole number") if limits.kind is int else (numbers.Real, "a number")
    if not (isinstance(value, kind) and limits.minimum <= float(value) <= limits.maximum):
        raise DenoiseError(f"{name} must be {word} from {limits.minimum:g} to {limits.maximum:g}, not {value!r}.")


class Claims(NamedTuple):
    """What a method sets out to do, and so what the verdict holds it to."""

    is_published: bool = True
    """Such a method drops or smooths away spectral directions by design."""
    leaves_noise: bool = False
    is_judged: bool = True
    gentler: str = ""
    """The advice for a result that has lost real detail."""


KEEPS_COMPONENTS = Claims(gentler="To preserve more detail, run the method again and keep more components.")
UNKNOWN_SOFTWARE = Claims(is_published=False)


class Finish(Protocol):
    """A last step, which changes a model's signal on purpose by more than noise. See `spectra/correction.py`."""

    @property
    def halo(self) -> int: ...

    def apply(self, signal: Array, tile: Tile, error: Array | None = None) -> None: ...

    def undo(self, signal: Array, tile: Tile) -> None: ...


class Model(ABC):
    """What a fit learned. It is small, pickles, and serves many threads at once."""

    halo = 0
    """Pixels of context that `apply` needs around a tile's core."""

    tile_size = 1.0
    """Relative to the usual tile: less if `apply` makes many copies, more if its halo is costly."""

    nearest_fill = True
    """Whether nodata pixels must hold a copy of the nearest valid one."""

    fills_gaps = False
    """Whether the estimates of a pixel's missing bands reach the output."""

    stays_in_range = False
    """Whether the signal is held to each band's range. A published method is left as its paper has it."""

    grows_with_the_raster = False
    """Whether it has a value for each pixel. Then it is not kept for the next run."""

    correction: Finish | None = None

    spared: Array | None = None
    """The indices, among the usable bands, of those that are left as they are because the model would harm them."""

    @abstractmethod
    def apply(self, tile: Tile) -> Array:
        """The signal of the tile's core, as a new float32 array. The tile is left as it is."""

    def apply_with(self, tile: Tile, extra_layers: frozenset[str]) -> tuple[Array, dict[str, Array]]:
        """The signal and some further outputs. Override it where they share their work."""
        return self.apply(tile), {name: self.extra_layer(name, tile) for name in extra_layers}

    def extra_layer(self, name: str, tile: Tile) -> Array:
        """A further output over the tile's core."""
        raise DenoiseError(f"This method has no layer called {name}.")

    def extra_bands(self, name: str) -> list[str] | None:
        """The names of a further output's bands. None if it has the tile's."""
        return None

    def extra_in_copy(self, name: str, copy: Copy, layer: Array) -> Array:
        """Such a layer, in a band that the method did not see because it follows from those that it did."""
        return product(np.array([copy.weights]), layer[copy.sources])[0]

    extra_elsewhere = 0.0
    """And in a band that passes through."""


@dataclasses.dataclass(frozen=True)
class Method(Options, ABC):
    """A denoiser and its options."""

    id: ClassVar[str]
    claims: ClassVar[Claims] = Claims()
    takes_noise_sample: ClassVar[bool] = False
    extra_layers: ClassVar[tuple[str, ...]] = ()
    """The further outputs that its model can give."""

    @property
    def assumes_independent_noise(self) -> bool:
        """Whether spectrally correlated noise is mistaken for signal. The run then warns of such noise."""
        return False

    @property
    def needs(self) -> Needs:
        return Needs()

    def check_packages(self) -> str | None:
        """Refuse, before any work, if a package is missing. For one that it can do without, give the reason."""
        return None

    @abstractmethod
    def fit(self, scene: Scene) -> Model:
        """Learn from a bounded sample of the scene, or from a streaming pass over it."""

    def fit_from(self, reference: Scene, scene: Scene) -> Model:
        """Learn from one scene to clean another. Override it if a part of the model is tied to places."""
        return self.fit(reference)


class LinearModel(Model):
    """Maps every spectrum by `synthesis @ analysis` about a mean."""

    def __init__(self, synthesis: Array, analysis: Array, mean: Array) -> None:
        self.offset: Array = (mean - synthesis @ (analysis @ mean)).astype(np.float32)[:, None, None]
        factors = [synthesis, analysis] if 2 * len(analysis) < len(mean) else [product(synthesis, analysis)]
        self.factors: list[Array] = [factor.astype(np.float32) for factor in factors]

    def apply(self, tile: Tile) -> Array:
        signal = product(*self.factors, tile.crop(tile.data))
        signal += self.offset
        return signal
