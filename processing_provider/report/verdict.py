"""The box at the top of the report: the verdict of `judge`, with the run's warnings."""

from __future__ import annotations

from enum import Enum

from ...algorithms.assess.audit import STRIPES_ONLY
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


def graded(method: str, verdict: Verdict | None, warnings: list[str]) -> tuple[Grade, list[str]]:
    """`warnings` are those of the run's log."""
    if verdict is None:
        return Grade.DOUBTFUL, [UNJUDGED, *warnings]
    unsaid = [sentence for sentence in faults(verdict) if not any(sentence in warning for warning in warnings)]
    if problems := [*unsaid, *warnings]:
        return Grade.DOUBTFUL, [*problems, summary(verdict)]
    if method in STRIPES_ONLY:
        on_purpose = tr("This method leaves the random noise on purpose. Denoise (automatic) removes that too.")
        return Grade.GOOD, [summary(verdict), on_purpose]
    if (noisy := verdict.left > _MOSTLY_LEFT).mean() > _FEW_BANDS:
        return Grade.NEUTRAL, [summary(verdict), tr("Most of the noise is left in {}.").format(named(verdict, noisy))]
    return Grade.GOOD, [summary(verdict)]
