"""Find the few directions on which a score or an integrand depends, from its gradients.

They span the *informed subspace*: the leading eigenvectors of H, the mean of g g' over the optimal
density, where g is the gradient of the log potential. Outside it the optimal density is nearly the
standard normal. To take it for that costs a Kullback-Leibler divergence of at most half the sum of
the other eigenvalues. An indicator has no gradient, so for an event g is the gradient of the height
over the heights' standard deviation, which is about the width of the layer that the points fill.

Unlike the eigenvectors of a pilot's covariance, these directions do not rest on how well the pilot
has mixed, and have no sampling noise if the function ignores the other directions.
"""

import math

import numpy as np

from rarecore.core.run import Run, equal_slices
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

# benchmarks/projected_defaults.py checks these constants.
# Tuned: in more directions, a few thousand points cannot fit a mixture.
MAX_RANK = 8
# Tuned: the search ends early if the eigenvalues that are left out sum to no more than this. With
# more, it loses a direction in which the points of a poorly mixed pilot hardly differ.
_NEGLIGIBLE_RESIDUAL = 1e-3
# Tuned: failing that, they may sum to this. With less, a slight effect of all the other inputs would
# hide the subspace.
_MAX_RESIDUAL = 0.5
# Tuned: the rank is believed once there are twice as many gradients, and this many more. With
# fewer, a direction that matters at only some of the points would often be lost.
_SPARE_GRADIENTS = 4
# Tuned: the step of the central differences. A much shorter one would measure the rounding of a
# solver that prints six digits, and a longer one the curvature.
_STEP = 0.01
# Tuned for memory: the derivatives in one batch.
_DERIVATIVES_PER_BATCH = 500


def find_subspace(
    run: Run[VectorProblem], particles: ParticleSet, stream: Stream
) -> tuple[Floats | None, int]:
    """Return orthonormal rows that span the subspace, or None if it is not small, and the cost."""
    size, dimension = particles.latent.shape
    if dimension <= MAX_RANK:
        return np.eye(dimension), 0
    scale = float(particles.heights.std()) if isinstance(run.problem, VectorEvent) else 1.0
    gradients = basis = np.empty((0, dimension))
    parts = equal_slices(dimension, math.ceil(dimension / _DERIVATIVES_PER_BATCH))
    cost = 0
    for row in stream.generator().permutation(size)[: 2 * MAX_RANK + _SPARE_GRADIENTS]:
        batches = [(particles.latent[row], part) for part in parts]
        gradient = np.concatenate(run.map(_differentiate, batches)) / scale
        cost += run.problem.evaluation_cost(2 * dimension)
        if not np.isfinite(gradient).all():  # The point is at the edge of the integrand's support.
            continue
        gradients = np.vstack([gradients, gradient])
        basis = _leading_directions(gradients, _NEGLIGIBLE_RESIDUAL)
        if len(gradients) >= 2 * len(basis) + _SPARE_GRADIENTS:
            break
        basis = _leading_directions(gradients, _MAX_RESIDUAL)
        if len(basis) > MAX_RANK:
            break
    return basis if 0 < len(basis) <= MAX_RANK else None, cost


def _leading_directions(gradients: Floats, residual: float) -> Floats:
    """Return the fewest eigenvectors of H whose other eigenvalues sum to at most `residual`."""
    _, singular_values, directions = np.linalg.svd(gradients, full_matrices=False)
    residuals = np.cumsum(singular_values[::-1] ** 2) / len(gradients)
    return directions[: (residuals > residual).sum()]


def _differentiate(problem: VectorProblem, batch: tuple[Floats, slice]) -> Floats:
    """Return the height's derivatives at a point, along a slice of the coordinates."""
    point, part = batch
    coordinates = range(len(point))[part]
    steps = _STEP * np.eye(len(coordinates), len(point), coordinates.start)
    heights = problem.heights(point + np.vstack([steps, -steps]), problem.score_kind_for(None))
    ahead, behind = np.split(heights, 2)
    with np.errstate(invalid="ignore", over="ignore"):
        return (ahead - behind) / (2 * _STEP)
