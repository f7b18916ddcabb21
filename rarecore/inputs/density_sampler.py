"""Sample a density that is known up to a constant.

Tempered sequential Monte Carlo (SMC) first carries a pool of points from a broad distribution q to
the density f, through the densities q^(1 - beta) * f^beta. The pool is then moved until it has
mixed, which tells how long a chain must be. Each later sample is the end of such a chain, started
from a member of the pool.
"""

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

# These are all tuned.
_POOL_SIZE = 4000  # A smaller pool loses small modes, and measures autocorrelation less well.
_MAX_TEMPERATURES = 500  # Tempering would never end for a density with an infinite integral.
# Tempering needs this many points in the support, and two more for each input, to span it.
_MIN_POINTS_IN_SUPPORT = 10

# The pool has mixed when no rank autocorrelation across a run of moves is above this.
_MAX_AUTOCORRELATION = 0.1
# The runs double in length, from the first of these to the limit at the final temperature.
_MIN_MOVES = 8
_MAX_MOVES = 2048
_MAX_MOVES_IN_TEMPERING = 64

# Before those runs, the step size is multiplied a few times by exp(gain * (acceptance - target)).
_TARGET_ACCEPTANCE = 0.3
_ADAPTATION_GAIN = 3
_ADAPTATION_ROUNDS = 4
_MOVES_PER_ADAPTATION = 2

# The probability that a proposal adds an unscaled difference. Only those jump between modes.
_MODE_JUMP_PROBABILITY = 0.1


@dataclass(frozen=True)
class Box:
    """A density's support, and a broad distribution on it from which tempering starts.

    An input with two finite bounds is uniform. Any other is Cauchy, truncated to its bounds.

    Attributes:
        low: Each input's lower bound, which may be -inf.
        high: Its upper bound, which may be inf.
        centre: The location of its Cauchy distribution.
        scale: The scale of that.
    """

    low: Floats
    high: Floats
    centre: Floats
    scale: Floats

    def contains(self, points: Floats) -> Flags:
        """Return whether each point lies strictly inside the bounds."""
        return np.logical_and.reduce((points > self.low) & (points < self.high), axis=1)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draw `size` points from the broad distribution."""
        # A Cauchy variable is the tangent of a uniform angle.
        low, high = (np.arctan((end - self.centre) / self.scale) for end in (self.low, self.high))
        points = self.centre + self.scale * np.tan(rng.uniform(low, high, (size, len(self.low))))
        bounded = np.isfinite(self.high - self.low)
        shape = (size, bounded.sum())
        points[:, bounded] = rng.uniform(self.low[bounded], self.high[bounded], shape)
        return points

    def log_density(self, points: Floats) -> Floats:
        """Return the broad distribution's log density inside the bounds, up to a constant."""
        unbounded = ((points - self.centre) / self.scale)[:, np.isinf(self.high - self.low)]
        return -np.log1p(unbounded**2).sum(axis=1)


def propose_by_differences(
    points: Floats, pool: Floats, step: float, rng: np.random.Generator
) -> Floats:
    """Return the differential-evolution proposal x + gamma * (a - b) from each point x.

    Here a and b are random members of the pool, so the proposal is symmetric and has the density's
    own scales and correlations. The factor gamma is lognormal about `step`, or sometimes 1.
    """
    size = len(points)
    ones, others = pool[rng.integers(len(pool), size=(2, size))]
    is_jump = rng.random(size) < _MODE_JUMP_PROBABILITY
    factors = np.where(is_jump, 1.0, step * np.exp(rng.standard_normal(size)))
    return points + factors[:, np.newaxis] * (ones - others)


class DensitySampler:
    """Draws from a density. Its own seed is fixed, so it is the same in every process and run.

    Attributes:
        pool: Approximate samples of the density, which start the chains and shape their proposals.
        mixes: Whether chains mix within `_MAX_MOVES` moves.
    """

    def __init__(self, box: Box, log_density: LogDensity) -> None:
        self._box = box
        self._log_density = log_density
        self._step = 0.5 / math.sqrt(len(box.low))  # A first guess, which `_mix_pool` adapts
        # "survey" only labels a random stream. Another label would change seeded results.
        stream = Stream.from_seed(0).child("survey")
        self.pool = box.draw(_POOL_SIZE, stream.generator())
        self._temper(stream)
        self._moves, self.mixes = self._mix_pool(1.0, _MAX_MOVES, stream.child("end").generator())

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draw `size` points, each the end of a chain from a random member of the pool.

        The chains are twice as long as the pool needed to mix, so that its own errors fade too.
        """
        starts = self.pool[rng.integers(_POOL_SIZE, size=size)]
        return self._run_chains(starts, 1.0, 2 * self._moves, rng)[0]

    def _temper(self, stream: Stream) -> None:
        """Carry the pool to the density, by steps in beta that keep its ESS above a half."""
        beta = 0.0
        for stage in range(_MAX_TEMPERATURES):
            log_ratios = self._log_density(self.pool) - self._box.log_density(self.pool)
            if np.isfinite(log_ratios).sum() < _MIN_POINTS_IN_SUPPORT + 2 * len(self._box.low):
                raise ModelError(
                    "log_density is -inf nearly everywhere that it was tried. Give Density the "
                    "bounds of its support, or a centre and a scale that lead there."
                )
            rise = next_tempering_step(log_ratios, 1 - beta)
            self.pool = self.pool[resample(rise * log_ratios, _POOL_SIZE, stream.child(stage))[0]]
            if rise == 1 - beta:
                return
            beta += rise
            self._mix_pool(beta, _MAX_MOVES_IN_TEMPERING, stream.child(stage, "moves").generator())
        raise ModelError(
            f"log_density was not reached in {_MAX_TEMPERATURES} steps of tempering. Check that "
            "its integral is finite, and give Density bounds, or a centre and a scale."
        )

    def _mix_pool(self, beta: float, max_moves: int, rng: np.random.Generator) -> tuple[int, bool]:
        """Adapt the step size, and move the pool until it has mixed.

        Returns:
            The length of the last run of moves, and whether the pool mixed across it.
        """
        for _ in range(_ADAPTATION_ROUNDS):
            self.pool, acceptance = self._run_chains(self.pool, beta, _MOVES_PER_ADAPTATION, rng)
            self._step *= math.exp(_ADAPTATION_GAIN * (acceptance - _TARGET_ACCEPTANCE))
        moves = _MIN_MOVES
        while True:
            before = self._standardised_ranks()
            self.pool = self._run_chains(self.pool, beta, moves, rng)[0]
            autocorrelations = (before * self._standardised_ranks()).mean(axis=0)
            has_mixed = autocorrelations.max() < _MAX_AUTOCORRELATION
            if has_mixed or moves >= max_moves:
                return moves, bool(has_mixed)
            moves *= 2

    def _standardised_ranks(self) -> Floats:
        """Return the pool's ranks in each coordinate and in density, with mean 0 and variance 1."""
        columns = np.column_stack([self.pool, self._log_density(self.pool)])
        ranks = np.array([np.searchsorted(np.sort(column), column) for column in columns.T]).T
        return (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1)

    def _run_chains(
        self, points: Floats, beta: float, moves: int, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """Return the ends of Metropolis chains from the points, and their acceptance rate."""
        log_target = functools.partial(self._log_tempered_density, beta)
        logs = log_target(points)
        points = points.copy()
        acceptance = 0.0
        for _ in range(moves):
            proposed = propose_by_differences(points, self.pool, self._step, rng)
            new_logs = log_target(proposed)
            accepted = new_logs > logs - rng.standard_exponential(len(points))
            points[accepted] = proposed[accepted]
            logs[accepted] = new_logs[accepted]
            acceptance += accepted.mean() / moves
        return points, acceptance

    def _log_tempered_density(self, beta: float, points: Floats) -> Floats:
        """Return the logarithm of q^(1 - beta) * f^beta, up to a constant."""
        logs = self._log_density(points)
        return logs if beta == 1 else beta * logs + (1 - beta) * self._box.log_density(points)
