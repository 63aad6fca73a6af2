"""The spectral directions in which methane and real materials stand out from a scene.

With the noise whitened, let C be the covariance of the scene, and K the second moment of the libraries' spectra. A
matched filter for the spectrum t reaches the z-score |C^-1/2 t|. So the libraries' materials are told from this scene
along the leading eigenvectors of C^-1/2 K C^-1/2, and methane along its matched filter C^-1 t.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import principal_axes
from ..linalg.products import product
from ..linalg.subspace import Subspace
from ..spectra.signatures import Signatures
from .residual_test import ResidualTest

_MATERIALS, _BANDS_PER_DIRECTION = 16, 4
"""The most directions for materials. On real cubes, further ones cost more noise than they help a matched filter."""


@dataclass(frozen=True)
class Known:
    """A cube without wavelengths has no such directions."""

    axes: Array
    """(directions, bands): orthonormal where the noise is white. Methane's is the first, if the bands show it."""
    weights: Array
    spectra: Array
    """(directions, bands) and (bands, directions): their product projects a spectrum in sigmas on the axes."""
    has_methane: bool

    @classmethod
    def of(cls, signatures: Signatures, subspace: Subspace, sigma: Array, test: ResidualTest) -> Known:
        """`sigma` is the noise's in stored units. The `test` says how a spectrum in sigmas is whitened."""
        bands, (materials, methane) = len(sigma), signatures
        if materials is None and methane is None:
            none = np.zeros((0, bands), np.float32)
            return cls(none, none, none.T, False)
        factors = test.whitened(subspace.synthesis / subspace.noise.sigma[:, None])
        axes, sizes, _ = decompose.svd(factors * np.sqrt((subspace.variances - 1).clip(0)))
        root = np.eye(bands) - product(axes * (1 - (1 + sizes**2) ** -0.5), axes.T)
        whiten = np.eye(bands) if test.whiten is None else test.whiten
        to_scores = product(root, whiten / sigma)
        directions = [] if methane is None else [product(root, to_scores, methane[:, None])]
        if materials is not None:
            leading = principal_axes(product(to_scores, materials, to_scores.T), _MATERIALS)[1]
            directions.append(leading[:, : min(_MATERIALS, bands // _BANDS_PER_DIRECTION)])
        axes = decompose.orthonormal(np.hstack(directions))
        parts = axes.T, product(axes.T, whiten), test.coloured(axes)
        white, weights, spectra = (np.ascontiguousarray(part, np.float32) for part in parts)
        return cls(white, weights, spectra, methane is not None)
