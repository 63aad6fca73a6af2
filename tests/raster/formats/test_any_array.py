"""Cubes in HDF5 and NetCDF files of no known product."""

import re
import shlex
import subprocess

import h5py
import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import windows
from support.products import whole, write_hdf5, write_netcdf
from support.rasters import TRANSFORM, open_dataset, read
from support.scenes import made_up_scene, with_noise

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


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0), (2, 1, 0)])
def test_a_gridded_netcdf_in_any_axis_order(tmp_path, axes):
    names = ["wavelength", "y", "x"]
    coordinates = WAVELENGTHS, 5799985.0 - 30 * np.arange(40), 500015.0 + 30 * np.arange(50)
    variables = {name: (values, [name]) for name, values in zip(names, coordinates)}
    variables |= dict.fromkeys(["cube", "other"], (CUBE.transpose(axes), [names[axis] for axis in axes]))
    labels = {axis: {"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"}
    output = assert_result(f'NETCDF:"{write_netcdf(tmp_path / "grid.nc", variables, labels)}":cube', tmp_path)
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


@pytest.mark.parametrize("has_times", [False, True])
def test_the_command_that_a_refusal_gives_works(tmp_path, has_times):
    path, values = tmp_path / "my cube.nc", CUBE.transpose(1, 2, 0)
    if has_times:
        write_netcdf(path, {"data": (np.stack([values, 2 * values]), ["time", "y", "x", "wavelength"])})
    else:
        with h5py.File(path := path.with_suffix(".h5"), "w") as file:
            file["data"] = values
    with pytest.raises(hsi.DenoiseError, match="each step of time" if has_times else "axis order") as raised:
        hsi.denoise_file(path, tmp_path / "out.tif")
    subprocess.run(shlex.split(re.search("gdalmdimtranslate.*", str(raised.value))[0]), cwd=tmp_path, check=True)
    assert_result(tmp_path / "cube.tif", tmp_path)


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0)])
def test_a_virtual_raster_of_a_cube_on_its_side_is_refused(tmp_path, axes):
    path = write_hdf5(tmp_path / "in.h5", {"data": CUBE.transpose(axes), "wavelengths": WAVELENGTHS})
    gdal.Translate(str(tmp_path / "in.vrt"), f'HDF5:"{path}"://data')
    if axes == (0, 1, 2):
        assert_result(tmp_path / "in.vrt", tmp_path)
    else:
        with pytest.raises(hsi.DenoiseError, match="on its side"):
            whole(tmp_path / "in.vrt")


def test_a_strip_among_numbered_ancillary_images(tmp_path):
    images = {f"aot_{centre}": CUBE[0, :1] * np.ones((2, 1)) for centre in (440, 550, 870)}
    arrays = {"data": CUBE[:, :1].transpose(1, 2, 0), "wavelengths": WAVELENGTHS, **images}
    np.testing.assert_array_equal(whole(write_hdf5(tmp_path / "in.h5", arrays)), CUBE[:, :1])
