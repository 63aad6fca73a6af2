"""The fastest BLAS and LAPACK that this process has.

NumPy's are not to be relied on inside QGIS. On Windows it is built with none, and on Linux QGIS links GSL, whose
plain-C CBLAS captures NumPy's calls. SciPy's are fast on both, and it publishes their addresses. Calls through ctypes
release the GIL, which SciPy's own wrappers do not.
"""

from __future__ import annotations

import ctypes
import sys
import timeit
from functools import cache
from typing import Any, Callable, NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from .arrays import Array
from .blas_threads import single_threaded_blas

LETTERS: dict[np.dtype[Any], str] = {np.dtype(np.float32): "s", np.dtype(np.float64): "d"}
"""BLAS names its routines by their type."""

_TRIAL_SIDE, _TRIALS = 192, 5  # The side of the matrices that `choice` multiplies, and how often.
# A tuned BLAS is some ten times as fast as NumPy's plain loop, and an untuned one no faster.
_FAST = 2.0


class Choice(NamedTuple):
    scipy: bool
    """Whether to call SciPy's libraries, or else NumPy."""
    is_fast: bool


@cache
def choice() -> Choice:
    """By a trial of a few milliseconds, since no library tells whether it is tuned. SciPy's wins if it is fast."""
    first, second, result = np.ones((3, _TRIAL_SIDE, _TRIAL_SIDE), np.float32)
    side = _TRIAL_SIDE

    def seconds(multiply: Callable[[], object]) -> float:
        return min(timeit.repeat(multiply, repeat=_TRIALS, number=1))

    def by_scipy() -> None:
        call("sgemm", "N", "N", side, side, side, np.float32(1), first, side, second, side, np.float32(0), result, side)

    with single_threaded_blas():
        limit = seconds(lambda: np.einsum("ij,jk", first, second)) / _FAST
        if _can_call() and seconds(by_scipy) < limit:
            return Choice(scipy=True, is_fast=True)
        is_fast = seconds(lambda: first @ second) < limit
    return Choice(scipy=_can_call() and not is_fast, is_fast=is_fast)


def slowness() -> str | None:
    """What to tell the user if the process has no fast BLAS."""
    if choice().is_fast:
        return None
    # NumPy is pinned, as a second one breaks GDAL's bindings, and the newest SciPy refuses an old one.
    pinned = f'-m pip install --upgrade scipy "numpy=={np.__version__}"'
    cures = {
        "win32": f"In the OSGeo4W Shell, run: python {pinned}",
        "linux": "Install OpenBLAS, which on Debian and Ubuntu is: sudo apt install libopenblas0-pthread",
    }
    return (
        "Neither SciPy nor NumPy has a fast BLAS (matrix arithmetic) library on this computer, so this run takes about "
        "ten times as long as it could. "
        f"{cures.get(sys.platform, f'Install a newer QGIS, or run: python3 {pinned}')}. Then restart QGIS."
    )


def call(name: str, *arguments: str | int | np.floating[Any] | Array) -> None:
    """Call a Fortran routine, which takes everything by its address."""
    _routine(name)(*map(_address, arguments))


def _address(argument: str | int | np.floating[Any] | Array) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, int):
        # The first half of a little-endian integer serves a 32-bit library as the whole does a 64-bit one.
        return ctypes.byref(ctypes.c_int64(argument))
    return argument.encode() if isinstance(argument, str) else argument.tobytes()


def _can_call() -> bool:
    return sys.byteorder == "little" and all(hasattr(module, "__pyx_capi__") for module in (cython_blas, cython_lapack))


@cache
def _routine(name: str) -> Any:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    # Prototypes of our own, since those of ctypes.pythonapi are shared with every other plugin.
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(address(capsule, signature(capsule)))
