"""Look for a part of the state that seldom changes, and is then slow to change back.

A plain pilot sees such a part as a constant, and passes its tests, though the process may spend
much of its time with the part changed. So some paths are given a rare move or a rare start, and are
then run plainly until the part is as it was.
"""

import math

import numpy as np

from rarecore.long_runs.problems import LongRun, MeanHittingTime
from rarecore.long_runs.walker import Walker
from rarecore.long_runs.wide_draws import WideDraws
from rarecore.paths.importance.starts import StartLaw
from rarecore.paths.jumps.moves import choose
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

# The constants are tuned, and tests/rarecore/long_runs/test_faults.py checks them both ways.
_STEADY_FRACTION = 0.98  # A coordinate counts as constant if so many states have one value of it.
_MOVES = 512
# Each coordinate is judged on the mildest moves that change it. A wild draw may well take for ever.
_PATHS_PER_COORDINATE = 12
_RETURNED_FRACTION = 0.01  # Of its first change, since a continuous one may only come near.
_MAX_STEPS = 4000  # A slower part would need a burn-in of minutes.
_BURN_IN_RATIO = 8  # Times the median steps of a return, which leaves 0.4% of the start's effect


@np.errstate(all="ignore")
def burn_in_for_slow_parts(
    problem: LongRun, states: Floats, budget: float, rng: np.random.Generator
) -> tuple[float, int]:
    """Return the burn-in that such parts need, which may be inf, and the steps taken to find it."""
    usual = np.quantile(states, 0.5, axis=0, method="lower")
    is_steady = (states == usual).mean(axis=0) >= _STEADY_FRACTION
    if not is_steady.any():
        return 0, 0
    x, evaluations = _after_rare_moves(problem, states, rng)
    has_changed = (x != usual) & is_steady & np.isfinite(x).all(axis=1, keepdims=True)
    rows, columns = np.nonzero(has_changed & (has_changed.cumsum(axis=0) <= _PATHS_PER_COORDINATE))
    tolerances = _RETURNED_FRACTION * abs(x - usual)[rows, columns]
    x = x[rows]
    # Each path watches one coordinate, which is back once half of its paths are.
    halves = np.bincount(columns, minlength=len(usual)) / 2
    walker = Walker(problem.event, lenient=True)
    for step in range(_MAX_STEPS):
        goes_on = abs(x[np.arange(len(x)), columns] - usual[columns]) > tolerances
        if isinstance(problem, MeanHittingTime) and len(x):
            goes_on &= ~walker.is_in_event(x)
        x, columns, tolerances = x[goes_on], columns[goes_on], tolerances[goes_on]
        if (np.bincount(columns, minlength=len(usual)) <= halves).all():
            return _BURN_IN_RATIO * step, evaluations
        if evaluations > budget:
            break
        evaluations += len(x)
        try:
            x = walker.step(x, None, rng)[0]
        except (ModelError, ArithmeticError, LookupError, ValueError):
            return 0, evaluations  # The model need not be defined where only such a move leads.
    return math.inf, evaluations


def _after_rare_moves(
    problem: LongRun, states: Floats, rng: np.random.Generator
) -> tuple[Floats, int]:
    """Return states one move from these, the mildest moves first, and any rare starts too."""
    event, walker = problem.event, problem.walker
    x = states[rng.integers(len(states), size=_MOVES)]
    cost = _MOVES
    if walker.has_jumps:
        is_possible = np.sign(walker.calls.rates(x, walker.times(x)))
        can_leave = is_possible.any(axis=1, keepdims=True)
        x = x + walker.event_spec.changes[choose(is_possible, rng)] * can_leave
    else:
        draws = WideDraws(walker.event_spec, rng)
        x = draws.graded_step(x, rng)
        cost += draws.layout_cost
    if callable(event.process.start):
        starts, log_weights = StartLaw.of(event, rng).draw(event, _MOVES, rng)
        x = np.concatenate([starts[np.argsort(-log_weights, kind="stable")], x])
    return x, cost
