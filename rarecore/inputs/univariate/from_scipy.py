"""Read SciPy's two kinds of univariate distribution.

The *classic* kind is a frozen distribution such as `stats.norm(0, 1)`. The *newer* kind, such as
`stats.Normal()`, has other names for its methods.
"""

import copy
import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rarecore.inputs.univariate.distribution import Curve, Univariate, quietly
from rarecore.inputs.univariate.integral import COSTLY, ORDINARY, THOROUGH
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

# The methods by which a classic distribution gives each formula
_HOOKS = {
    "quantile": ("_ppf",),
    "tail": ("_cdf", "_sf", "_logcdf", "_logsf"),
    "density": ("_pdf", "_logpdf", "_pmf", "_logpmf"),
}
# Families whose `cdf` is a quadrature or a long sum at each point, so that a table of it would take
# minutes. benchmarks/distributions.py shows any that is missing here by its time.
_SLOW_TAILS = {"genhyperbolic", "geninvgauss", "irwinhall", "ksone", "norminvgauss", "vonmises"}
# One whose `cdf` is that only far out, and whose quantiles are quick
_SLOW_FAR_TAILS = {"skewnorm"}
# Those whose density is slow too
_SLOW_DENSITIES = {"levy_stable", "studentized_range"}
# A histogram's upper tail is 1 - cdf, which is accurate down to this.
_LOG_HISTOGRAM_RESOLVED = math.log(1e-13)


def is_distribution(given: Any) -> bool:
    """Return whether it looks like a univariate SciPy distribution, of either kind."""
    return hasattr(given, "support") and (is_classic(given) or hasattr(given, "iccdf"))


def is_classic(given: Any) -> bool:
    """Return whether a SciPy distribution is of the classic kind, and not of the newer."""
    return hasattr(given, "isf")


def read_distribution(given: Any, name: str) -> Univariate:
    """Return a SciPy distribution as it describes itself, or raise `InputError`.

    The median is NaN if it has no quick formula. `check.py` then finds it.
    """
    if not is_distribution(given) or isinstance(given, type):
        raise InputError(
            f"{name} must be a SciPy distribution of one number, such as stats.norm(0, 1), "
            f"not {given!r:.80}."
        )
    if hasattr(given, "freeze"):  # Not frozen: stats.norm, rather than stats.norm()
        if given.numargs:
            raise InputError(f"{name} needs its parameters, as in {given.name}({given.shapes}).")
        given = given.freeze()
    classic = is_classic(given)
    name += f" ({given.dist.name if classic else type(given).__name__})"
    with np.errstate(all="ignore"):
        low, high = given.support()
    if np.ndim(low):
        raise InputError(
            f"{name} has parameters of shape {np.shape(low)}. List one distribution for each input."
        )
    if not low <= high or low == math.inf or high == -math.inf:
        raise invalid_parameters(name)
    read = _read_classic if classic else _read_newer
    return read(given, name, float(low), float(high))


def read_one_row(given: Any, name: str) -> Univariate:
    """Return the same for a newer distribution, whose parameters may be arrays of one number."""
    low, high = (float(np.ravel(end)[0]) for end in given.support())
    return _read_newer(given, name, low, high)


def is_discrete(given: Any) -> bool:
    """Return whether a SciPy distribution of either kind is discrete."""
    if is_classic(given):
        return not hasattr(given, "pdf")
    # SciPy does not export the base class, and this kind always has both a `pdf` and a `pmf`.
    return any(base.__name__ == "DiscreteDistribution" for base in type(given).__mro__)


def is_builtin_family(kind: Any) -> bool:
    """Return whether a classic distribution's `dist` is one of SciPy's own families.

    A user's own class may have taken the name, or changed the support.
    """
    from scipy import stats

    builtin: Any = getattr(stats, kind.name, None)
    return type(kind) is type(builtin) and (kind.a, kind.b) == (builtin.a, builtin.b)


def classic_parameters(given: Any) -> dict[str, Any]:
    """Return a frozen distribution's shapes, `loc` and, unless it is discrete, `scale`, by name."""
    names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1} | dict(zip(names, given.args, strict=False)) | given.kwds
    return {name: values[name] for name in (names[:-1] if is_discrete(given) else names)}


def curves_of(given: Any) -> tuple[Curve | None, Curve | None, Curve, Curve]:
    """Return the ppf, isf, logcdf and logsf of a distribution whose parameters may be arrays.

    The first two are None where SciPy would search for each quantile on its own.
    """
    if not is_classic(given):
        ppf, isf = _newer_quantile_functions(given)
        if is_discrete(given):  # Between two atoms, this kind may interpolate its tails.
            return (
                ppf,
                isf,
                lambda x: given.logcdf(np.floor(x)),
                lambda x: given.logccdf(np.floor(x)),
            )
        return ppf, isf, given.logcdf, given.logccdf
    if not type(given.dist).__module__.startswith("scipy."):
        given = _vectorize(given)
    logcdf, logsf = _classic_log_tails(given, is_discrete(given))
    if not _defines(given.dist, "_ppf"):
        return None, None, logcdf, logsf
    return given.ppf, given.isf, logcdf, logsf


def invalid_parameters(name: str) -> InputError:
    """Return the error for a distribution whose functions give no numbers."""
    return InputError(f"{name} has parameters that SciPy does not accept. Correct them.")


def _read_classic(given: Any, name: str, low: float, high: float) -> Univariate:
    """Return the `Univariate` for a frozen classic distribution."""
    from scipy import stats  # Slow to load, but whoever has a distribution has loaded it.

    kind = given.dist
    discrete = is_discrete(given)
    values = classic_parameters(given)
    values.setdefault("scale", 1)
    names = list(values)
    is_builtin = is_builtin_family(kind)
    has_family = is_builtin and not any(np.ndim(values[key]) for key in names)  # Not poisson_binom
    formulas = {formula for formula, hooks in _HOOKS.items() if _defines(kind, *hooks)}
    if is_builtin and kind.name in _SLOW_TAILS | _SLOW_DENSITIES:
        formulas = {"density"}
    if is_builtin and kind.name in _SLOW_FAR_TAILS:
        formulas.remove("tail")
    if isinstance(kind, type(stats.vonmises)) and math.isinf(high):
        # Its density repeats along the whole line. Its cdf rises from 0 to 1 over this turn.
        low, high = (values["loc"] + turn * values["scale"] for turn in (-math.pi, math.pi))

    is_users = not type(kind).__module__.startswith("scipy.")
    if is_users:
        given = _vectorize(given)
    logcdf, logsf = _classic_log_tails(given, discrete)
    effort = ORDINARY if is_builtin else THOROUGH
    median = float(quietly(given.ppf, 0.5)) if "quantile" in formulas else math.nan
    distribution = Univariate(
        name,
        ppf=given.ppf,
        isf=given.isf,
        logcdf=logcdf,
        logsf=logsf,
        log_density=given.logpmf if discrete else given.logpdf,
        low=low,
        median=median,
        high=high,
        discrete=discrete,
        family=kind.name if has_family else "",
        parameters=tuple(float(values[key]) for key in names) if has_family else (),
        formulas=frozenset(formulas),
        effort=COSTLY if is_builtin and kind.name in _SLOW_DENSITIES else effort,
        is_users=is_users,
    )
    if type(kind) is stats.rv_histogram:
        # Its functions are all one broken line, and integrating its many jumps would be slow.
        return replace(distribution, log_checked=_LOG_HISTOGRAM_RESOLVED)
    if hasattr(kind, "xk"):  # From rv_discrete(values=...)
        atoms = np.asarray(kind.xk, dtype=np.float64) + values["loc"]
        return replace(distribution, listed=(atoms, np.asarray(kind.pk, dtype=np.float64)))
    if discrete and values["loc"]:
        # SciPy gives no mass to an atom from which subtracting `loc` leaves a rounding error.
        unshifted = kind(*(values[key] for key in names[:-2]))
        ends = map(float, unshifted.support())
        return replace(
            distribution, unshifted=_read_classic(unshifted, name, *ends), shift=values["loc"]
        )
    return distribution


def _classic_log_tails(given: Any, discrete: bool) -> tuple[Curve, Curve]:
    """Return `logcdf` and `logsf`, each from the nearest function that the class defines.

    SciPy's fallbacks search for the median at every point, and never derive `cdf` from `sf`.
    """
    if discrete:
        return given.logcdf, given.logsf
    found = {}
    for side in ("cdf", "sf"):
        if _defines(given.dist, f"_log{side}"):
            found[side] = getattr(given, f"log{side}")
        elif _defines(given.dist, f"_{side}") or _defines(given.dist, "_cdf"):
            found[side] = partial(_log_of, getattr(given, side))
    if not found:
        return partial(_log_of, given.cdf), partial(_log_of, given.sf)
    complement = partial(_log_complement_of, next(iter(found.values())))
    return found.get("cdf", complement), found.get("sf", complement)


def _read_newer(given: Any, name: str, low: float, high: float) -> Univariate:
    """Return the `Univariate` for a distribution of the newer kind."""
    from scipy import stats

    family = ""
    parameters: tuple[float, ...] = ()
    if type(given).__module__ == stats.Normal.__module__:  # A user's subclass may differ.
        if isinstance(given, stats.Normal):
            family, parameters = "norm", (float(given.mean()), float(given.standard_deviation()))
        if isinstance(given, stats.Uniform):
            family, parameters = "uniform", (float(given.a), float(given.b - given.a))
    discrete = is_discrete(given)

    inner = given
    is_truncated = False
    while hasattr(inner, "_dist"):  # It is shifted, truncated or otherwise transformed.
        is_truncated |= type(inner).__name__ == "TruncatedDistribution"
        inner = inner._dist
    # `make_distribution` borrows the methods of a classic distribution.
    methods = [getattr(inner, f"_{key}_formula", None) for key in ("pdf", "logpdf", "pmf", "cdf")]
    origins = {getattr(getattr(method, "__self__", None), "name", "") for method in methods}
    is_builtin = any(hasattr(stats, origin) for origin in origins if isinstance(origin, str))
    is_builtin |= type(inner).__module__ == stats.Normal.__module__
    # SciPy integrates at every point for a tail that has no formula. A user's cdf is kept even so,
    # since it may have atoms.
    formulas = _newer_formulas(inner, origins, needs_both_tails=is_builtin and not discrete)
    effort = ORDINARY if is_builtin else THOROUGH
    costly = bool(origins & _SLOW_DENSITIES)
    ppf, isf = _newer_quantile_functions(given)
    # Given a lone number, some of these fail in SciPy 1.17.
    median = float(quietly(ppf, np.array([0.5]))[0]) if "quantile" in formulas else math.nan
    return Univariate(
        name,
        ppf=ppf,
        isf=isf,
        logcdf=given.logcdf,
        logsf=given.logccdf,
        log_density=given.logpmf if discrete else given.logpdf,
        low=low,
        median=median,
        high=high,
        discrete=discrete,
        family=family,
        parameters=parameters,
        formulas=frozenset(formulas),
        effort=COSTLY if costly else effort,
        is_users=not is_builtin and not isinstance(inner, stats.Mixture),
        is_truncated=is_truncated and is_builtin,
    )


def _newer_quantile_functions(given: Any) -> tuple[Curve, Curve]:
    """Return the ppf and the isf of a distribution of the newer kind."""
    return (
        partial(_newer_quantiles, given.icdf, given.iccdf),
        partial(_newer_quantiles, given.iccdf, given.icdf),
    )


def _newer_quantiles(curve: Curve, other: Curve, probabilities: Floats) -> Any:
    """Return `curve(probabilities)`, where `curve` and `other` are `icdf` and `iccdf`.

    SciPy 1.17 raises a `TypeError` for a small probability, if only one of them has a formula. The
    complement is then a first guess, which `DistributionTail` corrects.
    """
    try:
        return curve(probabilities)
    except TypeError:
        return other(1 - probabilities)


def _newer_formulas(given: Any, families: set[str], needs_both_tails: bool) -> set[str]:
    """Return the `formulas` of a newer distribution, which borrows from these classic families."""
    if families & (_SLOW_TAILS | _SLOW_DENSITIES):
        return {"density"}
    tails = [_has_formula(given, key, f"log{key}") for key in ("cdf", "ccdf")]
    has_tails = all(tails) if needs_both_tails else any(tails)
    if has_tails and not families & _SLOW_FAR_TAILS:
        return {"density", "quantile", "tail"}
    if _has_formula(given, "icdf") and _has_formula(given, "iccdf"):
        return {"density", "quantile"}
    return {"density"}


def _has_formula(given: Any, *functions: str) -> bool:
    """Return whether a newer distribution has a formula for any of these. A mixture has all."""
    if not hasattr(given, "_overrides"):
        return True
    return any(given._overrides(f"_{function}_formula") for function in functions)


def _defines(kind: Any, *hooks: str) -> bool:
    """Return whether a classic distribution has its own version of any of these methods."""
    from scipy import stats

    base = stats.rv_discrete if isinstance(kind, stats.rv_discrete) else stats.rv_continuous
    return any(getattr(type(kind), hook, None) is not getattr(base, hook, None) for hook in hooks)


def _vectorize(given: Any) -> Any:
    """Return a copy of a classic distribution whose formulas take arrays.

    Users often write them for one number, with `if` or `math.exp`, which SciPy's `cdf` accepts.
    """
    given = copy.copy(given)
    given.dist = copy.copy(given.dist)
    for hook in ("_isf", *itertools.chain(*_HOOKS.values())):
        if _defines(given.dist, hook):
            setattr(given.dist, hook, partial(_on_arrays, getattr(given.dist, hook)))
    return given


def _on_arrays(formula: Any, *arguments: Any) -> Any:
    """Return `formula(*arguments)`, point by point if it cannot take arrays."""
    try:
        return formula(*arguments)
    except (TypeError, ValueError):
        return np.vectorize(formula, otypes=[np.float64])(*arguments)


def _log_of(curve: Curve, points: Floats) -> Floats:
    """Return the logarithm of `curve(points)`."""
    return np.log(curve(points))


def _log_complement_of(log_curve: Curve, points: Floats) -> Floats:
    """Return log(1 - p), where `log_curve(points)` is log p."""
    return np.log(-np.expm1(log_curve(points)))
