"""The report's text and layout. Every piece of text goes through `_element`, which escapes it."""

from __future__ import annotations

import base64
import dataclasses
import html
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...algorithms.assess.verdict.judge import MUCH_LOST, Verdict
from ...algorithms.core.band_list import format_band_list
from ...algorithms.core.cube import Array
from ...algorithms.core.packages import why_missing
from ...algorithms.core.scene import Findings
from ...algorithms.linalg import decompose
from ...algorithms.linalg.moments import moments
from ...raster.metadata.version import VERSION
from ...raster.writing.staging import write_text
from ..framework.base import Run
from ..framework.branding import tr
from ..framework.declaration import Declaration
from ..showing.preview import Preview
from .verdict import HEADLINES, Grade, graded

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2730; background: #fff; max-width: 1050px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0 }
h2 { font-size: 1.15em; margin-top: 1.8em; border-bottom: 1px solid #d8dee4 }
h3 { font-size: 1em; margin: 1em 0 .2em }
img { max-width: 100% }
th { text-align: left; font-weight: normal; color: #5b6670; padding-right: 2em; vertical-align: top }
.aside { color: #5b6670 }
.verdict { padding: .7em 1em; border-left: 5px solid #2e9e5b; background: #eef8f1 }
.verdict p { margin: .3em 0 }
.verdict.neutral { border-color: #7b8792; background: #f2f4f6 }
.verdict.doubtful { border-color: #e0712b; background: #fdf2ea }
"""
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
    path: Path, declaration: Declaration, run: Run, findings: Findings, preview: Preview, verdict: Verdict | None
) -> None:
    title = f"{run.input.title}: {declaration.title}"
    bands, rows, columns = preview.description.shape
    grade, sentences = graded(declaration.id, verdict, findings.warnings)
    notes = [note for note in findings.notes if note not in sentences]
    body = [
        _element("h1", title),
        _element(
            "p",
            tr("{}, with {:,} rows, {:,} columns and {} bands").format(
                Path(run.source.name).name, rows, columns, bands
            ),
            "aside",
        ),
        _element("p", _NOTHING_WRITTEN) * (declaration.id == "estimatenoise"),
        _verdict(grade, sentences),
        _element("h2", tr("What the run found and did")) * bool(notes),
        "<ul>" + "".join(_element("li", note) for note in notes) + "</ul>",
        *_pictures(findings, preview, verdict),
        _element("h2", tr("Settings, and what the method chose or measured")),
        _table(_facts(declaration, run, findings)),
        _element("h2", tr("How to cite")),
        *(
            _element("p", text)
            for text in (declaration.citation, f"Hyperspectral Denoise {VERSION}, a QGIS plugin: {declaration.title}.")
            if text
        ),
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width">{_element("title", title)}'
    write_text(
        path,
        f"<!DOCTYPE html>\n<html><head>{head}<style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n",
    )
    run.feedback.log(tr("The report was saved as {}. In QGIS, open it from the Results Viewer.").format(path))


def _element(tag: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{html.escape(str(text))}</{tag}>"


def _image(png: bytes, meaning: str) -> str:
    return f'<img alt="{html.escape(meaning)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _table(rows: Iterable[tuple[str, object]]) -> str:
    return (
        "<table>"
        + "".join(f"<tr>{_element('th', key)}{_element('td', value)}</tr>" for key, value in rows)
        + "</table>"
    )


def _verdict(grade: Grade, sentences: list[str]) -> str:
    paragraphs = "".join(_element("p", line) for line in sentences)
    return f'<div class="{grade.value}">{_element("strong", HEADLINES[grade])}{paragraphs}</div>'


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
    if why := why_missing("matplotlib"):
        return [
            _element("p", tr("This report has no pictures, because Matplotlib did not load ({}).").format(why), "aside")
        ]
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
        _element("h2", tr("Before and after")),
        _element("p", _IMAGES + f" {_POLISHED}" * bool(findings.correction), "aside"),
        _element("p", extent.format(window.row + 1, window.bottom, window.column + 1, window.right), "aside"),
    ]

    def section(tag: str, heading: str, png: bytes, explanation: str = "") -> None:
        parts.extend(
            [_element(tag, heading), _element("p", explanation, "aside") * bool(explanation), _image(png, heading)]
        )

    table = findings.table
    if table:
        noise, snr = table["sigma"][preview.bands], table["snr"][preview.bands]
    else:
        noise, snr = (verdict.sigma, verdict.snr_before) if verdict else np.full((2, len(preview.bands)), np.nan)
    values = (
        _principal_variances(preview.before[preview.seen]) if findings.eigenvalues is None else findings.eigenvalues
    )
    rank = kept if isinstance(kept := findings.decisions.get("COMPONENTS"), int) else None
    with figures.DRAWING:
        if findings.correction:
            section("h2", tr("What polishing changed"), figures.correction(preview, findings.correction), _CORRECTION)
        if findings.variation is not None:
            png = figures.level_map(preview, findings.variation, tr("Gain (none = 1)"), least_range=0.01)
            section("h3", tr("The part that varies across the image"), png, _VARIATION)
        parts += opening
        for heading, index in _bands_to_show(findings, preview, verdict, noise):
            band = preview.bands[index]
            name = f"{band + 1}" if wavelengths is None else f"{band + 1}, at {wavelengths[band]:.0f} nm"
            section("h3", heading.format(name), figures.triptych(*preview.images(index)))
        if verdict:
            png = figures.removed_and_left(preview, verdict)
            section("h2", tr("What was removed from each band, and what is left"), png, _REMOVED_AND_LEFT)
        section("h2", tr("Spectra before and after"), figures.spectra(preview), _SPECTRA)
        if not np.isnan(noise).all():
            curves = {tr("Noise standard deviation"): noise, tr("Signal-to-noise ratio"): snr}
            png = figures.by_wavelength(preview, curves, True)
            section("h2", tr("Noise and SNR of each input band"), png, _NOISE_BY_BAND)
        if (level := findings.noise_level) is not None and not np.isnan(level).all():
            section(
                "h2",
                tr("Noise level across the image"),
                figures.level_map(preview, level, tr("Noise (average = 1)")),
                _level_in_words(level),
            )
        remark = _CUT_OFF if rank else _PLAIN_PCA * (findings.eigenvalues is None)
        section("h2", tr("Eigenvalues"), figures.eigenvalues(values, rank), f"{_EIGENVALUES} {remark}")
        for heading, images in findings.components.items():
            section("h2", heading, figures.components(images), _COMPONENT_IMAGES)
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
