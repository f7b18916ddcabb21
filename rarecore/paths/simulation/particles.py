"""Particles, and the one interface behind which they move."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rarecore.paths.simulation.importance_table import Guide
from rarecore.util.arrays import Floats, Integers

# More steps than any path takes, and still safe to add to.
NEVER = 2**62

# A living particle's height is kept within this, since the infinities mean hit and dead.
HIGHEST = sys.float_info.max

# Between two steps a Brownian path reaches this many of a step's standard deviations further, in
# effect, than at the steps: -zeta(1/2) / sqrt(2 pi) (Jacquemart 2014, section 5.2).
OVERSHOOT = 0.5825971579390107

# The `columns` of particles, as kernels take them
Columns = tuple[Floats, Integers, Floats, Floats]


@dataclass(frozen=True)
class Particles:
    """Paths in progress, by their present alone: memory never grows with their length.

    Attributes:
        states: One row a particle.
        steps: How many steps each has taken.
        heights: The importance of each. inf: it has hit the event. -inf: it has died, at the
            horizon or by `stop`. NaN: it has just been launched, and not yet looked at.
        scores: The outcome so far, turned to rise toward the event: the greatest score on the path,
            or for a terminal event the score at the horizon, and -inf before it.
    """

    states: Floats
    steps: Integers
    heights: Floats
    scores: Floats

    @staticmethod
    def at(states: Floats) -> "Particles":
        """Newly launched, at time 0."""
        size = len(states)
        return Particles(
            states, np.zeros(size, np.int64), np.full(size, np.nan), np.full(size, -np.inf)
        )

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: Any) -> "Particles":
        return Particles(*(column[index] for column in self.columns))

    def blank(self) -> "Particles":
        """Room for as many."""
        return Particles(*(np.empty(column.shape, column.dtype) for column in self.columns))

    def copy(self) -> "Particles":
        return Particles(*(column.copy() for column in self.columns))

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.states, self.steps, self.heights, self.scores

    @property
    def alive(self) -> NDArray[np.bool_]:
        """Neither hit nor dead."""
        return np.isfinite(self.heights)

    @property
    def hit(self) -> NDArray[np.bool_]:
        return self.heights == np.inf

    @staticmethod
    def join(parts: Sequence["Particles"]) -> "Particles":
        if len(parts) == 1:
            return parts[0]
        return Particles(*map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))


@dataclass(frozen=True)
class StageSpec:
    """How far to move: until a particle's height, measured by `guide`, reaches `level`.

    Attributes:
        steps: The most that a particle takes.
        threshold: Replaces the event's, for the score turned to rise toward it.
    """

    level: float
    guide: Guide
    steps: int = NEVER
    threshold: float | None = None

    @property
    def is_timed(self) -> bool:
        return self.steps < NEVER


@dataclass(frozen=True)
class Propagated:
    """Particles after a leg, the greatest height of each on the way, and the steps it took."""

    particles: Particles
    peaks: Floats
    evaluations: int

    @staticmethod
    def join(parts: Sequence["Propagated"]) -> "Propagated":
        if len(parts) == 1:
            return parts[0]
        return Propagated(
            Particles.join([part.particles for part in parts]),
            np.concatenate([part.peaks for part in parts]),
            sum(part.evaluations for part in parts),
        )


class Propagator(Protocol):
    """Moves each particle until it reaches the leg's level, hits the event or dies.

    It leaves its argument as it was, so a batch can be run twice.

    Attributes:
        in_turn: It finishes each particle before the next, rather than stepping all together.
    """

    in_turn: bool

    def __call__(
        self, particles: Particles, leg: StageSpec, rng: np.random.Generator
    ) -> Propagated: ...
