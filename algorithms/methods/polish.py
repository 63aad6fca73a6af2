"""Remove the errors that all pixels of a reflectance share, and nothing else. The models are in `spectra/`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Callable

from numpy.linalg import LinAlgError

from ..core.cube import Array
from ..core.errors import Cancelled, DenoiseError, singular_statistics_reported
from ..core.feedback import WARNING
from ..core.method import Claims, Method, Model
from ..core.scene import Scene
from ..core.survey import Needs
from ..core.tile import Tile
from ..linalg.parallel import alongside
from ..spectra.account import describe_correction, what_polishing_would_do
from ..spectra.correction import Correction
from ..spectra.fitting import fit_correction
from ..spectra.reflectance import Reflectance, Unpolishable


@dataclass(frozen=True)
class Polish(Method):
    """Takes out what calibration and the atmospheric correction left in every spectrum. It needs the wavelengths."""

    id = "polish"
    claims = Claims(is_published=False, is_judged=False)  # It checks its own correction.
    needs = Needs(thrifty_sample=True, repairs_lines=False, repairs_samples=False)

    def fit(self, scene: Scene) -> Model:
        model, reflectance = _Unchanged(), Reflectance.of(scene)
        model.correction = correction = fit_correction(reflectance, scene.sample)
        describe_correction(correction, reflectance, scene)
        return model

    def fit_from(self, reference: Scene, scene: Scene) -> Model:
        scene.note("Each scene has its own atmosphere, so FIT_ON decides only which bands are polished.")
        return self.fit(scene)


def with_polishing(fit: Callable[[], Model], scene: Scene, is_wanted: bool) -> Model:
    """Another method's model, with polishing as its last step. If that is not wanted, the log says what it would do.

    The two fits do not depend on each other, so they run side by side.
    """
    name, step = ("the polishing", _correction) if is_wanted else ("the test for shared errors", _hint)
    with alongside(partial(scene.reusing, name, step)) as examined:
        model = fit()
    if isinstance(found := examined(), tuple):
        describe_correction(*found, scene)
        model.correction = found[0]
    elif found:
        scene.note(found)
    return model


def _correction(scene: Scene) -> tuple[Correction, Reflectance] | str:
    """A refusal comes as its warning. An exception would keep the whole fit alive through its traceback."""
    try:
        with singular_statistics_reported():
            return fit_correction(reflectance := Reflectance.of(scene), scene.sample), reflectance
    except Cancelled:
        raise
    except DenoiseError as refusal:
        return f"{WARNING}The spectra were denoised, but not polished. {refusal}"


def _hint(scene: Scene) -> tuple[Correction, Reflectance] | str:
    try:
        return what_polishing_would_do(Reflectance.of(scene), scene.sample)
    except (Unpolishable, LinAlgError):
        return ""


class _Unchanged(Model):
    nearest_fill = False

    def apply(self, tile: Tile) -> Array:
        return tile.crop(tile.data).copy()
