"""Noise whose level varies across the scene, alike in all bands.

What the scene's components leave is noise, in dozens of bands, so each tile can map its own level. The centred
spectra are divided by it, which keeps them in the scene's subspace.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.cube import Array
from ..core.scene import Scene
from .evidence import Evidence
from .kind import Kind
from .local_noise import RADIUS, NoiseMeter, local_median
from .piece import Piece

_LEAST_SPREAD = 0.06
"""Of the level's logarithm. Evening out less gains under 0.05 dB."""
_CHANCE_RATIO = 3
_UNSEEN = 1.5
"""How far the level may go beyond the range that the sample shows."""


@dataclass(frozen=True)
class Level(Kind):
    meter: NoiseMeter
    unit: float
    """The meter's reading at the scene's root mean square level."""
    lowest: float
    highest: float

    halo = RADIUS + 1

    @classmethod
    def detect(cls, evidence: Evidence) -> bool:
        return evidence.shows_noise_alone and evidence.count >= 4 * (2 * RADIUS + 1) ** 2

    @classmethod
    def estimate(cls, evidence: Evidence) -> Level | None:
        """The map must vary three times as much as chance makes it, which even noise all but never does."""
        readings = _read(meter := NoiseMeter.of(evidence), evidence)
        chance = evidence.sharing.redundancy**0.5 / np.sqrt(len(meter.bands)) / (2 * RADIUS + 1)
        varies = len(readings) and np.log(readings).std() > max(_LEAST_SPREAD, _CHANCE_RATIO * chance)
        return cls._of(meter, readings) if varies else None

    @classmethod
    def _of(cls, meter: NoiseMeter, readings: Array) -> Level:
        unit = float(np.sqrt(np.mean(readings**2)))
        return cls(meter, unit, *np.quantile(readings / unit, [0.005, 0.995]).tolist())

    @classmethod
    def carried_over(cls, learned: Kind | None, teacher: Evidence, own: Evidence) -> list[Kind]:
        """The teacher's meter tells how loud the cube is, in the teacher's terms. Alike and even, it needs none."""
        if not teacher.shows_noise_alone:
            return super().carried_over(learned, teacher, own)
        level = (
            learned if isinstance(learned, Level) else cls._of(meter := NoiseMeter.of(teacher), _read(meter, teacher))
        )
        readings = _read(level.meter, own) / level.unit
        if not len(readings):
            return super().carried_over(learned, teacher, own)
        if not learned and np.sqrt(np.mean(np.log(readings) ** 2)) < 2 * _LEAST_SPREAD:
            return []
        lowest, highest = np.quantile(readings, [0.005, 0.995]).tolist()
        return [replace(level, lowest=min(lowest, level.lowest), highest=max(highest, level.highest))]

    def remove(self, piece: Piece) -> None:
        reading = local_median(self.meter.size(piece.data, piece.valid)) / np.float32(self.unit)
        level = np.clip(np.nan_to_num(reading, nan=1), self.lowest / _UNSEEN, self.highest * _UNSEEN)
        piece.maps[Level] = level
        piece.note_level(level)
        self._scale(piece.edit(), 1 / level)

    def restore(self, signal: Array, piece: Piece) -> None:
        self._scale(signal, piece.tile.crop(piece.maps[Level]))

    def restore_error(self, error: Array, signal: Array, piece: Piece) -> None:
        error *= piece.tile.crop(piece.maps[Level])

    def _scale(self, data: Array, factor: Array) -> None:
        for band, mean in zip(data, self.meter.projector.mean[:, 0]):
            band -= mean
            band *= factor
            band += mean

    def describe(self, scene: Scene) -> None:
        scene.note(
            f"The noise level varies across the scene, from {self.lowest:.2f} to {self.highest:.2f} times its mean."
        )


def _read(meter: NoiseMeter, evidence: Evidence) -> Array:
    readings = local_median(meter.size(evidence.data, evidence.valid))[evidence.valid]
    readings = readings[readings > 0]
    if len(readings) and evidence.is_stabilised:
        # Below a photon or so the stabiliser leaves less noise, and what is left is far from Gaussian.
        readings = np.maximum(readings, np.median(readings))
    return np.asarray(readings)
