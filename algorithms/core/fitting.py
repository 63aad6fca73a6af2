"""Survey a cube, and fit a method to it."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace

from ..linalg.blas import slowness
from ..linalg.parallel import running
from ..linalg.scratch import trim_heap
from .cube import Cube
from .errors import DenoiseError, singular_statistics_reported
from .feedback import WARNING, Feedback
from .guidance import Guidance, surveys
from .method import Method, Model
from .plan import Plan
from .reuse import Steps, forget_fit
from .runner import Runner
from .scene import Bands, Findings, Scene
from .view import View

FIT_SHARE = 0.25
"""The part of the progress bar that the fit takes."""
MOST_BANDS_KEPT = 1000
"""A fit holds some samples of bounded size, and a dozen matrices over the bands. So it stays under about 300 MB."""
_REFERENCE_SHARE = 0.6
_WHOLE_FIT = "the whole fit"


def fit(
    method: Method,
    cube: Cube,
    bands: Bands,
    runner: Runner,
    feedback: Feedback,
    extra_layers: frozenset[str] = frozenset(),
    guidance: Guidance | None = None,
    reuse: bool = True,
) -> tuple[Plan, Scene]:
    """With `reuse`, it takes what it can from the last fit, and is kept in turn. See `reuse.py`."""
    guidance, lacking = guidance or Guidance(), method.check_packages()
    if guidance.noise_sample and not method.takes_noise_sample:
        raise DenoiseError("Only MNF takes a NOISE_SAMPLE. Choose that method, or leave the sample out.")
    if slow := slowness():
        feedback.log(WARNING + slow)
    share = _REFERENCE_SHARE if guidance.reference else 0
    early, late = feedback.stage(0, share), feedback.stage(share, 1)
    inputs = cube, bands, method.needs, guidance
    with running(feedback.check), singular_statistics_reported():
        steps = Steps.on(inputs) if reuse else Steps()
        theirs, own = steps.take("the sample of pixels", surveys, (*inputs, early, late))
        scene = reference = Scene.of(own, View(cube, own.screen, guidance.excluded), bands, runner, late)
        if theirs and guidance.reference:
            reference = Scene.of(theirs, View(guidance.reference, theirs.screen), bands, runner, early)
        model, found = steps.take(_WHOLE_FIT, _fitted, (reference, scene, steps), own, method, extra_layers, lacking)
    if reuse and (model.grows_with_the_raster or len(own.screen.bands) > MOST_BANDS_KEPT):
        forget_fit()
    trim_heap()
    for line in found.notes if _WHOLE_FIT in steps.reused else ():
        feedback.log(line)
    # The caller gets the arrays of the findings, and may change them.
    scene = replace(scene, findings=deepcopy(replace(found, notes=own.notes + found.notes)), feedback=feedback)
    if _WHOLE_FIT in steps.reused:
        scene.note("The fit of the last run was reused, because the input and the settings are the same.")
    elif steps.reused:
        scene.note(f"These parts of the last run's fit were reused: {', '.join(sorted(steps.reused))}.")
    feedback.advance(1)
    return Plan(scene.view, model, extra_layers), scene


def _fitted(
    run: tuple[Scene, Scene, Steps], _survey: object, method: Method, extra_layers: frozenset[str], _lacking: object
) -> tuple[Model, Findings]:
    findings = Findings(passed_through=run[1].screen.passed_through)
    reference, scene = (replace(each, findings=findings, steps=run[2], extra_layers=extra_layers) for each in run[:2])
    return method.fit(scene) if run[0] is run[1] else method.fit_from(reference, scene), findings
