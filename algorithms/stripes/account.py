"""What the log and the numeric outputs say of a cube's stripes."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from .stage import Pattern, Stripes

_LEAST_SHARE = 0.02
"""The log names a band whose stripe-to-noise variance ratio exceeds 1, or this share of the largest band's ratio."""


def describe_stripes(stripes: Stripes, scene: Scene, sigma: Array) -> None:
    """`sigma` is the (bands,) standard deviation of the random noise."""
    if stripes.unsought:
        scene.note(f"Stripes were not looked for, because {stripes.unsought}.")
    dead_lines = stripes.dead.dead if stripes.dead else {}
    for direction, dead in dead_lines.items():
        scene.note(
            f"Dead lines hold one constant value, so they were estimated from the other bands. This was done for "
            f"{dead.sum()} {direction[:-1]}{'s' * int(dead.sum() > 1)} in total, in {scene.name_bands(dead.any(1))}."
        )
    striped = np.zeros(len(sigma), bool)
    for pattern in stripes.removed:
        relative = pattern.variance / sigma**2
        striped |= (bands := relative >= min(_LEAST_SHARE * relative.max(), 1))
        line = pattern.words.format(course=pattern.course.in_words(), bands=scene.name_bands(bands))
        size = np.sqrt(np.median(relative[bands]))
        scene.note(f"{line} This pattern, of {size:.2g} times the random noise, was removed.")
    for pattern in stripes.doubtful:
        scene.note(
            f"A pattern of lines runs {pattern.course.in_words()}. It was not removed, because it may be real detail, "
            "such as roads or crop rows. If you can see that the lines come from the sensor, run Remove stripes and "
            f"dead lines with ANGLE={_angle(pattern):g} to remove them."
        )
    scene.decide(STRIPED_BANDS=int(striped.sum()), DEAD_LINES=sum(int(dead.sum()) for dead in dead_lines.values()))
    if stripes.removed:
        # Ripple's crests give the angle only where there are no stripes.
        strongest = max(stripes.removed, key=lambda each: (not each.is_ripple, np.mean(each.variance / sigma**2)))
        scene.decide(STRIPE_ANGLE=_angle(strongest))


def _angle(pattern: Pattern) -> float:
    return round(pattern.course.degrees, 2)
