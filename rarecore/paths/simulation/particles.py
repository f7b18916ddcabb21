"""Particles, and the interface of the propagators that simulate them."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from rarecore.core.keeping import Gatherable
from rarecore.paths.simulation.importance_table import Importance
from rarecore.util.arrays import Floats, Integers

# More steps than any path takes. Adding a step count to it still fits in 64 bits.
NO_STEP_LIMIT = 2**62

# A living particle's height is clipped to plus or minus this, as the infinities mean hit and dead.
MAX_HEIGHT = sys.float_info.max

# The constant of the continuity correction, -zeta(1/2) / sqrt(2 pi) (Jacquemart 2014, section 5.2).
# A Brownian path can cross a boundary and return between two steps. Moving the boundary nearer by
# this many standard deviations of one step makes up for that, to first order.
OVERSHOOT = 0.5825971579390107

# The states, steps, heights and scores of particles, as compiled kernels take them.
Columns = tuple[Floats, Integers, Floats, Floats]


@dataclass(frozen=True)
class Particles:
    """Paths in progress. Only their present is held, so memory does not grow with their length.

    Attributes:
        states: One row for each particle.
        steps: How many steps each has taken.
        heights: The signed importance of each. It is inf if the particle has hit the event, and
            -inf if it has died. It is NaN at the start, until a propagator computes it.
        scores: The outcome so far, signed to rise toward the event: the greatest score on the path,
            or for a terminal event the score at the horizon, and -inf before it.
    """

    states: Floats
    steps: Integers
    heights: Floats
    scores: Floats

    @staticmethod
    def at(states: Floats) -> "Particles":
        """Return new particles in these states, at time 0."""
        size = len(states)
        return Particles(
            states, np.zeros(size, np.int64), np.full(size, np.nan), np.full(size, -np.inf)
        )

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: Any) -> Self:
        """Return the particles that a slice, a mask or an array of rows picks."""
        return type(self)(*(column[index] for column in self.columns))

    def take(self, rows: Integers) -> "Particles":
        """Return the particles in these rows, which may repeat, without copying them yet."""
        return (_JumpCopies if isinstance(self, JumpParticles) else Copies)(self, rows)

    def gather(self) -> "Particles":
        """Return the particles as plain arrays, which these already are."""
        return self

    def empty_like(self, size: int | None = None) -> Self:
        """Return uninitialised arrays for as many particles, or else for `size` of them."""
        size = len(self) if size is None else size
        return type(self)(*(np.empty((size, *c.shape[1:]), c.dtype) for c in self.columns))

    def copy(self) -> Self:
        """Return the same particles in arrays of their own."""
        return type(self)(*(column.copy() for column in self.columns))

    @property
    def columns(self) -> tuple[Any, ...]:
        """The arrays, in the order of the fields."""
        return self.states, self.steps, self.heights, self.scores

    @property
    def alive(self) -> NDArray[np.bool_]:
        """Which particles have neither hit the event nor died."""
        return np.isfinite(self.heights)

    @property
    def hit(self) -> NDArray[np.bool_]:
        """Which particles have hit the event."""
        return self.heights == np.inf

    @staticmethod
    def join(parts: Sequence["Particles"]) -> "Particles":
        """Concatenate batches of particles, in order."""
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(part.columns for part in parts), strict=True)
        return type(parts[0])(*map(np.concatenate, columns))


@dataclass(frozen=True)
class JumpParticles(Particles):
    """The particles of a jump process, whose times do not follow from their steps.

    A step is one wait. It ends in a jump, at the horizon, or at the time at which a stage ends.

    Attributes:
        times: The present time of each. It is inf for one that has died in a state with no way
            out, for lack of a horizon.
        jump_times: The time of its last jump, or 0 before the first. The rates are those of then.
    """

    times: Floats
    jump_times: Floats

    @staticmethod
    def at(states: Floats) -> "JumpParticles":
        """Return new particles in these states, at time 0."""
        new, zeros = Particles.at(states), np.zeros(len(states))
        return JumpParticles(states, new.steps, new.heights, new.scores, zeros, zeros.copy())

    @property
    def columns(self) -> tuple[Any, ...]:
        """The arrays, in the order of the fields."""
        return *super().columns, self.times, self.jump_times


class Copies(Particles, Gatherable):
    """The result of a selection, which can be read as any particles are.

    A column is copied only when it is read. The compiled loops read the originals instead,
    which saves up to a tenth of the time of a short stage.

    Attributes:
        originals: The particles before the selection.
        rows: The row of each copy's original.
    """

    originals: Particles
    rows: Integers

    def __init__(self, originals: Particles, rows: Integers) -> None:
        vars(self).update(originals=originals, rows=rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getattr__(self, name: str) -> NDArray[Any]:
        """Return the column of this name, and cache it."""
        if name not in self.__dataclass_fields__:
            raise AttributeError(name)
        return vars(self).setdefault(name, getattr(self.originals, name).take(self.rows, axis=0))

    def __getitem__(self, index: Any) -> Any:
        """Return the chosen particles: for a slice, as `Copies` again."""
        chosen = type(self)(self.originals, self.rows[index])
        return chosen if isinstance(index, slice) else chosen.gather()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as plain particles, so that a batch does not carry all the originals."""
        return type(self.originals), self.columns

    def take(self, rows: Integers) -> Particles:
        """Return the particles in these rows, as copies of the same originals."""
        return self.originals.take(self.rows[rows])

    def gather(self) -> Any:
        """Return the particles in arrays of their own."""
        originals = self.originals
        return type(originals)(*(column.take(self.rows, axis=0) for column in originals.columns))

    copy = gather


class _JumpCopies(Copies, JumpParticles):
    """The same for a jump process, with its further columns."""


@dataclass(frozen=True)
class StageSpec:
    """Where a propagation stops, for a particle that has neither hit the event nor died.

    Attributes:
        level: The particle stops once its height reaches this. If it is inf, no level stops it.
        importance: Which importance function gives the heights.
        steps: The particle stops after this many steps, at the latest.
        threshold: Replaces the event's signed threshold. If it is inf, no finite score is a hit.
        until: The particle stops at this time, at the latest. It is for a jump process only.
    """

    level: float
    importance: Importance
    steps: int = NO_STEP_LIMIT
    threshold: float | None = None
    until: float = math.inf

    @property
    def is_timed(self) -> bool:
        """Whether the number of steps or the time is limited."""
        return self.steps < NO_STEP_LIMIT or self.until < math.inf

    def moves(self, particles: Particles) -> NDArray[np.bool_]:
        """Return which of the particles have yet to reach the end of this stage."""
        moves = (particles.heights < self.level) & (particles.heights > -np.inf)
        if isinstance(particles, JumpParticles):
            moves &= particles.times < self.until
        return moves


@dataclass(frozen=True)
class Propagated:
    """The result of a propagation.

    Attributes:
        particles: Where they stopped.
        peaks: The greatest height of each on the way, its first included. It is inf for a hit.
        evaluations: The steps that they took, in all.
    """

    particles: Particles
    peaks: Floats
    evaluations: int

    @staticmethod
    def join(parts: Sequence["Propagated"]) -> "Propagated":
        """Concatenate the results of several batches, in order."""
        if len(parts) == 1:
            return parts[0]
        return Propagated(
            Particles.join([part.particles for part in parts]),
            np.concatenate([part.peaks for part in parts]),
            sum(part.evaluations for part in parts),
        )


class Propagator(Protocol):
    """Simulates the particles of one event, with one importance function.

    Attributes:
        is_sequential: Whether it finishes each particle before it starts the next. Otherwise it
            steps all together. That decides the order in which it draws random numbers.
    """

    is_sequential: bool

    def __call__(
        self, particles: Particles, spec: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        """Simulate each particle until `spec` stops it, or it hits the event or dies.

        The argument is left as it is, so that a batch can be run twice.
        """
