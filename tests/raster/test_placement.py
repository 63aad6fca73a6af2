"""MAP_GRID and EXTENT."""

import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import windows
from hsi_denoise.ui.result_files import ResultFiles
from support.products import EMIT_GRID, pixels, run, turned_swath, write_emit, write_hdf5, write_prisma
from support.rasters import TRANSFORM, gaps_of, open_dataset, read, snapshot, utm, write_tiff
from support.scenes import made_up_scene, with_noise

LARGE = with_noise(made_up_scene(16, 150, 140))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 16 * 64 * 64)


def write_swath(path, longitudes, latitudes):
    arrays = {"cube": LARGE, "wavelength": np.arange(400.0, 416), "lon": longitudes, "lat": latitudes}
    return write_hdf5(path, arrays)


def shown_pixels(source, folder, **options):
    """The mapped signal, and which pixel of the swath each of its pixels is, or -1."""
    swath = read(run(source, folder)[0])
    signal = run(source, folder, map_grid=True, **options)[0]
    numbers = {spectrum.tobytes(): number for number, spectrum in enumerate(swath.reshape(len(swath), -1).T)}
    spectra, gaps = np.moveaxis(read(signal), 0, -1), gaps_of(signal)[0]
    found = [[-1 if gap else numbers[one.tobytes()] for one, gap in zip(*row)] for row in zip(spectra, gaps)]
    return open_dataset(signal), np.array(found)


@pytest.mark.parametrize("name", ["s.tif", "s.img", "s.vrt"])
def test_a_lookup_table_maps_the_denoised_swath(tmp_path, name):
    source, table = write_emit(tmp_path / "emit.nc", LARGE)
    signal, log = run(source, tmp_path)
    assert "not map-projected" in log
    assert "MAP_GRID" in log
    swaths = read(signal), read(tmp_path / "n.tif")
    summary = hsi.denoise_file(source, tmp_path / name, hsi.PCA(4), noise=tmp_path / "n.tif", map_grid=True)
    assert "lookup table" in " ".join(summary.log)
    for path, swath, fill in zip((tmp_path / name, tmp_path / "n.tif"), swaths, (-9999, np.nan)):
        np.testing.assert_array_equal(read(path), np.where(table[0] > 0, swath[:, table[0] - 1, table[1] - 1], fill))
        output = open_dataset(path)
        assert (output.GetGeoTransform(), output.GetMetadata("GEOLOCATION")) == (pytest.approx(EMIT_GRID), {})
        assert output.GetSpatialRef().IsGeographic()
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("as_on_old_gdal", [False, True])
def test_geolocation_arrays_put_each_pixel_in_its_place(tmp_path, monkeypatch, as_on_old_gdal):
    if as_on_old_gdal:
        monkeypatch.setattr("hsi_denoise.raster.geometry.swath._WARPER_IS_ROUGH", True)
    east, north, longitudes, latitudes = turned_swath(20, *LARGE.shape[1:])
    latitudes[:2] = longitudes[:2] = -999
    output, shown = shown_pixels(write_swath(tmp_path / "in.h5", longitudes, latitudes), tmp_path)
    left, width, _, top, _, height = output.GetGeoTransform()
    assert output.GetSpatialRef().IsSame(utm())
    assert (width, height) == (30, -30)
    rows, columns = np.nonzero(shown >= 0)
    assert len(rows) == pytest.approx(148 * 140, rel=0.03)
    apart = (
        left + 30 * (columns + 0.5) - east.take(shown[rows, columns]),
        top - 30 * (rows + 0.5) - north.take(shown[rows, columns]),
    )
    assert np.abs(np.mean(apart, axis=1)).max() < 3
    assert np.quantile(np.hypot(*apart), 0.99) < 25


@pytest.mark.parametrize("step", [0.0005, 0.1])
def test_a_swath_across_the_date_line_stays_in_one_piece(tmp_path, step):
    down, across = step * (np.indices(LARGE.shape[1:]) - 70)
    _, shown = shown_pixels(write_swath(tmp_path / "in.h5", (across + 360) % 360 - 180, 10 - down), tmp_path)
    assert shown.size < 1.5 * LARGE[0].size < 1.6 * len(np.unique(shown))


def test_integers_get_a_nodata_value_for_the_maps_corners(tmp_path):
    path = write_prisma(tmp_path / "PRS.he5", "L1")[0]
    name = f'HDF5:"{path}"://HDFEOS/SWATHS/PRS_L1_HCO/Data_Fields/SWIR_Cube'
    signal = run(name, tmp_path, map_grid=True, data_type="input")[0]
    output = open_dataset(signal)
    assert (read(signal).dtype, output.GetRasterBand(1).GetNoDataValue()) == (np.uint16, 65535)
    assert gaps_of(signal)[:, 0, 0].all()


def test_map_grid_without_a_swath(tmp_path):
    assert "on a map already" in run(write_tiff(tmp_path / "in.tif", LARGE), tmp_path, map_grid=True)[1]
    with pytest.raises(hsi.DenoiseError, match="no lookup table, latitudes"):
        run(write_tiff(tmp_path / "in.tif", LARGE, transform=None), tmp_path, map_grid=True)


def test_the_inspector_finds_the_same_pixel_on_the_map_and_in_the_swath(tmp_path):
    source, table = write_emit(tmp_path / "emit.nc", cube := pixels(16))
    longitudes, latitudes = turned_swath()[2:]
    files = ResultFiles.around(str(run(source, tmp_path)[0]), [])
    for pixel in files.pixel(7.5, -11.5), files.pixel(longitudes[11, 7], latitudes[11, 7], by_geolocation=True):
        assert pixel[:2] == (11, 7)
    files = ResultFiles.around(str(run(source, tmp_path, map_grid=True, bad_bands="drop")[0]), [])
    spectra = files.pixel(13.5 + 0.0005 * 9.5, 52.4 - 0.0005 * 6.5).spectra
    assert len(files.names) == 3
    np.testing.assert_array_equal(spectra["input"], np.delete(cube[:, table[0, 6, 9] - 1, table[1, 6, 9] - 1], 2))
    np.testing.assert_allclose(spectra["signal"] + spectra["noise"], spectra["input"], atol=1e-6)


@pytest.mark.parametrize("name", ["part.tif", "part.img", "part.vrt"])
@pytest.mark.parametrize(
    ("transform", "part"), [(TRANSFORM, (501215, 5796990, 503000, 5797890)), (None, (40.5, -101, 100, -70))]
)
@pytest.mark.sweep
def test_an_extent_is_that_window_of_the_full_run(tmp_path, name, transform, part):
    source = write_tiff(tmp_path / "in.tif", LARGE, transform=transform)
    hsi.denoise_file(source, tmp_path / "s.tif")
    hsi.denoise_file(source, tmp_path / name, noise=tmp_path / "n.tif", extent=part)
    np.testing.assert_array_equal(read(tmp_path / name), read(tmp_path / "s.tif")[:, 70:101, 40:100])
    np.testing.assert_allclose(read(tmp_path / name) + read(tmp_path / "n.tif"), LARGE[:, 70:101, 40:100], atol=1e-6)
    corner = (501200, 30, 0, 5797900, 0, -30) if transform else (40, 1, 0, -70, 0, -1)
    assert open_dataset(tmp_path / name).GetGeoTransform() == corner
    x, y = gdal.ApplyGeoTransform(corner, 3.5, 5.5)
    for chosen in source, tmp_path / name:
        spectra = ResultFiles.around(str(chosen), [str(tmp_path / name)]).pixel(x, y).spectra
        np.testing.assert_array_equal(
            [spectra["input"], spectra["signal"]], [LARGE[:, 75, 43], read(tmp_path / name)[:, 5, 3]]
        )


def test_an_extent_of_a_mapped_swath_and_of_control_points(tmp_path):
    source = write_emit(tmp_path / "emit.nc", LARGE)[0]
    whole = read(run(source, tmp_path, map_grid=True)[0])
    part = run(source, tmp_path, map_grid=True, extent=(13.51, 52.37, 13.53, 52.39))[0]
    np.testing.assert_array_equal(read(part), whole[:, 20:60, 20:60])

    points = [gdal.GCP(500000 + 30 * x, 5800000 - 30 * y, 0, x, y) for x, y in ((0, 0), (140, 0), (0, 150))]
    source = write_tiff(
        tmp_path / "in.tif", LARGE, transform=None, edit=lambda made: made.SetGCPs(points, utm().ExportToWkt())
    )
    output = open_dataset(run(source, tmp_path, extent=(500600, 5798500, 501500, 5799700))[0])
    assert (output.RasterYSize, output.RasterXSize) == (40, 30)
    assert (output.GetGCPs()[0].GCPLine, output.GetGCPs()[0].GCPPixel) == (-10, -20)


@pytest.mark.parametrize(("part", "message"), [((0, 0, 9, 9), "outside the input"), ((5, 5, 1, 9), "west, south")])
def test_a_wrong_extent_is_refused(tmp_path, part, message):
    source = write_tiff(tmp_path / "in.tif", LARGE)
    before = snapshot(tmp_path)
    with pytest.raises(hsi.DenoiseError, match=message):
        run(source, tmp_path, extent=part)
    assert snapshot(tmp_path) == before
