"""EXCLUDE_PIXELS, FIT_ON, NOISE_SAMPLE, BAD_BANDS and the further outputs, from files and layers."""

import csv
import json

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsFeature, QgsGeometry, QgsProcessingException, QgsRectangle, QgsVectorLayer

import hsi_denoise as hsi
from hsi_denoise.raster.metadata.envi_header import parse_header, split_list
from support.products import turned_swath, write_hdf5
from support.rasters import band_metadata, listed, open_dataset, read, snapshot, write_envi, write_tiff
from support.scenes import made_up_scene, real_file, rms, with_noise

NOISY = with_noise(made_up_scene(24))
WAVELENGTHS = 400 + 10 * np.arange(24)
CLOUD = np.zeros(NOISY.shape[1:], np.uint8)
CLOUD[10:20, 4:16] = 1
CLOUD_BOX = 500120, 5799400, 500480, 5799700


def polygon_layer(box, crs="EPSG:32633"):
    layer, feature = QgsVectorLayer(f"Polygon?crs={crs}", "clouds", "memory"), QgsFeature()
    feature.setGeometry(QgsGeometry.fromRect(QgsRectangle(*box)))
    layer.dataProvider().addFeature(feature)
    return layer


def cloud_as(form, folder):
    if form == "layer":
        return polygon_layer(CLOUD_BOX)
    if form in ("gpkg", "shp"):
        west, south, east, north = CLOUD_BOX
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        (folder / "c.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
        gdal.VectorTranslate(
            str(path := folder / f"c.{form}"), str(folder / "c.json"), srcSRS="EPSG:32633", dstSRS="EPSG:4326"
        )
        return path
    path = write_tiff(folder / "mask.tif", 7 * CLOUD[None], **({"transform": None} if form == "bare" else {}))
    if form == "warped":
        gdal.Warp(str(path := folder / "warped.tif"), str(folder / "mask.tif"), dstSRS="EPSG:3857", xRes=7, yRes=7)
    return path


@pytest.mark.parametrize("form", ["raster", "bare", "warped", "layer", "gpkg", "shp"])
def test_a_mask_in_any_form_grid_and_crs(qgis, tmp_path, form):
    source = write_tiff(tmp_path / "in.tif", NOISY)
    signal, noise, log = qgis.denoise("pca", source, tmp_path, EXCLUDE_PIXELS=cloud_as(form, tmp_path))
    assert "120 pixels are excluded" in log
    assert np.array_equal(~noise.any(0), CLOUD)
    np.testing.assert_allclose(signal, hsi.denoise_array(NOISY, hsi.PCA(), exclude_pixels=CLOUD).signal, atol=1e-6)


def test_polygons_over_a_swath(qgis, tmp_path):
    east, north, longitudes, latitudes = turned_swath(20, *NOISY.shape[1:])
    arrays = {"cube": NOISY, "wavelength": WAVELENGTHS, "lon": longitudes, "lat": latitudes}
    box = 400_100, 5_799_000, 400_600, 5_799_600
    source = write_hdf5(tmp_path / "in.h5", arrays)
    excluded = ~qgis.denoise("pca", source, tmp_path, EXCLUDE_PIXELS=polygon_layer(box))[1].any(0)
    outside_by = np.max([box[0] - east, box[1] - north, east - box[2], north - box[3]], axis=0)
    assert excluded[outside_by < -35].all()
    assert not excluded[outside_by > 35].any()


def test_a_mask_that_misses_warns_and_one_that_cannot_be_placed_is_refused(qgis, tmp_path):
    source = write_tiff(tmp_path / "in.tif", NOISY)
    assert "marks no pixel" in qgis.denoise("pca", source, tmp_path, EXCLUDE_PIXELS=polygon_layer((0, 0, 9, 9)))[2]
    small = write_tiff(tmp_path / "small.tif", CLOUD[None, 1:], transform=None)
    before = snapshot(tmp_path)
    for mask, message in (
        (small, "48 rows and 40 columns"),
        (QgsVectorLayer("Point", "wells", "memory"), "polygons|not a valid"),
        (tmp_path / "absent.tif", "Cannot"),
        (tmp_path / "s.tif", "belongs to the input"),
    ):
        with pytest.raises(QgsProcessingException, match=message):
            qgis.denoise("pca", source, tmp_path, EXCLUDE_PIXELS=mask)
    assert snapshot(tmp_path) == before


def test_learning_from_a_mosaic_of_the_lines(qgis, tmp_path):
    lines = [
        write_tiff(
            tmp_path / f"{left}.tif", NOISY[..., left : left + 24], transform=(500000 + 30 * left, 30, 0, 58e5, 0, -30)
        )
        for left in (0, 16)
    ]
    gdal.BuildVRT(mosaic := str(tmp_path / "mosaic.vrt"), list(map(str, lines))).FlushCache()
    whole = hsi.denoise_array(NOISY, hsi.MNF(5)).signal
    for line, left in zip(lines, (0, 16)):
        signal = qgis.denoise("mnf", line, tmp_path, FIT_ON=mosaic, COMPONENTS=5)[0]
        np.testing.assert_allclose(signal, whole[..., left : left + 24], atol=1e-5)
    with pytest.raises(QgsProcessingException, match="belongs to the input"):
        qgis.run("mnf", INPUT=lines[0], FIT_ON=mosaic, OUTPUT=lines[1])


def test_fit_on_with_other_wavelengths_or_gains(qgis, tmp_path):
    def scaled(name, scale):
        def edit(dataset):
            for number in range(1, 25):
                dataset.GetRasterBand(number).SetScale(scale)

        return write_tiff(tmp_path / name, NOISY / np.float32(scale), wavelengths=WAVELENGTHS, edit=edit)

    source, shifted = scaled("in.tif", 1e-4), write_tiff(tmp_path / "other.tif", NOISY, wavelengths=WAVELENGTHS + 8)
    with pytest.raises(QgsProcessingException, match="band 1 lies at 408 nm in it, and at 400 nm"):
        qgis.denoise("pca", source, tmp_path, FIT_ON=shifted)
    signal = qgis.denoise("pca", source, tmp_path, FIT_ON=scaled("gains.tif", 1e-2))[0]
    np.testing.assert_allclose(signal * 1e-4, hsi.denoise_array(NOISY, hsi.PCA()).signal, atol=1e-4)


@pytest.mark.parametrize("fate", [0, 1, 2])
@pytest.mark.sweep
def test_bad_bands_are_kept_flagged_or_dropped(qgis, tmp_path, fate):
    cube, numbers = NOISY.copy(), np.arange(1, 25)
    cube[9] = 0.25
    lists = {
        "wavelength": WAVELENGTHS,
        "fwhm": numbers + 5,
        "band names": numbers + 100,
        "data gain values": 0 * numbers + 2,
        "solar irradiance": numbers + 1000,
        "bbl": 1 * (numbers != 2),
    }
    fields = "".join(f"{name} = {listed(values)}\n" for name, values in lists.items()) + "default bands = {20, 12, 3}\n"
    files = {"OUTPUT": tmp_path / "s.img", "NOISE": tmp_path / "n.tif", "UNCERTAINTY": tmp_path / "u.tif"}
    source = write_envi(tmp_path / "in.img", cube, fields=fields)
    qgis.run("denoise", INPUT=source, **files, EXCLUDE_BANDS="24", BAD_BANDS=fate, REPORT=tmp_path / "r.html")
    good = ~np.isin(numbers, [2, 10, 24])
    kept, header = good | (fate < 2), parse_header((tmp_path / "s.hdr").read_text())
    for name, values in (lists | ({"bbl": good} if fate else {})).items():
        assert [float(item) for item in split_list(header[name])] == values[kept].tolist()
    assert split_list(header["default bands"]) == (["18", "10", "2"] if fate == 2 else ["20", "12", "3"])
    bands = {"wavelengths": WAVELENGTHS, "fwhm": lists["fwhm"]}
    expected = hsi.denoise_array(cube, exclude_bands="2, 24", layers=["uncertainty"], **bands)
    for path, values in zip(files.values(), (expected.signal, expected.noise, expected.layers["uncertainty"])):
        np.testing.assert_allclose(read(path), values[kept], atol=1e-6)
    assert band_metadata(files["NOISE"], 2)["wavelength"] == str(WAVELENGTHS[kept][1])


@pytest.mark.parametrize("name", ["mnf", "pca"])
def test_component_images_and_their_eigenvalues(qgis, tmp_path, name):
    cube, outputs = NOISY.copy(), {"COMPONENT_IMAGES": tmp_path / "c.tif", "EIGENVALUES": tmp_path / "e.csv"}
    cube[:, :3] = np.nan
    qgis.denoise(name, write_tiff(tmp_path / "in.tif", cube), tmp_path, COMPONENTS=4, **outputs)
    images, rows = read(tmp_path / "c.tif"), list(csv.DictReader((tmp_path / "e.csv").read_text().splitlines()))
    assert np.isnan(images[:, :3]).all()
    assert open_dataset(tmp_path / "c.tif").GetGeoTransform()[0] == 500000
    assert [row["kept"] for row in rows] == ["1"] * 4 + ["0"] * 20
    eigenvalues = [float(row["eigenvalue"]) for row in rows[:4]]
    np.testing.assert_allclose(np.cov(images[:, 3:].reshape(4, -1)), np.diag(eigenvalues), 1e-2, 1e-4 * eigenvalues[0])
    assert float(rows[-1]["cumulative_percent"]) == 100


def test_a_noise_sample_as_polygons_in_the_input(qgis, tmp_path):
    source = write_tiff(tmp_path / "in.tif", NOISY)
    signal, _, log = qgis.denoise("mnf", source, tmp_path, COMPONENTS=4, NOISE_SAMPLE=polygon_layer(CLOUD_BOX))
    assert "the 120 pixels of NOISE_SAMPLE" in log
    expected = hsi.denoise_array(NOISY, hsi.MNF(4), noise_sample=NOISY[:, 10:20, 4:16]).signal
    np.testing.assert_allclose(signal, expected, atol=1e-5)


def test_a_real_dark_frame(qgis, tmp_path):
    scan, dark = real_file("files/lab_corn_bil.raw"), real_file("files/lab_corn_dark.raw")
    noise, log = qgis.denoise("mnf", scan, tmp_path, NOISE_SAMPLE=dark)[1:]
    assert "pixels of NOISE_SAMPLE" in log
    assert 0.5 < rms(noise) / rms(qgis.denoise("denoise", scan, tmp_path)[1]) < 1.5
