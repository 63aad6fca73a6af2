"""Keep the steps of the last fit, so that the next run on the same inputs can skip them.

A step is kept as a deep copy that shares its arrays and leaves out the run's cubes and callbacks. So it holds no file
open and no array of the caller's, its size is known, and each run gets objects of its own.
"""

from __future__ import annotations

import gc
import zlib
from collections.abc import Hashable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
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
    value: object
    arrays: list[Array]
    blanks: Live
    """What `value` holds in place of each live object."""

    @classmethod
    def of(cls, settings: object, value: object, live: Live) -> _Kept:
        arrays = {id(array): memory.lasting(array) for array in _arrays_in(value, live)}
        blanks = tuple(None if each is None else object() for each in live)
        copy = deepcopy(value, arrays | dict(zip(map(id, live), blanks)))
        return cls(settings, copy, list(arrays.values()), blanks)

    def copied(self, live: Live) -> Any:
        return deepcopy(self.value, {id(array): array for array in self.arrays} | dict(zip(map(id, self.blanks), live)))


def _arrays_in(value: object, live: Live) -> Iterator[Array]:
    """Every array that `value` refers to, however deeply, except through a live object."""
    waiting, seen = [value], set(map(id, live))
    while waiting:
        if id(item := waiting.pop()) in seen or isinstance(item, (type, FunctionType, ModuleType)):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            yield item
        else:
            waiting += gc.get_referents(item)


_last: dict[Hashable, dict[str, _Kept]] = {}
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
        value: Outcome = step.copied(self.live)
        return value


def _size(steps: list[_Kept]) -> int:
    """A view keeps the whole of its base alive."""
    bases = [each.base if isinstance(each.base, np.ndarray) else each for step in steps for each in step.arrays]
    return sum({id(base): base.nbytes for base in bases}.values())


def fingerprint(item: object) -> Hashable:
    """It covers every value of an array. A cube in a file gives its `stamp` instead."""
    if (stamp := getattr(item, "stamp", None)) is not None:
        return fingerprint(stamp)
    if isinstance(item, np.ndarray):
        return _checksums(np.asarray(item)), _checksums(np.asarray(np.ma.getmask(item)))
    if isinstance(item, (tuple, list)):
        return tuple(map(fingerprint, item))
    return (str(type(item)), fingerprint(list(vars(item).values()))) if hasattr(item, "__dict__") else repr(item)


def _checksums(array: Array) -> Hashable:
    """A cube goes plane by plane, in the order of its memory."""
    order = np.argsort(np.negative(np.abs(array.strides)), kind="stable").tolist()
    planes = array.transpose(order) if array.ndim > 2 else [array]
    sums = in_parallel(lambda plane: zlib.crc32(np.ascontiguousarray(plane).view(np.uint8).data), planes)
    return array.shape, array.dtype.str, *order, *sums
