"""Outputs are written in a hidden folder beside their place, and take their names together once complete."""

from __future__ import annotations

import errno
import os
import shutil
import threading
import time
import uuid
from contextlib import nullcontext, suppress
from pathlib import Path

from ...algorithms.core.errors import DenoiseError
from .locks import LOCK_ADVICE, Release, is_lock, patiently

_PREFIX, _STEM = ".hsi-", "new"
"""Short, as a path on Windows may have only 260 characters."""
_REMOVALS = 5
_ABANDONED_AFTER_SECONDS = 24 * 3600
_COMMITTING = threading.Lock()
_ADVICE = {
    errno.ENAMETOOLONG: "Choose a shorter name, which leaves room for the endings of the files beside it.",
    errno.ENOENT: "Another run or program moved a file at the same moment. Give each run an output of its own.",
}


class Staging:
    """Leaving the `with` block without `commit` leaves everything as it was."""

    def __init__(self, release: Release | None = None) -> None:
        self._outputs: dict[Path, tuple[Path, list[Path]]] = {}
        self._found: dict[Path, os.stat_result | None] = {}
        self._release: Release = release or (lambda paths: nullcontext())

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, *_: object) -> None:
        for folder in self._outputs:
            # After a cancel, a cluster's worker may start one more part while the folder is being emptied.
            for _attempt in range(_REMOVALS):
                shutil.rmtree(folder, ignore_errors=True)

    def stage(self, path: Path, replaces: list[Path]) -> Path:
        """Where to write `path`. Its companion files there move with it, and the files in `replaces` go."""
        try:
            _sweep(path.parent)
            # Not mkdtemp: on Windows its private permissions would stay with the outputs.
            (folder := path.with_name(_PREFIX + uuid.uuid4().hex[:6])).mkdir()
        except OSError as error:
            raise DenoiseError(f"Cannot write to the folder {path.parent}: {error.strerror}.") from error
        self._outputs[folder], self._found[path] = (path, replaces), _status(path)
        return folder / (_STEM + path.suffix)

    def withdraw(self, staged: Path) -> None:
        """An output that proved to be needless. An earlier one of its name still goes, with its companions."""
        for file in staged.parent.iterdir():
            file.unlink()
        path = self._outputs[staged.parent][0]
        if self._found[path] is None:
            self._outputs[staged.parent] = path, []

    def stage_text(self, path: Path, content: str) -> None:
        try:
            self.stage(path, [path]).write_bytes(content.encode("utf-8", "replace"))
        except OSError as error:
            raise DenoiseError(f"Cannot write {path}: {error.strerror}.") from error

    def commit(self) -> None:
        # Whoever closes an old file may write its statistics beside it, so that must happen before it goes.
        with self._release([file for _, replaces in self._outputs.values() for file in replaces]), _COMMITTING:
            for path, found in self._found.items():
                if _is_another(_status(path), found):
                    raise DenoiseError(
                        f"Another run or program wrote {path} while this one was working, and that file stays. "
                        f"{self._keep()}Give each run an output of its own."
                    )
            done: list[tuple[Path, Path]] = []
            try:
                for origin, target in self._moves():
                    if os.path.lexists(origin):
                        patiently(os.replace, origin, target)
                        done.append((origin, target))
            except OSError as error:
                aftermath = self._undo(done) or (self._keep() if is_lock(error) else "")
                advice = LOCK_ADVICE if is_lock(error) else _ADVICE.get(error.errno or 0, "")
                raise DenoiseError(f"Cannot put the result in place ({error}). {aftermath}{advice}".strip()) from error

    def _finished(self, folder: Path) -> dict[Path, Path]:
        """Each file that was written, and its final name."""
        path = self._outputs[folder][0]
        return {file: path.with_name(path.stem + file.name[len(_STEM) :]) for file in folder.glob(_STEM + "*")}

    def _moves(self) -> list[tuple[Path, Path]]:
        moves = []
        for folder, (path, replaces) in self._outputs.items():
            finished = self._finished(folder)
            old = dict.fromkeys([*replaces, *finished.values()])
            moves += [(file, folder / f"replaced-{number}") for number, file in enumerate(old)]
            # The data file comes last, so that it never stands without its header.
            moves += sorted(finished.items(), key=lambda move: move[1] == path)
        return moves

    def _undo(self, done: list[tuple[Path, Path]]) -> str:
        """Nothing, or if even this fails, where the files are."""
        try:
            for origin, target in reversed(done):
                patiently(os.replace, target, origin)
        except OSError:
            return self._abandon()
        return ""

    def _keep(self) -> str:
        """Save the finished result in a new folder, under its own names, by which its files refer to each other."""
        label, kept = f"denoised-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}", []
        try:
            for folder, (path, _) in self._outputs.items():
                (home := path.with_name(label)).mkdir(exist_ok=True)
                for file, final in self._finished(folder).items():
                    _move_or_copy(file, home / final.name)
                kept.append(str(home / path.name))
        except OSError:
            return self._abandon()
        return f"The result is kept as {' and '.join(kept)} instead. "

    def _abandon(self) -> str:
        folders, self._outputs = " and ".join(map(str, self._outputs)), {}
        return f"What could not be moved stays in {folders} for a day. "


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except OSError:
        return None


def _is_another(now: os.stat_result | None, before: os.stat_result | None) -> bool:
    """Both must differ: GDAL writes statistics into a virtual raster, and some network disks renumber files."""
    if now is None or before is None:
        return now is not None
    return now.st_ino != before.st_ino and now.st_mtime_ns != before.st_mtime_ns


def _move_or_copy(origin: Path, target: Path) -> None:
    """A virus scanner may hold a new file, which can then still be read."""
    with suppress(OSError):
        os.replace(origin, target)
        return
    (shutil.copytree if origin.is_dir() else shutil.copyfile)(origin, target)


def _sweep(folder: Path) -> None:
    """Remove what killed runs left behind."""
    for leftover in folder.glob(_PREFIX + "[0-9a-f]" * 6):
        try:
            touched = max(file.stat().st_mtime for file in (leftover, *leftover.rglob("*")))
        except OSError:  # Another run has just finished with it.
            continue
        if time.time() - touched > _ABANDONED_AFTER_SECONDS:
            shutil.rmtree(leftover, ignore_errors=True)


def write_text(path: Path, content: str, release: Release | None = None) -> None:
    with Staging(release) as staging:
        staging.stage_text(path, content)
        staging.commit()
