"""The built-in spatial denoiser, for a stack of eigen-images with noise of unit variance.

Each 3x3 patch through the leading images is one vector. Gaussian mixtures sort the patches into classes, each
class has a linear filter from its own covariance, and the overlapping results are averaged. The remaining
images each get one Wiener filter, so that a high rank costs little more than a low one.

References
----------
Gavish and Donoho, "Optimal shrinkage of singular values", IEEE Trans. Inf. Theory 63(4), 2017.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.marchenko_pastur import marchenko_pastur_edge
from ..linalg.moments import moments, principal_axes
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from .patch_mixture import Mixture, quadratic_terms
from .spatial_correlation import INDEPENDENT, SpatialCorrelation
from .wiener import HALO, WienerFilters

JOINT_IMAGES = 16  # The most images that one patch runs through.
_FEATURES = 24  # The leading principal components of a patch, on which it is classified.
_MOST_CLASSES = 48  # Of the fine mixture.
_PATCHES_PER_CLASS = 200  # With few patches, the classes are fewer, so that each has about this many.
_MIXTURE_PATCHES = 12_288  # The sample size for fitting a mixture.
_FILTER_PATCHES = 40_000  # The sample size for the classes' covariances.
_AMPLE_PATCHES = 25_000  # With fewer patches, three pairs of mixtures are averaged instead of one.
_CHUNK_PATCHES = 16_384  # About this many are filtered at a time, which bounds the memory.
# Overlapping estimates are averaged with these weights, since a patch estimates its centre best.
_OVERLAP_WEIGHTS = (np.outer([1, 1.3, 1], [1, 1.3, 1]) / 3.3**2).ravel()


@dataclass(frozen=True)
class _Basis:
    """The mean patch, and the noise-whitened principal components of the patches that exceed the noise."""

    mean: Array
    analysis: Array
    synthesis: Array

    @classmethod
    def learn(cls, patches: Array, spatial: SpatialCorrelation) -> _Basis:
        mean, covariance = moments(patches.T)
        colour = decompose.cholesky(spatial.covariance(3))
        colour, whiten = (np.kron(factor, np.eye(len(mean) // 9)) for factor in (colour, decompose.inv(colour)))
        variances, axes = principal_axes(product(whiten, covariance, whiten.T))
        axes = axes[:, : max(1, (variances > min(1.12, marchenko_pastur_edge(len(mean), len(patches)))).sum())]
        return cls(*(part.astype(np.float32) for part in (mean, product(whiten.T, axes), product(colour, axes))))


@dataclass(frozen=True)
class _Classes:
    """A mixture, and for each of its classes the affine filter of a patch, weighted for the overlap."""

    mixture: Mixture
    matrices: Array
    offsets: Array
    shares: Array
    """Of the patches, in each class."""

    def estimate(self, patches: Array, labels: Array) -> Array:
        order, bounds = _sort_by_class(labels, len(self.matrices))
        filtered = np.empty(patches.shape, np.float32)
        for matrix, offset, start, stop in zip(self.matrices, self.offsets, bounds, bounds[1:]):
            if stop > start:
                members = order[start:stop]
                estimates = product(patches.take(members, axis=0), matrix)
                estimates += offset
                filtered[members] = estimates
        return filtered


@dataclass(frozen=True)
class PatchFilter:
    mean: Array
    feature_axes: Array
    classes: list[_Classes]
    """Pairs of a fine and a coarse mixture. One of a pair filters the even rows of patches, and the other the odd."""
    weak: WienerFilters

    @classmethod
    def learn(
        cls,
        images: Array,
        valid: Array,
        spatial: SpatialCorrelation = INDEPENDENT,
        sigma_map: Array | None = None,
        joint: int = JOINT_IMAGES,
    ) -> PatchFilter:
        """From (images, blocks, rows, columns), strongest first, and a mask of the valid pixels.

        `sigma_map` is what each pixel was divided by to stabilise the variance of its noise.
        """
        centres = np.nonzero(_patch_centres(valid))
        chosen = np.random.default_rng(0).permutation(len(centres[0]))[:_FILTER_PATCHES]
        stack = np.pad(np.moveaxis(images[:joint], 0, -1), ((0, 0), (1, 1), (1, 1), (0, 0)), "reflect")
        patches = _patches(stack)[tuple(axis[chosen] for axis in centres)].reshape(len(chosen), -1)
        basis = _Basis.learn(patches, spatial)
        patches -= basis.mean
        coordinates = product(patches, basis.analysis)
        features = np.ascontiguousarray(coordinates[:, :_FEATURES].T)
        terms = quadratic_terms(features[:, :_MIXTURE_PATCHES])

        # A fine mixture follows the content and a coarse one has steadier filters: together they beat either.
        fine = int(np.clip(len(chosen) // _PATCHES_PER_CLASS, 1, _MOST_CLASSES))
        # Filters from few patches have large sampling errors, which several pairs of mixtures average out.
        sizes = [fine, max(1, fine // 3)] * (3 if len(chosen) < _AMPLE_PATCHES else 1)

        def sort_into_classes(seed: int) -> tuple[Mixture, list[Array]]:
            mixture = Mixture.learn(features[:, :_MIXTURE_PATCHES], terms, sizes[seed], seed)
            order, bounds = _sort_by_class(mixture.assign(features), mixture.coefficients.shape[1])
            return mixture, np.split(order, bounds[1:-1])

        classes = []
        for mixture, members in in_parallel(sort_into_classes, range(len(sizes))):
            filters = in_parallel(lambda group: _class_filter(coordinates[group], basis), members)
            matrices, offsets = (np.array(part, np.float32) for part in zip(*filters))
            classes.append(_Classes(mixture, matrices, offsets, np.array(list(map(len, members))) / len(chosen)))
        weak = WienerFilters.learn(images[joint:], valid, spatial, sigma_map)
        return cls(basis.mean, basis.analysis[:, :_FEATURES].copy(), classes, weak)

    def apply(self, padded: Array, labels: Array | None = None) -> Array:
        """Denoise (images, rows, columns) that come with a halo, and return them without it.

        `labels` gets the class of each patch, counted on through the first two mixtures.
        """
        count = self.joint
        stack = np.ascontiguousarray(np.moveaxis(padded[:count], 0, -1))
        total, every_patch = np.zeros_like(stack), _patches(stack)
        rows, columns = every_patch.shape[:2]
        step = 2 * max(1, _CHUNK_PATCHES // columns)
        for top in range(0, rows, step):
            for turn, classes in enumerate(self.classes):
                first = top + (turn + turn // 2) % 2
                chunk = every_patch[first : top + step : 2]
                patches = chunk.copy().reshape(-1, len(self.mean))
                features = product(self.feature_axes.T, patches.T) - (self.mean @ self.feature_axes)[:, None]
                estimates = classes.estimate(patches, own := classes.mixture.assign(features)).reshape(chunk.shape)
                if labels is not None and turn < 2:
                    labels[first : top + step : 2] = own.reshape(chunk.shape[:2]) + turn * len(self.classes[0].matrices)
                # Patches that are three columns apart do not overlap, so a whole row of each is added at once.
                for down, start in np.ndindex(3, 3):
                    apart = estimates[:, start::3, down]
                    target = total[first + down :: 2, start : start + 3 * apart.shape[1]][: len(chunk)]
                    np.add(target.reshape(apart.shape), apart, out=target.reshape(apart.shape))
        joint = np.moveaxis(total[HALO:-HALO, HALO:-HALO], -1, 0) / (len(self.classes) // 2)
        return np.concatenate([joint, self.weak.apply(padded[count:])])

    @property
    def joint(self) -> int:
        """How many images are filtered together."""
        return len(self.mean) // 9

    def posteriors(self, spatial: SpatialCorrelation) -> list[Array]:
        """For the first two mixtures, the (classes, joint, joint) posterior covariance at a patch's centre."""
        noise, centre = spatial.covariance(3)[4], slice(4 * self.joint, 5 * self.joint)
        matrices = (classes.matrices[:, :, centre] / _OVERLAP_WEIGHTS[4] for classes in self.classes[:2])
        return [np.einsum("p,kpij->kij", noise, part.reshape(len(part), 9, self.joint, -1)) for part in matrices]

    def class_shares(self, labels: Array) -> Array:
        """The shares of those classes in the patches over each pixel, as (classes, rows, columns), from `apply`."""
        (rows, columns), count = np.subtract(labels.shape, 2), sum(len(each.matrices) for each in self.classes[:2])
        shares, places = np.zeros((count, rows, columns), np.float32), np.arange(rows * columns).reshape(rows, columns)
        for down, across in np.ndindex(3, 3):  # The middle row counts twice, so that both mixtures count alike.
            own = labels[down : down + rows, across : across + columns] * places.size + places
            shares.reshape(-1)[own] += np.float32((1 + (down == 1)) / 12)
        return shares

    def apply_to_blocks(self, images: Array) -> Array:
        """Denoise (images, blocks, rows, columns), mirroring each block's edges."""
        padded = np.pad(images, ((0, 0), (0, 0), (HALO, HALO), (HALO, HALO)), "reflect")
        return np.stack(in_parallel(self.apply, np.moveaxis(padded, 1, 0)), axis=1)


def _patches(stack: Array) -> Array:
    """A view of (..., rows, columns, images) as (..., rows - 2, columns - 2, 3, 3, images)."""
    return np.moveaxis(sliding_window_view(stack, (3, 3), axis=(-3, -2)), -3, -1)  # type: ignore[call-overload]


def _patch_centres(valid: Array) -> Array:
    """Mask the wholly valid patches, as nearest-neighbour fill repeats noise; all valid pixels if those are few."""
    whole = ndimage.binary_erosion(valid, np.ones((1, 3, 3), bool))
    return np.asarray(whole if whole.sum() >= valid.sum() / 3 else valid)


def _sort_by_class(labels: Array, classes: int) -> tuple[Array, list[int]]:
    return np.argsort(labels, kind="stable"), [0, *np.cumsum(np.bincount(labels, minlength=classes)).tolist()]


def _class_filter(members: Array, basis: _Basis) -> tuple[Array, Array]:
    """The affine filter `patch @ matrix + offset` of one class, from its (members, dimensions) coordinates."""
    count, dimensions = members.shape
    centre, vectors, gains = np.zeros(dimensions), np.eye(dimensions), np.ones(dimensions)
    if count >= 8:
        centre = members.mean(0, dtype=float)
        centred = members - centre
        variances, vectors = decompose.eigh(product(centred.T, centred) / count)
        # The overlap averages errors out, so each patch is shrunk a little less than it would be alone.
        gains = optimal_gains(variances, 0.85 * dimensions / count)
        vectors, gains = vectors[:, gains > 0], gains[gains > 0]
    matrix = product(product(basis.analysis, vectors) * gains, product(basis.synthesis, vectors).T)
    centre = basis.mean + basis.synthesis @ centre
    weights = np.repeat(_OVERLAP_WEIGHTS, len(centre) // 9)
    return matrix * weights, (centre - centre @ matrix) * weights


def optimal_gains(variances: Array, aspect: float) -> Array:
    """Gavish and Donoho's shrinkage, as a gain on each axis. `aspect` is dimensions over samples."""
    above = variances > (1 + np.sqrt(aspect)) ** 2
    return np.asarray(above * np.sqrt(np.abs((variances - aspect - 1) ** 2 - 4 * aspect)) / np.maximum(variances, 1))
