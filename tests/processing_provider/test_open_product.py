"""`openproduct`, the names of bands in QGIS, and the models in the toolbox."""

import h5py
import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsApplication, QgsProcessingException, QgsRasterLayer

from hsi_denoise.raster.geometry.swath import read_geolocation
from hsi_denoise.raster.reading.source import Source
from support.host import Recorder
from support.products import (
    COLUMNS,
    EMIT_GRID,
    EMIT_NAME,
    ROWS,
    filled,
    listed,
    pixels,
    whole,
    write_emit,
    write_emit_mask,
    write_enmap,
    write_hdf5,
    write_netcdf,
    write_order,
    write_prisma,
)
from support.rasters import TRANSFORM, bands_of, gaps_of, open_dataset, read, snapshot, write_envi, write_tiff

CLOUDS = np.zeros((ROWS, COLUMNS), np.uint8)
CLOUDS[5:9, 10:20] = 1


def opened(qgis, source, output, **parameters):
    qgis.run("openproduct", feedback := Recorder(), INPUT=source, OUTPUT=output, **parameters)
    return feedback.textLog()


def enmap(folder):
    return write_enmap(folder, filled(218), layers={"QL_QUALITY_CLOUD": CLOUDS[None]})


def emit(folder):
    path = write_emit(folder / EMIT_NAME, pixels(16))[0]
    cloud, cirrus = CLOUDS * (np.arange(COLUMNS) < 15), CLOUDS * (np.arange(COLUMNS) >= 15)
    write_emit_mask(path, np.zeros((16, ROWS, COLUMNS), bool), np.array([cloud, cirrus, 1 - CLOUDS]))
    return path


def prisma(folder):
    with h5py.File(path := write_prisma(folder / "PRS.he5", "L1")[0], "a") as file:
        file["HDFEOS/SWATHS/PRS_L1_HCO/Data Fields/SWIR_Cube"][10, :, 10] = 0
        file["HDFEOS/SWATHS/PRS_L1_HCO/Data Fields/Cloud_Mask"] = np.where(np.eye(ROWS, COLUMNS, 20), 255, CLOUDS)
    return path


def pace(folder):
    variables = {
        "geophysical_data/Rrs": (pixels(16).transpose(1, 2, 0), ("y", "x", "wl")),
        "geophysical_data/l2_flags": (np.int32(CLOUDS) << 9 | 2, ("y", "x")),
        "sensor_band_parameters/wavelength_3d": (400.0 + np.arange(16), ["wl"]),
    }
    return write_netcdf(folder / "PACE.nc", variables)


def tanager(folder):
    layers = {"toa_radiance": pixels(16), "beta_cloud_mask": 0 * CLOUDS, "beta_cirrus_mask": CLOUDS}
    return write_hdf5(folder / "t.h5", {f"HDFEOS/SWATHS/HYP/Data Fields/{key}": one for key, one in layers.items()})


def neon(folder):
    classes = "SITE/Reflectance/Metadata/Ancillary_Imagery/Haze_Cloud_Water_Map"
    arrays = {"SITE/Reflectance/Reflectance_Data": pixels(16, np.int16).transpose(1, 2, 0), classes: 1 + 2 * CLOUDS}
    return write_hdf5(
        folder / "n.h5", arrays, {classes: {"Class_Names": "background, cloud shadow, land, cloud (land)"}}
    )


def order(folder):
    return write_order(folder / "order.tar.gz", enmap(folder))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (enmap, "o.vrt"),
        (enmap, "o.img"),
        (order, "o.vrt"),
        *((one, "o.tif") for one in (emit, prisma, pace, tanager, neon)),
    ],
)
@pytest.mark.sweep
def test_plain_gdal_reads_the_product_and_its_clouds(qgis, tmp_path, make, name):
    log = opened(qgis, source := make(tmp_path), tmp_path / name, CLOUDS=tmp_path / "clouds.tif")
    assert ("virtual raster" in log) == ((make, name) == (enmap, "o.vrt"))
    expected, output = whole(source), open_dataset(tmp_path / name)
    np.testing.assert_allclose(np.where(gaps_of(tmp_path / name), np.nan, output.ReadAsArray()), expected, 0, 1e-9)
    with Source(source) as product, Source(tmp_path / name) as layer:
        for fact in "scales", "offsets":
            np.testing.assert_allclose(getattr(layer.description, fact), getattr(product.description, fact))
        assert layer.description.units == product.description.units
        assert layer.description.spectrum.header_fields() == product.description.spectrum.header_fields()
        ours, theirs = layer.description.georeference, product.description.georeference
        assert (ours.transform, ours.domains.keys()) == (theirs.transform, theirs.domains.keys())
        for name, items in ours.domains.items():
            if name != "GEOLOCATION":
                assert items == theirs.domains[name]
                continue
            for axis in "XY":  # The output has its own copy of the arrays.
                np.testing.assert_array_equal(*(read_geolocation(each, axis) for each in (items, theirs.domains[name])))
    np.testing.assert_array_equal(read(tmp_path / "clouds.tif"), CLOUDS)
    _, noise, log = qgis.denoise("pca", source, tmp_path, COMPONENTS=3, EXCLUDE_PIXELS=tmp_path / "clouds.tif")
    np.testing.assert_array_equal(np.nan_to_num(noise[:, 4:]).any(0), CLOUDS[4:] == 0)


def test_a_virtual_part_moves_with_its_product(qgis, tmp_path):
    (old := tmp_path / "old").mkdir()
    cube, fields = pixels(8), "bbl = {1, 0, 1, 1, 1, 1, 0, 1}\nwavelength = {1, 2, 3, 4, 5, 6, 7, 8}\n"
    source = write_envi(old / "in & out.bil", cube, "bil", fields=fields)
    opened(qgis, source, old / "part.vrt", EXTENT="500060,500300,5799700,5799910", BAD_BANDS=2)
    assert {path.name for path in old.iterdir()} == {"in & out.bil", "in & out.hdr", "part.vrt"}
    output = open_dataset(old.rename(tmp_path / "new") / "part.vrt")
    np.testing.assert_array_equal(output.ReadAsArray(), cube[[0, 2, 3, 4, 5, 7], 3:10, 2:10])
    assert output.GetGeoTransform() == (500060, *TRANSFORM[1:3], 5799910, *TRANSFORM[4:])
    assert listed(output, "wavelength") == [1, 3, 4, 5, 6, 8]


def test_a_swath_and_its_clouds_on_a_map(qgis, tmp_path):
    table = write_emit(tmp_path / "table.nc", cube := pixels(16))[1]
    opened(qgis, source := emit(tmp_path), tmp_path / "o.tif", MAP_GRID=True, CLOUDS=tmp_path / "c.tif")
    for name, values, fill in ("o.tif", cube, -9999), ("c.tif", CLOUDS, 255):
        np.testing.assert_array_equal(
            read(tmp_path / name), np.where(table[0], values[..., table[0] - 1, table[1] - 1], fill)
        )
        assert open_dataset(tmp_path / name).GetGeoTransform() == EMIT_GRID
    noise = qgis.denoise("pca", source, tmp_path, COMPONENTS=3, EXCLUDE_PIXELS=tmp_path / "c.tif")[1]
    np.testing.assert_array_equal(noise.any(0), CLOUDS == 0)
    assert "lacks the product's sensor geometry" in qgis.denoise("pca", tmp_path / "o.tif", tmp_path)[2]


def test_a_clear_sky_is_no_cause_for_a_warning(qgis, tmp_path):
    opened(qgis, source := emit(tmp_path), tmp_path / "o.tif", CLOUDS=(clouds := tmp_path / "c.tif"))
    dataset = gdal.Open(str(clouds), gdal.GA_Update)
    dataset.GetRasterBand(1).Fill(0)
    del dataset
    assert "marks no pixel" not in qgis.denoise("pca", source, tmp_path, COMPONENTS=3, EXCLUDE_PIXELS=clouds)[2]
    own = write_tiff(tmp_path / "own.tif", read(clouds)[None].reshape(1, *CLOUDS.shape), transform=None)
    assert "marks no pixel" in qgis.denoise("pca", source, tmp_path, COMPONENTS=3, EXCLUDE_PIXELS=own)[2]


def test_without_a_cloud_mask_no_pixel_is_called_clear(qgis, tmp_path):
    for source in write_prisma(tmp_path / "PRS.he5")[0], write_enmap(tmp_path, filled(218)):
        assert "Warning: CLOUDS holds only nodata" in opened(
            qgis, source, tmp_path / "o.tif", CLOUDS=tmp_path / "c.tif"
        )
        assert gaps_of(tmp_path / "c.tif").all()


def test_one_of_several_cubes_is_opened_by_its_number(qgis, tmp_path):
    images = [write_enmap(tmp_path / str(factor), factor * filled(218)) for factor in (1, 2)]
    source = write_order(tmp_path / "order.tar.gz", *images)
    for wrong in None, 3:
        with pytest.raises(QgsProcessingException, match=r"\(2\) .*Cube to open"):
            opened(qgis, source, tmp_path / "o.tif", CUBE=wrong)
    opened(qgis, source, tmp_path / "o.tif", CUBE=2)
    np.testing.assert_array_equal(read(tmp_path / "o.tif"), 2 * filled(218))
    with pytest.raises(QgsProcessingException, match="only one cube"):
        opened(qgis, images[0], tmp_path / "o.tif", CUBE=2)


def test_a_cancel_or_a_clash_leaves_everything_as_it_was(qgis, tmp_path):
    source = write_tiff(tmp_path / "in.tif", pixels(8))
    before = snapshot(tmp_path)
    with pytest.raises(QgsProcessingException, match="belongs to the input"):
        opened(qgis, source, source)
    with pytest.raises(QgsProcessingException, match="cancelled"):
        qgis.run("openproduct", Recorder(cancel_at=1), INPUT=source, OUTPUT=tmp_path / "o.tif")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", ["s.tif", "s.img", "s.vrt"])
def test_qgis_lists_each_band_with_its_wavelength(qgis, tmp_path, name):
    def named(dataset):
        for band, description in zip(bands_of(dataset), ["Band 1", "", "red edge"]):
            band.SetDescription(description)

    source = write_tiff(tmp_path / "in.tif", pixels(16), wavelengths=400.25 + 10 * np.arange(16), edit=named)
    qgis.run("pca", INPUT=source, OUTPUT=tmp_path / name, COMPONENTS=3)
    layer = QgsRasterLayer(str(tmp_path / name))
    for number, shown in (1, "400.25"), (2, "410.25"), (3, "red edge"), (16, "550.25"):
        assert layer.dataProvider().displayBandName(number).count(shown) == 1


def test_the_toolboxs_models_take_a_product(qgis, tmp_path):
    import processing

    models = QgsApplication.processingRegistry().providerById("hsidenoisemodels").algorithms()
    models = [model for model in models if model.parameterDefinition("INPUT")]  # The survey's takes several.
    assert len(models) == 4
    source = str(emit(tmp_path))
    for model in models:
        values = {one.name(): "TEMPORARY_OUTPUT" for one in model.destinationParameterDefinitions()}
        values |= {name: source for name in ("INPUT", "FIT_ON") if model.parameterDefinition(name)}
        results = processing.run(model.id(), values, feedback=Recorder())
        (signal,) = (path for name, path in results.items() if name.lower().endswith("signal"))
        assert listed(open_dataset(signal), "wavelength")[0] == 400.1
