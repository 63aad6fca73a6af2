"""Text in the cells of a CSV table."""

from __future__ import annotations

_FORMULA_STARTS = "=", "+", "-", "@"


def harmless_cell(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula."""
    text = " ".join(text.replace("\0", " ").split())
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def text_of_cell(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell
