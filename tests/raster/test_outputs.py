"""What other tools find in our files."""

import contextlib

import numpy as np
import pytest
import spectral
from hypothesis import given, settings
from hypothesis import strategies as st
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import windows
from hsi_denoise.algorithms.core.band_list import format_band_list
from hsi_denoise.processing_provider.catalogue import DENOISERS
from hsi_denoise.raster.access.text import decode
from hsi_denoise.raster.metadata import envi_header
from hsi_denoise.raster.metadata.provenance import read_record
from hsi_denoise.raster.writing.encoding import encode_signal
from support.rasters import TRANSFORM, bands_of, gaps_of, listed, open_dataset, read, utm, write_envi, write_tiff
from support.scenes import made_up_scene, with_noise

CUBE = np.rint(with_noise(made_up_scene(16, 70, 45)) * 10000).astype(np.int16)
CUBE[:, :3, :5] = -9999
WAVELENGTHS = (400.25 + 10 * np.arange(16)).tolist()
FIELDS = (
    f"wavelength units = Nanometers\nwavelength = {listed(WAVELENGTHS)}\nfwhm = {listed([9.5] * 16)}\n"
    f"bbl = {listed([0] + [1] * 15)}\nband names = {listed(f'B{n}' for n in range(16))}\n"
    "reflectance scale factor = 10000\ndefault bands = {9, 5, 2}\ndata ignore value = -9999\n"
)
METHOD = hsi.PCA(4)
EXPECTED = hsi.denoise_array(CUBE, METHOD, nodata=-9999, exclude_bands="1")


@pytest.fixture(params=[1, 16 * 64 * 64], ids=["narrow tiles", "whole lines"])
def source(tmp_path, monkeypatch, request):
    monkeypatch.setattr(windows, "TILE_SAMPLES", request.param)
    return write_envi(tmp_path / "in.img", CUBE, fields=FIELDS)


@pytest.mark.parametrize(
    ("extension", "options", "structure"),
    [
        ("tif", {}, {"INTERLEAVE": "BAND"}),
        (
            "tiff",
            {"creation_options": "compress=deflate | PREDICTOR=3"},
            {"COMPRESSION": "DEFLATE", "INTERLEAVE": "BAND"},
        ),
        ("tif", {"creation_options": ["TILED=NO", "INTERLEAVE=PIXEL", "BIGTIFF=YES"]}, {"INTERLEAVE": "PIXEL"}),
        ("tif", {"cloud_optimized": True}, {"LAYOUT": "COG"}),
        ("img", {}, {"INTERLEAVE": "BAND"}),
        ("bil", {}, {"INTERLEAVE": "LINE"}),
        ("dat", {"creation_options": "INTERLEAVE=BIP"}, {"INTERLEAVE": "PIXEL"}),
        ("vrt", {}, {}),
        ("vrt", {"creation_options": "COMPRESS=LZW"}, {}),
    ],
)
def test_every_format_holds_the_result_and_its_metadata(source, tmp_path, extension, options, structure):
    signal, noise = tmp_path / f"s.{extension}", tmp_path / f"n.{extension}"
    hsi.denoise_file(source, signal, METHOD, noise=noise, **options)
    np.testing.assert_allclose(read(signal), np.nan_to_num(EXPECTED.signal, nan=-9999), atol=0.01)
    np.testing.assert_allclose(read(noise), EXPECTED.noise, atol=0.01)
    for path in signal, noise:
        dataset = open_dataset(path)
        band = dataset.GetRasterBand(2)
        assert np.array_equal(gaps_of(path), CUBE == -9999)
        assert dataset.GetGeoTransform() == TRANSFORM
        assert dataset.GetSpatialRef().IsSame(utm())
        assert dataset.GetMetadata("IMAGE_STRUCTURE").items() >= structure.items()
        assert band.GetDescription() == "B1 (410.25 Nanometers)"
        # Newer GDAL adds this one itself when it reads a header.
        assert {key: value for key, value in band.GetMetadata().items() if key != "good_band"} == {
            "wavelength": "410.25",
            "wavelength_units": "Nanometers",
            "fwhm": "9.5",
            "bbl": "1",
        }
        assert band.GetMetadata("IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.41025", "FWHM_UM": "0.0095"}
        assert dataset.GetMetadataItem("reflectance_scale_factor", "ENVI") == "10000"
        assert read_record(str(path)).files == {"input": str(source), "signal": str(signal), "noise": str(noise)}
    assert not list(tmp_path.glob(".*"))


@pytest.mark.usefixtures("no_verdict")
def test_envi_opens_in_spectral_python_even_after_a_geotiff_between(source, tmp_path):
    hsi.denoise_file(source, tmp_path / "between.tif", METHOD)
    hsi.denoise_file(tmp_path / "between.tif", tmp_path / "out.img", METHOD)
    image = spectral.open_image(str(tmp_path / "out.hdr"))
    assert (image.bands.centers, image.bands.bandwidths, image.bands.band_unit) == (
        WAVELENGTHS,
        [9.5] * 16,
        "Nanometers",
    )
    assert (image.metadata["bbl"], image.scale_factor) == ([0] + [1] * 15, 10000)
    assert (image.metadata["band names"][1], image.metadata["default bands"]) == ("B1", ["9", "5", "2"])
    np.testing.assert_allclose(image.read_band(5) * 10000, read(tmp_path / "out.img")[5], rtol=1e-6)


def test_a_band_name_cannot_break_out_of_the_header(tmp_path):
    def rename(dataset):
        bands_of(dataset)[0].SetDescription("a}\nbands = 1\nx = {b, c")

    hsi.denoise_file(write_tiff(tmp_path / "in.tif", CUBE, edit=rename), tmp_path / "out.img", METHOD)
    header = spectral.open_image(str(tmp_path / "out.hdr")).metadata
    assert (header["bands"], len(header["band names"]), "x" in header) == ("16", 16, False)
    assert open_dataset(tmp_path / "out.img").RasterCount == 16


@pytest.mark.parametrize("extension", ["tif", "img", "vrt"])
@pytest.mark.parametrize("transform", [(5e5, 18, 24, 58e5, 24, -18), (5e5, 30, 0, 58e5, 0, 30), None], ids=str)
@pytest.mark.usefixtures("no_verdict")
def test_rotated_south_up_and_absent_geotransforms_are_kept(tmp_path, extension, transform):
    hsi.denoise_file(write_tiff(tmp_path / "in.tif", CUBE, transform=transform), tmp_path / f"out.{extension}", METHOD)
    output = open_dataset(tmp_path / f"out.{extension}")
    assert output.GetGeoTransform() == pytest.approx(transform or (0, 1, 0, 0, 0, 1), abs=1e-8)
    assert bool(output.GetProjection()) == bool(transform)


def test_envi_keeps_ground_control_points(tmp_path):
    points = [gdal.GCP(500000 + 30 * x, 5800000 - 31 * y, 0, x, y) for x, y in ((0, 0), (40, 0), (0, 48))]
    source = write_tiff(
        tmp_path / "in.tif", CUBE, transform=None, edit=lambda d: d.SetGCPs(points, utm().ExportToWkt())
    )
    hsi.denoise_file(source, tmp_path / "out.img", METHOD)
    output = open_dataset(tmp_path / "out.img")
    assert [(p.GCPX, p.GCPY, p.GCPPixel) for p in output.GetGCPs()] == [(p.GCPX, p.GCPY, p.GCPPixel) for p in points]


def test_envi_refuses_a_sheared_geotransform(tmp_path):
    source = write_tiff(tmp_path / "in.tif", CUBE, transform=(5e5, 30, 9, 58e5, 0, -30))
    with pytest.raises(hsi.DenoiseError, match="cannot hold this geotransform"):
        hsi.denoise_file(source, tmp_path / "out.img", METHOD)


@pytest.mark.parametrize("extension", ["tif", "img", "vrt"])
@pytest.mark.usefixtures("no_verdict")
def test_a_rerun_leaves_nothing_stale(source, tmp_path, extension):
    output = tmp_path / f"out.{extension}"
    hsi.denoise_file(source, output, METHOD)
    first = {path.name for path in tmp_path.iterdir()}
    old = open_dataset(output)
    old.BuildOverviews("NEAREST", [2])
    old.GetRasterBand(1).ComputeStatistics(False)
    del old
    (tmp_path / f"out.{extension}.hdr").write_text("ENVI\nbands = 1\n")
    hsi.denoise_file(write_tiff(tmp_path / "other.tif", CUBE[:8, :40]), output, METHOD)
    new = open_dataset(output)
    assert {path.name for path in tmp_path.iterdir()} == first | {"other.tif"}
    assert (new.RasterCount, new.GetRasterBand(1).GetOverviewCount(), new.GetRasterBand(1).GetMetadata()) == (8, 0, {})


@pytest.mark.parametrize(("dtype", "nodata"), [("f4", 0), ("f4", -9999), ("f8", 5), ("u1", 0), ("u1", 255), ("i2", 7)])
def test_no_valid_sample_becomes_nodata(dtype, nodata):
    stored = encode_signal(
        np.array([nodata, nodata + 1e-13, np.nan], "f4").astype("f8" if dtype == "f8" else "f4"),
        np.dtype(dtype),
        nodata,
    )
    assert (stored == nodata).tolist() == [False, False, True]
    assert abs(float(stored[0]) - nodata) <= 1


HEADER_TEXT = st.text() | st.text("ENVI{}=,;\n\r 0.1e-nab").map("ENVI\n".__add__)


@given(HEADER_TEXT, st.binary())
def test_header_parsers_raise_only_our_error(text, raw):
    for candidate in text, decode(raw):
        with contextlib.suppress(hsi.DenoiseError):
            assert all(isinstance(value, str) for value in envi_header.parse_header(candidate).values())
        with contextlib.suppress(hsi.DenoiseError):
            assert len(envi_header.number_list("wavelength", candidate, 2)) == 2


@given(st.lists(HEADER_TEXT.map(lambda text: text + "x"), min_size=1, max_size=30))
def test_any_names_stay_one_list(names):
    fields = envi_header.parse_header(
        envi_header.render_header({"band names": envi_header.format_list(names), "bands": "7"})
    )
    assert (list(fields), fields["bands"]) == (["band names", "bands"], "7")
    assert len(envi_header.split_list(fields["band names"])) == len(names)


@settings(max_examples=settings().max_examples * 3 // 2)
@given(
    method=st.sampled_from(
        [d.options() for d in DENOISERS if d.id not in ("fasthyde", "blockmatching")]
        + [hsi.FastHyDe(denoiser="builtin")]
    ),
    shape=st.tuples(st.integers(1, 24) | st.just(20), st.integers(1, 70), st.integers(1, 70)),
    dtype=st.sampled_from(["u1", "i2", "u2", "i4", "f4", "f8"]),
    gap_shares=st.tuples(*[st.sampled_from([0, 0, 0.05, 0.6])] * 2),
    excluded=st.sets(st.integers(0, 23), max_size=3),
    extension=st.sampled_from(["tif", "img"]),
    data_type=st.sampled_from(["float", "input"]),
)
def test_the_promises_hold_for_any_cube(
    tmp_path_factory, method, shape, dtype, gap_shares, excluded, extension, data_type
):
    folder, rng = tmp_path_factory.mktemp("any"), np.random.default_rng(0)
    excluded = [band for band in excluded if band < shape[0]]
    gaps = (rng.random(shape) < gap_shares[0]) | (rng.random(shape[1:]) < gap_shares[1])
    cube = np.where(gaps, 0, (with_noise(made_up_scene(*shape)) * 200).clip(1, 255)).astype(dtype)
    source, signal, noise = (
        write_tiff(folder / "in.tif", cube, nodata=0, wavelengths=400 + 10 * np.arange(len(cube))),
        folder / f"s.{extension}",
        folder / f"n.{extension}",
    )
    refusal = ""
    try:
        hsi.denoise_file(
            source, signal, method, noise=noise, exclude_bands=format_band_list(excluded), data_type=data_type
        )
    except hsi.DenoiseError as error:
        refusal = str(error).lower()
    if refusal:
        assert "at least" in refusal or "no valid pixel" in refusal
        assert list(folder.iterdir()) == [source]
        return
    assert np.array_equal(gaps_of(signal), gaps)
    assert np.array_equal(np.isnan(read(noise)), gaps)
    np.testing.assert_allclose((read(signal) + read(noise))[~gaps], cube[~gaps], atol=1e-3)
    assert np.array_equal(read(signal)[excluded], cube[excluded])
