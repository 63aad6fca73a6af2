"""End a denoiser's log with the verdict on its result, and with advice where that is bad."""

from __future__ import annotations

import numpy as np

from ..core.method import Finish, Method
from ..core.scene import Scene
from ..core.windows import Window
from ..noise.covariance import fit_noise
from .verdict.blocks import SMALLER_SAMPLE, ReadSignal, spread_windows, uncorrected
from .verdict.judge import Verdict, judge
from .verdict.wording import UNJUDGED, faults, named, summary

_TOO_LITTLE = 0.25
"""Of the noise's variance. If less is removed, over half of its sigma is surely left."""
_CORRELATED = 0.25
"""Above this correlation, a band's two neighbours predict over a tenth of its noise variance."""
_ALTERNATING, _FEWEST_PIXELS = 2, 500
_MANY_BANDS = 0.25
_CORRELATION_PIXELS = 4096


def audit(
    method: Method, scene: Scene, read_signal: ReadSignal, shown: Window | None = None, correction: Finish | None = None
) -> Verdict | None:
    """Judge the whole raster, or only `shown`, for which `read_signal` runs the method again on a smaller sample."""
    if not (claims := method.claims).is_judged:
        return None
    area, share = (shown, SMALLER_SAMPLE) if shown else (Window(0, 0, *scene.shape[1:]), 1)
    if says_no_scene(scene):
        return None
    verdict = judge(scene, uncorrected(scene, read_signal, correction), spread_windows(scene, area, share), claims)
    scene.note(summary(verdict) if verdict else UNJUDGED)
    if verdict is None:
        return None
    has_lost_detail = (verdict.damaged | verdict.moved & claims.is_published).any()
    problems = faults(verdict) + [claims.gentler] * bool(claims.gentler and has_lost_detail)
    if claims.is_published:
        problems = [*_correlated_noise(method, scene), *problems, *_noise_left(method, verdict)]
        problems += ["Denoise (automatic) adapts to each cube's noise, and may give a better result."] * bool(problems)
    if problems:
        scene.warn(" ".join(problems))
    return verdict


def says_no_scene(scene: Scene) -> bool:
    """Any ground makes neighbours alike. Numbers that were read as a shorter type alternate instead, along the rows."""
    image, valid = scene.sample.data.mean(0), scene.sample.valid
    used = valid[..., 2:] & valid[..., 1:-1] & valid[..., :-2]
    near, far = (np.square(image[..., lag : image.shape[-1] - 2 + lag] - image[..., :-2])[used].sum() for lag in (1, 2))
    if is_misread := bool(used.sum() > _FEWEST_PIXELS and near > _ALTERNATING * far):
        scene.warn(
            "The cube has no scene to check, because its values alternate from column to column. Look at the input. "
            "If it looks like static, its header probably has the wrong data type."
        )
    return is_misread


def _noise_left(method: Method, verdict: Verdict) -> list[str]:
    kept = verdict.removed < _TOO_LITTLE
    if method.claims.leaves_noise or kept.mean() <= _MANY_BANDS:
        return []
    return [
        f"Most of the noise is left in {named(verdict, kept)}, because this method, with these settings, cannot tell "
        "it from real detail."
    ]


def _correlated_noise(method: Method, scene: Scene) -> list[str]:
    if not method.assumes_independent_noise:
        return []
    data, valid = scene.sample.data, scene.sample.valid
    blocks = np.argsort(-valid.sum((1, 2)))[: max(1, _CORRELATION_PIXELS // valid[0].size)]
    correlation = fit_noise(data[:, blocks], valid[blocks]).neighbour_correlation
    if (correlated := correlation >= _CORRELATED).mean() <= _MANY_BANDS:
        return []
    return [
        "This method assumes that each band's noise is independent of the other bands'. In this cube, the noise is "
        f"correlated in {correlated.mean():.0%} of the pairs of adjacent bands, with a typical correlation of "
        f"{np.median(correlation[correlated]):.2f}. The method mistakes such noise for signal, and does not remove it."
    ]
