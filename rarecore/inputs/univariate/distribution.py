"""One interface for SciPy's two kinds of univariate distribution.

The *classic* kind is a frozen distribution such as `stats.norm(0, 1)`. The *newer* kind, such as
`stats.Normal()`, has other names for its methods.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

Curve = Callable[[Any], Any]

# The same four methods, as each kind names them
_CLASSIC_NAMES = ("ppf", "isf", "logcdf", "logsf")
_NEWER_NAMES = ("icdf", "iccdf", "logcdf", "logccdf")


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
        median: The median.
        high: The upper end of the support, which may be inf.
        discrete: Whether it is discrete.
        family: SciPy's classic name for it, if it has one.
        parameters: That family's shapes, then its location and its scale.
        atoms: The values of a discrete distribution that was given by a list of them.
        slow_quantiles: Whether SciPy would search for each quantile alone, though `logcdf` is fast.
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
    atoms: Floats | None = field(default=None, compare=False)
    slow_quantiles: bool = False


def quietly(function: Curve, values: Any) -> Floats:
    """Return `function(values)` as floats, with all warnings silenced.

    SciPy warns of overflow and the like far in a tail. The callers check the values instead.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.array(function(values), dtype=np.float64)


def is_distribution(given: Any) -> bool:
    """Return whether it looks like a univariate SciPy distribution, of either kind."""
    return hasattr(given, "support") and (hasattr(given, "isf") or hasattr(given, "iccdf"))


def as_univariate(given: Any, name: str) -> Univariate:
    """Return the `Univariate` for a SciPy distribution of either kind, or raise `InputError`."""
    if not is_distribution(given) or isinstance(given, type):
        raise InputError(
            f"{name} must be a SciPy distribution of one number, such as stats.norm(0, 1), "
            f"not {given!r:.80}."
        )
    if hasattr(given, "freeze"):  # Not frozen: stats.norm, rather than stats.norm()
        if given.numargs:
            raise InputError(f"{name} needs its parameters, as in {given.name}({given.shapes}).")
        given = given.freeze()
    classic = hasattr(given, "isf")
    curves = [getattr(given, curve) for curve in (_CLASSIC_NAMES if classic else _NEWER_NAMES)]
    name += f" ({given.dist.name if classic else type(given).__name__})"
    median = quietly(curves[0], 0.5)
    if median.ndim:
        raise InputError(
            f"{name} has parameters of shape {median.shape}. List one distribution for each input."
        )
    if not np.isfinite(median):
        raise InputError(f"{name} has parameters that SciPy does not accept. Correct them.")
    discrete = _is_discrete(given)
    low, high = map(float, given.support())
    family, parameters = _classic_family(given) if classic else _newer_family(given)
    listed = getattr(given.dist, "xk", None) if classic else None  # From rv_discrete(values=...)
    atoms = None if listed is None else np.array(listed - listed[0] + low, dtype=np.float64)
    log_density = given.logpmf if discrete else given.logpdf
    ppf, isf, logcdf, logsf = curves
    if classic and not discrete:  # SciPy's fallbacks search for the median at every point.
        logcdf = logcdf if _defines(given.dist, "_logcdf") else partial(_log_of, given.cdf)
        logsf = logsf if _defines(given.dist, "_logsf") else partial(_log_of, given.sf)
    slow = classic and not _defines(given.dist, "_ppf") and _defines(given.dist, "_cdf")
    return Univariate(
        name,
        ppf,
        isf,
        logcdf,
        logsf,
        log_density,
        low,
        float(median),
        high,
        discrete=discrete,
        family=family,
        parameters=parameters,
        atoms=atoms,
        slow_quantiles=slow,
    )


def _is_discrete(given: Any) -> bool:
    """Return whether a SciPy distribution is discrete.

    The newer kind always has both a `pdf` and a `pmf`, but its `pdf` is infinite at an atom.
    """
    if hasattr(given, "isf"):
        return not hasattr(given, "pdf")
    return bool((quietly(given.pdf, quietly(given.icdf, [0.3, 0.5, 0.7])) == np.inf).all())


def _log_of(curve: Curve, points: Floats) -> Floats:
    """Return the logarithm of `curve(points)`."""
    return np.log(curve(points))


def _defines(kind: Any, hook: str) -> bool:
    """Return whether a classic distribution has its own `hook`, and not SciPy's generic one."""
    from scipy import stats

    return getattr(type(kind), hook) is not getattr(stats.rv_continuous, hook)


def _classic_family(given: Any) -> tuple[str, tuple[float, ...]]:
    """Return a classic distribution's `family` and `parameters`, or "" and () if it has none."""
    from scipy import stats  # Slow to load, but whoever has a distribution has loaded it.

    kind = given.dist
    builtin: Any = getattr(stats, kind.name, None)
    # A user's own class may have taken the name, or changed the support.
    if type(kind) is not type(builtin) or (kind.a, kind.b) != (builtin.a, builtin.b):
        return "", ()
    names = [*(kind.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(names, given.args, strict=False)) | given.kwds
    if any(np.ndim(values[name]) for name in names):  # As poisson_binom's are
        return "", ()
    return kind.name, tuple(float(values[name]) for name in names)


def _newer_family(given: Any) -> tuple[str, tuple[float, ...]]:
    """Return the same for the newer kind, of which only the normal and the uniform are known."""
    from scipy import stats

    if isinstance(given, stats.Normal):
        return "norm", (float(given.mean()), float(given.standard_deviation()))
    if isinstance(given, stats.Uniform):
        return "uniform", (float(given.a), float(given.b - given.a))
    return "", ()
