"""Try a study on a few particles, to find its model's faults and gauge its cost."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pipelines.planner import Plan
from pipelines.user_code import describe
from pipelines.worker import Case, run_replicate
from rarecore.errors import InputError

_TRIAL_SIZE = 200
_TRIED_POINTS = 20
_TIMED_POINTS = 3


@dataclass(frozen=True)
class Cost:
    """Rough totals for the whole study."""

    evaluations: float
    cpu_seconds: float


def try_plan(plan: Plan) -> Cost:
    evaluations = seconds = 0.0
    for index in range(len(plan.study.methods)):
        cases = [case for case in plan.cases if case.cell[0] == index]
        for case in _spread(cases, _TRIED_POINTS if index == 0 else 0):
            try:
                plan.model.problem(case.arguments)._try_out()
            except Exception as error:
                raise _failure(plan, case, describe(error)) from error
        per_sample = np.mean([_cost(plan, case) for case in _spread(cases, _TIMED_POINTS)], axis=0)
        samples = plan.study.replicates * sum(case.method._size for case in cases)
        evaluations += per_sample[0] * samples
        seconds += per_sample[1] * samples
    return Cost(evaluations, seconds)


def _cost(plan: Plan, case: Case) -> tuple[float, float]:
    size = min(case.method._size, _TRIAL_SIZE)
    small = dataclasses.replace(case.method, **{case.method._size_option: size})
    result = run_replicate(plan.model, dataclasses.replace(case, method=small), 0, 0).result
    if isinstance(result, str):
        raise _failure(plan, case, result)
    return result.evaluations / size, result.cpu_seconds / size


def _spread(cases: list[Case], count: int) -> list[Case]:
    return [cases[i] for i in np.unique(np.linspace(0, len(cases) - 1, count).astype(int))]


def _failure(plan: Plan, case: Case, message: str) -> InputError:
    return InputError(f"{plan.study.path}: the trial of {case.title} failed: {message}")
