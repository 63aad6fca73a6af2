"""Keep OpenBLAS to one thread while our own threads use every core.

Its pool serves one caller at a time and spins between calls, so the two pools slow each other down.
NumPy has no switch for this, and QGIS does not ship threadpoolctl.
"""

from __future__ import annotations

import ctypes
import itertools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_lock = threading.Lock()
_users = 0
_threads_before = 0


def numpy_library() -> str:
    """The compiled module that does NumPy's matrix products."""
    core = sys.modules.get("numpy._core._multiarray_umath") or sys.modules.get("numpy.core._multiarray_umath")
    return str(getattr(core, "__file__", ""))


@cache
def _controls() -> tuple[Any, Any] | None:
    """The getter and setter of the OpenBLAS that NumPy has loaded, if it has one."""
    package = Path(np.__file__).parent
    # Windows does not look for a symbol in a library's dependencies, so name the bundled library too.
    bundled = [*package.glob(".libs/*openblas*.dll"), *package.parent.glob("numpy.libs/*openblas*.dll")]
    for path in [numpy_library(), *bundled]:
        try:
            library = ctypes.CDLL(str(path))
        except OSError:
            continue
        for prefix, suffix in itertools.product(("openblas", "scipy_openblas"), ("", "64_")):
            names = [f"{prefix}_{verb}_num_threads{suffix}" for verb in ("get", "set")]
            if all(hasattr(library, name) for name in names):
                return getattr(library, names[0]), getattr(library, names[1])
    return None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Runs may overlap: the last one to leave puts the thread count back."""
    global _users, _threads_before
    controls = _controls()
    if controls is None:
        yield
        return
    get_threads, set_threads = controls
    with _lock:
        if _users == 0:
            _threads_before = get_threads()
            set_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                set_threads(_threads_before)
