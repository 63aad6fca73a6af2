"""Spread a short step over this machine's cores, and let a long one be cancelled."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Callable, TypeVar

from .blas_threads import single_threaded_blas

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Each thread holds a tile and its working copies; memory bandwidth is spent before this count.
_MOST_THREADS = 16
CHECK: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)
"""Raises once this thread's run has stopped."""


def checkpoint() -> None:
    """Let a long task end early once its run has stopped."""
    CHECK.get()()


@contextmanager
def cancellable(check: Callable[[], None]) -> Iterator[None]:
    """Make `checkpoint` call `check`, on this thread and in what it runs `in_parallel`."""
    token = CHECK.set(check)
    try:
        yield
    finally:
        CHECK.reset(token)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_parallel(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Each call sees the caller's context variables, and so learns of a cancel."""
    context = copy_context()
    with single_threaded_blas(), ThreadPoolExecutor(core_count(), "hsi_denoise") as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))


@contextmanager
def alongside(function: Callable[[], Outcome]) -> Iterator[Future[Outcome]]:
    """Run a function on another thread while the block runs, and wait for it at the block's end."""
    with ThreadPoolExecutor(1, "hsi_denoise") as pool:
        yield pool.submit(copy_context().run, function)
