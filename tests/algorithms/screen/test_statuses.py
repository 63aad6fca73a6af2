"""Each sample has one status, and that alone decides what becomes of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import sampling
from hsi_denoise.algorithms.core.cube import ArrayCube
from hsi_denoise.algorithms.core.fitting import fit
from hsi_denoise.algorithms.core.guidance import Guidance
from hsi_denoise.algorithms.core.masking import PixelMask
from hsi_denoise.algorithms.core.runner import Threads
from hsi_denoise.algorithms.core.scene import Bands
from hsi_denoise.algorithms.core.windows import Window
from hsi_denoise.algorithms.screen.status import FILL, GAP, KEPT, ORDINARY, RARE, REPLACED
from support.rasters import read
from support.scenes import made_up_scene, real_file, rms, with_noise

pytestmark = pytest.mark.usefixtures("no_verdict")
CLEAN = made_up_scene(32, 64, 64)


@pytest.fixture(scope="module")
def marred():
    """A cube with every status, those statuses, and a plan for it."""
    cube, expected = np.float32(with_noise(CLEAN)), np.full(CLEAN.shape, ORDINARY)
    excluded = np.zeros((64, 64), bool)
    excluded[40:44, 5:9] = True
    expected[:, excluded] = KEPT
    for place, value, status in [
        (np.s_[:, :3], np.nan, GAP),
        (np.s_[7, 20, 20], np.nan, GAP),
        (np.s_[:, 56:, 56:], 0, FILL),
        (np.s_[12, 31, 32], 900, REPLACED),
        (np.s_[:, 10, 40], 60 * cube[::-1, 10, 40], RARE),
    ]:
        cube[place], expected[place] = value, status
    guidance = Guidance(PixelMask.of(excluded))
    return cube, expected, fit(hsi.Denoise(), ArrayCube(cube), Bands(), Threads(), hsi.Feedback(), guidance=guidance)[0]


def statuses_in(plan, window):
    statuses = plan.view.read(window, nearest_fill=False).statuses
    return sum(status * statuses.are(status, (32, *window[2:])) for status in (GAP, FILL, KEPT, REPLACED, RARE))


@settings(max_examples=20)
@given(row=st.integers(0, 40), column=st.integers(0, 40), rows=st.integers(1, 24), columns=st.integers(1, 24))
def test_a_sample_has_its_status_in_any_window(marred, row, column, rows, columns):
    _, expected, plan = marred
    for window in Window(row, column, rows, columns), Window(0, 0, 64, 64), Window(31, 32, 1, 1):
        np.testing.assert_array_equal(statuses_in(plan, window), expected[(..., *window.slices)])


def test_the_status_decides_what_is_written(marred):
    cube, expected, plan = marred
    cleaned = plan.clean(Window(0, 0, 64, 64))
    keeps, noise = np.isin(expected, (GAP, FILL, KEPT, RARE)), cleaned.noise()
    np.testing.assert_array_equal(cleaned.signal[keeps], cube[keeps])
    np.testing.assert_array_equal(np.isnan(noise), np.isin(expected, (GAP, FILL)))
    assert np.abs(cleaned.signal - CLEAN)[expected == REPLACED].max() < 0.1
    assert rms((cleaned.signal - CLEAN)[~keeps]) < 0.4 * rms((cube - CLEAN)[expected == ORDINARY])


def test_a_copy_of_a_saturated_sample_keeps_its_value_too():
    cube = np.minimum(with_noise(CLEAN), ceiling := np.quantile(CLEAN, 0.997))
    cube[0] = cube[band := (cube == ceiling).sum((1, 2)).argmax()]
    result = hsi.denoise_array(cube, hsi.PCA(3))
    assert "copies" in " ".join(result.log)
    assert (cube[band] == ceiling).sum() > 50
    np.testing.assert_allclose(result.signal[cube == ceiling], ceiling, 1e-6)


def with_a_lake(side=64):
    """Its far bands are clipped at zero. It fills the first rows, and most of the next."""
    clean = made_up_scene(32, side, side)
    is_lake = np.add(*np.indices((side, side)) * [[[1]], [[0.05]]]) < 12
    clean[16:, is_lake] = -0.06
    return clean.clip(0), np.maximum(with_noise(clean), 0), is_lake


@pytest.mark.parametrize("method", [hsi.Denoise(), hsi.Destripe()], ids=lambda method: method.id)
@pytest.mark.parametrize("side", [64, 150])
def test_a_clipped_lake_stays_zero_and_a_dead_line_through_it_is_mended(monkeypatch, method, side):
    monkeypatch.setattr(sampling, "SAMPLE_VALUES", 1)
    clean, cube, is_lake = with_a_lake(side)
    cube[20, :, 30:33] = 0
    result = hsi.denoise_array(cube, method)
    assert result.decisions["DEAD_LINES"] == 3
    assert rms((result.signal - clean)[20, 20:, 30:33]) < 0.03
    is_area = ndimage.binary_opening(cube == 0, np.ones((1, 3, 3))) & is_lake
    is_area[20, :, 28:35] = False
    assert is_area.sum() > 5000
    assert not result.signal[is_area].any()


def test_zero_counts_are_measurements_and_no_clipped_area():
    rates = CLEAN * np.where(np.arange(64) < 30, 0.2, 40)
    counts = np.random.default_rng(0).poisson(rates)
    assert hsi.denoise_array(counts).signal[..., :26].mean() == pytest.approx(rates[..., :26].mean(), rel=0.15)


@pytest.mark.parametrize("brightest", [400, 800])
def test_real_lakes_and_their_shores_have_no_dead_lines_or_copies(brightest):
    cube = read(real_file("files/enmap_gaps.tif")).astype(np.float32)
    lakes = np.where((cube > -32768) & (cube[76] < brightest), cube, np.nan)
    result = hsi.denoise_array(lakes)
    assert result.signal[lakes == 0].max() < 60
    assert not result.signal[140:][lakes[140:] == 0].any()
    assert result.decisions["DEAD_LINES"] == 0
    # These two bright pixels have smooth spectra, which must gain no spike.
    assert np.nanmax(np.abs(result.noise[:75, [141, 135], [105, 120]])) < 45
    assert "copies" not in " ".join(result.log)
