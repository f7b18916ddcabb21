"""Look for an absorbing state of a chain that plain paths reach too seldom to show it.

However rare it is, the chain ends there: a mean time is infinite, and a share is 0 or 1. Paths are
driven by much wider draws than the model's own, and a state at which one stays is tried with many.
"""

import numpy as np

from rarecore.long_runs.problems import LongRun, MeanHittingTime
from rarecore.long_runs.wide_draws import WideDraws
from rarecore.util.arrays import Floats

# The constants are tuned, and tests/rarecore/long_runs/test_faults.py checks them both ways.
_PATHS = 128
_STEPS = 128
_CANDIDATES = 3  # The states that are tried, which are those at which paths have stayed longest
_MIN_STAY = 16  # In steps
_TRIAL_DRAWS = 16_384  # With fewer, a state whose repair is rare could pass for absorbing.
_MAX_COORDINATE = 1e9  # A larger one may stay as it is only because its steps are lost in rounding.
_COST = _PATHS * _STEPS + _CANDIDATES * _TRIAL_DRAWS


@np.errstate(all="ignore")
def find_absorbing_state(
    problem: LongRun, states: Floats, budget: float, rng: np.random.Generator
) -> tuple[bool, int]:
    """Return whether these ordinary states lead to another with no way out, and the steps taken."""
    if budget < _COST:
        return False, 0
    draws = WideDraws(problem.walker.event_spec, rng)
    is_found = any(
        (draws.graded_step(np.tile(state, (_TRIAL_DRAWS, 1)), rng) == state).all()
        for state in _find_candidates(problem, draws, states, rng)
    )
    # A draw that is made plainly cannot be widened, so it may yet be a rare way out.
    return is_found and not draws.has_plain_draws, draws.layout_cost + draws.model.evaluations


def _find_candidates(
    problem: LongRun, draws: WideDraws, states: Floats, rng: np.random.Generator
) -> list[Floats]:
    """Return the states, other than these, at which paths with wide draws have stayed longest."""
    x = states[rng.integers(len(states), size=_PATHS)]
    stays = np.zeros(_PATHS, np.int64)
    for _ in range(_STEPS):
        before, x = x, draws.graded_step(x, rng)
        stays = np.where((x == before).all(axis=1), stays + 1, 0)
        scores = draws.model.scores(x, np.zeros(_PATHS, np.int64))
        has_ended = np.isnan(scores) | ~(abs(x) < _MAX_COORDINATE).all(axis=1)
        if isinstance(problem, MeanHittingTime):
            has_ended |= scores >= problem.walker.event_spec.threshold
        x[has_ended] = states[rng.integers(len(states), size=has_ended.sum())]
        stays[has_ended] = 0

    longest = np.argsort(-stays, kind="stable")[: np.count_nonzero(stays >= _MIN_STAY)]
    firsts = np.sort(np.unique(x[longest], axis=0, return_index=True)[1])
    unusual = [row for row in x[longest[firsts]] if not (states == row).all(axis=1).any()]
    return unusual[:_CANDIDATES]
