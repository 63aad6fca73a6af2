"""Slow work for the inspector, off the interface's thread."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Callable

from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal

from ..algorithms.core.errors import DenoiseError


class Background(QObject):
    """Runs one job at a time. Of the jobs of one kind, only the latest is answered."""

    failed = pyqtSignal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._pool = ThreadPoolExecutor(1, "hsi_denoise_inspector")
        self._jobs: dict[str, tuple[Future[Any], Callable[[Any], None]]] = {}
        self._lasting: set[str] = set()
        # Polling keeps the worker away from Qt objects, which may be gone by the time that it ends.
        self._timer = QTimer(self)
        self._timer.setInterval(20)
        self._timer.timeout.connect(self._deliver)

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    def submit(self, kind: str, work: Callable[[], Any], deliver: Callable[[Any], None], lasting: bool = False) -> None:
        """`deliver` gets the result, on the interface's thread. `forget` spares a `lasting` job."""
        if lasting:
            self._lasting.add(kind)
        if kind in self._jobs:
            self._jobs[kind][0].cancel()
        self._jobs[kind] = self._pool.submit(work), deliver
        self._timer.start()

    def forget(self) -> None:
        for kind in self._jobs.keys() - self._lasting:
            self._jobs.pop(kind)[0].cancel()

    def shut_down(self) -> None:
        self.forget()
        self._timer.stop()
        self._pool.shutdown(wait=False)

    def _deliver(self) -> None:
        while kind := next((kind for kind, (future, _) in self._jobs.items() if future.done()), None):
            future, deliver = self._jobs.pop(kind)
            try:
                deliver(future.result())
            except DenoiseError as error:
                self.failed.emit(str(error))
        if not self._jobs:
            self._timer.stop()
