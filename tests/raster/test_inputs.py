"""Each form of input gives the clean file's result."""

import zipfile
from functools import cache

import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import windows
from hsi_denoise.raster.access import decoded
from hsi_denoise.raster.reading.source import Source
from support.rasters import (
    TRANSFORM,
    band_metadata,
    bands_of,
    gaps_of,
    listed,
    open_dataset,
    read,
    write_envi,
    write_tiff,
)
from support.scenes import made_up_scene, real_file, rms, with_noise
from support.verdict import without_verdict

CUBE = np.rint(with_noise(made_up_scene(16, 70, 45)) * 10000).astype(np.int16)
GAPS = np.broadcast_to(np.add.outer(np.arange(70), np.arange(45)) < 20, CUBE.shape)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(windows, "TILE_SAMPLES", 1)


@cache
def result_of(values, shape):
    with without_verdict():
        return hsi.denoise_array(np.frombuffer(values).reshape(shape))


def expected_of(cube):
    """Most tests here have one of two cubes, in some other form."""
    return result_of(cube.astype(float).tobytes(), cube.shape)


def assert_clean_result(source, folder, cube=CUBE, **options):
    summary = hsi.denoise_file(source, folder / "out.tif", noise=folder / "noise.tif", **options)
    expected = expected_of(cube)
    signal = np.where(gaps_of(folder / "out.tif"), np.nan, read(folder / "out.tif"))
    np.testing.assert_allclose(signal[: len(cube)], expected.signal, atol=0.5)
    np.testing.assert_allclose(read(folder / "noise.tif")[: len(cube)], expected.noise, atol=0.5)
    return summary


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("order", "offset"), [("<", 0), (">", 77)])
@pytest.mark.usefixtures("no_verdict")
def test_envi_layouts(tmp_path, interleave, order, offset):
    assert_clean_result(write_envi(tmp_path / "in.img", CUBE, interleave, order, offset), tmp_path)
    gdal.Translate(str(tmp_path / "in.vrt"), str(tmp_path / "in.img"))
    assert_clean_result(tmp_path / "in.vrt", tmp_path)


@pytest.mark.parametrize(
    ("data", "header"), [("in", "in.hdr"), ("in.cube", "in.hdr"), ("in.img", "in.img.hdr"), ("a.b.DAT", "a.b.HDR")]
)
@pytest.mark.usefixtures("no_verdict")
def test_envi_by_either_name(tmp_path, data, header):
    write_envi(tmp_path / data, CUBE, header=tmp_path / header)
    (tmp_path / header).with_suffix(".png").write_bytes(b"a quicklook")
    assert_clean_result(tmp_path / data, tmp_path)
    assert_clean_result(tmp_path / header, tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        "-co INTERLEAVE=PIXEL",
        "-co INTERLEAVE=BAND",
        "-co INTERLEAVE=PIXEL -co TILED=YES -co BLOCKXSIZE=16 -co BLOCKYSIZE=48",
        "-co INTERLEAVE=BAND -co TILED=YES -co BIGTIFF=YES -co ENDIANNESS=BIG",
        "-co COMPRESS=LZW -co PREDICTOR=2",
        "-co COMPRESS=DEFLATE -co TILED=YES -co BLOCKXSIZE=16 -co BLOCKYSIZE=16",
        "-of COG",
    ],
)
@pytest.mark.usefixtures("no_verdict")
def test_geotiff_layouts(tmp_path, options):
    gdal.Translate(str(tmp_path / "in.tif"), str(write_tiff(tmp_path / "plain.tif", CUBE)), options=options)
    assert_clean_result(tmp_path / "in.tif", tmp_path)


@pytest.mark.parametrize("chunks", [0, 2])
def test_a_compressed_file_larger_than_the_cache(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr(decoded, "CACHE_BYTES", chunks * 16 * 32 * 135 * 2)
    assert_clean_result(write_tiff(tmp_path / "in.tif", CUBE, ["COMPRESS=DEFLATE"]), tmp_path)


def test_a_stack_with_mixed_types_and_a_nodata_value_for_each_band(tmp_path):
    files = []
    for index, band in enumerate(np.where(GAPS, -1 - np.arange(16)[:, None, None], CUBE)):
        band = band.astype(np.float32 if index % 2 else np.int16)
        files.append(str(write_tiff(tmp_path / f"{index}.tif", band[None], nodata=-1 - index)))
    gdal.BuildVRT(str(tmp_path / "in.vrt"), files, separate=True)
    assert_clean_result(tmp_path / "in.vrt", tmp_path, np.where(GAPS, np.nan, CUBE).astype(np.float32))


@pytest.mark.parametrize("name", ["in.tif", "in.img", "in.hdr"])
def test_inside_a_zip(tmp_path, name):
    write_tiff(tmp_path / "in.tif", CUBE), write_envi(tmp_path / "in.img", CUBE, "bip")
    with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(tmp_path.glob("in.*")):
            archive.write(file, file.name)
    assert_clean_result(f"/vsizip/{tmp_path}/all.zip/{name}", tmp_path)


@pytest.mark.parametrize("dtype", ["i1", "u1", "u2", "i4", "u4", "i8", "f4", "f8"])
@pytest.mark.sweep
def test_every_type_and_nothing_is_clipped(tmp_path, dtype):
    cube = {"i1": CUBE // 45 - 120, "u1": CUBE // 45}.get(dtype, CUBE - 5000 * (dtype[0] != "u")).astype(dtype)
    assert_clean_result(write_tiff(tmp_path / "in.tif", cube), tmp_path, cube.astype(float))
    hsi.denoise_file(tmp_path / "in.tif", tmp_path / "same.tif", data_type="input")
    assert read(tmp_path / "same.tif").dtype == cube.dtype
    assert rms(read(tmp_path / "same.tif") - read(tmp_path / "out.tif")) < 0.3


def test_large_integers_pass_through_exactly(tmp_path):
    cube = CUBE.astype(np.int32) * 10000 + 1
    hsi.denoise_file(write_tiff(tmp_path / "in.tif", cube), tmp_path / "out.tif", exclude_bands="1")
    assert np.array_equal(read(tmp_path / "out.tif")[0], cube[0])


@pytest.mark.parametrize(
    ("dtype", "value", "declared"),
    [
        ("i2", -9999, -9999),
        ("i2", -32768, -32768),
        ("u2", 0, 0),
        ("u2", 65535, 65535),
        ("f4", -3.4e38, -3.4e38),
        ("f4", np.finfo("f4").min, float(np.finfo("f4").min)),
        ("f4", np.finfo("f4").min, -3.4e38),
        ("f8", np.finfo("f8").min, np.finfo("f8").min),
        ("f4", np.nan, None),
        ("f4", np.inf, None),
        ("f8", -np.inf, None),
    ],
)
def test_gaps_as_values(tmp_path, dtype, value, declared):
    source = write_tiff(
        tmp_path / "in.tif", np.where(GAPS, np.array(value, dtype), CUBE.astype(dtype)), nodata=declared
    )
    assert_clean_result(source, tmp_path, np.where(GAPS, np.nan, CUBE))


def test_gaps_that_only_the_user_knows(tmp_path):
    cube = CUBE.copy()
    cube[3, 5:9] = -77
    assert_clean_result(
        write_tiff(tmp_path / "in.tif", cube), tmp_path, np.where(cube == -77, np.nan, cube), nodata=-77
    )


def test_gaps_as_a_mask(tmp_path):
    def mask(dataset):
        dataset.CreateMaskBand(gdal.GMF_PER_DATASET)
        dataset.GetRasterBand(1).GetMaskBand().WriteArray(np.uint8(255) * ~GAPS[0])

    assert_clean_result(write_tiff(tmp_path / "in.tif", CUBE, edit=mask), tmp_path, np.where(GAPS, np.nan, CUBE))
    hsi.denoise_file(tmp_path / "in.tif", tmp_path / "same.tif", data_type="input")
    assert np.array_equal(gaps_of(tmp_path / "same.tif"), GAPS)


def test_gaps_as_an_alpha_band(tmp_path):
    cube = np.concatenate([CUBE, 255 * ~GAPS[:1]]).astype(np.int16)
    source = write_tiff(
        tmp_path / "in.tif", cube, edit=lambda d: bands_of(d)[-1].SetColorInterpretation(gdal.GCI_AlphaBand)
    )
    assert "(alpha): 17." in assert_clean_result(source, tmp_path, np.where(GAPS, np.nan, CUBE)).log[0]
    assert np.array_equal(read(tmp_path / "out.tif")[-1], cube[-1])


@pytest.mark.parametrize("extension", ["tif", "img", "vrt"])
def test_awkward_paths(tmp_path, extension):
    folder = tmp_path / "Été 高光谱 & 100% [a]"
    folder.mkdir()
    write_envi(folder / "ü & 50%s.img", CUBE, fields="description = {Été}\n")
    hsi.denoise_file(folder / "ü & 50%s.hdr", folder / f"résultat 光 & %d.v2.{extension}")
    np.testing.assert_allclose(read(folder / f"résultat 光 & %d.v2.{extension}"), expected_of(CUBE).signal, atol=0.5)


WAVELENGTHS = 400.5 + 10 * np.arange(16)
SPECTRAL_FIELDS = (
    "description = {Caméra, x = 1}\n; a comment = {\nwavelength units = µm\n"
    f"wavelength = {listed(WAVELENGTHS / 1000)}\nfwhm = {listed([0.009] * 16)}\nbbl = {listed([0.0] + [1.0] * 15)}\n"
    f"band names = {listed(f'Größe {n}' for n in range(16))}\ndata ignore value = -9999\n"
    f"data gain values = {listed([0.5] * 16)}\n"
)


def upper_keys(text):
    return "\n".join(
        key.upper() + equals + value for key, equals, value in (s.partition("=") for s in text.split("\n"))
    )


def ascii_only(text):
    return text.replace("µ", "u").encode("ascii", "ignore").decode()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("latin-1"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: upper_keys(text).replace("= bil", "= BIL").encode(),
        lambda text: ("\n" + text.replace("ENVI\n", "envi\n").replace(" = ", "\t=\t").replace("\nb", "\n  b")).encode(),
        lambda text: text.replace(", ", ",\n  ").replace("= {0", "=\n{\n0").rstrip().encode(),
        lambda text: text.replace("wavelength units = µm\n", "").encode(),
        lambda text: ascii_only(text).replace("\n", "\r\n").encode(),
        lambda text: upper_keys(ascii_only(text)).encode(),
        lambda text: ascii_only(text).replace("= bil", "= BIL").replace("; a comment = {\n", "").encode(),
        lambda text: ascii_only(text).replace("wavelength = {", "wavelength = {" + " " * 12000).encode(),
    ],
)
@pytest.mark.usefixtures("no_verdict")
def test_headers_as_people_save_them(tmp_path, save):
    before = set(gdal.ReadDirRecursive("/vsimem/") or [])  # An archive's renamed listing stays, as layers refer to it.
    cube = np.where(GAPS, -9999, CUBE).astype(np.int16)
    write_envi(tmp_path / "in.img", cube, "bil", ">", 12, SPECTRAL_FIELDS)
    (tmp_path / "in.hdr").write_bytes(save((tmp_path / "in.hdr").read_text("utf-8")))
    hsi.denoise_file(tmp_path / "in.img", tmp_path / "out.tif", hsi.PCA(4))
    expected = hsi.denoise_array(cube, hsi.PCA(4), exclude_bands="1", nodata=-9999).signal
    np.testing.assert_allclose(read(tmp_path / "out.tif"), np.nan_to_num(expected, nan=-9999), atol=0.01)
    output = open_dataset(tmp_path / "out.tif")
    band = output.GetRasterBand(2)
    assert output.GetGeoTransform() == TRANSFORM
    assert band.GetMetadata() == {
        "wavelength": "0.4105",
        "wavelength_units": "Micrometers",
        "fwhm": "0.009",
        "bbl": "1",
    }
    assert band.GetDescription().startswith(("Größe 1", "Gre 1"))
    assert band.GetScale() == 0.5
    left = set(gdal.ReadDirRecursive("/vsimem/") or []) - before
    assert not [name for name in left if "hsi_denoise" in name and name[-1] != "/"]


@pytest.mark.parametrize(
    ("unit", "factor"), [("nm", 1), ("Nanometer", 1), ("MICRONS", 1e-3), ("Unknown", 1), ("m", 1e-9)]
)
def test_wavelength_units(tmp_path, unit, factor):
    fields = f"wavelength units = {unit}\nwavelength = {listed(WAVELENGTHS * factor)}\n"
    with Source(write_envi(tmp_path / "in.img", CUBE, fields=fields)) as source:
        np.testing.assert_allclose(source.description.spectrum.nanometres, WAVELENGTHS)


@pytest.mark.usefixtures("no_verdict")
def test_a_header_beside_a_tiff_gives_its_wavelengths_unless_it_is_another_files(tmp_path):
    write_envi(tmp_path / "in.img", CUBE[::-1], fields=f"wavelength = {listed(WAVELENGTHS)}\n")
    assert_clean_result(write_tiff(tmp_path / "in.tif", CUBE), tmp_path)
    assert band_metadata(tmp_path / "out.tif", 1) == {}
    (tmp_path / "in.img").unlink()
    hsi.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif")
    expected = hsi.denoise_array(CUBE, wavelengths=WAVELENGTHS).signal
    np.testing.assert_allclose(read(tmp_path / "out.tif"), expected, atol=0.5)
    assert band_metadata(tmp_path / "out.tif", 1).get("wavelength") == "400.5"


def test_a_list_of_the_wrong_length_is_left_out_with_a_warning(tmp_path):
    source = write_envi(tmp_path / "in.img", CUBE, fields="bbl = {0, 1, 1}\n")
    assert "'bbl' has 3 numbers for 16 bands" in assert_clean_result(source, tmp_path).log[0]


@pytest.mark.parametrize(
    ("name", "fwhm", "good"),
    [
        ("enmapbox_envidomain_bandlevel.tif", None, [False, True]),
        ("enmapbox_envidomain_dslevel.tif", None, [False, True]),
        ("envi_wl_fwhm.bsq", [10, 20], [False, True]),
        ("envi_wl_implicit_nm.bsq", None, None),
        ("envi_wl_implicit_um.bsq", None, None),
        ("gdal_wl_fwhm.tif", [0.01, 0.02], None),
        ("gdal_wl_only.tif", None, None),
    ],
)
def test_the_places_where_wavelengths_are_kept(name, fwhm, good):
    with Source(real_file(f"files/wavelength_styles/{name}")) as source:
        spectrum = source.description.spectrum
    assert spectrum.nanometres == pytest.approx([400, 500])
    assert [None if values is None else values.tolist() for values in (spectrum.fwhm, spectrum.good)] == [fwhm, good]
