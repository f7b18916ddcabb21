"""Call a function of random vectors, and check what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarecore.core.user_functions import check_function, describe_function, format_point, real_array
from rarecore.jit.compiling import is_compiled
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError

RETRIES = 2


@dataclass(frozen=True)
class Evaluator:
    """One number for each point. The function gets a copy, so it may change its argument.

    Attributes:
        vectorized: Whether it takes a batch. Otherwise it is a simulator, and takes one point.
        retries: How often a simulator's failed call is made again.
        refused: The infinities that are errors, as NaN always is.
        spread: Has `simulate` called elsewhere, on each row of a batch.
        lenient: Lets NaN through, for points that no estimate rests on.
    """

    role: str
    function: Callable[..., Any]
    vectorized: bool = True
    retries: int = 0
    refused: tuple[float, ...] = ()
    spread: Callable[[Floats], Sequence[Floats]] | None = None
    lenient: bool = False

    def __post_init__(self) -> None:
        if is_compiled(self.function):
            raise InputError(
                f"@compiled is for paths. Write {self.role} with NumPy, for a batch x."
            )
        check_function(self.role, self.function, "x")
        validate.flag("vectorized", self.vectorized)
        validate.count("retries", self.retries, at_least=0)

    @property
    def name(self) -> str:
        return describe_function(self.role, self.function)

    def __call__(self, x: Floats) -> Floats:
        if not len(x):
            return np.empty(0)
        if not self.vectorized:
            return np.array(self.spread(x) if self.spread else list(map(self.simulate, x)))
        if len(x) == x.shape[1] > 1:
            # On a square batch, a function written for one point would pass for right.
            return np.concatenate([self._call(part) for part in (x[:1], x[1:])])
        return self._call(x)

    def simulate(self, point: Floats) -> Floats:
        """A failure never becomes a number: it might be the very event."""
        tries = 0
        while True:
            tries += 1
            try:
                return self._call(point)
            except (Exception, SystemExit) as error:
                if tries > self.retries:
                    raise ModelError(
                        f"{self.name} failed {'once' if tries == 1 else f'{tries} times'} at "
                        f"x={point.tolist()}, with {type(error).__name__}: "
                        f"{str(error).rstrip('.')}. Mend it there, or raise retries."
                    ) from error

    def _call(self, x: Floats) -> Floats:
        values, shape = real_array(self.function(x.copy()), self.role, self.function), x.shape[:-1]
        single = shape == (1,) and values.shape == ()  # As SciPy's logpdf gives for one row
        if values.shape not in (shape, (*shape, 1)) and not single:
            takes_one = self.role not in ("payoff", "log_density") and shape
            hint = " If it takes one point, set vectorized=False." if takes_one else ""
            raise ModelError(
                f"{self.name} returned shape {values.shape} for x of shape {x.shape}, "
                f"but must return {shape or 'one number'}.{hint}"
            )
        values = values.reshape(shape).astype(np.float64, copy=False)
        bad = np.isnan(values)
        for infinity in self.refused:
            bad |= values == infinity
        if bad.any() and self.lenient:
            return np.where(bad, np.nan, values)
        if bad.any():
            value = values[bad][0]
            raise ModelError(
                f"{self.name} returned {'NaN' if np.isnan(value) else value} at "
                f"x={format_point(x[bad][0])}. It must return a number for every value of the inputs."
            )
        return values
