"""Files that are in use. Windows cannot replace a file that a layer, a spreadsheet or a virus scanner has open."""

from __future__ import annotations

import errno
import os
import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Callable

from ...algorithms.core.errors import DenoiseError

Release = Callable[[list[Path]], AbstractContextManager[object]]
"""Makes the host let go of these files while the context lasts, and then read them anew."""

LOCK_ADVICE = "If a layer or a program has the old file open, close it, or choose another name."
_PAUSES = (0.1, 0.2, 0.4, 0.8, 1.5)


def is_lock(error: OSError) -> bool:
    return isinstance(error, PermissionError) or error.errno == errno.EBUSY


def patiently(move: Callable[[Path, Path], None], origin: Path, target: Path) -> None:
    """Outwait a scanner, or a map that is still being drawn."""
    for pause in _PAUSES:
        try:
            return move(origin, target)
        except OSError as error:
            if not is_lock(error):
                raise
        time.sleep(pause)
    return move(origin, target)


def check_unlocked(paths: list[Path], release: Release | None) -> None:
    """Refuse before the work. Renaming a file to its own name does nothing, but fails where replacing it would."""
    files = [file for path in paths for file in (path.iterdir() if os.path.isdir(path) else [path])]
    locked = [file for file in files if _is_locked(file, os.replace)]
    if locked and release:
        with release(paths):
            return check_unlocked(paths, None)
    for file in locked:
        if _is_locked(file, lambda *names: patiently(os.replace, *names)):
            raise DenoiseError(f"Cannot replace {file}, which is locked or in use. {LOCK_ADVICE}")
    return None


def _is_locked(file: Path, move: Callable[[Path, Path], None]) -> bool:
    try:
        if os.path.isfile(file):
            move(file, file)
    except OSError as error:
        return is_lock(error)
    return False
