"""Outputs are written in a hidden folder beside their place, and take their names together once complete."""

from __future__ import annotations

import os
import shutil
import time
import uuid
from pathlib import Path

from ...algorithms.core.errors import DenoiseError

_PREFIX, _STEM = ".hsi_denoise-", "unfinished"
_ABANDONED_AFTER_SECONDS = 24 * 3600


class Staging:
    """Leaving the `with` block without `commit` leaves everything as it was."""

    def __init__(self) -> None:
        self._outputs: dict[Path, tuple[Path, list[Path]]] = {}

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, *_: object) -> None:
        for folder in self._outputs:
            shutil.rmtree(folder, ignore_errors=True)

    def stage(self, path: Path, replaces: list[Path]) -> Path:
        """Where to write `path`. Its companion files there move with it, and the files in `replaces` go."""
        try:
            _sweep(path.parent)
            # Not mkdtemp: on Windows its private permissions would stay with the outputs.
            (folder := path.with_name(_PREFIX + uuid.uuid4().hex[:12])).mkdir()
        except OSError as error:
            raise DenoiseError(f"Cannot write to the folder {path.parent}: {error.strerror}.") from error
        self._outputs[folder] = path, replaces
        return folder / (_STEM + path.suffix)

    def commit(self) -> None:
        moves = []
        for folder, (path, replaces) in self._outputs.items():
            finished = {file: path.with_name(path.stem + file.name[len(_STEM) :]) for file in folder.glob(_STEM + "*")}
            old = dict.fromkeys([*replaces, *finished.values()])
            moves += [(file, folder / f"replaced-{number}") for number, file in enumerate(old)]
            # The data file comes last, so that it never stands without its header.
            moves += sorted(finished.items(), key=lambda move: move[1] == path)
        done: list[tuple[Path, Path]] = []
        try:
            for origin, target in moves:
                if os.path.lexists(origin):
                    origin.replace(target)
                    done.append((origin, target))
        except OSError as error:
            for origin, target in reversed(done):
                target.replace(origin)
            raise DenoiseError(
                f"Cannot put the result in place ({error}). If a layer or a program has the old file open, close it."
            ) from error


def _sweep(folder: Path) -> None:
    """Remove what killed runs left behind."""
    for leftover in folder.glob(_PREFIX + "*"):
        try:
            touched = max(file.stat().st_mtime for file in (leftover, *leftover.rglob("*")))
        except OSError:  # Another run has just finished with it.
            continue
        if time.time() - touched > _ABANDONED_AFTER_SECONDS:
            shutil.rmtree(leftover, ignore_errors=True)


def write_text(path: Path, content: str) -> None:
    with Staging() as staging:
        try:
            staging.stage(path, [path]).write_bytes(content.encode("utf-8", "replace"))
        except OSError as error:
            raise DenoiseError(f"Cannot write {path}: {error.strerror}.") from error
        staging.commit()
