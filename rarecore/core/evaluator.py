"""Call a user's function of random vectors, and check what it returns."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rarecore.core.user_functions import (
    SHAPE_ERRORS,
    check_numpy_function,
    describe_function,
    format_point,
    real_array,
    succeeds,
)
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError

RETRIES = 2  # The default of a problem's `retries`
_FAILURES_ADVICE = ", or give the event allow_failures=True, which counts failed calls each way"


class Attempt(NamedTuple):
    """A function's values, with NaN where a call was allowed to fail, and why the first did."""

    values: Floats
    failure: str = ""


@dataclass(frozen=True)
class Evaluator:
    """A user's function that gives one number for each point, with checks on every call.

    The function gets a copy of the points, so it may change its argument.

    Attributes:
        role: What the function is for, such as "score". Messages name it so.
        function: The user's function.
        vectorized: Whether it takes a batch `(n, d)`. Otherwise it is a *simulator*, which takes
            one point `(d,)` and may be expensive.
        retries: How many more times a simulator's failed call is made.
        refused: The infinite values that are errors, as NaN always is.
        delegate: Gives the values of a batch in the function's place, as by sending the calls to
            wherever the run's work goes. Without it, the function is called in this process.
        lenient: Whether a value that would be an error becomes NaN instead. It is for points on
            which no estimate rests, and for a caller that counts the failures.
        columns: The shape of one point's values: `(parts,)` if it gives all of a system's scores.
    """

    role: str
    function: Callable[..., Any]
    vectorized: bool = True
    retries: int = 0
    refused: tuple[float, ...] = ()
    delegate: Callable[[Floats], Attempt] | None = None
    lenient: bool = False
    columns: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        check_numpy_function(self.role, self.function, "x")
        validate.flag("vectorized", self.vectorized)
        validate.count("retries", self.retries, at_least=0)
        if self._is_program and self._could_be_simulator:
            object.__setattr__(self, "vectorized", False)

    @property
    def name(self) -> str:
        """What a message calls the function."""
        return describe_function(self.role, self.function)

    def altered(self, **changes: Any) -> Self:
        """Return a copy with other attributes. `replace` would check the signature again."""
        derived = copy.copy(self)
        vars(derived).update(changes)
        return derived

    def for_trial(self) -> Self:
        """Return it for a check's points: a batch's bad values are NaN, and no call is retried."""
        return self.altered(lenient=self.vectorized, retries=0)

    def __call__(self, x: Floats) -> Floats:
        """Return the function's value at each row of `x`, or raise `ModelError`."""
        return self.attempt(x).values

    def attempt(self, x: Floats) -> Attempt:
        """Return the same values, with the reason for any NaN among them."""
        if not len(x):
            return Attempt(np.empty((0, *self.columns)))
        if self.delegate:
            return self.delegate(x)
        if not self.vectorized:
            return Attempt(np.array(list(map(self.simulate, x))))
        if len(x) == x.shape[1] > 1:
            # On a square batch, a function written for one point returns the right shape too.
            # Two calls, neither of them square, expose it.
            values = np.concatenate([self._call(part) for part in (x[:1], x[1:])])
        else:
            values = self._call(x)
        has_failed = self.lenient and np.isnan(values).any()
        return Attempt(values, f"{self.name} returned NaN." if has_failed else "")

    def simulate(self, point: Floats) -> Floats:
        """Return a simulator's value at one point, or raise `ModelError` if every attempt fails.

        A failed call is never skipped or given a value, since it might lie in the event.
        """
        tries = 0
        while True:
            tries += 1
            try:
                return self._call(point)
            except (Exception, SystemExit) as error:
                if isinstance(error, InputError) and self._is_program:
                    raise  # No call can work, so this one does not count as failed.
                if tries > self.retries:
                    how_often = "once" if tries == 1 else f"{tries} times"
                    raise ModelError(
                        f"{self.name} failed {how_often} at "
                        f"x={point.tolist()}, with {type(error).__name__}: "
                        f"{str(error).rstrip('.')}. Fix it there, or raise retries"
                        f"{self._failures_advice}."
                    ) from error

    @property
    def _failures_advice(self) -> str:
        """The words that name the option `allow_failures`, if the function's role has it."""
        return _FAILURES_ADVICE if self.role.startswith("score") else ""

    @property
    def _could_be_simulator(self) -> bool:
        """Whether the function's role has the option `vectorized`."""
        return self.role not in ("payoff", "log_density")

    @property
    def _is_program(self) -> bool:
        """Whether the function is a `Program`, which is a simulator whatever `vectorized` says."""
        return getattr(type(self.function), "_is_program", False)

    def _takes_one_point(self, point: Floats) -> bool:
        """Return whether the function works on a point, but not on batches of that same point."""
        batches = (np.tile(point, (size, 1)) for size in (1, len(point) + 1))
        return succeeds(self.function, point.copy()) and not all(
            succeeds(self.function, batch) for batch in batches
        )

    def _call(self, x: Floats) -> Floats:
        """Call the function once, on a batch or a point, and check the shape and the values."""
        try:
            returned = self.function(x.copy())
        except SHAPE_ERRORS as error:
            if explanation := self._explain_error(error, x):
                raise ModelError(explanation) from error
            raise
        values = self._check_shape(real_array(returned, self.role, self.function), x)
        is_bad = np.isnan(values)
        for infinity in self.refused:
            is_bad |= values == infinity
        if not is_bad.any():
            return values
        if self.lenient:
            return np.where(is_bad, np.nan, values)
        raise self._bad_value_error(values, is_bad, x)

    def _explain_error(self, error: Exception, x: Floats) -> str | None:
        """Return a message if the function failed on `x` by one of the usual mistakes."""
        if isinstance(error, IndexError) and str(error).startswith("only integers, slices"):
            return (
                f"{self.name} failed with IndexError: {error}. If it asks x for an input by "
                "name, use the input's place instead: x is an array, in which "
                f"{'x[:, 0]' if x.ndim > 1 else 'x[0]'} is the first."
            )
        if x.ndim == 1 or self.lenient or not self._takes_one_point(x[0]):
            return None
        fix = ", or set vectorized=False" if self._could_be_simulator else ""
        return (
            f"{self.name} takes one point, but got a batch x of shape {x.shape} and failed "
            f"with {type(error).__name__}: {str(error).rstrip('. ')}. Write it for a batch, "
            f"in which x[:, 0] is the first input{fix}."
        )

    def _check_shape(self, values: NDArray[Any], x: Floats) -> Floats:
        """Return the values as floats in the shape that `x` asks for, or raise `ModelError`."""
        shape = x.shape[:-1] + self.columns
        is_scalar_for_one_row = shape == (1,) and values.shape == ()  # As SciPy's logpdf gives
        if values.shape not in (shape, (*shape, 1)) and not is_scalar_for_one_row:
            could_be_simulator = self._could_be_simulator and x.ndim > 1
            hint = " If it takes one point, set vectorized=False." if could_be_simulator else ""
            raise ModelError(
                f"{self.name} returned shape {values.shape} for x of shape {x.shape}, "
                f"but must return {shape or 'one number'}.{hint}"
            )
        return values.reshape(shape).astype(np.float64, copy=False)

    def _bad_value_error(self, values: Floats, is_bad: Any, x: Floats) -> ModelError:
        """Return the error for the first value that is NaN, or an infinity that is refused."""
        value = values[is_bad][0]
        bad_rows = is_bad.any(axis=-1) if self.columns else is_bad
        advice = self._failures_advice if self.vectorized else ""  # `simulate` gives its own.
        return ModelError(
            f"{self.name} returned {'NaN' if np.isnan(value) else value} at "
            f"x={format_point(x[bad_rows][0])}. "
            "It must return a number for every value of the inputs."
            + (f" Fix it there{advice}." if advice else "")
        )
