"""The directions in which a sample's covariance differs most from that of a standard normal.

In high dimension a whole covariance cannot be estimated from a small sample. El Masri et al. (2024)
fit only the few eigenvectors whose variances matter most to the Kullback-Leibler divergence, and
leave a variance of 1 in the other directions.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Floats

# A floor on variances. Repeated points have a singular covariance, and so an infinite density.
MIN_VARIANCE = 1e-12
_MAX_NARROW = 10  # Tuned: the most directions that count as narrow


def divergence_from_unit(variances: Floats) -> Floats:
    """Return l(v) = v - log(v) - 1 for each variance v, as in El Masri et al. (2024).

    It is twice the Kullback-Leibler divergence KL(N(0, v) || N(0, 1)), which is the cost of leaving
    a variance of 1 in that direction.
    """
    return variances - np.log(variances) - 1


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues and eigenvectors of a covariance, by falling `divergence_from_unit`.

    Attributes:
        variances: The eigenvalues, each at least `MIN_VARIANCE`.
        directions: The unit eigenvectors, one in each row.
    """

    variances: Floats
    directions: Floats

    @staticmethod
    def of(covariance: Floats) -> "Spectrum":
        """Return the spectrum of a covariance matrix."""
        variances, columns = np.linalg.eigh(covariance)
        return Spectrum._sort(variances, columns.T)

    @staticmethod
    def of_sample(points: Floats) -> "Spectrum":
        """Return the spectrum of the covariance of equally weighted points, one in each row."""
        return Spectrum.of_scatter((points - points.mean(axis=0)) / math.sqrt(len(points)))

    @staticmethod
    def of_scatter(centred: Floats) -> "Spectrum":
        """Return the spectrum of the covariance `centred.T @ centred`.

        With no more rows than columns, it has only the directions that the rows span. Those are one
        fewer than the rows, because the rows are centred.
        """
        if len(centred) > centred.shape[1]:
            return Spectrum.of(centred.T @ centred)
        _, singular_values, rows = np.linalg.svd(centred, full_matrices=False)
        return Spectrum._sort(singular_values[:-1] ** 2, rows[:-1])

    @staticmethod
    def _sort(variances: Floats, directions: Floats) -> "Spectrum":
        """Return the spectrum of these eigenvalues and eigenvectors, floored and sorted."""
        variances = np.maximum(variances, MIN_VARIANCE)
        order = np.argsort(-divergence_from_unit(variances), kind="stable")
        return Spectrum(variances[order], directions[order])

    @property
    def count_before_gap(self) -> int:
        """The number of directions before the largest drop in `divergence_from_unit`.

        This is algorithm 2 of El Masri et al. (2024), but with the largest gap in absolute value,
        where the paper prints the largest signed one.
        """
        drops = -np.diff(divergence_from_unit(self.variances))
        return int(drops.argmax()) + 1 if len(drops) else 1

    @property
    def narrowest_directions(self) -> Floats:
        """The directions of least variance, up to the largest ratio between successive variances.

        Variances above 1 count as 1. There is at least one direction, and at most `_MAX_NARROW`.
        """
        order = np.argsort(self.variances)[: _MAX_NARROW + 1]
        log_ratios = np.diff(np.log(np.append(self.variances[order], 1).clip(max=1)))
        return self.directions[order[: log_ratios[:_MAX_NARROW].argmax() + 1]]


def orthonormalise(rows: Floats) -> Floats:
    """Return the Gram-Schmidt orthonormalisation of the rows, up to their signs."""
    return np.linalg.qr(rows.T)[0].T
