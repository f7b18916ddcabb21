"""Refine a pilot whose moves have not mixed it along the directions that matter.

Where the optimal density is narrow in several directions, or curved, only those moves get far that
hold the pilot's own narrowest directions and its mean fixed. They keep the errors in just those.
On `quadratic` the mean stays about 3 units off, and on `banana` the ends of the ridge stay empty.

If the function depends on few directions, importance sampling within their span has even weights.
So rounds of it fit a mixture there, each to the draws of all the rounds so far, which are weighted
as if from the average of the rounds' proposals. The weighted draws give the new pilot. The mixture
joins the defensive part of the estimate's proposal, and so limits the weights along a ridge.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from rarecore.core.run import Batch, Run
from rarecore.stats.resampling import next_tempering_step, resample
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.importance.estimator import draw_weighted
from rarecore.vectors.importance.informed_subspace import MAX_RANK, find_subspace
from rarecore.vectors.importance.pilot import PilotState
from rarecore.vectors.importance.subspace_mixture import SubspaceMixture
from rarecore.vectors.mcmc.line_move import MAX_FITTED_HEIGHT
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

# The kinds of move that hold no direction fixed which is taken from the points' own positions
_SAFE_MOVES = ("plain", "slope", "centred")

# benchmarks/projected_defaults.py checks these constants.
# Tuned: a pilot is left alone if one such move removes this fraction of the autocorrelation, as it
# does for a nearly linear score. The refinement would then only add to the cost.
_MIN_DECORRELATION = 0.3
# Tuned: if the points have fewer distinct heights than this fraction of their own number, the score
# rises in steps, and calls for its gradients would be wasted.
_MIN_DISTINCT_HEIGHTS = 0.5
# Tuned: with fewer rounds, the mixture does not reach the ends of the ridge of `banana`.
_ROUNDS = 5
# Tuned: a round's draws for each point of the pilot, and at most. More add little in few directions.
_DRAWS_PER_POINT = 4
_MAX_DRAWS = 1500
# Tuned: the weights are tempered to keep this effective sample size, as a fraction of the hits.
# Otherwise the first draws beyond the pilot's reach would take over the fit.
_MIN_TEMPERED_ESS = 0.1
# Tuned: if in the end the effective sample size is a smaller fraction of the draws, the subspace
# does not explain the function, and the pilot stays as it was.
_MIN_FINAL_ESS = 0.05
# Tuned: it also stays if more than this fraction of its points outweigh every draw. They lie in a
# region that the subspace has lost.
_MAX_LOST_FRACTION = 0.02


def refine_in_subspace(run: Run[VectorProblem], state: PilotState, stream: Stream) -> PilotState:
    """Return a finished pilot with better points and a `defence`, if it needs and allows them."""
    particles = state.particles
    if state.fell_short or not _needs_refinement(run.problem, particles):
        return state
    basis, cost = find_subspace(run, particles, stream.child("gradients"))
    if basis is not None:
        points, defence, rounds_cost = _adapt(run, particles, basis, stream)
        cost += rounds_cost
        if points is not None:
            state = replace(state, refined_points=points, defence=defence)
    return replace(state, particles=replace(particles, evaluations=particles.evaluations + cost))


def _needs_refinement(problem: VectorProblem, particles: ParticleSet) -> bool:
    """Return whether the pilot may have mixed poorly, and gradients may help."""
    heights = particles.heights
    if any(particles.decorrelations.get(kind, 0) >= _MIN_DECORRELATION for kind in _SAFE_MOVES):
        return False
    if particles.latent.shape[1] <= MAX_RANK:
        # A mean has little error in so few dimensions, and a wide Gaussian bounds an event's weights.
        return not isinstance(problem, VectorEvent)
    n_distinct_points = len(np.unique(particles.latent[:, 0]))
    is_smooth = len(np.unique(heights)) > max(_MIN_DISTINCT_HEIGHTS * n_distinct_points, 1)
    return is_smooth and bool(abs(heights).max() < MAX_FITTED_HEIGHT)


def _adapt(
    run: Run[VectorProblem], particles: ParticleSet, basis: Floats, stream: Stream
) -> tuple[Floats | None, SubspaceMixture, int]:
    """Return the new pilot, or None if it is not to be trusted, the last mixture, and the cost."""
    size = len(particles.heights)
    n_draws = min(_DRAWS_PER_POINT * size, _MAX_DRAWS)
    rng = stream.child("fit").generator()
    pilot_coordinates = particles.latent @ basis.T
    mixture = SubspaceMixture.fit(basis, pilot_coordinates, np.full(size, 1 / size), rng)
    sampled: list[SubspaceMixture] = []
    hits: list[tuple[Floats, Floats]] = []
    for index in range(_ROUNDS):
        sampled.append(mixture)
        hits += run.map_batches(_draw, n_draws, stream.child("round", index), mixture)
        cost = run.problem.evaluation_cost(len(sampled) * n_draws)
        coordinates, log_potentials = map(np.concatenate, zip(*hits, strict=True))
        if len(coordinates) <= _MIN_FINAL_ESS * len(sampled) * n_draws:
            return None, mixture, cost
        log_weights = log_potentials - _log_mean_ratios(sampled, coordinates)
        power = next_tempering_step(log_weights, 1.0, _MIN_TEMPERED_ESS)
        mixture = SubspaceMixture.fit(basis, coordinates, special.softmax(power * log_weights), rng)

    weights = special.softmax(log_weights)
    is_even = 1 / (weights @ weights) >= _MIN_FINAL_ESS * _ROUNDS * n_draws
    pilot_log_weights = run.problem.log_potential(particles.heights)
    pilot_log_weights = pilot_log_weights - _log_mean_ratios(sampled, pilot_coordinates)
    has_lost_region = np.mean(pilot_log_weights > log_weights.max()) > _MAX_LOST_FRACTION
    if has_lost_region or not is_even:
        return None, mixture, cost
    rows, _ = resample(log_weights, size, stream.child("resample"))
    return mixture.complete(coordinates[rows], rng), mixture, cost


def _log_mean_ratios(mixtures: list[SubspaceMixture], coordinates: Floats) -> Floats:
    """Return the log of the mixtures' mean density over the normal's, at points of the subspace."""
    log_ratios = [mixture.within.log_ratios(coordinates) for mixture in mixtures]
    return np.logaddexp.reduce(log_ratios) - math.log(len(mixtures))


def _draw(problem: VectorProblem, batch: Batch, mixture: SubspaceMixture) -> tuple[Floats, Floats]:
    """Return the coordinates in the subspace and the log potentials of one batch's hits."""
    hits = draw_weighted(problem, mixture, batch.size, batch.stream)
    return hits.latent @ mixture.basis.T, problem.log_potential(hits.heights)
