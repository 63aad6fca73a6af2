"""Files that share a folder: whose header is whose, and what no output may replace."""

import shutil

import numpy as np
import pytest
import scipy.io
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.raster.reading.source import Source
from support.products import EMIT_NAME, filled, pixels, whole, write_emit, write_emit_mask, write_enmap
from support.rasters import listed, snapshot, write_envi, write_tiff

CUBE = pixels(8)
pytestmark = pytest.mark.usefixtures("no_verdict")


def refused(message, source, output, **options):
    before = snapshot(output.parent)
    with pytest.raises(hsi.DenoiseError, match=message):
        hsi.denoise_file(source, output, hsi.PCA(3), **options)
    assert snapshot(output.parent) == before


@pytest.mark.parametrize("name", ["c.npy", "c.mat", "c.tif"])
def test_a_file_that_describes_itself_does_not_take_our_outputs_header(tmp_path, name):
    np.save(tmp_path / "c.npy", CUBE.transpose(1, 2, 0))
    scipy.io.savemat(tmp_path / "c.mat", {"cube": CUBE.transpose(1, 2, 0)})
    write_tiff(tmp_path / "c.tif", CUBE)
    for _ in range(2):
        hsi.denoise_file(tmp_path / name, tmp_path / "c.img", hsi.PCA(3))
        np.testing.assert_array_equal(whole(tmp_path / name), CUBE)
    np.testing.assert_array_equal(whole(tmp_path / "c.hdr"), whole(tmp_path / "c.img"))
    (tmp_path / "c.img").unlink()
    np.testing.assert_array_equal(whole(tmp_path / name), CUBE)


def test_a_header_belongs_to_the_raw_file_that_has_its_size(tmp_path):
    write_envi(tmp_path / "c.img", CUBE)
    shutil.copy(tmp_path / "c.img", tmp_path / "c.bsq")
    (tmp_path / "c.raw").write_bytes(bytes(2 * CUBE.nbytes))
    write_envi(tmp_path / "c.dat", CUBE[:4], "bip", header=tmp_path / "c.dat.hdr")
    for name, cube in ("c.img", CUBE), ("c.bsq", CUBE), ("c.dat", CUBE[:4]), ("c.dat.hdr", CUBE[:4]):
        np.testing.assert_array_equal(whole(tmp_path / name), cube)
    with pytest.raises(hsi.DenoiseError, match="no ENVI header beside it that fits"):
        Source(tmp_path / "c.raw")


def test_raw_bytes_under_a_tiffs_name_need_the_exact_size(tmp_path):
    path = write_envi(tmp_path / "c.tif", CUBE, header=tmp_path / "c.HDR")
    np.testing.assert_array_equal(whole(path), CUBE)
    path.write_bytes(bytes(2 * CUBE.nbytes))
    with pytest.raises(hsi.DenoiseError, match="Cannot open"):
        Source(path)


def test_statistics_that_gdal_adds_to_an_old_output_are_no_second_run(tmp_path):
    def add_statistics(share):
        if share > 0.1 and not texts:
            dataset = gdal.Open(str(output))
            dataset.GetRasterBand(1).ComputeStatistics(False)
            dataset = None
            texts.append(output.read_text())

    source, texts = write_tiff(tmp_path / "in.tif", CUBE), []
    hsi.denoise_file(source, output := tmp_path / "s.vrt", hsi.PCA(3))
    hsi.denoise_file(source, output, hsi.PCA(2), feedback=hsi.Feedback(add_statistics))
    assert ("STATISTICS_MEAN" in texts[0], "STATISTICS_MEAN" in output.read_text()) == (True, False)


def test_no_output_takes_the_header_of_a_bystander_or_of_a_mask(tmp_path):
    source = write_tiff(tmp_path / "in.tif", CUBE)
    write_tiff(tmp_path / "other.tif", CUBE)
    (tmp_path / "other.hdr").write_text(f"ENVI\nwavelength = {listed(range(400, 408))}\n")
    refused(r"other.hdr, the header of .*other\.tif", source, tmp_path / "other.img")
    mask = write_envi(tmp_path / "mask.img", np.uint8(CUBE[:1] > 0.6))
    refused("mask.img, which belongs to the input", source, mask, exclude_pixels=tmp_path / "mask.hdr")
    mask.write_bytes(mask.read_bytes()[:100])
    refused("shorter than its header says", source, tmp_path / "s.tif", exclude_pixels=mask)


def test_a_users_file_among_the_parts_of_a_virtual_raster_stays(tmp_path):
    for _ in range(2):
        hsi.denoise_file(source := write_tiff(tmp_path / "in.tif", CUBE), tmp_path / "s.vrt", hsi.PCA(3))
    (tmp_path / "s.vrt.parts/notes.txt").write_text("mine")
    refused(r"would delete .*notes\.txt", source, tmp_path / "s.vrt")


def test_no_output_takes_the_place_of_a_quality_layer(tmp_path):
    names = "QL_PIXELMASK", "QL_QUALITY_CLOUD", "QL_QUALITY_TESTFLAGS_SWIR"
    image = write_enmap(tmp_path, filled(218), layers=dict.fromkeys(names, np.zeros_like(filled(218), np.uint8)))
    for name in names:
        refused("belongs to the input", image, image.with_name(image.name.replace("SPECTRAL_IMAGE", name)))
    for _ in range(2):
        hsi.denoise_file(image, image.with_name(f"{image.stem}_denoised.tif"), hsi.PCA(3))
    mask = write_emit_mask(source := write_emit(tmp_path / EMIT_NAME, CUBE)[0], CUBE < 0, CUBE[:1])
    (tmp_path / "link.tif").symlink_to(mask)
    refused("belongs to the input", source, tmp_path / "link.tif")
