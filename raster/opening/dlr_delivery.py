"""How DLR delivers EnMAP and DESIS: a SPECTRAL_IMAGE and a METADATA.XML that share a stem."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import Callable

from ...algorithms.core.errors import DenoiseError
from ..access.files import beside, read_start, siblings
from ..access.gdal_calls import file_size
from .given import Given, SeveralCubes
from .stored import Stored
from .xml_tree import Element, read_xml

XML = r"(?P<stem>.*-)?METADATA(\.XML){1,2}"
"""DLR's Geoservice may double the extension."""
_ENDING = r"(_COG)?\.(TIFF?|GEOTIFF|BSQ|BIL|BIP|JP2)"
_IMAGE = r"(?P<stem>.*-|)SPECTRAL_IMAGE(_(?P<detector>VNIR|SWIR))?" + _ENDING
_LAYERS = rf"(SPECTRAL_IMAGE|QL(_PIXELMASK|_IMAGE|_QUALITY(_[A-Z]+|-\d)?)?)(_VNIR|_SWIR)?({_ENDING}|\.HDR)"


def _match(pattern: str, path: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, os.path.basename(path), re.IGNORECASE)


@dataclass(frozen=True)
class Delivery:
    given: Given
    stem: str
    xml: str | None

    @classmethod
    def around(cls, given: Given) -> Delivery | None:
        if (match := _match(XML, given.name) or _match(_IMAGE, given.name)) is None or file_size(given.name) is None:
            return None
        stem = match["stem"] or ""
        names = [start + "METADATA" + ".XML" * times for start in (stem, "") for times in (1, 2)]
        xml = given.name if _match(XML, given.name) else beside(given.name, *names)
        return cls(given, stem, xml)

    @classmethod
    def of(cls, given: Given) -> Delivery:
        """For a format that has claimed the name."""
        return cls.around(given) or cls(given, "", None)

    def is_from(self, mission: str, root: str) -> bool:
        """By its names or, where those were changed, by the root of its XML."""
        return self.stem.upper().startswith(mission) or bool(
            self.xml and f"<{root}".encode() in read_start(self.xml, 999)
        )

    def image(self) -> Given:
        if self.given.name != self.xml:
            return self.given
        matches = {path: match for path in siblings(self.xml) if (match := _match(_IMAGE, path))}
        images = [path for path, match in matches.items() if self.stem.lower() in ("", match["stem"].lower())]
        if not images:
            raise DenoiseError(f"There is no {self.stem}SPECTRAL_IMAGE beside {self.xml}. Unpack the whole product.")
        if len(images) > 1:
            why = "Its VNIR and SWIR images are not co-registered, so denoise them one at a time. " * bool(
                detector_of(images[0])
            )
            raise SeveralCubes(f"{self.xml} describes several cubes. {why}".strip(), images)
        return self.given.leads_to(images[0])

    def completed(self, cube: Stored, describe: Callable[[Stored, Element], Stored]) -> Stored:
        """A sidecar at fault is an error if it is what the user chose, and else is left out with a warning."""
        others = [path for path in siblings(self.given.name) if _match(re.escape(self.stem) + _LAYERS, path)]
        cube = replace(cube, companions=others)
        if self.xml is None:
            return cube
        cube = replace(cube, files=[*cube.files, self.xml])
        try:
            return describe(cube, read_xml(self.xml))
        except DenoiseError as error:
            if self.given.name == self.xml:
                raise DenoiseError(f"Cannot use {self.xml}: {error}. Download the product again.") from None
            self.given.warn(
                f"{self.xml} is ignored, because {error}. The wavelengths, scale factors and fill value may be missing."
            )
            return cube


def detector_of(image: str) -> str:
    """VNIR or SWIR, or nothing for a cube of both."""
    match = _match(_IMAGE, image)
    return (match["detector"] or "").upper() if match else ""


def layer_beside(image: str, layer: str) -> str:
    """Another raster of the image's delivery, such as QL_PIXELMASK. An error gives the reason alone."""
    stem = match["stem"] if (match := _match(_IMAGE, image)) else ""
    if not (found := [path for path in siblings(image) if _match(re.escape(stem + layer) + _ENDING, path)]):
        raise DenoiseError(f"there is no {stem}{layer}.TIF beside the image")
    return found[0]


def check_same(what: str, pattern: str, image: str, stated: str) -> None:
    """Where both the image's name and the XML have such a part, they must agree."""
    ours, theirs = (re.search(pattern, text.upper()) for text in (os.path.basename(image), stated))
    if ours and theirs and ours[0] != theirs[0]:
        raise DenoiseError(f"it is for the {what} {theirs[0]}, but the image is for {ours[0]}")
