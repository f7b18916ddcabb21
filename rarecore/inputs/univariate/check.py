"""Check that an input will have the distribution that was given, in the body and in both tails.

A SciPy distribution describes itself three times: by its quantiles, its tail probabilities and its
density. Any of them may be missing, rounded off or wrong. Here they are compared once, and the
input's quantiles are taken from one that holds. If none does, the input is refused.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rarecore.inputs.univariate.bisection import bisect, snap_to_atoms
from rarecore.inputs.univariate.closed_forms import CLOSED_FORMS
from rarecore.inputs.univariate.distribution import Source, Univariate, quietly
from rarecore.inputs.univariate.from_scipy import invalid_parameters, read_distribution
from rarecore.inputs.univariate.integral import THOROUGH
from rarecore.inputs.univariate.masses import central_atom
from rarecore.inputs.univariate.probes import AGREEMENT, BODY, PROBES, Probe
from rarecore.inputs.univariate.quantiles import BODY_ACCURATE, DistributionTail
from rarecore.util.errors import InputError, ModelError

# The constants here are tuned. After a change, rerun benchmarks/distributions.py.

# Two tail probabilities may differ by this too, which is the rounding of 1 - cdf.
_ROUNDING = 2e-15
# A cdf that differs from the integral of the density by less than this is taken to approximate it.
_APPROXIMATION = 1e-3
_INTEGRAL_ERROR = 1e-9  # A shortfall of mass that is below this cannot be told from none.
# On a narrower interval, the closed form of a truncated normal loses the digits of its tails.
_NARROW = 1e-4
# An estimate stands if every input's tails are resolved down to this fraction of it.
_UNRESOLVED_FRACTION = 0.1

# The checked distributions of SciPy's own families, since a sweep gives the same ones many times
_checked: dict[tuple[object, ...], Univariate] = {}
_MAX_CACHED = 256


def as_univariate(given: Any, name: str) -> Univariate:
    """Return the checked `Univariate` for a SciPy distribution, or raise `InputError`."""
    return check_distribution(read_distribution(given, name))


def check_distribution(distribution: Univariate) -> Univariate:
    """Return a distribution that has been read, ready for its transform, or raise `InputError`."""
    if distribution.discrete:
        return _with_central_atom(distribution)
    if distribution.family == "truncnorm" and np.ptp(distribution.parameters[:2]) < _NARROW:
        distribution = replace(distribution, family="")
    if distribution.family in CLOSED_FORMS or distribution.log_checked > -math.inf:
        if not math.isfinite(distribution.median):
            raise invalid_parameters(distribution.name)
        return distribution
    # The parameters of levy_stable do not say all, since it also has settings.
    if distribution.family in ("", "levy_stable"):
        return _choose_source(distribution)
    key = (distribution.family, distribution.parameters)
    if (known := _checked.get(key)) is None:
        if len(_checked) >= _MAX_CACHED:
            _checked.clear()
        known = _checked[key] = _choose_source(distribution)
    return known if known.name == distribution.name else _replace(known, name=distribution.name)


def check_resolved(distributions: Iterable[Univariate], probability: float) -> None:
    """Raise `ModelError` if a probability is so small that an unresolved tail could change it."""
    if not probability > 0:
        return
    log_tail = math.log(probability) + math.log(_UNRESOLVED_FRACTION)
    for distribution in distributions:
        if log_tail >= distribution.log_checked:
            continue
        for upper, side, function in ((False, "lower", "logcdf"), (True, "upper", "logsf")):
            if not DistributionTail(distribution, upper).resolves(log_tail):
                raise ModelError(
                    f"{distribution.name} cannot resolve its {side} tail at a probability of "
                    f"1e{log_tail / math.log(10):.0f}, which could change this estimate. Give a "
                    f"distribution whose logpdf or {function} is accurate that far."
                )


def _choose_source(distribution: Univariate) -> Univariate:
    """Return a continuous or mixed distribution with its `source` chosen, or raise `InputError`."""
    formulas = distribution.formulas
    distribution = replace(distribution, log_checked=math.log(0.5), log_accurate=math.inf)
    if "tail" not in formulas:
        if "density" in formulas:
            # Its own quantiles are then kept, wherever the integral confirms them.
            source: Source = "own" if "quantile" in formulas else "density"
            return _replace(_from_density(distribution), source=source)
        if "quantile" in formulas and math.isfinite(distribution.median):
            return replace(distribution, source="quantile")
        raise InputError(f"{distribution.name} has no formula. Define its _pdf or its _cdf.")

    if "quantile" not in formulas:
        distribution = _with_median_of_tail(distribution)
    probes = [Probe.of(distribution, upper) for upper in (False, True)]
    consistent = all(probe.is_consistent for probe in probes)
    if consistent and probes[0].points[0] != probes[1].points[0]:
        # Each tail agrees with itself, but do the two add up to 1?
        above = quietly(distribution.logsf, probes[0].points[:1])[0]
        consistent = abs(above - PROBES[0]) < 2 * BODY_ACCURATE
    if consistent and all(probe.matches_density(distribution) for probe in probes):
        return replace(distribution, log_checked=max(probe.log_depth for probe in probes))
    return _reconcile(distribution, consistent)


def _reconcile(distribution: Univariate, consistent: bool) -> Univariate:
    """Choose the source for a distribution that failed the quick comparison.

    `consistent` says whether its quantiles agreed with its tail probabilities.
    """
    integral = distribution.complete_integral
    may_hide_mass = distribution.effort == THOROUGH
    if integral and not may_hide_mass and not consistent:
        return _from_density(distribution)  # A family's density is its surest formula.
    if not (integral or consistent or distribution.is_users or distribution.family):
        raise InputError(
            f"{distribution.name} has quantiles, a cdf and a density that SciPy computes too "
            "roughly to agree. State it more directly, as by truncating a narrower distribution."
        )

    searched = distribution if consistent else _with_median_of_tail(distribution)
    has_atoms = False
    difference = 0.0
    for upper, log_tail in ((False, searched.logcdf), (True, searched.logsf)):
        points = DistributionTail(searched, upper).guesses(PROBES)
        points = points[np.isfinite(points)]
        has_atoms |= bool(snap_to_atoms(log_tail, points, searched.low, searched.high)[1].any())
        if integral:
            points = points[(points > searched.low) & (points < searched.high)]
            own = np.nan_to_num(np.exp(quietly(log_tail, points)))
            integrated = np.exp(integral.log_tails(points, upper))
            differences = abs(own - integrated)
            differ = differences > AGREEMENT * integrated + _ROUNDING
            difference = max(difference, differences[differ].max(initial=0.0))

    # If the integral falls short by about that difference, it has missed an atom or a narrow mode.
    shortfall = _INTEGRAL_ERROR - integral.log_total if integral else 1.0
    lacks_mass = may_hide_mass and 0 < difference < 3 * shortfall
    if consistent and not has_atoms and not difference:
        return distribution
    if not integral or has_atoms or lacks_mass:
        return _replace(_with_median_of_tail(searched), source="tail")
    if distribution.is_users and difference > _APPROXIMATION:
        raise InputError(
            f"{distribution.name} has a pdf and a cdf that describe different distributions: the "
            f"integral of the pdf differs from the cdf by up to {difference:.2g}. Correct one of "
            "them, or remove it."
        )
    return _from_density(distribution)


def _from_density(distribution: Univariate) -> Univariate:
    """Return the distribution that takes all from its density, or raise `InputError`."""
    integral = distribution.complete_integral
    if integral is None:
        found = distribution.integral
        total = float(quietly(np.exp, found.log_total)) if found else 0.0
        raise InputError(
            f"{distribution.name} has a density whose integral is {total:.6g}, not 1. Normalise "
            "it, and give the ends a and b of its support, which for an angle are one turn apart. "
            "If it has atoms, or a narrow mode far from the rest, define its _cdf too."
        )
    median = float(integral.quantiles(PROBES[:1], upper=False)[0])
    logcdf, logsf = (partial(integral.log_tails, upper=upper) for upper in (False, True))
    return _replace(distribution, source="density", median=median, logcdf=logcdf, logsf=logsf)


def _with_median_of_tail(distribution: Univariate) -> Univariate:
    """Return the distribution with its median from its cdf, and without its quantile function."""
    if "quantile" not in distribution.formulas and math.isfinite(distribution.median):
        return distribution
    low, high = distribution.low, distribution.high
    scale = distribution.parameters[-1] if distribution.family else 1.0
    start = distribution.parameters[-2] if distribution.family else 0.0
    start = min(max(start, low), high)
    upper = not quietly(distribution.logcdf, np.array([start]))[0] >= PROBES[0]
    log_tail = distribution.logsf if upper else distribution.logcdf
    median = float(bisect(log_tail, PROBES[:1], start, high if upper else low, scale)[0])
    median = float(snap_to_atoms(log_tail, np.array([median]), low, high)[0][0])
    distribution = _replace(
        distribution, median=median, formulas=distribution.formulas - {"quantile"}
    )
    if distribution.is_users:
        _check_cdf(distribution)
    return distribution


def _check_cdf(distribution: Univariate) -> None:
    """Raise `InputError` unless a user's cdf rises from 0 to 1."""
    sides = []
    for upper, end in ((False, distribution.low), (True, distribution.high)):
        points = DistributionTail(distribution, upper).guesses(PROBES[BODY])
        sides.append(points if upper else points[::-1])
        if not (abs(points) < 1e300).all():
            raise InputError(
                f"{distribution.name} has a cdf that does not reach {1 if upper else 0} toward "
                f"{end:g}. Correct it."
            )
    quantiles = np.concatenate(sides)
    points = np.sort(np.linspace(quantiles[:-1], quantiles[1:], 8).ravel())
    cdf = np.nan_to_num(np.exp(quietly(distribution.logcdf, points)))
    falls = np.flatnonzero(np.diff(cdf) < -BODY_ACCURATE)
    if len(falls):
        raise InputError(
            f"{distribution.name} has a cdf that falls after {points[falls[0]]:.6g}. Correct it, "
            "or give the ends a and b of its support."
        )


def _with_central_atom(distribution: Univariate) -> Univariate:
    """Return a discrete distribution with a `median` to start from."""
    if distribution.listed is not None:
        atoms, masses = distribution.listed
        return replace(distribution, median=float(atoms[np.searchsorted(masses.cumsum(), 0.5)]))
    if distribution.unshifted:
        unshifted = _with_central_atom(distribution.unshifted)
        median = unshifted.median + distribution.shift
        return replace(distribution, unshifted=unshifted, median=median)
    if math.isfinite(distribution.median):
        return distribution
    if distribution.family and "tail" in distribution.formulas:
        return replace(distribution, median=float(quietly(distribution.ppf, 0.5)))
    return replace(distribution, median=central_atom(distribution))


def _replace(distribution: Univariate, **changes: Any) -> Univariate:
    """Return a copy with these fields changed, which keeps the integral if that is known."""
    changed = replace(distribution, **changes)
    if "integral" in vars(distribution):
        vars(changed)["integral"] = distribution.integral
    return changed
