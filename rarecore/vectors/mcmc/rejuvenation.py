"""Rejuvenation: the moves of resample-move, which decorrelate duplicates of a few points.

The points sample the optimal density, or a tempered form of it. That density is often narrow in a
few directions, which forces a plain pCN move to be short in all of them. A move that holds the
narrow directions fixed can go far in the others. They are not known, so there are several kinds:

- "plain" holds nothing fixed.
- "slope" holds the gradient of a linear fit to the heights.
- "narrow" holds the directions in which the points vary least.
- "narrow and mean" holds those, and the direction of the points' mean.
- "centred" holds nothing, and is a pCN move about the points' mean. It is for an integrand, which
  may shift the density without narrowing it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rarecore.core.run import Run, batch_slices
from rarecore.stats.covariance import Spectrum, orthonormalise
from rarecore.util.arrays import Flags, Floats
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.conditional import INITIAL_STEP_SIZE, adapt_step_size
from rarecore.vectors.mcmc.line_move import MAX_FITTED_HEIGHT, MIN_POINTS_PER_INPUT, fit_gradient
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

# These names are seeds too: another spelling would change every seeded result.
_KINDS = ("plain", "slope", "narrow", "narrow and mean", "centred")
# Tuned: a kind of move is skipped while it decorrelates less than this fraction of what the best
# kind does. Otherwise most evaluations would go to moves that achieve little.
_MIN_RELATIVE_DECORRELATION = 0.4
# Derived: stands in for minus infinity, whose product with a `beta` of 0 would be NaN.
_MIN_LOG_RATIO = -1e300


@dataclass(frozen=True)
class ParticleSet:
    """Equally weighted latent points, of a density proportional to normal * potential^beta.

    Attributes:
        latent: A row for each point.
        heights: The height of each point.
        evaluations: What the points have cost so far.
        beta: The inverse temperature. At 1, the density is the optimal one.
        step_sizes: The step size for each kind of move.
        decorrelations: For each kind, the mean fraction of autocorrelation that its last move
            removed.
        autocorrelations: Each point's correlation with where it was when last resampled, in a
            direction that no move holds fixed.
        n_moves: The number of moves that each point has tried since then.
    """

    latent: Floats
    heights: Floats
    evaluations: int
    beta: float = 1.0
    step_sizes: Mapping[str, float] = field(default_factory=dict)
    decorrelations: Mapping[str, float] = field(default_factory=dict)
    autocorrelations: Floats | float = 1.0
    n_moves: int = 0

    def select(self, rows: np.ndarray) -> "ParticleSet":
        """Return those rows, which may repeat, as a set that has made no move yet."""
        return ParticleSet(
            self.latent[rows], self.heights[rows], self.evaluations, self.beta, self.step_sizes
        )


@dataclass(frozen=True)
class _MoveBatch:
    """A batch of points that are to make one move each.

    Attributes:
        latent: A row for each point.
        heights: The height of each point.
        beta: The inverse temperature.
        fixed_directions: Orthonormal rows, along which the points do not move.
        centre: The mean of the normal distribution that the proposal keeps.
        step_size: That of the proposal.
        stream: The source of the batch's random numbers.
    """

    latent: Floats
    heights: Floats
    beta: float
    fixed_directions: Floats
    centre: Floats
    step_size: float
    stream: Stream


def rejuvenate(run: Run[VectorProblem], particles: ParticleSet, stream: Stream) -> ParticleSet:
    """Apply one plain move, and one of each other kind that has not proved poor."""
    cutoff = _MIN_RELATIVE_DECORRELATION * max(particles.decorrelations.values(), default=0)
    for kind in _KINDS:
        is_untried_or_good = particles.decorrelations.get(kind, cutoff) >= cutoff
        if kind == "plain" or is_untried_or_good:
            particles = apply_move(run, particles, stream.child(kind), kind)
    return particles


def apply_move(
    run: Run[VectorProblem], particles: ParticleSet, stream: Stream, kind: str
) -> ParticleSet:
    """Apply one move of that kind to every point, if the kind applies, and adapt its step size."""
    size, dimension = particles.latent.shape
    fixed_directions = _choose_fixed_directions(kind, particles)
    centre = np.zeros(dimension)
    if kind == "centred":
        # Within an event, moves about the points' mean would preserve an error in that mean.
        if isinstance(run.problem, VectorEvent):
            return particles
        centre = particles.latent.mean(axis=0)
    elif kind != "plain" and not 0 < len(fixed_directions) < dimension:
        return particles  # The move would be a plain one, or none at all.

    step_size = particles.step_sizes.get(kind, INITIAL_STEP_SIZE)
    batches = [
        _MoveBatch(
            particles.latent[part],
            particles.heights[part],
            particles.beta,
            fixed_directions,
            centre,
            step_size,
            stream.child(index),
        )
        for index, part in enumerate(batch_slices(size))
    ]
    latent, heights, accepted = map(np.concatenate, zip(*run.map(_move, batches), strict=True))
    correlations = np.where(accepted, 1 / math.hypot(1, step_size), 1)  # Those of a pCN move
    max_step = run.problem.distribution.max_step
    adapted_step_size = adapt_step_size(step_size, int(accepted.sum()), size, max_step)
    return replace(
        particles,
        latent=latent,
        heights=heights,
        evaluations=particles.evaluations + run.problem.evaluation_cost(size),
        step_sizes={**particles.step_sizes, kind: adapted_step_size},
        decorrelations={**particles.decorrelations, kind: 1 - float(correlations.mean())},
        autocorrelations=particles.autocorrelations * correlations,
        n_moves=particles.n_moves + 1,
    )


def _choose_fixed_directions(kind: str, particles: ParticleSet) -> Floats:
    """Return orthonormal rows for the kind to hold, without those that need more points to find."""
    latent = particles.latent
    heights = particles.heights
    has_enough_points = len(latent) >= MIN_POINTS_PER_INPUT * latent.shape[1]
    rows = latent[:0]
    if kind in ("narrow", "narrow and mean") and has_enough_points:
        rows = Spectrum.of_sample(latent).narrowest_directions
    if kind == "narrow and mean":
        rows = np.vstack([rows, latent.mean(axis=0)])
    if kind == "slope" and has_enough_points:
        has_gradient = abs(heights).max() < MAX_FITTED_HEIGHT and np.ptp(heights) > 0
        if has_gradient:
            rows = fit_gradient(latent, heights)[np.newaxis]
    return orthonormalise(rows) if len(rows) else rows


def _move(problem: VectorProblem, batch: _MoveBatch) -> tuple[Floats, Floats, Flags]:
    """Make one Metropolis-Hastings move. Return the points, their heights, and which have moved.

    The proposal keeps the normal distribution about the centre c, so the acceptance ratio is

        (potential(u') / potential(u))^beta * exp(-(u' - u) . c)
    """
    latent = batch.latent
    rng = batch.stream.generator()
    centred = latent - batch.centre
    proposed = problem.distribution.propose(centred, batch.step_size, rng) + batch.centre
    proposed -= (proposed - latent) @ batch.fixed_directions.T @ batch.fixed_directions
    heights = problem.heights(proposed, problem.score_kind_for(None))

    log_ratios = problem.log_potential(heights) - problem.log_potential(batch.heights)
    cutoffs = (proposed - latent) @ batch.centre - rng.standard_exponential(len(latent))
    accepted = (log_ratios > -np.inf) & (batch.beta * log_ratios.clip(_MIN_LOG_RATIO) > cutoffs)
    np.copyto(proposed, latent, where=~accepted[:, np.newaxis])
    return proposed, np.where(accepted, heights, batch.heights), accepted
