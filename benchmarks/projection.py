"""A full-size product on a map, with tilted stripes: what it costs, and whether it scores as its small scene does."""

import numpy as np
from cubes import enlarged, normalised, print_table, spread_bands, write_envi
from osgeo import gdal
from products import MapGrid, band_sigmas, detector_stripes, mpsnr, random_noise
from timings import YARDSTICK

import hsi_denoise as hsi

BANDS, ANGLE = 200, 12
SCALE, NODATA = 10_000, -32768


class ProjectedCube:
    """The case `tilted_stripes` as a file. Its bands are made one at a time, so no large cube is ever in memory."""

    def __init__(self, path, scene, sigmas, side=None):
        """The scene is mirrored until its swath fits a square map of this `side`. None leaves it as it is."""
        self.path, self.scene, self.swath = path, scene, None
        if side is None:
            self.grid = MapGrid(scene.shape[1:], ANGLE)
        else:
            self.swath = round(side / (np.cos(np.radians(ANGLE)) + np.sin(np.radians(ANGLE))))
            self.grid = MapGrid((self.swath, self.swath), ANGLE, shape=(side, side))
        self.shape, rng = (len(scene), *self.grid.covered.shape), np.random.default_rng(1)
        noisy = (
            random_noise(detector_stripes(frame[None], rng), rng, sigma) for frame, sigma in zip(self._frames(), sigmas)
        )
        write_envi(path, (SCALE * self.grid.resample(frame[0]) for frame in noisy), self.shape, NODATA)

    def _frames(self):
        return (enlarged(band, self.swath) if self.swath else band for band in self.scene)

    def score(self, path):
        """The MPSNR of a raster on this cube's grid."""
        dataset = gdal.Open(str(path))
        bands = (_read_once(dataset.GetRasterBand(number + 1)) / SCALE for number in range(dataset.RasterCount))
        return mpsnr(map(self.grid.resample, self._frames()), bands)


def _read_once(band):
    values = band.ReadAsArray()
    # GDAL would otherwise keep every band that it has read.
    band.FlushCache()
    return values


def projected(bench, side):
    scene = normalised(bench.scene[spread_bands(bench.scene, BANDS)])
    sigmas = band_sigmas(BANDS, np.random.default_rng(0))
    large = ProjectedCube(bench.folder / "projected.img", scene, sigmas, side)
    small = ProjectedCube(bench.folder / "projected_small.img", scene, sigmas)
    # Spectral Python takes the corners for data. That spoils its result, so only its time and memory are given.
    bench.compare({YARDSTICK: bench.yardstick(large.path), "`denoise`": bench.ours("denoise", large.path)})

    def row(name, cube):
        signal = cube.path.with_name(f"{cube.path.stem}_signal.img")
        hsi.denoise_file(cube.path, signal)
        scores = [f"{cube.score(path):.2f}" for path in (cube.path, signal)]
        signal.unlink()
        return [name, " x ".join(map(str, (*cube.shape[1:], BANDS))), *scores]

    cubes = {"The large cube": large, "The scene that it was made from": small}
    print_table(["MPSNR (dB)", "Size", "Noisy", "`denoise`"], (row(*item) for item in cubes.items()))
