"""Every method, with nothing set, on every real cube: it removes about the noise, or says why not."""

import re
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from qgis.core import QgsProcessingException

from hsi_denoise.algorithms.core.windows import Window, centred_on
from hsi_denoise.algorithms.noise.covariance import SPARSE_BANDS
from hsi_denoise.raster.reading.source import Source
from indian_pines import indian_pines
from support.host import NOISE_REMOVER_IDS, Recorder
from support.rasters import read, write_tiff
from support.scenes import CACHE, DATA, real_file
from support.verdict import without_verdict

LIMITS = (Path(__file__).resolve().parents[2] / "docs" / "inputs.md").read_text("utf-8")
TWIN = "neon_dimension_labels.h5"
"""It has the pixels of another file."""
CUBES = sorted(
    str(path.relative_to(DATA))
    for path in DATA.rglob("*")
    if path.suffix in (".tif", ".img", ".raw", ".bsq", ".h5") and path.name != TWIN
)
SIDE = 40
BM3D_SIDE, BM3D_BANDS = 20, {"blockmatching": 3, "fasthyde": 16}
"""These call bm3d once for each band or component, so they get only a few adjacent bands."""
LEAST, MOST = 0.15, 3.0
"""The median band's removed variance, over that of the noise which `estimatenoise` finds."""
STRIPES_ONLY = ("destripe", "sbsr")
CHOOSES_ITS_RANK = ("mnf", "pca", "dobsp")


def is_stated(method, refusal):
    """Whether the table of limits gives this method the limit that it names."""
    bands, pixels = (re.search(rf"\| Fewest {what} \| (.*) \|", LIMITS)[1] for what in ("usable bands", "valid pixels"))
    if least := re.search(r"this algorithm needs at least (\d+)", refusal):
        clauses = bands.split(";")
        return least[1] == next((clause for clause in clauses if f"`{method}`" in clause), clauses[0]).split()[-1]
    least = re.search(r"At least (\d+) valid pixels are needed", refusal)
    return bool(least) and (f"`{method}`" in pixels or pixels.endswith(f"else {least[1]}"))


@pytest.fixture(scope="module")
def crop(qgis, tmp_path_factory):
    @cache
    def cropped(name, few):
        """The middle of a cube as a file, and its noise: the random part's variance, and the stripes'."""
        folder = tmp_path_factory.mktemp("crop")
        with Source(indian_pines(CACHE) if name == "indian_pines" else real_file(name)) as source:
            bands, rows, columns = source.shape
            cube = source.read(centred_on(Window(0, 0, rows, columns), BM3D_SIDE if few else SIDE, rows, columns))
            described = source.bands()
        kept = np.arange(bands)[bands // 4 :][:few] if few and bands > 2 * few else np.arange(bands)
        wavelengths = None if described.wavelengths is None else described.wavelengths[kept]
        path = write_tiff(folder / "in.tif", cube[kept], wavelengths=wavelengths)

        @cache
        def noise():
            qgis.run("estimatenoise", INPUT=path, OUTPUT=folder / "t.csv", REPORT=None)
            table = np.genfromtxt(folder / "t.csv", delimiter=",", names=True, encoding="utf-8-sig")
            return table["sigma"] ** 2, (table["sigma"] * table["stripe_strength"]) ** 2

        return path, noise

    return cropped


@pytest.mark.parametrize("method", NOISE_REMOVER_IDS)
@pytest.mark.parametrize("name", [*CUBES, "indian_pines"])
@pytest.mark.sweep(one_in=8)
def test_the_defaults_remove_the_noise_or_say_why_not(qgis, crop, tmp_path, name, method):
    real_file("")
    source, measure_noise = crop(name, BM3D_BANDS.get(method))
    try:
        # The verdict meets every cube after our own method, and after the others where its warning is due.
        with nullcontext() if method == "denoise" else without_verdict():
            signal, removed, _ = qgis.denoise(method, source, tmp_path)
    except QgsProcessingException as error:
        refusal = str(error)
    else:
        refusal = None
    if refusal:
        assert is_stated(method, refusal), refusal
        return

    cube = read(source)
    assert np.array_equal(np.isnan([signal, removed]), np.isnan([cube, cube]))
    np.testing.assert_allclose(signal + removed, cube, atol=1e-5 * np.nanmax(np.abs(cube)))
    random, stripes = measure_noise()
    judged = ~np.isnan(random)
    variance = np.nanmean(np.square(removed[judged], dtype=float), axis=(1, 2))
    too_little = method not in STRIPES_ONLY and np.median(variance / random[judged]) < LEAST
    too_much = np.median(variance / (random + stripes)[judged]) > MOST
    # With sparse bands every component holds scene, so there is none to drop.
    if method in CHOOSES_ITS_RANK and len(removed) >= SPARSE_BANDS:
        assert not too_little, "An automatic rank must remove noise, and a warning is no excuse."
    if too_little or too_much:
        log = qgis.denoise(method, source, tmp_path)[2]
        # Among a few bands, the measure above takes their texture for noise, which the default method keeps.
        is_texture = method == "denoise" and too_little and len(removed) < SPARSE_BANDS
        advice = "can be mistaken for noise" if is_texture else r"Denoise \(automatic\)"
        assert re.search(f"Warning: .*{advice}", log), (too_little, too_much, log)


def assert_no_false_cause(log):
    """Indian Pines is one flight line, and neither it nor Jasper Ridge was resampled."""
    assert "flight lines" not in log
    assert "resampling" not in log


def test_no_band_of_indian_pines_hides_in_the_components_and_its_log_claims_no_false_cause(qgis, tmp_path):
    """The jumps in its digital numbers make zones, and give some bands a component of their own."""
    _, removed, log = qgis.denoise("denoise", indian_pines(CACHE), tmp_path)
    assert removed[:35].std((1, 2)).min() > 25
    assert_no_false_cause(log)


def test_the_log_of_jasper_ridge_claims_no_false_cause(qgis, tmp_path):
    assert_no_false_cause(qgis.denoise("denoise", real_file("scenes/jasper.tif"), tmp_path)[2])


@pytest.mark.usefixtures("no_verdict")
def test_the_stripe_angle_is_that_of_the_stripes_and_not_of_the_ripple(qgis, tmp_path):
    log = Recorder()
    done = qgis.run("destripe", log, INPUT=real_file("scenes/enmap.tif"), OUTPUT=tmp_path / "s.tif")
    assert "Ripple" in log.textLog()
    assert f"Stripes run at {done['STRIPE_ANGLE']:.1f}° clockwise" in log.textLog()
