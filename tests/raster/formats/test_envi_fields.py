"""ENVI header fields that GDAL misreads or drops, and wavelengths in other places."""

import re

import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.raster.access.text import decode
from hsi_denoise.raster.metadata.envi_header import parse_header, split_list
from hsi_denoise.raster.reading.source import Source
from support.products import pixels, run
from support.rasters import band_metadata, bands_of, listed, open_dataset, read, utm, write_envi, write_tiff
from support.scenes import real_file

CUBE = pixels(16)
EXPECTED = hsi.denoise_array(CUBE, hsi.PCA(4)).signal
WAVELENGTHS = f"wavelength = {listed(range(400, 560, 10))}\n"


def to_envi(source, folder):
    """The headers of the signal and the noise."""
    hsi.denoise_file(source, folder / "s.img", hsi.PCA(4), noise=folder / "n.img")
    return [parse_header((folder / name).read_text()) for name in ("s.hdr", "n.hdr")]


@pytest.mark.parametrize(
    ("kind", "interleave"), [("minor", "bil"), ("minor", "bip"), ("minor", "bsq"), ("major", "bsq")]
)
def test_frame_offsets_that_gdal_ignores_are_refused(tmp_path, kind, interleave):
    source = write_envi(tmp_path / "in.img", CUBE, interleave, fields=f"{kind} frame offsets = {{4, 0}}\n")
    with pytest.raises(hsi.DenoiseError, match=f"{kind} frame offsets"):
        run(source, tmp_path)


@pytest.mark.parametrize(
    ("interleave", "before", "after"), [("bil", 8, 4), ("bip", 0, 12), ("bsq", 0, 0), ("bil", 0, 0)]
)
def test_other_frame_offsets_are_read_and_a_short_file_is_still_noticed(tmp_path, interleave, before, after):
    fields = f"major frame offsets = {{{before}, {after}}}\nminor frame offsets = {{0, 0}}\n"
    source = write_envi(tmp_path / "in.img", CUBE, interleave, fields=fields)
    lines = np.fromfile(source, np.uint8).reshape(CUBE.shape[1], -1)
    np.pad(lines, ((0, 0), (before, after)), constant_values=7).tofile(source)
    np.testing.assert_allclose(read(run(source, tmp_path)[0]), EXPECTED, atol=1e-6)
    source.write_bytes(source.read_bytes()[: -after - 1])
    with pytest.raises(hsi.DenoiseError, match="shorter than its header"):
        run(source, tmp_path)


@pytest.mark.parametrize(
    ("unit", "nanometres"), [("Unknown", 400), ("cm-1", None), ("Wavenumber", None), ("Centimeters", 4e9)]
)
def test_a_declared_unit_is_kept(tmp_path, unit, nanometres):
    source = write_envi(tmp_path / "in.img", CUBE, fields=f"{WAVELENGTHS}wavelength units = {unit}\n")
    assert to_envi(source, tmp_path)[0]["wavelength units"] == unit
    with Source(run(source, tmp_path)[0]) as output:
        spectrum = output.description.spectrum
    assert (spectrum.unit, None if spectrum.nanometres is None else spectrum.nanometres[0]) == (unit, nanometres)


def test_rpcs_reach_an_envi_header(tmp_path):
    terms = np.arange(1, 91) / 8
    source = write_tiff(tmp_path / "in.tif", CUBE, transform=None)
    names = [f"{axis}_{part}" for part in ("OFF", "SCALE") for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")]
    lists = ["LINE_NUM_COEFF", "LINE_DEN_COEFF", "SAMP_NUM_COEFF", "SAMP_DEN_COEFF"]
    rpc = dict(
        zip(names + lists, [*map(str, terms[:10]), *(" ".join(map(str, row)) for row in terms[10:].reshape(4, 20))])
    )
    gdal.Open(str(source), gdal.GA_Update).SetMetadata(rpc, "RPC")
    assert np.array(split_list(to_envi(source, tmp_path)[0]["rpc info"]), float)[:90].tolist() == list(terms)
    (tmp_path / "s.img.aux.xml").unlink()
    assert float(open_dataset(tmp_path / "s.img").GetMetadata("RPC")["LONG_SCALE"]) == terms[8]


def test_control_points_reach_an_envi_header_in_degrees(tmp_path):
    points = [gdal.GCP(500000 + 30 * x, -30 * y, 0, x, y) for x, y in ((0, 0), (30, 0), (0, 24), (30, 24), (9, 9))]
    source = write_tiff(
        tmp_path / "in.tif", CUBE, transform=None, edit=lambda made: made.SetGCPs(points, utm().ExportToWkt())
    )
    written = np.array(split_list(to_envi(source, tmp_path)[0]["geo points"]), float).reshape(5, 4)
    np.testing.assert_allclose(written[0], (1, 1, 0, 15), atol=1e-9)
    np.testing.assert_allclose(written[3], (31, 25, -0.006514, 15.008088), atol=1e-5)


def test_fields_about_the_scenes_values_stay_out_of_the_noise(tmp_path):
    fields = {
        "data reflectance offset values": listed([1] * 16),
        "default stretch": "2% linear",
        "z plot range": "{0, 1}",
    }
    text = "".join(f"{name} = {value}\n" for name, value in fields.items()) + "reflectance scale factor = 2\n"
    signal, noise = to_envi(write_envi(tmp_path / "in.img", CUBE, fields=text), tmp_path)
    assert fields.items() <= signal.items()
    assert not fields.keys() & noise.keys()
    assert noise["reflectance scale factor"] == "2"


@pytest.mark.parametrize("writer", ["gdal", "us"])
def test_a_header_that_was_edited_wins_over_its_aux_xml(tmp_path, writer):
    fields = f"{WAVELENGTHS}data ignore value = -1\nband names = {listed('abcdefghijklmnop')}\n"
    fields += f"bbl = {listed([0] + [1] * 15)}\n"
    source = write_envi(tmp_path / "in.img", CUBE, fields=fields)
    if writer == "us":
        to_envi(source, tmp_path)
    else:
        gdal.Translate(str(tmp_path / "s.img"), str(source), format="ENVI")
    header = tmp_path / "s.hdr"
    assert (tmp_path / "s.img.aux.xml").exists()
    text = re.sub(r"(?s)\n(bbl|wavelength|band names) *= *\{.*?\}", "", header.read_text()).replace("500000", "600000")
    text += f"wavelength = {listed(range(700, 716))}\nband names = {listed('ABCDEFGHIJKLMNOP')}\n"
    for nodata in "data ignore value = -2\n", "":
        header.write_text(re.sub(r"data ignore value.*\n", nodata, text))
        with Source(header) as edited:
            found = edited.description
        np.testing.assert_equal(found.nodata[0], -2 if nodata else np.nan)
        assert (found.spectrum.wavelengths[0], found.spectrum.names[0][0], found.spectrum.good) == (700, "A", None)
        assert found.georeference.transform[0] == 600000


@pytest.mark.parametrize("chosen", ["in.tif", "in.hdr"])
def test_a_header_beside_a_tiff(tmp_path, chosen):
    write_tiff(tmp_path / "in.tif", CUBE)
    write_envi(tmp_path / "raw", CUBE, "bip", fields=WAVELENGTHS, header=tmp_path / "in.hdr")
    signal = run(tmp_path / chosen, tmp_path)[0]
    np.testing.assert_allclose(read(signal), EXPECTED, atol=1e-6)
    assert band_metadata(signal, 2).get("wavelength") == "410"
    write_envi(tmp_path / "raw", CUBE[:, :5], fields=WAVELENGTHS, header=tmp_path / "in.hdr")
    signal, log = run(tmp_path / chosen, tmp_path)
    assert "raster of another size" in log
    assert band_metadata(signal, 2).get("wavelength") is None


@pytest.mark.parametrize(
    ("names", "nanometres"),
    [
        ("560.84;570.1;600", [560.84, 570.1, 600]),
        ("Band_560;Band_650;Band_510", None),
        ("Band_800;Band_650;Band_510", [800, 650, 510]),
        ("560.84 nm;561.84 nm;562.84 nm", [560.84, 561.84, 562.84]),
        ("Band 1 (0.45 µm);Band 2 (0.5 µm);Band 3 (2.2 µm)", [450, 500, 2200]),
        ("Band 1;Band 2;Band 3", None),
        ("Band 3;Band 5;Band 9", None),
        ("Band 101;Band 105;Band 109", None),
        ("Band 401;Band 402;Band 403", None),
        ("2019;2020;2021", None),
        ("560;red;700", None),
    ],
)
def test_wavelengths_in_band_names(tmp_path, names, nanometres):
    def name(dataset):
        for band, text in zip(bands_of(dataset), names.split(";")):
            band.SetDescription(text)

    with Source(write_tiff(tmp_path / "in.tif", CUBE[:3], edit=name)) as source:
        found = source.description.spectrum.nanometres
    assert (None if found is None else found.round(6).tolist()) == nanometres


def test_newer_gdals_flag_is_read_and_never_goes_stale(tmp_path):
    def flag(dataset):
        for number, band in enumerate(bands_of(dataset), 1):
            band.SetMetadataItem("good_band", "false" if number == 3 else "true")

    signal, log = run(write_tiff(tmp_path / "in.tif", CUBE, edit=flag), tmp_path, exclude_bands="5", bad_bands="flag")
    assert "(flagged as bad): 3." in log
    assert band_metadata(signal, 5) == {"bbl": "0"}


def test_a_header_in_two_encodings():
    assert decode("Größe, ".encode() + "5 µm €".encode("cp1252")) == "Größe, 5 µm €"


def test_a_real_scan_has_its_wavelengths_in_its_band_names():
    with Source(real_file("files/specim_core.tif")) as source:
        assert (np.diff(source.description.spectrum.nanometres) > 0).all()
