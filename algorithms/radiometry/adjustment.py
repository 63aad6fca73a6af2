"""Fit the light of all flight lines together, from their overlaps alone: a radiometric block adjustment.

For a block that lines i and j both saw, and to first order in the haze h,

    log(x_i / x_j) = drift_i - drift_j + view_i - view_j + (h_i - h_j) / x.

That is y = A p + H h for each band. The view's effect is shared by the lines, as a function of the direction from which
the ground is seen, so headings may differ. Each line's slope may depart a little from it, as the sun moves. Gaussian
priors on p and h decide what the overlaps cannot. A is the same in all bands, so its sparse normal matrix is factored
once, and each band's haze follows from a Schur complement. Cauchy weights discount shadows, traffic and edges that are
out of register.

References
----------
Honkavaara and Khoramshahi, "Radiometric correction of close-range spectral image blocks", Remote Sensing 10(2), 2018.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..core.cube import Array
from ..linalg.parallel import checkpoint
from ..linalg.robust import robust_sigma
from .kinds import KINDS, Kinds
from .light import POWERS, Light, between, knots_of, view_terms
from .overlaps import Line, Overlap

_GAIN, _STUDENT_DEGREES = 0.06, 4
"""The prior of a line's log gain is Student's t, so that a line with another exposure does not tilt the rest."""
_DRIFTS = (0.015, 1), (0.02, 4)  # Standard deviations, and correlation lengths in widths of the swath.
_VIEW, _BY_KIND, _OWN_SLOPE = np.array([0.12, 0.04, 0.02]), 0.25, 0.01
"""Standard deviations: of each power of the view, of a kind's part as a share of that, and of a line's own slope."""
_HAZE = 0.04  # Its standard deviation, as a share of the band's darkest ground.
_DIM = 0.1  # Of a band's typical value. A darker block shows little of a gain.
_LEAST_SIGMA, _FIRST_SIGMA = 0.002, 0.05  # Of a block's log ratio.
_MISFIT, _CLOSING = 0.015, 0.01
"""The model's own error, which all blocks between two knots share. Without it, so many blocks would seem to decide
what the overlaps cannot, from the slightest flaw in a line's track. What that leaves of a seam is then closed by the
drifts alone, with the second share of this variance."""
_CAUCHY, _ROUNDS, _BAND_ROUNDS = 4, 5, 3
_GARBAGE = 0.3  # A band whose ratios scatter by more shows nothing, and is left as it is.
_SHARED = 7  # Functions of the view's direction: two of the first power, three of the second, two of the third.


class Adjustment(NamedTuple):
    lights: list[Light]
    undecided: float
    """The posterior standard deviation of the log gain between the two lines that it is largest for, roughly."""


def adjust(lines: list[Line], overlaps: list[Overlap], kinds: Kinds, is_good: Array) -> Adjustment:
    model, first, second = _Model(lines), *(_means(lines, overlaps, side) for side in (0, 1))
    level = (first + second) / 2
    design, pairs = model.design(overlaps, kinds.measured(level)[0]), _pairs(overlaps, len(lines))
    typical, dark = np.nan_to_num([np.quantile(np.nan_to_num(level), share, axis=1) for share in (0.75, 0.1)])
    floor = (_DIM * typical[:, None]).clip(1e-30)
    lit = np.nan_to_num(np.minimum(first, second) / floor).clip(0, 1) ** 2 * is_good[:, None]
    with np.errstate(all="ignore"):
        ratios, inverses = (
            np.where(lit > 0, each, 0) for each in (np.log(first / second), floor / np.fmax(level, floor))
        )
    hazes = (_HAZE * np.maximum(dark[:, None] / floor, 1))[:, 0] ** -2  # Their precisions, in units of `floor`.

    # The mean of all bands gives the weights, and the start for each band.
    broad, light = (ratios * lit).sum(0) / lit.sum(0).clip(1e-9), lit.mean(0) / max(lit.mean(0).max(), 1e-9)
    misfit = _MISFIT**2 * np.concatenate(list(map(model.crowding, overlaps)))
    weights, gains = light / (_FIRST_SIGMA**2 + misfit), np.full(len(lines), _GAIN**2)
    for _ in range(_ROUNDS):
        checkpoint()
        weighted = design.T.multiply(weights).tocsr()
        factor = splu((weighted @ design + model.precision(gains)).tocsc())
        start = factor.solve(weighted @ broad)
        sigma = max(float(robust_sigma((residual := broad - design @ start)[light > 0.1 * light.max()])), _LEAST_SIGMA)
        used, weights = weights, light * _cauchy(residual, sigma) / (sigma**2 + misfit)
        found = model.levels @ start
        gains = (_STUDENT_DEGREES * _GAIN**2 + (found - np.median(found)) ** 2) / (_STUDENT_DEGREES + 1)

    tight = used * (sigma**2 + misfit) / (sigma**2 + _CLOSING * misfit)
    drifts = (weighted_drifts := design[:, model.drifts].T.multiply(tight).tocsr()) @ design[:, model.drifts]
    closing = splu((drifts + model.precision(gains)[model.drifts][:, model.drifts]).tocsc())
    solved, haze = np.zeros((len(level), len(start))), np.zeros((len(level), len(lines)))
    for band in np.flatnonzero(lit.any(1)):
        checkpoint()
        own = pairs.multiply(inverses[band][:, None]).tocsr()
        cross = (weighted @ own).toarray()
        through = factor.solve(cross)
        schur = (own.T.multiply(used) @ own).toarray() - cross.T @ through + hazes[band] * np.eye(len(lines))
        fitted, inverse = design @ start, linalg.inv(schur)
        for done in range(_BAND_ROUNDS):  # A band's own weights pull its data towards the fit, which keeps the factor.
            spread = max(float(robust_sigma((residual := ratios[band] - fitted)[lit[band] > 0])), _LEAST_SIGMA)
            data = fitted + residual * lit[band] * (_cauchy(residual, spread) if done else 1)
            alone = factor.solve(weighted @ data)
            haze[band] = inverse @ (own.T @ (used * data) - cross.T @ alone)
            solved[band] = alone - through @ haze[band]
            fitted = design @ solved[band] + own @ haze[band]
        solved[band, model.drifts] += closing.solve(weighted_drifts @ (data - fitted))
        solved[band], haze[band] = (each[band] / (1 + (spread / _GARBAGE) ** 4) for each in (solved, haze))
    lights = [model.light(index, kinds, solved, haze[:, index] * floor[:, 0]) for index in range(len(lines))]
    levels = model.levels[np.unique([each.lines for each in overlaps])].toarray()
    covariance = levels @ factor.solve(levels.T)
    return Adjustment(lights, float(np.sqrt((np.add.outer(*[np.diag(covariance)] * 2) - 2 * covariance).max())))


def _cauchy(residual: Array, sigma: float) -> Array:
    return np.asarray(1 / (1 + (residual / (_CAUCHY * sigma)) ** 2))


def _means(lines: list[Line], overlaps: list[Overlap], side: int) -> Array:
    return np.hstack([lines[each.lines[side]].means[:, each.blocks[side]] for each in overlaps])


def _pairs(overlaps: list[Overlap], count: int) -> sparse.csr_matrix:
    """(blocks, lines): 1 for a block's first line, and -1 for its second."""
    lines = np.repeat([each.lines for each in overlaps], [len(each.blocks[0]) for each in overlaps], axis=0)
    return _rows(lines, np.broadcast_to([1.0, -1.0], lines.shape), count)


def _rows(columns: Array, values: Array, width: int) -> sparse.csr_matrix:
    """From (rows, any) of each."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(columns), width))


class _Model:
    """The order of p: for each line its knots and its own slope, and then the shared terms of the view."""

    def __init__(self, lines: list[Line]) -> None:
        self.lines, self.knots = lines, [knots_of(line.track) for line in lines]
        self.starts = np.cumsum([0, *(len(knots) + 1 for knots in self.knots)])
        self.shared = self.starts[-1] + np.arange(_SHARED * (1 + KINDS))
        self.drifts = np.setdiff1d(np.arange(self.starts[-1]), self.starts[1:] - 1)
        means = [np.r_[np.full(len(knots), 1 / len(knots)), 0][None] for knots in self.knots]
        self.levels = sparse.block_diag([*means, np.zeros((0, len(self.shared)))], "csr")
        """(lines, p): it gives each line's mean log gain."""

    def precision(self, gains: Array) -> sparse.csr_matrix:
        blocks = []
        for line, knots, gain in zip(self.lines, self.knots, gains):
            widths = np.abs(knots - knots[:, None]) * np.sqrt(3) / line.track.width
            drift = sum(
                size**2 * (1 + widths / length) * np.exp(-widths / length) for size, length in _DRIFTS
            )  # Matérn.
            blocks += [linalg.inv(gain + drift + 1e-8 * np.eye(len(knots))), [[_OWN_SLOPE**-2]]]
        sizes = np.outer(np.repeat(_VIEW, [2, 3, 2]), [1, *[_BY_KIND] * KINDS])
        return sparse.block_diag([*blocks, np.diag(sizes.ravel() ** -2)], "csr")

    def design(self, overlaps: list[Overlap], kinds: Array) -> sparse.csr_matrix:
        parts = np.split(kinds, np.cumsum([len(each.blocks[0]) for each in overlaps])[:-1], axis=1)
        sides = [[self._seen(*side, own) for side in zip(*each)] for each, own in zip(overlaps, parts)]
        return sparse.vstack([one - other for one, other in sides], "csr")

    def crowding(self, overlap: Overlap) -> Array:
        """For each block, how many lie between the same two knots."""
        line, blocks = self.lines[overlap.lines[0]], overlap.blocks[0]
        before = between(self.knots[overlap.lines[0]], line.track.seen(line.places[:, blocks])[0])[0]
        return np.full(len(blocks), np.bincount(before)[before].mean())

    def light(self, index: int, kinds: Kinds, solved: Array, haze: Array) -> Light:
        own, view = solved[:, self.starts[index] : self.starts[index + 1]], solved[:, self.shared] @ self._mixing(index)
        view[:, 0] += own[:, -1]
        return Light(self.lines[index].track, kinds, own[:, :-1], view, haze)

    def _mixing(self, index: int) -> Array:
        """From the shared terms to those of the line's own view, whose direction is its normal."""
        down, right = self.lines[index].track.normal
        by_power = [[down], [right]], [[down**2], [np.sqrt(2) * down * right], [right**2]], [[down], [right]]
        return np.kron(linalg.block_diag(*by_power[:POWERS]), np.eye(1 + KINDS))

    def _seen(self, index: int, blocks: Array, kinds: Array) -> sparse.csr_matrix:
        """(blocks, p): the log of the light in one line."""
        along, views = self.lines[index].track.seen(self.lines[index].places[:, blocks])
        (before, share), terms = between(self.knots[index], along), view_terms(views, kinds)
        own = self.starts[index] + np.array([before, before + 1, np.full(len(before), len(self.knots[index]))])
        columns = np.vstack([own, np.broadcast_to(self.shared[:, None], (len(self.shared), len(before)))])
        values = np.vstack([1 - share, share, terms[0], self._mixing(index) @ terms])
        return _rows(columns.T, values.T, self.shared[-1] + 1)
