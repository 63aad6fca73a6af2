"""Spread a short step over this machine's cores."""

from __future__ import annotations

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Callable, TypeVar

from .blas_threads import single_threaded_blas

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Each thread holds a tile and its working copies; memory bandwidth is spent before this count.
_MOST_THREADS = 16


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_parallel(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Each call sees the caller's context variables, and so learns of a cancel."""
    context = copy_context()
    with single_threaded_blas(), ThreadPoolExecutor(core_count(), "hsi_denoise") as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
