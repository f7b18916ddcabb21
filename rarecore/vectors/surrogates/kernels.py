"""The prior covariance of the Gaussian process, and the layout of its hyperparameters.

The covariance is a sum, whose terms each have a variance of their own. The likelihood then decides
which of them a score needs:

- a constant, and polynomials of the first and second degree in the latent point;
- a linear function of the inputs in the user's own units, which many scores nearly are;
- two Matern kernels, of smoothness 3/2 and 9/2;
- a nugget, for jumps and for a solver's noise.

The Matern kernels share the squared distance sum_i (du_i / length_i)^2 + sum_j (a_j . du)^2. The
vectors a_j are fitted too. They follow a score that turns sharply along a combination of inputs,
as at a resonance (the factor analysis distance of Rasmussen and Williams, 2006, section 5.1).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from rarecore.util.arrays import Floats

# Where the hyperparameters stand in their vector. All are logarithms, but for the vectors a_j,
# which follow the lengths in the last part.
WARP_GAPS = slice(0, 2)
TREND_VARIANCES = slice(2, 6)
MATERN_VARIANCES = slice(6, 8)
NUGGET = 8
METRIC = slice(9, None)

# Derived: the unit of a latent coordinate in the polynomial terms, which keeps those near 1.
_LATENT_UNIT = 4.0


class Points(NamedTuple):
    """Some points, with a row for each in both of their forms.

    Attributes:
        latent: The standard normal coordinates.
        inputs: The inputs in the user's own units, centred and scaled to about 1.
    """

    latent: Floats
    inputs: Floats

    def select(self, rows: slice | np.ndarray) -> "Points":
        """Return some of the points."""
        return Points(self.latent[rows], self.inputs[rows])


def metric_matrix(values: Floats, dimension: int) -> Floats:
    """Return the matrix that maps latent rows to where the kernels' distance is Euclidean."""
    log_lengths, *vectors = values[METRIC].reshape(-1, dimension)
    return np.column_stack([np.diag(np.exp(-log_lengths)), *vectors])


def trend_features(points: Points) -> tuple[Floats, Floats, Floats]:
    """Return the latent coordinates, their squares and the inputs, of which the trends are sums."""
    latent = points.latent / _LATENT_UNIT
    return latent, latent**2, points.inputs


def trend_covariances(first: Points, second: Points) -> list[Floats]:
    """Return the covariances of a random sum of each kind of feature, and of a quadratic form."""
    pairs = zip(trend_features(first), trend_features(second), strict=True)
    sums = [one @ other.T for one, other in pairs]
    return [*sums, sums[0] ** 2]


def pair_distances(first: Floats, second: Floats) -> Floats:
    """Return the Euclidean distance of each pair of rows, by one matrix product."""
    squares = first @ (-2 * second.T)
    squares += (first**2).sum(axis=1)[:, np.newaxis]
    squares += (second**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def matern_covariances(distances: Floats, rough: float, smooth: float) -> Floats:
    """Return the sum of the Matern kernels of smoothness 3/2 and 9/2, with those variances."""
    total = distances * (smooth / 105)
    for coefficient in (smooth * 2 / 21, smooth * 3 / 7, rough + smooth):  # Horner's rule
        total += coefficient
        total *= distances
    total += rough + smooth
    total *= np.exp(-distances)
    return total


def cholesky(covariances: Floats, nugget: float) -> Floats:
    """Return the lower Cholesky factor with the nugget, which is raised if rounding needs it."""
    while True:
        matrix = covariances + nugget * np.eye(len(covariances))
        factor, failed = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            return factor
        if not np.isfinite(covariances).all():
            raise linalg.LinAlgError("The surrogate's covariances are not finite.")
        nugget *= 10
