"""The variants of products that their providers and tools write today."""

import h5py
import netCDF4
import numpy as np
import pytest
from osgeo import gdal, osr

import hsi_denoise as hsi
from hsi_denoise.raster.reading.source import Source
from support.products import (
    COLUMNS,
    EMIT_LAYERS,
    EMIT_NAME,
    ROWS,
    assert_product,
    enmap,
    filled,
    image_of,
    pixels,
    whole,
    write_emit,
    write_emit_mask,
    write_hdf5,
    zipped,
)
from support.rasters import TRANSFORM, open_dataset, utm, write_envi, write_tiff

CUBE, WAVELENGTHS = pixels(12), 400.0 + 100 * np.arange(12)
DIAGONAL = np.eye(ROWS, COLUMNS, dtype=bool)


def clouds_of(name):
    with Source(name) as source:
        return source.stored.clouds()


def test_enmaps_cloud_mask_is_moved_onto_the_swir_image(tmp_path):
    xml, mask = enmap(tmp_path, "L1B")[0], np.zeros((1, 1024, 1000), np.uint8)
    mask[0, 500:511, 400:600] = 1
    layer = write_tiff(xml.with_name(xml.name.replace("METADATA.XML", "QL_QUALITY_CLOUD.TIF")), mask, transform=None)
    for detector, bands in ("VNIR", 88), ("SWIR", 130):
        image = image_of(xml, f"_{detector}.TIF")
        gdal.GetDriverByName("GTiff").Create(str(image), 1000, 1024, bands, options=["SPARSE_OK=YES"])
    np.testing.assert_array_equal(clouds_of(image_of(xml, "_VNIR.TIF")), mask[0])
    rows, columns = np.nonzero((clouds := clouds_of(image)) == 1)
    np.testing.assert_allclose([rows.mean(), columns.mean(), len(rows) / 200], [485.5, 499.5, 11], atol=1.01)
    assert np.isnan(clouds[-15:]).all()
    assert not np.isnan(clouds[:1000, 5:-5]).any()

    write_tiff(image, filled(130), transform=None)
    write_tiff(layer, mask[:, :ROWS, :COLUMNS], transform=None)
    with pytest.raises(hsi.DenoiseError, match="no RPCs fit to move it"):
        clouds_of(image)


@pytest.mark.parametrize("chosen", ["image", "xml", "zip"])
@pytest.mark.usefixtures("no_verdict")
def test_enmaps_metadata_with_a_doubled_extension(tmp_path, chosen):
    xml, (wavelengths, _, gains, offsets) = enmap(tmp_path, "L2A")
    image, xml = write_tiff(image_of(xml), filled(218)), xml.rename(f"{xml}.XML")
    with Source({"image": image, "xml": xml}.get(chosen) or zipped(xml.parent)) as source:
        known = source.description
    np.testing.assert_array_equal(
        [known.spectrum.wavelengths, known.scales, known.offsets], [wavelengths, gains, offsets]
    )


@pytest.mark.parametrize("versions", ["001", "002", "003", "001 002", "001 003"])
def test_emits_layers_are_found_by_their_names(tmp_path, versions):
    source, interpolated = write_emit(tmp_path / EMIT_NAME, CUBE)[0], np.broadcast_to(DIAGONAL, CUBE.shape).copy()
    interpolated[2:] = False
    for version in versions.split():
        layers = np.zeros((len(EMIT_LAYERS[version]), ROWS, COLUMNS))
        layers[range(len(layers)), range(len(layers))] = 1  # Each layer marks the row of its own number.
        write_emit_mask(source, interpolated, layers, version)
    assert np.flatnonzero(clouds_of(source).any(1)).tolist() == [0, 1, *{"002": [9], "003": [5]}.get(version, [])]
    with Source(source) as opened:
        flags = opened.flags
    # Only version 1 of the mask file says which samples were interpolated.
    assert "flags 48 samples" in flags.note if "001" in versions else flags is None


def test_paces_flags_are_found_by_their_names(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "PACE.nc", "w") as file:
        for name, size in zip(("wl", "y", "x"), CUBE.shape):
            file.createDimension(name, size)
        file.createVariable("geophysical_data/Rrs", "f4", ("y", "x", "wl"))[:] = CUBE.transpose(1, 2, 0)
        file.createVariable("sensor_band_parameters/wavelength_3d", "f4", "wl")[:] = WAVELENGTHS
        flags = file.createVariable("geophysical_data/l2_flags", "i4", ("y", "x"))
        flags[:] = np.where(DIAGONAL, 2, 1 << 9)
        flags.setncatts({"flag_meanings": "HILT CLDICE LAND", "flag_masks": np.int32([1, 2, 1 << 9])})
    np.testing.assert_array_equal(clouds_of(path), DIAGONAL)


def write_bands(path, names, has_wavelengths=True):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in ("y", ROWS), ("x", COLUMNS):
            file.createDimension(name, size)
        for name, image, centre in zip(names, np.concatenate([CUBE, 2 * CUBE]), np.tile(WAVELENGTHS, 2)):
            file.createVariable(name, "f4", ("y", "x"))[:] = image
            file[name].setncatts({"wavelength": centre} if has_wavelengths else {})
    return path


def test_snaps_netcdf_has_its_grid_in_the_crs(tmp_path):
    with netCDF4.Dataset(path := write_bands(tmp_path / "c.nc", [f"B{n}" for n in range(12)]), "a") as file:
        facts = {"wkt": utm().ExportToWkt(), "i2m": "30.0,0.0,0.0,-30.0,500000.0,5800000.0"}
        file.createVariable("crs", "i4").setncatts(facts)
    with Source(path) as source:
        place = source.description.georeference
    assert (place.transform, osr.SpatialReference(place.crs).IsSame(utm())) == (TRANSFORM, 1)
    np.testing.assert_array_equal(whole(path), CUBE)


ACOLITE = [
    f"{quantity}_{detector}_{centre:.0f}"
    for quantity in ("rhos", "rhot")
    for detector, centre in zip(np.repeat(["blue", "red", "SWIR"], [5, 5, 2]), WAVELENGTHS)
]
SNAP = [f"HCO_{detector}_Rrs_{number}" for detector, count in (("Vnir", 5), ("Swir", 7)) for number in range(count)]


@pytest.mark.parametrize(
    ("names", "has_wavelengths", "first"),
    [(ACOLITE, True, "rhos_blue_*"), (ACOLITE, False, "rhos_blue_*"), (SNAP, True, "HCO_Vnir_Rrs_*")],
)
def test_the_detectors_in_band_names_make_one_cube(tmp_path, names, has_wavelengths, first):
    with Source(path := write_bands(tmp_path / "c.nc", names, has_wavelengths)) as source:
        np.testing.assert_array_equal(source.description.spectrum.nanometres, WAVELENGTHS)
    np.testing.assert_array_equal(whole(path), CUBE)
    np.testing.assert_array_equal(whole(f'HDF5:"{path}"://{first}'), CUBE[:5])


def test_detectors_without_wavelengths_are_not_shuffled_together(tmp_path):
    with pytest.raises(hsi.DenoiseError, match="several sets of bands"):
        Source(write_bands(tmp_path / "c.nc", SNAP, has_wavelengths=False))


def test_neons_rotation_and_its_classes_between_semicolons(tmp_path):
    map_info, group = (
        "UTM, 1, 1, 500000, 5800000, 30, 30, 33, North, WGS-84, units=Meters, rotation=25.0",
        "S/Reflectance",
    )
    arrays = {
        f"{group}/Reflectance_Data": CUBE.transpose(1, 2, 0),
        f"{group}/Metadata/Coordinate_System/Map_Info": np.bytes_(map_info),
        (classes := f"{group}/Metadata/Ancillary_Imagery/Haze_Cloud_Water_Map"): np.where(DIAGONAL, 2, 1).astype("u1"),
    }
    path = write_hdf5(
        tmp_path / "NEON.h5", arrays, {classes: {"Class_Names": "background; cloud shadow; cloud; water"}}
    )
    as_envi = open_dataset(write_envi(tmp_path / "c.img", CUBE, fields=f"map info = {{{map_info}}}\n"))
    with Source(path) as source:
        np.testing.assert_allclose(source.description.georeference.transform, as_envi.GetGeoTransform())
    assert as_envi.GetGeoTransform()[2] > 12
    np.testing.assert_array_equal(clouds_of(path), DIAGONAL)


@pytest.mark.usefixtures("no_verdict")
def test_tanagers_unit(tmp_path):
    with h5py.File(path := tmp_path / "scene.h5", "w") as file:
        cube = file.create_dataset("HDFEOS/SWATHS/HYP/Data Fields/toa_radiance", data=CUBE)
        cube.attrs.update({"wavelengths": WAVELENGTHS, "Unit": "W/(m^2 sr um)"})
    output = assert_product(path, tmp_path, "Tanager basic radiance", CUBE, WAVELENGTHS, -9999)
    assert output.GetRasterBand(1).GetUnitType() == "W/(m^2 sr um)"
