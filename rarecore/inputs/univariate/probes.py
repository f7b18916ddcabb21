"""The quick comparison of a distribution's own quantiles, tail probabilities and density."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rarecore.inputs.univariate.distribution import LOG_BODY, Univariate, quietly
from rarecore.inputs.univariate.quantiles import BODY_ACCURATE, DistributionTail
from rarecore.util.arrays import Flags, Floats

# The constants here are tuned. After a change, rerun benchmarks/distributions.py.

# The log tail probabilities at which each tail is probed, from the median to 6e-16
PROBES = special.log_ndtr(-np.arange(0, 8.1, 0.5))
BODY = LOG_BODY < PROBES
# Above 1e-12, rounding cannot put a quantile's tail probability off by `_GROSS`. An atom can.
_UNROUNDED = math.log(1e-12) < PROBES
_GROSS = 1e-2
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)
# Two probabilities agree if they differ by at most this fraction.
AGREEMENT = 1e-5


@dataclass(frozen=True)
class Probe:
    """A distribution's own quantiles at `PROBES` in one tail, and its own log tails at them.

    `excused` marks the quantiles that are off only because floats are too coarse there.
    """

    upper: bool
    points: Floats
    log_tails: Floats
    excused: Flags

    @classmethod
    def of(cls, distribution: Univariate, upper: bool) -> "Probe":
        """Probe one tail."""
        tail = DistributionTail(distribution, upper)
        points = tail.guesses(PROBES)
        log_tail = distribution.logsf if upper else distribution.logcdf
        probe = cls(upper, points, quietly(log_tail, points), np.zeros(len(points), np.bool_))
        if probe.is_consistent or not distribution.family:  # Any other may have an atom at its end.
            return probe
        return replace(probe, excused=tail.is_as_near_as_floats_allow(points, PROBES))

    @property
    def errors(self) -> Floats:
        """The relative error of each quantile's tail probability."""
        return abs(self.log_tails - PROBES)

    @property
    def is_consistent(self) -> bool:
        """Whether the quantiles and the tail probabilities agree, but for rounding."""
        errors = np.where(self.excused, 0, self.errors)
        return bool((errors[BODY] < BODY_ACCURATE).all() and (errors[_UNROUNDED] < _GROSS).all())

    @property
    def log_depth(self) -> float:
        """The log tail probability down to which they agree well enough for any estimate."""
        return float(PROBES[np.logical_and.accumulate(self.errors < _GROSS)].min(initial=0.0))

    def matches_density(self, distribution: Univariate) -> bool:
        """Return whether the mass between each two accurate quantiles is that of the density.

        This is one Gauss-Legendre rule for each, so a kink fails it too. The variable is the log
        distance from the end, or else from a point in the other tail, to suit a power law.
        """
        count = np.logical_and.accumulate(self.errors < BODY_ACCURATE).sum()
        if "density" not in distribution.formulas or count < 2:
            return True
        points = self.points[:count]
        origin = distribution.high if self.upper else distribution.low
        if math.isinf(origin):
            origin = points[0] - 2 * (points[1] - points[0])
        with np.errstate(all="ignore"):
            logs = np.log(abs(points - origin))
            halves = np.diff(logs) / 2
            nodes = logs[:-1] + halves * (_GAUSS_NODES[:, np.newaxis] + 1)
            at = origin + np.sign(points[0] - origin) * np.exp(nodes)
            heights = quietly(distribution.log_density, at.ravel()).reshape(at.shape)
            masses = abs(halves) * (_GAUSS_WEIGHTS @ np.exp(heights + nodes))
            errors = abs(masses / -np.diff(np.exp(self.log_tails[:count])) - 1)
        return bool((errors < AGREEMENT).all())
