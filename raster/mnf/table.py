"""`TRANSFORM`: the inverse transform and the bands' descriptions as CSV. docs/mnf.md defines this stored format."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...algorithms.core.cube import MAXIMUM_BANDS, Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.estimates.transform import ASIDE, Transform
from ..access.text import decode
from ..metadata.description import Description
from ..metadata.spectrum import Spectrum, unit_of
from ..writing.cells import csv_text, rounded, text_of_cell

VERSION = 1
REFLECTANCE_SCALE = "reflectance scale factor"
_VERSION_COLUMN = "mnf_transform_version"
_TOLERANCE = 1e-4
"""Of a band's standard deviation and mean: how far rounding may move the check pixel. Six digits are enough."""
_LARGEST_FILE = 400_000_000
"""Bytes. That of the most bands which a cube may have is smaller."""
_MOST_COLUMNS = 2 * MAXIMUM_BANDS


@dataclass(frozen=True)
class TransformTable:
    transform: Transform
    bands: Description
    """Of the input. Its size and its place are not stored."""
    run: str
    """The rasters of the same run carry this too."""
    aside: dict[str, str]
    """The names of the files with the samples that were set aside, by kind."""


def _check_pixel(transform: Transform) -> tuple[Array, Array]:
    """The spectrum whose component k is cos(k) standard deviations, and the error to allow in each band."""
    weights, mean = transform.synthesis * np.sqrt(transform.eigenvalues.clip(0)), np.nan_to_num(transform.mean)
    spectrum = mean + (weights * np.cos(np.arange(1, weights.shape[1] + 1))).sum(1)
    return spectrum, _TOLERANCE * (np.abs(mean) + np.linalg.norm(weights, axis=1))


def _check_scale(scales: Array, offsets: Array) -> tuple[Array, Array]:
    """The same for the stored value that stands for 1. A scale such as 0.0000275 is the first thing to be rounded."""
    scales = np.where(scales == 0, np.finfo(np.float32).tiny, scales)
    return (1 - offsets) / scales, _TOLERANCE * (1 + np.abs(offsets)) / np.abs(scales)


def format_table(table: TransformTable) -> str:
    transform, bands, spectrum = table.transform, table.bands, table.bands.spectrum
    count, components = transform.synthesis.shape
    numbers = {
        "wavelength": spectrum.wavelengths,
        "fwhm": spectrum.fwhm,
        "good": spectrum.good,
        "scale": bands.scales,
        "offset": bands.offsets,
        "scale_check": _check_scale(bands.scales, bands.offsets)[0],
        "nodata": bands.nodata,
        "floor": transform.floor,
        "ceiling": transform.ceiling,
        "eigenvalue": np.append(transform.eigenvalues, np.full(count - components, np.nan)),
        "check": _check_pixel(transform)[0],
        "mean": transform.mean,
        **{f"mnf_{number}": weights for number, weights in enumerate(transform.synthesis.T, 1)},
    }
    shared = {
        _VERSION_COLUMN: str(VERSION),
        "run": table.run,
        "bands": str(count),
        "wavelength_unit": spectrum.unit,
        "reflectance_scale_factor": bands.header.get(REFLECTANCE_SCALE, ""),
        **{f"{kind}_file": table.aside.get(kind, "") for kind in ASIDE},
    }
    texts = {name: [text] * count for name, text in shared.items()}
    sums = (transform.sums.get(band, {}).items() for band in range(count))
    texts |= {"name": spectrum.names, "unit": bands.units or [""] * count}
    texts["sum_of"] = [" ".join(f"b{source + 1}*{weight:.7g}" for source, weight in terms) for terms in sums]
    columns = {
        "band": [str(number) for number in range(1, count + 1)],
        **texts,
        **{name: [""] * count if each is None else [rounded(x, 12) for x in each] for name, each in numbers.items()},
    }
    return csv_text([list(columns), *zip(*columns.values())])


def read_table(path: Path) -> TransformTable:
    cells = _Cells(path)
    count = len(cells.rows)
    eigenvalues = cells.numbers("eigenvalue", np.nan)
    weights = sum(bool(re.fullmatch(r"mnf_\d+", name)) for name in cells.names)
    components = max(1, weights, int((~np.isnan(eigenvalues)).sum()))
    transform = Transform(
        cells.numbers("mean", np.nan),
        np.column_stack([cells.numbers(f"mnf_{number + 1}") for number in range(components)]),
        eigenvalues[:components],
        cells.numbers("floor", -np.inf),
        cells.numbers("ceiling", np.inf),
        {band: cells.terms(text) for band, text in enumerate(cells.texts("sum_of")) if text},
    )
    if components > count or np.isnan(transform.eigenvalues).any():
        raise cells.damaged("some eigenvalues are missing")
    scales, offsets = cells.numbers("scale"), cells.numbers("offset")
    for name, (expected, tolerance) in (
        ("check", _check_pixel(transform)),
        ("scale_check", _check_scale(scales, offsets)),
    ):
        if (wrong := np.abs(cells.numbers(name) - expected) > tolerance).any():
            raise cells.damaged(
                f"the numbers of band {wrong.argmax() + 1} were changed, or rounded to fewer than six digits"
            )
    centres, widths, good = (cells.numbers_if_any(name) for name in ("wavelength", "fwhm", "good"))
    unit = unit_of(cells.texts("wavelength_unit")[0], centres)
    factor = cells.numbers_if_any("reflectance_scale_factor")
    bands = replace(
        Description.plain((0, 0), np.dtype(np.float32), [""] * count, np.nan),
        nodata=cells.numbers("nodata", np.nan),
        scales=scales,
        offsets=offsets,
        spectrum=Spectrum(cells.texts("name"), centres, widths, unit, None if good is None else good != 0),
        units=cells.texts("unit"),
        header={} if factor is None else {REFLECTANCE_SCALE: f"{factor[0]:.12g}"},
    )
    files = {kind: Path(cells.texts(f"{kind}_file")[0]).name for kind in ASIDE}
    return TransformTable(transform, bands, cells.texts("run")[0], {kind: name for kind, name in files.items() if name})


class _Cells:
    """The table in the order of its bands, whatever a spreadsheet did to its encoding, separators, rows and columns."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, _read_text(path)
        heading = re.search(rf"(?<![^\r\n])[^\r\n]*{_VERSION_COLUMN}[^\r\n]*", text, re.IGNORECASE)
        if heading is None:
            raise DenoiseError(
                f"{path} is not a transform table, as it has no column {_VERSION_COLUMN}. Choose the CSV file that "
                "Forward MNF wrote as its transform. A table of eigenvalues or an ENVI statistics file will not do."
            )
        separator = max(",;\t|", key=heading[0].count)
        try:
            names, *rows = csv.reader(io.StringIO(text[heading.start() :], newline=""), delimiter=separator)
        except csv.Error as error:
            raise self.damaged(str(error)) from None
        if len(names) > _MOST_COLUMNS:
            raise self.damaged(f"it has over {_MOST_COLUMNS:,} columns, which is the limit")
        self.names = [name.strip().lower() for name in names]
        self.rows = [dict(zip(self.names, row)) for row in rows if any(cell.strip() for cell in row)]
        if not self.rows:
            raise self.damaged("it has no rows")
        if (version := self.numbers(_VERSION_COLUMN).max()) != VERSION:
            raise DenoiseError(
                f"{path} is a transform table of version {version:g}, and this plugin reads version {VERSION}. "
                "Update the plugin."
            )
        numbers, count = self.numbers("band"), self.numbers("bands")[0]
        if count != len(numbers) or sorted(numbers) != list(range(1, len(numbers) + 1)):
            raise self.damaged(f"it has {len(numbers)} rows, and should have one for each of the bands 1 to {count:g}")
        self.rows = [self.rows[index] for index in np.argsort(numbers)]

    def damaged(self, cause: str) -> DenoiseError:
        return DenoiseError(
            f"The transform table {self.path} cannot be used: {cause}. Use the file as Forward MNF wrote it, or run "
            "Forward MNF again with the same settings, which gives the same components."
        )

    def texts(self, name: str) -> list[str]:
        if name not in self.names:
            raise self.damaged(f"the column {name} is missing")
        if self.names.count(name) > 1:
            raise self.damaged(f"it has more than one column called {name}")
        return [text_of_cell(row.get(name, "")) for row in self.rows]

    def numbers(self, name: str, blank: float | None = None) -> Array:
        """`blank` is what an empty cell means, where one is allowed."""
        values = []
        for cell in self.texts(name):
            if re.fullmatch(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d{1,3})?", cell):
                values.append(float(cell.replace(",", ".")))
            elif cell or blank is None:
                raise self.damaged(f"the column {name} has {repr(cell[:30]) if cell else 'an empty cell'} for a number")
            else:
                values.append(blank)
        return np.array(values)

    def terms(self, text: str) -> dict[int, float]:
        """The weights by band index, from such as "b9*0.5 b11*0.5"."""
        terms = [re.fullmatch(r"b(\d{1,5})\*(-?\d+(?:\.\d*)?(e[-+]\d+)?)", term) for term in text.split()]
        if not all(term and 1 <= int(term[1]) <= len(self.rows) for term in terms):
            raise self.damaged(f"the column sum_of has {text[:30]!r}")
        return {int(term[1]) - 1: float(term[2]) for term in terms if term}

    def numbers_if_any(self, name: str) -> Array | None:
        return self.numbers(name) if any(self.texts(name)) else None


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes() if path.stat().st_size <= _LARGEST_FILE else b""
    except OSError as error:
        raise DenoiseError(f"Cannot read the transform table {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DenoiseError(
            f"{path} is a spreadsheet's own file. Save it as CSV, or use the file that Forward MNF wrote."
        )
    return decode(raw)
