"""Files with the companions that providers and earlier programs leave beside them."""

import gzip
import socket
import tarfile
import zipfile

import numpy as np
import pytest
from osgeo import gdal

import hsi_denoise as hsi
from hsi_denoise.raster.access.thread_options import thread_options
from hsi_denoise.raster.opening import container
from hsi_denoise.raster.reading.source import Source
from hsi_denoise.ui.result_files import ResultFiles
from support.products import pixels, whole, write_netcdf
from support.rasters import open_dataset, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

CUBE = with_noise(made_up_scene(8)).astype(np.float32)


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, file.name)
    return path


@pytest.mark.parametrize("ending", ["geojson", "kml", "shp", "md5", "RPB"])
def test_a_tiffs_header_stays_its_own_beside_any_other_file(tmp_path, ending):
    write_tiff(tmp_path / "a.tif", CUBE)
    write_tiff(tmp_path / "a.mask.tif", CUBE[:4])
    (tmp_path / "a.hdr").write_text("ENVI\nbands = 8\nwavelength = {500, 510, 520, 530, 540, 550, 560, 570}\n")
    (tmp_path / f"a.{ending}").write_text("{}")
    for name in tmp_path / "a.tif", tmp_path / "a.hdr", zipped(tmp_path / "order.zip", list(tmp_path.iterdir())):
        with Source(name) as source:
            assert source.description.spectrum.nanometres[-1] == 570


def test_wyverns_masks_are_no_cubes(tmp_path):
    files = [write_tiff(tmp_path / f"w{part}.tiff", CUBE) for part in ("", "_data_mask", "_pixel_quality_mask")]
    with Source(zipped(tmp_path / "w.zip", files)) as source:
        assert source.name == f"/vsizip/{tmp_path}/w.zip/w.tiff"


def rpc(height):
    terms = {f"{axis}_{part}": "1" for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT") for part in ("OFF", "SCALE")}
    terms |= {f"{axis}_{part}_COEFF": "1" + " 0" * 19 for axis in ("LINE", "SAMP") for part in ("NUM", "DEN")}
    return lambda dataset: dataset.SetMetadata(terms | {"HEIGHT_OFF": str(height)}, "RPC")


@pytest.mark.parametrize(("option", "sidecar"), [("RPB=YES", "s.RPB"), ("RPCTXT=YES", "s_RPC.TXT")])
def test_an_old_outputs_sidecar_goes_unless_another_raster_needs_it(tmp_path, option, sidecar):
    source, old = (write_tiff(tmp_path / f"{n}.tif", CUBE, transform=None, edit=rpc(n)) for n in (7, 900))
    for needs_it in False, True:
        gdal.Translate(str(tmp_path / "s.tif"), str(old), creationOptions=[option])
        if needs_it:
            write_tiff(tmp_path / "s.tiff", CUBE, transform=None)
        hsi.denoise_file(source, tmp_path / "s.tif", hsi.PCA(2))
        assert (tmp_path / sidecar).exists() == needs_it
        assert needs_it or float(open_dataset(tmp_path / "s.tif").GetMetadataItem("HEIGHT_OFF", "RPC")) == 7


@pytest.mark.parametrize("form", ["NC", "NC4", "NEON"])
def test_netcdf_in_a_zip_needs_no_help_from_linux(tmp_path, form):
    if form == "NEON":
        file = real_file("files/neon_dimension_labels.h5")
    else:
        plain = write_netcdf(tmp_path / "plain.nc", {"reflectance": (pixels(8), ("band", "y", "x"))})
        gdal.MultiDimTranslate(str(file := tmp_path / "a.nc"), str(plain), creationOptions=[f"FORMAT={form}"])
    with thread_options({"CPL_ENABLE_USERFAULTFD": "NO"}):
        np.testing.assert_array_equal(whole(zipped(tmp_path / "a.zip", [file])), whole(file))


def test_netcdf_in_a_folder_outside_the_code_page_is_refused_by_its_name(tmp_path, monkeypatch):
    (folder := tmp_path / "данные").mkdir()
    file = write_netcdf(folder / "a.nc", {"reflectance": (pixels(8), ("band", "y", "x"))})
    np.testing.assert_array_equal(whole(file), pixels(8))
    monkeypatch.setattr(container, "_CODE_PAGE", "cp1252")
    with pytest.raises(hsi.DenoiseError, match=r"данные.*code page"):
        Source(file)


def test_a_read_only_output_is_refused_before_the_work_and_staging_is_short(tmp_path):
    source, lengths = write_tiff(tmp_path / "in.tif", CUBE), []
    watch = hsi.Feedback(lambda _: lengths.extend(len(str(f)) - len(str(tmp_path)) for f in tmp_path.glob(".*/*")))
    hsi.denoise_file(source, tmp_path / "s.tif", hsi.PCA(2), feedback=watch)
    assert 0 < max(lengths) <= 20
    (tmp_path / "s.tif").chmod(0o444)
    with pytest.raises(hsi.DenoiseError, match="read-only"):
        hsi.denoise_file(source, tmp_path / "s.tif", hsi.PCA(3), feedback=hsi.Feedback(pytest.fail))


def test_a_tar_gz_that_is_padded_with_zeros_opens(tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(write_tiff(tmp_path / "a.tif", CUBE), "a.tif")
    (tmp_path / "a.tar.gz").write_bytes(gzip.compress((tmp_path / "a.tar").read_bytes()) + bytes(5000))
    np.testing.assert_array_equal(whole(tmp_path / "a.tar.gz"), CUBE)


def test_a_vrt_over_a_vrt_of_another_ending_is_fitted_again_when_its_source_changes(tmp_path):
    gdal.Translate(str(tmp_path / "inner.xml"), str(write_tiff(tmp_path / "a.tif", CUBE)), format="VRT")
    gdal.BuildVRT(str(tmp_path / "outer.vrt"), [str(tmp_path / "inner.xml")]).FlushCache()
    hsi.denoise_file(tmp_path / "outer.vrt", tmp_path / "s.tif", hsi.PCA(2))
    write_tiff(tmp_path / "a.tif", CUBE[::-1].copy())
    assert "reused" not in " ".join(hsi.denoise_file(tmp_path / "outer.vrt", tmp_path / "s.tif", hsi.PCA(2)).log)


def test_the_inspector_opens_no_web_layer(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        web = f"/vsicurl/http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        with thread_options({"GDAL_HTTP_TIMEOUT": "1"}):
            assert list(ResultFiles.around(str(write_tiff(tmp_path / "a.tif", CUBE)), [web]).names) == ["input"]
        with pytest.raises(BlockingIOError):
            server.accept()
