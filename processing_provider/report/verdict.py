"""The report's verdict in words: what was removed, what is left, and what to do about it."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np

from ...algorithms.assess.audit import LEAVES_RANDOM_NOISE, MODELS_THE_NOISE, in_words
from ...algorithms.assess.balance import Balance
from ...algorithms.core.cube import Array
from ..framework.branding import tr

_FEW_BANDS = 0.1
"""A band that is far cleaner than the rest is rightly left alone. Up to this share are named, but are no fault."""


class Grade(Enum):
    """The values are the style sheet's classes."""

    GOOD = "verdict"
    NEUTRAL = "verdict neutral"
    DOUBTFUL = "verdict doubtful"


class Verdict(NamedTuple):
    grade: Grade
    sentences: list[str]


def judge(method: str, balance: Balance | None, bands: Array, warnings: list[str]) -> Verdict:
    """`bands` are the indices in the input of the balance's bands. `warnings` are those of the run's log."""
    # The leak is unknown in a tiny window, and also where nothing was removed, which can be judged.
    if balance is None or (np.isnan(balance.leak).all() and not balance.noisy.all()):
        unknown = tr("The result cannot be judged: too few pixels are valid here, or their noise is not measurable.")
        return Verdict(Grade.DOUBTFUL, [unknown, *warnings])
    stripes_only = method in LEAVES_RANDOM_NOISE
    lost, striped = _scene_lost(balance, bands), _stripes_left(balance, bands)
    noisy = [] if stripes_only else _noise_left(balance, bands)
    too_noisy = bool(noisy) and balance.noisy.mean() > _FEW_BANDS
    if lost or striped or too_noisy or warnings:
        sentences = [*lost, *noisy, *striped, *_by_design(stripes_only), *warnings]
        if not warnings and method not in MODELS_THE_NOISE:
            sentences.append(tr("Try Denoise (automatic), which measures the noise first."))
        elif lost:
            sentences.append(tr("Look at those bands in the noise layer before you rely on them."))
        return Verdict(Grade.DOUBTFUL, sentences)
    if stripes_only and not balance.had_stripes.any():
        return Verdict(Grade.NEUTRAL, [tr("This window shows no stripes to remove."), *_by_design(True)])
    if stripes_only:
        gone = tr("The stripes in {} were removed, and no band shows the scene in its noise.")
        return Verdict(Grade.GOOD, [gone.format(_named(balance.had_stripes, bands)), *_by_design(True)])
    good = tr(
        "What was removed looks like noise: no band lost much of the scene, or kept most of its stripes. "
        "In the median band it has {:.0%} of the variance of the random noise."
    )
    return Verdict(Grade.GOOD, [good.format(np.nanmedian(balance.removed)), *noisy])


def _named(mask: Array, bands: Array) -> str:
    return in_words(bands[mask], len(bands))


def _by_design(stripes_only: bool) -> list[str]:
    line = tr("This method leaves the random noise on purpose. Denoise (automatic) removes that too.")
    return [line] * stripes_only


def _scene_lost(balance: Balance, bands: Array) -> list[str]:
    sentences = []
    if balance.leaky.any():
        worst = np.where(balance.leaky, balance.leak, 0).argmax()
        line = tr("Some of the scene leaked into the noise. It shows in {}, and is {:.0%} of what band {} lost.")
        sentences.append(line.format(_named(balance.leaky, bands), balance.leak[worst], bands[worst] + 1))
    if balance.overdone.any():
        worst = np.nanargmax(balance.removed)
        line = tr("More than the noise was removed from {}: {:,.1f} times its sigma in band {}.")
        sentences.append(line.format(_named(balance.overdone, bands), balance.removed[worst] ** 0.5, bands[worst] + 1))
    return sentences


def _noise_left(balance: Balance, bands: Array) -> list[str]:
    if not balance.noisy.any():
        return []
    line = tr("Most of the random noise is left in {}: {:.0%} of its variance was removed there.")
    return [line.format(_named(balance.noisy, bands), np.median(balance.removed[balance.noisy]))]


def _stripes_left(balance: Balance, bands: Array) -> list[str]:
    if not balance.striped.any():
        return []
    worst = np.where(balance.striped, balance.stripes_left, 0).argmax()
    line = tr("Stripes are left in {}: {:.1f} times the random noise in band {}.")
    return [line.format(_named(balance.striped, bands), balance.stripes_left[worst], bands[worst] + 1)]
