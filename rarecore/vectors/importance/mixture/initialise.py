"""Initialisation: drive particles to the optimal density, before any mixture has been sampled.

`init` and `step` take the stages, and `collect_sample` pools the particles that have arrived.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rarecore.core.run import Run
from rarecore.core.targets import Quantile, Target
from rarecore.stats.resampling import resample
from rarecore.util.arrays import log_sum
from rarecore.vectors.importance.mixture import clusters, cut_set_clusters
from rarecore.vectors.importance.mixture.clusters import Cluster
from rarecore.vectors.importance.pilot import MOVES_PER_TEMPERATURE, AdaptiveSource, PilotState
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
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
            index: clusters.cluster_chain_states(splitting.latent[inside], log_fractions[index])
            for index, (splitting, inside) in enumerate(hits)
            if log_fractions[index] > _LOG_NEGLIGIBLE
        }
    return InitialSample(particles, float(log_masses.max()), level, by_cut_set, lost)
