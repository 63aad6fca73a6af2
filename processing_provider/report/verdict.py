"""The box at the top of the report: the verdict of `judge`, with the run's warnings."""

from __future__ import annotations

from enum import Enum

from ...algorithms.assess.verdict.judge import Verdict
from ...algorithms.assess.verdict.wording import UNJUDGED, faults, named, summary
from ..framework.branding import tr

_MOSTLY_LEFT = 0.75
"""Of the noise's variance."""
_FEW_BANDS = 0.1
"""A band that is far cleaner than the rest is rightly left alone. Up to this share of the bands go unmentioned."""


class Grade(Enum):
    """The values are the style sheet's classes."""

    GOOD = "verdict"
    NEUTRAL = "verdict neutral"
    DOUBTFUL = "verdict doubtful"


HEADLINES = {
    Grade.GOOD: tr("The automatic check found nothing wrong."),
    Grade.NEUTRAL: tr("The automatic check found no damage, but much of the noise is left."),
    Grade.DOUBTFUL: tr("Look at the result before you rely on it."),
}


def graded(method: str, verdict: Verdict | None, warnings: list[str]) -> tuple[Grade, list[str]]:
    """The box's colour and paragraphs. `warnings` are those of the run's log."""
    if method == "polish":
        plausible = tr("The correction is of a size that calibration and the atmosphere can explain.")
        return (Grade.DOUBTFUL, warnings) if warnings else (Grade.GOOD, [plausible])
    if verdict is None:
        return Grade.DOUBTFUL, [UNJUDGED, *warnings]
    figures = summary(verdict)
    unsaid = [sentence for sentence in faults(verdict) if not any(sentence in warning for warning in warnings)]
    if problems := [*unsaid, *warnings]:
        return Grade.DOUBTFUL, [*problems, figures]
    if not verdict.claims.leaves_noise and (noisy := verdict.left > _MOSTLY_LEFT).mean() > _FEW_BANDS:
        left = tr("Most of the noise is left in {}. You can use the result, or denoise again with stronger settings.")
        return Grade.NEUTRAL, [figures, left.format(named(verdict, noisy))]
    return Grade.GOOD, [figures]
