"""Solve the backward equation on a list of states.

A path that leaves the list is taken to earn nothing, so the values are lower bounds. The same
equations give the probability that a path leaves, which bounds what the table has left out. Where
that is too much, the equations are solved again with the jumps out of the list not made.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from rarecore.core.run import equal_slices
from rarecore.paths.jumps.enumeration import StateList
from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import NEXT_PERIOD, Moves
from rarecore.util.arrays import Floats, Integers

# Each move loses this probability, so that states with no way out leave the matrix regular.
_LEAK = 1e-14
# A matrix is factorised if its size times its squared bandwidth is under this, which takes up to a
# few seconds. Otherwise the equations are iterated, up to so many terms, to this relative change.
_MAX_FACTORISATION_WORK = 2e10
_MAX_TERMS = 1e9
_TOLERANCE = 1e-4
_N_PROBED_TIMES = 12  # At which a model is compared with itself, to see if it changes with time
_N_PROBED_STATES = 200  # In which it is compared


@dataclass(frozen=True)
class Transitions:
    """The rates out of each listed state, in one period.

    Attributes:
        within: Those of the jumps to listed states in which a path goes on.
        ending: The total of the jumps that end a path.
        leaving: The total of the jumps to other states. It is 1 where the rates are invalid.
        earning: The reward rate, plus each ending jump's rate times its payoff.
    """

    within: sparse.csr_array
    ending: Floats
    leaving: Floats
    earning: Floats

    @property
    def totals(self) -> Floats:
        """The total rate of all jumps."""
        return self.within.sum(axis=1) + self.ending + self.leaving


@dataclass(frozen=True)
class ValueTable:
    """The log value of each listed state, in each period."""

    states: StateList
    logs: np.ndarray

    def log_values(self, goal: Goal, x: Floats, periods: Integers) -> Floats:
        """Return the log values, with -inf for a state that is not listed."""
        places, is_listed = self.states.find(x)
        return np.where(is_listed, self.logs[periods, places], -np.inf).astype(np.float64)


@dataclass(frozen=True)
class Solution:
    """A table, and what is known of its first period.

    Attributes:
        table: The values.
        values: Those of the first period.
        leaving: The probability that a path from each state leaves the list, or 1 if the equations
            could not be solved.
        moves: The mean number of moves that a path from each state makes at the changed rates,
            times its value.
    """

    table: ValueTable
    values: Floats
    leaving: Floats
    moves: Floats


def find_transitions(goal: Goal, x: Floats, states: StateList, period: int = 0) -> Transitions:
    """Return the rates out of the states `x`, which are those of the list in its order."""
    matrices, vectors = [], []
    for part in equal_slices(len(x), goal.count_parts(len(x))):
        size = len(x[part])
        periods = np.full(size, period)
        jump_rates = goal.rates(x[part], goal.times_in(periods))
        moves = Moves.of(goal, x[part], periods, np.nan_to_num(jump_rates))
        rates = moves.rates.copy()
        rates[:, NEXT_PERIOD] = 0.0
        going_on = rates[moves.rows, moves.columns]
        places, is_listed = states.find(moves.states)
        is_within = is_listed & (going_on > 0)
        entries = going_on[is_within], (moves.rows[is_within], places[is_within])
        matrices.append(sparse.csr_array(entries, shape=(size, len(x))))
        leaving = np.bincount(moves.rows, going_on * ~is_listed, size) + np.isnan(jump_rates[:, 0])
        earning = (rates * np.exp(moves.log_payoffs)).sum(axis=1)
        rates[moves.rows, moves.columns] = 0.0
        vectors.append([rates[:, :NEXT_PERIOD].sum(axis=1), leaving, earning])
    return Transitions(sparse.vstack(matrices, format="csr"), *np.concatenate(vectors, axis=1))


def depends_on_time(goal: Goal, x: Floats) -> bool:
    """Return whether the rates or the ends of paths are seen to change with time, after time 0."""
    x = x[np.unique(np.linspace(0, len(x) - 1, _N_PROBED_STATES).astype(int))]
    if goal.event.horizon is None:
        times = goal.times_in(np.zeros(1, np.int64)) * np.geomspace(1e-2, 1e20, _N_PROBED_TIMES)
    else:
        times = goal.times_in(np.linspace(0, goal.n_periods - 1, _N_PROBED_TIMES).astype(int))
    rows, jumps = np.nonzero(goal.rates(x, np.full(len(x), times[0])) > 0)
    near = np.concatenate([x, x[rows] + goal.changes[jumps]])
    rates = [goal.rates(x, np.full(len(x), t)) for t in times]
    log_payoffs = [goal.log_payoffs(near, np.full(len(near), t)) for t in times]
    return not all(
        np.array_equal(first, other, equal_nan=True)
        for first, *others in (rates, log_payoffs)
        for other in others
    )


def solve(
    goal: Goal, x: Floats, states: StateList, varies: bool, reflects: bool = False
) -> Solution:
    """Return the values of the listed states `x`, period by period from the last.

    Args:
        goal: What a path earns.
        x: The states.
        states: The same, to be looked up.
        varies: Whether the model changes with time, so that each period needs its own rates.
        reflects: Whether a jump that would leave the list is not made. The values are then no
            bounds, but nearer the truth where paths soon come back to the list.
    """
    columns = np.zeros((len(x), 3))  # The last three attributes of a `Solution`
    if goal.event.horizon is not None:
        columns[:, 0] = np.exp(goal.log_payoffs(x, np.full(len(x), goal.event.horizon)))
    log_values = np.empty((goal.n_periods, len(x)), np.float32)
    transitions = inverse = None
    is_solved = True
    for period in reversed(range(goal.n_periods)):
        period_rate = goal.period_rates[period]
        if transitions is None or varies:
            transitions = find_transitions(goal, x, states, period)
            if reflects:
                transitions = replace(transitions, leaving=np.zeros(len(x)))
        if inverse is None or varies or not math.isclose(period_rate, inverse.period_rate):
            inverse = _Inverse(transitions, period_rate, _MAX_TERMS / goal.n_periods)
        # The values and the probabilities of leaving come first, as the moves need the values.
        sources = period_rate * columns
        sources[:, :2] += np.column_stack([transitions.earning, transitions.leaving])
        columns[:, :2] = inverse(sources[:, :2])
        columns[:, 2:] = inverse(sources[:, 2:] + (inverse.totals * columns[:, 0])[:, np.newaxis])
        is_solved &= inverse.has_converged
        log_values[period] = np.log(columns[:, 0])
    values, leaving, moves = columns.T
    leaving = leaving if is_solved else np.ones(len(x))
    return Solution(ValueTable(states, log_values), values, leaving, moves)


class _Inverse:
    """Solves (total rate - rates within) h = sources.

    The matrix is an M-matrix and is factorised with no pivoting, so that the smallest values keep
    their relative accuracy.

    Attributes:
        period_rate: The rate of passing to the next period.
        totals: The total rate in each state with that, or 1 where nothing can happen.
        has_converged: Whether all its solutions so far can be trusted.
    """

    def __init__(self, transitions: Transitions, period_rate: float, max_terms: float) -> None:
        self.period_rate = period_rate
        totals = transitions.totals + period_rate
        self.totals = np.where(totals > 0, totals, 1.0)
        self.has_converged = True
        self._steps = sparse.diags_array((1 - _LEAK) / self.totals) @ transitions.within
        self._max_sweeps = int(max_terms / (self._steps.nnz + len(totals))) + 1
        self._solve: Callable[[Floats], Floats] = self._iterate
        if len(totals) * _bandwidth(self._steps) ** 2 < _MAX_FACTORISATION_WORK:
            matrix = (sparse.eye_array(len(totals)) - self._steps).tocsc()
            options = {"SymmetricMode": True}
            self._solve = linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).solve

    def __call__(self, sources: Floats) -> Floats:
        """Return the solution for each column of sources."""
        return np.fmax(self._solve(sources / self.totals[:, np.newaxis]), 0.0)

    def _iterate(self, sources: Floats) -> Floats:
        """Sum the Neumann series, which rises to the solution."""
        total, term = sources.copy(), sources
        for count in range(1, self._max_sweeps + 1):
            term = self._steps @ term
            total += term
            if (count * term <= _TOLERANCE * total).all():
                return total
        self.has_converged = False
        return total


def _bandwidth(matrix: sparse.csr_array) -> float:
    """Return the greatest distance of an entry from the diagonal, once the states are reordered."""
    places = np.argsort(csgraph.reverse_cuthill_mckee(matrix))
    rows, columns = matrix.nonzero()
    return float(abs(places[rows] - places[columns]).max(initial=0))
