"""QGIS lists every report under its parameter's label. Ours get their own titles, which name their inputs."""

from __future__ import annotations

from pathlib import Path

from processing.core.ProcessingResults import resultsList

from ..processing_provider.report.layout import titles


def name_reports() -> None:
    resultsList.resultAdded.connect(_name_the_last)


def stop_naming_reports() -> None:
    resultsList.resultAdded.disconnect(_name_the_last)


def _name_the_last() -> None:
    last = resultsList.getResults()[-1]
    if title := titles.pop(str(Path(str(last.filename)).absolute()), None):
        last.name = title
        resultsList.resultAdded.emit()  # The viewer has listed it already.
