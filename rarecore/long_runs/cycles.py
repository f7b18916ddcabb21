"""The method of cycles, which `auto` uses for a mean time or a share whose event is rare."""

import functools
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.long_runs import results
from rarecore.long_runs.excursions import Excursions, Limits, Pilot
from rarecore.long_runs.jump_excursions import JumpExcursions
from rarecore.long_runs.problems import LongRun, LongRunShare, MeanHittingTime
from rarecore.long_runs.replicas import Design, Totals, run_replicas
from rarecore.long_runs.settling import DEFAULT_BUDGET, Settling, Verdict, run_pilot
from rarecore.long_runs.steered import SteeredExcursions
from rarecore.stats.cautions import Caution
from rarecore.stats.weight_tail import has_heavy_tail, tail_index

_STAGE_SIZE = 8 * BATCH_SIZE  # A run can be saved after this many excursions.

# The constants are tuned, and benchmarks/long_run_coverage.py checks them.
_PILOT_SIZE = 1000  # The excursions of each trial of a proposal
_MIN_PILOT_SIZE = 50
_BUDGET_PER_PILOT_PATH = 2000  # A smaller budget gets smaller trials.
# Learning takes about this fraction of the budget at most, and `_LEARNING_BURN_INS` burn-ins of
# each pilot path if that is less. Excursions that get stuck would otherwise take minutes.
_LEARNING_FRACTION = 0.25
_LEARNING_BURN_INS = 40
# An excursion is given up after this many burn-ins, or `_MIN_MAX_STEPS` steps if that is more.
_MAX_BURN_INS = 16
_MIN_MAX_STEPS = 20_000
# The burn-in is at least this many times the mean steps of an excursion that hits. Those show slow
# parts of the model, such as a long repair, which the plain pilot meets too seldom to see.
_BURN_IN_PER_HIT_STEP = 2
_MAX_TRIES = 10_000  # The paths that a replica starts, where few outlast the burn-in
# The result has no error bar if the excursions that were given up have this fraction of the hits'
# weight, or had already added the second fraction of the time in the event.
_MAX_UNFINISHED_WEIGHT = 2e-3
_MAX_UNFINISHED_TIME = 0.02


@dataclass(frozen=True)
class _State:
    """The method between two stages.

    Attributes:
        settling: What the plain pilot has found, once it has run.
        design: How replicas are run, once that is learned.
        tuning_cost: The steps that those two have taken in this run.
        totals: Those of the replicas so far.
        n_sampled: The excursions that they were meant to have.
        done: Whether no stage is left.
    """

    settling: Settling | None
    design: Design | None
    tuning_cost: int = 0
    totals: Totals | None = None
    n_sampled: int = 0
    done: bool = False

    @property
    def evaluations(self) -> int:
        """The steps so far."""
        return self.tuning_cost + (self.totals.evaluations if self.totals else 0)


@dataclass(frozen=True, kw_only=True)
class Cycles(Method[LongRun, _State]):
    """Kac's formula, with importance sampling of the excursions from home that reach the event.

    Each visit to home begins a cycle. With the state X of a visit in its stationary distribution,

        rate  = visits in a unit of time * E[P(the event before the next visit | X)]
        share = visits in a unit of time * E[time in the event before the next visit | X]

    Independent replicas run plainly through a burn-in, and then give the visits and their states.
    The excursions from those states are steered from their first step, so a leap straight out of
    home is seen too. The delta method across the replicas gives an error that covers both parts.

    For a mean time, a replica ends at a hit, and E T = E min(T, b) + P(T > b) / rate for a burn-in
    b. That is Hill's relation. Its bias is below the burn-in over the mean time.

    Attributes:
        samples: How many excursions to run.
        budget: The steps that the run may take.
        settling: What an earlier plain pilot has found. Without it, that pilot runs.
        design: What an earlier run has learned. Without it, the excursions' pilots run.
    """

    name: ClassVar[str] = "cycles"
    supported_problems = (MeanHittingTime, LongRunShare)
    size_option = "samples"
    tuned_options = ("settling", "design")
    samples: int
    budget: float = DEFAULT_BUDGET
    settling: Settling | None = None
    design: Design | None = None

    def memory_estimate(self, problem: LongRun) -> int:
        """Return the numbers of one batch, whatever the number of samples."""
        return min(self.samples, BATCH_SIZE) * problem.ndim

    def init(self, run: Run[LongRun]) -> _State:
        """Return the state with whatever is already learned."""
        return _State(self.settling, self.design)

    def step(self, run: Run[LongRun], state: _State) -> _State:
        """Run the plain pilot, or the excursions' pilots, or one stage of the replicas."""
        if state.settling is None:
            settling = run_pilot(run, self.budget)
            has_failed = not settling.has_settled or settling.home is None
            return _State(settling, None, settling.evaluations, done=has_failed)
        remaining = self.budget - state.evaluations
        if state.design is None:
            stream = run.stream.child("pilot")
            [(design, cost, stuck)] = run.map_batches(_learn, 1, stream, state.settling, remaining)
            cost += state.tuning_cost
            return replace(state, design=design, tuning_cost=cost, totals=stuck, done=bool(stuck))
        rows = range(state.n_sampled, self.samples)[:_STAGE_SIZE]
        stream = run.stream.child("samples", rows.start)
        path_budget = remaining / len(rows)
        parts = run.map_batches(run_replicas, rows, stream, state.design, self.samples, path_budget)
        earlier = [state.totals] if state.totals else []
        totals = functools.reduce(lambda a, b: a.join(b, self.samples), earlier + parts)
        return replace(state, totals=totals, n_sampled=rows.stop, done=rows.stop == self.samples)

    def finalize(self, run: Run[LongRun], state: _State) -> Result:
        """Return the mean time or the share, with the rate and the length of a cycle."""
        problem, totals = run.problem, state.totals
        assert state.settling is not None
        if totals is None:
            return results.rough_result(problem, state.settling)
        if isinstance(problem, LongRunShare):
            result = results.share_result(problem, totals.replicas, state.evaluations)
        elif totals.is_absorbed:
            return results.never_hits(state.evaluations)
        else:
            result = results.mean_time_result(problem, totals.replicas, state.evaluations)
        if _is_stuck(totals) or state.settling.verdict is Verdict.OTHER_WELL:
            return results.unsettled(problem, result)
        if has_heavy_tail(tail_index(totals.largest), totals.excursions):
            return replace(result, warnings=(Caution.HEAVY_WEIGHTS,))
        return result

    def with_tuning(self, state: _State) -> tuple["Cycles", int]:
        """Return the method with what it has learned, and the cost of the pilots."""
        return replace(self, settling=state.settling, design=state.design), state.tuning_cost


def _sampler_for(problem: LongRun) -> type[Excursions]:
    """Return the kind of `Excursions` that suits the process."""
    return JumpExcursions if problem.event.has_jumps else SteeredExcursions


def _learn(
    problem: LongRun, batch: Batch, settling: Settling, budget: float
) -> tuple[Design, int, Totals | None]:
    """Learn how to steer the excursions, and try that on a few replicas.

    Returns:
        The design and the steps taken. If the trial's excursions got stuck, a larger run would be
        wasted, so its totals follow, and their steps are left out.
    """
    assert settling.home is not None
    burn_in = settling.burn_in
    budget *= _LEARNING_FRACTION
    size = int(min(max(budget / _BUDGET_PER_PILOT_PATH, _MIN_PILOT_SIZE), _PILOT_SIZE))
    max_steps = max(_MAX_BURN_INS * burn_in, _MIN_MAX_STEPS)
    limits = Limits(max_steps, min(budget, _LEARNING_BURN_INS * size * max(burn_in, size)))
    pilot = Pilot(settling.home, settling.pool, settling.mixing_steps, size, limits)
    rng = batch.stream.child("learn").generator()
    excursions, cost = _sampler_for(problem).learn(problem, pilot, rng)

    # Each replica starts enough paths for about one to outlast the burn-in.
    tries = round(math.exp(min(-settling.log_survival, math.log(_MAX_TRIES))))
    design = Design(settling.home, excursions, burn_in, tries, max_steps)
    trial = Batch(range(size // 2), batch.stream.child("trial"))
    totals = run_replicas(problem, trial, design, trial.size, limits.evaluations / trial.size)
    if _is_stuck(totals):
        return design, cost, totals
    if totals.log_hits > -math.inf:
        hit_steps = math.exp(totals.log_steps - totals.log_hits)
        burn_in = max(burn_in, math.ceil(_BURN_IN_PER_HIT_STEP * hit_steps))
        design = replace(design, burn_in=burn_in, max_steps=max(max_steps, _MAX_BURN_INS * burn_in))
    return design, cost + totals.evaluations, None


def _is_stuck(totals: Totals) -> bool:
    """Return whether the excursions that were given up may matter."""
    log_event_time = totals.replicas.log_mean("event_time") + np.log(totals.replicas.count)
    return bool(
        totals.log_unfinished > totals.log_hits + math.log(_MAX_UNFINISHED_WEIGHT)
        or totals.log_unfinished_time > log_event_time + math.log(_MAX_UNFINISHED_TIME)
    )
