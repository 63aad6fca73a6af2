"""Cubes in HDF5 and NetCDF. The EMIT and PRISMA files are small ones made here, in those products' layouts."""

import h5py
import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import windows
from support.rasters import TRANSFORM, open_dataset, read, utm
from support.scenes import made_up_scene, real_file, with_noise

CUBE = with_noise(made_up_scene(16, 40, 50))
WAVELENGTHS = 400.0 + 10 * np.arange(16)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)


def assert_result(source, folder, cube=CUBE, **options):
    hsi.denoise_file(source, folder / "out.tif", hsi.PCA(4))
    expected = hsi.denoise_array(cube, hsi.PCA(4), **options).signal
    np.testing.assert_allclose(read(folder / "out.tif"), np.nan_to_num(expected, nan=-9999), rtol=1e-4, atol=1e-5)
    return open_dataset(folder / "out.tif")


def write_netcdf(path, variables, groups=()):
    """Each variable is (values, dimension names), under a name that may start with its group's."""
    dataset = gdal.GetDriverByName("netCDF").CreateMultiDimensional(str(path))
    root, dimensions, arrays = dataset.GetRootGroup(), {}, {}
    homes = {"": root, **{name: root.CreateGroup(name) for name in groups}}
    for name, (values, axes) in variables.items():
        for axis, size in zip(axes, values.shape):
            dimensions[axis] = dimensions.get(axis) or root.CreateDimension(axis, None, None, size)
        group, _, leaf = name.rpartition("/")
        kind = gdal.ExtendedDataType.Create(gdal.GDT_Float32 if values.ndim == 3 else gdal.GDT_Float64)
        arrays[name] = homes[group].CreateMDArray(leaf, [dimensions[axis] for axis in axes], kind)
        if values.ndim == 3:
            arrays[name].SetNoDataValueDouble(-9999)
        if leaf in ("x", "y"):
            label = arrays[name].CreateAttribute("standard_name", [], gdal.ExtendedDataType.CreateString())
            label.Write(f"projection_{leaf}_coordinate")
        arrays[name].WriteArray(np.ascontiguousarray(values))
    return path


@pytest.mark.parametrize("form", ["{}", 'HDF5:"{}"://SJER/Reflectance/Reflectance_Data'])
def test_neon(tmp_path, form):
    path = real_file("files/neon_bands_last.h5")
    with h5py.File(path) as file:
        cube = file["SJER/Reflectance/Reflectance_Data"][:].transpose(2, 0, 1)
    output = assert_result(form.format(path), tmp_path, cube)
    band = output.GetRasterBand(1)
    assert output.GetGeoTransform() == (257000, 1, 0, 4112000, 0, -1)
    assert output.GetSpatialRef().GetAuthorityCode(None) == "32611"
    assert (band.GetScale(), band.GetNoDataValue()) == (0.0001, -9999)
    assert float(band.GetMetadataItem("wavelength")) == pytest.approx(383.5, abs=0.1)


@pytest.mark.parametrize("form", ["{}", 'NETCDF:"{}":reflectance'])
def test_emit(tmp_path, form):
    cube, swath = CUBE.copy(), ("downtrack", "crosstrack")
    cube[:, :4, :9] = -9999
    latitude, longitude = np.mgrid[10:11:40j, 20:21:50j]
    path = write_netcdf(
        tmp_path / "emit.nc",
        {
            "reflectance": (cube.transpose(1, 2, 0), (*swath, "bands")),
            "sensor_band_parameters/wavelengths": (WAVELENGTHS, ["bands"]),
            "sensor_band_parameters/fwhm": (np.full(16, 8.5), ["bands"]),
            "sensor_band_parameters/good_wavelengths": (1.0 * (WAVELENGTHS != 420), ["bands"]),
            "location/lat": (latitude, swath),
            "location/lon": (longitude, swath),
        },
        ["sensor_band_parameters", "location"],
    )
    output = assert_result(form.format(path), tmp_path, cube, nodata=-9999, exclude_bands="3")
    assert output.GetRasterBand(3).GetMetadata() == {
        "wavelength": "420",
        "wavelength_units": "Nanometers",
        "fwhm": "8.5",
        "bbl": "0",
    }
    assert np.array_equal(read(output.GetMetadataItem("Y_DATASET", "GEOLOCATION")), latitude)


def test_prisma(tmp_path):
    cube, fields = (CUBE * 10000).astype(np.uint16), "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"
    with h5py.File(tmp_path / "prisma.he5", "w") as file:
        for detector in "VNIR", "SWIR":
            file.create_dataset(f"{fields}/{detector}_Cube", data=cube.transpose(1, 0, 2), chunks=(7, 16, 50))
        file.attrs.update(List_Cw_Vnir=np.r_[0, WAVELENGTHS[:0:-1]], List_Fwhm_Vnir=np.full(16, 9.0), Epsg_Code=32633)
        file.attrs.update(L2ScaleVnirMin=0.0, L2ScaleVnirMax=6.5535)
        file.attrs.update(Product_ULcorner_easting=500015.0, Product_LRcorner_easting=500015.0 + 49 * 30)
        file.attrs.update(Product_ULcorner_northing=5799985.0, Product_LRcorner_northing=5799985.0 - 39 * 30)
    with pytest.raises(hsi.DenoiseError, match=r"subdatasets.*SWIR_Cube.*VNIR_Cube"):
        hsi.denoise_file(tmp_path / "prisma.he5", tmp_path / "out.tif")
    name = f'HDF5:"{tmp_path}/prisma.he5"://{fields.replace(" ", "_")}/VNIR_Cube'
    output = assert_result(name, tmp_path, cube, exclude_bands="1")
    assert output.GetGeoTransform() == TRANSFORM
    assert output.GetSpatialRef().IsSame(utm())
    assert output.GetRasterBand(2).GetScale() == pytest.approx(1e-4)
    assert output.GetRasterBand(2).GetMetadataItem("wavelength") == "550"


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0), (2, 1, 0)])
def test_a_gridded_netcdf_in_any_axis_order(tmp_path, axes):
    names = ["wavelength", "y", "x"]
    coordinates = WAVELENGTHS, 5799985.0 - 30 * np.arange(40), 500015.0 + 30 * np.arange(50)
    variables = {name: (values, [name]) for name, values in zip(names, coordinates)}
    variables |= dict.fromkeys(["cube", "other"], (CUBE.transpose(axes), [names[axis] for axis in axes]))
    output = assert_result(f'NETCDF:"{write_netcdf(tmp_path / "grid.nc", variables)}":cube', tmp_path)
    assert output.GetGeoTransform() == TRANSFORM
    assert output.GetRasterBand(2).GetMetadataItem("wavelength") == "410"


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0)])
def test_a_bare_hdf5_cube_needs_wavelengths_to_tell_its_axes(tmp_path, axes):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["data"] = CUBE.transpose(axes)
    with pytest.raises(hsi.DenoiseError, match=r"axis order.*gdalmdimtranslate"):
        hsi.denoise_file(tmp_path / "in.h5", tmp_path / "out.tif")
    with h5py.File(tmp_path / "in.h5", "a") as file:
        file["wavelengths"] = WAVELENGTHS
    assert_result(tmp_path / "in.h5", tmp_path)


def test_the_advice_for_an_unknown_order_works(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["data"] = CUBE.transpose(1, 2, 0)
    gdal.MultiDimTranslate(
        str(tmp_path / "cube.tif"), str(tmp_path / "in.h5"), format="GTiff", arraySpecs=["name=/data,transpose=[2,0,1]"]
    )
    assert np.array_equal(read(tmp_path / "cube.tif"), CUBE)
