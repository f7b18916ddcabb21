"""Find a cluster for each region: among the initial sample's points, and then by mode searches."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rarecore.core.run import Run
from rarecore.stats.resampling import resample
from rarecore.util.streams import Stream
from rarecore.vectors.importance.mixture import clusters, cut_set_clusters
from rarecore.vectors.importance.mixture.clusters import Cluster
from rarecore.vectors.importance.mixture.gaussians import GaussianMixture, fit_mixture
from rarecore.vectors.importance.mixture.initialise import InitialSample
from rarecore.vectors.importance.mixture.lost_cut_sets import search_lost
from rarecore.vectors.importance.mixture.mode_search import search_modes
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.mcmc.rejuvenation import ParticleSet, rejuvenate
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.system_event import SystemEvent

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
    by_event = {
        index: clusters.cluster_chain_states(points, log_mass) for index, points in found.items()
    }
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
    found = search_modes(run, n_points, known, log_mass, budget, proposal, is_thorough)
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
    first = clusters.cluster_chain_states(particles.latent, log_mass=0.0)
    has_few_inputs = particles.latent.shape[1] <= clusters.FEW_INPUTS
    if has_few_inputs or len(first) > _MAX_REJUVENATED_CLUSTERS:
        return first, 0

    labels = clusters.nearest_centres(particles.latent, np.array([c.mean for c in first]))
    found = []
    spent = 0
    for index, rows in enumerate(clusters.group_rows(labels)):
        moved = _decorrelate(run, particles.select(rows), stream.child(index), budget - spent)
        found += clusters.cluster_chain_states(
            moved.latent, log_mass=math.log(len(rows) / len(labels))
        )
        spent += moved.evaluations
    return clusters.merge_near(found), spent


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
