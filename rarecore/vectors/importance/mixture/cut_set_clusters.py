"""Cluster the hits of a system by its cut sets, whose regions may be too close to tell apart.

Two cut sets that share most of their parts would be merged into one cluster, and its Gaussian would
put most of its samples between them. So each cut set is clustered on its own. The gradients of its
parts then give the directions in which a cluster is narrow, which its points alone show only if
they far outnumber the inputs.
"""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from rarecore.core.run import Run, batch_slices
from rarecore.inputs.univariate.distribution import quietly
from rarecore.stats.covariance import orthonormalise
from rarecore.util.arrays import Flags, Floats, log_sum
from rarecore.vectors.importance.mixture import cross_entropy
from rarecore.vectors.importance.mixture.clusters import Cluster, drop_negligible, nearest_centres
from rarecore.vectors.importance.mixture.cross_entropy import RoundSample
from rarecore.vectors.problems.structures import MAX_CUT_SETS
from rarecore.vectors.problems.system_event import SystemEvent

# Tuned: the step of the differences, in standard deviations. A rough direction is enough, and a
# much smaller step would show only the rounding of a solver's output.
_DIFFERENCE_STEP = 0.05
# Tuned: the line on which a flat part's boundary is sought goes this many times as far as the
# cluster's mean, which may lie just outside it. benchmarks/systems.py checks it.
_LINE_LENGTH = 1.2
# Derived: any small fraction, since `Elliptical` inputs are undefined at the origin itself.
_LINE_START = 1e-3
# Tuned: with fewer bisections, the boundary's place would be too rough for its differences.
# benchmarks/systems.py checks it.
_N_BISECTIONS = 14


def has_own_clusters(problem: object) -> TypeGuard[SystemEvent]:
    """Return whether the problem is a system whose cut sets each get their own clusters."""
    return isinstance(problem, SystemEvent) and 0 < len(problem.structure.cut_sets) <= MAX_CUT_SETS


def cluster_hits(
    run: Run[SystemEvent], sample: RoundSample, centres: Floats, merges: bool
) -> tuple[list[Cluster], bool, int]:
    """Return what `cross_entropy.cluster_hits` does, one cut set at a time, and the cost.

    A hit's weight is divided among the cut sets that have failed there. Each of the last fit's
    `centres` goes to the cut set that has the most weight among the hits nearest to it.
    """
    batches = [sample.latent[rows] for rows in batch_slices(len(sample.latent))]
    holds = np.concatenate(run.map(_failed_cut_sets, batches))
    holds[~holds.any(axis=1), 0] = True  # A score with noise of its own may now say otherwise.
    log_weights = sample.log_weights - np.log(holds.sum(axis=1))
    log_total = log_sum(log_weights)
    nearest = nearest_centres(sample.latent, centres)
    weights = np.exp(log_weights - log_total)
    votes = np.array([np.bincount(nearest[rows], weights[rows], len(centres)) for rows in holds.T])
    owners = votes.argmax(axis=0)

    found = {}
    has_new_cluster = False
    for index in np.flatnonzero(holds.any(axis=0)).tolist():
        rows = holds[:, index]
        own = RoundSample(
            sample.size,
            sample.latent[rows],
            sample.heights[rows],
            log_weights[rows],
            sample.signs[rows],
        )
        own_centres = centres[owners == index]
        if not len(own_centres):
            own_centres = own.latent.mean(axis=0, keepdims=True)
        clusters, is_new = cross_entropy.cluster_hits(own, own_centres, merges)
        found[index] = drop_negligible(clusters, log_total)
        has_new_cluster |= is_new and bool(found[index])
    directed, cost = add_directions(run, found)
    return directed, has_new_cluster, cost + run.problem.evaluation_cost(len(holds))


def _failed_cut_sets(event: SystemEvent, latent: Floats) -> Flags:
    """Return which cut sets have failed, at one batch of points."""
    return event.which_hold(latent)


def add_directions(
    run: Run[SystemEvent], by_cut_set: dict[int, list[Cluster]]
) -> tuple[list[Cluster], int]:
    """Return all the cut sets' clusters with their `known_directions`, and the cost."""
    pairs = [(index, cluster) for index, clusters in by_cut_set.items() for cluster in clusters]
    spans = run.map(_span_normals, [(index, cluster.mean) for index, cluster in pairs])
    directed = [
        replace(cluster, known_directions=span)
        for (_, cluster), (span, _) in zip(pairs, spans, strict=True)
    ]
    return directed, sum(cost for _, cost in spans)


def _span_normals(event: SystemEvent, place: tuple[int, Floats]) -> tuple[Floats, int]:
    """Return orthonormal rows that span the normals of a cut set's parts, and the cost.

    A normal is the part's gradient at the given point. If the part is flat or infinite there, as
    when it only passes or fails, bisection finds its boundary on lines from the origin toward that
    point, and the normal is the gradient of the distance to it.
    """
    index, point = place
    event = event.with_lenient_calls()
    offsets = _DIFFERENCE_STEP * np.eye(len(point) + 1, len(point), k=-1)
    n_points = 0

    def margins_at(latent: Floats) -> Floats:
        nonlocal n_points
        n_points += len(latent)
        return quietly(lambda points: event.part_margins(points, index), latent)

    normals = _differences(margins_at(point + offsets))
    for column in np.flatnonzero(np.isnan(normals).any(axis=1)):
        at_ends = margins_at(np.outer([_LINE_START, _LINE_LENGTH], point))[:, column]
        if at_ends[0] < 0 <= at_ends[1]:
            crossings = np.full((len(offsets), 1), _LINE_LENGTH / 2)
            for halvings in range(2, 2 + _N_BISECTIONS):
                has_failed = margins_at(crossings * point + offsets)[:, [column]] >= 0
                crossings += np.where(has_failed, -1, 1) * _LINE_LENGTH / 2**halvings
            normals[column] = _differences(crossings)[0]
    normals = normals[~np.isnan(normals).any(axis=1)][: len(point)]
    span = orthonormalise(normals) if len(normals) else normals
    return span, n_points * event.calls_per_point(index)


def _differences(values: Floats) -> Floats:
    """Return a row for each column: the changes from its first value, over the greatest of them.

    The row holds NaN if the column is constant or not finite.
    """
    with np.errstate(all="ignore"):
        changes = (values[1:] - values[0]).T
        return changes / abs(changes).max(axis=1, keepdims=True)
