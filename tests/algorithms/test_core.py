"""Windows, sampling, threads and the array API."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hsi_denoise as hsi
from hsi_denoise.algorithms.core import runner, windows
from hsi_denoise.algorithms.core.cube import ArrayCube
from hsi_denoise.algorithms.core.sampling import read_sample
from support.scenes import made_up_scene, with_noise

NOISY = with_noise(made_up_scene())


@given(st.integers(1, 4096), st.integers(1, 700), st.integers(1, 700), st.integers(0, 48))
def test_tiles_cover_each_pixel_once_and_stay_bounded(bands, rows, columns, halo):
    covered = np.zeros((rows, columns), int)
    for tile in windows.tiles((bands, rows, columns), halo):
        covered[tile.slices] += 1
        assert tile.row % windows.GRID == tile.column % windows.GRID == 0
        assert bands * tile.rows * tile.columns <= 1.25 * windows.TILE_SAMPLES
    assert (covered == 1).all()


def test_the_sample_is_bounded_spread_and_from_the_valid_area():
    cube = np.random.default_rng(0).random((2, 2000, 2000), np.float32)
    cube[:, :, 400:] = np.nan
    data, blocks = read_sample(ArrayCube(cube), np.arange(2), hsi.Feedback())
    assert data[0].size <= 131_072
    assert np.isfinite(data).mean() > 0.9
    assert np.histogram([block.row for block in blocks], 4, (0, 2000))[0].min() > len(blocks) / 6


def test_a_cancel_does_not_wait_for_a_task_that_cannot_be_interrupted():
    started, release = threading.Event(), threading.Event()

    def stuck(_):
        started.set()
        release.wait(60)

    with pytest.raises(hsi.Cancelled):
        list(runner.Threads(1).map(stuck, [0, 1], hsi.Feedback(cancelled=started.is_set)))
    assert any(thread.name.startswith("hsi_denoise") for thread in threading.enumerate())
    release.set()


def test_an_array_is_left_unchanged_and_masks_are_gaps():
    cube = np.ma.masked_array(NOISY.copy(), np.zeros(NOISY.shape, bool))
    cube[:, 3, 4] = np.ma.masked
    result = hsi.denoise_array(cube)
    assert np.array_equal(cube.data, NOISY)
    assert np.array_equal(np.isnan(result.signal), cube.mask)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hsi.denoise_array(NOISY[0]), "bands, rows, columns"),
        (lambda: hsi.denoise_array(NOISY * 1j), "complex"),
        (lambda: hsi.denoise_array(NOISY, "mnf"), "must be an object"),
        (lambda: hsi.denoise_array(NOISY, wavelengths=[1, 2]), "one finite wavelength for each"),
        (lambda: hsi.denoise_array(NOISY, hsi.PCA(33)), "from 1 to 32"),
        (lambda: hsi.PCA(2.5), "whole number from 1"),
        (lambda: hsi.Denoise(float("nan")), "from 0 to 4"),
        (lambda: hsi.MNF(noise_estimate="guess"), "differences, regression"),
        (lambda: hsi.SavitzkyGolay(4), "odd"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(hsi.DenoiseError, match=message):
        call()


@pytest.mark.parametrize("size", [(1000, 1000), (1280, 1242), (3000, 700)])
def test_a_thrifty_sample_meets_every_column_of_a_scene(size):
    """A lone stripe is looked for only if the sample crosses it."""
    cube = ArrayCube(np.broadcast_to(np.arange(size[1], dtype=np.int16), (218, *size)))
    data, _ = read_sample(cube, np.arange(218), hsi.Feedback(), thrifty=True)
    assert data[0].size < 45_000
    assert len(np.unique(data[0])) == size[1]
