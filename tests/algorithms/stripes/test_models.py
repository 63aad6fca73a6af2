"""Each model, and the test of sensor against ground, on made sums."""

import pickle

import numpy as np
import pytest

from hsi_denoise.algorithms.stripes import detectors, gains, ripple, shared
from hsi_denoise.algorithms.stripes.sensor_lines import traits_of
from hsi_denoise.algorithms.stripes.sums import LineCorrection, Scope
from support.line_sums import SIGMA, column_sums, stored
from support.scenes import made_up_scene, rms

SCENE = made_up_scene(48, 96, 90)
MODELS = [detectors, gains, ripple, shared]
BAND, ROW, COLUMN = np.ogrid[:48, :96, :90]
JUMPS = np.random.default_rng(0).standard_normal(90)
LAST_BANDS = 0.05 * (BAND >= 32)


def lone_stripes():
    rng = np.random.default_rng(1)
    return SCENE + (rng.random((48, 1, 90)) < 0.09 * (BAND % 3 == 0)) * rng.choice([-0.15, 0.15], (48, 1, 90))


FAULTS = {
    "dense stripes": (detectors, SCENE + np.random.default_rng(2).normal(0, 0.02, (48, 1, 90)), 0.35),
    "lone stripes": (detectors, lone_stripes(), 0.1),
    "odd and even columns": (detectors, SCENE + 0.012 * (BAND == 20) * (-1) ** COLUMN, 0.25),
    "flicker": (gains, SCENE * (1 + 0.05 * JUMPS), 0.35),
    "flicker above an offset": (gains, SCENE * (1 + 0.05 * JUMPS) + 1, 0.4),
    "streaks": (gains, SCENE * (1 - 0.1 * np.isin(COLUMN, [9, 30, 31, 52, 77])), 0.15),
    "ripple": (ripple, SCENE + LAST_BANDS * np.sin(1.1 * COLUMN + BAND / 5), 0.1),
    "scan lines": (shared, SCENE + LAST_BANDS * JUMPS, 0.15),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_model_recovers_its_fault_and_passes_for_a_sensors(fault):
    model, cube, most_left = FAULTS[fault]
    sums, pattern = column_sums(cube), (cube - SCENE - ("offset" in fault)).mean(1)
    correction = model.fit(sums)
    error = stored(correction, sums) - pattern
    assert rms(error - error.mean(1, keepdims=True)) < most_left * rms(pattern)
    assert traits_of(correction, sums).failures == []


@pytest.mark.parametrize("model", MODELS)
def test_no_model_finds_anything_in_noise(model):
    assert [model.fit(column_sums(made_up_scene(32, 64, 64, seed), seed)) for seed in range(8)] == [None] * 8


@pytest.mark.parametrize("fault", FAULTS)
def test_nothing_changes_the_sums(fault):
    model, cube, _ = FAULTS[fault]
    sums = column_sums(cube)

    def contents():
        profiles = (sums.means, sums.slopes, sums.robust_diffs)
        return pickle.dumps([sums.pairs, sums.ground, [(each.values, each.weights, each.mean) for each in profiles]])

    before, correction = contents(), model.fit(sums)
    traits_of(correction, sums)
    assert rms(sums.less(correction).means.mean - sums.means.mean + correction.offsets) < 1e-4
    assert contents() == before


def test_the_control_bands_keep_their_values():
    sums = column_sums(FAULTS["scan lines"][1])
    assert not shared.fit(sums).offsets[:32].any()


def test_a_narrow_absorption_along_a_line_is_no_stripe():
    dip = -0.25 * np.exp(-(((BAND - 20) / 2.5) ** 2) / 2) * (COLUMN == 40)
    sums = column_sums(FAULTS["dense stripes"][1] + dip)
    assert np.vdot(stored(detectors.fit(sums), sums), dip) < 0.1 * np.vdot(dip, dip)


@pytest.mark.parametrize(
    ("pattern", "lacks"),
    [
        (LAST_BANDS * JUMPS * (ROW < 72), "uniform"),
        (LAST_BANDS * np.convolve(JUMPS, np.hanning(9), "same"), "narrow"),
        (4 * LAST_BANDS * (1.0 * (COLUMN == 40) - (COLUMN == 43)), "spread"),
        (0.05 * np.cos(BAND / 3) * JUMPS, "confined"),
        (4 * LAST_BANDS * np.isin(COLUMN, [10, 40, 70]), "broad"),
        (LAST_BANDS * (BAND > 44) * JUMPS, "broad"),
    ],
)
def test_a_pattern_that_lacks_one_trait_is_refused_for_it(pattern, lacks):
    sums = column_sums(SCENE + pattern)
    offsets = np.broadcast_to(pattern, SCENE.shape).mean(1) / sums.ground.sigma[:, None]
    assert traits_of(LineCorrection(Scope.SPECTROMETER, "", offsets), sums).failures == [lacks]


def test_a_spectrum_that_the_ground_has_as_much_of_is_not_distinct():
    sums = column_sums(SCENE + LAST_BANDS * (JUMPS + 2 * np.random.default_rng(3).standard_normal((96, 90))))
    offsets = (LAST_BANDS * JUMPS)[:, 0] / sums.ground.sigma[:, None]
    assert traits_of(LineCorrection(Scope.SPECTROMETER, "", offsets), sums).failures == ["distinct"]


def test_a_wave_in_one_field_is_crop_rows():
    sums = column_sums(SCENE + LAST_BANDS * np.sin(2.2 * COLUMN) * (COLUMN < 60))
    assert traits_of(ripple.fit(sums), sums).is_crop_rows


def test_ground_that_repeats_along_the_lines_is_not_drawn_into_the_stripes():
    """Every segment then shows the same ground, so their scatter understates it."""
    rng = np.random.default_rng(4)
    spectra = np.linalg.qr(rng.standard_normal((96, 24)))[0] * SIGMA * np.geomspace(300, 3, 24)
    scene = 1 + np.tile(np.tensordot(spectra, rng.standard_normal((24, 32, 200)), 1), (1, 8, 1))
    pattern = rng.normal(0, 0.4 * SIGMA, (96, 200))
    sums = column_sums(scene + pattern[:, None])
    error = stored(detectors.fit(sums), sums) - pattern
    assert rms(sums.ground.axes.T @ error) < 1.05 * rms(sums.ground.axes.T @ pattern)
    assert rms(error) < 0.6 * rms(pattern)


@pytest.mark.parametrize("fault", ["dense stripes", "lone stripes"])
def test_lines_that_are_fitted_in_groups_come_out_as_well(fault, monkeypatch):
    clean, cube = (np.tile(each, 4) for each in (SCENE, FAULTS[fault][1]))
    sums, pattern = column_sums(cube), (cube - clean).mean(1)
    together = rms(stored(detectors.fit(sums), sums) - pattern)
    monkeypatch.setattr(detectors, "_LINES_AT_ONCE", 130)
    assert rms(stored(detectors.fit(sums), sums) - pattern) < 1.15 * together < 0.4 * rms(pattern)
