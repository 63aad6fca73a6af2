"""Spectra in a table of text, as spreadsheets, R, EcoSIS, ENVI's plot window and the ECOSTRESS library save them.

The wavelengths are found by this rule, and a table that fits it in two ways is refused.

1. A column that is named as the wavelengths holds them, and the spectra are the other columns.
2. Otherwise a row of titles that are wavelengths, such as 400, X400 or 400 nm, holds them. The spectra are the rows
   under it, and are named by its first column.
3. Otherwise the first column holds them, unless it is named as a count or holds small whole numbers.
"""

from __future__ import annotations

import csv
import re

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.text import decode
from ..metadata.spectrum import Spectrum, unit_of
from .found import Found, without_fill

Row = tuple[int, list[str]]
"""A line's number, and its cells."""
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|[.,]\d+)(e[-+]?\d+)?(\s?%)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d?[.,]\d{3}")
_MISSING = re.compile(r"|-+|[-+]?(nan|inf)|#?n/?a|null|none", re.IGNORECASE)
_WAVELENGTH = re.compile(
    r"\W*(wave ?(length|number)|wa?vl|wl(?![a-z])|lambda|λ"
    r"|(band[ _]?)?cent(er|re)\W*(wav|nm|[uµμ]m|$)|(nm|[uµμ]m)\W*$)",
    re.IGNORECASE,
)
_TITLE = re.compile(r"(?:x|r|nm|wl|wavelength)?[ _]?(\d+(?:[.,]\d+)?)[ _]?(?:nm|[uµμ]m)?", re.IGNORECASE)
_UNIT = re.compile(r"(?<![a-z])(nm|[uμ]m|(nano|micro)met(er|re)s?|microns?|wave ?number|cm\W*1)(?![a-z])")
_NO_SPECTRUM = re.compile(r"(band|channel|index|id|fwhm|bbl)([ _]?\(?(number|nm|[uµμ]m)\)?)?", re.IGNORECASE)
_PERCENT = re.compile(r"[\s_(\[]*(%|percent)[)\]]?$", re.IGNORECASE)
_DELIMITERS = "\t", ";", ",", "|", " "
_TRIAL_LINES, _FEWEST_TITLES = 300, 3


def claims(raw: bytes) -> bool:
    return True


def read(raw: bytes) -> Found:
    if "\0" in (text := decode(raw)):
        raise DenoiseError(
            "It is not text, and has no ENVI header beside it. Copy a library's .hdr file too, or save a workbook "
            "as CSV."
        )
    return read_text(text)


def read_text(text: str) -> Found:
    lines = list(enumerate(re.split(r"\r\n?|\n", text.replace("\u2212", "-")), 1))
    lines = [(number, line) for number, line in lines if line.strip()]
    # Of the delimiters, the right one leaves the most cells that are numbers. The end has no titles to mislead.
    delimiter = max(_DELIMITERS, key=lambda one: sum(_fit(_cells(line, one)) for _, line in lines[-_TRIAL_LINES:]))
    rows = [(number, cells) for number, line in lines if any(cells := _cells(line, delimiter))]
    return _in_rows(rows) or _in_columns(rows, lines, delimiter)


def _in_rows(rows: list[Row]) -> Found | None:
    for place, (_, titles) in enumerate(rows):
        own = [column for column, title in enumerate(titles) if _TITLE.fullmatch(title)]
        at = _as_wavelengths([next(_TITLE.finditer(titles[column]))[1] for column in own])
        if at is not None and (own[0] or not any(_NUMBER.fullmatch(titles[column]) for column in own)):
            body = [row for row in rows[place + 1 :] if _fit(row[1][own[0] :][: len(own)])]
            break
        if _NUMBER.fullmatch(titles[0]):
            return None
    else:
        return None
    firsts = [cells[0] for _, cells in body]
    if not body or (_WAVELENGTH.match(titles[0]) and all(map(_NUMBER.fullmatch, firsts))):
        return None
    if own[0] and _as_wavelengths(firsts) is not None and not re.match(r"(?i)plot|id|name|sample", titles[0]):
        raise DenoiseError(
            "Both its first row and its first column could be the wavelengths. Write wavelength or name in the "
            "first cell, to say what the first column holds."
        )
    values = _numbers(body, own)
    names = firsts if own[0] else [""] * len(body)
    return Found(names, without_fill(values), Spectrum([], at, unit=unit_of("", at)))


def _as_wavelengths(cells: list[str]) -> Array | None:
    """If they are several, nearly all in order, and could be nanometres or micrometres of light."""
    if len(cells) < _FEWEST_TITLES or not all(_NUMBER.fullmatch(cell) and "%" not in cell for cell in cells):
        return None
    at = np.array([float(cell.replace(",", ".")) for cell in cells])
    is_light = at.min() >= 200 or (at.min() >= 0.2 and at.max() < 100 and (at % 1).any())
    return at if is_light and abs(np.sign(np.diff(at)).mean()) > 0.8 else None


def _in_columns(rows: list[Row], lines: list[tuple[int, str]], delimiter: str) -> Found:
    # Under a header, a row of numbers counts even if its wavelength is damaged, so that the damage is reported.
    header = next((number for number, cells in rows if len(cells) > 1 and _WAVELENGTH.match(cells[0])), np.inf)
    numeric = [
        index
        for index, (number, cells) in enumerate(rows)
        if _is_data(cells)
        or (number > header and _fit(["0", *cells[1:]]) == 1 and ":" not in cells[0] and any(cells[1:]))
    ]
    if not numeric:
        raise DenoiseError("It has no table of numbers with the wavelengths in one column and a spectrum in another.")
    above, body = rows[: numeric[0]], rows[numeric[0] : numeric[-1] + 1]
    body = [row for row in body if not re.match(r"#(?![A-Z/0]+([!?]|/A))", row[1][0])]  # A comment, and no #REF!.
    body += [row for row in rows[numeric[-1] + 1 :] if _NUMBER.fullmatch(row[1][0])]  # Damaged rows, and no footnotes.
    preamble = "\n".join(line for number, line in lines if number < body[0][0])
    # A column without any number holds notes, or is empty.
    used = sorted({column for _, cells in body for column, cell in enumerate(cells) if _NUMBER.fullmatch(cell)})
    names = _names(above, preamble, used[-1] + 1, delimiter)
    used = [column for column in used if not re.fullmatch(r"(?i)(note|comment|remark)s?", names[column])]
    if len(axes := [column for column, name in enumerate(names) if _WAVELENGTH.match(name)]) > 1:
        raise DenoiseError("It has several columns of wavelengths. Keep one, or save each spectrum in its own file.")
    axis = axes[0] if axes else used[0]
    own = [column for column in used if column > axis or (column < axis and names[column])]
    own = [column for column in own if not _NO_SPECTRUM.fullmatch(names[column])]
    wavelengths, *values = _numbers(body, [axis, *own]).T
    if not np.isfinite(wavelengths).all():
        raise DenoiseError(f"Line {body[np.isfinite(wavelengths).argmin()][0]} has no wavelength.")
    unit = _UNIT.search(f"{names[axis]} {_field('x units', preamble)}".casefold())
    if (not unit and wavelengths.min() < 100 and not (wavelengths % 1).any()) or _NO_SPECTRUM.fullmatch(names[axis]):
        raise DenoiseError("It has band numbers where the wavelengths should be. Add a column named wavelength.")
    labels, title = [], _field("name", preamble)
    for column, spectrum in zip(own, values):
        is_percent = _PERCENT.search(names[column]) or "percent" in _field("y units", preamble).lower()
        spectrum /= 100 if is_percent and not any("%" in cells[column] for _, cells in body) else 1
        labels.append(re.sub(r"(?i)\.asd$", "", names[column]) or (title if len(own) == 1 else f"column {column + 1}"))
    bands = Spectrum([], wavelengths, unit=unit_of(unit[0] if unit else "", wavelengths))
    return Found(labels, without_fill(np.reshape(values, (len(own), len(body)))), bands)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _fit(cells: list[str]) -> float:
    """The share of the cells that are numbers, among the first and the last."""
    ends = [bool(_NUMBER.fullmatch(cell)) for cell in (*cells[:10], *cells[10:][-10:]) if cell]
    return sum(ends) / max(len(ends), 1) * (len(cells) > 1)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(cells) > 1 and bool(_NUMBER.match(filled[0])) and (_fit(cells) >= 0.5 or _fit(filled[:2]) == 1)


def _numbers(body: list[Row], columns: list[int]) -> Array:
    table, width = [], max(columns) + 1
    for number, cells in body:
        if len(cells) < width:
            raise DenoiseError(f"Line {number} has {len(cells)} values, and the table has {width} columns.")
        for cell in (cells[column] for column in columns):
            if _NUMBER.fullmatch(cell):
                table.append(float(cell.rstrip("%").replace(",", ".")) / (100 if cell.endswith("%") else 1))
            elif _MISSING.fullmatch(cell):
                table.append(np.nan)
            else:
                raise DenoiseError(f"Line {number} has {cell[:40]!r} where a number should be.")
    _check_marks([(number, cells[column]) for number, cells in body for column in columns])
    return np.reshape(table, (-1, len(columns)))


def _check_marks(cells: list[tuple[int, str]]) -> None:
    """A comma or a point is a decimal mark. It may group thousands only if every number that has it looks so."""
    for mark in ",.":
        marked = [(number, cell) for number, cell in cells if mark in cell]
        if marked and all(_GROUPED.fullmatch(cell) for _, cell in marked):
            raise DenoiseError(
                f"Line {marked[0][0]} has {marked[0][1]}, which could have a decimal mark or thousands separators. "
                "Save the numbers without such separators, or with more decimals."
            )


def _names(above: list[Row], preamble: str, width: int, delimiter: str) -> list[str]:
    """One for each column, which is empty if the file gives none."""
    listed = re.findall(r"(?m)^Column \d+: *(.*?)(?:~~\d+)? *$", preamble)
    if len(listed) == width:
        return listed
    headers = [cells for _, cells in above if not re.match(r"[\w .]+:( |$)", " ".join(cells))]
    fitting = [cells for cells in headers if len(cells) >= width and (delimiter != " " or len(cells) == width)]
    if delimiter == " " and not fitting:  # Names with spaces in them.
        fitting = [
            cells for line in preamble.splitlines() if len(cells := re.split(r"\s\s+|\t", line.strip())) == width
        ]
    if fitting:
        named = next((cells for cells in fitting if any(map(_WAVELENGTH.match, cells))), fitting[-1])[:width]
        # A row of units may follow the names.
        return [f"{name} {last}" if _WAVELENGTH.match(name) else name for name, last in zip(named, fitting[-1])]
    if delimiter != " " and headers and len(headers[-1]) > 1:
        raise DenoiseError(
            f"Its header has {len(headers[-1])} names, and its rows have {width} values. If the numbers have decimal "
            "commas, separate them with semicolons."
        )
    return [""] * width


def _field(key: str, preamble: str) -> str:
    found = re.search(rf"(?im)^{key}: *(.*)", preamble)
    return found[1].strip() if found else ""
