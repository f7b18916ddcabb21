"""A cross-entropy round, for a pilot that moves cannot part from its few ancestors.

Such a pilot's mean is off in every direction, and a Gaussian pays for that exponentially. Fresh
samples around it are independent, but their weights are too uneven to tell more than one number.
So they tell the mean's length. For all else they are raised to a power under 1, which takes the
samples that share of the way to the optimal density.
"""

import numpy as np

from rarecore.core.run import Run, batch_slices
from rarecore.stats.covariance import Spectrum, orthonormal
from rarecore.stats.resampling import next_tempering_step, resample
from rarecore.util.arrays import Floats, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.importance.estimator import weighed
from rarecore.vectors.importance.proposals import Proposal, guard_for
from rarecore.vectors.problems.base import VectorProblem

DRAWS_A_POINT = 4


def refined(
    run: Run[VectorProblem], points: Floats, noise: float, stream: Stream
) -> tuple[Floats, float] | None:
    """As many points again and the power that was used, or None if too few reach the event."""
    proposal, size = guard_for(points, Spectrum.of_sample(points), noise), len(points)
    parts = enumerate(batch_slices(DRAWS_A_POINT * size))
    batches = [(proposal, part.stop - part.start, stream.child(index)) for index, part in parts]
    latent, logs = map(np.concatenate, zip(*run.map(_draw, batches), strict=True))
    if len(logs) < size / 4:
        return None
    power = next_tempering_step(logs, 0.5, kept=0.3)
    points = latent[resample(power * logs, size, stream)[0]]
    mean, weights = points.mean(axis=0), np.exp(logs - log_sum(logs))
    [line] = orthonormal(mean[np.newaxis])
    return points + ((weights @ latent - mean) @ line) * line, power


def _draw(problem: VectorProblem, batch: tuple[Proposal, int, Stream]) -> tuple[Floats, Floats]:
    drawn = weighed(problem, *batch)
    return drawn.latent, drawn.log_weights
