"""The size that a NetCDF 3 file declares. Its library would read a missing end as zeros.

The layout is that of "The NetCDF Classic Format Specification", in Unidata's NetCDF Users Guide.
"""

from __future__ import annotations

import math
from typing import BinaryIO

_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8}
_STREAMING = 0xFFFFFFFF


def declared_size(file: BinaryIO) -> int:
    """Where the last value ends. Raises EOFError or LookupError if the header itself is cut or damaged."""

    def number(size: int = 4) -> int:
        if len(raw := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(raw, "big")

    def skip(size: int) -> None:
        file.seek(size + -size % 4, 1)

    def items() -> range:
        number()
        return range(number())

    def skip_attributes() -> None:
        for _ in items():
            skip(number())
            skip(_ITEM_BYTES[number()] * number())

    offset_bytes, records, lengths = 4 * (number() & 0xFF), number(), []
    for _ in items():
        skip(number())
        lengths.append(number())
    skip_attributes()
    fixed: list[tuple[int, int]] = []
    by_record: list[tuple[int, int]] = []
    for _ in items():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _ITEM_BYTES[number()] * math.prod(filter(None, shape))  # The unlimited dimension has the length 0.
        number()  # This size overflows at 4 GB.
        (by_record if 0 in shape else fixed).append((number(offset_bytes), size))
    if by_record and records not in (0, _STREAMING):
        record = sum(size + -size % 4 for _, size in by_record) if len(by_record) > 1 else by_record[0][1]
        fixed += [(start + (records - 1) * record, size) for start, size in by_record]
    return max((start + size for start, size in fixed), default=0)
