"""The bindings of GDAL 3.3, which QGIS on macOS had up to 3.42."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.raster.access import thread_options
from support.rasters import read, write_envi, write_tiff
from support.scenes import made_up_scene, with_noise

CUBE = with_noise(made_up_scene(16))
EXPECTED = hsi.denoise_array(CUBE, hsi.PCA(3)).signal


@pytest.fixture(autouse=True)
def old_bindings(monkeypatch):
    monkeypatch.delattr(gdal, "GetThreadLocalConfigOption", raising=False)
    monkeypatch.delattr(gdal, "SetThreadLocalConfigOption", raising=False)
    monkeypatch.delattr(gdal.Dataset, "WriteArray", raising=False)


def test_options_still_hold_for_one_thread_and_for_a_while():
    with thread_options.thread_options({"GDAL_ONE_BIG_READ": "YES"}), ThreadPoolExecutor(1) as pool:
        assert gdal.GetConfigOption("GDAL_ONE_BIG_READ") == "YES"
        assert pool.submit(gdal.GetConfigOption, "GDAL_ONE_BIG_READ").result() is None
    assert gdal.GetConfigOption("GDAL_ONE_BIG_READ") is None


@pytest.mark.parametrize("has_symbols", [True, False], ids=["macos", "windows"])
@pytest.mark.parametrize("write", [write_envi, write_tiff])
@pytest.mark.parametrize(("name", "options"), [("s.tif", ""), ("s.tif", "COMPRESS=LZW"), ("s.bil", ""), ("s.vrt", "")])
def test_a_run_reads_and_writes_each_format(tmp_path, monkeypatch, has_symbols, write, name, options):
    if not has_symbols:
        monkeypatch.setattr(thread_options, "_library", lambda: None)
    source = write(tmp_path / ("in.img" if write is write_envi else "in.tif"), CUBE)
    hsi.denoise_file(source, tmp_path / name, hsi.PCA(3), creation_options=options)
    np.testing.assert_allclose(read(tmp_path / name), EXPECTED, atol=1e-6)
