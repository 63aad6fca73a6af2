"""The report's text and layout. Every piece of text goes through `_element`, which escapes it."""

from __future__ import annotations

import base64
import dataclasses
import html
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...algorithms.assess.verdict.judge import Verdict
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
from .verdict import Grade, graded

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


def write_report(
    path: Path, declaration: Declaration, run: Run, findings: Findings, preview: Preview, verdict: Verdict | None
) -> None:
    title = f"{run.input.title}: {declaration.title}"
    bands, rows, columns = preview.description.shape
    grade, sentences = graded(declaration.id, verdict, findings.warnings)
    body = [
        _element("h1", title),
        _element(
            "p",
            tr("{}, with {:,} rows, {:,} columns and {} bands").format(
                Path(run.source.name).name, rows, columns, bands
            ),
            "aside",
        ),
        _verdict(grade, sentences),
        _element("h2", tr("What the method found")),
        "<ul>" + "".join(_element("li", note) for note in findings.notes if note not in sentences) + "</ul>",
        *_pictures(findings, preview, verdict),
        _element("h2", tr("Settings and decisions")),
        _table(_facts(declaration, run, findings)),
        _element("h2", tr("Citation")),
        *(
            _element("p", text)
            for text in (declaration.citation, f"Hyperspectral Denoise {VERSION}, {declaration.id}.")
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
    run.feedback.log(tr("The report is {}. In the desktop, the Results Viewer lists it.").format(path))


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
    return f'<div class="{grade.value}">{"".join(_element("p", line) for line in sentences)}</div>'


def _level_in_words(level: Array) -> str:
    low, high = np.nanquantile(level, [_LEVEL_TAIL, 1 - _LEVEL_TAIL])
    if high <= _EVEN_LEVEL * low:
        return tr("The noise is about equally strong all over the raster; grey areas have no measurement.")
    return tr(
        "The noise runs from {:.2f} (blue) to {:.2f} (red) times its mean level; grey areas have no measurement."
    ).format(low, high)


def _facts(declaration: Declaration, run: Run, findings: Findings) -> Iterator[tuple[str, object]]:
    for name, value in dataclasses.asdict(run.options).items():
        if value is not None:
            yield declaration.settings[name].label, {"True": tr("yes"), "False": tr("no")}.get(str(value), value)
    for name, label in {**declaration.numbers, **declaration.strings}.items():
        if (value := findings.decisions.get(name)) is not None:
            yield label, f"{value:.4g}" if isinstance(value, float) else value
    passed = [f"{format_band_list(bands)} ({reason})" for reason, bands in findings.passed_through.items()]
    yield tr("Bands passed through"), "; ".join(passed) or tr("none")


def _pictures(findings: Findings, preview: Preview, verdict: Verdict | None) -> list[str]:
    if why := why_missing("matplotlib"):
        return [_element("p", tr("Matplotlib did not load ({}), so this report has no pictures.").format(why), "aside")]
    from . import figures

    window, wavelengths = preview.window, preview.description.spectrum.nanometres
    extent = tr("The pictures and spectra come from rows {} to {} and columns {} to {}.")
    if (preview.description.scales != 1).any() or preview.description.offsets.any():
        extent += " " + tr("Their values have the file's scale and offset applied, as in QGIS and the inspector.")
    extent += " " + tr("Noise should look like static. Where it grows with the signal, it is fainter on dark ground.")
    parts = [
        _element("h2", tr("Before, after and noise")),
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
    rank = findings.decisions.get("COMPONENTS")
    with figures.DRAWING:
        for heading, index in _bands_to_show(findings, preview, verdict, noise):
            band = preview.bands[index]
            name = f"{band + 1}" if wavelengths is None else f"{band + 1}, at {wavelengths[band]:.0f} nm"
            section("h3", heading.format(name), figures.triptych(*preview.images(index)))
        curves = {tr("Noise sigma, in stored units"): noise, tr("SNR (mean over sigma)"): snr}
        if not np.isnan(noise).all():
            section("h2", tr("The input's noise and SNR by wavelength"), figures.by_wavelength(preview, curves, True))
        if (level := findings.noise_level) is not None and not np.isnan(level).all():
            section(
                "h2", tr("Noise level across the raster"), figures.level_map(preview, level), _level_in_words(level)
            )
        section("h2", tr("Spectra"), figures.spectra(preview), tr("A dark, a middling and a bright pixel."))
        section("h2", tr("Eigenvalues"), figures.eigenvalues(values, rank if isinstance(rank, int) else None))
        if verdict:
            explanation = tr(
                "On the left, a band that lost all of its random noise and none of the scene has the blue line at 1 "
                "and the orange line at 0."
            )
            section("h2", tr("What was removed and what is left"), figures.balance(preview, verdict), explanation)
        for heading, images in findings.components.items():
            explanation = tr("Components that show the scene belong to the signal, and the others to the noise.")
            section("h2", heading, figures.components(images), explanation)
    return parts


def _bands_to_show(
    findings: Findings, preview: Preview, verdict: Verdict | None, sigma: Array
) -> list[tuple[str, int]]:
    """Headings, and places among the preview's bands. The noisiest band is the one that the log names."""
    order = np.argsort(np.nan_to_num(sigma), kind="stable")
    noisiest = order[-1] if findings.noisiest_band is None else np.searchsorted(preview.bands, findings.noisiest_band)
    shown = [(tr("The noisiest band: {}"), int(noisiest)), (tr("A typical band: {}"), int(order[len(order) // 2]))]
    if verdict and verdict.striped.any():
        shown.insert(0, (tr("A band with stripes left: {}"), int((verdict.stripes * verdict.striped).argmax())))
    if verdict and verdict.harmed.any():
        shown.insert(0, (tr("A band that may be harmed: {}"), int(((1 + verdict.lost) * verdict.harmed).argmax())))
    return shown


def _principal_variances(cube: Array) -> Array:
    """Eigenvalues in falling order, for a method that has none of its own to show."""
    spectra = cube.reshape(len(cube), -1)
    return decompose.eigvalsh(moments(np.nan_to_num(spectra[:, ~np.isnan(spectra).all(0)]))[1])[::-1]
