"""Run one task on many windows."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, wait
from itertools import islice
from typing import Callable, Protocol, TypeVar

from ..linalg import parallel
from ..linalg.blas_threads import single_threaded_blas
from .feedback import Feedback

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

POLL_SECONDS = 0.1
_GRACE_SECONDS = 1.0


class Runner(Protocol):
    """Where tasks run: on this machine's threads or on a cluster."""

    @property
    def remote(self) -> bool:
        """Whether tasks run in other processes."""

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], feedback: Feedback
    ) -> Generator[Outcome, None, None]:
        """Yield the outcomes in order, with a bounded number in flight. Reports progress and obeys cancel."""


class Threads:
    """This machine's cores."""

    remote = False

    def __init__(self, count: int | None = None) -> None:
        self.count = count or parallel.core_count()

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], feedback: Feedback
    ) -> Generator[Outcome, None, None]:
        stopped = threading.Event()
        check = Feedback(cancelled=stopped.is_set).check
        pool = parallel.new_pool(self.count, check)
        waiting = iter(items)
        running: deque[Future[Outcome]] = deque()
        with single_threaded_blas():
            try:
                for done in range(len(items)):
                    running.extend(pool.submit(task, item) for item in islice(waiting, 2 * self.count - len(running)))
                    while not wait([running[0]], POLL_SECONDS).done:
                        feedback.check()
                    outcome = running.popleft().result()
                    feedback.advance((done + 1) / len(items))
                    yield outcome
            finally:
                stopped.set()
                pool.shutdown(wait=False, cancel_futures=True)
                # A call into a compiled package cannot be interrupted, so it is left to end by itself.
                wait([future for future in running if not future.cancelled()], _GRACE_SECONDS)
