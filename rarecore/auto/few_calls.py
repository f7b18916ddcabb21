"""What `auto` does first when calls are few or costly: run one method that needs few of them.

No trials compare such methods, since a trial would cost as much as the run. The first that fits is
taken:

    ALOE              for a union of half-spaces
    Active learning   for an event of up to 150 inputs
    Line sampling     for one with more

If its result warns and enough of the budget is left, the usual trials follow.
"""

import math

from rarecore.auto.subruns import SubRunResult
from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.targets import Target
from rarecore.stats.cautions import Caution
from rarecore.vectors.design_points.line_sampling import LineSampling
from rarecore.vectors.half_spaces.aloe import Aloe
from rarecore.vectors.surrogates.method import MIN_RELATIVE_ERROR, ActiveLearning

# The least budget with which the usual trials can give any result.
MIN_TRIAL_BUDGET = 1000
# Up to this budget, calls count as few. The usual trials of a rare event take twice as many, and
# with less they mostly end `imprecise`. benchmarks/auto.py measures their cost. A surrogate gets no
# more than this either, since one that needs more does not suit the score.
SMALL_BUDGET = 5000

# Tuned: the relative variance of one line, which is 0.05 to 0.25 on the smooth limit states of
# benchmarks/line_sampling.py. With a lower guess, more runs would fall short of the precision.
_LINE_VARIANCE = 0.4
_MIN_LINES = 100


def choose_method(
    problem: Problem, target: Target | None, precision: float, budget: int, batch: int
) -> Method | None:
    """Return the method to run on few calls, or None if none fits."""
    candidates: list[Method] = [
        Aloe(samples=min(budget, SMALL_BUDGET)),
        ActiveLearning(
            relative_error=max(precision, MIN_RELATIVE_ERROR),
            max_evaluations=min(budget, SMALL_BUDGET),
            batch=batch,
        ),
        LineSampling(
            lines=max(math.ceil(_LINE_VARIANCE / precision**2), _MIN_LINES), max_evaluations=budget
        ),
    ]
    return next((each for each in candidates if not each.reason_to_refuse(problem, target)), None)


def conclude(ended: SubRunResult, precision: float) -> Result:
    """Return the method's result as that of `auto`, which promises a precision."""
    result = ended.result
    warnings = set(result.warnings) - {Caution.IMPRECISE}
    if result.relative_error > precision and result.estimate:
        warnings.add(Caution.IMPRECISE)
    ordered = tuple(caution for caution in Caution if caution in warnings)
    return Result(result.error_bar, result.evaluations, ordered, result.tables)


def better_result(first: Result, second: Result) -> Result:
    """Return the result with fewer reasons to distrust it, and then with the smaller error."""

    def rank(result: Result) -> tuple[int, float]:
        return len(set(result.warnings) - {Caution.IMPRECISE}), result.relative_error

    return min(first, second, key=rank)
