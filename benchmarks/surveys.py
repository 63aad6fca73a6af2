"""Simulated flight lines over known ground, and how much of the error of plot means a mosaic leaves.

The view's effect follows the model of Rahman, Pinty and Verstraete (1993), with a hot spot. The fit lacks it.
"""

import json
from dataclasses import dataclass, replace

import numpy as np
import polishing
from cubes import print_table
from osgeo import gdal, gdal_array, osr
from scipy import ndimage

from hsi_denoise import Feedback
from hsi_denoise.raster.running.outputs import Outputs
from hsi_denoise.raster.surveys.lines import GivenLine
from hsi_denoise.raster.surveys.mosaic import write_mosaic

SIDE, WIDTH, PLOT, BANDS = 240, 64, 12, np.s_[::6]
TRANSFORM, EPSG = (400_000, 0.5, 0, 5_000_000, 0, -0.5), 32632


@dataclass(frozen=True)
class Flight:
    degrees: float = 10
    overlap: float = 0.35
    crossing: int = 0
    """How many lines are flown across the others."""
    bend: float = 0
    """In pixels, between a line's middle and its ends."""
    shadow: float = 0
    """The share of the light that a cloud takes from a part of one line."""
    shifts: float = 0
    """The standard deviation of each line's error of position, in whole pixels."""
    sun_moves: float = 0
    """In degrees of azimuth, from the first line to the last."""
    edge_degrees: float = 15
    light: float = 1
    """The size of all errors of light."""


FLIGHTS = {
    "Parallel lines": Flight(),
    "Two lines across them": Flight(crossing=2),
    "Lines that bend": Flight(bend=25),
    "A cloud's shadow on one line": Flight(shadow=0.5),
    "A tenth of overlap": Flight(overlap=0.1),
    "Lines about three pixels out of register": Flight(shifts=2.1),
    "A wide view into the hot spot, and a sun that moves": Flight(edge_degrees=30, sun_moves=40),
}


def brightening(truth, wavelengths, zenith, azimuth):
    """Over nadir's. Leaves have a stronger bowl and scatter more backwards, most where they are dark."""
    sun = np.radians(35)
    red, infrared = (truth[np.abs(wavelengths - centre).argmin()] for centre in (670, 860))
    leaves = ((infrared - red) / (infrared + red)).clip(0, 1)
    bowl, forwards = 0.9 - 0.25 * leaves, -0.08 - 0.12 * leaves * (1 - truth)

    def reflected(view):
        phase = np.cos(sun) * np.cos(view) + np.sin(sun) * np.sin(view) * np.cos(azimuth)
        apart = np.sqrt(np.tan(sun) ** 2 + np.tan(view) ** 2 - 2 * np.tan(sun) * np.tan(view) * np.cos(azimuth))
        minnaert = (np.cos(sun) * np.cos(view) * (np.cos(sun) + np.cos(view))) ** (bowl - 1)
        return minnaert * (1 + 2 * forwards * phase + forwards**2) ** -1.5 * (1 + (1 - truth) / (1 + apart))

    return reflected(zenith) / reflected(0 * zenith)


def fly(truth, wavelengths, flight, seed=0):
    """Each line as a cube with NaN beside its swath, and each line's views, from -1 to 1."""
    rng, places = np.random.default_rng(seed), np.indices(truth.shape[1:]) - truth.shape[1] / 2
    step, reach = WIDTH * (1 - flight.overlap), 0.62 * truth.shape[1] + flight.bend / 2 - WIDTH / 2
    count = int(np.ceil(2 * reach / step)) + 1
    plan = [(flight.degrees, step * (index - (count - 1) / 2)) for index in range(count)]
    plan += [(flight.degrees + 90, at) for at in np.linspace(-60, 60, flight.crossing)]
    lines, views = [], []
    for index, (degrees, offset) in enumerate(plan):
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        along, across = cos * places[0] - sin * places[1], sin * places[0] + cos * places[1]
        view = (across - offset - flight.bend * ((2 * along / truth.shape[1]) ** 2 - 0.5)) / (WIDTH / 2)
        azimuth = np.radians(degrees - 40 + flight.sun_moves * (index / len(plan) - 0.5))
        seen = brightening(truth, wavelengths, np.radians(flight.edge_degrees) * view.clip(-1, 1), azimuth)
        drift = sum(rng.normal(0, 0.015) * np.sin(along / length + rng.uniform(0, 7)) for length in (45, 110))
        colour = (wavelengths[:, None, None] / 550) ** -2
        seen = truth * (seen * np.exp(rng.normal(0, 0.05) + rng.normal(0, 0.015) * colour + drift)) ** flight.light
        if index == count // 2:
            seen *= 1 - flight.shadow / (1 + np.exp((np.hypot(along - 30, across - offset - 20) - 22) / 2))
        seen += flight.light * rng.normal(0, 0.0015) * colour
        seen = ndimage.shift(seen, (0, *rng.normal(0, flight.shifts, 2).round()), order=0, mode="nearest")
        if (is_seen := np.abs(view) <= 1).sum() > 500:
            lines.append(np.where(is_seen, rng.normal(seen, 0.001), np.nan).astype(np.float32))
            views.append(view)
    return lines, np.array(views)


def write_line(path, cube, wavelengths, nodata=np.nan):
    """Cut to its footprint."""
    rows, columns = (slice(each.min(), each.max() + 1) for each in np.nonzero(np.isfinite(cube).any(0)))
    dataset, crs = gdal_array.SaveArray(cube[:, rows, columns], str(path)), osr.SpatialReference()
    crs.ImportFromEPSG(EPSG)
    west, north = gdal.ApplyGeoTransform(TRANSFORM, int(columns.start), int(rows.start))
    dataset.SetGeoTransform((west, TRANSFORM[1], 0, north, 0, TRANSFORM[5]))
    dataset.SetSpatialRef(crs)
    for number, centre in enumerate(wavelengths, 1):
        dataset.GetRasterBand(number).SetMetadata({"wavelength": f"{centre:g}", "fwhm": "10"})
        if nodata is not None:
            dataset.GetRasterBand(number).SetNoDataValue(nodata)
    return str(path)


def write_squares(path, squares):
    """Polygons with a field `name`, from each name's row, column and side."""
    features = []
    for name, (row, column, side) in squares.items():
        corners = (0, 0), (side, 0), (side, side), (0, side), (0, 0)
        ring = [gdal.ApplyGeoTransform(TRANSFORM, column + right, row + down) for right, down in corners]
        shape = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"name": name}, "geometry": shape})
    source = json.dumps({"type": "FeatureCollection", "features": features})
    gdal.VectorTranslate(str(path), source, dstSRS=f"EPSG:{EPSG}", reproject=False)
    return str(path)


def on_the_ground(path, side=SIDE):
    bounds = TRANSFORM[0], TRANSFORM[3] + side * TRANSFORM[5], TRANSFORM[0] + side * TRANSFORM[1], TRANSFORM[3]
    size = {"width": side, "height": side}
    return gdal.Warp("", str(path), format="MEM", outputBounds=bounds, dstNodata=np.nan, **size).ReadAsArray()


def plain_mosaic(lines, views):
    return np.take_along_axis(np.array(lines), np.abs(views).argmin(0)[None, None], 0)[0]


def plot_error(cube, truth):
    """Of the plots' means, as a share of each band's mean, after the one gain in each band that panels would give."""
    seen, true = (each.reshape(len(each), -1, PLOT, each.shape[2] // PLOT, PLOT).mean((2, 4)) for each in (cube, truth))
    seen, true = (each[:, np.isfinite(seen).all(0)] for each in (seen, true))
    return np.sqrt(np.mean((seen / seen.mean(1, keepdims=True) - true / true.mean(1, keepdims=True)) ** 2))


def mosaics(folder, scratch):
    known, rows = polishing.library(folder), []
    wavelengths = known.wavelengths[BANDS]
    for name, flight in FLIGHTS.items():
        found = []
        for seed, mix in enumerate(["fields", "town", "desert"] * 2):
            truth = known.scene(mix, seed, SIDE)[BANDS]
            lines, views = fly(truth, wavelengths, replace(flight, degrees=10 + 25 * seed), seed)
            files = [write_line(scratch / f"line{index}.tif", line, wavelengths) for index, line in enumerate(lines)]
            outputs = Outputs({"signal": scratch / "mosaic.tif"})
            done = write_mosaic([GivenLine(file, file) for file in files], None, True, outputs, Feedback()).matching
            errors = [
                plot_error(each, truth) for each in (plain_mosaic(lines, views), on_the_ground(scratch / "mosaic.tif"))
            ]
            found.append([*errors, done.before, done.after, errors[1] / errors[0]])
        rows.append([name, *(f"{each:.1%}" for each in np.mean(found, 0)[:4]), f"{np.max(found, 0)[4]:.0%}"])
    print_table(["Survey", "Plain mosaic", "`mosaic`", "Seams before", "After", "Error left in the worst"], rows)
