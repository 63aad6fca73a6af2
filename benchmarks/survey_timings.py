"""How the time of a mosaic and of a table of plots grows."""

import json
import shlex

import numpy as np
from osgeo import gdal, osr

_CRS, _SQUARE = "EPSG:32633", np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])


def write_lines(bench, count, width, length):
    """Cut from the middle of the lifelike cube, and mirrored. They overlap by a quarter, and differ in gain."""
    cube, files = gdal.Open(str(bench.lifelike)), []
    for index, gain in enumerate(np.random.default_rng(0).normal(1, 0.05, count)):
        columns = np.arange(width) + index * 3 * width // 4
        files.append(str(bench.folder / f"line_{width}_{index}.img"))
        line = gdal.GetDriverByName("ENVI").Create(files[-1], width, length, cube.RasterCount, gdal.GDT_Float32)
        line.SetGeoTransform((500_000 + index * 3 * width // 4, 1, 0, 5_000_000, 0, -1))
        line.SetProjection(osr.GetUserInputAsWKT(_CRS))
        for number in range(1, cube.RasterCount + 1):
            middle = cube.GetRasterBand(number).ReadAsArray(250, 250, 550, 550)
            values = middle[np.ix_(*(np.abs((each + 549) % 1098 - 549) for each in (np.arange(length), columns)))]
            line.GetRasterBand(number).WriteArray(gain * values)
        line = None
        cube.FlushCache()
    return files


def write_plots(bench, count):
    """Squares of 10 x 10 pixels, in the middle of the lifelike cube."""
    west, size, _, north, _, _ = gdal.Open(str(bench.lifelike)).GetGeoTransform()
    corners = np.random.default_rng(0).uniform(250, 790, (count, 1, 2)) + 10 * _SQUARE
    shapes = [{"type": "Polygon", "coordinates": [ring]} for ring in (corners * [size, -size] + [west, north]).tolist()]
    features = [{"type": "Feature", "properties": {"plot": at}, "geometry": shape} for at, shape in enumerate(shapes)]
    path = bench.folder / f"plots_{count}.gpkg"
    source = json.dumps({"type": "FeatureCollection", "features": features})
    gdal.VectorTranslate(str(path), source, dstSRS=gdal.Open(str(bench.lifelike)).GetProjection(), reproject=False)
    return path


def surveys(bench):
    def mosaic(files):
        return [
            *bench.profile.command("mosaic", OUTPUT=bench.out / "mosaic.tif"),
            *(f"INPUTS={file}" for file in files),
        ]

    def plots(count):
        zones = write_plots(bench, count)
        return bench.profile.command("zonalspectra", INPUT=bench.lifelike, ZONES=zones, OUTPUT=bench.out / "plots.csv")

    large, small = write_lines(bench, 10, 232, 1000), write_lines(bench, 100, 40, 120)
    each = (
        bench.profile.command("denoise", INPUT=file, OUTPUT=bench.out / f"{at}.tif") for at, file in enumerate(large)
    )
    one_by_one = ["sh", "-ec", "\n".join(map(shlex.join, each))]
    bench.compare({"`denoise` on each of ten lines, 2 GB in all": one_by_one, "`mosaic` of those": mosaic(large)})
    # Denoising each line would hide how the joint fit grows.
    few, many = ([*mosaic(lines), "DENOISE=false"] for lines in (small[:10], small))
    bench.compare({"`mosaic` of 10 small lines": few, "Of 100": many})
    bench.compare({"`zonalspectra` of 500 plots": plots(500), "Of 5,000": plots(5000)})
