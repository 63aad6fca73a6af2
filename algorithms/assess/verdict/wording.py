"""A verdict in sentences, for the log and the report."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ...core.band_list import format_band_list
from ...core.cube import Array
from .judge import MUCH_LOST, Verdict

UNJUDGED = (
    "The result could not be checked, because too few valid pixels lie next to each other. "
    "Compare it with the input yourself."
)
_MOST_RANGES = 6
_CLEARLY_LOWER = 0.8
"""Of the input's SNR."""


def summary(verdict: Verdict) -> str:
    """The figures of the median band."""
    if (measured := ~np.isnan(verdict.sigma)).mean() < 0.5:
        sentences = [
            "The signal-to-noise ratio (SNR) and the share of the noise that was removed could not be measured. The "
            "noise cannot be told from fine detail, as with few bands or pixels, or in a very clean cube."
        ]
    else:
        before, after = (float(np.median(snr[measured])) for snr in (verdict.snr_before, verdict.snr_after))
        sentences = [
            f"About {np.median(verdict.removed):.0%} of the random noise was removed from a typical band, measured as "
            "variance.",
            f"The signal-to-noise ratio (SNR) of a typical band was {_rounded(before)} before, and is about "
            f"{_rounded(after)} after.",
        ]
        if after < _CLEARLY_LOWER * before:
            sentences.append("The SNR fell because any real detail that was removed or distorted counts as noise.")
    if verdict.claims.leaves_noise:
        sentences.append("This method leaves the random noise on purpose. To remove that too, use Denoise (automatic).")
    if verdict.lost_directions and verdict.claims.is_published:
        sentences.append(f"{_singular(verdict)} That is how this method works.")
    if not faults(verdict):
        rest = ", no artefacts and no remaining stripes" if verdict.checks_stripes else " and no artefacts"
        sentences.append(f"A comparison of the result with the input found no loss of real detail{rest}.")
    if not (verdict.checks_stripes or verdict.striped.any()):
        sentences.append("Stripes were not checked, as that needs 16 bands and an area of 20 x 20 pixels.")
    return " ".join(sentences)


def faults(verdict: Verdict) -> list[str]:
    """What is wrong, in which bands, and what to do about it. Empty if nothing is."""
    sentences = []
    if verdict.lacking.any():
        sentences.append(f"The result lacks values that the input has, in {named(verdict, verdict.lacking)}.")
    if verdict.overwritten.any():
        sentences.append(
            "Saturated values, or objects that are far brighter or darker than the scene, were overwritten in "
            f"{named(verdict, verdict.overwritten)}."
        )
    if verdict.damaged.any():
        worst = verdict.lost.argmax()
        sentences.append(f"Real detail was removed along with the noise in {named(verdict, verdict.damaged)}.")
        if verdict.lost[worst] > MUCH_LOST:
            sentences[-1] += (
                f" The loss is greatest in {named(verdict, verdict.bands == verdict.bands[worst])}, where the removed "
                f"detail is {np.sqrt(verdict.lost[worst]):,.1f} times as strong as the input's random noise."
            )
    if (moved := verdict.moved & ~verdict.damaged).any():
        sentences.append(
            f"The means of some plots or strips moved in {named(verdict, moved)}, by more than removing noise explains."
        )
    if verdict.artefacts.any():
        sentences.append(
            f"The result has artefacts in {named(verdict, verdict.artefacts)}: spikes, lines or extra noise that the "
            "input does not have."
        )
    if verdict.harmed.any():
        where = "that band" if verdict.harmed.sum() == 1 else "those bands"
        sentences.append(f"In {where} the result may be worse than the input, so compare the two before you use it.")
    if verdict.lost_directions and not verdict.claims.is_published:
        sentences.append(_singular(verdict))
    if verdict.striped.any():
        worst = (verdict.stripes * verdict.striped).argmax()
        where = f"In band {verdict.bands[worst] + 1}, the worst, they" if verdict.striped.sum() > 1 else "They"
        sentences.append(
            f"Stripes are left in {named(verdict, verdict.striped)}. {where} are {verdict.stripes[worst]:.1f} times as "
            f"strong as the input's random noise. Display band {verdict.bands[worst] + 1} of the result to see "
            "whether they matter for your work."
        )
    return sentences


def _singular(verdict: Verdict) -> str:
    return (
        f"The result has lost {verdict.lost_directions} of the input's spectral components, so its covariance cannot "
        "be inverted. Matched filters, ACE and RX will fail on it, unless they take their statistics from the input."
    )


def findings(verdict: Verdict) -> Array:
    """What was found in each band, in a few words."""
    masks = {
        "values lost": verdict.lacking,
        "extreme values overwritten": verdict.overwritten,
        "real detail removed": verdict.damaged,
        "plot means moved": verdict.moved & ~verdict.damaged,
        "artefacts": verdict.artefacts,
        "stripes left": verdict.striped,
        "stripes not checked": ~verdict.striped & (not verdict.checks_stripes),
        "noise not measured": np.isnan(verdict.sigma),
    }
    return np.array(["; ".join(compress(masks, found)) or "nothing" for found in zip(*masks.values())])


def named(verdict: Verdict, mask: Array) -> str:
    """Such as "bands 3-5 (420-440 nm)". Where the list would be too long to read, a count and where to find it."""
    bands = verdict.bands[mask]
    if mask.all():
        return "all bands"
    runs = np.split(np.flatnonzero(mask), np.flatnonzero(np.diff(bands) > 1) + 1)
    is_long, spans = len(runs) > _MOST_RANGES, []
    for run in ([np.flatnonzero(mask)] if is_long else runs) * (verdict.wavelengths is not None):
        own = np.asarray(verdict.wavelengths)[run]
        spans.append("-".join(dict.fromkeys([f"{own.min():.0f}", f"{own.max():.0f}"])))
    remarks = [", ".join(spans) + " nm"] * bool(spans) + ["the table of Judge a denoised cube lists them"] * is_long
    listed = f"band{'s' * (len(bands) > 1)} {format_band_list(bands)}"
    listed = f"{len(bands)} of the bands from {bands[0] + 1} to {bands[-1] + 1}" if is_long else listed
    return f"{listed} ({'; '.join(remarks)})" if remarks else listed


def _rounded(snr: float) -> str:
    return f"{float(f'{snr:.2g}'):,.10g}"
