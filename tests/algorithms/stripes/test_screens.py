"""The cheap screens let every fault through, and spare the costly searches where there is none."""

import numpy as np
import products
import pytest

from hsi_denoise import Destripe, denoise_array
from hsi_denoise.algorithms.stripes import detectors, stage
from hsi_denoise.algorithms.stripes.sensor_lines import may_be_a_sensors
from support.line_sums import column_sums
from support.rasters import read
from support.scenes import made_up_scene, real_file, with_noise

SCENE = made_up_scene(48, 96, 90)
BAND, ROW, COLUMN = np.ogrid[:48, :96, :90]
JUMPS = np.random.default_rng(0).standard_normal(90)
SPECTRUM = 0.2 + 0.1 * np.sin(BAND / 9)
ROADS = SPECTRUM * sum(np.exp(-(((COLUMN - middle) / 3) ** 2)) for middle in (15, 40, 70))
FAULTS = {
    "scan lines": 0.05 * (BAND >= 32) * JUMPS,
    "ripple of a long period": 0.1 * (BAND >= 32) * np.sin(0.5 * COLUMN),
    "narrow lines in all bands": SPECTRUM * JUMPS / 3,
    "one band's stripes": 0.1 * (BAND == 20) * JUMPS,
}


@pytest.mark.parametrize("over_roads", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_passes_the_screen(fault, over_roads):
    """Over strong roads one of the three screens is enough, as any of them sends a family to all the models."""
    screen = stage._shows if over_roads else may_be_a_sensors
    assert screen(column_sums(SCENE + FAULTS[fault] + over_roads * 3 * ROADS))


def test_plain_ground_and_roads_do_not():
    assert not may_be_a_sensors(column_sums(SCENE))
    assert not may_be_a_sensors(column_sums(SCENE + 3 * ROADS))


def test_a_band_that_is_a_component_by_itself_starts_no_search(monkeypatch):
    """It is far cleaner than the others, and so has ground that they cannot show."""
    rng = np.random.default_rng(1)
    sums = column_sums(SCENE + (BAND == 20) * rng.normal(0, 0.3, (96, 90)) + (BAND == 20) * 0.2 * JUMPS)
    assert not detectors.shows(sums)
    monkeypatch.setattr(detectors, "_OWN_AXIS", 2)
    assert detectors.shows(sums)


def test_such_a_band_loses_its_stripes_where_other_bands_have_some_too():
    log = denoise_array(read(real_file("ground/aviris_car_park.tif"))).log
    assert "Stripes run along the columns in bands 32, 104, 114, 136." in " ".join(log)


@pytest.mark.usefixtures("no_verdict")
@pytest.mark.parametrize("transposed", [False, True])
def test_dead_lines_are_found_in_the_tips_of_a_turned_swath(transposed):
    cube = np.float32(products.project(with_noise(made_up_scene(12, 300, 330)), 14))
    seen = np.isfinite(cube[0])
    long = np.flatnonzero(seen.sum(1) >= 12)
    lines = long[[0, 2, 30, -40, -1]]
    cube[3, lines] = np.where(seen[lines], 0.4, np.nan)
    # This one varies in a single pixel.
    cube[5, long[4]] = np.where(seen[long[4]], 0.4, np.nan)
    cube[5, long[4], np.flatnonzero(seen[long[4]])[-1]] = 0.41
    result = denoise_array(cube.swapaxes(1, 2) if transposed else cube, Destripe())
    assert result.decisions["DEAD_LINES"] == len(lines)
