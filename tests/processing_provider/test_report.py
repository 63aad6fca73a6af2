import base64
import io
import re

import numpy as np
import pytest
from PIL import Image

from hsi_denoise.processing_provider.report import figures
from support.host import NOISE_REMOVER_IDS, Recorder
from support.rasters import write_envi, write_tiff
from support.scenes import made_up_scene, real_file, with_noise

CLEAN = made_up_scene(24, 60, 50)
NOISY = with_noise(CLEAN, np.where(np.arange(24) == 6, 0.1, 0.02))
DRAWN = ("denoise", "dobsp", "savgol")
"""Between them, their reports have every kind of figure."""


@pytest.fixture
def undrawn(monkeypatch):
    """For a test that reads only the text. The figures are built, but not rasterised, which takes most of the time."""
    monkeypatch.setattr(figures, "png", lambda figure: b"")


def report(qgis, name, source, folder, **parameters):
    output = folder / ("t.csv" if name == "estimatenoise" else "s.tif")
    qgis.run(name, INPUT=source, OUTPUT=output, REPORT=folder / "r.html", **parameters)
    return (folder / "r.html").read_text("utf-8")


@pytest.mark.parametrize("name", [*NOISE_REMOVER_IDS, "estimatenoise"])
@pytest.mark.sweep
def test_the_report_is_complete_and_self_contained(qgis, tmp_path, request, name):
    if name not in DRAWN:
        request.getfixturevalue("undrawn")
    cube = NOISY.copy()
    cube[:, :9, :9] = np.nan
    source = write_tiff(tmp_path / "in.tif", cube, wavelengths=400 + 10 * np.arange(24))
    page = report(qgis, name, source, tmp_path, EXCLUDE_BANDS="1-2")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) - page.count("<h3>A band that may be damaged") == {
        "dobsp": 8,
        "denoise": 7,
        "estimatenoise": 7,
    }.get(name, 6)
    assert all(encoded.startswith("data:image/png;base64,") for encoded in sources)
    for encoded in sources if name in DRAWN else ():
        assert (
            np.array(Image.open(io.BytesIO(base64.b64decode(encoded.removeprefix("data:image/png;base64,"))))).std() > 5
        )
    assert "1-2 (excluded)" in page
    assert qgis.algorithm(name).declaration.citation[:20] in page
    assert qgis.algorithm(name).outputDefinition("REPORT").type() == "outputHtml"
    if name in ("denoise", "estimatenoise", "fasthyde"):
        assert "The noisiest band: 7, at 460 nm" in page
        assert "found no loss of real detail" in page
    assert ("writes no denoised cube" in page) == (name == "estimatenoise")


def test_the_report_warns_when_the_scene_is_removed(qgis, tmp_path):
    page = report(qgis, "pca", write_tiff(tmp_path / "in.tif", NOISY), tmp_path, COMPONENTS=1)
    grade, text = verdict_of(page)
    assert grade == "verdict doubtful"
    assert text.count("Real detail was removed") == 1
    assert "keep more components" in text
    assert "A band that may be damaged" in page


def test_text_from_the_file_is_escaped(qgis, tmp_path):
    source = write_envi(tmp_path / "<img src=x>$^$.img", NOISY, fields="fwhm = {<script>alert(1)</script>}\n")
    page = report(qgis, "denoise", source, tmp_path)
    assert "<script" not in page
    assert "<img src=x" not in page
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize("part", [np.s_[:, :1], np.s_[:, :, :1], np.s_[:3, :2, :3]])
def test_tiny_rasters_get_a_report(qgis, tmp_path, part):
    assert "too few valid pixels" in report(qgis, "denoise", write_tiff(tmp_path / "in.tif", NOISY[part]), tmp_path)


def verdict_of(page):
    """Its class and its text."""
    return re.search(r'<div class="(verdict[^"]*)">(.*?)</div>', page).groups()


def picture(page, heading):
    encoded = re.search(f'<img alt="{heading}[^"]*" src="data:image/png;base64,([^"]*)"', page)[1]
    return np.array(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")).astype(int)


def stripes_at(degrees, bands):
    rows, columns = np.indices(CLEAN.shape[1:])
    lanes = np.rint(columns * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees))).astype(int)
    stripes = np.zeros(CLEAN.shape, np.float32)
    stripes[bands] = np.random.default_rng(3).normal(0, 0.04, (len(bands), lanes.max() + 1))[:, lanes]
    return stripes


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("mnf", {"COMPONENTS": 24}, "verdict doubtful"),
        ("denoise", {"STRENGTH": 0.05}, "verdict neutral"),
        ("denoise", {"STRENGTH": 0.5}, "verdict"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_a_cube_that_keeps_most_of_its_noise_is_not_green(qgis, tmp_path, name, settings, expected):
    grade, text = verdict_of(report(qgis, name, write_tiff(tmp_path / "in.tif", NOISY), tmp_path, **settings))
    assert grade == expected
    assert ("noise is left in all bands" in text) == (grade != "verdict")
    assert ("Denoise (automatic)" in text) == (name != "denoise")
    assert ("found nothing wrong" in text) == (grade == "verdict")


@pytest.mark.parametrize("name", ["destripe", "sbsr"])
@pytest.mark.parametrize("bands", [[], range(10, 17)])
@pytest.mark.usefixtures("undrawn")
def test_destripers_are_judged_by_the_stripes(qgis, tmp_path, name, bands):
    source = write_tiff(tmp_path / "in.tif", NOISY + stripes_at(0, bands))
    grade, text = verdict_of(report(qgis, name, source, tmp_path, **{"COMPONENTS": 4} if name == "sbsr" else {}))
    if name == "sbsr" and bands:
        # It keeps the part of the stripes that lies in its components.
        assert grade == "verdict doubtful"
        assert "Stripes are left" in text
    else:
        assert grade == "verdict", text
        assert "leaves the random noise on purpose" in text


@pytest.mark.usefixtures("undrawn")
def test_judge_gives_the_verdict_of_the_run_that_made_the_signal(qgis, tmp_path):
    source, log = write_tiff(tmp_path / "in.tif", NOISY + stripes_at(0, [3, 15])), Recorder()
    own = verdict_of(report(qgis, "denoise", source, tmp_path, REMOVE_STRIPES=False))
    done = qgis.run("judge", log, INPUT=source, SIGNAL=tmp_path / "s.tif", REPORT=tmp_path / "j.html")
    assert verdict_of((tmp_path / "j.html").read_text("utf-8")) == own
    assert own[0] == "verdict doubtful"
    assert "Warning: Stripes are left in bands 4, 16." in log.textLog()
    assert (done["BANDS_HARMED"], done["BANDS_STRIPED"]) == (0, 2)
    assert 0.7 < done["NOISE_REMOVED"] <= 1


@pytest.mark.parametrize("factor", [1e-4, 1])
def test_judge_takes_a_signal_whose_scale_was_applied_or_dropped(qgis, tmp_path, factor):
    source = write_envi(tmp_path / "in.img", NOISY * 1e4, fields=f"data gain values = {{{', '.join(['1e-4'] * 24)}}}\n")
    done = qgis.run("judge", INPUT=source, SIGNAL=write_tiff(tmp_path / "s.tif", CLEAN * 1e4 * factor), REPORT=None)
    assert done["BANDS_HARMED"] == 0
    assert done["NOISE_REMOVED"] > 0.85


@pytest.mark.usefixtures("undrawn")
def test_the_log_and_the_report_name_one_noisiest_band(qgis, tmp_path):
    cube = NOISY.copy()
    cube[15] = with_noise(0.05 * CLEAN[15:16], 0.02)  # It has the least contrast, but not the most noise.
    page = report(qgis, "denoise", write_tiff(tmp_path / "in.tif", cube), tmp_path)
    assert "in the noisiest, band 7." in page
    assert "The noisiest band: 7<" in page


@pytest.mark.usefixtures("undrawn")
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
    assert "bands that they were made from" in page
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
