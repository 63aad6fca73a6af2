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
_STEEPEST = 0.5  # The tangent of the most that a line turns from its heading.
_HEADING_STATIONS = 3  # A cut line keeps the heading that it had over so many stations.
_EDGE_DEGREES = 17  # The angle that counts as a view of 1, which is the edge of most airborne and drone scanners.
_LEAST_DEGREES = 0.5  # Angles that change by less across a line show no nadir.


@dataclass(frozen=True)
class Track:
    normal: Array
    """(2,): a unit vector across the line."""
    stations: Array
    """Distances along the line, in rising order."""
    edges: Array
    """(2, stations): the distances across the line at which the view is -1 and 1."""
    outline: Array
    """Likewise, the footprint's own edges. A boundary may have cut them off."""

    @classmethod
    def of(cls, places: Array, step: float) -> Track:
        """From a footprint's pixels, taken every `step`. Its convex hull is narrowest across the line."""
        corners = np.hstack([places + step / 2 * np.array([[down], [right]]) for down in (-1, 1) for right in (-1, 1)])
        hull = spatial.ConvexHull(corners.T)
        normals = hull.equations[:, :2]
        normal = normals[np.ptp(normals @ corners[:, hull.vertices], axis=1).argmin()]
        along, across = _turned(normal, places)
        spacing = max(len(along) * step**2 / (np.ptp(along) + step) / _STATIONS_PER_WIDTH, 2 * step)
        numbers, station = np.unique(((along - along.min()) / spacing).astype(int), return_inverse=True)
        outline = np.array([each(across, station, range(len(numbers))) for each in (ndimage.minimum, ndimage.maximum)])
        outline += [[-step / 2], [step / 2]]
        stations = along.min() + (numbers + 0.5) * spacing
        return cls(normal, stations, _continued(outline, _STEEPEST * spacing), outline)

    @property
    def width(self) -> float:
        return float(np.median(np.ptp(self.edges, axis=0)))

    @property
    def is_cut(self) -> bool:
        """Whether the footprint tapers along most of its length."""
        middle, wide = np.quantile(np.ptp(self.outline, axis=0), [0.5, 0.85])
        return bool(middle < _FULL * wide)

    def with_angles(self, places: Array, zenith: Array, azimuth: Array) -> Track:
        """From the product's view angles in degrees. At each station, the signed angle is linear in the distance."""
        ways = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]) * zenith
        signed = np.linalg.eigh(ways @ ways.T)[1][:, -1] @ ways
        along, across = _turned(self.normal, places)
        slope = np.linalg.lstsq(np.c_[across, along, np.ones(len(along))], signed, rcond=None)[0][0]
        if not abs(slope) * np.ptp(across) > _LEAST_DEGREES:
            return self
        nearest = np.interp(along, self.stations, np.arange(len(self.stations))).round().astype(int)
        counts, sums = (np.bincount(nearest, each, len(self.stations)) for each in (None, across - signed / slope))
        nadir = np.interp(self.stations, self.stations[counts > 0], (sums / counts.clip(1))[counts > 0])
        return replace(self, edges=nadir + np.array([[-1], [1]]) * _EDGE_DEGREES / abs(slope))

    def seen(self, places: Array) -> tuple[Array, Array]:
        """Each place's distance along the line, and its view."""
        along, across = _turned(self.normal, places)
        low, high = (np.interp(along, self.stations, edge) for edge in self.edges)
        return along, (2 * across - low - high) / (high - low)


def _turned(normal: Array, places: Array) -> tuple[Array, Array]:
    return normal[1] * places[0] - normal[0] * places[1], normal[0] * places[0] + normal[1] * places[1]


def _continued(outline: Array, most: float) -> Array:
    """Where the footprint is narrow, the swath's edge is the one that keeps the line's heading, to within so much."""
    edges, widths = outline.copy(), np.ptp(outline, axis=0)
    first = int((is_full := widths >= _FULL * np.quantile(widths, 0.85)).argmax())
    onwards = [(at, at - 1, max(at - 1 - _HEADING_STATIONS, first)) for at in range(first, len(widths))]
    backwards = [(at, at + 1, min(at + 1 + _HEADING_STATIONS, len(widths) - 1)) for at in range(first)[::-1]]
    for station, known, behind in onwards + backwards:
        if not is_full[station]:
            # A bend moves both edges alike. If only one moves, a boundary has begun to cut it.
            heading = np.median([0, *(edges[:, known] - edges[:, behind])]) / max(abs(known - behind), 1)
            expected = edges[:, known] + heading
            turn = min(outline[:, station] - expected, key=abs)
            edges[:, station] = expected + turn * (abs(turn) <= most)
    return edges


def completed(tracks: list[Track], middle: Array) -> list[Track]:
    """A corner that was cut off a line is as wide as the whole lines. Its own edge faces the survey's `middle`."""
    width, done = np.median([track.width for track in tracks if not track.is_cut] or [0]), []
    for track in tracks:
        low, high = track.outline
        is_beyond = track.edges.mean() > track.normal @ middle
        edges = np.array([low, low + width] if is_beyond else [high - width, high])
        done.append(replace(track, edges=edges) if track.is_cut and track.width < _FULL * width else track)
    return done
