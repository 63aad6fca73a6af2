"""Products with a matrix whose rows are each zero outside a short run of columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .arrays import Array
from .products import product


class Banded:
    """Blocks of rows, each cut to the columns that it needs. Adjacent rows should have their runs close together."""

    def __init__(self, matrix: Array, block_rows: int, negligible: float) -> None:
        """Entries under the share `negligible` of their row's largest may be left out."""
        needed = np.abs(matrix) > negligible * np.abs(matrix).max(1, keepdims=True)
        self._blocks = []
        for start in range(0, len(matrix), block_rows):
            used = np.flatnonzero(needed[start : start + block_rows].any(0))
            columns = slice(used[0], used[-1] + 1)
            self._blocks.append((columns, matrix[start : start + block_rows, columns].astype(np.float32)))

    def by_block(self, values: Array) -> Iterator[Array]:
        """The rows of the matrix's product with `values`, a block at a time."""
        return (product(block, values[columns]) for columns, block in self._blocks)
