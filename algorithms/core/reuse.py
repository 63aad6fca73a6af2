"""Keep the steps of the last fit, so that the next run on the same inputs can skip them.

A step is kept as a pickle that shares its arrays and leaves out the run's cubes and callbacks. So it holds no file open
and no array of the caller's, its size is known, and each run gets objects of its own.
"""

from __future__ import annotations

import hashlib
import io
import pickle
import zlib
from dataclasses import dataclass, field
from typing import Any, Callable

import numpy as np

from ..linalg import memory
from ..linalg.arrays import Array
from ..linalg.parallel import Outcome, in_parallel

Live = tuple[object, ...]
"""What belongs to one run alone. Every run has the same kind of thing in each place."""

MOST_BYTES = 300_000_000
"""For all steps together. The default method keeps about a third of this. A step that does not fit is not kept."""


@dataclass(frozen=True)
class _Kept:
    settings: object
    pickled: bytes
    arrays: list[Array]

    @classmethod
    def of(cls, settings: object, value: object, live: Live) -> _Kept:
        places = {id(each): -1 - place for place, each in enumerate(live) if each is not None}
        arrays: dict[int, tuple[int, Array]] = {}

        def stand_in(item: object) -> object:
            if type(item) is np.ndarray:
                return arrays.setdefault(id(item), (len(arrays), item))[0]
            return places.get(id(item))

        return cls(settings, _pickled(value, stand_in), [memory.lasting(array) for _, array in arrays.values()])

    def value(self, live: Live) -> Any:
        kept = self

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: Any) -> object:
                return kept.arrays[place] if place >= 0 else live[-1 - place]

        return Unpickler(io.BytesIO(self.pickled)).load()


_last: dict[bytes, dict[str, _Kept]] = {}
"""One entry at most: the steps, by the fingerprint of their inputs."""


def forget_fit() -> None:
    """Free the memory of the fit that the last run kept."""
    _last.clear()


@dataclass(frozen=True)
class Steps:
    """One run's access to the kept steps. As it is by default, it keeps nothing."""

    kept: dict[str, _Kept] | None = None
    live: Live = ()
    reused: list[str] = field(default_factory=list)

    @classmethod
    def on(cls, inputs: object, live: Live) -> Steps:
        """`inputs` must hold all that every step depends on. The steps of other inputs are dropped."""
        kept = _last.get(key := fingerprint(inputs), {})
        _last.clear()
        _last[key] = kept
        return cls(kept, live)

    def take(self, name: str, settings: object, compute: Callable[[], Outcome]) -> Outcome:
        """What `compute` gives. `settings` are all else that it depends on, and it must change nothing."""
        if self.kept is None:
            return compute()
        if (step := self.kept.get(name)) and step.settings == settings:
            self.reused.append(name)
        else:
            self.kept.pop(name, None)
            step = _Kept.of(settings, compute(), self.live)
            if _size([*self.kept.copy().values(), step]) <= MOST_BYTES:
                self.kept[name] = step
        value: Outcome = step.value(self.live)
        return value


def _size(steps: list[_Kept]) -> int:
    """A view keeps the whole of its base alive."""
    bases = [each.base if isinstance(each.base, np.ndarray) else each for step in steps for each in step.arrays]
    return sum({id(base): base.nbytes for base in bases}.values()) + sum(len(step.pickled) for step in steps)


def fingerprint(inputs: object) -> bytes:
    """It covers every value of an array. A cube in a file gives its `stamp` instead."""

    def stand_in(item: object) -> object:
        if isinstance(item, np.ma.MaskedArray):
            return _checksums(np.asarray(item)), _checksums(np.asarray(item.mask))
        return _checksums(item) if isinstance(item, np.ndarray) else getattr(item, "stamp", None)

    return hashlib.sha256(_pickled(inputs, stand_in, by_value=True)).digest()


def _checksums(array: Array) -> tuple[object, ...]:
    """A cube goes plane by plane, in the order of its memory."""
    order = np.argsort(np.negative(np.abs(array.strides)), kind="stable").tolist()
    planes = array.transpose(order) if array.ndim > 2 else [array]
    sums = in_parallel(lambda plane: zlib.crc32(np.ascontiguousarray(plane).view(np.uint8).data), planes)
    return array.shape, array.dtype.str, order, sums


def _pickled(value: object, stand_in: Callable[[object], object], by_value: bool = False) -> bytes:
    """With `by_value`, equal values give equal bytes, whichever of their parts are the same object."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: object) -> object:
            return stand_in(item)

    pickler = Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    pickler.fast = by_value
    pickler.dump(value)
    return file.getvalue()
