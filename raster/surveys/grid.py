"""The one grid that all flight lines are brought onto."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from osgeo import gdal, osr

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.windows import Window
from ..access.gdal_calls import checked, closed_after, open_raster
from ..metadata.description import Description
from ..metadata.georeference import Georeference, reference

_SLIVER = 0.02  # Of a pixel. A line that is no further off the grid is not resampled.
_ALIKE = 1.25  # Pixels that differ in size by less keep their spectra, and are taken by nearest neighbour.
_MOST_PIXELS = 2**31


@dataclass(frozen=True)
class Grid:
    georeference: Georeference
    shape: tuple[int, int] = 0, 0

    @classmethod
    def around(cls, lines: list[Description]) -> Grid:
        """In the first line's CRS. It is that line's grid if all are turned alike, and else north is up."""
        grid = cls(Georeference(lines[0].georeference.transform, lines[0].georeference.crs))
        steps = np.array([grid._steps(line) for line in lines])
        if not np.allclose(steps, np.eye(2), 0, 1e-4):
            x, width, x_skew, y, y_skew, height = grid.georeference.transform or ()
            size = np.median(np.sqrt(np.abs(np.linalg.det(steps))))
            size = 1 if 1 / _ALIKE < size < _ALIKE else size
            upright = x, size * np.hypot(width, y_skew), 0, y, 0, -size * np.hypot(x_skew, height)
            grid = cls(Georeference(upright, grid.georeference.crs))
        windows = [grid.window_of(line) for line in lines]
        top, left = min(each.row for each in windows), min(each.column for each in windows)
        shape = max(each.bottom for each in windows) - top, max(each.right for each in windows) - left
        if shape[0] * shape[1] > _MOST_PIXELS:
            raise DenoiseError(
                f"The lines lie so far apart that their mosaic would have {shape[0]:,} rows and {shape[1]:,} columns. "
                "Check each line's CRS, and that all belong to one survey."
            )
        return cls(grid.georeference.of_window(Window(top, left, *shape)), shape)

    def places(self, line: Description, places: Array) -> Array:
        """From a line's (2, any) rows and columns to the grid's. A pixel's corner is a whole number."""
        own, ours = (np.reshape(each.georeference.transform or (), (2, 3)) for each in (line, self))
        points = own[:, :1] + own[:, 1:] @ places[::-1]
        if (crs := line.georeference.crs) and not line.georeference.adds_nothing_to(self.georeference.crs):
            project = osr.CoordinateTransformation(reference(crs), reference(self.georeference.crs))
            points = np.transpose(project.TransformPoints(points.T.tolist()))[:2]
        if not np.isfinite(points).all():
            raise DenoiseError("A line lies outside the area of the first line's CRS. Check each line's CRS.")
        return np.asarray(np.linalg.solve(ours[:, 1:], points - ours[:, :1])[::-1])

    def window_of(self, line: Description) -> Window:
        places = self.places(line, _lattice(line))
        first, last = np.floor(places.min(1) + _SLIVER).astype(int), np.ceil(places.max(1) - _SLIVER).astype(int)
        return Window(*first.tolist(), *(last - first).tolist())

    def has(self, line: Description) -> bool:
        """Whether the line's pixels are the grid's own."""
        moved = self.places(line, lattice := _lattice(line)) - lattice
        return bool(np.abs(moved - moved[:, :1].round()).max() < _SLIVER)

    def resample(self, line: Description, name: str, target: str, feedback: Feedback) -> None:
        """To a GeoTIFF over the line's window."""
        size, window = np.sqrt(abs(np.linalg.det(self._steps(line)))), self.window_of(line)
        options = ["TILED=YES", "INTERLEAVE=BAND", "BIGTIFF=IF_SAFER"]
        driver, shape = gdal.GetDriverByName("GTiff"), (window.columns, window.rows, line.shape[0])
        with closed_after(checked(driver.Create(target, *shape, gdal.GDT_Float32, options))) as dataset:
            self.georeference.of_window(window).write_to(dataset)
            done = gdal.Warp(
                dataset,
                open_raster(name),
                resampleAlg="near" if 1 / _ALIKE < size < _ALIKE else "bilinear",
                dstNodata=np.nan,
                warpOptions=["INIT_DEST=NO_DATA", "UNIFIED_SRC_NODATA=NO", "OPTIMIZE_SIZE=YES"],
                callback=lambda share, *_: feedback.progress(share) or not feedback.cancelled(),
            )
            feedback.check()
            checked(done or None)

    def _steps(self, line: Description) -> Array:
        """(2, 2): one of the line's rows and one of its columns, in the grid's."""
        places = self.places(line, np.array([[0.0, 1, 0], [0, 0, 1]]))
        return np.asarray(places[:, 1:] - places[:, :1])


def _lattice(line: Description) -> Array:
    return np.reshape(np.meshgrid(*(np.linspace(0, size, 11) for size in line.shape[1:])), (2, -1))
