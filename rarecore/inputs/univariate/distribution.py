"""One interface for all univariate distributions."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from rarecore.inputs.univariate.half_line import Effort
from rarecore.inputs.univariate.integral import COSTLY, ORDINARY, DensityIntegral, integrate_density
from rarecore.util.arrays import Floats

Curve = Callable[[Any], Any]
Source = Literal["own", "quantile", "tail", "density"]

# A density whose integral is further from 1 is not all of the distribution, or is wrong. With less,
# a normalising constant that was typed to four digits would be refused.
MASS_TOLERANCE = 1e-3
# Tuned: the body of a distribution is where the log tail probability is above this.
LOG_BODY = math.log(1e-5)


@dataclass(frozen=True)
class Univariate:
    """A distribution on the real line.

    Attributes:
        name: What messages call it.
        ppf: The quantile function, which inverts P(X <= x).
        isf: The inverse of the survival function P(X > x).
        logcdf: log P(X <= x).
        logsf: log P(X > x).
        log_density: The log density, or for a discrete distribution the log mass.
        low: The lower end of the support, which may be -inf.
        median: The median. For a discrete distribution it may be any atom in the bulk.
        high: The upper end of the support, which may be inf.
        discrete: Whether it is discrete.
        family: SciPy's classic name for it, if it has one.
        parameters: That family's shapes, then its location and its scale.
        listed: The values and the probabilities, if it was given by a list of them.
        unshifted: For a discrete distribution with a `loc`, the same one without it.
        shift: That `loc`.
        formulas: Which of "quantile", "tail" and "density" it has a quick formula for. SciPy
            derives the others, slowly and roughly.
        source: What its quantiles are taken from. "own" is its quantile function wherever the tail
            probability confirms that. The others each use one function alone.
        effort: How closely its density is examined when it is integrated.
        is_users: Whether a user wrote its formulas, rather than SciPy.
        is_truncated: Whether SciPy divides its density by the mass of an interval. That mass can
            be far off, so the density is then normalised whatever its integral.
        log_checked: The log tail probability down to which both tails are known to be right. It
            is -inf for one that needs no check.
        log_accurate: That below which a quantile from `ppf` or `isf` must be confirmed.
    """

    name: str
    ppf: Curve
    isf: Curve
    logcdf: Curve
    logsf: Curve
    log_density: Curve
    low: float
    median: float
    high: float
    discrete: bool = False
    family: str = ""
    parameters: tuple[float, ...] = ()
    listed: tuple[Floats, Floats] | None = field(default=None, compare=False)
    unshifted: "Univariate | None" = None
    shift: float = 0.0
    formulas: frozenset[str] = frozenset({"quantile", "tail", "density"})
    source: Source = "own"
    effort: Effort = ORDINARY
    is_users: bool = False
    is_truncated: bool = False
    log_checked: float = -math.inf
    log_accurate: float = LOG_BODY

    @functools.cached_property
    def integral(self) -> DensityIntegral | None:
        """The integral of the density, if it has one. It is computed when first needed."""
        if "density" not in self.formulas:
            return None
        quartiles = np.full(3, np.nan)
        if self.family or self.effort == COSTLY or "quantile" in self.formulas:
            quartiles = quietly(self.ppf, np.array([0.25, 0.5, 0.75]))
        log_density = functools.partial(quietly, self.log_density)
        return integrate_density(log_density, self.low, self.high, quartiles, self.effort)

    @property
    def complete_integral(self) -> DensityIntegral | None:
        """`integral`, if the density holds all the mass."""
        integral = self.integral
        if integral is None or self.is_truncated:
            return integral
        return integral if abs(integral.log_total) < MASS_TOLERANCE else None


def quietly(function: Curve, values: Any) -> Floats:
    """Return `function(values)` as floats, with all warnings silenced, and NaN where it overflows.

    SciPy warns of overflow and the like far in a tail. The callers check the values instead.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return np.array(function(values), dtype=np.float64)
        except ArithmeticError:
            if np.size(values) < 2:
                return np.full(np.shape(values), np.nan)
    halves = np.array_split(np.ravel(values), 2)
    return np.concatenate([quietly(function, half) for half in halves]).reshape(np.shape(values))
