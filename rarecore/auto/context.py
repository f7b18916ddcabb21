"""What the rules for `auto`'s trials share: the trials so far, their sizes, and their ranking.

The constants are tuned, as are those of `choice.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rarecore.auto.subruns import SubRunResult
from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.run import Run
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.events import PathEvent
from rarecore.paths.importance.method import PathImportance

MIN_SIZE = 20  # Whatever the budget, since fewer samples give no error bar worth the name.

GROWTH = 4  # A repeated trial is this many times as large, which halves its error.
# The limit on the smallest of the trials that are enlarged together. Without it, trials that never
# become reliable would fill the memory.
_MAX_SIZE = 256_000
# If no trial has found the event, it may be impossible, and larger trials would spend the whole
# budget to show that. They stop at this size, or on paths at this cost, whichever is later.
_MAX_SIZE_WITHOUT_A_HIT = 4000
_MAX_STEPS_WITHOUT_A_HIT = 10**7

# A trial is passed over if another's estimate is higher by this many standard errors. A method that
# misses part of the event often has the smaller variance, and would otherwise win.
_MISSED_PART_ERRORS = 3.5

# A steered step takes about this many times as long as a particle method's. Counted as one step, it
# would win where it is the slower. benchmarks/path_cost.py checks the result in seconds.
_STEERED_NUMPY_STEP = 3
_STEERED_COMPILED_STEP = 10

# A trial is enlarged, or a mixture fitted, only within this fraction of the budget. Without that,
# none might be left for the estimate. A method's first trial is sized from all that remains.
_TRIAL_BUDGET_FRACTION = 0.6


@dataclass(frozen=True)
class FirstSize:
    """The size of a method's first trial.

    Attributes:
        usual: Its samples or particles. Fewer are seldom reliable, so that the trial has to be
            repeated; more are wasted on a method that loses.
        allowance: Caps the size at remaining budget / (allowance * the cost of one plain sample).
            That leaves room for the method's stages and moves, and for the runs that follow.
    """

    usual: int
    allowance: int


@dataclass(frozen=True)
class TrialContext:
    """What is asked of `auto`, and what its trials have shown so far.

    Attributes:
        run: The run of `auto` itself.
        precision: The relative error to reach.
        budget: The evaluations that the whole run may take.
        event_samples: How many samples of the event are to be kept.
        trials: Those that have ended, oldest first.
        remaining: The evaluations that are left of the budget.
        has_leaps: Whether particle methods are known to miss a part of the event.
    """

    run: Run[Any]
    precision: float
    budget: int
    event_samples: int
    trials: Sequence[SubRunResult]
    remaining: int
    has_leaps: bool = False

    @property
    def production_reserve(self) -> float:
        """The evaluations that enlarging a trial, or fitting a mixture, must leave unspent."""
        return (1 - _TRIAL_BUDGET_FRACTION) * self.budget

    @property
    def rare_event_trials(self) -> list[SubRunResult]:
        """The trials of methods other than plain Monte Carlo."""
        return [trial for trial in self.trials if not isinstance(trial.method, MonteCarlo)]

    def first_size(self, size: FirstSize, plain_cost: int) -> int:
        """Return a first trial's size, given the evaluations that one plain sample takes."""
        affordable = self.remaining // (size.allowance * plain_cost)
        return max(min(size.usual, affordable), MIN_SIZE)


def best(trials: Sequence[SubRunResult], problem: Problem) -> SubRunResult:
    """Return the trial whose method is to make the production runs.

    Among the reliable trials that no other shows to be too low, it is the one with the fewest
    warnings, and then with the least work-normalised variance. Cost is counted in evaluations and
    never in seconds, so that a seed fixes the choice.
    """
    reliable = [trial for trial in trials if trial.is_reliable]
    if not reliable:
        return min(reversed(trials), key=_rank_unreliable)  # The latest wins a tie.
    complete = [
        trial
        for trial in reliable
        if not any(other.result.exceeds(trial.result, _MISSED_PART_ERRORS) for other in reliable)
    ]
    return min(complete, key=lambda trial: (len(trial.result.warnings), work(trial, problem)))


def step_cost(problem: Problem) -> int:
    """Return what a step of `PathImportance` counts as, in steps of a particle method."""
    is_compiled = isinstance(problem, PathEvent) and problem.event_spec("model").is_fully_compiled
    return _STEERED_COMPILED_STEP if is_compiled else _STEERED_NUMPY_STEP


def work(trial: SubRunResult, problem: Problem) -> float:
    """Return the work-normalised variance, with steered steps at their higher cost."""
    is_steered = isinstance(trial.method, PathImportance)
    return trial.work_variance * (step_cost(problem) if is_steered else 1)


def _rank_unreliable(trial: SubRunResult) -> tuple[bool, float, float]:
    """Prefer a trial that found the event, then a small error, then a narrow interval."""
    result = trial.result
    error = result.relative_error if math.isfinite(result.relative_error) else math.inf
    low, high = result.interval()
    return not trial.found_event, error, high - low


def enlarge(context: TrialContext, trials: Sequence[SubRunResult]) -> list[Method]:
    """Return the trials' methods at `GROWTH` times their sizes, or none if a limit forbids it."""
    size = GROWTH * min(trial.method.sample_size for trial in trials)
    cost = GROWTH * sum(  # `PathImportance` keeps what it has learned, and the others tune anew.
        trial.cost if isinstance(trial.method, PathImportance) else trial.result.evaluations
        for trial in trials
    )
    is_affordable = cost < context.remaining - context.production_reserve
    has_few_steps = isinstance(context.run.problem, PathEvent) and cost <= _MAX_STEPS_WITHOUT_A_HIT
    is_worth_searching = size <= _MAX_SIZE_WITHOUT_A_HIT or has_few_steps
    found_event = any(trial.found_event for trial in context.trials)
    if size <= _MAX_SIZE and is_affordable and (found_event or is_worth_searching):
        return [
            trial.method.with_sample_size(GROWTH * trial.method.sample_size) for trial in trials
        ]
    return []
