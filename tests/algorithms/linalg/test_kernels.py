"""The small parts that the work on a tile is built from, and the one pool."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hsi_denoise.algorithms.linalg import moments, parallel, products
from hsi_denoise.algorithms.linalg.block_sums import window_of
from hsi_denoise.algorithms.linalg.scratch import scratch

RNG = np.random.default_rng(0)


@given(st.integers(0, 2), st.integers(0, 2), st.integers(5, 12), st.integers(5, 12))
def test_windows_over_flattened_images(before, after, rows, columns):
    images, side = np.random.default_rng(rows).random((2, rows, columns)), before + after + 1
    filters = {np.add: lambda *given, **named: ndimage.uniform_filter(*given, **named) * side**2}
    for combine, literal in (filters | {np.maximum: ndimage.maximum_filter}).items():
        ours = window_of(combine, images.ravel(), range(-before, after + 1), columns).reshape(images.shape)
        expected = literal(images, (1, side, side), origin=(0, *[before - side // 2] * 2))
        np.testing.assert_allclose(ours[:, 2:-2, 2:-2], expected[:, 2:-2, 2:-2])


@pytest.mark.parametrize("rows", [1, 3, 300])
@pytest.mark.parametrize("add", [False, True])
def test_a_product_goes_into_a_part_of_an_array_whole_or_in_halves(monkeypatch, rows, add):
    monkeypatch.setattr(products, "_WORTH_SHARING", 50_000)
    left, right, room = RNG.random((rows, 20)), RNG.random((20, 30)), RNG.random((rows, 50))
    expected = room.copy()
    expected[:, 5:35] = left @ right + add * room[:, 5:35]
    products.product_into(room[:, 5:35], left, right, add)
    np.testing.assert_allclose(room, expected)


@pytest.mark.parametrize("count", [5, 60])
def test_the_shortcuts_to_the_leading_axes(monkeypatch, count):
    monkeypatch.setattr(moments, "LARGE_SIDE", 10)
    covariance = (columns := RNG.standard_normal((40, count))) @ columns.T
    values, vectors = np.linalg.eigh(covariance)
    for found, axes in moments.axes_of_columns(columns), moments.principal_axes(covariance, 4):
        np.testing.assert_allclose(found[:4], values[:-5:-1])
        np.testing.assert_allclose(np.abs(axes[:, :4]), np.abs(vectors[:, :-5:-1]), atol=1e-9)


@pytest.mark.parametrize("cores", [1, 2, 5])
def test_nested_steps_share_one_pool_and_keep_their_order(monkeypatch, cores):
    monkeypatch.setattr(parallel, "core_count", lambda: cores)
    threads = set()

    def tree(depth):
        threads.add(threading.current_thread())
        return parallel.in_parallel(lambda index: (index, tree(depth - 1)), range(4)) if depth else None

    with parallel.running():
        assert tree(4) == [(index, tree(3)) for index in range(4)]
        with pytest.raises(ZeroDivisionError):
            parallel.in_parallel(lambda index: 1 / (index - 7), range(20))
    assert len(threads) <= cores + 1


def test_only_a_pools_thread_keeps_its_buffers():
    def is_kept():
        return np.shares_memory(scratch("a", (40, 40)), scratch("a", (30, 50)))

    with parallel.running() as pool:
        assert pool.submit(is_kept).result()
        assert not pool.submit(lambda: np.shares_memory(scratch("a", (9,)), scratch("b", (9,)))).result()
        assert not is_kept()
