"""The transform F^-1(Phi(u)) for a SciPy distribution that has other parameters in each row.

A family with a closed form uses it. One whose shape is fixed, so that only its location and scale
vary, uses the checked table of that shape. Any other uses its own quantiles where its tail
probabilities confirm them, and otherwise inverts those by bisection.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rarecore.inputs.univariate.bisection import LARGEST, bisect_between
from rarecore.inputs.univariate.check import as_univariate, check_distribution, check_resolved
from rarecore.inputs.univariate.closed_forms import CLOSED_FORMS
from rarecore.inputs.univariate.distribution import Curve, Univariate, quietly
from rarecore.inputs.univariate.from_scipy import (
    classic_parameters,
    curves_of,
    is_builtin_family,
    is_classic,
    is_discrete,
    is_distribution,
    read_one_row,
)
from rarecore.inputs.univariate.marginals import Marginals
from rarecore.inputs.univariate.quantiles import NEAR_FLOATS, UNDERFLOW, USABLE
from rarecore.inputs.univariate.tables import SmoothTable, StepTable
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import ModelError

# A quantile is kept if its log tail probability is this near. With less, quantiles that are sound
# but not exact would each cost a bisection. tests/rarecore/inputs/test_conditional.py checks these.
_ACCURATE = 1e-7
_MAX_TABLES = 16  # For a function that returns another fixed shape at each call


class RowLaws:
    """A user's function from rows x to a SciPy distribution with parameters for each.

    Attributes:
        name: What messages call it.
        function: The user's function.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name = name
        self.function = function
        self._tables: dict[tuple[object, ...], Marginals] = {}

    def __call__(self, x: Floats, normals: Floats) -> Floats:
        """Return the input for each row of `x` and its standard normal, or raise `ModelError`."""
        law = self._law(x)
        with np.errstate(all="ignore"):
            values = self._from_standard_form(law, x, normals)
            if values is None:
                values = self._invert_tails(law, x, normals)
        self._require(~np.isnan(values), x)
        return values

    def marginal_at(self, row: Floats) -> Univariate | None:
        """Return the checked distribution at one row, or None if its closed form needs no check."""
        law = self._law(row[np.newaxis])
        if _closed_form(law):
            return None
        name = f"{self.name} at x={row.tolist()!r:.80}"
        if not is_classic(law):
            return check_distribution(read_one_row(law, name))
        numbers = {key: np.ravel(value)[0] for key, value in classic_parameters(law).items()}
        if not numbers.get("scale", 1):
            return None
        return as_univariate(law.dist(**numbers), name)

    def check_at(self, row: Floats, marginal: Univariate, probability: float) -> None:
        """Raise `ModelError` unless both tails at this row serve an estimate of this size.

        They are held against the transform of `marginal`, which has been checked in full.
        """
        check_resolved([marginal], probability)
        tails = np.array([0.3, math.sqrt(probability) / 10, probability / 10])
        sides = np.array([[1.0], [-1.0]])
        normals, *ends = (
            (sides * special.ndtri(tails * factor)).ravel()
            for factor in (1, 1 - USABLE, 1 + USABLE)
        )
        transform = StepTable(marginal) if marginal.discrete else SmoothTable(marginal).exact
        low, high = np.sort(transform(np.concatenate(ends)).reshape(2, -1), axis=0)
        values = self(np.tile(row, (len(normals), 1)), normals)
        slack = _slack(values)
        for index in np.flatnonzero((values + slack < low) | (values - slack > high)):
            side = "upper" if normals[index] > 0 else "lower"
            raise ModelError(
                f"{marginal.name} cannot resolve its {side} tail at a probability of "
                f"{tails[index % len(tails)]:.0e}, which could change the estimate. Where shapes "
                "vary with x, give a distribution whose cdf and sf are accurate that far."
            )

    def _law(self, x: Floats) -> Any:
        """Call the function, and check that it gives a distribution with a value for each row."""
        law = self.function(x.copy())
        if not is_distribution(law) or isinstance(law, type) or hasattr(law, "freeze"):
            raise ModelError(
                f"{self.name} must return a SciPy distribution with its parameters, such as "
                f"stats.norm(x[:, 0], 1), not {law!r:.80}."
            )
        allowed: list[tuple[int, ...]] = [(), (len(x),)]
        if is_classic(law):
            shapes = [np.shape(value) for value in classic_parameters(law).values()]
            allowed.append((len(x), 1))
        else:
            shapes = [np.shape(law.support()[0])]
        for shape in shapes:
            if shape not in allowed:
                raise ModelError(
                    f"{self.name} gave a parameter of shape {shape} for x of shape {x.shape}. Each "
                    f"must be one number, or have the shape {(len(x),)}, as x[:, 0] has."
                )
        return law

    def _require(self, is_valid: Any, x: Floats) -> None:
        """Raise `ModelError` for the first row whose parameters are not valid."""
        if not np.all(is_valid):
            row = x[np.argmin(np.broadcast_to(is_valid, len(x)))]
            raise ModelError(
                f"{self.name} gave parameters that are NaN, or that SciPy does not accept, at "
                f"x={row.tolist()!r:.200}. They must be valid for every value of the inputs before "
                "it, far into their tails: keep a scale positive, for example."
            )

    def _from_standard_form(self, law: Any, x: Floats, normals: Floats) -> Floats | None:
        """Return location + scale * the standard variable, or None if that has no quick form."""
        family = _closed_form(law)
        if not is_classic(law):
            if family == "norm":
                return law.mean() + law.standard_deviation() * normals
            return law.a + (law.b - law.a) * special.ndtr(normals) if family else None
        parameters = _flat_parameters(law)
        location, scale = parameters.pop("loc"), parameters.pop("scale", 1.0)
        shapes = list(parameters.values())
        # A scale that has underflowed to 0 leaves the location, which is its limit.
        self._require(~np.isnan(law.dist.support(*shapes)[0]) & (scale >= 0), x)
        if family:
            return location + scale * CLOSED_FORMS[family](normals, *shapes)
        if any(np.ndim(shape) for shape in shapes) or hasattr(law.dist, "xk"):
            return None
        histogram = getattr(law.dist, "_histogram", ())
        bins = tuple(np.asarray(part).tobytes() for part in histogram)
        key = (type(law.dist), law.dist.a, law.dist.b, bins, *map(float, shapes))
        if (table := self._tables.get(key)) is None:
            if len(self._tables) >= _MAX_TABLES:
                self._tables.clear()
            table = self._tables[key] = Marginals([as_univariate(law.dist(*shapes), self.name)])
        return location + scale * table(normals[:, np.newaxis])[:, 0]

    def _invert_tails(self, law: Any, x: Floats, normals: Floats) -> Floats:
        """Return each quantile from the smaller tail, by the distribution's own functions."""
        values = np.empty(len(x))
        for upper in (False, True):
            rows = np.flatnonzero((normals > 0) == upper)
            if not len(rows):
                continue
            tail = _Tail(self._law(x[rows]), upper, special.log_ndtr(-abs(normals[rows])))
            self._require(~np.isnan(tail.inner_end), x[rows])
            guesses = values[rows] = tail.guesses()
            wrong = ~tail.confirms(guesses, _ACCURATE)
            if wrong.any():
                rows, guesses = rows[wrong], guesses[wrong]
                tail = _Tail(self._law(x[rows]), upper, tail.wanted[wrong])
                found = tail.bisect()
                # If the tail probability is rounded off, the quantile function may yet be right.
                is_inside = (guesses - tail.inner_end) * (tail.outer_end - guesses) > 0
                values[rows] = np.where(is_inside & ~tail.confirms(found, USABLE), guesses, found)
        return values


class _Tail:
    """One tail of a distribution with parameters for each row, and the log probabilities wanted."""

    def __init__(self, law: Any, upper: bool, wanted: Floats) -> None:
        if is_classic(law) and any(np.ndim(p) > 1 for p in classic_parameters(law).values()):
            law = law.dist(**_flat_parameters(law))
        ppf, isf, logcdf, logsf = curves_of(law)
        self.wanted = wanted
        self._upper = upper
        self._discrete = is_discrete(law)
        self._quantile: Curve | None = isf if upper else ppf
        self._log_tail = logsf if upper else logcdf
        low, high = (np.broadcast_to(end, wanted.shape).astype(float) for end in law.support())
        self.inner_end, self.outer_end = (low, high) if upper else (high, low)

    def guesses(self) -> Floats:
        """Return the distribution's own quantiles, or NaN if it has no formula for them."""
        if self._quantile is None:
            return np.full(len(self.wanted), np.nan)
        return _in_rows(self._quantile, np.exp(self.wanted))

    def confirms(self, points: Floats, tolerance: float) -> Flags:
        """Return whether each point has the wanted tail, as nearly as atoms and floats allow."""
        is_close = abs(_in_rows(self._log_tail, points) - self.wanted) < tolerance
        if self._discrete:
            return self._is_reached(points + 0.5) & ~self._is_reached(points - 0.5)
        if is_close.all():
            return is_close
        return is_close | (abs(points - self.outer_end) <= _slack(points))

    def bisect(self) -> Floats:
        """Return the least floats at which the distribution function reaches what is wanted."""
        low, high = np.clip(np.sort([self.inner_end, self.outer_end], axis=0), -LARGEST, LARGEST)
        if self._discrete:
            low = np.maximum(low - 1, -LARGEST)  # The least atom may be the answer.
        # Far outside its bulk SciPy may give nonsense, so the bracket grows from near 0.
        start = np.clip(0.0, low, high)
        rises = ~self._is_reached(start)
        near, far = start, start
        is_short = np.ones(len(start), np.bool_)
        distance = 1.0
        while is_short.any():
            moved = np.clip(start + np.where(rises, distance, -distance), low, high)
            near, far = np.where(is_short, far, near), np.where(is_short, moved, far)
            is_short &= (self._is_reached(far) != rises) & (far != np.where(rises, high, low))
            distance *= max(2.0, distance**0.125)
        return bisect_between(self._is_reached, np.minimum(near, far), np.maximum(near, far))

    def _is_reached(self, points: Floats) -> Flags:
        """Return whether each point is at or above its quantile."""
        logs = _in_rows(self._log_tail, points)
        # Where a tail is NaN it has mostly underflowed, so the point lies beyond the quantile.
        return ~(logs > self.wanted) if self._upper else logs >= self.wanted


def _in_rows(curve: Curve, values: Floats) -> Floats:
    """Return `quietly(curve, values)`, but all NaN if it overflows, since rows cannot be split."""

    def whole(_: Floats) -> Any:
        try:
            return curve(values)
        except ArithmeticError:
            return np.full(len(values), np.nan)

    return quietly(whole, values)


def _slack(points: Floats) -> Floats:
    """Return the distance within which floats can hardly tell another point from each."""
    return np.fmax(NEAR_FLOATS * np.spacing(np.minimum(abs(points), LARGEST / 2)), UNDERFLOW)


def _flat_parameters(law: Any) -> dict[str, Any]:
    """Return a classic distribution's parameters as floats, with any column as a vector."""
    arrays = {key: np.asarray(value, float) for key, value in classic_parameters(law).items()}
    return {key: value.ravel() if value.ndim else value for key, value in arrays.items()}


def _closed_form(law: Any) -> str:
    """Return the name of the distribution's family if that has a closed form, or else ""."""
    from scipy import stats  # Slow to load, but whoever has a distribution has loaded it.

    if is_classic(law):
        has_form = is_builtin_family(law.dist) and law.dist.name in CLOSED_FORMS
        return law.dist.name if has_form else ""
    return {stats.Normal: "norm", stats.Uniform: "uniform"}.get(type(law), "")
