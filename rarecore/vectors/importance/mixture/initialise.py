"""Initialisation: find the regions that carry the answer, before any mixture has been sampled.

`init` and `step` drive particles to the optimal density, `collect_sample` pools them, and
`find_clusters` divides them into clusters and adds those that a mode search finds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rarecore.core.run import Run
from rarecore.core.targets import Quantile, Target
from rarecore.stats.resampling import resample
from rarecore.util.arrays import Floats, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.importance.mixture import clusters, cut_set_clusters
from rarecore.vectors.importance.mixture.clusters import Cluster
from rarecore.vectors.importance.mixture.gaussians import GaussianMixture, fit_mixture
from rarecore.vectors.importance.mixture.lost_cut_sets import search_lost
from rarecore.vectors.importance.mixture.mode_search import search_modes
from rarecore.vectors.importance.pilot import MOVES_PER_TEMPERATURE, AdaptiveSource, PilotState
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.mcmc.rejuvenation import ParticleSet, rejuvenate
from rarecore.vectors.problems.base import ScoreKind, VectorProblem
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.problems.structures import MAX_CUT_SETS
from rarecore.vectors.problems.system_event import SystemEvent
from rarecore.vectors.splitting import system
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation
from rarecore.vectors.splitting.system import SplittingState

# Tuned: each event of a union gets its own splitting run, if there are at most this many. More
# would cost too much, so they share one run on their greatest margin.
MAX_UNION_EVENTS = 32
# Tuned: the particles are divided among those runs, but into no more parts than this. A run with
# fewer particles would too often lose its event.
_MAX_PARTICLE_PARTS = 4
# Tuned: one of those runs is stopped once it is this much rarer than an event that another has
# reached, in log probability. It could add little to the answer.
_LOG_NEGLIGIBLE = math.log(1e-4)
# Tuned: a quantile's mixture is fitted to an event this many times as likely. Otherwise it would
# draw too few samples below the quantile, where its interval begins.
_QUANTILE_PROBABILITY_FACTOR = 2.0
# Tuned: the search for points where an integrand is positive is given up after this many
# evaluations for each particle. The mode search goes further out at less cost.
_MAX_DRAWS_PER_PARTICLE = 50

# Tuned: limits on the mode searches here, and on the clusters after which none follows. Each
# cluster adds to the cost of every density.
_MAX_SEARCHES = 3
_MAX_CLUSTERS = 400
# Tuned: a search that finds no more new clusters than this probably leaves few others. One that
# finds many has seen only a sample of them.
_FEW_NEW_CLUSTERS = 3
# Tuned: the size of a mode search, as a fraction of the number of particles.
_SEARCH_FRACTION = 0.75
# Tuned: a search cannot measure masses. Until a round does, its clusters together get 1 / e of a
# reference mass: enough to be sampled, and too little to take most samples from the known ones.
NEW_CLUSTERS_LOG_MASS = -1

# Tuned: more clusters than this are not rejuvenated, since each costs as much as a pilot.
_MAX_REJUVENATED_CLUSTERS = 12
# Tuned: the number of points in a rejuvenated cluster. With fewer, its mean would stay noisy.
_MIN_REJUVENATED_POINTS = 300
_REJUVENATED_POINTS_PER_INPUT = 5
# Tuned: rejuvenation ends below this mean autocorrelation, or after this many moves. Both are less
# strict than for a pilot, since cross-entropy rounds follow.
_MIXED_AUTOCORRELATION = 0.25
_MAX_MOVES = 24
# Derived: a call of `rejuvenate` makes up to this many moves for an event, and one more otherwise.
_MOVES_PER_SWEEP = 4
# Tuned: rejuvenation does not begin unless the budget covers this many such calls.
_MIN_SWEEPS = 2


@dataclass(frozen=True)
class InitState:
    """Particles on their way to the optimal density.

    Attributes:
        splittings: For an event, its subset simulation, or one for each event of a small union.
        tempering: For an integrand, the state of the tempering.
        done: Whether the particles have arrived, or have been given up.
    """

    splittings: tuple[SplittingState, ...] = ()
    tempering: PilotState | None = None
    done: bool = False

    @property
    def evaluations(self) -> int:
        """The cost so far."""
        of_tempering = self.tempering.particles.evaluations if self.tempering else 0
        return sum(splitting.evaluations for splitting in self.splittings) + of_tempering


@dataclass(frozen=True)
class InitialSample:
    """What the particles of the initialisation have found.

    Attributes:
        particles: Equally weighted points of about the optimal density. There may be none.
        log_mass: The logarithm of splitting's estimate of the probability, which may be too low.
            For separate events it is that of the likeliest. NaN if there is no estimate.
        level: The height at which the event begins, or the one chosen for a quantile. NaN for an
            integrand.
        by_cut_set: For a system, the clusters of each cut set's own run, of total mass 1.
        lost: For a system, the events whose runs found nothing, though they might have mattered.
    """

    particles: ParticleSet
    log_mass: float = math.nan
    level: float = math.nan
    by_cut_set: dict[int, list[Cluster]] = field(default_factory=dict)
    lost: tuple[int, ...] = ()


def init(run: Run[Any], size: int) -> InitState:
    """Return the state before the first stage, with about `size` particles.

    Each event of a small union gets its own splitting run, since their scores may be in any units.
    So does each cut set of a system, which a likelier start in another would otherwise hide.
    """
    event = run.problem
    if not isinstance(event, VectorEvent):
        return InitState(tempering=AdaptiveSource(size).init(run))
    score_kinds = _choose_score_kinds(event, run.target)
    size_of_each = size // min(len(score_kinds), _MAX_PARTICLE_PARTS)
    return InitState(
        tuple(system.init(_splitting_run(run, kind), size_of_each, kind) for kind in score_kinds)
    )


def _choose_score_kinds(event: VectorEvent, target: Target | None) -> list[ScoreKind]:
    """Return the kinds of score that each get a splitting run."""
    if isinstance(event, Union) and not target:
        possible_events = np.flatnonzero(event.possible).tolist()
        limit = MAX_CUT_SETS if isinstance(event, SystemEvent) else MAX_UNION_EVENTS
        if 1 <= len(possible_events) <= limit:
            return list(possible_events)
    return [event.score_kind_for(target)]


def particle_cost(problem: VectorProblem) -> int:
    """Return the evaluations that each of `init`'s `size` particles takes in a stage, at most.

    A system's runs can together cost far more than one run on the whole, since its cut sets share
    their parts, or one function that gives them all.
    """
    cost = problem.evaluation_cost(1)
    if not isinstance(problem, SystemEvent):
        return cost
    of_all_runs = sum(map(problem.calls_per_point, _choose_score_kinds(problem, None)))
    return max(cost, of_all_runs // _MAX_PARTICLE_PARTS)


def step(run: Run[Any], state: InitState, size: int) -> InitState:
    """Take one stage of the tempering, or of each splitting run that is still worth continuing."""
    if state.tempering:
        tempering = AdaptiveSource(size).step(run, state.tempering)
        particles = tempering.particles
        has_started = len(particles.heights) == size
        gives_up = not has_started and particles.evaluations > _MAX_DRAWS_PER_PARTICLE * size
        has_moved = particles.n_moves >= MOVES_PER_TEMPERATURE
        has_arrived = has_started and particles.beta == 1 and has_moved
        return InitState(tempering=tempering, done=tempering.done or gives_up or has_arrived)

    splittings = list(state.splittings)
    for index in _find_active(splittings):
        own_run = _splitting_run(run, splittings[index].score_kind)
        splittings[index] = SubsetSimulation().pilot_step(own_run, splittings[index])
    return InitState(tuple(splittings), done=not _find_active(splittings))


def _find_active(splittings: list[SplittingState]) -> list[int]:
    """Return the indices of the runs that have not ended, and whose events may still matter."""
    log_cutoff = _find_log_cutoff(splittings)
    return [
        index
        for index, splitting in enumerate(splittings)
        if not splitting.done and splitting.log_probability > log_cutoff
    ]


def _find_lost(splittings: Sequence[SplittingState]) -> tuple[int, ...]:
    """Return the events whose runs ended with no hit, and did not show them to be negligible."""
    log_cutoff = _find_log_cutoff(splittings)
    return tuple(
        splitting.score_kind
        for splitting in splittings
        if isinstance(splitting.score_kind, int)
        and splitting.done
        and splitting.heights.max() < 0
        and splitting.log_probability > log_cutoff
    )


def _find_log_cutoff(splittings: Sequence[SplittingState]) -> float:
    """Return the log probability below which an event is negligible beside one that is reached."""
    ended = [splitting.stages[-1].log_probability for splitting in splittings if splitting.done]
    return max(ended, default=-math.inf) + _LOG_NEGLIGIBLE


def relax_quantile(target: Quantile) -> Quantile:
    """Return the less extreme quantile to whose tail the mixture for `target` is fitted."""
    halfway_to_one = (1 + target.probability) / 2
    return Quantile(min(_QUANTILE_PROBABILITY_FACTOR * target.probability, halfway_to_one))


def _splitting_run(run: Run[Any], score_kind: ScoreKind) -> Run[Any]:
    """Return the run for the splitting on one kind of score, with its own stream."""
    target = relax_quantile(run.quantile) if run.quantile else run.target
    # "climb" only labels a random stream. Another label would change seeded results.
    stream = run.stream.child("climb", score_kind)
    return replace(run, stream=stream, target=target)


def collect_sample(run: Run[Any], state: InitState) -> InitialSample:
    """Return the hits among the particles, as one equally weighted set whose cost is set to 0."""
    if state.tempering:
        return InitialSample(replace(state.tempering.particles, evaluations=0, beta=1.0))
    first = state.splittings[0]
    level = run.problem.signed_threshold
    if run.quantile:
        log_fraction = math.log(relax_quantile(run.quantile).probability) - first.log_probability
        fraction = math.exp(min(log_fraction, 0))
        level = float(np.quantile(first.heights, 1 - fraction, method="higher"))

    hits = [(splitting, splitting.heights >= level) for splitting in state.splittings]
    latent = np.concatenate([splitting.latent[inside] for splitting, inside in hits])
    heights = np.concatenate([splitting.heights[inside] for splitting, inside in hits])
    log_weights = [np.full(inside.sum(), splitting.log_weight) for splitting, inside in hits]
    particles = ParticleSet(latent, heights, evaluations=0, step_sizes={"plain": first.step_size})
    lost = _find_lost(state.splittings) if isinstance(run.problem, SystemEvent) else ()
    if not len(latent):
        return InitialSample(particles, level=level, lost=lost)
    if len(hits) > 1:  # Each run's particles have their own weight.
        rows, _ = resample(np.concatenate(log_weights), len(latent), run.stream)
        particles = particles.select(rows)
    log_masses = np.array(list(map(log_sum, log_weights)))
    by_cut_set = {}
    if cut_set_clusters.has_own_clusters(run.problem):
        log_fractions = log_masses - log_sum(log_masses)
        by_cut_set = {
            index: _cluster_points(splitting.latent[inside], log_fractions[index])
            for index, (splitting, inside) in enumerate(hits)
            if log_fractions[index] > _LOG_NEGLIGIBLE
        }
    return InitialSample(particles, float(log_masses.max()), level, by_cut_set, lost)


def find_clusters(
    run: Run[Any], initial: InitialSample, size: int, budget: int
) -> tuple[list[Cluster], int, tuple[int, ...]]:
    """Return the initial sample's clusters and those that mode searches add, and their cost.

    The last value has those of a system's `lost` events that a second search does not reach either.
    """
    unreached: tuple[int, ...] = ()
    particles = initial.particles
    log_mass = initial.log_mass
    if initial.by_cut_set:
        known, spent = cut_set_clusters.add_directions(run, initial.by_cut_set)
    else:
        known, spent = _cluster_particles(run, particles, run.stream.child("known"), budget // 2)
    if initial.lost:
        found, cost, unreached = _find_lost_clusters(run, initial, budget - spent)
        known = known + found
        spent += cost
    for number in range(_MAX_SEARCHES):
        mixture = fit_mixture(known, uniform_fraction=1.0) if known else None
        if mixture and math.isnan(log_mass) and len(particles.heights):
            # Under a good proposal every weight is near the answer, so their median estimates it.
            log_potentials = run.problem.log_potential(particles.heights)
            log_mass = float(np.median(log_potentials - mixture.log_ratios(particles.latent)))
        # "away" only labels a random stream. Another label would change seeded results.
        search_run = replace(run, stream=run.stream.child("away", number))
        new, cost = find_new_clusters(search_run, mixture, log_mass, size, budget - spent)
        known = known + [cluster.scale_mass(NEW_CLUSTERS_LOG_MASS) for cluster in new]
        spent += cost

        may_have_left_more = mixture is not None and len(new) > _FEW_NEW_CLUSTERS
        can_afford_another = spent + cost <= budget and len(known) <= _MAX_CLUSTERS
        if not (may_have_left_more and can_afford_another):
            break
    return known, spent, unreached


def _find_lost_clusters(
    run: Run[SystemEvent], initial: InitialSample, budget: int
) -> tuple[list[Cluster], int, tuple[int, ...]]:
    """Return the clusters of the lost events that a new search reaches, its cost, and the rest."""
    found, cost = search_lost(run, initial.lost, initial.log_mass, budget)
    unreached = tuple(index for index in initial.lost if index not in found)
    log_mass = NEW_CLUSTERS_LOG_MASS - math.log(len(found) or 1)
    by_event = {index: _cluster_points(points, log_mass) for index, points in found.items()}
    if not (by_event and cut_set_clusters.has_own_clusters(run.problem)):
        return [cluster for own in by_event.values() for cluster in own], cost, unreached
    directed, directions_cost = cut_set_clusters.add_directions(run, by_event)
    return directed, cost + directions_cost, unreached


def find_new_clusters(
    run: Run[VectorProblem],
    known: GaussianMixture | None,
    log_mass: float,
    size: int,
    budget: int,
    proposal: Proposal | None = None,
    is_thorough: bool = False,
) -> tuple[list[Cluster], int]:
    """Run one mode search. Return the clusters that `known` lacks, of total mass 1, and the cost.

    `log_mass` is the logarithm of the answer so far, or NaN. `search_modes` describes the rest.
    """
    n_points = int(size * _SEARCH_FRACTION)
    found = search_modes(run, n_points, known, log_mass, run.stream, budget, proposal, is_thorough)
    remaining = budget - found.evaluations
    new, cost = _cluster_particles(run, found, run.stream.child("new"), remaining // 2)
    return new, found.evaluations + cost


def _cluster_particles(
    run: Run[VectorProblem], particles: ParticleSet, stream: Stream, budget: int
) -> tuple[list[Cluster], int]:
    """Return the particles' clusters, of total mass 1, and the evaluations that it took.

    In many dimensions, the points of a few chains tell little of a mean. So each cluster is then
    rejuvenated, and clustered again.
    """
    if not len(particles.latent):
        return [], 0
    first = _cluster_points(particles.latent, log_mass=0.0)
    has_few_inputs = particles.latent.shape[1] <= clusters.FEW_INPUTS
    if has_few_inputs or len(first) > _MAX_REJUVENATED_CLUSTERS:
        return first, 0

    labels = clusters.nearest_centres(particles.latent, np.array([c.mean for c in first]))
    found = []
    spent = 0
    for index, rows in enumerate(clusters.group_rows(labels)):
        moved = _decorrelate(run, particles.select(rows), stream.child(index), budget - spent)
        found += _cluster_points(moved.latent, log_mass=math.log(len(rows) / len(labels)))
        spent += moved.evaluations
    return clusters.merge_near(found), spent


def _cluster_points(points: Floats, log_mass: float) -> list[Cluster]:
    """Divide the states of Markov chains into compact clusters, with that total log mass."""
    by_axis = clusters.split_by_axis(Cluster.from_chain_states(points, log_mass))
    return clusters.merge_near(clusters.bisect_wide(by_axis))


def _decorrelate(
    run: Run[VectorProblem], particles: ParticleSet, stream: Stream, budget: int
) -> ParticleSet:
    """Return copies of the particles that have moved until they mixed, if the budget allows.

    Their `evaluations` count only those moves.
    """
    size = max(_MIN_REJUVENATED_POINTS, _REJUVENATED_POINTS_PER_INPUT * particles.latent.shape[1])
    sweep_cost = run.problem.evaluation_cost(_MOVES_PER_SWEEP * size)
    particles = replace(particles, evaluations=0)
    if _MIN_SWEEPS * sweep_cost > budget:
        return particles
    rows, _ = resample(np.zeros(len(particles.latent)), size, stream)
    particles = particles.select(rows)
    while particles.n_moves < _MAX_MOVES and particles.evaluations + sweep_cost <= budget:
        # "stir" only labels a random stream. Another label would change seeded results.
        sweep_stream = stream.child("stir", particles.n_moves)
        particles = rejuvenate(run, particles, sweep_stream)
        if np.mean(particles.autocorrelations) < _MIXED_AUTOCORRELATION:
            break
    return particles
