"""Keep BLAS to one thread while our own threads use every core.

Its pool serves one caller at a time and spins between calls, so the two pools slow each other down.
Neither NumPy nor SciPy has a switch for this, and QGIS does not ship threadpoolctl.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from scipy.linalg import cython_blas

_LOCK = threading.Lock()
_found: list[list[int]] = []  # The thread counts, once for each run that is under way.
_GETTERS_AND_SETTERS = [
    *(
        (f"{prefix}_get_num_threads{suffix}", f"{prefix}_set_num_threads{suffix}")
        for prefix in ("openblas", "scipy_openblas", "flexiblas")
        for suffix in ("", "64_")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
]


def _libraries() -> list[str]:
    """The compiled modules that call BLAS. Windows finds no symbol through those, so also the wheels' own copies."""
    core = sys.modules.get("numpy._core._multiarray_umath") or sys.modules.get("numpy.core._multiarray_umath")
    found = [module.__file__ for module in (cython_blas, core) if module and module.__file__]
    for package in (Path(str(module.__file__)).parent for module in (scipy, np)):
        for folder in package / ".libs", package.with_name(package.name + ".libs"):
            found += map(str, folder.glob("*openblas*.dll"))
    return found


@cache
def _controls() -> list[tuple[Any, Any]]:
    """The getter and setter of each BLAS that SciPy and NumPy have loaded."""
    controls = {}
    for path in _libraries():
        try:
            library = ctypes.CDLL(path)
        except OSError:
            continue
        for names in _GETTERS_AND_SETTERS:
            if all(hasattr(library, name) for name in names):
                getter, setter = (getattr(library, name) for name in names)
                controls[ctypes.cast(setter, ctypes.c_void_p).value] = getter, setter
    return list(controls.values())


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """A context in which BLAS has one thread. The last run to leave puts back what the first one found."""
    with _LOCK:
        _found.append(_found[0] if _found else [get_threads() for get_threads, _ in _controls()])
        for _, set_threads in _controls() if len(_found) == 1 else ():
            set_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            for (_, set_threads), count in zip(_controls(), _found[0]) if len(_found) == 1 else ():
                set_threads(count)
            _found.pop()
