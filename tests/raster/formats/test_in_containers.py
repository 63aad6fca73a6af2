"""PRISMA, EMIT, AVIRIS-3, PACE, Tanager and NEON, on small files made in their layouts."""

import shutil
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest

import hsi_denoise as hsi
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.raster.access import decoded
from hsi_denoise.raster.reading.source import Source
from support.products import (
    COLUMNS,
    ROWS,
    assert_product,
    assert_swath,
    listed,
    pixels,
    run,
    turned_swath,
    write_emit,
    write_hdf5,
    write_netcdf,
    write_prisma,
)
from support.rasters import TRANSFORM, open_dataset, read, utm
from support.scenes import real_file

LONGITUDES, LATITUDES = turned_swath()[2:]
WAVELENGTHS = 400.0 + 10 * np.arange(16)


def with_fill(cube, fill):
    cube[:, :4, :9] = fill
    return cube


@pytest.mark.parametrize("level", ["L1", "L2B", "L2C", "L2D"])
def test_prisma_gives_both_detectors_by_rising_wavelength(tmp_path, level):
    path, planes, centres = write_prisma(tmp_path / "PRS.he5", level, chunks=(7, 5, 16), compression="gzip")
    every = np.r_[centres["VNIR"], centres["SWIR"]]
    order = np.argsort(every)[3:]
    is_swir, cube = order >= 14, np.concatenate(list(planes.values()))[order]
    assert is_swir.tolist() == [False] * 11 + [True, False] + [True] * 10
    scaling = (np.where(is_swir, 0.005, 0.01), 0) if level == "L1" else (np.where(is_swir, 2e-4, 1e-4), 0.5 * is_swir)
    grid = TRANSFORM if level == "L2D" else None
    output = assert_product(path, tmp_path, f"PRISMA {level}", cube, every[order], 0, *scaling, transform=grid)
    assert listed(output, "fwhm") == list(every[order] / 100)
    if level == "L2D":
        assert output.GetSpatialRef().IsSame(utm())
    else:
        assert_swath(output, LONGITUDES, LATITUDES)


def test_a_zero_in_some_of_prismas_bands_is_a_value(tmp_path):
    path = write_prisma(tmp_path / "PRS.he5")[0]
    with h5py.File(path, "a") as file:
        file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/SWIR_Cube"][10, :, 10] = 0
    with Source(path) as source:
        spectrum = source.read(Window(10, 10, 1, 1))
    assert ((spectrum == 0).sum(), np.isnan(spectrum).sum()) == (11, 0)


def test_a_prisma_subdataset_gives_one_detector_as_it_is_stored(tmp_path):
    path, planes, centres = write_prisma(tmp_path / "PRS.he5")
    signal, _ = run(f'HDF5:"{path}"://HDFEOS/SWATHS/PRS_L2D_HCO/Data_Fields/VNIR_Cube', tmp_path)
    expected = hsi.denoise_array(planes["VNIR"], hsi.PCA(4), exclude_bands="1-2").signal
    np.testing.assert_allclose(read(signal), expected, rtol=1e-5)
    assert listed(open_dataset(signal), "wavelength") == list(centres["VNIR"])
    assert open_dataset(signal).GetGeoTransform() == TRANSFORM


def test_prisma_in_its_zip(tmp_path):
    expected = read(run(path := write_prisma(tmp_path / "PRS_L2D.he5")[0], tmp_path)[0])
    with zipfile.ZipFile(tmp_path / "order.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, path.name)
    np.testing.assert_array_equal(read(run(tmp_path / "order.zip", tmp_path)[0]), expected)


@pytest.mark.parametrize("chunks", [(1, 12, 30), (24, 1, 30), (5, 5, 7)])
def test_a_cube_too_large_for_the_cache_is_decoded_once_and_read_right(tmp_path, monkeypatch, chunks):
    path = write_prisma(tmp_path / "PRS.he5", chunks=chunks, compression="gzip")[0]
    windows = [Window(0, 0, ROWS, COLUMNS), Window(3, 7, 11, 20), Window(23, 29, 1, 1)]
    with Source(path) as source:
        expected = [source.read(window) for window in windows]
    for name, value in {"CACHE_BYTES": 1, "_PIECE_BYTES": 2000, "_LEAST_ROWS": 4, "_STRIP": 8}.items():
        monkeypatch.setattr(decoded, name, value)
    with Source(path) as source:
        np.testing.assert_array_equal(source.read(windows[1]), expected[1])
        source.read(windows[0])
        path.write_bytes(b"")
        for window, values in zip(windows, expected):
            np.testing.assert_array_equal(source.read(window), values)


@pytest.mark.parametrize(("quantity", "level"), [("reflectance", "L2A"), ("radiance", "L1B")])
@pytest.mark.parametrize("form", ["{0}", 'NETCDF:"{0}":{1}'])
def test_emit(tmp_path, form, quantity, level):
    path = write_emit(tmp_path / "emit.nc", cube := with_fill(pixels(16), -9999), quantity)[0]
    wavelengths = (WAVELENGTHS + 0.1).round(1)
    output = assert_product(form.format(path, quantity), tmp_path, f"EMIT {level}", cube, wavelengths, -9999, bad=[2])
    assert listed(output, "fwhm") == [8.5] * 16
    assert output.GetRasterBand(16).GetUnitType() == "unitless"
    assert_swath(output, LONGITUDES, LATITUDES)


@pytest.mark.parametrize("is_ortho", [True, False])
def test_aviris3(tmp_path, is_ortho):
    cube, axes = with_fill(pixels(16), -9999), ("northing", "easting") if is_ortho else ("lines", "samples")
    variables = {
        "radiance/radiance": (cube, ("wavelength", *axes)),
        "radiance/wavelength": (WAVELENGTHS, ["wavelength"]),
        "radiance/fwhm": (np.full(16, 7.5), ["wavelength"]),
        "radiance/uncertainty": (cube / 10, ("wavelength", *axes)),
        "northing": (5799985.0 - 30 * np.arange(ROWS), ["northing"]),
        "easting": (500015.0 + 30 * np.arange(COLUMNS), ["easting"]),
        "transverse_mercator": (np.zeros((), np.int32), []),
    }
    if not is_ortho:
        line, sample = np.indices((ROWS, COLUMNS), np.int32)[:, ::-1] + 1
        sample[5, 5] *= -1
        tables = {"geolocation_lookup_table/line": line, "geolocation_lookup_table/sample": sample}
        variables |= {name: (table, ("northing", "easting")) for name, table in tables.items()}
        variables |= {"lon": (LONGITUDES, axes), "lat": (LATITUDES, axes)}
    grid = {"spatial_ref": utm().ExportToWkt(), "GeoTransform": " ".join(map(str, TRANSFORM))}
    path = write_netcdf(tmp_path / "AV3.nc", variables, {"transverse_mercator": grid})
    transform = TRANSFORM if is_ortho else None
    output = assert_product(path, tmp_path, "AVIRIS-3 radiance", cube, WAVELENGTHS, -9999, transform=transform)
    with Source(shutil.copy(path, tmp_path / "AV520250508t173511_000_L1B_RDN.nc")) as renamed:
        assert renamed.product == "AVIRIS-5 radiance"
    if not is_ortho:
        assert_swath(output, LONGITUDES, LATITUDES)
        unmapped = output.ReadAsArray()
        output = open_dataset(run(path, tmp_path, map_grid=True)[0])
        np.testing.assert_array_equal(output.ReadAsArray(), unmapped[:, ::-1])
    assert (output.GetGeoTransform(), output.GetSpatialRef().IsSame(utm())) == (TRANSFORM, 1)


def test_pace_l1b_joins_its_focal_planes(tmp_path):
    cube, variables = with_fill(pixels(16), -32767), {}
    for plane, bands in {"blue": np.r_[:6, 7], "red": np.r_[6, 8:13], "SWIR": np.r_[13:16]}.items():
        variables[f"observation_data/rhot_{plane}"] = cube[bands], (f"{plane}_bands", "scans", "pixels")
        variables[f"sensor_band_parameters/{plane}_wavelength"] = WAVELENGTHS[bands], [f"{plane}_bands"]
    for name, values in ("longitude", LONGITUDES), ("latitude", LATITUDES):
        variables[f"geolocation_data/{name}"] = values, ("scans", "pixels")
    path = write_netcdf(tmp_path / "PACE.nc", variables)
    assert_swath(assert_product(path, tmp_path, "PACE OCI L1B", cube, WAVELENGTHS, -32767), LONGITUDES, LATITUDES)


@pytest.mark.parametrize("is_rounded", [False, True])
def test_pace_l2_takes_the_cubes_own_wavelengths(tmp_path, is_rounded):
    cube, swath = with_fill(pixels(16, np.int16), -32767), ("number_of_lines", "pixels_per_line")
    variables = {
        **dict.fromkeys(
            ["geophysical_data/Rrs", "geophysical_data/Rrs_unc"], (cube.transpose(1, 2, 0), (*swath, "wl"))
        ),
        "sensor_band_parameters/wavelength": (np.arange(300.0, 316), ["number_of_bands"]),
        "sensor_band_parameters/wavelength_3d": (WAVELENGTHS, ["wl"]),
        "navigation_data/longitude": (LONGITUDES, swath),
        "navigation_data/latitude": (LATITUDES, swath),
    }
    exact = WAVELENGTHS + 0.25 * is_rounded
    if is_rounded:
        variables["geophysical_data/wavelength"] = exact, ["wl"]
    facts = {"_FillValue": -32767, "scale_factor": 2e-6, "add_offset": 0.05}
    path = write_netcdf(tmp_path / "PACE.nc", variables, {"geophysical_data/Rrs": facts})
    output = assert_product(path, tmp_path, "PACE OCI L2", cube, exact, -32767, 2e-6, 0.05)
    assert_swath(output, LONGITUDES, LATITUDES)


@pytest.mark.parametrize("kind", ["basic", "ortho"])
def test_tanager(tmp_path, kind):
    group = f"HDFEOS/{'GRIDS' if kind == 'ortho' else 'SWATHS'}/HYP"
    cube, gaps = pixels(16), with_fill(np.zeros((1, ROWS, COLUMNS), np.uint8), 1)[0]
    corners = f"UpperLeftPointMtrs=(500000.0,5800000.0)\nLowerRightMtrs=({500000 + 30 * COLUMNS},{5800000 - 30 * ROWS})"
    arrays = {
        f"{group}/Data Fields/surface_reflectance": cube,
        f"{group}/Data Fields/surface_reflectance_uncertainty": cube / 10,
        f"{group}/Data Fields/nodata_pixels": gaps,
        "HDFEOS INFORMATION/StructMetadata.0": np.bytes_(f"GROUP=GridStructure\n{corners}\nZoneCode=-33\nEND\n"),
        f"{group}/Geolocation Fields/Longitude": LONGITUDES,
        f"{group}/Geolocation Fields/Latitude": LATITUDES,
    }
    facts = {"wavelengths": WAVELENGTHS, "fwhm": np.full(16, 5.5), "good_wavelengths": np.uint8(WAVELENGTHS != 430)}
    path = write_hdf5(tmp_path / "scene.h5", arrays, {f"{group}/Data Fields/surface_reflectance": facts})
    expected, grid = with_fill(cube.copy(), -9999), TRANSFORM if kind == "ortho" else None
    output = assert_product(
        path, tmp_path, f"Tanager {kind} reflectance", expected, WAVELENGTHS, -9999, bad=[3], transform=grid
    )
    if kind == "ortho":
        assert output.GetSpatialRef().GetAuthorityCode(None) == "32733"
    else:
        assert_swath(output, LONGITUDES, LATITUDES)


@pytest.mark.parametrize("name", ["neon_bands_last.h5", "neon_dimension_labels.h5"])
@pytest.mark.parametrize("form", ["{}", 'HDF5:"{}"://SJER/Reflectance/Reflectance_Data'])
def test_neons_stripped_samples(tmp_path, form, name):
    with h5py.File(path := real_file(f"files/{name}")) as file:
        cube = file["SJER/Reflectance/Reflectance_Data"][:].transpose(2, 0, 1)
        wavelengths = [float(f"{value:.15g}") for value in file["SJER/Reflectance/Metadata/Spectral_Data/Wavelength"]]
    grid = (257000, 1, 0, 4112000, 0, -1)
    output = assert_product(
        form.format(path), tmp_path, "NEON reflectance", cube, wavelengths, -9999, 1e-4, transform=grid
    )
    assert output.GetSpatialRef().GetAuthorityCode(None) == "32611"


@pytest.mark.parametrize("quantity", ["Reflectance", "Radiance"])
def test_neon_with_its_usual_attributes_and_ancillary_rasters(tmp_path, quantity):
    group, cube = f"SITE/{quantity}", with_fill(pixels(16, np.int16), -9999)
    cubes, scale = {"Reflectance_Data": (cube, 10000.0)}, 1e-4
    if quantity == "Radiance":
        whole, decimal = with_fill(cube // 100, -9999), with_fill(np.uint16(cube % 8) * np.uint16(6250), 0)
        cubes = {"RadianceIntegerPart": (whole, 1.0), "RadianceDecimalPart": (decimal, 50000.0)}
        cube, scale = np.float32(whole + decimal / 50000), 1
    arrays = {
        **{f"{group}/{name}": values.transpose(1, 2, 0) for name, (values, _) in cubes.items()},
        f"{group}/Metadata/Ancillary_Imagery/Weather_Quality_Indicator": np.zeros((ROWS, COLUMNS, 3), np.uint8),
        f"{group}/Metadata/Spectral_Data/Wavelength": WAVELENGTHS,
        f"{group}/Metadata/Coordinate_System/Map_Info": np.bytes_(
            "UTM, 1, 1, 500000, 5800000, 30, 30, 33, North, WGS-84"
        ),
    }
    facts = {name: {"Dimension_Labels": "Line, Sample, Wavelength"} for name in arrays if "Map_Info" not in name}
    for name, (_, divisor) in cubes.items():
        facts[f"{group}/{name}"] |= {"Scale_Factor": divisor, "Data_Ignore_Value": -9999.0}
    facts[group] = {"Band_Window_1_Nanometers": [415, 430], "Band_Window_2_Nanometers": [500, 505]}
    path = write_hdf5(tmp_path / "NEON.h5", arrays, facts)
    product = f"NEON {quantity.lower()}"
    output = assert_product(
        path, tmp_path, product, cube, WAVELENGTHS, -9999, scale, bad=[2, 3, 10], transform=TRANSFORM
    )
    assert output.GetSpatialRef().IsSame(utm())


def test_no_attribute_on_dimensions_ends_the_process(tmp_path):
    """Each file is read or refused. One process tries them all, so that an abort fails this test alone."""
    names = "Dimension_Labels", "dimension_labels", "DIMENSION_LABELS", "DIMENSION_LIST", "Dimension_List"
    values = "a, b, c", ["a", "b", "c"], 3, np.zeros((3, 2)), h5py.Empty("f"), np.zeros(0)
    arrays = {"g/the cube": pixels(16), "g/wavelength": WAVELENGTHS}
    for number, (name, value, owner) in enumerate((n, v, o) for n in names for v in values for o in arrays):
        shutil.copy(write_hdf5(tmp_path / f"{number}.h5", arrays, {owner: {name: value}}), tmp_path / f"{number}.nc")
    code = """if True:
        import sys, numpy as np, hsi_denoise as hsi
        from hsi_denoise.raster.reading.source import Source
        for name in sys.argv[1:]:
            print(name, end=" ", flush=True)
            try:
                print(np.ravel(Source(name).description.spectrum.wavelengths)[0])
            except hsi.DenoiseError as error:
                print(error)
    """
    done = subprocess.run([sys.executable, "-c", code, *sorted(tmp_path.iterdir())], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-300:] + done.stderr[-2000:]
    assert done.stdout.count(".h5 400.0") >= 50


@pytest.mark.parametrize("share", [0.01, 0.5])
def test_a_truncated_container_is_refused(tmp_path, share):
    for path in write_prisma(tmp_path / "PRS.he5")[0], write_emit(tmp_path / "emit.nc", pixels(16))[0]:
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        with pytest.raises(hsi.DenoiseError, match=r"Cannot (open|read)"):
            run(path, tmp_path)
