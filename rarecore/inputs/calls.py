"""Call a function of random vectors, and check what it returns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rarecore.arrays import Floats
from rarecore.compiling import is_compiled
from rarecore.errors import InputError, ModelError
from rarecore.functions import check_function, described, real_array, shown


class Function:
    """One number for each point. The function gets a copy, so it may change its argument.

    Args:
        vectorized: Whether it takes a batch, and not one point.
        refused: The infinities that are errors, as NaN always is.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        vectorized: bool = True,
        refused: tuple[float, ...] = (),
    ) -> None:
        if is_compiled(function):
            raise InputError(f"@compiled is for paths. Write {role} with NumPy, for a batch x.")
        check_function(role, function, "x")
        self._role, self._function = role, function
        self._vectorized, self._refused = vectorized, refused

    def __call__(self, x: Floats) -> Floats:
        if not len(x):
            return np.empty(0)
        if not self._vectorized:
            values = np.array([self._call(point, ()) for point in x])
        elif len(x) == x.shape[1] > 1:
            # On a square batch, a function written for one point would pass for right.
            values = np.concatenate([self._call(part, (len(part),)) for part in (x[:1], x[1:])])
        else:
            values = self._call(x, (len(x),))
        bad = np.isnan(values)
        for infinity in self._refused:
            bad |= values == infinity
        if bad.any():
            row = bad.argmax()
            raise ModelError(
                f"{self._name} returned {'NaN' if np.isnan(values[row]) else values[row]} at "
                f"x={shown(x[row])}. It must return a number for every value of the inputs."
            )
        return values

    def _call(self, x: Floats, shape: tuple[int, ...]) -> Floats:
        values = real_array(self._function(x.copy()), self._role, self._function)
        single = shape == (1,) and values.shape == ()  # As SciPy's logpdf gives for one row
        if values.shape not in (shape, (*shape, 1)) and not single:
            takes_one = self._role == "score" and shape
            hint = " If it takes one point, set vectorized=False." if takes_one else ""
            raise ModelError(
                f"{self._name} returned shape {values.shape} for x of shape {x.shape}, "
                f"but must return {shape or 'one number'}.{hint}"
            )
        return values.reshape(shape).astype(np.float64, copy=False)

    @property
    def _name(self) -> str:
        return described(self._role, self._function)
