"""From floating point with NaN gaps to what an output stores."""

from __future__ import annotations

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.linalg.arrays import cached_parts
from ..metadata.description import Description


def signal_nodata(source: Description, dtype: np.dtype) -> float | None:
    """The input's nodata value where one serves every band and fits the type. Otherwise one of our own."""
    declared = np.unique(source.nodata[~np.isnan(source.nodata)])
    if dtype.kind == "f":
        shared = len(declared) == 1 and not np.isnan(source.nodata).any()
        return float(dtype.type(declared[0])) if shared and abs(declared[0]) <= np.finfo(dtype).max else np.nan
    limits = np.iinfo(dtype)
    fitting = [float(value) for value in declared if limits.min <= value <= limits.max and value % 1 == 0]
    if fitting or not source.masked:
        return fitting[0] if fitting else None
    return float(limits.min or limits.max)


def encode_signal(signal: Array, dtype: np.dtype, nodata: float | None) -> Array:
    """The samples to store. `signal` is changed to match them, so that the noise accounts for any rounding."""
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        # The largest 64-bit integers have no float of their own, and would round out of range.
        highest = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
        np.clip(np.rint(signal, out=signal), limits.min, highest, out=signal)
    if nodata is None or np.isnan(nodata):
        return signal.astype(dtype, copy=False)
    # Readers match a floating-point nodata value with some tolerance.
    step = max(abs(nodata) * 1e-5, 1e-12) if dtype.kind == "f" else 1
    largest = float(np.finfo(signal.dtype).max)
    low, high = max(nodata - step, -largest), min(nodata + step, largest)
    stored = signal
    for bands in cached_parts(signal):
        part = signal[bands]
        if not (np.fmin.reduce(part, None) > high or np.fmax.reduce(part, None) < low):
            part[(part > low) & (part < high)] = nodata - step if nodata > 0 else nodata + step
        if (gaps := np.isnan(part)).any():
            stored = signal.copy() if stored is signal else stored
        if stored is not signal:
            stored[bands] = part
            np.copyto(stored[bands], signal.dtype.type(nodata), where=gaps)
    return stored.astype(dtype, copy=False)
