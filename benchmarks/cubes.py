"""The cubes that the benchmarks run on, and how their tables are printed."""

import numpy as np
from osgeo import gdal


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def varying_bands(path):
    cube = gdal.Open(str(path)).ReadAsArray().astype(np.float32)
    return cube[np.ptp(cube, axis=(1, 2)) > 0]


def normalised(cube):
    low = cube.min((1, 2), keepdims=True)
    return (cube - low) / (cube.max((1, 2), keepdims=True) - low)


def scenes_in(folder):
    return [varying_bands(path) for path in sorted(folder.glob("*.tif"))]


def richest_scene(folder):
    """The one with the most bands."""
    return max(scenes_in(folder), key=len)


def enlarged(band, side):
    """Mirrored again and again, to a square."""
    return np.pad(band, [(0, max(0, side - size)) for size in band.shape], "symmetric")[:side, :side]


def spread_bands(scene, count):
    """The indices of so many bands, evenly spaced. A scene with fewer repeats some."""
    return np.linspace(0, len(scene) - 1, count).round().astype(int)


def write_envi(path, bands, shape, nodata=None):
    """Int16 BSQ, from one band at a time. Where there is a `nodata` value, NaN becomes it."""
    with path.open("wb") as file:
        for band in bands:
            np.rint(band if nodata is None else np.nan_to_num(band, nan=nodata)).astype("<i2").tofile(file)
    count, rows, columns = shape
    layout = f"samples = {columns}\nlines = {rows}\nbands = {count}\ndata type = 2\ninterleave = bsq\nbyte order = 0"
    gaps = "" if nodata is None else f"data ignore value = {nodata}\n"
    path.with_suffix(".hdr").write_text(
        f"ENVI\n{layout}\nmap info = {{UTM, 1, 1, 360000, 5810000, 30, 30, 33, North, WGS-84}}\n{gaps}"
    )
    return path


def write_benchmark_cube(path, scene, side, bands=224):
    """Int16 ENVI BSQ. Each band's added noise is 4% to 12% of the scene's typical contrast."""
    rng, scene = np.random.default_rng(0), scene * (10_000 / scene.max())
    sigmas = rng.uniform(0.04, 0.12, bands) * np.median(scene.std((1, 2)))
    images = (
        enlarged(scene[index], side) + sigma * rng.standard_normal((side, side), np.float32)
        for index, sigma in zip(spread_bands(scene, bands), sigmas.tolist())
    )
    return write_envi(path, images, (bands, side, side))


def dobsp_simulation(minerals_csv, seed=0):
    """Section II-C of Wang et al., with plain additive noise: the clean cube and the noisy one."""
    table, rng = np.loadtxt(minerals_csv, delimiter=",", skiprows=1), np.random.default_rng(seed)
    wavelengths, *minerals = table[table[:, 0].argsort()].T
    minerals = [np.interp(np.linspace(wavelengths[0], wavelengths[-1], 420), wavelengths, one) for one in minerals]
    clean = np.empty((420, 128, 128))
    # The paper does not list its pairs. Here each mineral leads three or four blocks, with a different partner in each.
    for block in range(16):
        main, other, share = minerals[block % 5], minerals[(block + 1 + block // 5) % 5], rng.uniform(0.95, 1, (32, 32))
        row, column = (32 * index for index in divmod(block, 4))
        clean[:, row : row + 32, column : column + 32] = np.multiply.outer(main, share) + np.multiply.outer(
            other, 1 - share
        )
    draws = rng.standard_normal((128, 128))
    for column in 39, 79:
        draws[clean[:, :, column].mean(0).argsort(), column] = np.sort(draws[:, column])
    shape = np.exp(-((np.arange(1, 421) - 210) ** 2) / (2 * 90**2))
    return clean, clean + np.multiply.outer(np.sqrt(clean.var((1, 2)).sum() / 100 * shape / shape.sum()), draws)


def variance_snr(clean, estimate):
    """Equation 21 of the DOBSP paper, in dB."""
    return 10 * np.log10(clean.var((1, 2)).sum() / ((estimate - clean) ** 2).mean((1, 2)).sum())
