"""Read a product's quality flags once, and say what they hold."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Callable

import numpy as np

from ...algorithms.core.errors import Cancelled, DenoiseError
from ...algorithms.core.feedback import WARNING
from ...algorithms.core.flags import DEFECTIVE, UNRELIABLE, Flags
from ...algorithms.core.windows import Window, split
from ...algorithms.linalg.parallel import checkpoint
from ..access.gdal_calls import reporting
from ..opening.container import LIBRARY_LOCK
from ..opening.given import Given
from ..opening.stored import Stored

_STRIP_ROWS = 32
_FATES = {
    DEFECTIVE: "{:,} samples as defective, which are estimated from the pixel's other bands",
    UNRELIABLE: "{:,} samples as saturated or interpolated, which are left unchanged and affect no other value",
}


def read_flags(cube: Stored, named: Callable[[str], str]) -> Flags | None:
    """None for a cube that should have none, or whose version has none."""
    if cube.flags is None:
        return None
    (bands, rows, columns), counts, bits = cube.description.shape, dict.fromkeys(_FATES, 0), {}
    try:
        with ExitStack() as resources, reporting("their layer cannot be read", False, **cube.options):
            with LIBRARY_LOCK:
                if (read := cube.flags(Given(cube.name, resources))) is None:
                    return None
            for strip in split(Window(0, 0, rows, columns), (_STRIP_ROWS, columns)):
                checkpoint()
                codes = read(strip)
                down, across = np.nonzero(codes.any(0))
                codes = codes[:, down, across].T
                for kind in _FATES:
                    if count := np.count_nonzero(marks := codes == kind):
                        counts[kind] += count
                        if kind not in bits:
                            bits[kind] = np.zeros((rows, columns, -(-bands // 8)), np.uint8)
                        bits[kind][strip.row + down, across] = np.packbits(marks, axis=1)
    except Cancelled:
        raise
    except DenoiseError as error:
        return Flags({}, f"{WARNING}No quality flags are used, because {named(str(error)).rstrip('.')}.")
    told = ", and ".join(_FATES[kind].format(count) for kind, count in counts.items() if count)
    return Flags(bits, f"The product flags {told or 'no sample as defective or saturated'}.")
