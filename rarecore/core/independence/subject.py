"""A user's function under test, and the measure of a difference between two of its values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

# Differences are measured against the spread of the function's values. A score that is off by a
# fraction e of its spread changes a probability of 1e-6 by about 5 e. Both limits are checked by
# tests/rarecore/core/test_independence.py, on solvers that stop at a tolerance for the whole batch.
# Below this one a difference is ignored. With a smaller value such solvers would warn.
NEGLIGIBLE = 5e-3
# Above this one, a dependence on other rows is refused. Between the two, it warns.
GROSS = 5e-2
# The relative rounding that another size of batch can cause, in single precision.
BATCH_ROUNDING = 2e-6
# The relative rounding between two equal calls, as when threads add in another order.
REPEAT_ROUNDING = 1e-12


class CallFailedError(Exception):
    """The function raised at the check's points. The run reports that, if it meets it too."""


@dataclass(frozen=True)
class Subject:
    """A user's function, in the one form that the check knows.

    Attributes:
        name: What a message calls it.
        call: Returns its values for a batch of rows. It takes a generator too, if `takes_rng`.
        takes_rng: Whether it is meant to be random, as a chain's step is.
        may_stratify: Whether its rows may differ by their place in the batch, as starts may.
    """

    name: str
    call: Callable[..., Any]
    takes_rng: bool = False
    may_stratify: bool = False

    def __call__(self, rows: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Return a row of values for each row given, or raise `CallFailedError`."""
        try:
            values = self.call(rows, rng) if self.takes_rng else self.call(rows)
        except (Exception, SystemExit) as error:
            raise CallFailedError from error
        return values.reshape(len(rows), -1)

    @property
    def _how_to_draw(self) -> str:
        """The sentence that says where its random numbers should come from."""
        if self.takes_rng:
            return (
                "Draw one number for each row from its argument rng, as in "
                "rng.standard_normal(x.shape) or rng.random(len(x)), and seed no generator in it."
            )
        return "Make the noise one more input, or on paths a part of the state, and read it from x."

    def shared_draw_error(self) -> ModelError:
        """Return the error for one draw that serves a whole batch."""
        return ModelError(
            f"{self.name} gives all the rows of a batch the same random draw, so no error bar "
            f"would hold. {self._how_to_draw}"
        )

    def repeated_draws_error(self) -> ModelError:
        """Return the error for draws that are the same at every call."""
        constants = "" if self.takes_rng else " If they are constants, draw them once, outside it."
        return ModelError(
            f"{self.name} repeats its random draws at every call, as it does if it seeds a "
            f"generator, so the estimate would miss their variation. {self._how_to_draw}{constants}"
        )

    def other_rows_error(self) -> ModelError:
        """Return the error for a row whose value changes with the rest of its batch."""
        return ModelError(
            f"{self.name} gives a row a value that depends on the other rows of its batch, so the "
            "estimate would be wrong. Each row is a separate sample, with its own x and, on paths, "
            "its own t. Look for np.max or np.min where np.maximum or np.minimum is meant, a sum, "
            "mean, norm or sort without axis=1, an if on any() or all(), and x[0] or t[0]."
        )


def spread(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's median, and the median distance from it among the values that differ.

    Values that are not finite are left out. So the spread is of use for a function that is constant
    or infinite in most rows, and is 0 only if it has one finite value.
    """
    centre = _median_where(values, np.isfinite(values))
    distances = abs(values - centre)
    is_apart = np.isfinite(distances) & (distances > REPEAT_ROUNDING * abs(centre))
    return centre, _median_where(distances, is_apart)


def discrepancies(first: Floats, second: Floats, rounding: float) -> Floats:
    """Return the greatest difference in each row, as a fraction of the values' spread.

    A value far from the rest may differ in proportion to that distance. NaN differs from nothing.
    """
    if np.array_equal(first, second):
        return np.zeros(len(first))
    centre, scale = spread(np.concatenate([first, second]))
    gaps = abs(first - second) - rounding * np.minimum(abs(first), abs(second))
    distances = np.minimum(abs(first - centre), abs(second - centre))
    with np.errstate(divide="ignore", invalid="ignore"):  # Equal values have no spread.
        return np.where(gaps > 0, gaps / (scale + distances), 0.0).max(axis=1)


def _median_where(values: Floats, counts: Any) -> Floats:
    """Return each column's lower median among the values that count, or 0 if none does."""
    ordered = np.sort(np.where(counts, values, np.inf), axis=0)
    sizes = counts.sum(axis=0)
    middles = ordered[np.maximum(sizes - 1, 0) // 2, np.arange(values.shape[1])]
    return np.where(sizes > 0, middles, 0.0)
