"""Cubes as xarray, netCDF4, zarr, SciPy and NumPy write them, and as SNAP and MATLAB 7.3 document theirs."""

import itertools
import json

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from osgeo import gdal, osr

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.raster.geometry.swath import lookup_of
from hsi_denoise.raster.opening.given import SeveralCubes
from hsi_denoise.raster.reading.source import Source
from support.products import COLUMNS, ROWS, listed, pixels, run, turned_swath, whole
from support.rasters import TRANSFORM, bands_of, open_dataset, read, utm, write_envi, write_tiff

CUBE, WAVELENGTHS = pixels(8), 400.5 + 10 * np.arange(8)
DEGREES = (13.0, 0.25, 0, 52.0, 0, -0.25)
LONGITUDES, LATITUDES = turned_swath()[2:]
WRITERS = {
    "netcdf4": lambda data, path: data.to_netcdf(path := path / "cube.nc", engine="netcdf4") or path,
    "netcdf3": lambda data, path: data.to_netcdf(path := path / "cube.nc", engine="scipy") or path,
    "zarr": lambda data, path: data.to_zarr(path := path / "cube.zarr", **ZARR_2) and path,
}
ZARR_2 = {} if zarr.__version__.startswith("2") else {"zarr_format": 2}
KNOWS_ONLY_THE_DRAFT_OF_ZARR_3 = int(gdal.VersionInfo()) < 3_110_000


def gridded():
    axes = {
        "wavelength": ("wavelength", WAVELENGTHS, {"units": "nm"}),
        "lat": ("lat", 51.875 - 0.25 * np.arange(ROWS), {"units": "degrees_north"}),
        "lon": ("lon", 13.125 + 0.25 * np.arange(COLUMNS), {"units": "degrees_east"}),
    }
    return xr.Dataset({"reflectance": (list(axes), CUBE.copy(), {"units": "sr-1"})}, axes)


def assert_read(name, cube=CUBE, wavelengths=WAVELENGTHS):
    """Returns the description and the log."""
    with Source(name) as source:
        np.testing.assert_array_equal(source.read(Window(0, 0, *source.shape[1:])), cube)
        np.testing.assert_array_equal(source.read(Window(3, 5, 7, 11)), cube[:, 3:10, 5:16])
        np.testing.assert_array_equal(source.description.spectrum.nanometres, wavelengths)
        return source.description, "\n".join(source.notes)


def code_of(description):
    return osr.SpatialReference(description.georeference.crs).GetAuthorityCode(None)


def choices(name):
    with pytest.raises(SeveralCubes) as raised:
        Source(name)
    assert all(choice in str(raised.value) for choice in raised.value.names)
    return raised.value.names


@pytest.mark.parametrize("writer", WRITERS)
def test_xarray_in_every_order_of_axes_with_and_without_time(tmp_path, writer):
    names = "wavelength", "lat", "lon"
    for number, order in enumerate([*itertools.permutations(names), *itertools.permutations(("time", *names))]):
        data = gridded().expand_dims(time=[np.datetime64("2024-06-01", "ns")]) if "time" in order else gridded()
        (folder := tmp_path / str(number)).mkdir()
        description, log = assert_read(WRITERS[writer](data.transpose(*order), folder))
        assert (description.georeference.transform, code_of(description)) == (DEGREES, "4326"), order
        assert description.units == ["sr-1"] * 8
        assert "wavelength (8) as the bands, lat (24) as the rows" in log


@pytest.mark.parametrize("writer", WRITERS)
def test_xarrays_packed_integers_and_rioxarrays_crs_reach_the_output(tmp_path, writer):
    data = gridded().rename(lat="y", lon="x", wavelength="band").expand_dims("level").transpose(..., "band")
    data = data.assign_coords(x=500015.0 + 30 * np.arange(COLUMNS), y=5799985.0 - 30 * np.arange(ROWS))
    data = data.copy(deep=True)
    data["spatial_ref"] = (), 0, {"crs_wkt": utm().ExportToWkt()}
    data.reflectance.attrs["grid_mapping"] = "spatial_ref"
    data.reflectance[0, 2, 3] = np.nan
    data.reflectance.encoding = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -9999}
    output = open_dataset(signal := run(WRITERS[writer](data, tmp_path), tmp_path)[0])
    band, values = output.GetRasterBand(1), (read(signal) + read(tmp_path / "n.tif")) * 1e-4 + 0.5
    np.testing.assert_allclose(values, data.reflectance[0].transpose("band", ...), atol=1e-4)
    assert (band.GetScale(), band.GetOffset(), band.GetNoDataValue()) == (1e-4, 0.5, -9999)
    assert (output.GetGeoTransform(), output.GetSpatialRef().IsSame(utm())) == (TRANSFORM, 1)
    assert listed(output, "wavelength") == list(WAVELENGTHS)


@pytest.mark.parametrize("order", [("wavelength", "lat", "lon"), ("lat", "lon", "wavelength")])
@pytest.mark.parametrize("has_units", [True, False])
def test_rows_from_the_south_up_stay_in_their_place(tmp_path, order, has_units):
    data = gridded().sortby("lat").transpose(*order)
    for axis in () if has_units else ("lat", "lon"):
        data[axis].attrs = {}
    with Source(path := WRITERS["netcdf4"](data, tmp_path)) as source:
        inverse = gdal.InvGeoTransform(source.description.georeference.transform)
    column, row = map(int, gdal.ApplyGeoTransform(inverse, 13.3, 51.4))
    np.testing.assert_array_equal(whole(path)[:, row, column], CUBE[:, 2, 1])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("order", [("wavelength_3d", "y", "x"), ("y", "x", "wavelength_3d")])
def test_a_swath_of_xarrays_is_mapped_to_its_coordinates(tmp_path, writer, order):
    places = {"latitudes": (("y", "x"), LATITUDES), "longitudes": (("y", "x"), LONGITUDES)}
    data = xr.Dataset({"Rrs": (("wavelength_3d", "y", "x"), CUBE)}, {"wavelength_3d": WAVELENGTHS, **places})
    with Source(path := WRITERS[writer](data.transpose(*order), tmp_path)) as source:
        lookup = lookup_of(source)
        assert source.description.spectrum.wavelengths.tolist() == list(WAVELENGTHS)
    east, north = (values[5, 20] for values in turned_swath()[:2])
    column, row = map(int, gdal.ApplyGeoTransform(gdal.InvGeoTransform(lookup.grid.transform), east, north))
    np.testing.assert_array_equal(whole(path).reshape(8, -1)[:, lookup.pixels[row, column]], CUBE[:, 5, 20])


@pytest.mark.parametrize("writer", WRITERS)
def test_of_several_cubes_only_those_that_open_are_listed(tmp_path, writer):
    data = gridded().expand_dims("time").transpose(..., "wavelength")
    data["twice"], data["elevation"] = 2 * data.reflectance, data.reflectance[0, ..., 0].drop_vars("wavelength")
    data["angles"] = ("lat", "lon", "kind"), np.zeros((ROWS, COLUMNS, 2))
    first, second = sorted(choices(WRITERS[writer](data, tmp_path)))
    assert_read(first)
    assert_read(second, 2 * CUBE)


def test_a_series_in_time_is_not_taken_for_spectra_silently(tmp_path):
    path = WRITERS["netcdf4"](gridded().drop_vars("wavelength").rename(wavelength="time"), tmp_path)
    assert "Warning" in assert_read(path, wavelengths=None)[1]


def test_unsigned_integers_in_netcdf_3(tmp_path):
    counts = (CUBE * 60000).astype(np.uint16)
    with netCDF4.Dataset(tmp_path / "cube.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, size in zip(("y", "x", "band"), (ROWS, COLUMNS, 8)):
            file.createDimension(name, size)
        file.createVariable("counts", "i2", ("y", "x", "band"))[:] = counts.view(np.int16).transpose(1, 2, 0)
        file["counts"]._Unsigned = "true"
    assert counts.max() > 32767
    assert_read(tmp_path / "cube.nc", counts, None)


def test_zarr_as_this_xarray_writes_it_by_default_is_read_or_refused_with_a_way_out(tmp_path):
    data = gridded().transpose("lat", "lon", "wavelength")
    data.to_zarr(store := tmp_path / "cube.zarr")
    marker = next(file for file in (store / ".zgroup", store / "zarr.json") if file.exists())
    if marker.name == "zarr.json" and KNOWS_ONLY_THE_DRAFT_OF_ZARR_3:
        with pytest.raises(hsi.DenoiseError, match="zarr_format=2"):
            Source(marker)
    else:
        assert_read(marker)


@pytest.mark.skipif(not ZARR_2, reason="this zarr writes only version 2")
@pytest.mark.parametrize("encoding", [{"dtype": "i2"}, {"dtype": "f4", "_FillValue": -9999.0}])
def test_zarr_3_has_its_nodata_in_an_attribute(tmp_path, encoding):
    data = (1000 * gridded()).round()
    data.reflectance[:, 4, 4], data.reflectance[:, 5, 5] = 0, np.nan if "_FillValue" in encoding else 1
    plain = {name: {"compressors": None} for name in data.variables}
    data.to_zarr(tmp_path / "cube.zarr", encoding=plain | {"reflectance": {"compressors": None, **encoding}})
    for file in tmp_path.glob("cube.zarr/*/zarr.json") if KNOWS_ONLY_THE_DRAFT_OF_ZARR_3 else ():
        text = json.dumps(json.loads(file.read_text()))
        file.write_text(text.replace(', "storage_transformers": []', "").replace('"bytes"', '"endian"'))
    assert_read(tmp_path / "cube.zarr", data.reflectance.values)


def test_zarrs_default_fill_of_zero_is_a_value(tmp_path):
    counts = pixels(8, np.int16)
    counts[:, 4, 4] = 0
    group = zarr.open_group(tmp_path / "plain.zarr", mode="w", **ZARR_2)
    group.zeros(name="cube", shape=(ROWS, COLUMNS, 8), chunks=(10, 10, 4), dtype="i2", **ZARR_2)[:] = counts.transpose(
        1, 2, 0
    )
    group.zeros(name="wavelength", shape=(8,), dtype="f8", **ZARR_2)[:] = WAVELENGTHS
    assert_read(tmp_path / "plain.zarr", counts)


def write_variables(path, quantities, key):
    """In no order, and among flags and angles."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("y", ROWS), ("x", COLUMNS):
            file.createDimension(name, size)
        for name, values in {"lon": LONGITUDES, "lat": LATITUDES, "l2_flags": 0, "sza": 30, "aot_550": 0.1}.items():
            file.createVariable(name, "f8", ("y", "x"))[:] = values
        for (factor, quantity), band in itertools.product(enumerate(quantities, 1), (3, 0, 7, 1, 2, 6, 5, 4)):
            name = quantity.format(band=band + 1, centre=WAVELENGTHS[band])
            variable = file.createVariable(name, "f4", ("y", "x"), zlib=True, fill_value=-1)
            variable[:] = factor * CUBE[band]
            variable.setncatts({key: WAVELENGTHS[band], "bandwidth": 5.5} if key else {})
    return path


@pytest.mark.parametrize(
    ("quantity", "key"),
    [("rhos_{centre:.0f}", "wavelength"), ("B{band}", "radiation_wavelength"), ("products/Lt_{centre}", None)],
    ids=["ACOLITE", "SNAP", "names alone"],
)
def test_one_variable_for_each_band(tmp_path, quantity, key):
    description, log = assert_read(write_variables(tmp_path / "bands.nc", [quantity], key))
    assert (description.nodata.tolist(), description.georeference.is_swath) == ([-1] * 8, True)
    assert not key or description.spectrum.fwhm.tolist() == [5.5] * 8
    assert "Warning" not in log


def test_several_sets_of_band_variables(tmp_path):
    path = write_variables(tmp_path / "L2R.nc", ["rhot_{centre:.0f}", "rhos_{centre:.0f}"], "wavelength")
    log = assert_read(path, 2 * CUBE)[1]
    assert_read(log.partition(" give ")[2].partition(" as input")[0])
    path = write_variables(tmp_path / "other.nc", ["first_{band}", "second_{band}"], "wavelength")
    for factor, name in enumerate(choices(path), 1):
        assert_read(name, factor * CUBE)


def write_dim(folder, counts):
    (folder / "scene.data").mkdir()
    files, bands = "", ""
    for index, band in enumerate([8, *range(7, -1, -1)]):
        name, centre = (f"band_{band + 1}", WAVELENGTHS[band]) if band < 8 else ("sun_zenith", 0)
        write_envi(folder / f"scene.data/{name}.img", counts[band % 8][None], order=">")
        link = f'<DATA_FILE_PATH href="scene.data/{name}.hdr" />'
        files += f"<Data_File>{link}<BAND_INDEX>{index}</BAND_INDEX></Data_File>"
        facts = {"BAND_INDEX": index, "BAND_NAME": name, "DATA_TYPE": "int16", "PHYSICAL_UNIT": "dl", "BANDWIDTH": 6.5}
        facts |= {"BAND_WAVELEN": centre, "SCALING_FACTOR": "1.0E-4", "SCALING_OFFSET": 0.0, "LOG10_SCALED": "false"}
        facts |= {"NO_DATA_VALUE_USED": "true", "NO_DATA_VALUE": -1.0}
        bands += f"<Spectral_Band_Info>{''.join(f'<{k}>{v}</{k}>' for k, v in facts.items())}</Spectral_Band_Info>"
    (folder / "scene.dim").write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?><Dimap_Document name="scene.dim"><Metadata_Id>'
        "<METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE></Metadata_Id>"
        f"<Coordinate_Reference_System><WKT>{utm().ExportToWkt()}</WKT></Coordinate_Reference_System><Geoposition>"
        "<IMAGE_TO_MODEL_TRANSFORM>30.0,1.0,2.0,-30.0,500000.0,5800000.0</IMAGE_TO_MODEL_TRANSFORM></Geoposition>"
        f"<Data_Access>{files}</Data_Access><Image_Interpretation>{bands}</Image_Interpretation></Dimap_Document>"
    )
    return folder / "scene.dim"


def test_snaps_dim(tmp_path):
    counts = pixels(8, np.int16)
    counts[:, 0, 0] = -1
    description = assert_read(path := write_dim(tmp_path, counts), np.where(counts < 0, np.nan, counts))[0]
    assert (description.georeference.transform, code_of(description)) == ((500000, 30, 2, 5800000, 1, -30), "32633")
    assert (description.scales[0], description.units[0], description.spectrum.fwhm[0]) == (1e-4, "dl", 6.5)
    path.write_text((text := path.read_text()).replace("<LOG10_SCALED>false", "<LOG10_SCALED>true"))
    with pytest.raises(hsi.DenoiseError, match="logarithms"):
        Source(path)
    path.write_text(text)
    (tmp_path / "scene.data/band_3.img").write_bytes(b"short")
    with pytest.raises(hsi.DenoiseError, match=r"band_3\.img is shorter"):
        Source(path)
    (tmp_path / "scene.data/band_3.img").unlink()
    with pytest.raises(hsi.DenoiseError, match="band_3 is missing"):
        Source(path)


@pytest.mark.parametrize("is_compressed", [False, True])
def test_matlab(tmp_path, is_compressed):
    arrays = {"scene": CUBE.transpose(1, 2, 0), "labels": np.ones((ROWS, COLUMNS)), "wavelength": WAVELENGTHS}
    scipy.io.savemat(path := tmp_path / "scene.mat", arrays, do_compression=is_compressed)
    assert "24 rows, 30 columns and 8 bands" in assert_read(path)[1]
    scipy.io.savemat(path, arrays | {"noisy": 2 * arrays["scene"]}, do_compression=is_compressed)
    for factor, name in enumerate(choices(path), 1):
        assert_read(name, factor * CUBE)
    for values, reason in (CUBE.reshape(8, -1), "no array of three axes"), (1j * CUBE, "real numbers"):
        scipy.io.savemat(path, {"scene": values})
        with pytest.raises(hsi.DenoiseError, match=reason):
            whole(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(hsi.DenoiseError, match="cut short"):
        whole(path)


def test_matlab_7_3_has_its_axes_in_reverse(tmp_path):
    with h5py.File(path := tmp_path / "scene.mat", "w", userblock_size=512) as file:
        file["scene"], file["wavelength"] = CUBE.transpose(0, 2, 1), WAVELENGTHS[:, None]
        file["scene"].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\x00\x02IM")
    assert "24 rows, 30 columns and 8 bands" in assert_read(path)[1]


@pytest.mark.parametrize(("dtype", "order"), [("<f4", "C"), (">i2", "C"), ("<f8", "F"), ("<f2", "F")])
def test_numpy(tmp_path, dtype, order):
    cube = (1000 * CUBE).astype(dtype)
    np.save(path := tmp_path / "cube.npy", np.array(cube.transpose(1, 2, 0), order=order))
    assert assert_read(path, cube, None)[1].startswith("The axis order of the array is taken as (rows, columns, bands)")
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(hsi.DenoiseError, match="its array needs"):
        Source(path)


def test_a_doubtful_npy_is_never_read_silently(tmp_path):
    np.save(path := tmp_path / "cube.npy", CUBE[..., :ROWS])
    with Source(path) as source:
        assert source.notes[0].startswith("Warning: The axis order")
    for values in CUBE[0], CUBE.astype(object):
        np.save(path, values)
        with pytest.raises(hsi.DenoiseError, match="Save one of real numbers"):
            Source(path)


def test_wavelengths_in_further_places(tmp_path):
    def named(dataset):
        for band, centre in zip(bands_of(dataset), WAVELENGTHS):
            band.SetDescription(f"Rrs_{centre}")

    assert_read(write_tiff(tmp_path / "named.tif", CUBE, edit=named))
    assert_read(
        write_envi(tmp_path / "plural.img", CUBE, fields=f"wavelengths = {{{str(WAVELENGTHS.tolist())[1:-1]}}}\n")
    )
    label = (
        "Object = IsisCube\nObject = Core\nStartByte = 2049\nFormat = BandSequential\n"
        f"Group = Dimensions\nSamples = {COLUMNS}\nLines = {ROWS}\nBands = 8\nEnd_Group\n"
        "Group = Pixels\nType = Real\nByteOrder = Lsb\nBase = 0.0\nMultiplier = 1.0\nEnd_Group\nEnd_Object\n"
        f"Group = BandBin\nCenter = {tuple((WAVELENGTHS / 1000).tolist())}\nEnd_Group\nEnd_Object\nEnd\n"
    )
    (tmp_path / "isis.cub").write_bytes(label.encode().ljust(2048, b"\0") + CUBE.tobytes())
    with Source(tmp_path / "isis.cub") as source:
        np.testing.assert_allclose(source.description.spectrum.nanometres, WAVELENGTHS)


def test_a_file_of_no_known_kind_gets_a_way_out(tmp_path):
    (tmp_path / "cube.qub").write_bytes(CUBE.tobytes())
    with pytest.raises(hsi.DenoiseError, match=r"no ENVI header beside it.*write an ENVI header"):
        Source(tmp_path / "cube.qub")
    write_envi(tmp_path / "other", CUBE, header=tmp_path / "cube.hdr")
    assert_read(tmp_path / "cube.qub", wavelengths=None)
