"""The dry run of `rarecore check`: find a model's faults, and estimate a study's cost.

Each method is run on a few samples at a few points of the sweep, in this process. The cost is taken
to be a fixed part for each case, plus a part in proportion to the sample size.
"""

import dataclasses
import math
import time
from dataclasses import dataclass

import numpy as np

from pipelines.results.records import fault_in_tables
from pipelines.study.plan import Plan
from pipelines.worker.jobs import prepare_case, run_replicate
from pipelines.worker.tracebacks import describe
from pipelines.worker.work import Case
from rarecore.auto.method import Auto
from rarecore.core.method import Precomputed
from rarecore.core.result import Result
from rarecore.stats.cautions import Caution
from rarecore.util.errors import InputError

# These are tuned so that a check takes seconds. Larger values would give a better estimate.
_SAMPLE_SIZE = 200  # Of a timed run
_MAX_SMOKE_TESTED_POINTS = 20
_MAX_TIMED_POINTS = 3  # For each method
# The cost of a precision follows from a run's relative error. So a run that warns about its error
# is repeated at this many times the size, until it takes that long or has the full size.
_GROWTH = 10
_MAX_GROWTH_SECONDS = 0.2


@dataclass(frozen=True)
class Cost:
    """Rough totals for the whole study.

    Attributes:
        runs: The number of runs. With a precision it is a guess that counts the pilots, and for a
            simulator the fewest possible.
        evaluations: Model calls or particle steps.
        cpu_seconds: Processor time.
        call_seconds: If the model is a simulator, the time of one call. It is too expensive to try
            a method on, so the totals count one call for each sample, particle or unit of a budget.
    """

    runs: int
    evaluations: float
    cpu_seconds: float
    call_seconds: float | None = None


def try_plan(plan: Plan) -> Cost:
    """Try a plan on a few samples, and return its estimated cost.

    Raises:
        InputError: If the builder has failed at any point, or the model or a method fails here.
    """
    for case in plan.cases:
        if case.failure:
            raise _failure(plan, case, case.failure)
    if simulated := [case for case in plan.cases if case.is_simulator]:
        return _simulator_cost(plan, simulated[0])
    total = np.zeros(3)  # Runs, evaluations and seconds
    for index in range(len(plan.study.methods)):
        cases = [case for case in plan.cases if case.cell[0] == index]
        if index == 0:  # Every method has the same problems.
            for case in _evenly_spaced(cases, _MAX_SMOKE_TESTED_POINTS):
                _smoke_test(plan, case)
        timed = [_measure_cost(plan, case) for case in _evenly_spaced(cases, _MAX_TIMED_POINTS)]
        per_sample, per_case = np.mean(timed, axis=0)
        total += per_sample * sum(case.method.sample_size for case in cases) + per_case * len(cases)
    return Cost(round(total[0]), *total[1:])


def _simulator_cost(plan: Plan, timed_case: Case) -> Cost:
    """Return the cost of a simulator's study, from the time of a few calls in one case."""
    started = time.perf_counter()
    timed_calls = _smoke_test(plan, timed_case)
    call_seconds = (time.perf_counter() - started) / timed_calls
    runs = [_expected_runs(plan, case, 0.0) for case in plan.cases]
    calls = sum(n * case.method.sample_size for n, case in zip(runs, plan.cases, strict=True))
    return Cost(sum(runs), calls, calls * call_seconds, call_seconds)


def _smoke_test(plan: Plan, case: Case) -> int:
    """Call a case's model on a few samples, and return the evaluations that this took."""
    try:
        return plan.model.problem(case.arguments).smoke_test()
    except Exception as error:
        raise _failure(plan, case, describe(error)) from error


def _measure_cost(plan: Plan, case: Case) -> list[tuple[float, ...]]:
    """Run a small version of a case, and return the cost of all of the case's runs.

    Returns:
        Two rows of (runs, evaluations, seconds): the cost for each unit of the sample size, and
        the cost that does not depend on that size.
    """
    prepared = prepare_case(plan.model, case, seed=0)
    full_size = case.method.sample_size
    size = min(full_size, _SAMPLE_SIZE)
    while True:
        small = dataclasses.replace(case, method=case.method.with_sample_size(size))
        size = small.method.sample_size  # Some methods do not shrink.
        # Not replicate 0, which would be charged for the precomputation and measure plain paths
        result = run_replicate(
            plan.model, small, 0, prepared, replicate=1, checkpoint=None, seconds=math.inf
        )
        if not isinstance(result, Result):
            raise _failure(plan, case, str(result))
        if fault := fault_in_tables(result):
            raise _failure(plan, case, fault)
        needs_better_error = plan.study.precision and set(result.warnings) - {Caution.COARSE_STEP}
        if not needs_better_error or size >= full_size or result.cpu_seconds > _MAX_GROWTH_SECONDS:
            break
        size = min(_GROWTH * size, full_size)
    relative_std = 0.0 if _is_exact(result) else result.relative_error * math.sqrt(size / full_size)
    runs = _expected_runs(plan, case, relative_std)
    precomputation = (0, 0.0)
    if isinstance(prepared, Precomputed):
        precomputation = (prepared.evaluations, prepared.cpu_seconds)
    spent = runs * np.array([result.evaluations, result.cpu_seconds])
    # Neither the trials of `auto` nor the pilots of `path_importance` grow with the sample size.
    table = result.tables.get("auto") or result.tables.get("draws", {})
    trial_evaluations = table.get("pilot_evaluations", 0)
    fixed = spent * trial_evaluations / max(result.evaluations, 1)
    if isinstance(case.method, Auto) and result.relative_error > 0:
        # A coarse run is often more precise than was asked, and so stands for a larger one.
        worth = full_size * (case.method.relative_error / result.relative_error) ** 2
        size = round(min(max(worth, size), full_size))
    return [(0, *(spent - fixed) / size), (runs, *(fixed + precomputation))]


def _is_exact(result: Result) -> bool:
    """Return whether the answer is known to be 0 or infinite, and so has no relative error."""
    low, high = result.interval()
    return low == high and math.isinf(result.log_estimate)


def _expected_runs(plan: Plan, case: Case, relative_std: float) -> int:
    """Return the runs that a case needs, if one run has this relative standard deviation."""
    if not plan.study.precision:
        return plan.study.replicates
    return 1 if case.gives_bounds else plan.study.precision.expected_runs(relative_std)


def _evenly_spaced(cases: list[Case], count: int) -> list[Case]:
    """Return at most `count` of the cases, evenly spaced from the first to the last."""
    return [cases[i] for i in np.unique(np.linspace(0, len(cases) - 1, count).astype(int))]


def _failure(plan: Plan, case: Case, message: str) -> InputError:
    """Return the error that reports a case's failure in the dry run."""
    return InputError(f"{plan.study.path}: the trial of {case.title} failed: {message}")
