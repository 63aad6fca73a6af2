"""What the log and the numeric outputs say of a cube's stripes."""

from __future__ import annotations

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from .stage import Pattern, Stripes

_TRACE = 0.02
"""A band that has under this share of the strongest band's pattern is not named, unless that exceeds its noise."""


def describe_stripes(stripes: Stripes, scene: Scene, sigma: Array) -> None:
    """`sigma` is that of each band's random noise."""
    if stripes.unsought:
        scene.note(f"Stripes were not looked for, because {stripes.unsought}.")
    dead_lines = stripes.dead.dead if stripes.dead else {}
    for direction, dead in dead_lines.items():
        scene.note(f"Dead lines: {dead.sum()} {direction} in all, in {scene.name_bands(dead.any(1))}.")
    striped = np.zeros(len(sigma), bool)
    for pattern in stripes.removed:
        relative = pattern.variance / sigma**2
        striped |= (bands := relative >= min(_TRACE * relative.max(), 1))
        line = pattern.words.format(course=pattern.course.in_words(), bands=scene.name_bands(bands))
        scene.note(
            f"{line} In a typical band that is {np.sqrt(np.median(relative[bands])):.2g} times the random noise."
        )
    for pattern in stripes.doubtful:
        scene.note(
            f"A pattern of lines was left because it may be ground. It runs {pattern.course.in_words()}. If it comes "
            f"from the sensor, Remove stripes with ANGLE={_angle(pattern):g} takes it out."
        )
    scene.decide(STRIPED_BANDS=int(striped.sum()), DEAD_LINES=sum(int(dead.sum()) for dead in dead_lines.values()))
    if stripes.removed:
        # Ripple's crests give the angle only where there are no stripes.
        strongest = max(stripes.removed, key=lambda each: (not each.is_ripple, np.mean(each.variance / sigma**2)))
        scene.decide(STRIPE_ANGLE=_angle(strongest))


def _angle(pattern: Pattern) -> float:
    return round(pattern.course.degrees, 2)
