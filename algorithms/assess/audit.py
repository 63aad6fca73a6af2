"""End a denoiser's log with the verdict on its result, and with advice where that is bad."""

from __future__ import annotations

import numpy as np

from ..core.method import Method
from ..core.scene import Scene
from ..core.windows import Window
from ..noise.covariance import fit_noise
from .verdict.blocks import SMALLER_SAMPLE, ReadSignal, spread_windows
from .verdict.judge import Verdict, judge
from .verdict.wording import UNJUDGED, faults, named, summary

_OWN_METHODS = frozenset({"denoise", "destripe", "estimatenoise"})
STRIPES_ONLY = frozenset({"destripe", "sbsr"})
_TOO_LITTLE = 0.25
"""Of the noise's variance. If less is removed, over half of its sigma is surely left."""
_CORRELATED = 0.25
"""From here, a band's two neighbours predict over a tenth of its noise."""
_MANY_BANDS = 0.25
_BANDS_AT_ONCE, _CORRELATION_PIXELS = 256, 4096


def audit(method: Method, scene: Scene, read_signal: ReadSignal, shown: Window | None = None) -> Verdict | None:
    """`shown` is the part to judge, where `read_signal` runs the method again. Otherwise all is judged."""
    if method.id == "addnoise":
        return None
    area, share = (shown, SMALLER_SAMPLE) if shown else (Window(0, 0, *scene.shape[1:]), 1)
    verdict = judge(scene, read_signal, spread_windows(scene, area, share))
    scene.note(summary(verdict) if verdict else UNJUDGED)
    if verdict is None:
        return None
    problems = faults(verdict)
    if method.id not in _OWN_METHODS:
        problems = [*_shared_noise(method, scene), *problems, *_noise_left(method, verdict)]
        problems += ["Try Denoise (automatic), which measures the noise first."] * bool(problems)
    if problems:
        scene.warn(" ".join(problems))
    return verdict


def _noise_left(method: Method, verdict: Verdict) -> list[str]:
    kept = verdict.removed < _TOO_LITTLE
    if method.id in STRIPES_ONLY or kept.mean() <= _MANY_BANDS:
        return []
    return [f"Most of the noise is left in {named(verdict, kept)}, as this method cannot tell it from the scene."]


def _shared_noise(method: Method, scene: Scene) -> list[str]:
    if not method.assumes_independent_noise:
        return []
    data, valid = scene.sample.data, scene.sample.valid
    blocks = np.argsort(-valid.sum((1, 2)))[: max(1, _CORRELATION_PIXELS // valid[0].size)]
    # The fit costs the cube of its bands, so a long spectrum is measured in stretches.
    stretches = np.array_split(data[:, blocks], -(-len(data) // _BANDS_AT_ONCE))
    correlation = np.concatenate(
        [fit_noise(stretch, valid[blocks], scene.feedback).neighbour_correlation for stretch in stretches]
    )
    if (shared := correlation >= _CORRELATED).mean() <= _MANY_BANDS:
        return []
    return [
        "This method assumes noise that is independent between bands, but here it is correlated: by "
        f"{np.median(correlation[shared]):.2f} in {shared.mean():.0%} of the pairs of adjacent bands. "
        "Such noise passes for signal."
    ]
