"""What formats share to read a product's quality layers. An error gives the reason alone, for the caller's sentence."""

from __future__ import annotations

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.decoded import ReadWindow
from .container import Container
from .stored import Stored


def check_fit(name: str, found: tuple[int, ...], needed: tuple[int, ...]) -> None:
    if not found:
        raise DenoiseError(f"{name} is missing")
    if found != needed:
        raise DenoiseError(f"{name} has the size {' x '.join(map(str, found))}, not {' x '.join(map(str, needed))}")


def image_in(container: Container, path: str, shape: tuple[int, ...]) -> Array:
    """An array with a value for each pixel of a cube."""
    values = container.values(path)
    check_fit(path, () if values is None else values.shape, shape[1:])
    return np.asarray(values)


def view_angles_near(container: Container, cube: str, shape: tuple[int, ...]) -> list[Array] | None:
    patterns = (rf"(to.)?sensor_{angle}(_angle)?" for angle in ("zenith", "azimuth"))
    paths = [container.nearest(cube, pattern, shape[1] * shape[2]) for pattern in patterns]
    return [image_in(container, str(path), shape) for path in paths] if all(paths) else None


def recoded(layer: Stored, shape: tuple[int, ...], kinds: dict[int, int]) -> ReadWindow:
    """A layer that is shaped as the cube, with our kinds of flag in place of the product's values."""
    check_fit("the quality layer", layer.description.shape, shape)

    def read(window: Window) -> Array:
        stored = layer.read(window)
        codes = np.zeros(stored.shape, np.uint8)
        for value, kind in kinds.items() if stored.any() else ():
            np.putmask(codes, stored == value, kind)
        return codes

    return read
