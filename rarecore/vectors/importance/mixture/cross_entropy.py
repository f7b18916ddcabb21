"""A cross-entropy round: sample a mixture, and find the regions of the next in the samples."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from rarecore.core.run import Run, batch_slices
from rarecore.stats.moments import Moments
from rarecore.stats.tail_curve import Outcomes
from rarecore.util.arrays import Floats, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.importance.estimator import Tally, largest_of, weighed
from rarecore.vectors.importance.mixture import clusters as regions
from rarecore.vectors.importance.mixture.clusters import Region
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.problems.base import VectorProblem

_LOG_NEGLIGIBLE = math.log(1e-5)
# A lone sample far from every region starts a new one, if it has this share of the estimate.
_LOG_HEAVY, _MOST_NEW = math.log(0.02), 32


@dataclass(frozen=True)
class Round:
    """Of `size` samples, those that count, with their log weights, a payoff's size included."""

    size: int
    latent: Floats
    heights: Floats
    log_weights: Floats
    signs: Floats

    @functools.cached_property
    def tally(self) -> Tally:
        average = Moments.of(self.log_weights, self.signs, self.size)
        return Tally(average, largest_of(self.log_weights, self.size))

    @property
    def outcomes(self) -> Outcomes:
        log_weights = self.log_weights - math.log(self.size)
        return Outcomes(self.heights, log_weights, np.arange(len(log_weights)))

    def above(self, height: float) -> "Round":
        rows = np.flatnonzero(self.heights >= height)
        columns = (self.latent, self.heights, self.log_weights, self.signs)
        return Round(self.size, *(column[rows] for column in columns))


def sample(
    run: Run[VectorProblem], proposal: Proposal, size: int, stream: Stream, points: bool = True
) -> Round:
    """Without `points`, its `latent` has no columns."""
    parts = enumerate(batch_slices(size))
    batches = [(proposal, part.stop - part.start, points, stream.child(i)) for i, part in parts]
    return Round(size, *map(np.concatenate, zip(*run.map(_sample, batches), strict=True)))


def _sample(
    problem: VectorProblem, batch: tuple[Proposal, int, bool, Stream]
) -> tuple[Floats, ...]:
    proposal, size, points, stream = batch
    drawn = weighed(problem, proposal, size, stream)
    latent = drawn.latent if points else np.empty((len(drawn.rows), 0))
    rows = np.flatnonzero(drawn.payoffs)
    return latent[rows], drawn.heights[rows], drawn.log_sizes[rows], np.sign(drawn.payoffs[rows])


def regions_of(drawn: Round, centres: Floats) -> tuple[list[Region], bool]:
    """The regions, and whether any is new.

    Each one's weights are evened apart from the others', so a light one is fitted as well.
    """
    latent, logs = drawn.latent, drawn.log_weights
    log_total, dimension = log_sum(logs), latent.shape[1]
    labels = regions.nearest(latent, centres)
    heavy = np.argsort(logs)[-_MOST_NEW:]
    far = ((latent[heavy] - centres[labels[heavy]]) ** 2).sum(axis=1)
    new = (logs[heavy] > log_total + _LOG_HEAVY) & (
        far > dimension + 4 * math.sqrt(2 * dimension) + 9
    )
    labels[heavy[new]] = len(centres) + np.arange(new.sum())
    found = [Region.of(latent[rows], logs[rows]) for rows in regions.groups(labels)]
    # The mass of a region whose weights are still uneven may be far too low.
    found = [r for r in found if (r.log_mass - log_total) * r.power**2 > _LOG_NEGLIGIBLE]
    return regions.joined(regions.halved(found)), bool(new.any())
