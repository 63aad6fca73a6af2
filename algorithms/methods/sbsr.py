"""Subspace-based striping noise reduction, as equations 1 to 4 of Wang et al., 2014 give it.

In each band and column, the residual of an orthogonal projection is fitted by a polynomial in the projected
signal. Only that polynomial is removed, so random noise stays.

References
----------
Acito, Diani and Corsini, "Subspace-based striping noise reduction in hyperspectral images", IEEE TGRS 49(4), 2011.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import MAXIMUM_BANDS, Array, detectors_are_rows
from ..core.method import KEEPS_COMPONENTS, LinearModel, Method, Model, integer
from ..core.scene import Scene
from ..core.tile import Tile
from ..estimates.rank import leading_components
from ..linalg import decompose
from ..linalg.moments import spreads
from ..screen.status import ORDINARY
from .sparing import sparing


@dataclass(frozen=True)
class SBSR(Method):
    """Removes column stripes that depend on the signal (Acito et al., 2011).

    Parameters
    ----------
    components
        The rank of the signal subspace. None takes the number with the least expected error.
    order
        The polynomial's degree.
    as_published
        Whether every band is filtered. Otherwise those that an automatic rank would harm are left unchanged.
    """

    id = "sbsr"
    claims = KEEPS_COMPONENTS._replace(leaves_noise=True)

    components: int | None = integer(None, 1, MAXIMUM_BANDS)
    order: int = integer(2, 0, 3)
    as_published: bool = False

    def fit(self, scene: Scene) -> Model:
        return self.fit_from(scene, scene)

    def fit_from(self, reference: Scene, scene: Scene) -> Model:
        axes, (mean, covariance) = leading_components(reference, self.components), reference.moments
        centre, spread = (values.astype(np.float32)[:, None, None] for values in (mean, spreads(covariance)))
        across = 0 if detectors_are_rows(scene.view.cube) else 1
        terms, bands, lines = self.order + 1, scene.shape[0], scene.shape[1 + across]
        model = _SBSRModel(LinearModel(axes, axes.T, mean), centre, spread, np.zeros((terms, bands, 0)), across)
        powers, products = np.zeros((2 * terms - 1, bands, lines)), np.zeros((terms, bands, lines))
        for window, (power_sums, product_sums) in scene.stream(model.measure):
            powers[..., window.slices[across]] += power_sums
            products[..., window.slices[across]] += product_sums
        coefficients = np.empty(products.shape, np.float32)
        for band in range(bands):
            normal = powers[np.add.outer(range(terms), range(terms)), band].transpose(2, 0, 1)
            # The ridge regularises short or empty columns. The constant term has next to none.
            normal += np.diag([1e-12] + [1e-5] * self.order) * (1 + np.trace(normal, axis1=1, axis2=2))[:, None, None]
            coefficients[:, band] = decompose.solve(normal, products[:, band].T[..., None])[..., 0].T
        scene.note(f"This method removes {('row', 'column')[across]} stripes only, and leaves the random noise.")
        model, overfit = (
            replace(model, coefficients=coefficients),
            terms * (powers[0, 0] > 0).sum() / powers[0, 0].sum(),
        )
        return sparing(model, scene, not (self.components or self.as_published), overfit)


@dataclass(frozen=True)
class _SBSRModel(Model):
    projection: LinearModel
    centre: Array
    spread: Array
    coefficients: Array
    """(powers, bands, detector elements), for the standardised signal."""
    across: int
    """The image axis that indexes the detector elements: 1 for columns, or 0 in a swath that is stored transposed."""

    def apply(self, tile: Tile) -> Array:
        standardised = (self.projection.apply(tile) - self.centre) / self.spread
        stripes = np.zeros_like(standardised)
        for coefficient in np.expand_dims(self.coefficients[::-1, :, tile.window.slices[self.across]], 3 - self.across):
            stripes *= standardised
            stripes += coefficient
        return np.asarray(tile.data - stripes)

    def measure(self, tile: Tile) -> tuple[Array, Array]:
        """The sums along each element's line that equation 4's normal equations need."""
        signal = self.projection.apply(tile)
        residual, standardised = tile.data - signal, (signal - self.centre) / self.spread
        seen = tile.valid if tile.status is None else tile.valid & (tile.status == ORDINARY)
        power = np.broadcast_to(seen, standardised.shape).astype(np.float32)
        powers, products = [], []
        for degree in range(2 * len(self.coefficients) - 1):
            powers.append(power.sum(2 - self.across, dtype=float))
            if degree < len(self.coefficients):
                products.append(np.einsum(f"bij,bij->b{'ij'[self.across]}", power, residual))
            power *= standardised
        return np.array(powers), np.array(products)
