"""Estimate the stripes of single bands from the sums along their lines.

The mean spectrum of a line is the scene's components, plus stripes, plus chance. In each band a share of the
lines is striped, by normally distributed amounts. What lies outside the scene's components is measured directly.
The part inside them follows from that where stripes are sparse, and from the steps between lines where not.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, ndimage, special

from ..core.cube import Array
from ..core.runner import checkpoint
from ..linalg import decompose
from ..linalg.products import product
from .course import by_line
from .line_means import INEXACT, WIDEST_STRIPE, LineMeans
from .line_survey import Family
from .steps import MEDIAN_SQUARE, smooth_profile

_LEAST_SUPPORT = 8
"""The log-odds by which a band's lines must favour stripes."""
_ROUNDS = 10
_UNLIKELY = 0.05
_OWN_COMPONENT, _LEEWAY = 0.15, 2
"""A component is one band's own if that band has this share of it. The scene may have this times its usual contrast."""
_STEPS_OVERLAP = 2
"""The steps into and out of a line share its error, which therefore adds up only half as fast."""
_BROAD, _UNEQUAL = 2, 7
"""The smoothing, in lines, that leaves broad stripes; and how much more of them one component may have than most."""
_MAIN_COMPONENTS = 3
_FREE = 1e4
_DEVIATIONS, _POOLING, _LARGEST_GAIN = 7, 16, 0.5
"""Gains must show by this many deviations. Each band's share of them leans on all bands' with this precision."""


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
        parts.append(decompose.solve(normal, product((trust * values)[lines].T, loadings)[..., None])[..., 0])
    return product(loadings, np.concatenate(parts).T)


def _contrast(family: Family) -> Array:
    """How each line's components differ from those around it."""
    totals, basis = family.totals, family.basis
    counts = by_line(totals.counts.sum(0), totals.split)
    means = product(basis.analysis[: basis.rank], by_line(totals.sums.sum(0), totals.split)) / np.maximum(counts, 1e-9)
    contrast, seen = np.zeros_like(means), counts > 0.5
    contrast[:, seen] = means[:, seen] - ndimage.median_filter(means[:, seen], (1, WIDEST_STRIPE), mode="mirror")
    return contrast


def _scene_variances(loadings: Array, values: Array, trust: Array, contrasts: Array, length: float) -> Array:
    """How much contrast the scene alone may give each line.

    Without that limit, a band that has a component to itself could hide any stripe in it.
    """
    usual = np.quantile(contrasts**2, 0.75, axis=1, keepdims=True) + 1 / max(length, 1)
    scene = product(loadings.T, _scene_part(loadings, values, trust, np.full((len(usual), values.shape[1]), _FREE)))
    # A road or an edge moves the components that many bands share.
    shared = (loadings**2).max(0) < _OWN_COMPONENT * (loadings**2).sum(0)
    rough = np.maximum(np.median((scene**2 / usual)[:_MAIN_COMPONENTS], axis=0), 1)
    return np.asarray(_LEEWAY * (usual + (usual * (rough - 1) + scene**2) * shared[:, None]))


def stripe_variances(lines: LineMeans, family: Family) -> tuple[Array, Array]:
    """Expectation-maximisation. Returns each sample's expected stripe variance, and each band's level without them."""
    usable, chance, loadings = lines.usable, lines.chance, _loadings(family)
    contrast = _contrast(family)
    values = lines.outside + product(loadings, contrast)
    centre = np.zeros((len(values), 1))
    # A strong stripe leaks into its line's other bands, so the start distrusts what stands out among them.
    trust = 1 / (chance + (values - ndimage.median_filter(values, (5, 1), mode="mirror")) ** 2)
    broad = _scene_variances(loadings, values, trust, contrast[:, usable], lines.counts.sum(0).max())
    for done in range(_ROUNDS):
        residual = values - centre - _scene_part(loadings, values - centre, trust, broad)
        if not done:  # A band's only stripe must set its size.
            striped = np.where(residual**2 > _DEVIATIONS**2 * chance, 1, _UNLIKELY / 10) * usable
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
    return striped * size * (striped > _UNLIKELY) * (support > _LEAST_SUPPORT), centre


def expected_offsets(family: Family, lines: LineMeans, variance: Array, centre: Array) -> Array:
    """By lane, in sigmas."""
    totals, basis, split, loadings = family.totals, family.basis, family.totals.split, _loadings(family)
    variance = np.repeat(variance, split, axis=1)
    if split > 1:  # A stripe's edge may lie in the next line.
        variance = ndimage.maximum_filter1d(variance, split + 1, axis=1)
    counts = totals.counts.sum(0)
    chance = lines.unit_chance * np.repeat(lines.scale, split) / np.maximum(counts, 1e-3) + INEXACT
    values = (basis.outside(totals.means) - np.repeat(lines.level, split, axis=1) - centre) * (counts > 0)
    trust = 1 / (variance + chance)
    residual = values - _scene_part(loadings, values, trust, np.full((basis.rank, len(counts)), _FREE))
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
    scene, axes = linalg.eigh(chance, likely + (1e-9 + 1e-6 * np.trace(likely)) * np.eye(rank))
    scores = product(axes.T, means)
    observed = scores**2 @ weights
    gains = np.clip(observed - scene, 0, 1) / np.maximum(observed, 1e-30) / np.maximum(observed, 1)
    return product(likely, axes * gains, scores)


def expected_slopes(family: Family, lines: LineMeans, offsets: Array, variance: Array) -> Array | None:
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
    share = np.clip((pull + _POOLING * pooled) / (information + _POOLING), 0, 1)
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
