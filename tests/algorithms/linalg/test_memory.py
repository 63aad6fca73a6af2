"""Memory is used again, but never while any view of an array is left."""

import weakref

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hsi_denoise.algorithms.linalg import memory
from hsi_denoise.algorithms.linalg.banded import Banded
from hsi_denoise.algorithms.linalg.parallel import in_parallel

SHAPE = 3, 400, 300


def test_a_view_of_a_view_keeps_the_memory_and_its_end_frees_it():
    with memory.reused_memory():
        first = memory.empty(SHAPE)
        address, view = first.ctypes.data, first[1:].T[::2]
        del first
        assert not np.shares_memory(memory.empty(SHAPE), view)
        del view
        assert memory.empty(SHAPE).ctypes.data == address


@settings(max_examples=15, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 5_000_000), st.sampled_from("?hfd"), st.integers(0, 7)), max_size=16))
def test_arrays_that_are_alive_never_overlap(requests):
    def take(request):
        count, kind, _ = request
        array = memory.empty((count,), kind)
        assert (array.shape, array.dtype) == ((count,), kind)
        assert array.flags.aligned
        return array

    with memory.reused_memory():
        alive = {}
        for start in range(0, len(requests), 2):
            pair = requests[start : start + 2]
            alive.update(zip((slot for *_, slot in pair), in_parallel(take, pair)))
            arrays = list(alive.values())
            assert not any(np.may_share_memory(a, b) for index, a in enumerate(arrays) for b in arrays[:index])


def test_an_array_outlives_the_run_and_then_nothing_is_held():
    with memory.reused_memory():
        kept = memory.copied(np.ones(SHAPE, np.float32))
        slab = weakref.ref(kept.base.base.obj if isinstance(kept.base.base, memoryview) else kept.base.base)
    with memory.reused_memory():
        memory.empty(SHAPE).fill(2)
    assert (kept == 1).all()
    del kept
    assert slab() is None


@given(st.integers(1, 60), st.integers(0, 9), st.integers(1, 25))
def test_a_banded_product_is_the_plain_one(side, reach, block_rows):
    rng = np.random.default_rng(side)
    matrix, values = np.triu(np.tril(1 + rng.random((side, side))), -reach), rng.random((side, 5), np.float32)
    blocks = Banded(matrix, block_rows, 1e-6).by_block(values)
    np.testing.assert_allclose(np.vstack(list(blocks)), matrix @ values, rtol=1e-5)
