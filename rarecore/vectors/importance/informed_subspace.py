"""Find the few directions on which a score or an integrand depends, from its gradients.

They span the *informed subspace*: the leading eigenvectors of H, the mean of g g' over the optimal
density, where g is the gradient of the log potential. Outside it the optimal density is nearly the
standard normal. To take it for that costs a Kullback-Leibler divergence of at most half the sum of
the other eigenvalues. An indicator has no gradient, so for an event g is the gradient of the height
over the heights' standard deviation, which is about the width of the layer that the points fill.

Unlike the eigenvectors of a pilot's covariance, these directions do not rest on how well the pilot
has mixed, and have no sampling noise if the function ignores the other directions. Half of the
gradients are taken at plain draws of the inputs, which show the directions of a region that the
pilot has lost.
"""

import math

import numpy as np

from rarecore.core.run import Run, equal_slices
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.line_move import MAX_FITTED_HEIGHT
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

# benchmarks/projected_defaults.py checks these constants.
# Tuned: in more directions, a few thousand points cannot fit a mixture.
MAX_RANK = 8
# Tuned: the gradients at the pilot's points, and as many at plain draws. With fewer, a direction
# that matters at only some of the points would often be lost.
_GRADIENTS = 12
# Tuned: a subspace is believed only if this many more gradients than its rank lie in it.
_SPARE_GRADIENTS = 3
# Tuned: the sum of the eigenvalues that are left out. A greater one loses a direction in which the
# points of a poorly mixed pilot hardly differ.
_NEGLIGIBLE_RESIDUAL = 1e-3
# Tuned: that sum, if the subspace would otherwise be too large. With less, a slight effect of all
# the other inputs would hide it.
_MAX_RESIDUAL = 0.5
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
    rng = stream.generator()
    of_pilot = particles.latent[rng.permutation(size)[:_GRADIENTS]]
    parts = equal_slices(dimension, math.ceil(dimension / _DERIVATIVES_PER_BATCH))
    gradients = np.empty((0, dimension))
    cost = 0
    for point in (*of_pilot, *rng.standard_normal((_GRADIENTS, dimension))):
        gradient = np.concatenate(run.map(_differentiate, [(point, part) for part in parts]))
        cost += run.problem.evaluation_cost(2 * dimension)
        if abs(gradient).max() < MAX_FITTED_HEIGHT * scale:  # Not so where an integrand is 0
            gradients = np.vstack([gradients, gradient / scale])
            if len(_leading_directions(gradients, _MAX_RESIDUAL)) > MAX_RANK:
                return None, cost
    for residual in (_NEGLIGIBLE_RESIDUAL, _MAX_RESIDUAL) if len(gradients) else ():
        basis = _leading_directions(gradients, residual)
        if 0 < len(basis) <= min(MAX_RANK, len(gradients) - _SPARE_GRADIENTS):
            return basis, cost
    return None, cost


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
