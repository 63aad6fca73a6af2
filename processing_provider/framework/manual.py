"""The manual that ships as Markdown, as pages for the Help button to open in a browser."""

from __future__ import annotations

import re
import shutil
from functools import cache
from pathlib import Path

from qgis.core import QgsProcessingUtils
from qgis.PyQt.QtGui import QTextDocument

_ROOT = Path(__file__).parents[2]
_STYLE = """<style>
body { max-width: 62em; margin: 2em auto; padding: 0 1em; font: 15px/1.45 sans-serif !important }
table { border-collapse: collapse; margin: 1em 0 !important } td { padding: 0.3em 0.5em } img { max-width: 100% }
</style></head>"""
_ALSO = "[Walkthrough](walkthrough.md) · [Choosing a method](choosing.md) · [Manual](../README.md)"


def help_url(algorithm: str) -> str:
    """Empty where the manual is not at hand."""
    try:
        page = _pages() / "docs" / f"{algorithm}.html"
    except OSError:
        return ""
    return page.as_uri() if page.exists() else ""


@cache
def _pages() -> Path:
    home = Path(QgsProcessingUtils.tempFolder(), "hsi_denoise_manual")
    (home / "docs").mkdir(parents=True, exist_ok=True)
    for picture in _ROOT.glob("docs/*.png"):
        shutil.copyfile(picture, home / "docs" / picture.name)
    texts = {
        file.relative_to(_ROOT): file.read_text("utf-8") for file in (_ROOT / "README.md", *_ROOT.glob("docs/*.md"))
    }
    # Each algorithm gets its own section of the reference, and then what they all share.
    shared, *sections = re.split(r"(?m)^(?=## .*`\w+`)", texts.get(Path("docs/parameters.md"), ""))
    for section in sections:
        name = re.findall(r"`(\w+)`", section)[0]
        texts[Path("docs", name)] = "\n\n".join([_ALSO, section, shared[shared.find("\n## ") :]])
    for name, text in texts.items():
        (home / name).with_suffix(".html").write_text(_as_html(text), "utf-8")
    return home


def _as_html(markdown: str) -> str:
    document = QTextDocument()
    # Qt reads Markdown from 5.14.
    getattr(document, "setMarkdown", document.setPlainText)(re.sub(r"\.md(#[\w-]*)?\)", ".html)", markdown))
    return str(document.toHtml()).replace("<head>", '<head><meta charset="utf-8">').replace("</head>", _STYLE)
