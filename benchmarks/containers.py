"""Full-size PRISMA and EMIT files, chunked and compressed, against the same cubes as ENVI."""

import sys

import h5py
import numpy as np
from cubes import write_benchmark_cube

_UNPACK = "import h5py, sys; file = h5py.File(sys.argv[1]); [file[name][:].shape for name in sys.argv[2:]]"
_COMPRESSED = {"compression": "gzip", "compression_opts": 1}


def _envi(bench, name, shape):
    """The file, and its samples."""
    path = write_benchmark_cube(bench.folder / f"{name}.img", bench.scene, max(shape[1:]), bands=shape[0])
    cube = np.fromfile(path, "<i2").reshape(shape[0], max(shape[1:]), -1)[:, : shape[1], : shape[2]].clip(1)
    header = path.with_suffix(".hdr")
    header.write_text(header.read_text().replace(f"samples = {max(shape[1:])}", f"samples = {shape[2]}"))
    return path, cube


def _prisma(bench):
    envi, cube = _envi(bench, "prisma", (239, 1000, 1000))
    cube.tofile(envi)
    wavelengths, names = np.linspace(400, 2500, len(cube)), []
    with h5py.File(path := bench.folder / "PRS_L2D.he5", "w") as file:
        for detector, bands in ("Vnir", np.s_[65::-1]), ("Swir", np.s_[:65:-1]):
            names.append(f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{detector.upper()}_Cube")
            file.create_dataset(names[-1], data=np.uint16(cube[bands]).transpose(1, 0, 2), chunks=True, **_COMPRESSED)
            file.attrs.update({f"List_Cw_{detector}": wavelengths[bands]})
            file.attrs.update({f"L2Scale{detector}Min": 0.0, f"L2Scale{detector}Max": 6.5535})
    return envi, path, names


def _emit(bench):
    envi, cube = _envi(bench, "emit", (285, 1280, 1242))
    (cube := cube * np.float32(1e-4)).tofile(envi)
    header = envi.with_suffix(".hdr")
    header.write_text(header.read_text().replace("data type = 2", "data type = 4"))
    with h5py.File(path := bench.folder / "EMIT_L2A.nc", "w") as file:
        # About the chunks that the NetCDF library chooses.
        file.create_dataset("reflectance", data=cube.transpose(1, 2, 0), chunks=(160, 156, 36), **_COMPRESSED)
        file["sensor_band_parameters/wavelengths"] = np.linspace(380, 2490, len(cube))
    return envi, path, ["reflectance"]


def containers(bench):
    for product, write in {"PRISMA": _prisma, "EMIT": _emit}.items():
        envi, path, arrays = write(bench)
        bench.compare(
            {
                f"{product}'s cube as ENVI": bench.ours("denoise", envi),
                f"{product}, chunked and deflated": bench.ours("denoise", path),
                "Decompressing it once, in h5py": [sys.executable, "-c", _UNPACK, path, *arrays],
            }
        )
        envi.unlink()
        path.unlink()
