"""The one writer of CSV tables."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable

import numpy as np

_FORMULA_STARTS = "=", "+", "-", "@"


def csv_text(rows: Iterable[Iterable[object]], is_for_a_file: bool = True) -> str:
    """None and NaN are empty cells. Excel reads a file as UTF-8 only if it starts with a byte-order mark."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return "\ufeff" * is_for_a_file + text.getvalue()


def rounded(value: object, digits: int = 7) -> object:
    return value if isinstance(value, str) else float(f"{value:.{digits}g}")


def _cell(value: object) -> object:
    if isinstance(value, float):  # With an exponent, Excel would save only three digits.
        return np.format_float_positional(value, trim="-") if np.isfinite(value) else None
    return _harmless(value) if isinstance(value, str) else value


def _harmless(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula."""
    text = " ".join(text.replace("\0", " ").split())
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def text_of_cell(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell
