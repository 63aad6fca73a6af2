"""EnMAP, with DLR's own XML around small images; DESIS and Hyperion, on files made in their layouts."""

import re

import numpy as np
import pytest
from osgeo import gdal
from pyhdf.SD import SD, SDC

import hsi_denoise as hsi
from hsi_denoise.raster.opening import xml_tree
from hsi_denoise.raster.opening.given import SeveralCubes
from hsi_denoise.raster.reading.source import Source
from support.products import COLUMNS, ROWS, assert_product, enmap, filled, image_of, listed, pixels, run, whole, zipped
from support.rasters import TRANSFORM, open_dataset, read, utm, write_envi, write_tiff
from support.rasters import listed as in_braces


@pytest.mark.parametrize(
    ("level", "ending", "chosen"),
    [("L1C", ".TIF", "image"), ("L2A", ".TIF", "xml"), ("L2A", "_COG.tiff", "zip"), ("L1C", ".BSQ", "zip")],
)
def test_enmap_on_a_map(tmp_path, level, ending, chosen):
    (xml, (wavelengths, fwhm, gains, offsets)), cube = enmap(tmp_path, level), filled(218)
    image = (write_envi if ending == ".BSQ" else write_tiff)(image_of(xml, ending), cube)
    source = {"image": image, "xml": xml}.get(chosen) or zipped(xml.parent)
    bad = [number for number, mean in enumerate(re.findall("<mean>(.*?)<", xml.read_text())) if float(mean) == -1e6]
    output = assert_product(source, tmp_path, f"EnMAP {level}", cube, wavelengths, 0, gains, offsets, bad, TRANSFORM)
    assert listed(output, "fwhm") == list(fwhm)
    assert wavelengths[0] == 423.03


def test_enmap_in_orbit_has_another_fill_and_empty_bands(tmp_path):
    (xml, (wavelengths, *_)), cube = enmap(tmp_path, "L2A"), filled(218, -32768, np.int16)
    text = xml.read_text().replace("<backgroundValue>0<", "<backgroundValue>-32768<")
    xml.write_text(re.sub(r"<mean>[^<]*", "<mean>-1000000", re.sub(r"<mean>-1[^<]*", "<mean>1", text), count=2))
    cube[:2] = -32768
    image = write_tiff(image_of(xml), cube)
    assert_product(image, tmp_path, "EnMAP L2A", cube, wavelengths, -32768, 1e-4, bad=[0, 1], transform=TRANSFORM)


def test_each_detector_of_enmap_l1b_is_a_run_of_its_own(tmp_path):
    xml, facts = enmap(tmp_path, "L1B")
    for detector, own in ("VNIR", facts[:, :88]), ("SWIR", facts[:, 88:]):
        image = write_tiff(image_of(xml, f"_{detector}.TIF"), cube := filled(own.shape[1]), transform=None)
        assert_product(image, tmp_path, f"EnMAP L1B {detector}", cube, own[0], 0, *own[2:])
    for source in xml, zipped(xml.parent):
        with pytest.raises(hsi.DenoiseError, match=r"not co-registered.*_SWIR.TIF or .*_VNIR.TIF"):
            run(source, tmp_path)


def roughly_placed(dataset):
    dataset.SetGeoTransform((10.8, 4e-4, -8e-5, 47.79, -5e-5, -2.7e-4))
    dataset.SetSpatialRef(utm().CloneGeogCS())


def test_a_cut_out_of_enmap_l1b_keeps_its_rough_place_with_a_warning(tmp_path):
    image = write_tiff(image_of(enmap(tmp_path, "L1B")[0], "_VNIR.TIF"), filled(88), edit=roughly_placed)
    with Source(image) as source:
        assert source.description.georeference.transform[0] == 10.8
        assert "Warning: No RPCs fit" in source.notes[-1]


@pytest.mark.parametrize("chosen", ["SPECTRAL_IMAGE.TIF", "METADATA.XML"])
def test_enmap_with_bare_names(tmp_path, chosen):
    (xml, (wavelengths, _, gains, offsets)), cube = enmap(tmp_path, "L1C"), filled(218)
    write_tiff(xml.rename(xml.with_name("METADATA.XML")).with_name("SPECTRAL_IMAGE.TIF"), cube)
    assert_product(xml.with_name(chosen), tmp_path, "EnMAP L1C", cube, wavelengths, 0, gains, offsets, (), TRANSFORM)


def test_a_whole_enmap_l1b_image_lies_where_the_xml_says(tmp_path):
    image = image_of(enmap(tmp_path, "L1B")[0], "_VNIR.TIF")
    roughly_placed(gdal.GetDriverByName("GTiff").Create(str(image), 1000, 1024, 88, options=["SPARSE_OK=YES"]))
    frame = gdal.GetDriverByName("MEM").Create("", 1000, 1024)
    with Source(image) as source:
        assert source.description.georeference.is_swath
        source.description.georeference.write_to(frame)
    corner = gdal.Transformer(frame, None, ["METHOD=RPC", "RPC_HEIGHT=800"]).TransformPoint(0, 0, 0)[1]
    assert corner[:2] == pytest.approx((10.796023441, 47.787525214), abs=1e-3)


FAULTS = {
    "well-formed": lambda text: text[: len(text) // 2],
    "document type": lambda text: text.replace("<level_X", '<!DOCTYPE x [<!ENTITY e SYSTEM "other.txt">]><level_X', 1),
    "not a number": lambda text: text.replace("<GainOfBand>0.0001", "<GainOfBand>one", 1),
    "lists 217 bands": lambda text: re.sub(r'(?s)<bandID number="218">.*?</bandID>', "", text),
    "level L1C": lambda text: text.replace("<level>L2A", "<level>L1C"),
    "tile DT0000000001": lambda text: text.replace("DT0000326721", "DT0000000001"),
    "larger than": lambda text: text + " " * xml_tree.LARGEST_XML,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.sweep
def test_a_faulty_xml_never_gives_wrong_metadata(tmp_path, fault):
    xml, _ = enmap(tmp_path, "L2A")
    xml.write_text(FAULTS[fault](xml.read_text()))
    image = write_tiff(image_of(xml), filled(218))
    with pytest.raises(hsi.DenoiseError, match=f"Cannot use .*{fault}"):
        Source(xml)
    with Source(image) as source:
        assert re.match(f"Warning: .*is ignored, because.*{fault}", source.notes[0])
        assert (source.description.spectrum.wavelengths, set(source.description.scales)) == (None, {1})


def test_a_missing_half_of_a_product_is_named(tmp_path):
    xml, _ = enmap(tmp_path, "L2A")
    with pytest.raises(hsi.DenoiseError, match=r"no .*SPECTRAL_IMAGE beside"):
        Source(xml)
    image = write_tiff(image_of(xml), filled(218))
    (tmp_path / "link.tif").symlink_to(zipped(xml.parent))
    with pytest.raises(hsi.DenoiseError, match="belongs to the input"):
        hsi.denoise_file(tmp_path / "product.zip", tmp_path / "link.tif")
    xml.unlink()
    assert "no METADATA.XML beside it" in run(image, tmp_path)[1]
    (tmp_path / "cut.zip").write_bytes((tmp_path / "product.zip").read_bytes()[:5000])
    with pytest.raises(hsi.DenoiseError, match=r"cut\.zip"):
        Source(tmp_path / "cut.zip")


@pytest.mark.parametrize(
    ("chosen", "absent"),
    [(".tif", None), (".hdr", "METADATA.xml"), ("METADATA.xml", ".hdr"), (".tif", ".hdr"), (".zip", None)],
)
def test_desis(tmp_path, chosen, absent):
    (folder := tmp_path / "product").mkdir()
    stem, cube = "DESIS-HSI-L1C-DT0000000001_001-20200101T000000-V0210-", filled(16, -32768, np.int16)
    wavelengths, gains = 402.0 + 2.5 * np.arange(16), 1e-4 * np.arange(1, 17)
    write_tiff(folder / f"{stem}SPECTRAL_IMAGE.tif", cube)
    (folder / f"{stem}SPECTRAL_IMAGE.hdr").write_text(
        f"ENVI\nsamples = {COLUMNS}\nlines = {ROWS}\nbands = 16\nfile type = TIFF\ndata type = 2\n"
        f"wavelength = {in_braces(wavelengths)}\nfwhm = {in_braces([3.5] * 16)}\ndata ignore value = -32768\n"
        f"data gain values = {in_braces(gains)}\ndata offset values = {in_braces([0.25] * 16)}\n"
    )
    bands = "".join(
        f"<band><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand><gainOfBand>{gain}</gainOfBand>"
        "<wavelengthWidthOfBand>3.5</wavelengthWidthOfBand><offsetOfBand>0.25</offsetOfBand></band>"
        for centre, gain in zip(wavelengths, gains)
    )
    (folder / f"{stem}METADATA.xml").write_text(
        "<hsi_doc><processing><backgroundValue>-32768</backgroundValue></processing>"
        f"<specific><bandCharacterisation>{bands}</bandCharacterisation></specific></hsi_doc>"
    )
    if absent:
        next(folder.glob(f"*{absent}")).unlink()
    source = zipped(folder) if chosen == ".zip" else next(folder.glob(f"*{chosen}"))
    output = assert_product(source, tmp_path, "DESIS L1C", cube, wavelengths, -32768, gains, 0.25, transform=TRANSFORM)
    assert listed(output, "fwhm") == [3.5] * 16


UNCALIBRATED = np.r_[:7, 57:76, 224:242]
HYPERION_SCALES = np.r_[[1 / 40] * 70, [1 / 80] * 172]


def hyperion_cube():
    cube = filled(242, dtype=np.int16)
    cube[UNCALIBRATED] = 0
    return cube


def write_hdf4(path, arrays):
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    for name, values in arrays.items():
        array = file.create(name, SDC.INT16 if values.dtype == np.int16 else SDC.FLOAT32, values.shape)
        array[:] = np.ascontiguousarray(values)
        array.endaccess()
    file.end()
    return path


@pytest.mark.parametrize("chosen", ["EO1H1.L1R", "EO1H1.hdr", "without a header"])
def test_hyperion_l1r_is_never_taken_for_raw_bytes(tmp_path, chosen):
    cube, wavelengths = hyperion_cube(), 350.5 + 9 * np.arange(242)
    across = np.float32(wavelengths[:, None] + np.linspace(-1, 1, COLUMNS))
    arrays = {"EO1H1.L1R": cube.transpose(1, 0, 2), "Flag Mask": np.zeros_like(cube).transpose(1, 0, 2)}
    path = write_hdf4(
        tmp_path / "EO1H1.L1R", {**arrays, "Spectral Center Wavelengths": across, "Spectral Bandwidths": across}
    )
    if chosen != "without a header":
        write_envi(
            tmp_path / "raw",
            cube,
            "bil",
            ">",
            2502,
            f"wavelength = {in_braces(wavelengths)}\n",
            path.with_suffix(".hdr"),
        )
        path = tmp_path / chosen
    signal, log = run(path, tmp_path)
    assert log.startswith("Recognised the product: Hyperion L1R.")
    np.testing.assert_allclose(read(signal) + np.nan_to_num(read(tmp_path / "n.tif")), cube, atol=1e-3)
    output = open_dataset(signal)
    assert listed(output, "wavelength") == list(wavelengths)
    assert np.flatnonzero(np.equal(listed(output, "bbl"), 0)).tolist() == list(UNCALIBRATED)
    assert [output.GetRasterBand(number).GetScale() for number in (70, 71)] == [1 / 40, 1 / 80]


@pytest.mark.parametrize(("interleave", "axes"), [("bsq", (0, 1, 2)), ("bil", (1, 0, 2)), ("bip", (1, 2, 0))])
def test_any_hdf4_cube_with_a_header_beside_it(tmp_path, interleave, axes):
    cube, header = pixels(16, np.int16), tmp_path / "cube.hdr"
    write_hdf4(tmp_path / "cube.dat", {"data": cube.transpose(axes)})
    write_envi(tmp_path / "raw", cube, interleave, fields=f"wavelength = {in_braces(range(400, 416))}\n", header=header)
    for source in tmp_path / "cube.dat", header:
        signal = run(source, tmp_path)[0]
        np.testing.assert_allclose(read(signal) + read(tmp_path / "n.tif"), cube, atol=1e-3)
        assert listed(open_dataset(signal), "wavelength") == list(range(400, 416))


def test_hyperion_l1t_by_its_mtl_file_or_its_zip(tmp_path):
    (folder := tmp_path / "product").mkdir()
    cube, names = hyperion_cube(), [f"EO1H1_B{number:03}_L1T.TIF" for number in range(1, 243)]
    for name, band in zip(names, cube):
        write_tiff(folder / name, band[None])
    lines = [f'  BAND{number}_FILE_NAME = "{name}"' for number, name in enumerate(names, 1)]
    (mtl := folder / "EO1H1_MTL_L1T.TXT").write_text(
        "\r\n".join([*lines, "SCALING_FACTOR_VNIR = 40", "SCALING_FACTOR_SWIR = 80"])
    )
    with Source(mtl) as source:
        wavelengths = source.description.spectrum.wavelengths
    assert wavelengths[[0, 69, 70, 241]].tolist() == [356.37, 1058.05, 852.0, 2577.1]
    assert np.abs(np.delete(np.diff(wavelengths), 69) - 10.1).max() < 0.12
    for source in mtl, zipped(folder):
        assert_product(
            source, tmp_path, "Hyperion L1T", cube, wavelengths, 0, HYPERION_SCALES, 0, UNCALIBRATED, TRANSFORM
        )
    cube[200:, 10, 10] = cube[70:, 11, 11] = 0  # A dark pixel, and one on the border of the SWIR detector.
    for name, band in zip(names, cube):
        write_tiff(folder / name, band[None])
    values = whole(mtl)
    assert (values[200:224, 10, 10] == 0).all()
    assert np.flatnonzero(~np.isnan(values[:, 11, 11])).tolist() == list(range(7, 57))
    write_tiff(folder / names[99], cube[:1, :5])
    with pytest.raises(hsi.DenoiseError, match=r"band 100.*grid of the others"):
        Source(mtl)
    (folder / names[9]).unlink()
    with pytest.raises(hsi.DenoiseError, match=r"band 10, .* is not beside"):
        Source(mtl)


def test_the_names_listed_for_several_hdf4_cubes_open_them_upright(tmp_path):
    cube = pixels(16, np.int16)
    arrays = {"first cube": cube.transpose(1, 0, 2), "second": cube.transpose(1, 2, 0)}
    with pytest.raises(SeveralCubes) as raised:
        Source(write_hdf4(tmp_path / "two.hdf", {**arrays, "wavelength": np.arange(400, 416, dtype=np.int16)}))
    assert len(raised.value.names) == 2
    for name in raised.value.names:
        np.testing.assert_array_equal(whole(name), cube)
