import base64
import io
import re

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from hsi_denoise.algorithms.assess.balance import weigh
from hsi_denoise.algorithms.assess.diagnostics import diagnose
from hsi_denoise.algorithms.core.feedback import Feedback
from hsi_denoise.processing_provider.report.verdict import Grade, judge
from support.host import DENOISER_IDS, Recorder
from support.rasters import write_envi, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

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
    assert len(sources) == {"dobsp": 8, "denoise": 7, "estimatenoise": 7}.get(name, 6)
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


def verdict_of(page):
    """Its class and its text."""
    return re.search(r'<div class="(verdict[^"]*)">(.*?)</div>', page).groups()


def picture(page, heading):
    encoded = re.search(f'<img alt="{heading}[^"]*" src="data:image/png;base64,([^"]*)"', page)[1]
    return np.array(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")).astype(int)


def judged(before, after, method="pca"):
    bands = np.arange(len(before))
    grade, sentences = judge(method, weigh(before, after.astype(np.float32), bands, [], Feedback()), bands, [])
    return grade, " ".join(sentences)


def stripes_at(degrees, bands):
    rows, columns = np.indices(CLEAN.shape[1:])
    lanes = np.rint(columns * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees))).astype(int)
    stripes = np.zeros(CLEAN.shape, np.float32)
    stripes[bands] = np.random.default_rng(3).normal(0, 0.04, (len(bands), lanes.max() + 1))[:, lanes]
    return stripes


@pytest.mark.parametrize(("name", "settings"), [("mnf", {"COMPONENTS": 24}), ("denoise", {"STRENGTH": 0.05})])
def test_a_nearly_unchanged_cube_is_not_green(qgis, tmp_path, name, settings):
    grade, text = verdict_of(report(qgis, name, write_tiff(tmp_path / "in.tif", NOISY), tmp_path, **settings))
    assert grade == "verdict doubtful"
    assert "noise is left in all bands" in text
    assert ("Denoise (automatic)" in text) == (name != "denoise")


def test_the_sigma_is_the_inputs_whatever_was_removed():
    sigma = weigh(NOISY, NOISY, np.arange(24), [], Feedback()).sigma
    assert sigma == pytest.approx((NOISY - CLEAN).std((1, 2)), rel=0.15)


def test_the_true_scene_is_green():
    assert judged(NOISY, CLEAN)[0] is Grade.GOOD


def test_one_band_that_leaks_is_named():
    after = CLEAN.copy()
    after[10] = ndimage.gaussian_filter(after[10], 3)
    grade, text = judged(NOISY, after)
    assert grade is Grade.DOUBTFUL
    assert "It shows in band 11," in text


def test_a_few_bands_that_keep_their_noise_are_named():
    grade, text = judged(NOISY, np.concatenate([NOISY[:4], CLEAN[4:]]))
    assert grade is Grade.DOUBTFUL
    assert "noise is left in bands 1-4:" in text


@pytest.mark.parametrize("degrees", [0, 20, 90])
def test_stripes_that_are_left_are_named(degrees):
    stripes = stripes_at(degrees, range(10, 17))
    grade, text = judged(NOISY + stripes, CLEAN + stripes)
    assert grade is Grade.DOUBTFUL
    assert "Stripes are left in bands 11-17:" in text
    assert judged(NOISY + stripes, CLEAN)[0] is Grade.GOOD


@pytest.mark.parametrize("name", ["destripe", "sbsr"])
@pytest.mark.parametrize(("bands", "expected"), [([], "verdict neutral"), (range(10, 17), "verdict")])
def test_destripers_are_judged_by_the_stripes(qgis, tmp_path, name, bands, expected):
    source = write_tiff(tmp_path / "in.tif", NOISY + stripes_at(0, bands))
    grade, text = verdict_of(report(qgis, name, source, tmp_path, **{"COMPONENTS": 4} if name == "sbsr" else {}))
    assert grade == expected, text
    assert "leaves the random noise on purpose" in text


def test_stripes_left_in_two_bands_are_not_green():
    stripes = stripes_at(0, [3, 15])
    assert judged(NOISY + stripes, CLEAN + stripes)[0] is Grade.DOUBTFUL


def test_a_failed_assumption_is_in_the_log_and_the_report(qgis, tmp_path):
    warnings = []

    class Listener(Recorder):
        def pushWarning(self, line):
            warnings.append(line)

    source = real_file("files/pavia_noisy.tif")
    grade, text = verdict_of(report(qgis, "fasthyde", source, tmp_path, DENOISER=2, feedback=Listener()))
    assert grade == "verdict doubtful"
    for words in text, *warnings[:1]:
        assert "correlated" in words
        assert "Denoise (automatic)" in words
    assert len(warnings) == 1


def test_bands_that_copy_others_are_no_hole(qgis, tmp_path):
    cube = NOISY.copy()
    cube[10:14] = cube[9] + np.arange(1, 5)[:, None, None] / 5 * (cube[14] - cube[9])
    page = report(qgis, "denoise", write_tiff(tmp_path / "in.tif", cube), tmp_path)
    assert "denoised through them" in page
    for heading, panels in ("Spectra", 3), ("What was removed", 2):
        pixels = picture(page, heading)
        blue = (pixels[..., 2] - pixels[..., 0] > 60).any(0)
        assert (np.diff(blue.astype(int)) == 1).sum() == panels


@pytest.mark.parametrize("uneven", [False, True])
def test_the_map_shows_where_the_noise_is_stronger(qgis, tmp_path, uneven):
    cube = CLEAN + (with_noise(CLEAN) - CLEAN) * np.linspace(1, 3 if uneven else 1, CLEAN.shape[2])
    page = report(qgis, "denoise", write_tiff(tmp_path / "in.tif", cube), tmp_path)
    assert ("about equally strong" in page) != uneven
    pixels = picture(page, "Noise level")
    coloured = (np.abs(pixels[..., 0] - pixels[..., 2]) > 30).mean()
    assert coloured > 0.2 if uneven else coloured < 0.08
