"""Process-wide state that overlapping runs share, by reference counting."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Callable


class OverlappingRuns:
    """Like `contextmanager`, but only the first run to enter sets up, and only the last to leave tears down.

    The generator never sees a run's exception, so it needs no `finally`.
    """

    def __init__(self, generator: Callable[[], Iterator[None]]) -> None:
        self._context, self._stack = contextmanager(generator), ExitStack()
        self.lock, self.count = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if self.count == 0:
                self._stack.enter_context(self._context())
            self.count += 1
        try:
            yield
        finally:
            with self.lock:
                self.count -= 1
                if self.count == 0:
                    self._stack.close()
