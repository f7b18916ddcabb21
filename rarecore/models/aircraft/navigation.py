"""The constant position errors of the collision model, and their exponential tilts.

Each random term of the model is a scale times a *standard* variable: a Laplace one of scale 1, a
standard normal, or one that is uniform from -1 to 1. An array of `kinds` says which. Tilting such
a variable by s multiplies its density by exp(s x - K(s)), where K is its cumulant generating
function. Its mean is then K'(s), and its variance K''(s).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.util.arrays import Floats, Integers

LAPLACE, NORMAL, UNIFORM = range(3)
ALONG, ACROSS, UP = range(3)
KINDS = {"laplace": LAPLACE, "gaussian": NORMAL}
# Derived: 95% of a standard variable's values are smaller than this in size.
_CONTAINMENT = {LAPLACE: math.log(20), NORMAL: float(special.ndtri(0.975))}
# Derived: below this tilt the uniform variable's formulas cancel, and their series take over.
_SMALL_TILT = 1e-3
_MIN_TILT = 1e-12  # Stands in for a tilt of 0, by which a formula would divide.


@dataclass(frozen=True)
class NavigationErrors:
    """The distribution of one aircraft's errors: along its track, across it, and in altitude.

    Attributes:
        kind: `LAPLACE` or `NORMAL`.
        horizontal, vertical: The scales, in nautical miles and in feet.
        gross_share: The probability that the error across the track is a gross one instead.
        gross: The scale of that Laplace error.
    """

    kind: int
    horizontal: float
    vertical: float
    gross_share: float
    gross: float

    @staticmethod
    def containing(
        tails: str, horizontal: float, vertical: float, gross_share: float, gross: float
    ) -> "NavigationErrors":
        """Return errors whose ordinary ones lie within the given sizes 95% of the time."""
        kind = KINDS[tails]
        limit = _CONTAINMENT[kind]
        return NavigationErrors(kind, horizontal / limit, vertical / limit, gross_share, gross)

    def draw(self, size: int, n_aircraft: int, rng: np.random.Generator) -> Floats:
        """Return independent errors, of shape (size, aircraft, 3)."""
        shape = size, n_aircraft, 3
        errors = rng.laplace(size=shape) if self.kind == LAPLACE else rng.standard_normal(shape)
        errors *= [self.horizontal, self.horizontal, self.vertical]
        is_gross = rng.random(shape[:2]) < self.gross_share
        errors[is_gross, ACROSS] = rng.laplace(scale=self.gross, size=is_gross.sum())
        return errors

    def log_tail_bounds(self, distances: Floats, heights: Floats) -> Floats:
        """Bound the log probability that two aircraft's errors close both of these gaps.

        The horizontal gap lies in one direction. An aircraft's error in any direction has a moment
        generating function of at most that of its error along one axis, so Chernoff's bound for the
        sum of two such errors holds. With a gross error, a Laplace one of the greater scale stands
        for all: a normal of deviation sigma is below a Laplace variable of scale sigma / sqrt(2).
        """
        horizontal = _log_chernoff_bound(self.kind, distances / self.horizontal)
        if self.gross_share:
            ordinary = self.horizontal / (math.sqrt(2) if self.kind == NORMAL else 1)
            gross = _log_chernoff_bound(LAPLACE, distances / max(self.gross, ordinary))
            horizontal = np.logaddexp(horizontal, math.log(2 * self.gross_share) + gross)
        return horizontal + _log_chernoff_bound(self.kind, heights / self.vertical)


def _log_chernoff_bound(kind: int, gaps: Floats) -> Floats:
    """Bound the log probability that the sum of two standard variables exceeds each gap."""
    if kind == NORMAL:
        return -(gaps**2) / 4
    tilts = gaps / (2 + np.hypot(2, gaps))
    # At the best tilt, 1 / (1 - tilt^2) is (2 + hypot(2, gap)) / 4.
    return 2 * np.log((2 + np.hypot(2, gaps)) / 4) - tilts * gaps


def cumulants(kinds: Integers, tilts: Floats) -> Floats:
    """Return K at each tilt. It is infinite for a Laplace variable whose tilt is 1 or more."""
    size = np.maximum(np.abs(tilts), _MIN_TILT)
    with np.errstate(divide="ignore"):
        laplace = -np.log1p(-(np.minimum(size, 1.0) ** 2))
    uniform = size + np.log(-np.expm1(-2 * size) / (2 * size))
    return _by_kind(kinds, laplace, size**2 / 2, uniform)


def tilted_moments(kinds: Integers, tilts: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of each tilted variable."""
    inverse = 1 / (1 - np.where(kinds == LAPLACE, tilts, 0.0) ** 2)
    is_small = np.abs(tilts) < _SMALL_TILT
    safe = np.where(is_small, 1.0, tilts)
    coth = 1 / np.tanh(safe)
    uniform_mean = np.where(is_small, tilts / 3, coth - 1 / safe)
    uniform_variance = np.where(is_small, 1 / 3, 1 / safe**2 - (coth**2 - 1))
    means = _by_kind(kinds, 2 * tilts * inverse, tilts, uniform_mean)
    return means, _by_kind(kinds, 2 * (1 + tilts**2) * inverse**2, 1.0, uniform_variance)


def draw_tilted(kinds: Integers, tilts: Floats, rng: np.random.Generator) -> Floats:
    """Return a draw of each tilted variable."""
    uniforms = rng.random(tilts.shape)
    rates = np.where(kinds == LAPLACE, tilts, 0.0)
    signs = np.where(uniforms < (1 + rates) / 2, 1.0, -1.0)
    laplace = signs * rng.standard_exponential(tilts.shape) / (1 - signs * rates)
    size = np.maximum(np.abs(tilts), _MIN_TILT)
    uniform = (1 + np.log1p(uniforms * np.expm1(-2 * size)) / size) * np.where(tilts < 0, -1, 1)
    return _by_kind(kinds, laplace, tilts + rng.standard_normal(tilts.shape), uniform)


def log_densities(kinds: Integers, values: Floats) -> Floats:
    """Return the log density of each standard variable, with no tilt."""
    laplace = -np.abs(values) - math.log(2)
    normal = -(values**2 + math.log(2 * math.pi)) / 2
    return _by_kind(kinds, laplace, normal, np.where(np.abs(values) <= 1, -math.log(2), -np.inf))


def _by_kind(kinds: Integers, laplace: Floats, normal: Floats | float, uniform: Floats) -> Floats:
    """Return, for each variable, the value that belongs to its kind."""
    return np.where(kinds == LAPLACE, laplace, np.where(kinds == NORMAL, normal, uniform))
