"""The atoms of a discrete distribution: a list of those in the bulk, and the tails beyond it."""

import functools
import math

import numpy as np

from rarecore.inputs.univariate.bisection import bisect
from rarecore.inputs.univariate.distribution import MASS_TOLERANCE, Univariate, quietly
from rarecore.inputs.univariate.half_line import HalfLine
from rarecore.inputs.univariate.integral import ORDINARY
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

# The most atoms in the list on either side of the median. Masses that go on further change so
# slowly that an integral can stand for their sum.
_MAX_ATOMS = 2**16
# A user's own distribution may have isolated atoms. So all its support is listed, up to this size.
_MAX_SUPPORT = 2**21
_LOG_NEGLIGIBLE = -800.0  # A mass below the least positive float, about exp(-745)
# Below this, the distribution's own tail probability may be 1 - cdf, and have lost its digits.
_LOG_ROUNDED = math.log(1e-8)


class Masses:
    """The masses of a distribution on the integers, or of one that was given as a list.

    It raises `InputError` if they do not add up to 1.

    Attributes:
        atoms: The values in the list, in order.
        log_masses: Their log probabilities.
        log_outside: The log probability above the list, at True, and below it, at False.
    """

    def __init__(self, distribution: Univariate) -> None:
        self._distribution = distribution
        self._integrals: dict[bool, HalfLine] = {}
        self.log_outside = {False: -math.inf, True: -math.inf}
        if distribution.listed is not None:
            self.atoms, masses = distribution.listed
            self.log_masses = quietly(np.log, masses)
            return
        self.atoms = self._lattice()
        self.log_masses = self._log_masses(self.atoms)
        if self.atoms[0] > distribution.low and self.log_masses[0] > _LOG_NEGLIGIBLE:
            self.log_outside[False] = self.far_log_tails(self.atoms[:1] - 1, False)[0]
        if self.atoms[-1] < distribution.high and self.log_masses[-1] > _LOG_NEGLIGIBLE:
            self.log_outside[True] = self.far_log_tails(self.atoms[-1:], True)[0]
        with np.errstate(over="ignore"):
            total = np.exp(self.log_masses).sum() + np.exp(list(self.log_outside.values())).sum()
        if not abs(total - 1) < MASS_TOLERANCE:
            raise InputError(
                f"{distribution.name} has probabilities that add up to {total:.6g}, not 1. Correct "
                "its pmf and its support a and b, or list its values and their probabilities in "
                "stats.rv_discrete(values=...)."
            )

    def far_log_tails(self, points: Floats, upper: bool) -> Floats:
        """Return log P(X > point) for integers above the list, or log P(X <= point) below it."""
        distribution = self._distribution
        logs = np.full(len(points), np.nan)
        if "tail" in distribution.formulas:
            logs = quietly(distribution.logsf if upper else distribution.logcdf, points)
        rough = ~(logs > _LOG_ROUNDED)
        if rough.any():
            logs[rough] = self._integral(upper).log_beyond(points[rough] + 0.5)
        return logs

    def far_atoms(self, log_tails: Floats, upper: bool) -> Floats:
        """Return the atoms beyond the list that are the quantiles for these log tails."""
        distribution = self._distribution
        edge = self.atoms[-1 if upper else 0]
        end = distribution.high if upper else distribution.low
        points = np.full(len(log_tails), edge)
        if self.log_outside[upper] == -math.inf:
            return points

        def log_beyond(points: Floats) -> Floats:
            """Return the log probability of the atoms further out than the nearest one."""
            nearest = np.round(points)
            return distribution.logsf(nearest) if upper else distribution.logcdf(nearest - 1)

        own = (log_tails > _LOG_ROUNDED) & ("tail" in distribution.formulas)
        if own.any():
            points[own] = bisect(log_beyond, log_tails[own], edge, end, _MAX_ATOMS)
        if not own.all():
            points[~own] = self._integral(upper).invert(log_tails[~own])
        return np.clip(np.round(points), distribution.low, distribution.high)

    def _integral(self, upper: bool) -> HalfLine:
        """Return the integral that stands for the sum of the masses beyond the list."""
        if upper not in self._integrals:
            if upper:
                ends = (self.atoms[-1] + 0.5, self._distribution.high + 0.5)
            else:
                ends = (self.atoms[0] - 0.5, self._distribution.low - 0.5)
            self._integrals[upper] = HalfLine(self._interpolate, *ends, _MAX_ATOMS, ORDINARY)
        return self._integrals[upper]

    def _interpolate(self, points: Floats) -> Floats:
        """Return the log masses, joined by straight lines between the integers."""
        lefts = np.clip(np.floor(points), self._distribution.low, self._distribution.high - 1)
        logs = self._log_masses(lefts)
        return logs + (points - lefts) * (self._log_masses(lefts + 1) - logs)

    def _log_masses(self, atoms: Floats) -> Floats:
        """Return the log masses, with -inf where the formula overflows."""
        logs = quietly(self._distribution.log_density, atoms)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def _lattice(self) -> Floats:
        """Return the atoms at whole steps from the median, until their mass is negligible."""
        distribution = self._distribution
        reach = 16
        if distribution.is_users:
            span = distribution.high - distribution.low
            reach = int(span) if span < _MAX_SUPPORT else _MAX_ATOMS
        while reach < min(_MAX_ATOMS, distribution.high - distribution.low):
            ends = distribution.median + np.array([-reach, reach], dtype=np.float64)
            if self._log_masses(ends).max() < _LOG_NEGLIGIBLE:
                break
            reach *= 4
        first = max(distribution.median - reach, distribution.low)
        last = min(distribution.median + reach, distribution.high)
        return first + np.arange(last - first + 1, dtype=np.float64)


def central_atom(distribution: Univariate) -> float:
    """Return an integer in the bulk of a distribution, from its masses at all scales.

    SciPy's own search for the median never ends if the masses add up to less than a half.
    """
    distances = _distances()
    anchors = [end for end in {0.0, distribution.low, distribution.high} if math.isfinite(end)]
    atoms = np.add.outer(anchors, [-distances, distances]).ravel()
    atoms = np.unique(atoms[(atoms >= distribution.low) & (atoms <= distribution.high)])
    atoms = atoms[np.argsort(abs(atoms))]  # If none has any mass, the one nearest to 0 is taken.
    logs = quietly(distribution.log_density, atoms)
    return float(atoms[np.argmax(np.where(logs <= 0, logs, -np.inf))])


@functools.cache
def _distances() -> Floats:
    """Return 0 and whole numbers up to 1e9, each about 1% above the last."""
    return np.unique(np.floor(np.geomspace(0.5, 1e9, 2000)))
