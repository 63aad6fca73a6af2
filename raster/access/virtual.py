"""The sources of a virtual raster, as text. GDAL's own calls would open each file, which may not be in place yet."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable

from ...algorithms.core.windows import Window


def simple_source(name: str, band: int, window: Window, row: int = 0, is_relative: bool = False) -> str:
    """A window of a band's stored values, which starts at `row` of the virtual raster."""
    size = f'xSize="{window.columns}" ySize="{window.rows}"'
    return (
        f'  <SimpleSource><SourceFilename relativeToVRT="{int(is_relative)}">{html.escape(name, quote=False)}'
        f'</SourceFilename><SourceBand>{band}</SourceBand><SrcRect xOff="{window.column}" yOff="{window.row}" {size}/>'
        f'<DstRect xOff="0" yOff="{row}" {size}/></SimpleSource>\n  '
    )


def with_sources(vrt: str, by_band: Iterable[str]) -> str:
    """The text of a virtual raster whose bands have no sources, with these."""
    *bands, end = re.sub(r"(<VRTRasterBand[^>]*?) ?/>", r"\1></VRTRasterBand>", vrt).split("</VRTRasterBand>")
    return "</VRTRasterBand>".join([*(band + sources for band, sources in zip(bands, by_band)), end])
