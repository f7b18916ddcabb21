"""A cross-entropy round, for a pilot whose moves cannot decorrelate it from its few ancestors.

Such a pilot's mean is off in every direction, and the variance of a Gaussian proposal grows
exponentially with that squared error. Fresh samples about the mean are independent, but their
weights are too uneven to estimate more than one number. So they estimate the length of the mean.
For all else the weights are tempered: raised to a power below 1, which takes the samples that
fraction of the way to the optimal density.
"""

import numpy as np

from rarecore.core.run import Batch, Run
from rarecore.stats.covariance import Spectrum, orthonormalise
from rarecore.stats.resampling import next_tempering_step, resample
from rarecore.util.arrays import Floats, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.importance.estimator import draw_weighted
from rarecore.vectors.importance.proposals import Proposal, fit_wide_gaussian
from rarecore.vectors.problems.base import VectorProblem

# Tuned: a round's draws for each point of the pilot. Many miss, and the hits have uneven weights.
DRAWS_PER_POINT = 4
# Tuned: with fewer hits for each point of the pilot, the new points would be no better.
_MIN_HITS_PER_POINT = 0.25
# Tuned: the limit on the power of the weights.
_MAX_POWER = 0.5
# Tuned: the tempered weights keep this effective sample size, as a fraction of the hits. With less,
# the new mean would have a large error of its own.
_MIN_ESS_FRACTION = 0.3


def refine(
    run: Run[VectorProblem], points: Floats, mean_error: float, stream: Stream
) -> tuple[Floats, float] | None:
    """Return as many better points and the power that was used, or None if too few draws hit.

    `mean_error` is the expected squared error of the points' mean.
    """
    size = len(points)
    proposal = fit_wide_gaussian(points, Spectrum.of_sample(points), aspect_ratio=mean_error)
    drawn = run.map_batches(_draw, DRAWS_PER_POINT * size, stream, proposal)
    latent, log_weights = map(np.concatenate, zip(*drawn, strict=True))
    if len(log_weights) < _MIN_HITS_PER_POINT * size:
        return None
    power = next_tempering_step(log_weights, _MAX_POWER, _MIN_ESS_FRACTION)
    rows, _ = resample(power * log_weights, size, stream)
    points = latent[rows]

    # Shift the points along their mean, to where the untempered weights put it.
    mean = points.mean(axis=0)
    weighted_mean = np.exp(log_weights - log_sum(log_weights)) @ latent
    [direction] = orthonormalise(mean[np.newaxis])
    return points + ((weighted_mean - mean) @ direction) * direction, power


def _draw(problem: VectorProblem, batch: Batch, proposal: Proposal) -> tuple[Floats, Floats]:
    """Return the latent points and log weights of one batch's hits."""
    hits = draw_weighted(problem, batch, proposal, batch.size, n_scramblings=0)
    return hits.latent, hits.log_weights
