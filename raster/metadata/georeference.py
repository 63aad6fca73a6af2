"""Where a raster lies: on a grid, or by control points, RPCs or geolocation arrays."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace

from osgeo import gdal, osr

from ...algorithms.core.windows import Window
from ..access.gdal_calls import metadata, text
from .envi_header import format_list

UNPLACED = (0.0, 1.0, 0.0, 0.0, 0.0, -1.0)
"""QGIS hangs a raster without georeferencing below the origin."""
_RPC_ORDER = [
    *(f"{axis}_{part}" for part in ("OFF", "SCALE") for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")),
    *(f"{axis}_{part}_COEFF" for axis in ("LINE", "SAMP") for part in ("NUM", "DEN")),
]
GEOLOCATION_ENDING, _RELATIVE = ".geolocation.tif", "_RELATIVE_TO_SOURCE"
_RPC_TERMS, _RPC_TILE = 90, ("TILE_ROW_OFFSET", "TILE_COL_OFFSET", "ENVI_RPC_EMULATION")


@dataclass(frozen=True)
class Georeference:
    transform: tuple[float, ...] | None = None
    crs: str = ""
    gcps: list[tuple[float, float, float, float, float, str, str]] = field(default_factory=list)
    gcp_crs: str = ""
    domains: dict[str, dict[str, str]] = field(default_factory=dict)
    """The RPC and GEOLOCATION metadata."""

    @classmethod
    def of(cls, dataset: gdal.Dataset) -> Georeference:
        transform = dataset.GetGeoTransform(can_return_null=True)
        domains = {domain: items for domain in ("RPC", "GEOLOCATION") if (items := metadata(dataset, domain))}
        for key in "X_DATASET", "Y_DATASET":
            if (arrays := domains.get("GEOLOCATION", {})).pop(key + _RELATIVE, "") == "YES":
                arrays[key] = os.path.join(os.path.dirname(text(dataset.GetDescription())), arrays[key])
        return cls(
            None if transform in (None, (0, 1, 0, 0, 0, 1)) else tuple(transform),
            _wkt(dataset.GetSpatialRef()),
            [(p.GCPX, p.GCPY, p.GCPZ, p.GCPPixel, p.GCPLine, p.Info, p.Id) for p in dataset.GetGCPs()],
            _wkt(dataset.GetGCPSpatialRef()),
            domains,
        )

    @property
    def is_swath(self) -> bool:
        """Whether the pixels have places, but lie on no map grid."""
        return not self.transform and bool(self.gcps or self.domains)

    def of_window(self, window: Window) -> Georeference:
        """That of a part of the raster, which then lies where it did, even if the raster has no place."""
        row, column, transform = window.row, window.column, self.transform
        if not self.is_swath:
            x, width, x_skew, y, y_skew, height = transform or UNPLACED
            transform = (
                x + column * width + row * x_skew,
                width,
                x_skew,
                y + column * y_skew + row * height,
                y_skew,
                height,
            )
        gcps = [(x, y, z, at - column, line - row, info, name) for x, y, z, at, line, info, name in self.gcps]
        shifts = {"LINE_OFF": row, "SAMP_OFF": column, "LINE_OFFSET": row, "PIXEL_OFFSET": column}
        domains = {
            domain: items | {key: f"{float(items[key].split()[0]) - shifts[key]:.15g}" for key in items.keys() & shifts}
            for domain, items in self.domains.items()
        }
        return replace(self, transform=transform, gcps=gcps, domains=domains)

    def beside(self, output: str) -> Georeference:
        """With any geolocation arrays in the file that lies beside an output of this name."""
        if "GEOLOCATION" not in self.domains:
            return self
        items = {"X_BAND": "1", "Y_BAND": "2"}
        for key in "X_DATASET", "Y_DATASET":
            items |= {key: output + GEOLOCATION_ENDING, key + _RELATIVE: "YES"}
        return replace(self, domains={**self.domains, "GEOLOCATION": self.domains["GEOLOCATION"] | items})

    def adds_nothing_to(self, crs: str) -> bool:
        """Whether its own CRS is that one, or is none."""
        own = reference(self.crs)
        return not self.crs or bool(own.IsLocal()) or (bool(crs) and bool(own.IsSame(reference(crs))))

    def header_fields(self) -> dict[str, str]:
        """As ENVI has them. GDAL leaves RPCs out of a header, and writes points in any CRS as if in degrees."""
        fields, rpc = {}, self.domains.get("RPC", {})
        terms = " ".join(rpc.get(name, "") for name in _RPC_ORDER)
        if len(values := re.findall(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", terms)) == _RPC_TERMS:
            fields["rpc info"] = format_list([*values, *(rpc.get(name, "0") for name in _RPC_TILE)])
        if self.gcps and self.gcp_crs and not self.transform:
            to_degrees = osr.CoordinateTransformation(reference(self.gcp_crs), reference(epsg(4326)))
            points = [
                (column + 1, row + 1, *to_degrees.TransformPoint(x, y)[1::-1]) for x, y, _, column, row, *_ in self.gcps
            ]
            fields["geo points"] = format_list(f"{value:.12g}" for point in points for value in point)
        return fields

    def write_to(self, dataset: gdal.Dataset) -> None:
        if self.transform:
            dataset.SetGeoTransform(self.transform)
        if self.crs:
            dataset.SetProjection(self.crs)
        if self.gcps and not self.transform:
            dataset.SetGCPs([gdal.GCP(*point) for point in self.gcps], self.gcp_crs)
        for domain, items in self.domains.items():
            dataset.SetMetadata(items, domain)


def geolocation(longitudes: str, latitudes: str, **changes: str) -> Georeference:
    """By the names of two rasters that give the centre of each pixel."""
    items = {"SRS": epsg(4326), "PIXEL_OFFSET": "0", "LINE_OFFSET": "0", "PIXEL_STEP": "1", "LINE_STEP": "1"}
    items |= {"X_DATASET": longitudes, "X_BAND": "1", "Y_DATASET": latitudes, "Y_BAND": "1"}
    return Georeference(domains={"GEOLOCATION": items | {"GEOREFERENCING_CONVENTION": "PIXEL_CENTER"} | changes})


def _wkt(crs: osr.SpatialReference | None) -> str:
    return "" if crs is None else str(crs.ExportToWkt(["FORMAT=WKT2_2018"]))


def reference(wkt: str) -> osr.SpatialReference:
    """With east before north, whatever the CRS's own order."""
    crs = osr.SpatialReference(wkt)
    crs.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return crs


def epsg(code: float | None) -> str:
    """Nothing for no code."""
    crs = osr.SpatialReference()
    if code is not None and crs.ImportFromEPSG(int(code)):
        raise RuntimeError(f"the EPSG code {code:g} is not known")
    return "" if code is None else str(crs.ExportToWkt())
