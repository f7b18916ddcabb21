"""Particles, and the one interface behind which they move."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# A living particle's height is kept within this, since the infinities mean hit and dead.
HIGHEST = sys.float_info.max

# Between two steps a Brownian path reaches this many of a step's standard deviations further, in
# effect, than at the steps: -zeta(1/2) / sqrt(2 pi) (Jacquemart 2014, section 5.2).
OVERSHOOT = 0.5825971579390107


@dataclass(frozen=True)
class Particles:
    """Paths in progress, by their present alone: memory never grows with their length.

    Attributes:
        states: One row a particle.
        steps: How many steps each has taken.
        heights: The importance of each. inf: it has hit the event. -inf: it has died, at the
            horizon or by `stop`. NaN: it has just been launched, and not yet looked at.
    """

    states: Floats
    steps: Integers
    heights: Floats

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: Any) -> "Particles":
        return Particles(self.states[index], self.steps[index], self.heights[index])

    def copy(self) -> "Particles":
        return Particles(self.states.copy(), self.steps.copy(), self.heights.copy())

    @property
    def hit(self) -> NDArray[np.bool_]:
        return self.heights == np.inf

    @staticmethod
    def join(parts: Sequence["Particles"]) -> "Particles":
        if len(parts) == 1:
            return parts[0]
        return Particles(
            np.concatenate([part.states for part in parts]),
            np.concatenate([part.steps for part in parts]),
            np.concatenate([part.heights for part in parts]),
        )


@dataclass(frozen=True)
class Leg:
    """How far to move: until a particle's height, measured by `guide`, reaches `level`."""

    level: float
    guide: str


@dataclass(frozen=True)
class Moved:
    """Particles after a leg, the greatest height of each on the way, and the steps it took."""

    particles: Particles
    peaks: Floats
    evaluations: int


class Mover(Protocol):
    """Moves each particle until it reaches the leg's level, hits the event or dies.

    It leaves its argument as it was, so a batch can be run twice.
    """

    def __call__(self, particles: Particles, leg: Leg, rng: np.random.Generator) -> Moved: ...
