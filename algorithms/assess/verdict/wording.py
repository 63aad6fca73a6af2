"""A verdict in sentences, for the log and the report."""

from __future__ import annotations

import numpy as np

from ...core.band_list import format_band_list
from ...core.cube import Array
from .judge import MUCH_LOST, Verdict

UNJUDGED = "The result could not be checked, because too few valid pixels lie next to each other."
_MOST_RANGES = 6


def summary(verdict: Verdict) -> str:
    before, after = float(np.median(verdict.snr_before)), float(np.median(verdict.snr_after))
    line = (
        f"About {np.median(verdict.removed):.0%} of the random noise was removed from a typical band. "
        f"Its SNR was {_rounded(before)} before, and is about {_rounded(after)} after."
    )
    return line + " The check found no lost scene, no invented values and no stripes left." * (not faults(verdict))


def faults(verdict: Verdict) -> list[str]:
    """One sentence or two for each kind."""
    sentences = []
    if verdict.damaged.any():
        worst = verdict.lost.argmax()
        sentences.append(f"Part of the scene was removed with the noise in {named(verdict, verdict.damaged)}.")
        if verdict.lost[worst] > MUCH_LOST:
            sentences[-1] += (
                f" In band {verdict.bands[worst] + 1}, the loss is {np.sqrt(verdict.lost[worst]):,.1f} times as large "
                "as the random noise."
            )
    if verdict.invented.any():
        sentences.append(f"The signal has values or lines that the input lacks in {named(verdict, verdict.invented)}.")
    if verdict.harmed.any():
        sentences.append("The result may be worse than the input there, so compare the two before you rely on it.")
    if verdict.striped.any():
        worst = (verdict.stripes * verdict.striped).argmax()
        sentences.append(
            f"Stripes are left in {named(verdict, verdict.striped)}. In band {verdict.bands[worst] + 1}, they are "
            f"{verdict.stripes[worst]:.1f} times as large as the random noise."
        )
    return sentences


def named(verdict: Verdict, mask: Array) -> str:
    """Such as "bands 3-5, 9", or a count where the list would be too long to read."""
    bands = verdict.bands[mask]
    if mask.all():
        return "all bands"
    if (listed := format_band_list(bands)).count(",") >= _MOST_RANGES:
        return f"{len(bands)} of {len(mask)} bands, between {bands[0] + 1} and {bands[-1] + 1}"
    return f"band{'s' * (len(bands) > 1)} {listed}"


def _rounded(snr: float) -> str:
    return f"{float(f'{snr:.2g}'):,.10g}"
