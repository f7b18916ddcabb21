"""A formula for the log value, which serves any number of states.

It is a quadratic in the state, plus piecewise linear functions of the height and of the distance
from the start. Each period has its own coefficients. So each jump's rate is multiplied by a factor
that depends on the state and the time.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import Moves
from rarecore.util.arrays import Floats, Integers

# These bound the number of coefficients. With many more, a fit follows the noise of its sample, and
# its policy strays. In more dimensions than the first, the quadratic has only its squares.
_MAX_PRODUCT_DIMENSION = 10
_N_KNOTS = 12
# The weights in `Basis.penalty`. With less, a knot that few states are near gets a wild value, and
# with more the formula is too flat. benchmarks/jump_references.py checks them.
_KNOT_PENALTY = 1e-4
_POWER_PENALTY = 1e-3
_RIDGE = 1e-9  # The two sets of hat functions both sum to 1, so the equations need this at least.


@dataclass(frozen=True)
class Basis:
    """The functions of the state, of which the log value is a linear combination.

    Attributes:
        origin: The mean start.
        scales: The units of the coordinates.
        pairs: The two coordinates of each product, in two rows.
        knots: Those of the height, and those of the distance, in rising order.
    """

    origin: Floats
    scales: Floats
    pairs: Integers
    knots: tuple[Floats, ...]

    @staticmethod
    def around(goal: Goal, origin: Floats, x: Floats, periods: Integers) -> "Basis":
        """Return the basis that suits paths which visit these states."""
        largest_changes = abs(goal.changes).max(axis=0)
        scales = np.maximum(np.sqrt(((x - origin) ** 2).mean(axis=0)), largest_changes)
        # The square of a coordinate that takes two values adds nothing.
        pairs = np.tile(np.flatnonzero(np.ptp(x, axis=0) > largest_changes), (2, 1))
        if x.shape[1] <= _MAX_PRODUCT_DIMENSION:
            pairs = np.array(np.triu_indices(x.shape[1]))
        knots = tuple(map(_spread_knots, _measures(goal, origin, x, periods)))
        return Basis(origin, np.where(scales > 0, scales, 1.0), pairs, knots)

    def functions(self, goal: Goal, x: Floats, periods: Integers) -> Floats:
        """Return the functions at each state: the hat functions of the knots, and the powers."""
        if not len(x):
            return np.empty((0, len(self.penalty)))
        z = (x - self.origin) / self.scales
        hats = map(_hats, self.knots, _measures(goal, self.origin, x, periods))
        return np.concatenate([*hats, z, z[:, self.pairs[0]] * z[:, self.pairs[1]]], axis=1)

    @functools.cached_property
    def penalty(self) -> Floats:
        """The quadratic form of the coefficients that a fit keeps small, for each path it has.

        It draws those of neighbouring knots together, so that a knot which few states are near
        follows its neighbours, and it draws those of the powers toward 0.
        """
        n_powers = len(self.origin) + self.pairs.shape[1]
        blocks = [_KNOT_PENALTY * _squared_differences(len(knots)) for knots in self.knots]
        penalty = linalg.block_diag(*blocks, _POWER_PENALTY * np.eye(n_powers))
        return penalty + _RIDGE * np.eye(len(penalty))


@dataclass(frozen=True)
class Quadratic:
    """A formula for the log value, as a linear combination of functions of the state.

    Attributes:
        basis: Its functions.
        coefficients: One for each of them, with a row for each period.
    """

    basis: Basis
    coefficients: Floats

    def log_values(self, goal: Goal, x: Floats, periods: Integers) -> Floats:
        """Return the log value of living paths."""
        functions = self.basis.functions(goal, x, periods)
        log_values = np.einsum("ij,ij->i", functions, self.coefficients[periods])
        return np.minimum(log_values, 0.0) if goal.is_probability else log_values


def sum_over_moves(moves: Moves, weights: Floats, functions: Floats) -> Floats:
    """Return each state's weighted sum of the functions at the ends of its listed moves."""
    places = (moves.rows, np.arange(len(weights)))
    shape = (len(moves.rates), len(weights))
    return sparse.csr_array((weights, places), shape) @ functions


def distances(x: Floats, point: Floats) -> Floats:
    """Return each state's distance from a point, summed over the coordinates."""
    return abs(x - point).sum(axis=1)


def _measures(goal: Goal, origin: Floats, x: Floats, periods: Integers) -> tuple[Floats, Floats]:
    """Return the height of each state, and its distance from the origin."""
    return goal.heights(x, goal.times_in(periods)), distances(x, origin)


def _spread_knots(values: Floats) -> Floats:
    """Return some of the distinct finite values, evenly spaced in rank, or 0 if there are none."""
    knots = np.unique(values[np.isfinite(values)])
    if not len(knots):
        return np.zeros(1)
    return knots[np.unique(np.linspace(0, len(knots) - 1, _N_KNOTS).round().astype(int))]


def _squared_differences(size: int) -> Floats:
    """Return the quadratic form that sums the squared differences of neighbouring entries."""
    differences = np.diff(np.eye(size), axis=0)
    return differences.T @ differences


def _hats(knots: Floats, values: Floats) -> Floats:
    """Return the weights that interpolate linearly between the knots, and hold beyond them."""
    places = np.interp(np.fmax(values, knots[0]), knots, np.arange(len(knots)))
    return np.maximum(1 - abs(places[:, np.newaxis] - np.arange(len(knots))), 0.0)
