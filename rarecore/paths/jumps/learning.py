"""Learn a goal's values: from a table of states if that holds all that matters, or else a formula.

The list of states grows until the paths that leave it are known to earn a negligible share of the
answer. If it reaches its limit first, a formula is fitted for the rest.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.paths.jumps.enumeration import Enumeration
from rarecore.paths.jumps.formulas import add_formulas
from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.table import Solution, depends_on_time, solve
from rarecore.paths.jumps.values import Values
from rarecore.util.arrays import Floats

_FIRST_SIZE = 1000  # Enough to hold all of a small model, with its rarest states
_GROWTH = 4  # The factor between two sizes. With less, more of the time goes to tables in between.
# The limits on a table: its values in all periods, which go to every worker, and the numbers in
# all its states' destinations, which decide the time that it takes.
_MAX_STATES = 64_000
_MAX_VALUES = 3_000_000
_MAX_DESTINATION_NUMBERS = 30_000_000
_VARYING_COST = 16  # A model that changes with time gets this many times fewer states.
# The sampler seldom leaves a table that has no formula, so an error bar would not show what lies
# outside. That is at most this share of the answer, and as a rule far less.
_NEGLIGIBLE_SHARE = 1e-4


@dataclass(frozen=True)
class Tabulated:
    """A table of values, and how far it serves.

    Attributes:
        values: The table, with no formula.
        suffices: Whether the states that it leaves out are negligible.
        varies: Whether the model changes with time.
    """

    values: Values
    suffices: bool
    varies: bool


def search_from(goal: Goal, starts: Floats) -> Enumeration:
    """Begin a search from half of the starts. The others show if fresh ones would be listed."""
    return Enumeration(goal, starts[::2])


@np.errstate(all="ignore")  # Rates and values may be 0.
def tabulate(goal: Goal, starts: Floats, found: Enumeration, budget: float) -> Tabulated:
    """Solve for the values on more and more states, until they suffice or a limit is reached.

    Args:
        goal: What a path earns.
        starts: The states from which paths start, each as often as its probability suggests.
        found: The search, which this extends.
        budget: The goal's evaluations after which the table grows no further.
    """
    max_states = min(
        _MAX_STATES, _MAX_VALUES / goal.n_periods, _MAX_DESTINATION_NUMBERS / goal.changes.size
    )
    size = int(min(_FIRST_SIZE, budget / _GROWTH**2))
    while True:
        found.extend(size)
        varies = depends_on_time(goal, found.states)
        states = found.as_list()
        solution = solve(goal, found.states, states, varies)
        rows, is_listed = states.find(starts)
        rows = rows[is_listed]
        suffices = bool(is_listed.all()) and _suffices(goal, solution, rows)
        limit = max_states / _VARYING_COST if varies else max_states
        is_at_limit = len(found.states) >= int(limit) or _GROWTH * goal.evaluations > budget
        if suffices or is_at_limit or found.is_exhausted:
            break
        size = int(min(_GROWTH * len(found.states), limit))
    if not suffices:
        # A state with an invalid rate may be the cause, and this call then raises the error.
        times = goal.times_in(np.zeros(len(found.states), np.int64))
        goal.rates(found.states, times, strict=not varies)
        solution = solve(goal, found.states, states, varies, reflects=True)
    value = solution.values[rows].sum()
    mean_moves = solution.moves[rows].sum() / value if value > 0 else 1.0
    log_mass = float(np.log(value / len(starts)))
    values = Values(solution.table, (), (log_mass,), max(float(mean_moves), 1.0))
    return Tabulated(values, suffices, varies)


@np.errstate(all="ignore")
def complete(
    goal: Goal, starts: Floats, tabulated: Tabulated, budget: float, rng: np.random.Generator
) -> Values:
    """Return the table's values, with formulas if the table does not suffice."""
    if tabulated.suffices:
        return tabulated.values
    return add_formulas(goal, starts, tabulated.values, budget, rng)


def _suffices(goal: Goal, solution: Solution, rows: np.ndarray) -> bool:
    """Return whether paths from these rows' states earn next to nothing outside the table.

    A path that leaves earns at most 1 of a probability. For a reward over time there is no bound,
    and it is taken to earn no more than one from the best of the listed states.
    """
    leaving, value = solution.leaving[rows].sum(), solution.values[rows].sum()
    max_payoff = 1.0 if goal.is_probability else solution.values.max()
    return bool(leaving == 0 or leaving * max_payoff < _NEGLIGIBLE_SHARE * value)
