"""Archives as portals send them."""

import shutil
import tarfile
import tempfile
import zipfile

import numpy as np
import pytest

import hsi_denoise as hsi
from hsi_denoise.raster.opening.given import SeveralCubes
from hsi_denoise.raster.reading.source import Source
from support.products import enmap, filled, image_of, pixels, run, whole, write_enmap, write_order, zipped
from support.rasters import read, write_tiff

CUBE = filled(218)


def test_the_portals_archive_gives_what_its_image_does(tmp_path):
    order = write_order(tmp_path / "order.tar.gz", image := write_enmap(tmp_path, CUBE))
    expected = read(run(image, tmp_path)[0])
    signal, log = run(order, tmp_path)
    assert log.startswith("Recognised the product: EnMAP L2A.")
    np.testing.assert_array_equal(read(signal), expected)
    (tmp_path / "link.tif").symlink_to(order)
    with pytest.raises(hsi.DenoiseError, match="belongs to the input"):
        hsi.denoise_file(order, tmp_path / "link.tif")


def test_each_listed_name_opens_a_cube(tmp_path):
    xml = enmap(tmp_path, "L1B")[0]
    cubes = [CUBE, filled(130), filled(88)]
    detectors = [write_tiff(image_of(xml, f"_{name}.TIF"), cube) for name, cube in zip(("SWIR", "VNIR"), cubes[1:])]
    order = write_order(tmp_path / "order.tar.gz", write_enmap(tmp_path / "a", CUBE), detectors[0])
    with pytest.raises(
        SeveralCubes, match=r"\(1\) .*ENMAP01-0.ZIP or \(2\) .*_SWIR.TIF or \(3\) .*_VNIR.TIF"
    ) as raised:
        Source(order)
    for name, cube in zip(raised.value.names, cubes):
        np.testing.assert_array_equal(np.nan_to_num(whole(name)), cube)


def test_archives_nest_two_deep(tmp_path):
    inner = write_tiff(tmp_path / "cube.tif", pixels(8))
    for depth in 1, 2, 3:
        with zipfile.ZipFile(tmp_path / f"{depth}.zip", "w") as archive:
            archive.write(inner, inner.name)
        inner = tmp_path / f"{depth}.zip"
    np.testing.assert_array_equal(whole(tmp_path / "2.zip"), pixels(8))
    with pytest.raises(hsi.DenoiseError, match="too deep"):
        Source(inner)


def test_no_member_strays_or_stays(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    (home := tmp_path / "downloads").mkdir()
    with tarfile.open(home / "order.tar.gz", "w:gz") as order:
        order.add(product := zipped(write_enmap(tmp_path, CUBE).parent), "product.zip")
        order.add(product, "../strayed.txt")
    before = set(tmp_path.rglob("*"))
    np.testing.assert_array_equal(np.nan_to_num(whole(home / "order.tar.gz")), CUBE)
    assert set(tmp_path.rglob("*")) == before


def test_an_archive_that_would_unpack_beyond_the_free_space_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "huge.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(write_tiff(tmp_path / "cube.tif", pixels(8)), "cube.tif")
        archive.getinfo("cube.tif").file_size = 2 * shutil.disk_usage(tmp_path).total
    with pytest.raises(hsi.DenoiseError, match=r"unpacks to .* MB of free space"):
        Source(tmp_path / "huge.zip")


def test_an_order_that_was_cut_short_is_refused(tmp_path):
    order = write_order(tmp_path / "order.tar.gz", write_enmap(tmp_path, CUBE))
    order.write_bytes(order.read_bytes()[: order.stat().st_size // 2])
    with pytest.raises(hsi.DenoiseError, match="Download it again"):
        Source(order)
