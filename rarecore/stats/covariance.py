"""A sample's mean and covariance, and the directions in which it is least like the normal."""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Floats

# A covariance of repeated points is singular, and its density would be infinite.
SMALLEST = 1e-12
_MOST_NARROW = 10


def departure(variances: Floats) -> Floats:
    """The paper's function l: twice the divergence that a variance of 1 would cost there."""
    return variances - np.log(variances) - 1


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, by falling `departure`, and a row for each eigenvector."""

    variances: Floats
    directions: Floats

    @staticmethod
    def of(covariance: Floats) -> "Spectrum":
        variances, columns = np.linalg.eigh(covariance)
        return Spectrum._ranked(variances, columns.T)

    @staticmethod
    def of_sample(points: Floats) -> "Spectrum":
        """With no more points than inputs, it has only the directions that they span."""
        return Spectrum.of_scatter((points - points.mean(axis=0)) / math.sqrt(len(points)))

    @staticmethod
    def of_scatter(centred: Floats) -> "Spectrum":
        """Of centred rows whose products sum to the covariance."""
        if len(centred) > centred.shape[1]:
            return Spectrum.of(centred.T @ centred)
        _, values, rows = np.linalg.svd(centred, full_matrices=False)
        return Spectrum._ranked(values[:-1] ** 2, rows[:-1])

    @staticmethod
    def _ranked(variances: Floats, directions: Floats) -> "Spectrum":
        variances = np.maximum(variances, SMALLEST)
        order = np.argsort(-departure(variances), kind="stable")
        return Spectrum(variances[order], directions[order])

    @property
    def before_the_gap(self) -> int:
        """Algorithm 2, with the largest gap in size. The paper prints the largest signed one."""
        drops = -np.diff(departure(self.variances))
        return int(drops.argmax()) + 1 if len(drops) else 1

    @property
    def narrowest(self) -> Floats:
        """The directions of least variance, up to the greatest rise by a factor."""
        order = np.argsort(self.variances)[: _MOST_NARROW + 1]
        rises = np.diff(np.log(np.append(self.variances[order], 1).clip(max=1)))
        return self.directions[order[: rises[:_MOST_NARROW].argmax() + 1]]


def orthonormal(rows: Floats) -> Floats:
    """Rows that span the same space, each in turn at right angles to those before it."""
    return np.linalg.qr(rows.T)[0].T
