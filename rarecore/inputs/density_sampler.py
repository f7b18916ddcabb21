"""Find where a density lives, and how long a chain must be to give a fresh sample of it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.stats.resampling import next_tempering_step, resample
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream

LogDensity = Callable[[Floats], Floats]

_POOL = 4000
_MAX_TEMPERATURES = 500
_MAX_MOVES = 2048
# A chain has forgotten its start when no rank correlation with it is above this.
_FORGOTTEN = 0.1
# The share of the moves that take a whole difference, and so can pass from one mode to another
_WHOLE = 0.1


@dataclass(frozen=True)
class Box:
    """A support, and a broad law on it: uniform between two finite bounds, and otherwise Cauchy."""

    low: Floats
    high: Floats
    centre: Floats
    scale: Floats

    def holds(self, points: Floats) -> Flags:
        return np.logical_and.reduce((points > self.low) & (points < self.high), axis=1)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        low, high = (np.arctan((end - self.centre) / self.scale) for end in (self.low, self.high))
        points = self.centre + self.scale * np.tan(rng.uniform(low, high, (size, len(self.low))))
        closed = np.isfinite(self.high - self.low)
        points[:, closed] = rng.uniform(self.low[closed], self.high[closed], (size, closed.sum()))
        return points

    def log_density(self, points: Floats) -> Floats:
        far = ((points - self.centre) / self.scale)[:, np.isinf(self.high - self.low)]
        return -np.log1p(far**2).sum(axis=1)


def leap(points: Floats, pool: Floats, step: float, rng: np.random.Generator) -> Floats:
    """A symmetric random walk, whose steps are scaled differences between members of the pool.

    So they have the density's own shape.
    """
    size = len(points)
    ones, others = pool[rng.integers(len(pool), size=(2, size))]
    lengths = np.where(rng.random(size) < _WHOLE, 1.0, step * np.exp(rng.standard_normal(size)))
    return points + lengths[:, np.newaxis] * (ones - others)


class DensitySampler:
    """A pool of rough samples. It depends on the density alone, and is the same in every process.

    Attributes:
        mixes: Whether chains forget their start within `_MAX_MOVES`.
    """

    def __init__(self, box: Box, log_density: LogDensity) -> None:
        self._box, self._log_density = box, log_density
        self._step = 0.5 / math.sqrt(len(box.low))
        stream = Stream.from_seed(0).child("survey")
        self.pool = box.draw(_POOL, stream.generator())
        self._temper(stream)
        self._moves, self.mixes = self._settle(1.0, _MAX_MOVES, stream.child("end").generator())

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Twice the moves that forget a start, so that the pool's own errors are gone too."""
        starts = self.pool[rng.integers(_POOL, size=size)]
        return self._walk(starts, 1.0, 2 * self._moves, rng)[0]

    def _temper(self, stream: Stream) -> None:
        """From the box's law to the density, by steps that each keep half of the pool's worth."""
        beta = 0.0
        for stage in range(_MAX_TEMPERATURES):
            gains = self._log_density(self.pool) - self._box.log_density(self.pool)
            if np.isfinite(gains).sum() < 10 + 2 * len(self._box.low):
                raise ModelError(
                    "log_density is -inf nearly everywhere that it was tried. Give Density the "
                    "bounds of its support, or a centre and a scale that lead there."
                )
            rise = next_tempering_step(gains, 1 - beta)
            self.pool = self.pool[resample(rise * gains, _POOL, stream.child(stage))[0]]
            if rise == 1 - beta:
                return
            beta += rise
            self._settle(beta, 64, stream.child(stage, "moves").generator())
        raise ModelError(
            f"log_density was not reached in {_MAX_TEMPERATURES} steps of tempering. Check that "
            "its integral is finite, and give Density bounds, or a centre and a scale."
        )

    def _settle(self, beta: float, most: int, rng: np.random.Generator) -> tuple[int, bool]:
        """Tune the step, and move the pool until it has forgotten where it was."""
        for _ in range(4):
            self.pool, accepted = self._walk(self.pool, beta, 2, rng)
            self._step *= math.exp(3 * (accepted - 0.3))
        moves = 8
        while True:
            before = self._marks()
            self.pool = self._walk(self.pool, beta, moves, rng)[0]
            forgotten = (before * self._marks()).mean(axis=0).max() < _FORGOTTEN
            if forgotten or moves >= most:
                return moves, bool(forgotten)
            moves *= 2

    def _marks(self) -> Floats:
        """The ranks of each coordinate and of the density, with mean 0 and variance 1."""
        columns = np.column_stack([self.pool, self._log_density(self.pool)])
        ranks = np.array([np.searchsorted(np.sort(column), column) for column in columns.T]).T
        return (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1)

    def _walk(
        self, points: Floats, beta: float, moves: int, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        log_target = functools.partial(self._tempered, beta)
        points, logs, accepted = points.copy(), log_target(points), 0.0
        for _ in range(moves):
            moved = leap(points, self.pool, self._step, rng)
            new_logs = log_target(moved)
            taken = new_logs > logs - rng.standard_exponential(len(points))
            points[taken], logs[taken] = moved[taken], new_logs[taken]
            accepted += taken.mean() / moves
        return points, accepted

    def _tempered(self, beta: float, points: Floats) -> Floats:
        logs = self._log_density(points)
        return logs if beta == 1 else beta * logs + (1 - beta) * self._box.log_density(points)
