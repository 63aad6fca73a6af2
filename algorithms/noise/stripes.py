"""Stripes of single bands: each detector element, or each scan line, has its own offset and gain.

The mean spectrum of a line is the scene's components, plus stripes, plus chance. In each band a share of the
lines is striped, by normally distributed amounts. What lies outside the scene's components is measured directly.
The part inside them follows from that where stripes are sparse, and from the steps between lines where not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, special

from ..core.cube import Array
from ..core.products import product
from ..core.runner import checkpoint
from ..core.tile import put_columns
from ..lines.course import by_line
from ..lines.steps import MEDIAN_SQUARE, smooth_profile
from ..lines.totals import in_halves
from ..lines.trend import broad_trend
from ..shared.gaussian import Gaussian
from .line_kind import Correction, LineKind, Pattern, variance_over_pixels
from .line_survey import SHORTEST_LINE, Family
from .piece import Piece
from .texture import Texture

_DEVIATIONS = 7
_FAINTEST = 0.02
"""As a share of the noise variance. Fainter stripes are not worth a pass over the cube."""
_INEXACT = _FAINTEST / 8
"""The scene's components are not exact, however long the line."""
_LEAST_SUPPORT = 8
"""The log-odds by which a band's lines must favour stripes."""
_ROUNDS = 10
_STANDS_OUT, _ALIKE_IN_ADJACENT_BANDS, _WIDEST_STRIPE = 4, 0.5, 7
_BROKEN_DEVIATIONS, _BROKEN_SHARE = 3.5, 0.7
_JUMP, _MOST_ESTIMATED = 2.5, 0.25
_STEPS_OVERLAP = 2
"""The steps into and out of a line share its error, which therefore adds up only half as fast."""
_BROAD, _UNEQUAL = 2, 4
_OWN_COMPONENT, _LEEWAY = 0.15, 2
_LARGEST_GAIN = 0.5


@dataclass(frozen=True)
class Stripes(LineKind):
    @classmethod
    def shows_in(cls, family: Family) -> bool:
        """Both halves of the lines must agree on how each differs from the next, by seven deviations.

        That is in one band, or in all together. White noise passes less than once in a thousand cubes.
        """
        lines = _Lines.of(family)
        paired = lines.usable[1:] & lines.usable[:-1] & (lines.counts.min(0)[1:] > 1) & (lines.counts.min(0)[:-1] > 1)
        if paired.sum() < 2:
            return False
        steps, inverse = np.diff(lines.halves)[..., paired], 1 / np.maximum(lines.counts, 1)
        chance = (
            lines.unit_chance
            * np.sqrt((inverse[:, 1:] + inverse[:, :-1]).prod(0) * lines.scale[1:] * lines.scale[:-1])[paired]
        )
        # What the halves disagree on may be known too well, as the scene's components were fitted to it.
        agreement = (steps[0] + steps[1]) ** 2 / 4 - np.maximum((steps[0] - steps[1]) ** 2 / 4, 0)
        scores = (agreement / chance).sum(1) / np.sqrt(1.5 * paired.sum())
        sizes = (agreement / chance).sum(1) / (1 / chance).sum(1) / 2
        alone = (scores > _DEVIATIONS * (1 + 2 / np.sqrt(paired.sum()))) & (sizes > _FAINTEST)
        return bool(alone.any() or (np.median(scores) > 1.5 and np.median(sizes) > _FAINTEST / 2))

    @classmethod
    def measure(cls, family: Family) -> Pattern | None:
        lines, basis = _Lines.of(family), family.basis
        variance, centre = _stripe_variances(lines, family)
        if not (bands := variance.any(1)).any():
            return None
        offsets = _offsets(family, lines, variance, centre)
        # Such stripes are left to `BrokenStripes`, in the bands in which they are the rule.
        energy = lines.outside**2 * variance
        partial = lines.broken & ((energy * lines.broken).sum(1) > energy.sum(1) / 3)[:, None]
        offsets[np.repeat(partial, family.totals.split, axis=1)] = 0
        if not (bands := (variance * ~partial).any(1)).any():
            return None
        slopes = _slopes(family, lines, offsets, variance)
        offsets *= basis.sigma[:, None]
        size, words, factors = variance_over_pixels(offsets, family), "Stripes run {course} in {bands}.", None
        jagged = _jagged(offsets / basis.sigma[:, None], family.totals.split)
        if slopes is not None:
            words, factors = (
                "Stripes run {course} in {bands}, as gains and offsets.",
                (1 / (1 + slopes)).astype(np.float32),
            )
            offsets += (factors - 1) * (
                family.totals.means + basis.mean[:, None]
            )  # The offset is that at the line's mean.
        correction = Correction(family.lanes, offsets.astype(np.float32), factors)
        remove = _WithJaggedEdges(correction, jagged, family.subspace.gaussian()) if jagged.any() else None
        return Pattern(family.lanes.course, bands, size, words, remove or correction)


@dataclass(frozen=True)
class _WithJaggedEdges:
    """After nearest-neighbour resampling, a stripe's edge jumps about within a lane. Those samples are estimated."""

    correction: Correction
    jagged: Array
    prior: Gaussian

    def __call__(self, piece: Piece) -> None:
        self.correction(piece)
        lane = self.correction.lanes.of(piece.window).ravel()
        pixels = np.flatnonzero(self.jagged.any(0)[lane] & piece.valid.ravel())
        spectra = piece.spectra.take(pixels, axis=1)
        self.prior.impute(spectra, self.jagged.take(lane[pixels], axis=1))
        put_columns(piece.spectra, pixels, spectra)


def _jagged(offsets: Array, split: int) -> Array:
    """A mask of the lanes, by band, in which a strong stripe starts or ends abruptly."""
    jagged = np.zeros(offsets.shape, bool)
    if split > 1:
        jumps = np.abs(np.diff(offsets))
        jagged[:, 1:-1] = jumps[:, 1:] + jumps[:, :-1] > _JUMP
    return np.asarray(jagged & (jagged.mean(0) < _MOST_ESTIMATED))


@dataclass(frozen=True)
class _Lines:
    """What the scene's components leave of each whole line's mean, in sigmas."""

    counts: Array
    halves: Array
    outside: Array
    unit_chance: Array
    """(bands, 1): the variance of a mean, times its count."""
    scale: Array
    """By line: a factor on that, where the scene leaves more than usual."""
    usable: Array
    """Long enough, and no road or field."""
    level: Array
    """The broad trend, which was taken from `outside` and stays in the scene."""
    broken: Array
    """(bands, lines): where a stripe covers only a part of its line."""

    @classmethod
    def of(cls, family: Family) -> _Lines:
        totals, basis = family.totals, family.basis
        lengths, sums = by_line(totals.counts, totals.split), by_line(totals.sums, totals.split)
        sums, counts = np.stack([basis.outside(part) for part in sums]), in_halves(lengths)
        halves = in_halves(sums) / np.maximum(counts, 1e-9)[:, None]
        outside = (halves * counts[:, None]).sum(0) / np.maximum(counts.sum(0), 1e-9)
        long, both = counts.sum(0) >= SHORTEST_LINE / 2, counts.min(0) >= 2
        leverage = (basis.synthesis[:, : basis.rank] * basis.analysis[: basis.rank].T).sum(1, keepdims=True)
        unit_chance, scale = np.clip(1 - leverage, 0.05, 1), np.ones(len(long))
        if both.sum() >= 4:
            apart = (halves[0] - halves[1])[:, both]
            # Stripes of another family move all lines alike.
            squares = (apart - np.median(apart, axis=1, keepdims=True)) ** 2 * (counts.prod(0) / counts.sum(0).clip(1))[
                both
            ]
            unit_chance = np.maximum(np.median(squares, axis=1, keepdims=True) / MEDIAN_SQUARE, unit_chance)
            scale[both] = np.maximum(np.median(squares / unit_chance, axis=0) / MEDIAN_SQUARE, 1)
        level = broad_trend(outside, long)
        outside -= level
        stretches = sums / np.maximum(lengths, 1e-9)[:, None] - level
        # A gain shows less where the ground is dark.
        brightness = by_line(totals.sums, totals.split) / np.maximum(lengths, 1e-9)[:, None] + basis.mean[:, None]
        whole = (brightness * lengths[:, None]).sum(0) / np.maximum(lengths.sum(0), 1e-9)
        dimmed = np.clip(brightness * whole / np.maximum(whole**2, 1e-30), 0, 1)
        broken = _broken(stretches, lengths, outside * dimmed, unit_chance * scale)
        usable = (
            long
            & ~Texture.of(family).covered()
            & ~_scene_lines(outside * long, unit_chance / np.maximum(counts.sum(0), 1), long)
        )
        return cls(counts, halves, outside, unit_chance, scale, usable, level, broken)

    @property
    def chance(self) -> Array:
        return np.asarray(self.unit_chance * self.scale / np.maximum(self.counts.sum(0), 1e-3) + _INEXACT)


def _broken(stretches: Array, lengths: Array, expected: Array, unit_chance: Array) -> Array:
    """Whether some stretch lacks the stripe that the mean of its line shows, beyond chance."""
    lacking = (expected - stretches) * np.sign(expected)
    certain = lacking**2 * lengths[:, None] > _BROKEN_DEVIATIONS**2 * unit_chance
    return np.asarray((certain & (lacking > _BROKEN_SHARE * np.abs(expected))).any(0))


def _scene_lines(outside: Array, chance: Array, long: Array) -> Array:
    """Lines that stand out as a material does: alike in adjacent bands (a road), or in adjacent lines (a field)."""
    if not long.any():
        return long
    expected = np.quantile((outside[:, long] ** 2).sum(0), 0.25) + (
        chance - np.median(chance[:, long], axis=1, keepdims=True)
    ).sum(0).clip(0)
    energy = (outside**2).sum(0)
    road = (energy > _STANDS_OUT * expected) & ((outside[1:] * outside[:-1]).sum(0) > _ALIKE_IN_ADJACENT_BANDS * energy)
    field = energy > _STANDS_OUT * expected
    field &= ndimage.binary_opening(field, np.ones(_WIDEST_STRIPE))
    if field.any():
        lines = np.flatnonzero(field)
        around = np.clip(lines[:, None] + np.arange(-_WIDEST_STRIPE, _WIDEST_STRIPE + 1), 0, len(long) - 1)
        field[lines] = (np.median(outside[:, around], axis=2) ** 2).sum(0) > energy[lines] / 2
    return np.asarray(road | field)


def _loadings(family: Family) -> Array:
    basis = family.basis
    return np.asarray(basis.synthesis[:, : basis.rank] / basis.sigma[:, None])


def _normal_matrices(loadings: Array, trust: Array) -> Array:
    """For each line, the precision of the scene's components, given the (bands, lines) precision of its samples."""
    pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
    return product(trust.T.astype(np.float32), pairs).reshape(-1, *[loadings.shape[1]] * 2).astype(float)


def _scene_part(loadings: Array, values: Array, trust: Array, prior: Array) -> Array:
    """Weighted least squares for each line, in batches of bounded size. `prior` is the components' variance."""
    rank = loadings.shape[1]
    step, parts = max(1, 2_000_000 // rank**2), []
    for lines in (np.s_[:, start : start + step] for start in range(0, values.shape[1], step)):
        checkpoint()
        normal = _normal_matrices(loadings, trust[lines])
        normal[:, range(rank), range(rank)] *= 1 + 1e-5
        normal[:, range(rank), range(rank)] += 1 / prior[lines].T
        parts.append(np.linalg.solve(normal, product((trust * values)[lines].T, loadings)[..., None])[..., 0])
    return product(loadings, np.concatenate(parts).T)


def _contrast(family: Family, usable: Array) -> tuple[Array, Array]:
    """How each line's components differ from those around it, and how much the scene alone may make them.

    Without that limit, a band that has a component to itself could hide any stripe in it.
    """
    totals, basis = family.totals, family.basis
    counts = by_line(totals.counts.sum(0), totals.split)
    means = product(basis.analysis[: basis.rank], by_line(totals.sums.sum(0), totals.split)) / np.maximum(counts, 1e-9)
    contrast, seen = np.zeros_like(means), counts > 0.5
    contrast[:, seen] = means[:, seen] - ndimage.median_filter(means[:, seen], (1, _WIDEST_STRIPE), mode="mirror")
    usual = np.quantile(contrast[:, usable] ** 2, 0.75, axis=1, keepdims=True) + 1 / max(counts.max(), 1)
    # A road or an edge moves the components that many bands share.
    loadings = _loadings(family)
    shared = (loadings**2).max(0) < _OWN_COMPONENT * (loadings**2).sum(0)
    rough = np.maximum(np.median(contrast**2 / usual, axis=0), 1)
    return contrast, _LEEWAY * (usual * rough + contrast**2 * shared[:, None])


def _stripe_variances(lines: _Lines, family: Family) -> tuple[Array, Array]:
    """Expectation-maximisation. Returns each sample's expected stripe variance, and each band's level without them."""
    usable, chance, loadings = lines.usable, lines.chance, _loadings(family)
    contrast, broad = _contrast(family, usable)
    values = lines.outside + product(loadings, contrast)
    striped, centre = np.full(values.shape, 0.1) * usable, np.zeros((len(values), 1))
    # A strong stripe leaks into its line's other bands, so the start distrusts what stands out among them.
    trust = 1 / (chance + (values - ndimage.median_filter(values, (5, 1), mode="mirror")) ** 2)
    for _ in range(_ROUNDS):
        residual = values - centre - _scene_part(loadings, values - centre, trust, broad)
        count = striped.sum(1, keepdims=True)
        share = np.clip(count / max(usable.sum(), 1), 1e-3, 0.99)
        size = (striped * (residual**2 - chance)).sum(1, keepdims=True) / np.maximum(count, 1e-9)
        size = np.maximum(size, np.median(chance[:, usable], axis=1, keepdims=True))
        evidence = (residual**2 * size / chance / (size + chance) - np.log1p(size / chance)) / 2
        striped = special.expit(evidence + special.logit(share)) * usable
        trust = (1 - striped) / chance + striped / (size + chance)
        centre += (trust * usable * residual).sum(1, keepdims=True) / (trust * usable).sum(1, keepdims=True)
    support = (np.logaddexp(np.log1p(-share), np.log(share) + evidence) * usable).sum(1, keepdims=True)
    dense = np.median(support) > _LEAST_SUPPORT / 4
    if dense:
        # Where most bands have stripes, a small value is more likely a small stripe than none.
        floor = np.median(residual[:, usable] ** 2, axis=1, keepdims=True) / MEDIAN_SQUARE - np.median(
            chance[:, usable], axis=1, keepdims=True
        )
        return np.maximum(striped * size, floor.clip(0)) * usable * (support > 0), centre
    return striped * size * (striped > 0.05) * (support > _LEAST_SUPPORT), centre


def _offsets(family: Family, lines: _Lines, variance: Array, centre: Array) -> Array:
    """By lane, in sigmas."""
    totals, basis, split, loadings = family.totals, family.basis, family.totals.split, _loadings(family)
    variance = np.repeat(variance, split, axis=1)
    if split > 1:  # A stripe's edge may lie in the next line.
        variance = ndimage.maximum_filter1d(variance, split + 1, axis=1)
    counts = totals.counts.sum(0)
    chance = lines.unit_chance * np.repeat(lines.scale, split) / np.maximum(counts, 1e-3) + _INEXACT
    values = (basis.outside(totals.means) - np.repeat(lines.level, split, axis=1) - centre) * (counts > 0)
    trust = 1 / (variance + chance)
    residual = values - _scene_part(loadings, values, trust, np.full((basis.rank, len(counts)), 1e4))
    offsets = smooth_profile(variance, split, (residual, 1 / chance))

    to_scene = basis.analysis[: basis.rank] * basis.sigma
    steps = totals.steps.mapped(np.eye(len(basis.analysis))[: basis.rank])
    steps.subtract(product(to_scene, offsets))
    steps = steps.reconciled()
    by_lines = steps.by_line()
    errors, axes = linalg.eigh(by_lines.chance)
    # Along each axis, how much of the stripes the other bands could not tell from the scene.
    squares = (product(loadings, axes) ** 2).T
    unknown = (1 / product(squares, trust) - 1 / product(squares, 1 / chance)).clip(0)
    doubt = np.maximum(by_lines.roughness, 1)
    scores = (
        product(axes.T, by_lines.means) ** 2
        / (errors[:, None] / np.maximum(by_lines.weights, 1e-9) + 2 * by_line(unknown, split) / split)
    ).mean(0)
    precision = _STEPS_OVERLAP / errors[:, None] / np.repeat(doubt * np.maximum(scores / 2, 1) ** 2, split)
    inside = product(loadings, axes, steps.mapped(axes.T).profile(precision, unknown))
    offsets += inside * variance * trust
    return np.asarray(offsets + product(loadings, _broad_part(family, offsets)) * variance * trust)


def _broad_part(family: Family, offsets: Array) -> Array:
    """Steps say little of broad stripes. In a faint component, take what all stretches of the lines agree on.

    It can be no larger than the broad stripes outside the components make likely.
    """
    totals, basis, rank = family.totals, family.basis, family.basis.rank
    to_scene, width = basis.analysis[:rank], _BROAD * totals.split
    known = product(to_scene * basis.sigma, offsets)
    sums = np.stack([product(to_scene, part) - known * count for part, count in zip(totals.sums, totals.counts)])
    sums, counts = (ndimage.gaussian_filter1d(part, width, mode="constant") for part in (sums, totals.counts))
    weights = counts.sum(0) / counts.sum()
    means = sums.sum(0) / np.maximum(counts.sum(0), 1e-9)
    means -= (means @ weights)[:, None]
    apart = (sums - counts[:, None] * means) / np.sqrt(np.maximum(counts, 1e-9))[:, None]
    chance = sum(product(part, part.T) for part in apart) / counts.sum() / (len(sums) - 1)
    broad, in_sigmas = ndimage.gaussian_filter1d(offsets, width), (to_scene * basis.sigma).astype(float)
    likely = _UNEQUAL * product(in_sigmas * (broad**2 @ weights), in_sigmas.T)
    scene, axes = linalg.eigh(chance, likely + (1e-12 + 1e-9 * np.trace(likely)) * np.eye(rank))
    scores = product(axes.T, means)
    observed = scores**2 @ weights
    gains = np.clip(observed - scene, 0, 1) / np.maximum(observed, 1e-30) / np.maximum(observed, 1)
    return product(likely, axes * gains, scores)


def _slopes(family: Family, lines: _Lines, offsets: Array, variance: Array) -> Array | None:
    """How much more each lane rises with the scene than the others do. None if the stripes are mere offsets."""
    totals, basis, split = family.totals, family.basis, family.totals.split
    covariance, spread = totals.within_lanes(basis)
    spread = np.maximum(spread, 0) * np.repeat(lines.usable, split)
    covariance = covariance - spread * (covariance.sum(1) / np.maximum(spread.sum(1), 1e-30))[:, None]
    slopes = covariance / np.maximum(spread, 1e-30) * (spread > 0)
    precision = spread / basis.sigma[:, None] ** 2 / lines.unit_chance / np.repeat(lines.scale, split)
    # A pure gain would give its line's mean this offset.
    means = totals.means + basis.mean[:, None]
    implied = (
        offsets * basis.sigma[:, None] * means / (means**2 + spread / np.maximum(totals.counts.sum(0), 1e-9) + 1e-30)
    )
    information = (precision * implied**2).sum(1, keepdims=True)
    pull = (precision * implied * slopes).sum(1, keepdims=True)
    if pull.sum() < _DEVIATIONS * np.sqrt(information.sum()) or not information.any():
        return None
    pooled = pull.sum() / information.sum()
    share = np.clip((pull + 16 * pooled) / (information + 16), 0, 1)
    expected = share * implied
    # If offsets and gains are independent, this much of the gains is still open.
    open_variance = (
        share
        * (1 - share)
        * np.repeat(variance, split, axis=1)
        * basis.sigma[:, None] ** 2
        * means**2
        / (means**2 + spread / np.maximum(totals.counts.sum(0), 1e-9) + 1e-30) ** 2
    )
    slopes = expected + smooth_profile(open_variance, split, (slopes - expected, precision))
    return np.asarray(np.clip(slopes, -_LARGEST_GAIN, _LARGEST_GAIN))
