"""How a run reports to its caller and learns that it should stop."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

from .errors import Cancelled

WARNING = "Warning: "
"""Starts each line of the log that the user should not miss."""


class Detail(str):
    """A line that asks nothing of the reader. The report has it, and QGIS's log does not."""


@dataclass(frozen=True)
class Feedback:
    """Callbacks of a run, each optional.

    Parameters
    ----------
    progress
        Receives the share of the work that is done, from 0 to 1.
    log
        Receives each line of the log, as plain text. A warning starts with "Warning:".
    cancelled
        Polled often, from any thread. The run raises `Cancelled` once it returns true.
    """

    progress: Callable[[float], object] = lambda share: None
    log: Callable[[str], object] = lambda line: None
    cancelled: Callable[[], bool] = lambda: False

    def check(self) -> None:
        """Raise `Cancelled` if the caller wants to stop."""
        if self.cancelled():
            raise Cancelled

    def advance(self, share: float) -> None:
        """Report progress, then check."""
        self.progress(share)
        self.check()

    def stage(self, start: float, end: float) -> Feedback:
        """Feedback for a step that fills the progress bar from `start` to `end`."""
        return replace(self, progress=lambda share: self.progress(start + share * (end - start)))
