"""Refine a pilot whose moves have not mixed it along the directions that matter.

Where the optimal density is narrow in several directions, or curved, only those moves get far that
hold the pilot's own narrowest directions and its mean fixed. They keep the errors in just those.
On `quadratic` the mean stays about 3 units off, and on `banana` the ends of the ridge stay empty.

If the function depends on few directions, importance sampling within their span has even weights.
So cross-entropy rounds fit a mixture there. The first ones start afresh from the standard normal
and raise a level, or an inverse temperature, since the pilot's few ancestors may all lie in one of
several regions. The others start from the pilot's points. Each fit is to the draws of all the
rounds so far, which are weighted as if from the average of the rounds' proposals.

The weighted draws give the new pilot. The mixture joins the defensive part of the estimate's
proposal, and so limits the weights along a ridge.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from rarecore.core.run import Batch, Run
from rarecore.stats.resampling import next_level, next_tempering_step, resample
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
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
# Tuned: the limit on the rounds that start afresh. It ends them where the score has a plateau.
_MAX_APPROACH_ROUNDS = 15
# Tuned: each of those raises the level to where this fraction of its draws reach. With much less,
# the draws in a smaller region are too few to get a component.
_ELITE_FRACTION = 0.2
# Tuned: the rounds after those. With fewer, the mixture does not reach the ends of `banana`.
_FINAL_ROUNDS = 4
# Tuned: for an integrand, whose weights have no bound, those rounds fit this power of the optimal
# density, which has longer tails. At 1, a sample at the end of a ridge can outweigh hundreds.
_INTEGRAND_POWER = 0.5
# Tuned: a round's draws for each point of the pilot, within limits. With fewer the mixture would be
# mostly noise, and more add little in so few directions.
_DRAWS_PER_POINT = 2
_MIN_DRAWS = 200
_MAX_DRAWS = 1000
# Tuned: the weights are tempered to keep this effective sample size, as a fraction of the hits.
# Otherwise the first draws beyond the pilot's reach would take over the fit.
_MIN_TEMPERED_ESS = 0.1
# Tuned: if in the end the effective sample size is a smaller fraction of their draws, the
# subspace does not explain the function, and the pilot stays as it was.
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
        size = min(max(_DRAWS_PER_POINT * len(particles.heights), _MIN_DRAWS), _MAX_DRAWS)
        rounds = _Rounds(run, basis, size, stream)
        _approach(rounds)
        state = _finish(rounds, state)
        cost += run.problem.evaluation_cost(len(rounds.heights))
    return replace(state, particles=replace(particles, evaluations=particles.evaluations + cost))


def _needs_refinement(problem: VectorProblem, particles: ParticleSet) -> bool:
    """Return whether the pilot may have mixed poorly, and gradients may help."""
    heights = particles.heights
    if any(particles.decorrelations.get(kind, 0) >= _MIN_DECORRELATION for kind in _SAFE_MOVES):
        return False
    if particles.latent.shape[1] <= MAX_RANK:
        # In so few dimensions a mean has little error, and an event's weights are bounded. That
        # leaves an integrand's ridge, which needs two.
        return particles.latent.shape[1] > 1 and not isinstance(problem, VectorEvent)
    n_distinct_points = len(np.unique(particles.latent[:, 0]))
    is_smooth = len(np.unique(heights)) > max(_MIN_DISTINCT_HEIGHTS * n_distinct_points, 1)
    return is_smooth and bool(abs(heights).max() < MAX_FITTED_HEIGHT)


class _Rounds:
    """The draws of all the rounds so far.

    Attributes:
        run: The run whose problem they sample.
        basis: Orthonormal rows that span the subspace.
        size: The number of draws in a round.
        stream: The source of their random numbers.
        coordinates: A row for each draw, in the subspace.
        heights: The height of each.
    """

    def __init__(self, run: Run[VectorProblem], basis: Floats, size: int, stream: Stream) -> None:
        self.run = run
        self.basis = basis
        self.size = size
        self.stream = stream
        self.coordinates = np.empty((0, len(basis)))
        self.heights = np.empty(0)
        self._mixtures: list[SubspaceMixture] = []
        self._log_sums = np.empty(0)

    def sample(self, mixture: SubspaceMixture) -> None:
        """Add a round of draws from the mixture."""
        stream = self.stream.child("round", len(self._mixtures))
        batches = self.run.map_batches(_draw, self.size, stream, mixture)
        coordinates, heights = map(np.concatenate, zip(*batches, strict=True))
        self._mixtures.append(mixture)
        earlier = np.logaddexp(self._log_sums, mixture.within.log_ratios(self.coordinates))
        self._log_sums = np.append(earlier, self.log_sums_at(coordinates))
        self.coordinates = np.vstack([self.coordinates, coordinates])
        self.heights = np.append(self.heights, heights)

    def log_sums_at(self, coordinates: Floats) -> Floats:
        """Return the logarithm of the sum of the rounds' densities over the normal's."""
        return np.logaddexp.reduce([each.within.log_ratios(coordinates) for each in self._mixtures])

    def log_weights(self, log_potentials: Floats) -> Floats:
        """Return each draw's log weight for those potentials, up to a constant."""
        return log_potentials - self._log_sums

    def fit(self, log_potentials: Floats) -> SubspaceMixture:
        """Return the mixture for those potentials of the draws, of which some must be positive."""
        is_hit = log_potentials > -np.inf
        log_weights = self.log_weights(log_potentials)[is_hit]
        # Where old rounds hold most of the hits, their slight weights must not count as uneven.
        kept = _MIN_TEMPERED_ESS * min(self.size / len(log_weights), 1)
        weights = special.softmax(next_tempering_step(log_weights, 1.0, kept) * log_weights)
        is_event = isinstance(self.run.problem, VectorEvent)
        rng = self.stream.child("fit", len(self._mixtures)).generator()
        return SubspaceMixture.fit(self.basis, self.coordinates[is_hit], weights, rng, is_event)


def _approach(rounds: _Rounds) -> None:
    """Make rounds that lead from the standard normal to the optimal density."""
    problem = rounds.run.problem
    rounds.sample(SubspaceMixture.standard(rounds.basis))
    beta = 0.0
    for _ in range(_MAX_APPROACH_ROUNDS):
        latest = rounds.heights[-rounds.size :]
        if not (latest > -np.inf).any():
            return
        if isinstance(problem, VectorEvent):
            level = min(next_level(latest, -np.inf, _ELITE_FRACTION), problem.signed_threshold)
            has_arrived = level == problem.signed_threshold
            log_potentials = np.where(rounds.heights >= level, 0.0, -np.inf)
        else:
            increase = next_tempering_step(latest, 1 - beta, _ELITE_FRACTION)
            has_arrived = increase == 1 - beta
            beta += increase
            log_potentials = beta * rounds.heights
        if has_arrived:
            return
        rounds.sample(rounds.fit(log_potentials))


def _finish(rounds: _Rounds, state: PilotState) -> PilotState:
    """Make the rounds at the optimal density. Return the refined pilot, if they bear it out."""
    log_potential = rounds.run.problem.log_potential
    size = len(state.particles.heights)
    rng = rounds.stream.child("pilot").generator()
    pilot_coordinates = state.particles.latent @ rounds.basis.T
    is_event = isinstance(rounds.run.problem, VectorEvent)
    equal = np.full(size, 1 / size)
    mixture = SubspaceMixture.fit(rounds.basis, pilot_coordinates, equal, rng, is_event)
    power = 1.0 if is_event else _INTEGRAND_POWER
    for _ in range(_FINAL_ROUNDS):
        rounds.sample(mixture)
        log_potentials = log_potential(rounds.heights)
        if not (log_potentials > -np.inf).any():
            return state
        log_normals = -(rounds.coordinates**2).sum(axis=1) / 2
        mixture = rounds.fit(power * (log_potentials + log_normals) - log_normals)

    log_weights = rounds.log_weights(log_potentials)
    weights = special.softmax(log_weights)
    is_even = 1 / (weights @ weights) >= _MIN_FINAL_ESS * _FINAL_ROUNDS * rounds.size
    of_pilot = log_potential(state.particles.heights) - rounds.log_sums_at(pilot_coordinates)
    has_lost_region = np.mean(of_pilot > log_weights.max()) > _MAX_LOST_FRACTION
    if has_lost_region or not is_even:
        return state
    rows, _ = resample(log_weights, size, rounds.stream.child("resample"))
    points = mixture.complete(rounds.coordinates[rows], rng)
    return replace(state, refined_points=points, defence=mixture)


def _draw(problem: VectorProblem, batch: Batch, mixture: SubspaceMixture) -> tuple[Floats, Floats]:
    """Return the coordinates in the subspace and the heights of one batch of draws."""
    latent = mixture.draw(batch.size, batch.stream.generator())
    return latent @ mixture.basis.T, problem.heights(latent, problem.score_kind_for(None))
