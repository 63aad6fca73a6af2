"""`mosaic`, from files to files."""

import csv
import json
import zipfile
from dataclasses import replace

import numpy as np
import polishing
import pytest
import surveys
from osgeo import gdal
from qgis.core import QgsProcessingException
from surveys import Flight, on_the_ground, plain_mosaic, plot_error, write_line

from hsi_denoise.algorithms.core import windows
from hsi_denoise.raster.reading.source import Source
from support.host import Recorder
from support.rasters import bands_of, open_dataset, read, snapshot, write_envi, write_tiff
from support.scenes import real_file, rms

SIDE = 144


@pytest.fixture(scope="module")
def ground():
    known = polishing.library(real_file("spectra"))
    return known.scene("fields", 1, SIDE)[::12], known.wavelengths[::12]


def flown(ground, folder, **flight):
    lines, views = surveys.fly(*ground, Flight(**flight))
    return [write_line(folder / f"line{n}.tif", line, ground[1]) for n, line in enumerate(lines)], plain_mosaic(
        lines, views
    )


def mosaic(qgis, files, folder, **more):
    log = Recorder()
    said = qgis.run("mosaic", log, **{"INPUTS": files, "OUTPUT": folder / "m.tif", "DENOISE": False, **more})
    return on_the_ground(said["OUTPUT"], SIDE), said, log.textLog()


@pytest.mark.parametrize("name", surveys.FLIGHTS)
@pytest.mark.sweep(one_in=2)
def test_no_survey_ends_worse_than_a_plain_mosaic(qgis, ground, tmp_path, name):
    files, plain = flown(ground, tmp_path, **vars(replace(surveys.FLIGHTS[name], degrees=30)))
    result, said, _ = mosaic(qgis, files, tmp_path)
    assert np.array_equal(np.isfinite(result), np.isfinite(plain))
    assert plot_error(result, ground[0]) < plot_error(plain, ground[0])
    assert said["SEAM_AFTER"] < 0.25 * said["SEAM_BEFORE"]


def test_lines_that_agree_lose_their_noise_alone_and_keep_the_grounds_gradient(qgis, ground, tmp_path):
    truth = ground[0] * np.exp(np.linspace(-0.3, 0.3, SIDE))
    files, plain = flown((truth, ground[1]), tmp_path, light=0)
    result, said, log = mosaic(qgis, files, tmp_path, DENOISE=True)
    assert plot_error(result, truth) < 0.002
    assert rms(result - truth) < 0.9 * rms(plain - truth)
    assert "into register" not in log
    assert said["WARNINGS"].count("only 15 usable bands") == 1


def test_the_bands_the_table_the_report_and_any_tiling(qgis, ground, tmp_path, monkeypatch):
    files, _ = flown(ground, tmp_path, shifts=1.5)
    dataset = gdal.Open(files[1], gdal.GA_Update)
    for number, band in enumerate(bands_of(dataset)):
        band.SetMetadataItem("bbl", str(int(number != 4)))
    dataset = band = None
    result, said, log = mosaic(qgis, files, tmp_path, CORRECTION=tmp_path / "c.csv", REPORT=tmp_path / "r.html")
    with Source(tmp_path / "m.tif") as written:
        spectrum, record = written.description.spectrum, open_dataset(tmp_path / "m.tif").GetMetadata()
    assert (spectrum.wavelengths.tolist(), set(spectrum.fwhm)) == (ground[1].tolist(), {10})
    assert np.flatnonzero(~spectrum.good).tolist() == [4]
    assert json.loads(record["HSI_DENOISE_PARAMETERS"])["INPUTS"][0] == "line0.tif"
    rows = list(csv.DictReader((tmp_path / "c.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == len(files) * len(result)
    assert {row["gain"] for row in rows if row["band"] == "5"} == {"1"}
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(
        words in page and words in log for words in (f"now by {said['SEAM_AFTER']:.1%}", "cannot tell", "were moved")
    )
    assert page.count("<img") == 2
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)
    np.testing.assert_allclose(mosaic(qgis, files, tmp_path, OUTPUT=tmp_path / "m.img")[0], result, rtol=5e-3)


def test_a_small_thing_on_a_seam_appears_once_with_its_contrast(qgis, ground, tmp_path):
    truth = ground[0].copy()
    truth[:, 70, 71] = 0.9 + 0.05 * np.sin(ground[1])
    lines = [np.where(np.abs(np.arange(SIDE) - middle) < 32, truth, np.nan) for middle in (16, 52, 88, 124)]
    lines[1] = np.where(np.isfinite(lines[1]), np.roll(truth, -3, 2), np.nan)
    files = [write_line(tmp_path / f"{n}.tif", np.float32(line), ground[1]) for n, line in enumerate(lines)]
    result = mosaic(qgis, files, tmp_path)[0]
    assert np.argwhere(result[0] > 0.5).tolist() == [[70, 71]]
    np.testing.assert_allclose(result[:, 70, 71], truth[:, 70, 71], rtol=0.01)
    assert len(np.argwhere(mosaic(qgis, files, tmp_path, REGISTER=False)[0][0] > 0.5)) == 2


@pytest.mark.parametrize("form", ["scaled integers with a fill of zero", "another CRS", "finer pixels", "a ZIP"])
def test_a_line_in_another_form_gives_the_same(qgis, ground, tmp_path, form):
    files, _ = flown(ground, tmp_path)
    expected, other = mosaic(qgis, files, tmp_path)[0], str(tmp_path / "other.tif")
    if form == "another CRS":
        gdal.Warp(other, files[2], dstSRS="EPSG:32633", xRes=0.2, yRes=0.2)
    elif form == "finer pixels":
        gdal.Translate(other, files[2], widthPct=200, heightPct=200)
    elif form == "a ZIP":
        with zipfile.ZipFile(other := str(tmp_path / "other.zip"), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(files[2], "line.tif")
    else:
        write_line(other, np.uint16(np.nan_to_num(read(files[2])) * 20_000 + 0.5), ground[1], nodata=None)
        dataset = gdal.Open(other, gdal.GA_Update)
        dataset.SetGeoTransform(open_dataset(files[2]).GetGeoTransform())
        for band in bands_of(dataset):
            band.SetScale(1 / 20_000)
        dataset = band = None
    result, _, log = mosaic(qgis, [*files[:2], other, *files[3:]], tmp_path)
    assert np.isfinite(result).all()
    assert plot_error(result, expected) < 0.01
    assert ("resampled onto the mosaic's grid: other" in log) == (form in ("another CRS", "finer pixels"))


def test_a_line_that_overlaps_none_is_placed_as_it_is(qgis, ground, tmp_path):
    files, _ = flown(ground, tmp_path, degrees=0)
    result, said, _ = mosaic(qgis, [*files[:2], files[-1]], tmp_path)
    assert f"placed unmatched: line{len(files) - 1}" in said["WARNINGS"]
    alone = on_the_ground(files[-1], SIDE)
    assert np.array_equal(result[np.isfinite(alone)], alone[np.isfinite(alone)])
    assert mosaic(qgis, files[:1], tmp_path, REPORT=tmp_path / "r.html")[1]["SEAM_AFTER"] is None


def test_aviris_view_angles_are_used_and_saturation_keeps_its_value(qgis, ground, tmp_path):
    files, columns = [], np.arange(80)
    for name, left, nadir, gain in ("f1", 0, 60, 1), ("f2", 40, 70, 1.1):
        cube = np.uint16(ground[0][:, :100, left : left + 80] * 20_000 * gain)
        cube[3, 5:9, 20:24] = 65_535
        place = f"map info = {{UTM, 1, 1, {400_000 + left}, 5000000, 1, 1, 32, North, WGS-84}}\n"
        files.append(str(write_envi(tmp_path / f"{name}_rfl.img", cube, fields=place)))
        angles = np.broadcast_to(
            np.array([np.abs(columns - nadir) / 4, 90 + 180 * (columns > nadir)])[:, None], (2, 100, 80)
        )
        names = "band names = {To-sensor zenith (degrees), To-sensor azimuth (degrees)}\n"
        write_envi(tmp_path / f"{name}_rdn_obs_ort.img", np.float32(angles), fields=place + names)
    assert "view angles were taken from the product" in mosaic(qgis, files, tmp_path)[2]
    # The first line is nearer to nadir up to its very edge, so the second one's saturated spot is not taken.
    assert np.unique(np.argwhere(read(tmp_path / "m.tif") == 65_535)[:, 2]).tolist() == [20, 21, 22, 23]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("bands", "has 5 bands"),
        ("wavelengths", "lies at"),
        ("map", "no map"),
        ("twice", "twice"),
        ("cut", "Cannot open"),
    ],
)
def test_a_bad_line_is_refused_by_name_and_nothing_is_left(qgis, ground, tmp_path, fault, cause):
    files, _ = flown(ground, tmp_path)
    cube, bad = read(files[0]), tmp_path / "bad.tif"
    bands = np.s_[: 5 if fault == "bands" else None]
    write_line(bad, cube[bands], ground[1][bands] + 60 * (fault == "wavelengths"))
    if fault == "map":
        write_tiff(bad, cube, transform=None)
    elif fault == "cut":
        bad.write_bytes(bad.read_bytes()[:-20_000])
    before = snapshot(tmp_path)
    with pytest.raises(QgsProcessingException, match=f"The line bad.*({cause})"):
        mosaic(qgis, [*files, *[str(bad)] * (1 + (fault == "twice"))], tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("percent", [5, 45, 60, 90])
def test_cancel_leaves_what_was_there(qgis, ground, tmp_path, percent):
    files, _ = flown(ground, tmp_path)
    (tmp_path / "m.tif").write_text("old")
    before = snapshot(tmp_path)
    with pytest.raises(QgsProcessingException, match="ancel"):
        qgis.run("mosaic", Recorder(cancel_at=percent), INPUTS=files, OUTPUT=tmp_path / "m.tif", DENOISE=False)
    assert snapshot(tmp_path) == before
    with pytest.raises(QgsProcessingException, match="belongs to the input"):
        qgis.run("mosaic", INPUTS=files, OUTPUT=files[-1])
