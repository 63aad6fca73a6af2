"""ENVI headers as text: read the forms that people save, and write one plain form."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError

_FIELD = re.compile(r"^[^\S\n]*([^=;{}\n]{1,200})=(\s*\{[^}]*\}?|[^\n]*)", re.MULTILINE)
_LINE_LENGTH = 100  # GDAL drops the rest of a header after a line of 10,000 characters.


def field_name(key: str) -> str:
    """One spelling for a key, whichever case it has and whether GDAL has put underscores in it."""
    return " ".join(key.lower().replace("_", " ").split())


def parse_header(text: str) -> dict[str, str]:
    """Fields by their lower-case names. A list keeps its braces."""
    text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff \t\n")
    if text[:4].upper() != "ENVI":
        raise DenoiseError("The header does not start with the word ENVI.")
    fields = {}
    for match in _FIELD.finditer(re.sub(r"(?m)^[ \t]*;.*", "", text)):
        name, value = field_name(match[1]), " ".join(match[2].split())
        if value.startswith("{") and not value.endswith("}"):
            raise DenoiseError(f"The header's list {name!r} has no closing brace.")
        fields[name] = value
    return fields


def split_list(value: str) -> list[str]:
    items = [item.strip() for item in value.strip().strip("{}[]").split(",")]
    return items[:-1] if items[-1] == "" else items


def number_list(name: str, value: str, count: int) -> Array:
    """Exactly `count` finite numbers."""
    items = re.findall(r"[^\s,;{}\[\]]+", value)
    try:
        numbers = np.array([float(item) for item in items])
    except ValueError as error:
        raise DenoiseError(f"The list {name!r} holds something that is not a number ({error}).") from None
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise DenoiseError(f"The list {name!r} has {np.isfinite(numbers).sum()} numbers for {count} bands.")
    return numbers


def plain(value: str) -> str:
    """Text that can neither open nor close a list, nor start a field of its own."""
    printable = "".join(" " if unicodedata.category(letter)[0] in "CZ" else letter for letter in value)
    return printable.translate(str.maketrans("{}=", "():")).strip()


def format_list(items: Iterable[object]) -> str:
    return "{" + ", ".join(plain(str(item)).replace(",", ";").lstrip("; ") for item in items) + "}"


def render_header(fields: dict[str, str]) -> str:
    lines = ["ENVI"]
    for name, value in fields.items():
        if value.startswith("{") and value.endswith("}"):
            inside = " ".join(value[1:-1].translate(str.maketrans("{}", "()")).split())
            # The map's fields stay on one line, as GDAL expects them.
            if name not in ("map info", "coordinate system string", "projection info"):
                inside = re.sub(rf"(.{{{_LINE_LENGTH},}}?,) ?(?!\s*;)", "\\1\n ", inside)
            value = "{" + inside + "}"
        else:
            value = plain(value)[:9000]
        lines.append(f"{plain(name)} = {value}")
    return "\n".join(lines) + "\n"
