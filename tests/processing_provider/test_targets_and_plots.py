"""`calibrate` and `zonalspectra`, and the model that joins them to `mosaic`."""

import csv
import json
import shutil

import numpy as np
import pytest
from osgeo import gdal, ogr
from qgis.core import QgsProcessingException, QgsVectorLayer

from hsi_denoise.algorithms.core import windows
from hsi_denoise.raster.geometry.areas import Polygons
from hsi_denoise.raster.libraries.spectral_library import read_library
from hsi_denoise.raster.reading.source import Source
from hsi_denoise.ui.result_files import ResultFiles
from support.host import Recorder
from support.rasters import TRANSFORM, bands_of, read, snapshot, utm, write_tiff
from support.scenes import made_up_scene, real_file, rms, with_noise

WAVELENGTHS = np.arange(420.0, 1000, 30)
PANELS = {"dark": (10, 5, 8, 0.05), "grey": (10, 25, 8, 0.25), "white": (30, 15, 8, 0.6)}  # Row, column, side.


def square(row, column, side):
    corners = (0, 0), (side, 0), (side, side), (0, side), (0, 0)
    ring = [gdal.ApplyGeoTransform(TRANSFORM, column + right, row + down) for right, down in corners]
    return {"type": "Polygon", "coordinates": [ring]} if side else {"type": "Point", "coordinates": ring[0]}


def write_features(path, rows, crs="EPSG:4326"):
    """From each feature's attributes and its square. The file has another CRS than the rasters."""
    features = [{"type": "Feature", "properties": own, "geometry": place and square(*place)} for own, place in rows]
    source = json.dumps({"type": "FeatureCollection", "features": features})
    gdal.VectorTranslate(str(path), source, srcSRS=utm().ExportToWkt(), dstSRS=crs, geometryType="PROMOTE_TO_MULTI")
    return path


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.fixture
def field(tmp_path):
    """The true reflectance, and raw counts in which the panels' edges mix with the ground."""
    truth = 0.05 + 0.4 * made_up_scene(len(WAVELENGTHS), 60, 60).clip(0, 1)
    for row, column, side, value in PANELS.values():
        truth[:, row : row + side, column : column + side] = 0.7 * value + 0.05
        truth[:, row + 1 : row + side - 1, column + 1 : column + side - 1] = value
    counts = np.random.default_rng(0).normal(truth * np.linspace(2000, 5000, len(truth))[:, None, None] + 250, 4)
    places = [({"name": name, "flat": f"{each[3]:.0%}"}, each[:3]) for name, each in PANELS.items()]
    table = ["nm,Dark,grey,white", *(f"{centre},0.05,0.25,0.6" for centre in range(400, 951, 5))]
    (tmp_path / "panels.csv").write_text("\n".join(table))
    return truth, np.uint16(counts), write_features(tmp_path / "panels.gpkg", places)


def calibrate(qgis, folder, cube, targets, **more):
    source = write_tiff(folder / "in.tif", cube, wavelengths=WAVELENGTHS)
    given = {"NAME_FIELD": "name", "SPECTRA": folder / "panels.csv", "OUTPUT": folder / "c.tif", **more}
    said = qgis.run("calibrate", log := Recorder(), INPUT=source, TARGETS=targets, **given)
    return read(folder / "c.tif"), said, log.textLog()


def test_counts_become_reflectance_and_a_band_without_a_spectrum_is_bad(qgis, field, tmp_path):
    truth, counts, panels = field
    result, said, log = calibrate(
        qgis, tmp_path, counts, panels, CORRECTION=tmp_path / "t.csv", REPORT=tmp_path / "r.html"
    )
    with Source(tmp_path / "c.tif") as written:
        good = written.description.spectrum.good
    assert good.tolist() == (WAVELENGTHS < 940).tolist()
    assert rms((result - truth)[good]) < 0.0016
    assert np.array_equal(result[~good], counts[~good])
    assert said["MISFIT"] < 0.003
    assert "Bands 19-20 cannot be calibrated" in said["WARNINGS"]
    assert "dark 0.00" in log
    first = rows_of(tmp_path / "t.csv")[0]
    np.testing.assert_allclose(float(first["gain"]) * counts[0] + float(first["offset"]), result[0], atol=1e-5)
    assert (tmp_path / "r.html").read_text("utf-8").count("<img") == 2


def test_a_field_of_flat_reflectances_and_points_need_no_spectra(qgis, field, tmp_path):
    truth, counts, panels = field
    assert rms(calibrate(qgis, tmp_path, counts, panels, NAME_FIELD="flat", SPECTRA=None)[0] - truth) < 0.0016
    points = write_features(tmp_path / "p.gpkg", [({"r": v}, (r + 4.5, c + 4.5, 0)) for r, c, _, v in PANELS.values()])
    assert rms(calibrate(qgis, tmp_path, counts, points, NAME_FIELD="r", SPECTRA=None)[0] - truth) < 0.004


@pytest.mark.parametrize("ceiling", [2047, 2500])
def test_a_saturated_panel_is_left_out_where_it_is(qgis, field, tmp_path, ceiling):
    truth, counts, panels = field
    result, said, _ = calibrate(qgis, tmp_path, counts.clip(0, ceiling), panels, NAME_FIELD="flat", SPECTRA=None)
    assert "60% is saturated in bands" in said["WARNINGS"]
    assert rms((result - truth)[counts < ceiling]) < 0.002


def test_a_panel_in_shadow_is_named(qgis, field, tmp_path):
    _, counts, panels = field
    counts[:, 10:18, 25:33] //= 2
    assert "grey disagrees" in calibrate(qgis, tmp_path, counts, panels)[1]["WARNINGS"]


def test_instruments_files_in_a_folder_go_by_their_names(qgis, field, tmp_path):
    truth, _, panels = field
    (folder := tmp_path / "field").mkdir()
    for name, (row, column, side, _), file in zip(
        PANELS, PANELS.values(), ["svc_german.sig", "psr.sed", "fieldspec.asd"]
    ):
        (found,) = read_library(shutil.copyfile(real_file(f"field/{file}"), f"{folder}/{name}{file[-4:]}"))
        truth[:, row : row + side, column : column + side] = np.interp(WAVELENGTHS, found.nanometres, found.values)[
            :, None, None
        ]
    (folder / "notes.txt").write_text("Clear sky until noon.")
    radiance = np.random.default_rng(0).normal(80 * truth + 1, 0.02)
    assert rms(calibrate(qgis, tmp_path, radiance, panels, SPECTRA=folder)[0] - truth) < 0.01
    shutil.copyfile(real_file("field/viewspec_sky.csv"), folder / "grey.csv")
    with pytest.raises(QgsProcessingException, match="grey is no reflectance"):
        calibrate(qgis, tmp_path, radiance, panels, SPECTRA=folder)


@pytest.mark.parametrize(
    ("table", "given", "cause"),
    [
        (
            "nm,black,grey,white\n400,1,1,1\n900,1,1,1",
            {},
            "no spectrum: dark. The spectra are named black, grey, white",
        ),
        ("nm,dark,grey,white\n400,5,25,60\n900,5,25,60", {}, "in percent"),
        ("nm,dark,grey,white\n1400,0.1,0.2,0.6\n1900,0.1,0.2,0.6", {}, "No band can be calibrated"),
        ("", {"SPECTRA": None}, "such as 0.56 or 56%, and it has 'dark'"),
        ("", {"NAME_FIELD": "fid", "SPECTRA": None}, "and not fid"),
        ("", {"NAME_FIELD": "id"}, "Its fields are"),
    ],
)
def test_what_cannot_be_calibrated_is_refused_with_its_cause(qgis, field, tmp_path, table, given, cause):
    (tmp_path / "panels.csv").write_text(table)
    with pytest.raises(QgsProcessingException, match=cause):
        calibrate(qgis, tmp_path, *field[1:], **given)
    assert not list(tmp_path.glob("c.*")) + list(tmp_path.glob(".*"))


PLOTS = {
    "=1+1": (3, 4, 9),
    "größer": (20, 20, 40),
    "within it": (30, 30, 5),
    "half off": (-3, 10, 6),
    "off": (900, 0, 4),
}


@pytest.mark.parametrize(
    ("statistic", "literal"), [(0, np.nanmean), (1, np.nanmedian), (2, lambda x, axis: np.nanstd(x, axis, ddof=1))]
)
def test_a_row_for_each_feature_over_any_tiles(qgis, tmp_path, monkeypatch, statistic, literal):
    cube = np.random.default_rng(0).integers(1, 5000, (4, 70, 70)).astype(np.int16)
    cube[1, 22], cube[:, 5:7, 6] = -1, -1

    def scaled(dataset):
        for band in bands_of(dataset):
            band.SetScale(1e-4)

    source = write_tiff(tmp_path / "in.tif", cube, nodata=-1, wavelengths=[500, 702.45, 900, 900], edit=scaled)
    zones = write_features(
        tmp_path / "z.gpkg", [*(({"plot": n}, each) for n, each in PLOTS.items()), ({"plot": "none"}, None)]
    )
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    qgis.run(
        "zonalspectra", log := Recorder(), INPUT=source, ZONES=zones, STATISTIC=statistic, OUTPUT=tmp_path / "p.csv"
    )
    rows, values = rows_of(tmp_path / "p.csv"), np.where(cube > 0, cube / 1e4, np.nan)
    assert list(rows[0])[1:] == ["plot", "pixels", "nm_500", "nm_702.45", "nm_900", "nm_900_2"]
    assert [(row["plot"], row["pixels"]) for row in rows] == [
        ("'=1+1", "79"), ("größer", "1600"), ("within it", "25"), ("half off", "18"), ("off", "0"), ("none", "0"),
    ]  # fmt: skip
    for row, (top, left, side) in zip(rows[:4], PLOTS.values()):
        expected = literal(values[:, max(top, 0) : top + side, left : left + side].reshape(4, -1), 1)
        np.testing.assert_allclose(np.array(list(row.values())[-4:], float), expected, rtol=1e-5)
    assert not rows[4]["nm_500"]
    assert "2 of the 6 features have no valid pixel" in log.textLog()


@pytest.mark.parametrize("output", ["memory:", "plots.gpkg", "plots.shp"])
def test_a_layer_keeps_the_shapes(qgis, tmp_path, output):
    source = write_tiff(tmp_path / "in.tif", np.float32(np.indices((3, 20, 20)).sum(0)))
    zones = write_features(tmp_path / "z.gpkg", [({"plot": 7}, (2, 2, 3))])
    written = qgis.run(
        "zonalspectra", INPUT=source, ZONES=zones, OUTPUT=output if ":" in output else tmp_path / output
    )["OUTPUT"]
    (feature,) = (QgsVectorLayer(written) if isinstance(written, str) else written).getFeatures()
    assert (feature.attributes()[1:], feature.hasGeometry()) == ([7, 9, 6, 7, 8], True)
    before = snapshot(tmp_path)
    with pytest.raises(QgsProcessingException, match="belongs to the input"):
        qgis.run("zonalspectra", INPUT=source, ZONES=zones, OUTPUT=zones)
    with pytest.raises(QgsProcessingException, match="ancel"):
        qgis.run("zonalspectra", Recorder(cancel_at=0), INPUT=source, ZONES=zones, OUTPUT=tmp_path / "p.gpkg")
    assert snapshot(tmp_path).keys() == before.keys()


def test_standard_errors_are_the_inspectors(qgis, tmp_path):
    source = write_tiff(tmp_path / "in.tif", with_noise(made_up_scene(24)))
    qgis.denoise("denoise", source, tmp_path, UNCERTAINTY=tmp_path / "u.tif")
    zones = write_features(tmp_path / "z.gpkg", [({"plot": 1}, (8, 12, 6))])

    def errors(name):
        qgis.run("zonalspectra", log := Recorder(), INPUT=name, ZONES=zones, STATISTIC=3, OUTPUT=tmp_path / "p.csv")
        return np.array(list(rows_of(tmp_path / "p.csv")[0].values())[-24:], float), log.textLog()

    shape = Polygons([bytes(ogr.CreateGeometryFromJson(json.dumps(square(8, 12, 6))).ExportToWkb())], "")
    inspected = ResultFiles.around(str(tmp_path / "s.tif"), []).mean(shape)
    np.testing.assert_allclose(errors(tmp_path / "s.tif")[0], inspected.spectra["uncertainty"], rtol=1e-4)
    alone, log = errors(source)
    np.testing.assert_allclose(alone, inspected.spread["input"] / 18 ** (1 / 3), rtol=1e-4)
    assert "no uncertainty layer" in log


@pytest.mark.parametrize("layout", ["side by side", "a file for each band", "other bands"])
def test_a_virtual_raster_has_the_wavelengths_that_its_files_agree_on(tmp_path, layout):
    cube, centres = np.ones((3, 4, 4), np.float32), np.array([450.0, 550, 650])
    if layout == "a file for each band":
        files = [write_tiff(tmp_path / f"{n}.tif", cube[:1], wavelengths=centres[n : n + 1]) for n in range(3)]
    else:
        files = [
            write_tiff(tmp_path / f"{n}.tif", cube, wavelengths=centres + 9 * n * (layout == "other bands"))
            for n in range(2)
        ]
    gdal.BuildVRT(str(tmp_path / "v.vrt"), list(map(str, files)), separate=len(files) == 3).FlushCache()
    with Source(tmp_path / "v.vrt") as source:
        found = source.description.spectrum.nanometres
        assert ("different wavelengths" in " ".join(source.notes)) == (found is None) == (layout == "other bands")
    assert found is None or found.tolist() == centres.tolist()


def test_the_model_goes_from_lines_and_panels_to_a_table(qgis, field, tmp_path):
    import processing

    truth, counts, panels = field
    lines = []
    for left, gain in (0, 1), (20, 1.04):
        moved = (TRANSFORM[0] + left * TRANSFORM[1], *TRANSFORM[1:])
        cube = np.float32(counts[:, :, left : left + 40] * gain)
        lines.append(str(write_tiff(tmp_path / f"{left}.tif", cube, transform=moved, wavelengths=WAVELENGTHS)))
    plots = write_features(tmp_path / "z.gpkg", [({"plot": 1}, (42, 2, 10)), ({"plot": 2}, (42, 46, 10))])
    given = {"LINES": lines, "PANELS": str(panels), "NAME_FIELD": "flat", "PLOTS": str(plots)}
    model = qgis.application.processingRegistry().algorithmById("hsidenoisemodels:lines_to_plots")
    for output in model.destinationParameterDefinitions():
        given[output.name()] = str(tmp_path / ("p.csv" if output.type() == "sink" else f"{len(given)}.tif"))
    processing.run(model, given)
    for row, left in zip(rows_of(tmp_path / "p.csv"), (2, 46)):
        assert float(row["nm_600"]) == pytest.approx(truth[6, 42:52, left : left + 10].mean(), rel=0.05)
