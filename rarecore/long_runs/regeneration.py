"""The regenerative method, which `auto` uses on a jump process that keeps visiting one state."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.long_runs import results
from rarecore.long_runs.elimination import Solved
from rarecore.long_runs.problems import LongRun, LongRunShare, MeanHittingTime
from rarecore.long_runs.regeneration_pilot import Outcome, Plan, goal_of, make_plan
from rarecore.long_runs.settling import DEFAULT_BUDGET
from rarecore.paths.importance.starts import StartLaw, draw_starts
from rarecore.paths.jumps import sampler
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import ErrorBar, LogStudent
from rarecore.stats.weight_summary import WeightSummary

_STAGE_SIZE = 8 * BATCH_SIZE  # A run can be saved after this many paths of each part.
# A part's warnings count if it makes this fraction of the answer, which the way from the start
# seldom does.
_MIN_FRACTION_TO_WARN = 1e-3
# The relative error of an exact solution. It is the least that `auto` can be asked for, and far
# more than rounding and the states that are left out can cause.
_NUMERICAL_ERROR = 1e-6


@dataclass(frozen=True)
class _Totals:
    """What is kept of one batch, or of all so far.

    Attributes:
        parts: The totals of each part's paths, or the exact answers from fresh starts.
        is_complete: Whether every path has ended, and every start has an exact answer.
        evaluations: The jumps taken.
    """

    parts: tuple[WeightSummary, ...]
    is_complete: bool
    evaluations: int


@dataclass(frozen=True)
class _State:
    """The method between two stages."""

    plan: Plan | None
    tuning_cost: int = 0
    totals: _Totals | None = None
    done: bool = False

    @property
    def evaluations(self) -> int:
        """The jumps so far, with those of the pilot."""
        return self.tuning_cost + (self.totals.evaluations if self.totals else 0)


@dataclass(frozen=True, kw_only=True)
class Regeneration(Method[LongRun, _State]):
    """The regenerative method, with importance sampling of each mean (Goyal and others, 1992).

    Home is the one state that the process visits most. The cycles between two visits are
    independent, so these hold exactly, however stiff the model and wherever it starts:

        share     = E[time in the event in a cycle] / E[length of a cycle]
        from home = E[length of a cycle that a hit cuts short] / P(a cycle hits)
        mean time = E[time until home or a hit] + P(home comes first) * from home

    Each mean has paths of its own, which `paths/jumps/` steers. So has the length, which in a stiff
    model may come from a rare, slow repair. The delta method gives the error. The ratio's bias is
    of the order of its squared relative error.

    Attributes:
        samples: How many paths each mean gets.
        budget: The jumps that the run may take.
        plan: What an earlier run has learned. Without it, the pilot runs.
    """

    name: ClassVar[str] = "regeneration"
    supported_problems = (MeanHittingTime, LongRunShare)
    size_option = "samples"
    tuned_options = ("plan",)
    samples: int
    budget: float = DEFAULT_BUDGET
    plan: Plan | None = None

    @property
    def is_unfit(self) -> bool:
        """Whether its pilot has found that the process needs another method."""
        return self.plan is not None and self.plan.outcome is Outcome.UNFIT

    def memory_estimate(self, problem: LongRun) -> int:
        """Return the numbers of one batch, whatever the number of samples."""
        return min(self.samples, BATCH_SIZE) * problem.ndim

    def init(self, run: Run[LongRun]) -> _State:
        """Return the state with whatever is already learned."""
        return _State(self.plan)

    def step(self, run: Run[LongRun], state: _State) -> _State:
        """Run the pilot or, after it, one stage of the paths."""
        if state.plan is None:
            [(plan, cost)] = run.map_batches(_plan, 1, run.stream.child("pilot"), self.budget)
            return _State(plan, cost, done=plan.outcome not in (Outcome.STEERED, Outcome.SOLVED))
        earlier = [state.totals] if state.totals else []
        count = earlier[0].parts[0].moments.count if earlier else 0
        rows = range(count, self.samples)[:_STAGE_SIZE]
        stream = run.stream.child("samples", rows.start)
        batches = earlier + run.map_batches(_sample, rows, stream, state.plan, self.samples)
        by_part = zip(*(batch.parts for batch in batches), strict=True)
        totals = _Totals(
            tuple(WeightSummary.join(each, self.samples) for each in by_part),
            all(batch.is_complete for batch in batches),
            sum(batch.evaluations for batch in batches),
        )
        return replace(state, totals=totals, done=rows.stop == self.samples)

    def finalize(self, run: Run[LongRun], state: _State) -> Result:
        """Return the mean time or the share, with the rate and the length of a cycle."""
        problem, plan, totals = run.problem, state.plan, state.totals
        assert plan is not None
        if plan.outcome is Outcome.NEVER_HITS:
            return results.never_hits(state.evaluations)
        if totals is None:
            warning = Caution.NO_HITS if plan.outcome is Outcome.UNFIT else Caution.UNSETTLED
            tables = {"cycles": results.cycles_table()}
            return Result(_nothing_known(problem), state.evaluations, (warning,), tables)
        if plan.solved:
            result = _solved_result(problem, totals.parts)
        else:
            result = _steered_result(problem, plan, totals.parts)
        result = replace(result, evaluations=state.evaluations)
        return result if totals.is_complete else results.unsettled(problem, result)

    def with_tuning(self, state: _State) -> tuple["Regeneration", int]:
        """Return the method with its plan, and the cost of the pilot."""
        return replace(self, plan=state.plan), state.tuning_cost


def _plan(problem: LongRun, batch: Batch, budget: float) -> tuple[Plan, int]:
    """Run the pilot in this process."""
    return make_plan(problem, budget, batch.stream.generator())


def _sample(problem: LongRun, batch: Batch, plan: Plan, total: int) -> _Totals:
    """Return what is kept of one batch of a run's `total` paths for each part."""
    rng = batch.stream.generator()
    size = batch.size
    if plan.solved:
        return _look_up(problem, plan.solved, plan.start_law, size, total, rng)
    assert plan.home is not None
    summaries = []
    is_complete = True
    evaluations = 0
    for part in plan.parts:
        goal = goal_of(problem, plan.home, part.earning)
        starts, log_weights = np.tile(plan.home, (size, 1)), np.zeros(size)
        if not part.is_from_home:
            starts, log_weights = draw_starts(plan.start_law, goal, part.values, size, rng)
        max_moves = part.values.max_moves
        found = sampler.sample(goal, part.values, starts, log_weights, rng, max_moves)
        summaries.append(WeightSummary.of(found.log_totals, size, total))
        is_complete &= not len(found.unfinished.x)
        evaluations += goal.evaluations
    return _Totals(tuple(summaries), is_complete, evaluations)


@np.errstate(divide="ignore")  # An answer may be 0.
def _look_up(
    problem: LongRun,
    solved: Solved,
    law: StartLaw | None,
    size: int,
    total: int,
    rng: np.random.Generator,
) -> _Totals:
    """Return the exact answers from fresh starts, and for a share the rates."""
    starts, log_weights = problem.process.draw_starts(size, rng), np.zeros(size)
    if law:
        starts, log_weights = law.draw(problem.event, size, rng)
    rows, is_listed = solved.states.find(starts)
    takes_no_time = problem.walker.is_in_event(starts) & isinstance(problem, MeanHittingTime)
    parts = tuple(
        WeightSummary.of((log_weights + np.log(values[rows]))[is_listed], size, total)
        for values in (solved.answers, solved.rates)
        if values is not None
    )
    return _Totals(parts, bool((is_listed | takes_no_time).all()), size)


def _solved_result(problem: LongRun, parts: tuple[WeightSummary, ...]) -> Result:
    """Return the mean of the exact answers. Only a random start gives it a sampling error."""
    bar, warnings = parts[0].error_bar(is_probability=False)
    error = bar.relative_error
    if isinstance(problem, LongRunShare):
        rate, _ = parts[1].error_bar(is_probability=False)
        log_rate = rate.log_estimate
    else:
        rate = bar
        log_rate = -bar.log_estimate
    rate_error = rate.relative_error if rate.estimate else 0.0
    if not callable(problem.process.start):
        error = rate_error = _NUMERICAL_ERROR
    if bar.estimate:
        ceiling = problem.ceiling(None)
        bar = LogStudent(min(bar.log_estimate, math.log(ceiling)), error, ceiling=ceiling)
    return Result(bar, 0, warnings, {"cycles": results.cycles_table((log_rate, rate_error))})


def _steered_result(problem: LongRun, plan: Plan, totals: tuple[WeightSummary, ...]) -> Result:
    """Return the answer that the parts' means give, in the order of `Plan.parts`."""
    found = [
        sampler.error_bar(part.values, each, is_probability=False)
        for part, each in zip(plan.parts, totals, strict=True)
    ]
    means = [bar for bar, _ in found]
    is_share = isinstance(problem, LongRunShare)
    log_answer, slopes = _log_share(*means[:2]) if is_share else _log_mean_time(*means)
    length = means[1]
    rate = _ratio(means[2] if is_share else means[0], length)
    tables = {"cycles": results.cycles_table(rate, (length.log_estimate, length.relative_error))}
    if not math.isfinite(log_answer):
        return Result(_nothing_known(problem), 0, (Caution.NO_HITS,), tables)

    errors = []
    warnings: set[Caution] = set()
    # A share's third mean, the entries, has no slope: it gives only the rate.
    for slope, (mean, own_warnings) in zip(slopes, found, strict=False):
        if slope:
            errors.append(slope * mean.relative_error)
        if slope > _MIN_FRACTION_TO_WARN:
            warnings.update(own_warnings)
    dof = max(totals[0].moments.ess - 1, 1.0)
    bar = LogStudent(log_answer, math.hypot(*errors), dof, problem.ceiling(None))
    return Result(bar, 0, tuple(each for each in Caution if each in warnings), tables)


def _log_share(event_time: ErrorBar, length: ErrorBar) -> tuple[float, list[float]]:
    """Return the log of the share, and the size of its slope in the log of each of these means."""
    return min(event_time.log_estimate - length.log_estimate, 0.0), [1.0, 1.0]


def _log_mean_time(
    hit: ErrorBar, length: ErrorBar, *from_start: ErrorBar
) -> tuple[float, list[float]]:
    """Return the log of the mean time, and the size of its slope in the log of each mean."""
    log_from_home = length.log_estimate - hit.log_estimate
    if not from_start or not math.isfinite(log_from_home):
        return log_from_home, [1.0, 1.0]
    comes_home, early_time = from_start
    log_late = comes_home.log_estimate + log_from_home
    log_mean = float(np.logaddexp(early_time.log_estimate, log_late))
    late = math.exp(log_late - log_mean)
    return log_mean, [late, late, late, 1 - late]


def _nothing_known(problem: LongRun) -> ErrorBar:
    """Return the estimate of a run that has not seen the event, with an unbounded interval."""
    return results.unbounded(problem, -math.inf if isinstance(problem, LongRunShare) else math.inf)


def _ratio(top: ErrorBar, bottom: ErrorBar) -> results.LogEstimate:
    """Return the ratio of two independent estimates."""
    log_ratio = top.log_estimate - bottom.log_estimate
    return log_ratio, math.hypot(top.relative_error, bottom.relative_error)
