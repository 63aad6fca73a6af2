"""Make the project's layers let go of files that a run replaces, and then show the new ones.

A layer locks its file on Windows. Elsewhere it would go on showing the old result, and on closing would write the
old statistics beside the new one.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable

from qgis.core import QgsDataProvider, QgsMapLayer, QgsProject, QgsProviderRegistry, QgsRasterLayer
from qgis.PyQt.QtCore import QCoreApplication, QObject, Qt, QThread, pyqtSignal, pyqtSlot

from ...algorithms.core.errors import DenoiseError
from ...raster.reading.source import files_of

_PATIENCE_SECONDS = 10
"""A script may block the main thread while it waits for this very run."""

before_detaching: set[Callable[[], None]] = set()
"""What the desktop must do, on the main thread, before layers let go of their files."""


@contextmanager
def released(project: QgsProject | None, paths: list[Path]) -> Iterator[None]:
    """A `Release`, for any thread."""
    project, files = project or QgsProject.instance(), {_key(path) for path in paths if os.path.exists(path)}
    sources = _on_main_thread(lambda: _detach(project, files)) if files and project.count() else None
    try:
        yield
    finally:
        if sources:
            _on_main_thread(lambda: _attach(project, sources), must_happen=True)


def _key(path: str | Path) -> str:
    return os.path.normcase(os.path.realpath(path))


def _detach(project: QgsProject, files: set[str]) -> dict[str, str]:
    """The sources that the layers had, by their ids."""
    sources = {
        identity: layer.source()
        for identity, layer in project.mapLayers().items()
        if layer.isValid() and not files.isdisjoint(map(_key, _files_behind(layer)))
    }
    if sources:
        for prepare in tuple(before_detaching):
            prepare()
    for layer in filter(None, map(project.mapLayer, sources)):
        # A layer keeps its style while its source is missing.
        _point(layer, "")
    return sources


def _files_behind(layer: QgsMapLayer) -> list[str]:
    path = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source()).get("path")
    if not path:
        return []
    try:
        return files_of(path) if layer.providerType() == "gdal" and path.lower().endswith(".vrt") else [path]
    except DenoiseError:
        return [path]


def _attach(project: QgsProject, sources: dict[str, str]) -> None:
    for identity, source in sources.items():
        if layer := project.mapLayer(identity):
            _point(layer, source)
            renderer = layer.renderer() if isinstance(layer, QgsRasterLayer) else None
            if renderer and max(renderer.usesBands(), default=1) > layer.bandCount():
                _point(layer, source, default_style=True)
            layer.triggerRepaint()


def _point(layer: QgsMapLayer, source: str, default_style: bool = False) -> None:
    layer.setDataSource(source, layer.name(), layer.providerType(), QgsDataProvider.ProviderOptions(), default_style)


class _Errand(QObject):
    """One call, made on the main thread."""

    sent = pyqtSignal()

    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__()
        self.work = work
        self.outcome: Future[Any] = Future()
        self.moveToThread(QCoreApplication.instance().thread())
        self.sent.connect(self.run, Qt.ConnectionType.QueuedConnection)

    @pyqtSlot()
    def run(self) -> None:
        try:
            if self.outcome.set_running_or_notify_cancel():
                self.outcome.set_result(self.work())
        except Exception as error:  # It is raised again in the thread that asked.
            self.outcome.set_exception(error)
        finally:
            _errands.discard(self)


_errands: set[_Errand] = set()
"""Those under way, which must outlive a caller that stops waiting."""


def _on_main_thread(work: Callable[[], Any], must_happen: bool = False) -> Any:
    """None if the main thread does not answer. Work that `must_happen` is then still done, later."""
    if QThread.currentThread() == QCoreApplication.instance().thread():
        return work()
    _errands.add(errand := _Errand(work))
    errand.sent.emit()
    if not wait([errand.outcome], _PATIENCE_SECONDS).done and (must_happen or errand.outcome.cancel()):
        return None
    return errand.outcome.result()
