"""Write and read small rasters with plain GDAL and NumPy, apart from the code under test."""

import numpy as np
from osgeo import gdal, gdal_array, osr

TRANSFORM = (500000.0, 30.0, 0.0, 5800000.0, 0.0, -30.0)
ENVI_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13}


def utm():
    crs = osr.SpatialReference()
    crs.ImportFromEPSG(32633)
    return crs


def write_tiff(path, cube, options=(), nodata=None, transform=TRANSFORM, wavelengths=None, edit=None):
    kind = gdal_array.NumericTypeCodeToGDALTypeCode(cube.dtype.type)
    if cube.dtype == np.int8 and kind == gdal.GDT_Byte:
        options = [*options, "PIXELTYPE=SIGNEDBYTE"]
    size = cube.shape[2], cube.shape[1], len(cube)
    dataset = gdal.GetDriverByName("GTiff").Create(str(path), *size, kind, ["PHOTOMETRIC=MINISBLACK", *options])
    if transform:
        dataset.SetGeoTransform(transform)
        dataset.SetSpatialRef(utm())
    for index, (band, values) in enumerate(zip(bands_of(dataset), cube)):
        if nodata is not None:
            band.SetNoDataValue(nodata)
        if wavelengths is not None:
            band.SetMetadata({"wavelength": str(wavelengths[index]), "wavelength_units": "nm"})
        band.WriteRaster(0, 0, *size[:2], np.ascontiguousarray(values).tobytes())
    if edit:
        edit(dataset)
    return path


def write_envi(path, cube, interleave="bsq", order="<", offset=0, fields="", header=None):
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    path.write_bytes(b"\x07" * offset + cube.transpose(axes).astype(cube.dtype.newbyteorder(order)).tobytes())
    (header or path.with_suffix(".hdr")).write_text(
        f"ENVI\nsamples = {cube.shape[2]}\nlines = {cube.shape[1]}\nbands = {len(cube)}\nheader offset = {offset}\n"
        f"file type = ENVI Standard\ndata type = {ENVI_TYPES[cube.dtype.str[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {int(order == '>')}\nmap info = {{UTM, 1, 1, 500000, 5800000, 30, 30, 33, North, WGS-84}}\n"
        + fields,
        "utf-8",
    )
    return path


def listed(values):
    return "{" + ", ".join(map(str, values)) + "}"


def bands_of(dataset):
    return [dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount)]


def open_dataset(path):
    return gdal.Open(str(path))


def band_metadata(path, number):
    dataset = open_dataset(path)  # A band does not keep its dataset open.
    return dataset.GetRasterBand(number).GetMetadata()


def read(path):
    return open_dataset(path).ReadAsArray()


def gaps_of(path):
    """Where GDAL's own masks say that there is no data."""
    dataset = open_dataset(path)
    return np.array([band.GetMaskBand().ReadAsArray() == 0 for band in bands_of(dataset)])


def snapshot(folder):
    """Every name below a folder, with each file's bytes."""
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}
