"""Where a flight line's nadir runs, and so from which side each of its pixels was seen.

Places are (2, ...) arrays of rows and columns in the mosaic's grid. A pixel's view is its distance from the nadir, in
half widths of the swath: -1 at one edge, and 1 at the other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial

from ..core.cube import Array

_STATIONS_PER_WIDTH = 8  # The footprint is measured this often along the line.
_FULL = 0.88  # A station with this share of the usual width has both of its edges. Others were cut by a boundary.
_STRIP = 0.3  # A footprint with a smaller share of such stations is a corner that was cut off a line.
_EDGE_DEGREES = 17  # The angle that counts as a view of 1, which is the edge of most airborne and drone scanners.
_FEWEST_ANGLES = 8


@dataclass(frozen=True)
class Track:
    normal: Array
    """(2,): a unit vector across the line."""
    stations: Array
    """Distances along the line, in rising order."""
    edges: Array
    """(2, stations): the distances across the line at which the view is -1 and 1."""
    is_strip: bool = True

    @classmethod
    def of(cls, places: Array, step: float) -> Track:
        """From a footprint's pixels, taken every `step`. The line runs the way in which its convex hull is longest."""
        corners = np.hstack([places + step / 2 * np.array([[down], [right]]) for down in (-1, 1) for right in (-1, 1)])
        hull = spatial.ConvexHull(corners.T)
        normals = hull.equations[:, :2]
        normal = normals[np.ptp(normals @ corners[:, hull.vertices], axis=1).argmin()]
        along, across = _turned(normal, places)
        spacing = max(
            np.ptp(across) * len(along) / _bounding_count(along, across, step) / _STATIONS_PER_WIDTH, 2 * step
        )
        numbers, station = np.unique(((along - along.min()) / spacing).astype(int), return_inverse=True)
        edges = np.array([each(across, station, range(len(numbers))) for each in (ndimage.minimum, ndimage.maximum)])
        edges += [[-step / 2], [step / 2]]
        is_full = np.ptp(edges, axis=0) >= _FULL * np.quantile(np.ptp(edges, axis=0), 0.85)
        stations = along.min() + (numbers + 0.5) * spacing
        edges = np.array([np.interp(stations, stations[is_full], each[is_full]) for each in edges])
        return cls(normal, stations, edges, bool(is_full.mean() > _STRIP))

    @property
    def width(self) -> float:
        return float(np.median(np.ptp(self.edges, axis=0)))

    def widened(self, width: float, places: Array) -> Track:
        """A corner of a line has only one of the swath's edges, which is its long side."""
        middle, across = self.edges.mean(), _turned(self.normal, places)[1]
        edges = self.edges[0] + [[0], [width]] if across.mean() < middle else self.edges[1] - [[width], [0]]
        return replace(self, edges=edges)

    def with_angles(self, places: Array, zenith: Array, azimuth: Array) -> Track:
        """From the product's view angles in degrees. At each station, the signed angle is linear in the distance."""
        ways = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]) * zenith
        signed = np.linalg.eigh(ways @ ways.T)[1][:, -1] @ ways
        (along, across), edges = _turned(self.normal, places), self.edges.copy()
        nearest = np.interp(along, self.stations, np.arange(len(self.stations))).round()
        order = nearest.argsort()
        for own in np.split(order, np.flatnonzero(np.diff(nearest[order])) + 1):
            if len(own) >= _FEWEST_ANGLES and np.ptp(signed[own]) > 0.1 and np.ptp(across[own]) > self.width / 4:
                slope, at_zero = np.polyfit(across[own], signed[own], 1)
                edges[:, int(nearest[own[0]])] = -at_zero / slope + np.array([-1, 1]) * _EDGE_DEGREES / abs(slope)
        return replace(self, edges=edges, is_strip=True)

    def seen(self, places: Array) -> tuple[Array, Array]:
        """Each place's distance along the line, and its view."""
        along, across = _turned(self.normal, places)
        low, high = (np.interp(along, self.stations, edge) for edge in self.edges)
        return along, (2 * across - low - high) / (high - low)


def _turned(normal: Array, places: Array) -> tuple[Array, Array]:
    return normal[1] * places[0] - normal[0] * places[1], normal[0] * places[0] + normal[1] * places[1]


def _bounding_count(along: Array, across: Array, step: float) -> float:
    """How many places the rectangle around them would have. A line that bends fills less of it."""
    return float((np.ptp(along) / step + 1) * (np.ptp(across) / step + 1))
