"""Spread a short step over this machine's cores, and let a long one be cancelled."""

from __future__ import annotations

import itertools
import os
import threading
import weakref
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Callable, TypeVar

from .blas_threads import single_threaded_blas
from .scratch import BUFFERS

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Each thread holds a tile and its working copies; memory bandwidth is spent before this count.
_MOST_THREADS = 16
_CHECK: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


def checkpoint() -> None:
    """Let a long task end early once its run has stopped."""
    _CHECK.get()()


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def new_pool(count: int, check: Callable[[], None]) -> ThreadPoolExecutor:
    """Its tasks call `check` at each checkpoint, and share out their own work on this same pool."""

    def join() -> None:
        _CHECK.set(check)
        _POOL.set(own())
        BUFFERS.set({})

    pool = ThreadPoolExecutor(count, "hsi_denoise", join)
    own = weakref.ref(pool)
    return pool


@contextmanager
def running(check: Callable[[], None] | None = None) -> Iterator[ThreadPoolExecutor]:
    """A block whose parallel steps all share one pool, however they nest, and whose checkpoints call `check`."""
    if check is None and (pool := _POOL.get()):
        yield pool
        return
    with single_threaded_blas(), new_pool(core_count(), check or _CHECK.get()) as pool:
        checking, pooling = _CHECK.set(check or _CHECK.get()), _POOL.set(pool)
        try:
            yield pool
        finally:
            _CHECK.reset(checking)
            _POOL.reset(pooling)


def in_parallel(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """The caller works too, and waits only for items that have been started, so nested calls cannot deadlock."""
    listed, outcomes = list(items), {}
    turns, failed = itertools.count(), threading.Event()

    def work() -> None:
        try:
            while (index := next(turns)) < len(listed) and not failed.is_set():
                checkpoint()
                outcomes[index] = function(listed[index])
        except BaseException:
            failed.set()
            raise

    with running(), ExitStack() as stack:
        for _ in range(min(core_count(), len(listed)) - 1):
            stack.enter_context(alongside(work))
        work()
    return [outcomes[index] for index in range(len(listed))]


@contextmanager
def alongside(function: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
    """Run a function on another thread while the block runs, or at its end if none is free. Gives its outcome later."""
    with running() as pool:
        future = pool.submit(function)
        outcomes: list[Outcome] = []
        try:
            yield lambda: outcomes[0]
            outcomes.append(function() if future.cancel() else future.result())
        finally:
            if not future.cancel():
                wait([future])
