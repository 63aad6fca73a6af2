"""Keep the steps of the last fit, so that the next run on the same inputs can skip them.

A step is a function of the run and of some arguments, and gives plain data that nothing changes afterwards. Its key is
the function and those arguments. The result of an earlier step compares by identity, so it can be an argument too.
"""

from __future__ import annotations

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Callable

import numpy as np

from ..linalg.arrays import Array
from ..linalg.parallel import Outcome, in_parallel

Kept = dict[str, tuple[Hashable, Any]]
"""Each step's key and result, by its name in the log."""

_last: dict[Hashable, Kept] = {}
"""One entry at most, by the fingerprint of its inputs."""


def forget_fit() -> None:
    """Free the memory of the fit that the last run kept."""
    _last.clear()


@dataclass(frozen=True)
class Steps:
    """One run's access to the kept steps. As it is by default, it keeps nothing."""

    kept: Kept | None = None
    reused: list[str] = field(default_factory=list)

    @classmethod
    def on(cls, inputs: object) -> Steps:
        """The steps of other inputs are dropped."""
        kept = _last.get(key := fingerprint(inputs), {})
        _last.clear()
        _last[key] = kept
        return cls(kept)

    def take(self, name: str, step: Callable[..., Outcome], run: object, *arguments: Hashable) -> Outcome:
        """`step(run, *arguments)`, or what that gave the last time. `run` holds the inputs and the callbacks."""
        if self.kept is None:
            return step(run, *arguments)
        key, value = self.kept.pop(name, (None, None))
        if key == (step, arguments):
            self.reused.append(name)
        else:
            del key, value
            value = step(run, *arguments)
        self.kept[name] = (step, arguments), value
        outcome: Outcome = value
        return outcome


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
