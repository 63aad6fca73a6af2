"""What the inspector reads, plots and saves, without the desktop."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from osgeo import gdal, ogr

import hsi_denoise as hsi
from hsi_denoise.raster.geometry.areas import Polygons
from hsi_denoise.raster.libraries.spectral_library import Reference, read_library
from hsi_denoise.ui.pixel_plot import PixelPlot
from hsi_denoise.ui.plot_figure import draw, save
from hsi_denoise.ui.result_files import ResultFiles
from support.products import EMIT_GRID, pixels, write_emit
from support.rasters import TRANSFORM, read, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

NOISY = with_noise(made_up_scene())
WAVELENGTHS = np.roll(2000 + 10 * np.arange(32), 5)


def box(top, left, bottom, right, grid=TRANSFORM):
    places = (left, top), (right, top), (right, bottom), (left, bottom), (left, top)
    corners = ", ".join("{} {}".format(*gdal.ApplyGeoTransform(grid, *place)) for place in places)
    return Polygons([bytes(ogr.CreateGeometryFromWkt(f"POLYGON (({corners}))").ExportToWkb())], "")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The input's name and the signal's. The results have their bands sorted, and no noise file."""
    folder, cube = tmp_path_factory.mktemp("run"), NOISY.copy()
    cube[:, 31, 11] = np.nan
    source, layers = write_tiff(folder / "in.tif", cube, wavelengths=WAVELENGTHS), {"uncertainty": folder / "u.tif"}
    hsi.denoise_file(source, folder / "s.tif", layers=layers, band_order="wavelength")
    return str(source), str(folder / "s.tif")


@pytest.fixture
def plot(run):
    files = ResultFiles.around(run[1], [])
    reference = Reference(
        "_$5 clay, $dry", 5000 - 1000 * (np.abs(np.arange(400) - 150) < 8), 2000.0 + np.arange(400), None
    )
    return lambda **options: PixelPlot(files, files.mean(box(3, 3, 8, 8)), references=(reference,), **options)


@pytest.mark.parametrize("chosen", [0, 1])
def test_the_mean_of_a_polygon_in_sorted_bands(run, chosen):
    files = ResultFiles.around(run[chosen], list(run))
    mean, order = files.mean(box(30, 10, 35, 15)), WAVELENGTHS.argsort()
    given, signal, errors = (
        read(files.names[role])[:, 30:35, 10:15].reshape(32, -1) for role in ("input", "signal", "uncertainty")
    )
    assert (mean.row, mean.column, mean.pixels, mean.adds_up) == (30, 10, 24, True)
    np.testing.assert_array_equal(files.spectrum.nanometres, WAVELENGTHS[order])
    np.testing.assert_allclose(mean.spectra["input"], np.nanmean(given, 1)[order], 1e-5)
    np.testing.assert_allclose(mean.spread["signal"], np.nanstd(signal, 1, ddof=1), 1e-4)
    np.testing.assert_allclose(mean.spectra["uncertainty"], np.nanmean(errors**2, 1) ** 0.5 / 24 ** (1 / 3), 0.15)
    assert [one.band for one in files.stretches([0])[run[0]]] == [order[0] + 1]
    assert files.mean(box(-9, -9, -1, -1)) is None


def test_before_and_after_are_means_of_the_same_pixels_in_a_preview_of_a_swath(tmp_path):
    source, signal = str(write_emit(tmp_path / "emit.nc", pixels(16))[0]), tmp_path / "s.tif"
    options = {
        "map_grid": True,
        "extent": (13.502, 52.394, 13.506, 52.398),
        "layers": {"uncertainty": tmp_path / "u.tif"},
    }
    hsi.denoise_file(source, signal, **options)
    on_map = ResultFiles.around(str(signal), []).mean(box(0, 0, 99, 99, EMIT_GRID))
    in_swath = ResultFiles.around(source, [str(signal)]).mean(box(0, 0, 99, 99, (0, 1, 0, 0, 0, -1)))
    assert on_map.pixels == in_swath.pixels <= 64
    for role in "input", "signal", "uncertainty":
        np.testing.assert_allclose(on_map.spectra[role], in_swath.spectra[role], 1e-6)
    assert np.nanmax(np.abs(on_map.spectra["noise"])) < 0.01


@pytest.mark.parametrize("name", ["u.tif", "u.img"])
def test_the_error_of_polishing_stays_in_a_large_mean(tmp_path, name):
    source = gdal.Translate(str(tmp_path / "in.tif"), str(real_file("scenes/enmap.tif")), srcWin=[0, 0, 30, 30])
    whole, source = box(0, 0, 30, 30, source.GetGeoTransform()), None
    options = {"layers": {"uncertainty": tmp_path / name}, "band_order": "wavelength", "bad_bands": "drop"}
    found = {}
    for polish in False, True:
        hsi.denoise_file(tmp_path / "in.tif", tmp_path / "s.tif", hsi.Denoise(polish=polish), **options)
        mean = ResultFiles.around(str(tmp_path / "s.tif"), []).mean(whole)
        found[polish] = mean.spectra["uncertainty"] ** 2, np.mean((1e-4 * read(tmp_path / name)) ** 2, (1, 2))
    added_to_mean, added_to_pixels = np.subtract(found[True], found[False])
    changed = added_to_pixels != 0
    assert np.median(added_to_mean[changed] / added_to_pixels[changed]) == pytest.approx(1, abs=0.15)
    assert np.nanmedian(found[True][0] / found[True][1]) < 0.9


def test_a_cube_that_could_not_be_polished_is_not_called_so(tmp_path):
    source, signal = write_tiff(tmp_path / "in.tif", NOISY), tmp_path / "s.tif"
    hsi.denoise_file(source, signal, hsi.Denoise(polish=True), layers={"uncertainty": tmp_path / "u.tif"})
    files = ResultFiles.around(str(signal), [])
    curve = PixelPlot(files, files.mean(box(0, 0, 10, 10))).main
    assert (curve.label, files.quantity) == ("Signal", "Value")
    assert curve.error.mean() < 0.3 * read(tmp_path / "u.tif").mean()


def test_a_reference_is_brought_to_the_cubes_scale_and_says_so(plot):
    reference = plot().curves(None)[-1]
    assert reference.label.endswith("× 0.0001")
    assert np.nanmax(reference.values) == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["=1+1", "clay\x07", "高岭石"])
def test_a_references_name_is_text_in_a_table_and_in_a_figure(run, tmp_path, name):
    files, reference = ResultFiles.around(run[1], []), Reference(name, np.full(400, 0.3), 2000.0 + np.arange(400), None)
    content = PixelPlot(files, files.mean(box(3, 3, 8, 8)), references=(reference,))
    heading = next(csv.reader(content.csv(content.curves(None)).splitlines()))[4]
    assert name.rstrip("\x07") in heading
    assert not heading.startswith("=")
    assert ElementTree.parse(save(content, None, tmp_path / "a.svg")).getroot().tag.endswith("svg")


def test_the_continuum_is_that_of_the_range_in_view(plot, tmp_path):
    content = plot(removes_continuum=True)
    curves = content.curves((2095, 2205))
    assert [np.isfinite(curve.values).sum() for curve in curves] == [11] * 3
    assert curves[-1].absorption == pytest.approx((0.19, 2150), abs=0.01)
    (tmp_path / "copied.csv").write_text(text := content.csv(curves))
    assert next(csv.reader(text.splitlines()))[2:] == ["input", "signal", "_$5 clay, $dry", "uncertainty"]
    np.testing.assert_allclose(read_library(str(tmp_path / "copied.csv"))[1].values, curves[1].values, 1e-6)
    assert draw(content, (2095, 2205), (240, 150, 1), "black").span == (2095, 2205)


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")])
def test_a_figure_is_saved_whole(plot, tmp_path, name, start):
    content = save(plot(removes_continuum=True), None, tmp_path / name).read_bytes()
    assert content.startswith(start)
    assert [file.name for file in tmp_path.iterdir()] == [name]
    if name == "a.SVG":
        for words in "Wavelength (nm)", "Continuum removed", "Input: depth", "Signal: depth", "at 2150 nm", "25 pixels":
            assert words in content.decode()


@pytest.mark.parametrize(("name", "cause"), [("a.jpg", "ends in .png"), ("absent/a.png", "Cannot write to the folder")])
def test_a_figure_that_cannot_be_saved_leaves_nothing(plot, tmp_path, name, cause):
    with pytest.raises(hsi.DenoiseError, match=cause):
        save(plot(), None, tmp_path / name)
    assert not list(tmp_path.iterdir())
