"""Spectra in a table of text, as spreadsheets, ENVI's plot window and the ECOSTRESS library save them."""

from __future__ import annotations

import csv
import re

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..metadata.spectrum import Spectrum, unit_of

Row = tuple[int, list[str]]
"""A line's number, and its cells."""
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MISSING = re.compile(r"|-+|[-+]?(nan|inf)|#?n/?a|null|none", re.IGNORECASE)
_WAVELENGTH = re.compile(r"\W*(wave ?(length|number)|wa?vl|wl(?![a-z])|lambda|λ|(nm|[uµμ]m)\W*$)", re.IGNORECASE)
_UNIT = re.compile(r"(?<![a-z])(nm|[uμ]m|(nano|micro)met(er|re)s?|microns?|wave ?number|cm\W*1)(?![a-z])")
_NO_SPECTRUM = re.compile(r"(band|channel|index|id|fwhm|bbl)([ _]?\(?(number|nm|[uµμ]m)\)?)?", re.IGNORECASE)
_DELIMITERS = "\t", ";", ",", "|", " "
_TRIAL_LINES = 300


def read_table(text: str, title: str) -> tuple[list[str], Array, Spectrum]:
    """Names, (spectra, bands) and the bands. Spectra are in columns, or else in rows under a row of wavelengths."""
    lines = list(enumerate(re.split(r"\r\n?|\n", text.replace("\u2212", "-")), 1))
    lines = [(number, line) for number, line in lines if line.strip()]
    # Of the delimiters, the right one leaves the fewest cells that are no numbers. The end has no titles to mislead.
    delimiter = max(_DELIMITERS, key=lambda one: sum(_fit(_cells(line, one)) for _, line in lines[-_TRIAL_LINES:]))
    rows = [(number, cells) for number, line in lines if any(cells := _cells(line, delimiter))]
    rows = _turned(rows) or rows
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
    for number, cells in rows[numeric[-1] + 1 :]:
        if _NUMBER.fullmatch(cells[0]):  # It is a damaged row, and no footnote.
            body.append((number, cells))
    table = _numbers(body)
    preamble = "\n".join(line for number, line in lines if number < body[0][0])
    names = _names(above, preamble, table.shape[1], delimiter)
    axes = [column for column, name in enumerate(names) if _WAVELENGTH.match(name)]
    if len(axes) > 1:
        raise DenoiseError("It has several columns of wavelengths. Keep one, or save each spectrum in its own file.")
    used = np.flatnonzero(np.isfinite(table).any(0)).tolist()
    axis = axes[0] if axes else used[0]
    if not np.isfinite(wavelengths := table[:, axis]).all():
        raise DenoiseError(f"Line {body[np.isfinite(wavelengths).argmin()][0]} has no wavelength.")
    unit = _UNIT.search(f"{names[axis]} {_field('x units', preamble)}".casefold())
    own = [column for column in used if column > axis or (column < axis and names[column])]
    own = [column for column in own if not _NO_SPECTRUM.fullmatch(names[column])]
    title = _field("name", preamble) or title
    labels = [names[column] or (title if len(own) == 1 else f"{title}, column {column + 1}") for column in own]
    values = table[:, own].T / (100 if "percent" in _field("y units", preamble).lower() else 1)
    return labels, values, Spectrum([], wavelengths, unit=unit_of(unit[0] if unit else "", wavelengths))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _fit(cells: list[str]) -> float:
    return np.mean([bool(_NUMBER.fullmatch(cell)) for cell in cells[:20] if cell] or 0).item() * (len(cells) > 1)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(cells) > 1 and bool(_NUMBER.match(filled[0])) and _fit(cells) >= 0.5


def _turned(rows: list[Row]) -> list[Row]:
    """The transpose, if there is a name and then numbers in every row from some row on. Otherwise empty."""
    wide = [row for row in rows if len(row[1]) > 3 and _fit(row[1][1:]) >= 0.5]
    if len(wide) < 2 or len(wide[0][1]) <= len(wide) or any(_NUMBER.fullmatch(cells[0]) for _, cells in wide):
        return []
    _numbers([(number, cells[1:]) for number, cells in wide])  # Errors name the file's own lines.
    columns = zip(["wavelength " + wide[0][1][0], *wide[0][1][1:]], *(cells for _, cells in wide[1:]))
    return [(wide[0][0], list(cells)) for cells in columns]


def _numbers(body: list[Row]) -> Array:
    width, table = len(body[0][1]), []
    for number, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise DenoiseError(f"Line {number} has {len(cells)} values, and line {body[0][0]} has {width}.")
        for cell in cells[:width]:
            if _NUMBER.fullmatch(cell):
                table.append(float(cell.replace(",", ".")))
            elif _MISSING.fullmatch(cell):
                table.append(np.nan)
            else:
                raise DenoiseError(f"Line {number} has {cell[:40]!r} where a number should be.")
    return np.reshape(table, (-1, width))


def _names(above: list[Row], preamble: str, width: int, delimiter: str) -> list[str]:
    """One for each column, which is empty if the file gives none."""
    listed = re.findall(r"(?m)^Column \d+: *(.*?)(?:~~\d+)? *$", preamble)
    if len(listed) == width:
        return listed
    headers = [cells for _, cells in above if not re.match(r"[\w .]+:( |$)", " ".join(cells))]
    fitting = [cells for cells in headers if len(cells) >= width and not any(cells[width:])]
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
