"""Products and decompositions through SciPy's libraries, as on a QGIS whose NumPy has none."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import products as delivered
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hsi_denoise as hsi
from hsi_denoise.algorithms.linalg import blas, blas_threads, decompose, products
from support.scenes import made_up_scene, rms, with_noise

KINDS = st.sampled_from(["f4", "f8"])


def test_scipy_serves_and_is_fast_also_where_qgis_captures_numpys_blas():
    """Preloading GSL's CBLAS puts it where QGIS's own executable has it."""
    code = "from hsi_denoise.algorithms.linalg.blas import choice; print(*choice())"
    for preload in "", "libgslcblas.so.0":
        environment = {**os.environ, "LD_PRELOAD": preload}
        assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "True True\n"


def test_the_log_says_how_to_mend_a_slow_blas(monkeypatch):
    monkeypatch.setattr(blas, "choice", lambda: blas.Choice(scipy=True, is_fast=False))
    lines = []
    hsi.denoise_array(with_noise(made_up_scene()), hsi.PCA(3), feedback=hsi.Feedback(log=lines.append))
    assert lines[0].startswith("Warning: Neither SciPy nor NumPy has a fast BLAS")
    assert "apt install libopenblas0-pthread" in lines[0]


def test_blas_gets_its_threads_back_after_overlapping_runs(request):
    def threads():
        return [count() for count, _ in blas_threads._controls()]

    for count, set_count in blas_threads._controls():
        request.addfinalizer(partial(set_count, count()))
        set_count(2)
    before, first, second = threads(), blas_threads.single_threaded_blas(), blas_threads.single_threaded_blas()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert set(threads()) == {1}
    second.__exit__(None, None, None)
    assert threads() == before == [2] * len(before)


@given(st.data(), KINDS, st.tuples(*[st.integers(1, 9)] * 3))
def test_products_of_any_layout(data, kind, sizes):
    def matrix(rows, columns):
        room = np.random.default_rng(rows).standard_normal((20, 20)).astype(data.draw(st.sampled_from(["f4", kind])))
        views = [room[:rows, :columns], room.T[1:, :columns][:rows], room[::2, ::-2][:rows, :columns]]
        views += [views[0].copy(), np.broadcast_to(room[0, :columns], (rows, columns))]
        return data.draw(st.sampled_from(views))

    left = matrix(*sizes[:2])
    for a, b in (left, matrix(*sizes[1:])), (left, left.T), (left.T, left):
        np.testing.assert_allclose(products._by_scipy(a, b), a @ b, atol=1e-4)


def test_stacked_products_and_vectors():
    left, right = np.random.default_rng(0).standard_normal((2, 3, 150, 150))
    np.testing.assert_allclose(products.stacked_product(left, right), left @ right, atol=1e-10)
    np.testing.assert_allclose(products.product(left[0], right[0, 0]), left[0] @ right[0, 0], atol=1e-10)


@given(KINDS, st.integers(2, 60), st.integers(1, 40), st.sampled_from([(), (2,)]))
def test_decompositions_are_numpys(kind, side, columns, stack):
    rng = np.random.default_rng(side)
    roots = rng.standard_normal((*stack, side, 2 * side))
    square = (roots @ roots.swapaxes(-1, -2) / side + np.eye(side)).astype(kind)
    right, tall = (rng.standard_normal(shape).astype(kind) for shape in ((*stack, side, columns), (side, columns)))
    one = square[0] if stack else square
    pairs = [
        *zip(decompose.eigh(square), np.linalg.eigh(square)),
        *zip(decompose.svd(tall, False), np.linalg.svd(tall, False)),
        (decompose.eigvalsh(one), np.linalg.eigvalsh(one)),
        (decompose.solve(square, right), np.linalg.solve(square, right)),
        (decompose.solve(one, tall[:, 0]), np.linalg.solve(one, tall[:, 0])),
        (decompose.inv(square), np.linalg.inv(square)),
        (decompose.cholesky(square), np.linalg.cholesky(square)),
        (decompose.orthonormal(tall), np.linalg.qr(tall)[0]),
        (decompose.least_squares(tall, one), np.linalg.lstsq(tall, one, rcond=None)[0]),
    ]
    for ours, numpys in pairs:
        assert ours.dtype == numpys.dtype
        np.testing.assert_allclose(np.abs(ours), np.abs(numpys), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("function", [decompose.inv, decompose.cholesky])
def test_a_singular_matrix_raises_as_in_numpy(function):
    with pytest.raises(np.linalg.LinAlgError):
        function(np.zeros((40, 40)))


def test_denoise_leaves_nothing_large_to_numpys_lapack_and_agrees_with_it(monkeypatch):
    noisy = delivered.CASES["tilted_stripes"](made_up_scene(64, 80, 80), np.random.default_rng(0))[1]
    with monkeypatch.context() as patch:
        patch.setattr(blas, "choice", lambda: blas.Choice(scipy=False, is_fast=True))
        by_numpy = hsi.denoise_array(noisy)

    def only_small(function):
        def call(matrix, *arguments, **options):
            assert min(np.shape(matrix)[-2:]) < 24
            return function(matrix, *arguments, **options)

        return call

    for name in "eigh", "eigvalsh", "solve", "inv", "cholesky", "qr", "svd", "lstsq", "pinv":
        monkeypatch.setattr(np.linalg, name, only_small(getattr(np.linalg, name)))
    assert rms(hsi.denoise_array(noisy).signal - by_numpy.signal) < 0.01 * rms(by_numpy.noise)
