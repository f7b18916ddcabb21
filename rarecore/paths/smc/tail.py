"""Add a stage to the tail curve of `stats/tail_curve.py`, without most of the particles' scores.

For nearly every particle, it is enough to know how many of the curve's pending levels it reaches.
That takes one byte, which matters when the particles stay on their workers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rarecore.jit.compiling import inlined, package_kernel
from rarecore.paths.simulation.particles import Particles
from rarecore.paths.smc import kept, kernels
from rarecore.stats.ancestry import lineage_error_bar
from rarecore.stats.tail_curve import Outcomes, TailCurve, make_row
from rarecore.util.arrays import Floats, Integers

# For each path: how many levels it reaches, its log weight, and its ancestor, by which it is sorted
_Paths = tuple[NDArray[np.unsignedinteger], Floats, Integers]
_NO_ANCESTOR = 2**62
_NO_OUTCOMES = Outcomes(np.empty(0), np.empty(0), np.empty(0, np.int64))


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
    return kernels.count_reached(levels, scores).astype(np.min_scalar_type(len(levels)))


def _make_rows(
    tail: TailCurve, n_final: int, reach: Reach, log_weights: Floats, ancestors: Integers
) -> tuple[tuple[float, ...], ...]:
    """Return a row for each of the first `n_final` pending levels that some path has reached."""
    earlier = [part[part.scores >= tail.pending[0]] for part in tail.ended]
    ended = Outcomes.join([_NO_OUTCOMES, *earlier])
    ended = ended[np.argsort(ended.ancestors, kind="stable")]
    groups = (
        (reach.n_levels, log_weights, ancestors),
        (_count_levels(tail.pending, ended.scores), ended.log_weights, ended.ancestors),
    )
    sums = _sum_lineages(*groups, len(tail.pending))[1:].tolist()
    launched = len(ancestors)
    return tuple(
        make_row(level, *lineage_error_bar(scale + math.log(total), total**2 / squares, launched))
        for level, (scale, total, squares) in zip(tail.pending[:n_final], sums, strict=False)
        if total
    )


@package_kernel
def _sum_lineages(present: _Paths, ended: _Paths, most: int) -> Floats:
    """Sum the weight that each lineage brings to each level, by merging two sets of paths.

    Returns:
        A row for each k from 0 to `most`, about the paths that reach at least k levels. It has
        their greatest log weight, then the sum of their lineages' weights in that unit, and then
        the sum of the squares.
    """
    scales = np.full(most + 2, -np.inf)
    for n_levels, log_weights, _ in (present, ended):
        for row in range(len(n_levels)):
            if log_weights[row] > scales[n_levels[row]]:
                scales[n_levels[row]] = log_weights[row]
    factors = np.zeros(most + 1)  # From the unit of k + 1 to that of k
    for k in range(most, -1, -1):
        scales[k] = max(scales[k], scales[k + 1])
        if scales[k + 1] > -np.inf:
            factors[k] = math.exp(scales[k + 1] - scales[k])
    sums = np.zeros((most + 1, 3))
    for k in range(most + 1):  # Assigning a slice would take numba seconds to compile.
        sums[k, 0] = scales[k]
    of_lineage = np.zeros(most + 1)  # The weight of its paths that reach exactly k levels
    row = ended_row = 0
    while row < len(present[0]) or ended_row < len(ended[0]):
        lineage = min(_ancestor(present, row), _ancestor(ended, ended_row))
        row = _add_lineage(present, row, lineage, scales, of_lineage)
        ended_row = _add_lineage(ended, ended_row, lineage, scales, of_lineage)
        weight = 0.0
        for k in range(most, -1, -1):
            weight = weight * factors[k] + of_lineage[k]
            of_lineage[k] = 0.0
            sums[k, 1] += weight
            sums[k, 2] += weight * weight
    return sums


@inlined
def _ancestor(paths: _Paths, row: int) -> int:
    """Return the ancestor in a row, or `_NO_ANCESTOR` past the last."""
    ancestors = paths[2]
    return ancestors[row] if row < len(ancestors) else _NO_ANCESTOR


@inlined
def _add_lineage(paths: _Paths, row: int, lineage: int, scales: Floats, weights: Floats) -> int:
    """Add the lineage's paths, which start at this row, to `weights`. Return the next row."""
    n_levels, log_weights, ancestors = paths
    while row < len(ancestors) and ancestors[np.uint64(row)] == lineage:
        k = n_levels[np.uint64(row)]
        gap = log_weights[np.uint64(row)] - scales[k]
        weights[k] += math.exp(gap) if gap else 1.0  # In plain splitting, the weights are equal.
        row += 1
    return row
