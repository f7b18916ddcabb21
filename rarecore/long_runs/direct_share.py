"""Direct simulation of a long-run share, by averages over time."""

import functools
import operator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.long_runs import plain, results
from rarecore.long_runs.problems import LongRun, LongRunShare
from rarecore.long_runs.settling import DEFAULT_BUDGET, Settling, Verdict, run_pilot
from rarecore.stats.ratios import JointMoments

_STAGE_SIZE = 16 * BATCH_SIZE  # A run can be saved after this many paths.


@dataclass(frozen=True)
class _ShareState:
    """`DirectShare` between two stages.

    Attributes:
        settling: The pilot's findings, once it has run.
        tuning_cost: What the pilot has cost this run.
        moments: Those of the paths so far.
        evaluations: The steps so far, with the pilot's.
        done: Whether no stage is left.
    """

    settling: Settling | None
    tuning_cost: int = 0
    moments: JointMoments | None = None
    evaluations: int = 0
    done: bool = False


@dataclass(frozen=True, kw_only=True)
class DirectShare(Method[LongRunShare, _ShareState]):
    """The share of time in the event on independent paths, each after a burn-in and for as long.

    The estimate is the paths' total time in the event over their total time, and the delta method
    across the paths gives its error. Its bias is what the burn-in leaves of the start's effect.

    Attributes:
        samples: How many paths to run.
        budget: Sets how long the pilot may take.
        settling: What an earlier pilot has found. Without it, the pilot runs.
    """

    name: ClassVar[str] = "monte_carlo"
    supported_problems = (LongRunShare,)
    size_option = "samples"
    tuned_options = ("settling",)
    samples: int
    budget: float = DEFAULT_BUDGET
    settling: Settling | None = None

    def memory_estimate(self, problem: LongRunShare) -> int:
        """Return the numbers of one batch, whatever the number of samples."""
        return min(self.samples, BATCH_SIZE) * problem.ndim

    def init(self, run: Run[LongRunShare]) -> _ShareState:
        """Return the state with no path run."""
        return _ShareState(self.settling)

    def step(self, run: Run[LongRunShare], state: _ShareState) -> _ShareState:
        """Run the pilot or, after it, one stage of the paths."""
        if state.settling is None:
            settling = run_pilot(run, self.budget)
            cost = settling.evaluations
            return _ShareState(settling, cost, evaluations=cost, done=not settling.has_settled)
        earlier = [state.moments] if state.moments else []
        rows = range(state.moments.count if state.moments else 0, self.samples)[:_STAGE_SIZE]
        parts = run.map_batches(_time_averages, rows, run.stream.child(rows.start), state.settling)
        return replace(
            state,
            moments=functools.reduce(operator.add, earlier + [moments for moments, _ in parts]),
            evaluations=state.evaluations + sum(cost for _, cost in parts),
            done=rows.stop == self.samples,
        )

    def finalize(self, run: Run[LongRunShare], state: _ShareState) -> Result:
        """Return the time in the event over the whole time."""
        assert state.settling is not None
        if state.moments is None:
            return results.rough_result(run.problem, state.settling)
        result = results.share_result(run.problem, state.moments, state.evaluations)
        if state.settling.verdict is Verdict.OTHER_WELL:
            return results.unsettled(run.problem, result)
        return result

    def with_tuning(self, state: _ShareState) -> tuple["DirectShare", int]:
        """Return the method with the pilot's findings, and the pilot's cost."""
        return replace(self, settling=state.settling), state.tuning_cost


def _time_averages(problem: LongRun, batch: Batch, settling: Settling) -> tuple[JointMoments, int]:
    """Return the moments of one batch of paths, and the steps that they took."""
    rng = batch.stream.generator()
    home, steps = settling.home, settling.burn_in
    started = plain.burn_in(problem, batch.size, steps, rng)
    # This shows which paths have been at home since their last entry.
    before = plain.observe(problem, home, started.x, steps // 4, rng)
    counts = plain.observe(problem, home, before.x, steps, rng, has_been_home=before.has_been_home)
    columns = {
        "time": counts.times,
        "visits": counts.visits,
        "event_time": counts.event_times,
        "entries": counts.entries,
    }
    with np.errstate(divide="ignore"):
        moments = JointMoments.of({name: np.log(values) for name, values in columns.items()})
    return moments, started.evaluations + before.evaluations + counts.evaluations
