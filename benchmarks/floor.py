"""Only the bytes and the products that `denoise` cannot avoid on the lifelike cube. Arguments: the cube, a folder.

The values that it writes mean nothing. See "The floor" in docs/benchmarks.md.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy as np

BANDS, RANK, VALID_SHARE = 218, 67, 0.7
PATCH, FEATURES, TERMS, CLASSES = 144, 24, 325, 32
PRODUCTS = (RANK, BANDS), (BANDS, RANK), (PATCH, PATCH), (FEATURES, PATCH), (CLASSES, TERMS)
PIXELS_AT_ONCE = 2000

source, folder = map(Path, sys.argv[1:])
matrices, spectra = [np.ones(shape, np.float32) for shape in PRODUCTS], np.ones((TERMS, PIXELS_AT_ONCE), np.float32)
count = BANDS * PIXELS_AT_ONCE
outputs = [os.open(folder / name, os.O_WRONLY | os.O_CREAT) for name in ("signal", "noise")]


def do_part(start):
    values = np.fromfile(source, np.int16, count, offset=2 * start).astype(np.float32)
    for matrix in matrices:
        matrix @ spectra[: matrix.shape[1], : int(VALID_SHARE * PIXELS_AT_ONCE)]
    for output in outputs:
        os.pwrite(output, values, 4 * start)


with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
    list(pool.map(do_part, range(0, source.stat().st_size // 2, count)))
