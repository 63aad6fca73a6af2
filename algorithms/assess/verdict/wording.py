"""A verdict in sentences, for the log and the report."""

from __future__ import annotations

import numpy as np

from ...core.band_list import format_band_list
from ...core.cube import Array
from .judge import MUCH_LOST, Verdict

UNJUDGED = (
    "The result could not be checked, because too few valid pixels lie next to each other. "
    "Compare it with the input yourself."
)
STRIPES_ONLY = frozenset({"destripe", "sbsr"})
"""The methods that leave the random noise on purpose."""
_MOST_RANGES = 6
_CLEARLY_LOWER = 0.8
"""Of the input's SNR."""


def summary(verdict: Verdict, method: str = "") -> str:
    """The figures of the median band. `method` is the id of what made the signal, if that is known."""
    before, after = float(np.median(verdict.snr_before)), float(np.median(verdict.snr_after))
    sentences = [
        f"About {np.median(verdict.removed):.0%} of the random noise was removed from a typical band, measured as "
        "variance.",
        f"By a separate estimate, the signal-to-noise ratio (SNR) of a typical band was {_rounded(before)} before, and "
        f"is about {_rounded(after)} after.",
    ]
    if after < _CLEARLY_LOWER * before:
        sentences.append("The SNR fell because any real detail that was removed or distorted counts as noise.")
    if method in STRIPES_ONLY:
        sentences.append("This method leaves the random noise on purpose. To remove that too, use Denoise (automatic).")
    if not faults(verdict):
        sentences.append(
            "A comparison of the result with the input found no loss of real detail, no artefacts and no remaining "
            "stripes."
        )
    return " ".join(sentences)


def faults(verdict: Verdict) -> list[str]:
    """What is wrong, in which bands, and what to do about it. Empty if nothing is."""
    sentences = []
    if verdict.damaged.any():
        worst = verdict.lost.argmax()
        sentences.append(f"Real detail was removed along with the noise in {named(verdict, verdict.damaged)}.")
        if verdict.lost[worst] > MUCH_LOST:
            sentences[-1] += (
                f" The loss is greatest in band {verdict.bands[worst] + 1}, where the removed detail is "
                f"{np.sqrt(verdict.lost[worst]):,.1f} times as strong as the input's random noise."
            )
    if verdict.artefacts.any():
        sentences.append(
            f"The result has artefacts in {named(verdict, verdict.artefacts)}: spikes, lines or extra noise that the "
            "input does not have."
        )
    if verdict.harmed.any():
        where = "that band" if verdict.harmed.sum() == 1 else "those bands"
        sentences.append(f"In {where} the result may be worse than the input, so compare the two before you use it.")
    if verdict.striped.any():
        worst = (verdict.stripes * verdict.striped).argmax()
        where = f"In band {verdict.bands[worst] + 1}, the worst, they" if verdict.striped.sum() > 1 else "They"
        sentences.append(
            f"Stripes are left in {named(verdict, verdict.striped)}. {where} are {verdict.stripes[worst]:.1f} times as "
            f"strong as the input's random noise. Display band {verdict.bands[worst] + 1} of the result to see "
            "whether they matter for your work."
        )
    return sentences


def named(verdict: Verdict, mask: Array) -> str:
    """Such as "bands 3-5, 9", or a count where the list would be too long to read."""
    bands = verdict.bands[mask]
    if mask.all():
        return "all bands"
    if (listed := format_band_list(bands)).count(",") >= _MOST_RANGES:
        return f"{len(bands)} of the bands from {bands[0] + 1} to {bands[-1] + 1}"
    return f"band{'s' * (len(bands) > 1)} {listed}"


def _rounded(snr: float) -> str:
    return f"{float(f'{snr:.2g}'):,.10g}"
