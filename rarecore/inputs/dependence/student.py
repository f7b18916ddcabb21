"""Student's copula, whose inputs are large together more often than under a Gaussian one."""

import math

import numpy as np
from scipy import special

from rarecore.inputs.matrices import times
from rarecore.inputs.radii import gaussian_radius, student_radius
from rarecore.inputs.univariate.tables import SmoothTable
from rarecore.util.arrays import Floats

# Derived. Beyond this logarithm, the leading power of a tail is exact to the last digit. It then
# replaces the functions of chi and t themselves, which overflow for few degrees of freedom.
_LOG_POWER_LAW = 60.0
_LOG_UNDERFLOW = -660.0  # Below this, SciPy's tail of t is about to underflow.


class StudentScores:
    """The normal scores of a Student-t vector, t = root @ z * sqrt(dof) / chi.

    As for `multivariate_t`, chi is a function of one more standard normal, the last.
    """

    def __init__(self, dof: float, root: Floats) -> None:
        self._dof = dof
        self._root = root
        self._chi = SmoothTable(gaussian_radius(dof))
        self._magnitude = student_radius(1, dof)

    def __call__(self, normals: Floats) -> Floats:
        """Return the scores `(n, d)` for independent standard normals `(n, d + 1)`."""
        correlated = times(normals[:, :-1], self._root.T)
        log_ratios = np.log(abs(correlated)) - self._log_chi(normals[:, -1])[:, np.newaxis]
        return np.copysign(special.ndtri_exp(self._log_tails(log_ratios)), correlated)

    def _log_chi(self, normals: Floats) -> Floats:
        """Return the logarithm of the chi variable."""
        half = self._dof / 2
        logs = (special.log_ndtr(normals) + special.gammaln(half + 1)) / self._dof + math.log(2) / 2
        ordinary = logs > -_LOG_POWER_LAW
        logs[ordinary] = np.log(self._chi(normals[ordinary]))
        return logs

    def _log_tails(self, log_ratios: Floats) -> Floats:
        """Return log P(T > t), given log(t / sqrt(dof))."""
        dof = self._dof
        logs = -dof * log_ratios - math.log(dof) - special.betaln(dof / 2, 0.5)
        ordinary = log_ratios < _LOG_POWER_LAW
        t = math.sqrt(dof) * np.exp(log_ratios[ordinary])
        tails = np.log(special.stdtr(dof, -t))
        far = tails < _LOG_UNDERFLOW
        if far.any():
            tails[far] = self._magnitude.logsf(t[far]) - math.log(2)
        logs[ordinary] = tails
        return logs
