"""The kinds of noise that follow a sensor's lines, in the order in which they are undone."""

from __future__ import annotations

from ..noise.kind import Kind
from .broken_stripes import BrokenStripes
from .dead_lines import DeadLines
from .ripple import Ripple
from .shared_stripes import SharedStripes
from .streaks import Streaks
from .stripes import Stripes

PATTERNS: tuple[type[Kind], ...] = (DeadLines, Ripple, Streaks, SharedStripes, Stripes, BrokenStripes)
