"""One cross-entropy round: sample a mixture, and cluster the hits, to which the next is fitted."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from rarecore.core.run import Batch, Run
from rarecore.stats.moments import Moments
from rarecore.stats.scrambling import ScramblingSums
from rarecore.stats.tail_curve import Outcomes
from rarecore.stats.weight_tail import keep_largest
from rarecore.util.arrays import Floats, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.importance.estimator import Accumulator, draw_weighted
from rarecore.vectors.importance.mixture import clusters
from rarecore.vectors.importance.mixture.clusters import Cluster
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.problems.base import VectorProblem

# Tuned: a lone hit far from every centre starts a new cluster, if it has this fraction of the total
# weight. Otherwise it would drag the nearest cluster's fit toward itself.
_LOG_HEAVY_FRACTION = math.log(0.02)
# Tuned: only this many of the heaviest hits can do so in one round.
_MAX_NEW_CLUSTERS = 32
# Tuned: a hit is far if its squared distance passes the mean of a chi-square by this many standard
# deviations, and by this much more, which allows for the skew in few dimensions.
_FAR_DEVIATIONS = 4
_FAR_OFFSET = 9


@dataclass(frozen=True)
class RoundSample:
    """The hits of one round, without those whose payoff is 0.

    Attributes:
        size: The number of draws, misses included.
        latent: A row for each hit.
        heights: The height of each.
        log_weights: The logarithm of each |importance weight * payoff|.
        signs: The sign of each payoff, or 1 if the problem has none.
        scramblings: The weights' sum in each scrambling, if the draws are quasi-random.
    """

    size: int
    latent: Floats
    heights: Floats
    log_weights: Floats
    signs: Floats
    scramblings: ScramblingSums = field(default_factory=ScramblingSums)

    @functools.cached_property
    def accumulator(self) -> Accumulator:
        """The moments and the tail of the weights."""
        moments = Moments.of(self.log_weights, self.signs, self.size)
        return Accumulator(moments, keep_largest(self.log_weights, self.size))

    @property
    def outcomes(self) -> Outcomes:
        """The weighted heights, from which a quantile is read. Each hit is its own ancestor."""
        log_weights = self.log_weights - math.log(self.size)
        return Outcomes(self.heights, log_weights, np.arange(len(log_weights)))

    def above(self, level: float) -> "RoundSample":
        """Return the same round, with the hits below that height counted as misses."""
        rows = np.flatnonzero(self.heights >= level)
        return RoundSample(
            self.size,
            self.latent[rows],
            self.heights[rows],
            self.log_weights[rows],
            self.signs[rows],
        )


def draw_round(
    run: Run[VectorProblem],
    proposal: Proposal,
    size: int,
    stream: Stream,
    keeps_points: bool = True,
    n_scramblings: int = 0,
) -> RoundSample:
    """Make `size` draws. Without `keeps_points`, `latent` has no columns, which saves memory.

    They are independent, or else quasi-random in at least `n_scramblings` scramblings.
    """
    parts = run.map_batches(_draw, size, stream, proposal, keeps_points, n_scramblings, size)
    return RoundSample(
        size,
        np.concatenate([part.latent for part in parts]),
        np.concatenate([part.heights for part in parts]),
        np.concatenate([part.log_weights for part in parts]),
        np.concatenate([part.signs for part in parts]),
        ScramblingSums.join([part.scramblings for part in parts]),
    )


def _draw(
    problem: VectorProblem,
    batch: Batch,
    proposal: Proposal,
    keeps_points: bool,
    n_scramblings: int,
    total: int,
) -> RoundSample:
    """Return one batch of a round of `total` draws."""
    hits = draw_weighted(problem, batch, proposal, total, n_scramblings)
    latent = hits.latent if keeps_points else np.empty((len(hits.rows), 0))
    rows = np.flatnonzero(hits.payoffs)
    return RoundSample(
        batch.size,
        latent[rows],
        hits.heights[rows],
        hits.log_magnitudes[rows],
        np.sign(hits.payoffs[rows]),
        hits.scramblings,
    )


def cluster_hits(sample: RoundSample, centres: Floats, merges: bool) -> tuple[list[Cluster], bool]:
    """Return the clusters of a round's hits, and whether a lone heavy hit has started a new one.

    Hits go to the nearest of the last fit's `centres`. Each cluster's weights are tempered apart
    from the others', so that a light cluster is fitted as well as a heavy one. With `merges`, near
    clusters become one.
    """
    latent = sample.latent
    log_weights = sample.log_weights
    dimension = latent.shape[1]
    log_total = log_sum(log_weights)
    labels = clusters.nearest_centres(latent, centres)

    heaviest = np.argsort(log_weights)[-_MAX_NEW_CLUSTERS:]
    squares = ((latent[heaviest] - centres[labels[heaviest]]) ** 2).sum(axis=1)
    is_far = squares > dimension + _FAR_DEVIATIONS * math.sqrt(2 * dimension) + _FAR_OFFSET
    is_heavy = log_weights[heaviest] > log_total + _LOG_HEAVY_FRACTION
    is_new = is_heavy & is_far
    labels[heaviest[is_new]] = len(centres) + np.arange(is_new.sum())

    groups = clusters.group_rows(labels)
    found = [Cluster.from_weighted(latent[rows], log_weights[rows]) for rows in groups]
    found = clusters.drop_negligible(found, log_total)
    found = clusters.bisect_wide(found)
    return clusters.merge_near(found) if merges else found, bool(is_new.any())
