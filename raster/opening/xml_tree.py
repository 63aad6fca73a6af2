"""Read a product's XML: with no entities, nothing fetched, and within a size."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.files import read_start

LARGEST_XML = 32_000_000
_MOST_ELEMENTS = 1_000_000


@dataclass
class Element:
    tag: str
    attributes: dict[str, str] = field(default_factory=dict)
    text: str = ""
    children: list[Element] = field(default_factory=list)

    def all(self, path: str) -> list[Element]:
        """By tags from here down, with slashes between them. A star stands for any tag."""
        found = [self]
        for tag in path.split("/"):
            found = [child for element in found for child in element.children if tag in (child.tag, "*")]
        return found

    def text_of(self, path: str) -> str:
        return next((element.text.strip() for element in self.all(path)), "")


def numbers_in(elements: list[Element], tag: str) -> Array:
    """One from each element."""
    try:
        values = np.array([float(element.text_of(tag)) for element in elements])
    except ValueError:
        raise DenoiseError(f"a {tag} is missing or is not a number") from None
    if not np.isfinite(values).all():
        raise DenoiseError(f"a {tag} is not finite")
    return values


def read_xml(path: str) -> Element:
    """The root. An error gives the reason alone, for the caller's sentence."""
    if len(raw := read_start(path, LARGEST_XML + 1)) > LARGEST_XML:
        raise DenoiseError(f"it is larger than {LARGEST_XML // 1_000_000} MB, the limit for XML")
    if raw.count(b"<") > 2 * _MOST_ELEMENTS:
        raise DenoiseError(f"it has over {_MOST_ELEMENTS:,} elements, the limit for XML")
    parser, trail = expat.ParserCreate(), [Element("")]

    def start(tag: str, attributes: dict[str, str]) -> None:
        trail[-1].children.append(element := Element(tag.rpartition(":")[2], attributes))
        trail.append(element)

    def add_text(text: str) -> None:
        if not trail[-1].children:
            trail[-1].text += text

    def refuse(*_: Any) -> None:
        raise DenoiseError("it declares a document type, which could define entities")

    parser.buffer_text, parser.buffer_size = True, 1 << 20
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: trail.pop()
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = add_text, refuse
    try:
        parser.Parse(raw, True)
    except (expat.ExpatError, LookupError, ValueError) as error:  # The last two are for unknown encodings.
        raise DenoiseError(f"it is not whole, well-formed XML: {error}") from None
    return trail[0].children[0]
