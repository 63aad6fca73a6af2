import base64
import io
import re

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from hsi_denoise.algorithms.diagnostics import diagnose
from support.host import DENOISER_IDS
from support.rasters import write_envi, write_tiff
from support.scenes import made_up_scene, with_noise

CLEAN = made_up_scene(24, 60, 50)
NOISY = with_noise(CLEAN, np.where(np.arange(24) == 6, 0.1, 0.02))


def report(qgis, name, source, folder, **parameters):
    output = folder / ("t.csv" if name == "estimatenoise" else "s.tif")
    qgis.run(name, INPUT=source, OUTPUT=output, REPORT=folder / "r.html", **parameters)
    return (folder / "r.html").read_text("utf-8")


@pytest.mark.parametrize("name", [*DENOISER_IDS, "estimatenoise"])
def test_the_report_is_complete_and_self_contained(qgis, tmp_path, name):
    cube = NOISY.copy()
    cube[:, :9, :9] = np.nan
    source = write_tiff(tmp_path / "in.tif", cube, wavelengths=400 + 10 * np.arange(24))
    page = report(qgis, name, source, tmp_path, EXCLUDE_BANDS="1-2")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == (8 if name == "dobsp" else 6)
    for encoded in sources:
        assert (
            np.array(Image.open(io.BytesIO(base64.b64decode(encoded.removeprefix("data:image/png;base64,"))))).std() > 5
        )
    assert "1-2 (excluded)" in page
    assert qgis.algorithm(name).declaration.citation[:20] in page
    assert qgis.algorithm(name).outputDefinition("REPORT").type() == "outputHtml"
    if name in ("denoise", "estimatenoise", "fasthyde"):
        assert "The noisiest band: 7, at 460 nm" in page
        assert "looks like noise" in page


def test_the_report_warns_when_the_scene_is_removed(qgis, tmp_path):
    assert "leaked into the noise." in report(
        qgis, "pca", write_tiff(tmp_path / "in.tif", NOISY), tmp_path, COMPONENTS=1
    )


def test_text_from_the_file_is_escaped(qgis, tmp_path):
    source = write_envi(tmp_path / "<img src=x>$^$.img", NOISY, fields="fwhm = {<script>alert(1)</script>}\n")
    page = report(qgis, "denoise", source, tmp_path)
    assert "<script" not in page
    assert "<img src=x" not in page
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize("part", [np.s_[:, :1], np.s_[:, :, :1], np.s_[:3, :2, :3]])
def test_tiny_rasters_get_a_report(qgis, tmp_path, part):
    assert "too few pixels" in report(qgis, "denoise", write_tiff(tmp_path / "in.tif", NOISY[part]), tmp_path)


def test_the_leak_is_the_scenes_share_of_the_noise():
    stripes = np.random.default_rng(0).normal(0, 0.02, (24, 1, 50))
    assert np.median(diagnose(NOISY + stripes, CLEAN).leak) < 0.02
    assert np.median(diagnose(CLEAN, ndimage.gaussian_filter(CLEAN, (0, 1, 1))).leak) > 0.3
