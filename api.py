"""The Python API: denoise an array, or a file. Neither needs QGIS, and arrays do not need GDAL."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .algorithms.assess.audit import audit
from .algorithms.core.cube import Array, ArrayCube, exact_float_type
from .algorithms.core.errors import DenoiseError, out_of_memory_reported
from .algorithms.core.feedback import Feedback
from .algorithms.core.method import Method
from .algorithms.core.plan import FIT_SHARE, fill_note, fit
from .algorithms.core.runner import Threads
from .algorithms.core.scene import Decision
from .algorithms.core.survey import Bands
from .algorithms.core.windows import Window
from .algorithms.methods.denoise import Denoise


@dataclass(frozen=True)
class Summary:
    """What a run decided, such as `decisions["COMPONENTS"]`, and the lines of its log.

    A line that starts with "Warning:" says that the method does not suit this cube.
    """

    decisions: dict[str, Decision]
    log: list[str]


@dataclass(frozen=True)
class Result(Summary):
    """`signal + noise` is the input. Both have its shape, in floating point, with NaN in its gaps."""

    signal: Array
    noise: Array


def denoise_array(
    cube: ArrayLike,
    method: Method | None = None,
    *,
    wavelengths: ArrayLike | None = None,
    exclude_bands: str = "",
    nodata: float | None = None,
    feedback: Feedback | None = None,
) -> Result:
    """Denoise a cube in memory.

    Parameters
    ----------
    cube
        Shape (bands, rows, columns). NaN, infinities and masked samples are gaps. It is not changed.
    method
        Such as `MNF(components=15)`. None means `Denoise()`.
    wavelengths
        One for each band, in nanometres.
    exclude_bands
        Bands to pass through unchanged, such as "1-4, 220" or "1340-1450 nm".
    nodata
        A value that marks gaps.
    feedback
        Callbacks for progress, the log and cancelling.

    Raises
    ------
    DenoiseError
        With the cause and the way out.
    """
    array, feedback = np.asanyarray(cube), feedback or Feedback()
    source, runner = ArrayCube(array, nodata), Threads()
    centres = None if wavelengths is None else np.asarray(wavelengths, float)
    if centres is not None and (centres.shape != (len(array),) or not np.isfinite(centres).all()):
        raise DenoiseError(f"The cube has {len(array)} bands, and needs one finite wavelength for each.")
    with out_of_memory_reported():
        bands, method = Bands(centres, excluded=exclude_bands), _checked(method)
        plan, scene = fit(method, source, bands, runner, feedback.stage(0, FIT_SHARE))
        signal, noise = np.empty((2, *array.shape), exact_float_type(array.dtype))

        def clean(window: Window) -> int:
            cleaned, place = plan.clean(window), (..., *window.slices)
            signal[place] = cleaned.signal
            cleaned.noise(out=noise[place])
            return int(cleaned.fill.sum())

        if fill := sum(runner.map(clean, plan.tiles, feedback.stage(FIT_SHARE, 1))):
            scene.note(fill_note(fill))
        audit(method, scene, lambda window: signal[(..., *window.slices)])
    return Result(scene.findings.decisions, scene.findings.notes, signal, noise)


def denoise_file(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    method: Method | None = None,
    *,
    noise: str | os.PathLike[str] | None = None,
    exclude_bands: str = "",
    nodata: float | None = None,
    data_type: str = "float",
    creation_options: str | Sequence[str] = "",
    cloud_optimized: bool = False,
    scheduler: Any = None,
    feedback: Feedback | None = None,
) -> Summary:
    """Denoise a raster of any size, tile by tile.

    Parameters
    ----------
    source
        Anything that GDAL opens as a cube, or an ENVI header.
    output, noise
        Where the signal and the noise go. The extension picks GeoTIFF, ENVI or a VRT over parts.
    method, exclude_bands, feedback
        As for `denoise_array`.
    nodata
        A fill value that the file does not declare.
    data_type
        The signal's type: "float" or "input".
    creation_options
        For GDAL, such as ["COMPRESS=DEFLATE"].
    cloud_optimized
        Whether GeoTIFF outputs are COGs.
    scheduler
        A Dask scheduler's address, or a `distributed.Client`. None means this machine.

    Raises
    ------
    DenoiseError
        With the cause and the way out. Whatever had an output's name before is then still there.
    """
    from .raster.job import process
    from .raster.metadata import provenance
    from .raster.outputs import Outputs
    from .raster.source import Source

    wanted = {provenance.SIGNAL: output, provenance.NOISE: noise}
    outputs = Outputs(
        {role: Path(path).absolute() for role, path in wanted.items() if path is not None},
        data_type=data_type,
        creation_options=creation_options,
        cloud_optimized=cloud_optimized,
    )
    with Source(source, nodata) as opened:
        scene = process(_checked(method), opened, outputs, exclude_bands, feedback or Feedback(), scheduler)
    return Summary(scene.findings.decisions, scene.findings.notes)


def _checked(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise DenoiseError(f"The method must be an object such as Denoise() or MNF(components=15), not {method!r}.")
    return method or Denoise()
