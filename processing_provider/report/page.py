"""The report of a denoiser."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Callable

import numpy as np

from ...algorithms.assess.verdict.judge import MUCH_LOST, Verdict
from ...algorithms.core.band_list import format_band_list
from ...algorithms.core.cube import Array
from ...algorithms.core.scene import Findings
from ...algorithms.linalg import decompose
from ...algorithms.linalg.moments import moments
from ..framework.base import Run
from ..framework.branding import tr
from ..framework.declaration import Declaration
from ..showing.preview import Preview
from .layout import element, figure, items, no_pictures, report_of, table, verdict_box
from .verdict import graded

_LEVEL_TAIL, _EVEN_LEVEL = 0.02, 1.1

_NOTHING_WRITTEN = tr(
    "Estimate noise writes no denoised cube. Where this report speaks of a result, or of what was removed, it shows "
    "what Denoise (automatic) would do."
)
_IMAGES = tr(
    "Each row shows one band before and after denoising, with the same stretch, and then what was removed (before "
    "minus after). In a good result, what was removed looks like random speckle, plus any stripes. It may be fainter "
    "over dark areas such as water. If you can see fields, roads or buildings in it as solid red or blue shapes, real "
    "detail was removed. Straight red or blue bars in the direction of the stripes are removed stripes. Blank areas "
    "are nodata."
)
_REMOVED_AND_LEFT = tr(
    "The left plot shows what was removed from each band. Ideally the blue line is near 1 (all of the random noise "
    "was removed) and the orange line is near 0 (no real detail was removed). A lower blue line does no harm. The run "
    "warns you if the orange line, which is the variance of the lost detail divided by that of the noise, rises above "
    "{:g}. The right plot shows the stripes that are left. Below its dashed line, they are too faint to give a "
    "warning."
).format(MUCH_LOST)
_SPECTRA = tr(
    "These are the spectra of three pixels. In a good result, the blue line follows the grey one and keeps its "
    "absorption features, with less jitter from band to band. Where the input has little noise, the two lines "
    "coincide. In a very noisy band, such as one beside a water vapour gap, they can differ by as much as the noise "
    "of that band. Gaps are bad or missing bands, and lines are doubled where two detectors overlap."
)
_POLISHED = tr(
    "This run polished the spectra. That multiplies each band by a gain, so what was removed shows the scene too, and "
    "here that is no fault."
)
_CORRECTION = tr(
    "The first plot shows the mean spectrum. After polishing it should have lost the spikes and teeth at the "
    "atmosphere's bands, and kept the absorptions of the ground. The other two show the part of the correction that "
    "all pixels share: each value became gain x value + offset."
)
_VARIATION = tr(
    "This is the error that varies across the scene and was removed, in the band where it is largest. Smile changes "
    "steadily across the swath. Water vapour forms patches, or follows the terrain. Grey areas were not sampled."
)
_NOISE_BY_BAND = tr(
    "These plots describe the input, not the result. The left one shows the standard deviation (sigma) of each band's "
    "random noise, in the units stored in the file, before any scale factor is applied. The right one shows the "
    "signal-to-noise ratio, which is the band's mean divided by that standard deviation. Higher is better. A low SNR "
    "is normal in water vapour bands and at the ends of a detector's range."
)
_EIGENVALUES = tr(
    "As in an MNF or PCA eigenvalue plot, the components on the steep part of the curve hold mostly signal, and those "
    "on the flat tail hold mostly noise."
)
_CUT_OFF = tr(
    "The orange line marks the number of components kept, and should lie where the curve has flattened. If it lies on "
    "the steep part, real detail is lost."
)
_PLAIN_PCA = tr("These eigenvalues come from a PCA of the input, and are shown only for information.")
_COMPONENT_IMAGES = tr(
    "These are the first components, in order. One that shows features of the scene holds signal. One that shows only "
    "speckle or stripes holds noise."
)


def write_report(
    path: Path,
    declaration: Declaration,
    run: Run,
    findings: Findings,
    preview: Callable[[], Preview],
    verdict: Verdict | None,
) -> None:
    with report_of(path, declaration, run) as body:
        bands, rows, columns = run.source.shape
        grade, sentences = graded(declaration.id, verdict, findings.warnings)
        notes, size = (
            [note for note in findings.notes if note not in sentences],
            tr("{}, with {:,} rows, {:,} columns and {} bands"),
        )
        body += [
            element("p", size.format(Path(run.source.name).name, rows, columns, bands), "aside"),
            element("p", _NOTHING_WRITTEN) * (declaration.id == "estimatenoise"),
            verdict_box(grade, sentences),
            element("h2", tr("What the run found and did")) * bool(notes),
            items(notes),
            no_pictures() or "\n".join(_pictures(findings, preview(), verdict)),
            element("h2", tr("Settings, and what the method chose or measured")),
            table(_facts(declaration, run, findings)),
        ]


def _level_in_words(level: Array) -> str:
    low, high = np.nanquantile(level, [_LEVEL_TAIL, 1 - _LEVEL_TAIL])
    if high <= _EVEN_LEVEL * low:
        return tr("The input's noise is about equally strong all over the image. Grey areas were not measured.")
    return tr(
        "Most of the input has {:.2f} to {:.2f} times its average noise. Blue is below the average, and red is above "
        "it. Uneven noise is not a fault of the result: bright areas usually have more noise than dark ones. Grey "
        "areas were not measured."
    ).format(low, high)


def _facts(declaration: Declaration, run: Run, findings: Findings) -> Iterator[tuple[str, object]]:
    for option in dataclasses.fields(run.options):
        if (given := getattr(run.options, option.name)) is not None:
            setting = declaration.settings[option.name]
            words = dict(zip(option.metadata.get("choices", ()), setting.choices))
            yield setting.label, {"True": tr("yes"), "False": tr("no"), **words}.get(str(given), given)
    for name, label in {**declaration.numbers, **declaration.strings}.items():
        if (value := findings.decisions.get(name)) is not None:
            yield label, f"{value:.4g}" if isinstance(value, float) else value
    passed = [f"{format_band_list(bands)} ({reason})" for reason, bands in findings.passed_through.items()]
    yield tr("Bands copied to the output unchanged"), "; ".join(passed) or tr("none")


def _pictures(findings: Findings, preview: Preview, verdict: Verdict | None) -> list[str]:
    from . import figures

    window, wavelengths = preview.window, preview.description.spectrum.nanometres
    extent = tr("The images and spectra in this report come from rows {} to {} and columns {} to {}.")
    if (preview.description.scales != 1).any() or preview.description.offsets.any():
        extent += " " + tr(
            "Their values have the file's scale and offset applied, as in QGIS, whereas the noise figures above and "
            "below are in stored values."
        )
    parts: list[str] = []
    opening = [
        element("h2", tr("Before and after")),
        element("p", _IMAGES + f" {_POLISHED}" * bool(findings.correction), "aside"),
        element("p", extent.format(window.row + 1, window.bottom, window.column + 1, window.right), "aside"),
    ]

    if by_band := findings.table:
        noise, snr = by_band["sigma"][preview.bands], by_band["snr"][preview.bands]
    else:
        noise, snr = (verdict.sigma, verdict.snr_before) if verdict else np.full((2, len(preview.bands)), np.nan)
    values = (
        _principal_variances(preview.before[preview.seen]) if findings.eigenvalues is None else findings.eigenvalues
    )
    rank = kept if isinstance(kept := findings.decisions.get("COMPONENTS"), int) else None
    if findings.correction:
        parts += figure(tr("What polishing changed"), figures.correction, _CORRECTION, preview, findings.correction)
    if findings.variation is not None:
        heading, shown = tr("The part that varies across the image"), (findings.variation, tr("Gain (none = 1)"), 0.01)
        parts += figure(heading, figures.level_map, _VARIATION, preview, *shown, tag="h3")
    parts += opening
    for heading, index in _bands_to_show(findings, preview, verdict, noise):
        band = preview.bands[index]
        name = f"{band + 1}" if wavelengths is None else f"{band + 1}, at {wavelengths[band]:.0f} nm"
        parts += figure(heading.format(name), figures.triptych, "", *preview.images(index), tag="h3")
    if verdict:
        heading = tr("What was removed from each band, and what is left")
        parts += figure(heading, figures.removed_and_left, _REMOVED_AND_LEFT, preview, verdict)
    parts += figure(tr("Spectra before and after"), figures.spectra, _SPECTRA, preview)
    if not np.isnan(noise).all():
        curves = {tr("Noise standard deviation"): noise, tr("Signal-to-noise ratio"): snr}
        parts += figure(
            tr("Noise and SNR of each input band"), figures.by_wavelength, _NOISE_BY_BAND, preview, curves, True
        )
    if (level := findings.noise_level) is not None and not np.isnan(level).all():
        heading, label = tr("Noise level across the image"), tr("Noise (average = 1)")
        parts += figure(heading, figures.level_map, _level_in_words(level), preview, level, label)
    remark = _CUT_OFF if rank else _PLAIN_PCA * (findings.eigenvalues is None)
    parts += figure(tr("Eigenvalues"), figures.eigenvalues, f"{_EIGENVALUES} {remark}", values, rank)
    for heading, images in findings.components.items():
        parts += figure(heading, figures.components, _COMPONENT_IMAGES, images)
    return parts


def _bands_to_show(
    findings: Findings, preview: Preview, verdict: Verdict | None, sigma: Array
) -> list[tuple[str, int]]:
    """Headings, and places among the preview's bands. The noisiest band is the one that the log names."""
    order = np.argsort(np.nan_to_num(sigma), kind="stable")
    noisiest = order[-1] if findings.noisiest_band is None else np.searchsorted(preview.bands, findings.noisiest_band)
    shown = [
        (tr("The noisiest band: {}"), int(noisiest)),
        (tr("A band with average noise: {}"), int(order[len(order) // 2])),
    ]
    if verdict and verdict.striped.any():
        shown.insert(0, (tr("A band with stripes left: {}"), int((verdict.stripes * verdict.striped).argmax())))
    if verdict and verdict.harmed.any():
        shown.insert(0, (tr("A band that may be damaged: {}"), int(((1 + verdict.lost) * verdict.harmed).argmax())))
    return shown


def _principal_variances(cube: Array) -> Array:
    """Eigenvalues in falling order, for a method that has none of its own to show."""
    spectra = cube.reshape(len(cube), -1)
    return decompose.eigvalsh(moments(np.nan_to_num(spectra[:, ~np.isnan(spectra).all(0)]))[1])[::-1]
