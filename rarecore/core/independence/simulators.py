"""Check a function of one point, whose calls may be costly: call it twice at a few points.

Each call is a batch of its own for the run's map. So workers share the calls, and a study sees
progress after each, as it does in the run.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rarecore.core.independence import seeds
from rarecore.core.independence.check import unobtrusively
from rarecore.core.independence.subject import (
    NEGLIGIBLE,
    REPEAT_ROUNDING,
    Subject,
    discrepancies,
    spread,
)
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats

# The calls that the check may make of all a problem's simulators together.
# benchmarks/function_checks.py counts them.
MAX_CALLS = 10
# With fewer points, two values that happen to be close would make a solver's error look like noise.
N_POINTS = 3

# Returns `call_once(subject, number, point)` for each pair, wherever the run's work goes.
Calls = Callable[[Sequence[tuple[int | None, Floats]]], list[seeds.Observation]]


def call_once(subject: Subject, number: int | None, point: Floats) -> seeds.Observation:
    """Make the call of this number, or for None one with another algorithm behind `np.random`.

    A call that fails has the value NaN, which differs from nothing.
    """
    observed = seeds.Observation(np.full((1, 1), np.nan))
    with unobtrusively():
        if number is not None:
            observed = seeds.observe(subject, point[np.newaxis], number)
        else:
            with seeds.another_numpy_generator():
                observed = seeds.Observation(subject(point[np.newaxis]))
    return observed


def share_calls(n_simulators: int) -> list[int]:
    """Return the calls that each simulator may get. It needs two, so the last of many get none."""
    share = max(MAX_CALLS // n_simulators, 2)
    return [share if (index + 1) * share <= MAX_CALLS else 0 for index in range(n_simulators)]


def check_simulator(subject: Subject, calls: Calls, points: Floats, max_calls: int) -> set[Caution]:
    """Check a simulator in at most that many calls, and return the warnings.

    Raises:
        ModelError: If its value rests on a global generator that it gives one seed at every call.
    """
    # Three calls can show a fixed seed. From four on, one is kept to see whether its draws matter.
    n_calls = min(max_calls if max_calls <= 3 else max_calls - 1, 2 * len(points))
    observed = calls([(number, points[number // 2]) for number in range(n_calls)])
    n_columns = max(each.values.shape[1] for each in observed)
    first, second = np.full((2, math.ceil(n_calls / 2), n_columns), np.nan)
    for number, each in enumerate(observed):
        (second if number % 2 else first)[number // 2] = each.values
    # One point has no spread, so a change is measured against the value itself.
    rounding = REPEAT_ROUNDING if len(first) > 1 else NEGLIGIBLE
    if (discrepancies(first, second, rounding) > NEGLIGIBLE).any():
        return {Caution.OWN_RANDOMNESS}

    # Only calls at different points count, since a seed that is made from x is no fault.
    reseeded = {
        name for each in observed[2:] for name in seeds.reseeded_generators(observed[0], each)
    }
    if not reseeded:
        return set()
    if "python" in reseeded:  # Its algorithm cannot be exchanged, to see whether the draws matter.
        raise subject.repeated_draws_error()
    n_spare = min(max_calls - n_calls, len(first))
    if not n_spare:
        return {Caution.FIXED_SEED}
    changed = first.copy()
    for row, each in enumerate(calls([(None, point) for point in points[:n_spare]])):
        changed[row] = each.values
    if (discrepancies(first, changed, REPEAT_ROUNDING) > NEGLIGIBLE).any():
        raise subject.repeated_draws_error()
    # Where the values are all the same, noise need not have shown.
    return set() if spread(first)[1].any() else {Caution.FIXED_SEED}
