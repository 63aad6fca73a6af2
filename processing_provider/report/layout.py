"""What every report is built from. Every piece of text goes through `element`, which escapes it."""

from __future__ import annotations

import base64
import html
import os
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Callable

from ...algorithms.core.errors import Cancelled
from ...algorithms.core.feedback import WARNING
from ...algorithms.core.packages import why_missing
from ...raster.metadata.version import VERSION
from ...raster.opening.archives import archive_of
from ...raster.opening.given import split_subdataset
from ...raster.writing.staging import write_text
from ..framework.base import Run
from ..framework.branding import tr
from ..framework.declaration import Declaration
from .verdict import HEADLINES, Grade

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2730; background: #fff; max-width: 1050px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0 }
h2 { font-size: 1.15em; margin-top: 1.8em; border-bottom: 1px solid #d8dee4 }
h3 { font-size: 1em; margin: 1em 0 .2em }
img { max-width: 100% }
th { text-align: left; font-weight: normal; color: #5b6670; padding-right: 2em; vertical-align: top }
td { padding-right: 2em }
.aside { color: #5b6670 }
.verdict { padding: .7em 1em; border-left: 5px solid #2e9e5b; background: #eef8f1 }
.verdict p { margin: .3em 0 }
.verdict.neutral { border-color: #7b8792; background: #f2f4f6 }
.verdict.doubtful { border-color: #e0712b; background: #fdf2ea }
"""
DRAWING = threading.Lock()
"""Matplotlib's fonts and text parser are shared, and not safe for two threads at once."""
titles: dict[str, str] = {}
"""Those of the reports that were written, by their files, for the Results Viewer."""


@contextmanager
def report_of(path: Path, declaration: Declaration, run: Run) -> Iterator[list[str]]:
    """The block adds the page's body to the list. The results are in place, so an error is only a warning."""
    title, body = f"{run.input.title}: {declaration.title}", list[str]()
    try:
        yield body
        cited = declaration.citation, f"Hyperspectral Denoise {VERSION}, a QGIS plugin: {declaration.title}."
        body = [element("h1", title), *body, element("h2", tr("How to cite")), *(element("p", e) for e in cited if e)]
        head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width">{element("title", title)}'
        page = ["<!DOCTYPE html>", f"<html><head>{head}<style>{_STYLE}</style></head><body>", *body, "</body></html>\n"]
        write_text(path, _without_folders("\n".join(page), run))
    except Cancelled:
        raise Cancelled("The run was cancelled. Its results were written, but not its report.") from None
    except Exception as error:
        problem = tr("The results are complete, but the report could not be written: {}")
        run.feedback.log(WARNING + problem.format(str(error) or repr(error)))
    else:
        titles[str(path)] = title
        run.feedback.log(tr("The report was saved as {}. In QGIS, open it from the Results Viewer.").format(path))


def _without_folders(page: str, run: Run) -> str:
    """People pass reports on, and the log's sentences name files by their paths."""
    values = [each for value in run.values.values() for each in (value if isinstance(value, list) else [value])]
    layers = {layer.id: layer.file for layer in run.layers} | {layer.name: layer.file for layer in run.layers}
    names = [layers.get(each, each) if isinstance(each, str) else getattr(each, "source", str)() for each in values]
    files = (split_subdataset(str(name))[0] for name in (*names, *run.source.files))
    folders = {
        os.path.dirname(archive_of(file) or os.path.abspath(file))
        for file in files
        if archive_of(file) or os.path.exists(file)
    }
    for folder in sorted(folders - {os.sep}, key=len, reverse=True):
        # The encoded pictures could hold a short path, but only in the middle of a word.
        parts = map(re.escape, re.split(r"[/\\]", html.escape(folder)))
        page = re.sub(r"(?<![A-Za-z0-9+=])" + r"[/\\]".join([*parts, ""]), "", page)
    return page


def element(tag: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{html.escape(str(text))}</{tag}>"


def items(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(element("li", text) for text in texts) + "</ul>"


def table(rows: Iterable[Sequence[object]], heads: Sequence[str] = ()) -> str:
    """The first cell of each row is its title."""
    lines = ["".join(element("th", head) for head in heads)] * bool(heads)
    lines += (element("th", key) + "".join(element("td", value) for value in values) for key, *values in rows)
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def verdict_box(grade: Grade, sentences: list[str]) -> str:
    paragraphs = "".join(element("p", line) for line in sentences)
    return f'<div class="{grade.value}">{element("strong", HEADLINES[grade])}{paragraphs}</div>'


def no_pictures() -> str:
    """A paragraph that says why, if there can be none."""
    excuse = tr("This report has no pictures, because Matplotlib did not load ({}).")
    return element("p", excuse.format(why), "aside") if (why := why_missing("matplotlib")) else ""


def figure(
    heading: str, draw: Callable[..., bytes], explanation: str, *arguments: object, tag: str = "h2"
) -> list[str]:
    with DRAWING:
        encoded = base64.b64encode(draw(*arguments)).decode()
    image = f'<img alt="{html.escape(heading)}" src="data:image/png;base64,{encoded}">'
    return [element(tag, heading), element("p", explanation, "aside") * bool(explanation), image]
