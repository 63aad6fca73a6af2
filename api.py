"""The Python API: denoise an array, or a file. Neither needs QGIS, and arrays do not need GDAL."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .algorithms.assess.audit import audit
from .algorithms.assess.verdict.blocks import at_least_a_block
from .algorithms.core.cube import Array, ArrayCube, exact_float_type
from .algorithms.core.errors import DenoiseError, out_of_memory_reported
from .algorithms.core.feedback import Feedback
from .algorithms.core.fitting import FIT_SHARE, fit
from .algorithms.core.guidance import Guidance, check_band_count
from .algorithms.core.masking import PixelMask
from .algorithms.core.method import Method
from .algorithms.core.plan import note_tally
from .algorithms.core.runner import Threads
from .algorithms.core.scene import Bands, Decision
from .algorithms.core.windows import Window, split
from .algorithms.methods.denoise import Denoise
from .algorithms.methods.dobsp import SEGMENTS


@dataclass(frozen=True)
class Summary:
    """What a run decided, such as `decisions["COMPONENTS"]`, and the lines of its log.

    A line that starts with "Warning:" says that the result may be worse than the input, or keeps noise or stripes.
    """

    decisions: dict[str, Decision]
    log: list[str]
    correction: dict[str, Array] = field(default_factory=dict, init=False)
    """If the cube was polished: "gain" and "offset", with a value for each of its bands, and the mean spectra."""


@dataclass(frozen=True)
class Result(Summary):
    """`signal + noise` is the input. Both have its shape, in floating point, with NaN in its gaps."""

    signal: Array
    noise: Array
    layers: dict[str, Array] = field(default_factory=dict)
    """Those that were asked for, such as `layers["uncertainty"]`."""


def denoise_array(
    cube: ArrayLike,
    method: Method | None = None,
    *,
    wavelengths: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    exclude_bands: str = "",
    nodata: float | None = None,
    extent: tuple[slice, slice] | None = None,
    exclude_pixels: ArrayLike | None = None,
    fit_on: ArrayLike | None = None,
    noise_sample: ArrayLike | None = None,
    layers: Sequence[str] = (),
    reuse_fit: bool = True,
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
    fwhm
        The bands' widths in nanometres, for polishing: one for all, or one for each. None means about their spacing.
    exclude_bands
        Bands to pass through unchanged, such as "1-4, 220" or "1340-1450 nm".
    nodata
        A value that marks gaps.
    extent
        The rows and columns to return, such as `np.s_[100:200, 50:150]`. The model is still that of the whole cube.
    exclude_pixels
        Shape (rows, columns). Where it is not zero, pixels pass through unchanged and enter no statistic.
    fit_on
        A cube with the same bands, to learn from in place of this one.
    noise_sample
        For `MNF`: a cube with the same bands that varies by noise alone, such as a dark frame.
    layers
        Further results: "uncertainty" for `Denoise`, "component_images" for `MNF` and `PCA`, "segments" and
        "projected_noise" for `DOBSP`.
    reuse_fit
        Whether to take what still holds from the last run's fit, and to keep this one for the next run. The result is
        the same either way. `forget_fit()` frees the memory.
    feedback
        Callbacks for progress, the log and cancelling.

    Raises
    ------
    DenoiseError
        With the cause and the way out.
    """
    array, feedback = np.asanyarray(cube), feedback or Feedback()
    source, runner = ArrayCube(array, nodata), Threads()
    centres = None if wavelengths is None else np.array(wavelengths, float)
    if centres is not None and (centres.shape != (len(array),) or not np.isfinite(centres).all()):
        raise DenoiseError(f"The cube has {len(array)} bands, and needs one finite wavelength for each.")
    widths = np.array(np.nan if fwhm is None else fwhm, float)
    if widths.shape not in ((), (len(array),)):
        raise DenoiseError(f"The cube has {len(array)} bands, and needs one fwhm for each, or one for all.")
    method, area = _checked(method, layers), _window(extent, *array.shape[1:])
    guidance = _guidance(source, nodata, exclude_pixels, fit_on, noise_sample)
    with out_of_memory_reported():
        bands, fitting = Bands(centres, excluded=exclude_bands, widths=widths), feedback.stage(0, FIT_SHARE)
        plan, scene = fit(method, source, bands, runner, fitting, frozenset(layers), guidance, reuse_fit)
        covered = plan.tiles_over(area)
        signal, noise = np.empty((2, len(array), *covered[2:]), exact_float_type(array.dtype))
        counts = {name: len(plan.model.extra_bands(name) or array) for name in layers}
        extras = {name: np.full((count, *covered[2:]), np.nan, np.float32) for name, count in counts.items()}

        def clean(window: Window) -> Array:
            cleaned, place = plan.clean(window), (..., *window.relative_to(covered).slices)
            signal[place] = cleaned.signal
            cleaned.noise(out=noise[place])
            for name, values in cleaned.extras.items():
                extras[name][place] = values
            return cleaned.tally

        def read_signal(window: Window) -> Array:
            is_covered = window.overlap(covered) == window
            return signal[(..., *window.relative_to(covered).slices)] if is_covered else plan.clean(window).signal

        note_tally(scene, sum(runner.map(clean, split(covered, plan.tile_shape), feedback.stage(FIT_SHARE, 1))))
        shown = None if signal.shape == array.shape else at_least_a_block(area, scene)
        audit(method, scene, read_signal, shown, plan.model.correction)
    kept = (..., *area.relative_to(covered).slices)
    extras = {name: values[kept] for name, values in extras.items()}
    result = Result(scene.findings.decisions, scene.findings.notes, signal[kept], noise[kept], extras)
    result.correction.update(scene.findings.correction)
    return result


def _window(extent: tuple[slice, slice] | None, rows: int, columns: int) -> Window:
    parts = (slice(None), slice(None)) if extent is None else extent
    if isinstance(parts, tuple) and len(parts) == 2 and all(isinstance(part, slice) for part in parts):
        down, across = range(rows)[parts[0]], range(columns)[parts[1]]
        if down and across and down.step == across.step == 1:
            return Window(down.start, across.start, len(down), len(across))
    raise DenoiseError(f"The extent must be two slices that hold pixels, as in np.s_[:50, 20:70], not {extent!r}.")


def _guidance(source: ArrayCube, nodata: float | None, excluded: Any, fit_on: Any, noise_sample: Any) -> Guidance:
    if excluded is not None and np.shape(excluded) != source.shape[1:]:
        raise DenoiseError(f"exclude_pixels must have the cube's {source.shape[1:]} pixels, not {np.shape(excluded)}.")
    cubes = {}
    for name, values in ("FIT_ON", fit_on), ("NOISE_SAMPLE", noise_sample):
        if values is not None:
            cubes[name] = ArrayCube(np.asanyarray(values), nodata)
            check_band_count(name, cubes[name], source)
    mask = None if excluded is None else PixelMask.of(np.nan_to_num(np.ma.filled(excluded, 0)) != 0)
    return Guidance(mask, cubes.get("FIT_ON"), None, cubes.get("NOISE_SAMPLE"))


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
    extent: Sequence[float] | None = None,
    exclude_pixels: str | os.PathLike[str] | None = None,
    fit_on: str | os.PathLike[str] | None = None,
    noise_sample: str | os.PathLike[str] | None = None,
    bad_bands: str = "keep",
    band_order: str = "stored",
    map_grid: bool = False,
    layers: Mapping[str, str | os.PathLike[str]] | None = None,
    reuse_fit: bool = True,
    feedback: Feedback | None = None,
) -> Summary:
    """Denoise a raster of any size, tile by tile.

    Parameters
    ----------
    source
        A product as it was downloaded, an ENVI header, or anything that GDAL opens as a cube.
    output, noise
        Where the signal and the noise go. The extension picks GeoTIFF, ENVI or a VRT over parts.
    method, exclude_bands, reuse_fit, feedback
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
    extent
        West, south, east and north of the part to write, in the outputs' CRS. The model is that of the whole input.
    exclude_pixels
        A raster that is not zero, or a file of polygons, where pixels are to pass through and enter no statistic.
    fit_on
        A raster with the same bands, to learn from in place of the input.
    noise_sample
        For `MNF`: a dark frame, or a file of polygons around uniform ground.
    bad_bands
        What becomes of the bands that pass through: "keep", "flag" (in the bad-band list) or "drop".
    band_order
        The order of the outputs' bands: as "stored", or by rising "wavelength".
    map_grid
        Whether a swath is put on a map once it is denoised.
    layers
        Where further results go, by the names that `denoise_array` lists.

    Raises
    ------
    DenoiseError
        With the cause and the way out. Whatever had an output's name before is then still there.
    """
    from .raster.geometry.placement import Extent
    from .raster.metadata import provenance
    from .raster.reading.source import Source
    from .raster.running.job import process
    from .raster.running.outputs import Outputs
    from .raster.running.side_inputs import SideInputs

    method = _checked(method, list(layers or {}))
    wanted = {provenance.SIGNAL: output, provenance.NOISE: noise, **(layers or {})}
    outputs = Outputs(
        {role: Path(path).absolute() for role, path in wanted.items() if path is not None},
        frozenset({SEGMENTS}),
        data_type=data_type,
        creation_options=creation_options,
        cloud_optimized=cloud_optimized,
        extent=None if extent is None else Extent.of(extent),
        map_grid=map_grid,
        bad_bands=bad_bands,
        band_order=band_order,
    )
    names = (None if name is None else os.fspath(name) for name in (exclude_pixels, fit_on, noise_sample))
    sides = SideInputs(exclude_bands, *names)
    with Source(source, nodata) as opened:
        findings = process(method, opened, sides, outputs, feedback or Feedback(), scheduler, reuse_fit).scene.findings
    summary = Summary(findings.decisions, findings.notes)
    summary.correction.update(findings.correction)
    return summary


def _checked(method: Method | None, layers: Sequence[str]) -> Method:
    if method is not None and not isinstance(method, Method):
        raise DenoiseError(f"The method must be an object such as Denoise() or MNF(components=15), not {method!r}.")
    method = method or Denoise()
    if unknown := [name for name in layers if name not in method.extra_layers]:
        offered = ", ".join(method.extra_layers) or "none"
        raise DenoiseError(f"{type(method).__name__} has no layer called {unknown[0]!r}. It has: {offered}.")
    return method
