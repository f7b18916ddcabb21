"""Add a stage to the tail curve of `stats/tail_curve.py`, without most of the particles' scores.

For nearly every particle, it is enough to know how many of the curve's pending levels it reaches.
That takes one byte, which matters when the particles stay on their workers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rarecore.jit.compiling import package_kernel
from rarecore.paths.simulation.particles import Particles
from rarecore.paths.smc import kept
from rarecore.stats.ancestry import lineage_error_bar
from rarecore.stats.tail_curve import Outcomes, TailCurve, make_row
from rarecore.util.arrays import Floats, Integers


@dataclass(frozen=True)
class Reach:
    """How far the scores of some propagated particles have come.

    Attributes:
        n_levels: For each particle, how many of the pending levels its score reaches.
        settled: The lowest score of a living particle. A path's outcome never falls, so the curve
            is final up to there.
        floor: The stage's level. When the score ranks the particles, `settled` is no lower.
        dead_rows: The rows of the few dead particles whose scores reach `floor`. Later levels may
            lie below those scores.
        dead_scores: Their scores.
    """

    n_levels: NDArray[np.unsignedinteger]
    settled: float
    floor: float
    dead_rows: Integers
    dead_scores: Floats

    @staticmethod
    def of(particles: Particles, pending: Floats, floor: float) -> "Reach":
        """Return the reach of particles that have just been propagated."""
        scores = particles.scores
        settled = float(scores.compress(particles.alive).min(initial=np.inf))
        rows = np.flatnonzero((particles.heights == -np.inf) & (scores >= floor))
        return Reach(_count_levels(pending, scores), settled, floor, rows, scores[rows])

    @staticmethod
    def join(parts: Sequence["Reach"]) -> "Reach":
        """Concatenate the reaches of several batches, in order."""
        starts = np.cumsum([0, *(len(part.n_levels) for part in parts[:-1])])
        return Reach(
            np.concatenate([part.n_levels for part in parts]),
            min(part.settled for part in parts),
            parts[0].floor,
            np.concatenate([p.dead_rows + start for p, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.dead_scores for part in parts]),
        )


def add_stage(
    tail: TailCurve, reach: Reach, particles: Particles, log_weights: Floats, ancestors: Integers
) -> TailCurve:
    """Return what `TailCurve.add_stage` does, for a propagated population before its selection."""
    n_final = int(tail.pending.searchsorted(reach.settled, side="right"))
    drops_ended = tail.drops_ended and n_final > 0
    if drops_ended and reach.settled >= reach.floor:
        dead, scores = reach.dead_rows, reach.dead_scores
    else:
        dead = np.flatnonzero(~kept.survived(particles))
        scores = particles.scores[dead]
    ended = (*tail.ended, Outcomes(scores, log_weights[dead], ancestors[dead]))
    if drops_ended:
        still_needed = (part[part.scores >= reach.settled] for part in ended)
        ended = tuple(part for part in still_needed if len(part.scores))
    rows = _make_rows(tail, n_final, reach, log_weights, ancestors) if n_final else ()
    return TailCurve(tail.drops_ended, ended, tail.pending[n_final:], tail.rows + rows)


def _count_levels(levels: Floats, scores: Floats) -> NDArray[np.unsignedinteger]:
    """Return how many of the rising levels each score reaches, in the smallest type for that."""
    return levels.searchsorted(scores, side="right").astype(np.min_scalar_type(len(levels)))


def _make_rows(
    tail: TailCurve, n_final: int, reach: Reach, log_weights: Floats, ancestors: Integers
) -> tuple[tuple[float, ...], ...]:
    """Return a row for each of the first `n_final` pending levels that some path has reached."""
    launched = len(ancestors)
    n_levels = reach.n_levels
    earlier = [part[part.scores >= tail.pending[0]] for part in tail.ended]
    if any(len(part.scores) for part in earlier):
        ended = Outcomes.join(earlier)
        ancestors = np.append(ancestors, ended.ancestors)
        order = np.argsort(ancestors, kind="stable")
        ancestors = ancestors[order]
        n_levels = np.append(n_levels, _count_levels(tail.pending, ended.scores))[order]
        log_weights = np.append(log_weights, ended.log_weights)[order]
    sums = _sum_lineages(n_levels, log_weights, ancestors, len(tail.pending))[1:].tolist()
    return tuple(
        make_row(level, *lineage_error_bar(scale + math.log(total), total**2 / squares, launched))
        for level, (scale, total, squares) in zip(tail.pending[:n_final], sums, strict=False)
        if total
    )


@package_kernel
def _sum_lineages(
    n_levels: NDArray[np.unsignedinteger], log_weights: Floats, ancestors: Integers, most: int
) -> Floats:
    """Sum the weight that each lineage brings to each level, in one pass over sorted ancestors.

    Returns:
        A row for each k from 0 to `most`, about the particles that reach at least k levels. It has
        their greatest log weight, then the sum of their lineages' weights in that unit, and then
        the sum of the squares.
    """
    scales = np.full(most + 2, -np.inf)
    for row in range(len(n_levels)):
        scales[n_levels[row]] = max(scales[n_levels[row]], log_weights[row])
    factors = np.zeros(most + 1)  # From the unit of k + 1 to that of k
    for k in range(most, -1, -1):
        scales[k] = max(scales[k], scales[k + 1])
        if scales[k + 1] > -np.inf:
            factors[k] = math.exp(scales[k + 1] - scales[k])
    sums = np.zeros((most + 1, 3))
    sums[:, 0] = scales[:-1]
    of_lineage = np.zeros(most + 1)  # The weight of its particles that reach exactly k levels
    for row in range(len(n_levels)):
        gap = log_weights[row] - scales[n_levels[row]]
        of_lineage[n_levels[row]] += math.exp(gap) if gap else 1.0  # Splitting's weights are equal.
        if row + 1 == len(n_levels) or ancestors[row + 1] != ancestors[row]:
            weight = 0.0
            for k in range(most, -1, -1):
                weight = weight * factors[k] + of_lineage[k]
                of_lineage[k] = 0.0
                sums[k, 1] += weight
                sums[k, 2] += weight * weight
    return sums
