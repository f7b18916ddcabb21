"""Try a study on a few particles, to find its model's faults and gauge its cost."""

import dataclasses
import math
import time
from dataclasses import dataclass

import numpy as np

from pipelines.study.planner import Plan
from pipelines.worker.jobs import Case, prepare_case, run_replicate
from pipelines.worker.user_code import describe
from rarecore.core.method import Precomputed
from rarecore.core.result import Result
from rarecore.util.errors import InputError

_TRIAL_SIZE = 200
_TRIED_POINTS = 20
_TIMED_POINTS = 3
# To gauge a precision, a trial that distrusts its error bar grows tenfold until it takes this long.
_TRIAL_SECONDS = 0.2


@dataclass(frozen=True)
class Cost:
    """Rough totals for the whole study. A simulator is too dear to try a method on.

    Attributes:
        runs: With a precision, a guess that counts the pilots: for a simulator, the fewest.
        call_seconds: If the model is a simulator, the time of one call. The totals are then only
            those of one call for each sample, particle or unit of a budget.
    """

    runs: int
    evaluations: float
    cpu_seconds: float
    call_seconds: float | None = None


def try_plan(plan: Plan) -> Cost:
    for case in plan.cases:
        if case.failure:
            raise _failure(plan, case, case.failure)
    if simulated := [case for case in plan.cases if case.is_simulator]:
        started = time.perf_counter()
        tried = _try_out(plan, simulated[0])
        seconds = (time.perf_counter() - started) / tried
        runs = [_runs(plan, case, 0.0) for case in plan.cases]
        calls = sum(n * case.method.sample_size for n, case in zip(runs, plan.cases, strict=True))
        return Cost(sum(runs), calls, calls * seconds, seconds)
    total = np.zeros(3)
    for index in range(len(plan.study.methods)):
        cases = [case for case in plan.cases if case.cell[0] == index]
        for case in _spread(cases, _TRIED_POINTS if index == 0 else 0):
            _try_out(plan, case)
        timed = [_cost(plan, case) for case in _spread(cases, _TIMED_POINTS)]
        per_sample, per_case = np.mean(timed, axis=0)
        total += per_sample * sum(case.method.sample_size for case in cases) + per_case * len(cases)
    return Cost(round(total[0]), *total[1:])


def _try_out(plan: Plan, case: Case) -> int:
    try:
        return plan.model.problem(case.arguments).smoke_test()
    except Exception as error:
        raise _failure(plan, case, describe(error)) from error


def _cost(plan: Plan, case: Case) -> list[tuple[float, ...]]:
    """Runs, evaluations and seconds: for each sample of a run's size, and for the case itself."""
    shared, full = prepare_case(plan.model, case, 0), case.method.sample_size
    size = min(full, _TRIAL_SIZE)
    while True:
        trial = dataclasses.replace(case, method=case.method.with_sample_size(size))
        size = trial.method.sample_size  # Some do not shrink.
        result = run_replicate(plan.model, trial, 0, shared, 1, None, math.inf)
        if not isinstance(result, Result):
            raise _failure(plan, case, str(result))
        is_rough = plan.study.precision and result.warnings
        if not is_rough or size >= full or result.cpu_seconds > _TRIAL_SECONDS:
            break
        size = min(10 * size, full)
    runs = _runs(plan, case, result.relative_error * math.sqrt(size / full))
    once = (shared.evaluations, shared.cpu_seconds) if isinstance(shared, Precomputed) else (0, 0.0)
    spent = runs * np.array([result.evaluations, result.cpu_seconds])
    trials = result.tables.get("auto", {}).get("pilot_evaluations", 0)  # They do not grow.
    fixed = spent * trials / max(result.evaluations, 1)
    return [(0, *(spent - fixed) / size), (runs, *(fixed + once))]


def _runs(plan: Plan, case: Case, relative_std: float) -> int:
    if not plan.study.precision:
        return plan.study.replicates
    return 1 if case.gives_bounds else plan.study.precision.guess(relative_std)


def _spread(cases: list[Case], count: int) -> list[Case]:
    return [cases[i] for i in np.unique(np.linspace(0, len(cases) - 1, count).astype(int))]


def _failure(plan: Plan, case: Case, message: str) -> InputError:
    return InputError(f"{plan.study.path}: the trial of {case.title} failed: {message}")
