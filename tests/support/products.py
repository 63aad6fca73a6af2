"""Small files in the layouts of products, and what an output of each must hold."""

import re
import shutil
import tarfile
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
from osgeo import gdal, osr

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.reuse import fingerprint
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.raster.reading.source import Source
from support.rasters import bands_of, open_dataset, read, utm, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

ROWS, COLUMNS = 24, 30
EMIT_NAME = "EMIT_L2A_RFL_001_20230801T101500_2321307_004.nc"
_FIRST = "Cloud flag,Cirrus flag,Water flag,Spacecraft Flag,Dilated Cloud Flag,AOD550,H2O (g cm-2),Aggregate Flag"
_LATER = "SpecTf-Cloud Probability,SpecTf-Cloud Flag,SpecTf-Buffer Distance"
EMIT_LAYERS = {
    "001": _FIRST.split(","),
    "002": f"{_FIRST},{_LATER}".split(","),
    "003": f"Cloud Flag,Cirrus Flag,Water Flag,Dilated Cloud Flag,{_LATER}".split(","),
}
EMIT_GRID = (13.5, 0.0005, 0.0, 52.4, 0.0, -0.0005)


def pixels(bands, dtype=np.float32, seed=0):
    cube = with_noise(made_up_scene(bands, ROWS, COLUMNS, seed), seed=seed + 1).clip(0.01)
    return cube if dtype == np.float32 else (10_000 * cube).astype(dtype)


def turned_swath(degrees=20, rows=ROWS, columns=COLUMNS):
    """The eastings and northings of 30 m pixels, in UTM zone 33, and their longitudes and latitudes."""
    (down, across), angle = 30.0 * np.indices((rows, columns)), np.radians(degrees)
    east = 400_000 + across * np.cos(angle) - down * np.sin(angle)
    north = 5_800_000 - across * np.sin(angle) - down * np.cos(angle)
    crs = utm()
    plain = crs.CloneGeogCS()
    plain.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    points = osr.CoordinateTransformation(crs, plain).TransformPoints(np.c_[east.ravel(), north.ravel()].tolist())
    return east, north, *np.array(points)[:, :2].T.reshape(2, rows, columns)


def write_hdf5(path, arrays, attributes=(), **options):
    """`attributes` are by the path of their array or group. `options`, such as chunks, are for the cubes."""
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **(options if np.ndim(values) == 3 else {}))
        for name, items in dict(attributes).items():
            (file[name] if name in file else file.create_group(name)).attrs.update(items)
    return path


def write_netcdf(path, variables, attributes=()):
    """Each variable is (values, dimension names), under a name that may start with its group's."""
    dataset = gdal.GetDriverByName("netCDF").CreateMultiDimensional(str(path))
    items, dimensions = {"": dataset.GetRootGroup()}, {}
    types = {"f4": gdal.GDT_Float32, "f8": gdal.GDT_Float64, "i2": gdal.GDT_Int16, "i4": gdal.GDT_Int32}
    for name, (values, axes) in variables.items():
        for axis, size in zip(axes, values.shape):
            dimensions[axis] = dimensions.get(axis) or items[""].CreateDimension(axis, None, None, size)
        group, _, leaf = name.rpartition("/")
        items[group] = items.get(group) or items[""].CreateGroup(group)
        kind = gdal.ExtendedDataType.Create(types[values.dtype.str[1:]])
        items[name] = items[group].CreateMDArray(leaf, [dimensions[axis] for axis in axes], kind)
        for key, value in dict(attributes).get(name, {}).items():
            _set(items[name], key, value)
        if axes:
            items[name].WriteArray(np.ascontiguousarray(values))
    for key, value in dict(attributes).get("", {}).items():
        _set(items[""], key, value)
    return path


def _set(item, key, value):
    if key == "_FillValue":
        item.SetNoDataValueDouble(value)
    elif isinstance(value, str):
        item.CreateAttribute(key, [], gdal.ExtendedDataType.CreateString()).Write(value)
    else:
        attribute = item.CreateAttribute(key, list(np.shape(value)), gdal.ExtendedDataType.Create(gdal.GDT_Float64))
        attribute.WriteDoubleArray(np.ravel(value).tolist())


def run(source, folder, **options):
    """The signal's path and the log of a quick run."""
    summary = hsi.denoise_file(source, folder / "s.tif", hsi.PCA(4), noise=folder / "n.tif", **options)
    return folder / "s.tif", "\n".join(summary.log)


def listed(dataset, key):
    return [float(band.GetMetadataItem(key) or "nan") for band in bands_of(dataset)]


def assert_product(source, folder, product, cube, wavelengths, fill, scales=1, offsets=0, bad=(), transform=None):
    """`cube` has its `fill`. It must be read exactly, and the outputs must say all the rest. Returns the signal."""
    with Source(source) as opened:
        stored = opened.read(Window(0, 0, *opened.shape[1:]))
    with Source(source) as again:
        assert fingerprint(again) == fingerprint(opened), "a second run on this product would fit again"
    np.testing.assert_array_equal(stored, np.where(cube == fill, np.nan, cube))
    signal, log = run(source, folder)
    assert log.startswith(f"Recognised the product: {product}.")
    assert "Warning: The" not in log
    np.testing.assert_allclose(read(signal) + np.nan_to_num(read(folder / "n.tif")), cube, rtol=1e-6, atol=1e-6)
    output = open_dataset(signal)
    assert listed(output, "wavelength") == list(wavelengths)
    assert np.flatnonzero(np.equal(listed(output, "bbl"), 0)).tolist() == list(bad)
    scaling = [(band.GetScale() or 1, band.GetOffset() or 0) for band in bands_of(output)]
    np.testing.assert_allclose(scaling, np.c_[np.ones(len(cube)) * scales, np.ones(len(cube)) * offsets], rtol=1e-12)
    assert output.GetRasterBand(1).GetNoDataValue() == fill
    assert output.GetGeoTransform(can_return_null=True) == transform
    return output


def assert_swath(output, longitudes, latitudes):
    items = output.GetMetadata("GEOLOCATION")
    for axis, expected in ("X", longitudes), ("Y", latitudes):
        arrays = read(Path(output.GetDescription()).with_name(items[f"{axis}_DATASET"]))
        np.testing.assert_array_equal(arrays[int(items[f"{axis}_BAND"]) - 1], expected)


def enmap(folder, level):
    """The XML, and what it says of each band."""
    with zipfile.ZipFile(real_file(f"files/enmap_metadata/{level}.zip")) as archive:
        name = next(name for name in archive.namelist() if name.endswith("METADATA.XML"))
        (folder := folder / "product").mkdir(exist_ok=True)
        (xml := folder / name.rpartition("/")[2]).write_bytes(archive.read(name))
    tags = "wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand"
    return xml, np.array([re.findall(f"<{tag}>(.*?)<", xml.read_text()) for tag in tags], float)


def image_of(xml, ending=".TIF"):
    return xml.with_name(xml.name.replace("METADATA.XML", f"SPECTRAL_IMAGE{ending}"))


def zipped(folder):
    return shutil.make_archive(folder, "zip", folder.parent, folder.name)


def filled(bands, fill=0, dtype=np.uint16):
    cube = pixels(bands, dtype)
    cube[:, :3, :4] = fill
    return cube


def write_enmap(folder, cube, level="L2A", layers=(), **options):
    """Returns the image. `layers` are further rasters, by the ends of their names."""
    folder.mkdir(exist_ok=True)
    xml = enmap(folder, level)[0]
    for name, values in dict(layers).items():
        write_tiff(xml.with_name(xml.name.replace("METADATA.XML", f"{name}.TIF")), values, ["COMPRESS=LZW"], **options)
    return write_tiff(image_of(xml), cube, **options)


def write_order(path, *images):
    """As EnMAP's portal packs them: a ZIP for each product, deep in a .tar.gz."""
    with tarfile.open(path, "w:gz", compresslevel=1) as order:
        for number, image in enumerate(images):
            order.add(zipped(image.parent), f"dims_op_oc/ENMAP.HSI.L2A/ENMAP-HSI-{number}/ENMAP01-{number}.ZIP")
        order.addfile(tarfile.TarInfo("dims_op_oc/readme.html"))
    return path


def whole(source):
    with Source(source) as opened:
        return opened.read(Window(0, 0, *opened.shape[1:]))


def write_emit_mask(cube_file, interpolated, clouds, version="001"):
    """Beside a cube with EMIT's own kind of name. `clouds` has the first layers of the mask."""
    layers = np.zeros((*clouds.shape[1:], len(EMIT_LAYERS[version])), np.float32)
    layers[..., : len(clouds)] = clouds.transpose(1, 2, 0)
    path = cube_file.with_name(cube_file.name.replace("_RFL_001", f"_MASK_{version}"))
    with netCDF4.Dataset(path, "w") as file:
        packed = np.packbits(interpolated.transpose(1, 2, 0), axis=-1)
        for name, size in zip(("downtrack", "crosstrack", "bands", "packed"), (*layers.shape, packed.shape[2])):
            file.createDimension(name, size)
        file.createVariable("mask", "f4", ("downtrack", "crosstrack", "bands"), fill_value=-9999)[:] = layers
        names = file.createVariable("sensor_band_parameters/mask_bands", str, ("bands",))
        names[:] = np.array(EMIT_LAYERS[version], object)
        if version == "001":
            file.createVariable("band_mask", "u1", ("downtrack", "crosstrack", "packed"), fill_value=241)[:] = packed
    return path


def write_emit(path, cube, quantity="reflectance"):
    """With a lookup table that turns the swath by a quarter, has an empty border, and shows one pixel twice."""
    (bands, rows, columns), swath = cube.shape, ("downtrack", "crosstrack")
    table = np.pad(np.rot90(np.indices((rows, columns), np.int32) + 1, axes=(1, 2)), ((0, 0), (2, 1), (3, 1)))
    table[:, 1, 5] = table[:, 2, 5]
    longitudes, latitudes = turned_swath(20, rows, columns)[2:]
    variables = {
        quantity: (cube.transpose(1, 2, 0), (*swath, "bands")),
        "reflectance_uncertainty": (cube.transpose(1, 2, 0) / 10, (*swath, "bands")),
        "sensor_band_parameters/wavelengths": (np.float32(400.1 + 10 * np.arange(bands)), ["bands"]),
        "sensor_band_parameters/fwhm": (np.full(bands, 8.5), ["bands"]),
        "sensor_band_parameters/good_wavelengths": (1.0 * (np.arange(bands) != 2), ["bands"]),
        "location/lat": (latitudes, swath),
        "location/lon": (longitudes, swath),
        "location/glt_y": (table[0], ("ortho_y", "ortho_x")),
        "location/glt_x": (table[1], ("ortho_y", "ortho_x")),
    }
    grid = {"geotransform": EMIT_GRID, "spatial_ref": utm().CloneGeogCS().ExportToWkt()}
    return write_netcdf(path, variables, {"": grid, quantity: {"_FillValue": -9999, "units": "unitless"}}), table


def write_prisma(path, level="L2D", **options):
    """Returns the file, and the detectors' planes as stored: falling, overlapping, and with unused ones."""
    planes = {"VNIR": pixels(14, np.uint16), "SWIR": pixels(12, np.uint16, seed=1)}
    centres = {"VNIR": np.r_[0, 0, 970:400:-50.0], "SWIR": np.r_[1940:900:-100.0, 0]}
    group, facts, arrays = f"HDFEOS/SWATHS/PRS_{level}_HCO", {}, {}
    for (detector, cube), name, high in zip(planes.items(), ("Vnir", "Swir"), (6.5535, 13.607)):
        cube[centres[detector] == 0] = cube[:, :3, :4] = 0
        arrays[f"{group}/Data Fields/{detector}_Cube"] = cube.transpose(1, 0, 2)
        arrays[f"{group}/Data Fields/{detector}_PIXEL_L2_ERR_MATRIX"] = np.zeros_like(cube).transpose(1, 0, 2)
        facts |= {f"List_Cw_{name}": centres[detector], f"List_Fwhm_{name}": centres[detector] / 100}
        if level == "L1":
            arrays[f"{group.replace('HCO', 'HRC')}/Data Fields/{detector}_Cube"] = cube.transpose(1, 0, 2) // 2
            facts |= {f"ScaleFactor_{name}": 100.0 if name == "Vnir" else 200.0, f"Offset_{name}": 0.0}
        else:
            facts |= {f"L2Scale{name}Min": 0.5 * (name == "Swir"), f"L2Scale{name}Max": high}
    for name, values in zip(("Longitude", "Latitude"), turned_swath()[2:]):
        for ending in ("_VNIR", "_SWIR") if level == "L1" else [""]:
            arrays[f"{group}/Geolocation Fields/{name}{ending}"] = values
        arrays[f"{group.replace('HCO', 'PCO')}/Geolocation Fields/{name}"] = np.zeros((6 * ROWS, 6 * COLUMNS))
    if level == "L2D":
        facts |= {"Product_ULcorner_easting": 500015.0, "Product_LRcorner_easting": 499985.0 + 30 * COLUMNS}
        facts |= {"Product_ULcorner_northing": 5799985.0, "Product_LRcorner_northing": 5800015.0 - 30 * ROWS}
        facts |= {"Epsg_Code": 32633}
    return write_hdf5(path, arrays, {"/": facts}, **options), planes, centres
