"""Fill values, axes and orientation follow one rule in every array, and MATLAB's scenes are found among the rest."""

import struct
import zlib

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr

import hsi_denoise as hsi
from hsi_denoise.raster.opening.given import SeveralCubes
from hsi_denoise.raster.reading.source import Source
from support.products import COLUMNS, ROWS, pixels, run, whole
from support.rasters import TRANSFORM, read, utm
from support.scenes import made_up_scene, rms, with_noise

CUBE, WAVELENGTHS = pixels(16), 400.5 + 10 * np.arange(16)
EASTINGS, NORTHINGS = 500015.0 + 30 * np.arange(COLUMNS), 5799985.0 - 30 * np.arange(ROWS)
FIRST, LAST = ("band", "y", "x"), ("y", "x", "band")


def opened(name):
    with Source(name) as source:
        return whole(name), source.description, "\n".join(source.notes)


def write_masked(path, cube, order, is_placed=False, **attributes):
    """`order` may be None, for a variable for each band."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip(FIRST, cube.shape):
            file.createDimension(name, size)
        for name, values in {"x": EASTINGS, "y": NORTHINGS}.items() if is_placed else ():
            file.createVariable(name, "f8", name)[:] = values
            file[name].standard_name = f"projection_{name}_coordinate"
        arrays = {"v": cube.transpose([FIRST.index(name) for name in order])} if order else {}
        for name, values in (arrays or {f"v_{band}": image for band, image in enumerate(cube)}).items():
            file.createVariable(name, cube.dtype, order or FIRST[1:])[:] = values
            file[name].setncatts(attributes)
    return path


@pytest.mark.parametrize(("order", "is_placed"), [(FIRST, True), (FIRST, False), (LAST, True), (None, False)])
def test_netcdfs_default_fill_and_valid_range_are_nodata_in_any_layout(tmp_path, order, is_placed):
    gaps = np.random.default_rng(0).random(CUBE.shape) < 0.1
    for dtype in "f4", "f8", "i2", "u2", "i4":
        cube = np.ma.array((1000 * CUBE).astype(dtype), mask=gaps)
        path = write_masked(tmp_path / f"{dtype}.nc", cube, order, is_placed)
        np.testing.assert_array_equal(whole(path), np.where(gaps, np.nan, cube.data))
    path = write_masked(tmp_path / "range.nc", cube.data, order, is_placed, valid_range=np.int32([0, 500]))
    np.testing.assert_array_equal(whole(path), np.where(cube.data > 500, np.nan, cube.data))


def test_values_that_only_look_like_the_default_fill_are_data(tmp_path):
    counts = pixels(16, np.uint16)
    counts[:, 3, 3] = 32769, 65535, *range(14)
    unsigned = write_masked(tmp_path / "unsigned.nc", counts.view(np.int16), LAST, _Unsigned="true")
    declared = write_masked(tmp_path / "declared.nc", counts, LAST, missing_value=np.uint16(60000))
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["v"], file["wavelength"] = counts, WAVELENGTHS
    for path in unsigned, declared, tmp_path / "plain.h5":
        np.testing.assert_array_equal(whole(path), counts)
    np.testing.assert_array_equal(whole(write_masked(tmp_path / "b.nc", np.uint8(counts), LAST)), np.uint8(counts))


@pytest.mark.parametrize("order", [FIRST, LAST, None])
def test_without_coordinates_the_first_row_is_the_top_and_the_log_says_so(tmp_path, order):
    cube, _, log = opened(path := write_masked(tmp_path / "c.nc", CUBE, order))
    np.testing.assert_array_equal(cube, CUBE)
    assert "the first row that is stored is the top row" in log
    marks = np.indices((ROWS, COLUMNS))[0] < 5
    xr.Dataset({"mask": (FIRST[1:], np.int16(marks))}).to_netcdf(tmp_path / "mask.nc")
    run(path, tmp_path, exclude_pixels=tmp_path / "mask.nc")
    np.testing.assert_array_equal(read(tmp_path / "n.tif").any(0), ~marks)


def test_coordinates_that_only_count_do_not_turn_a_cube_over(tmp_path):
    axes = {"y": ("y", np.arange(ROWS), {"axis": "Y"}), "x": ("x", np.arange(COLUMNS), {"axis": "X"})}
    for order in FIRST, LAST:
        xr.Dataset({"v": (FIRST, CUBE)}, axes).transpose(*order).to_netcdf(path := tmp_path / f"{order[0]}.nc")
        np.testing.assert_array_equal(whole(path), CUBE)


def write_named(path, x, y, order, facts=()):
    axes = {x: (x, EASTINGS, dict(facts)), y: (y, NORTHINGS), "spatial_ref": ((), 0, {"crs_wkt": utm().ExportToWkt()})}
    data = xr.Dataset({"v": (("band", y, x), CUBE)}, axes)
    data.transpose(*({"x": x, "y": y}.get(axis, axis) for axis in order)).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("x", "y", "facts"),
    [
        ("x_coord", "y_coord", {}),
        ("nx", "ny", {}),
        ("rlon", "rlat", {}),
        ("u", "northing", {}),
        ("i", "j", {"axis": "X"}),
        ("i", "j", {"standard_name": "projection_x_coordinate"}),
    ],
)
def test_east_is_found_by_its_name_or_its_attributes(tmp_path, x, y, facts):
    for number, order in enumerate([("x", "y", "band"), LAST, ("band", "x", "y")]):
        cube, description, _ = opened(write_named(tmp_path / f"{number}.nc", x, y, order, facts))
        np.testing.assert_array_equal(cube, CUBE)
        assert description.georeference.transform == TRANSFORM


def test_a_map_whose_axes_cannot_be_told_apart_is_refused(tmp_path):
    with pytest.raises(hsi.DenoiseError, match="which of its axes i and j runs east"):
        Source(write_named(tmp_path / "c.nc", "i", "j", ("x", "y", "band")))


def write_matlab(path, arrays, version):
    if version == 7:
        return scipy.io.savemat(path, arrays, do_compression=True) or path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


@pytest.mark.parametrize("version", [7, 7.3])
def test_an_unmixing_scene_is_its_matrix_and_not_its_abundances(tmp_path, version):
    matrix, abundances = CUBE.transpose(0, 2, 1).reshape(16, -1), np.random.default_rng(0).random((ROWS, COLUMNS, 3))
    arrays = {"A": abundances, "Y": matrix, "M": np.ones((16, 3))}
    for number, more in enumerate(
        [
            {"lines": float(ROWS), "cols": float(COLUMNS)},
            {"nRow": np.uint8(ROWS), "nCol": np.uint8(COLUMNS), "Y": matrix.T},
            {"nRow": ROWS, "nCol": COLUMNS, "Y": CUBE.transpose(1, 2, 0), "A": abundances.reshape(-1, 3).T},
        ]
    ):
        cube, _, log = opened(write_matlab(tmp_path / f"{number}.mat", arrays | more, version))
        np.testing.assert_array_equal(cube, CUBE)
        assert "too small to be the cube: A." in log
    with pytest.raises(hsi.DenoiseError, match="the array A, with 3 bands, and a matrix Y"):
        Source(path := write_matlab(tmp_path / "sizeless.mat", arrays, version))
    np.testing.assert_array_equal(whole(f'MAT:"{path}":A'), abundances.transpose(2, 0, 1))
    with pytest.raises(SeveralCubes, match=r":A or .*:Y"):
        Source(write_matlab(tmp_path / "few.mat", arrays | {"Y": matrix[:8], "nRow": ROWS, "nCol": COLUMNS}, version))


@pytest.mark.parametrize("version", [7, 7.3])
@pytest.mark.parametrize("axis", [0, 2, 3])
def test_an_axis_of_length_1_in_matlab(tmp_path, version, axis):
    path = write_matlab(tmp_path / "c.mat", {"v": np.expand_dims(CUBE.transpose(1, 2, 0), axis)}, version)
    np.testing.assert_array_equal(whole(path), CUBE)


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_string_or_a_datetime_beside_the_cube(tmp_path, is_compressed):
    """No library but MATLAB writes an object. It has flags, three names, and a matrix that refers to its contents."""

    def element(kind, content):
        return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(path := tmp_path / "c.mat", {"r": np.uint32([[0xDD000000], [2], [1], [1], [1], [1]])})
    reference, objects = path.read_bytes()[128:], b""
    for kind in b"string", b"datetime":
        names = b"".join(element(1, name) for name in (b"my_" + kind, b"MCOS", kind))
        plain = element(14, element(6, struct.pack("=II", 17, 0)) + names + reference)
        objects += struct.pack("=II", 15, len(packed := zlib.compress(plain))) + packed if is_compressed else plain
    scipy.io.savemat(path, {"v": CUBE.transpose(1, 2, 0)}, do_compression=is_compressed)
    path.write_bytes((content := path.read_bytes())[:128] + objects + content[128:])
    np.testing.assert_array_equal(scipy.io.loadmat(path, variable_names=["v"])["v"], CUBE.transpose(1, 2, 0))
    np.testing.assert_array_equal(whole(path), CUBE)


@pytest.mark.parametrize(("offset", "is_warned"), [(0, False), (1e5, False), (1e9, True)])
@pytest.mark.usefixtures("no_verdict")
def test_an_offset_that_swamps_32_bits_gets_a_warning(tmp_path, offset, is_warned):
    clean = 1000 * made_up_scene(16, 40, 40).astype(float)
    noisy = 1000 * with_noise(made_up_scene(16, 40, 40)).astype(float)
    np.save(tmp_path / "c.npy", noisy.transpose(1, 2, 0) + offset)
    signal, log = run(tmp_path / "c.npy", tmp_path)
    assert ("Warning: The values of bands 1-16 lie so far from zero" in log) == is_warned
    assert is_warned or rms(read(signal) - offset - clean) < 0.7 * rms(noisy - clean)
