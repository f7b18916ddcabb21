"""Direct simulation of a mean hitting time, by whole paths from the start to the event."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.long_runs import results
from rarecore.long_runs.problems import MeanHittingTime
from rarecore.paths.simulation.particles import JumpParticles, StageSpec
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, AtLeast, ErrorBar, Signed, log
from rarecore.stats.moments import Moments

_STAGE_SIZE = 16 * BATCH_SIZE  # A run can be saved after this many paths.
# The first stage of a mean time is this small, since its paths may never end.
_FIRST_STAGE_SIZE = 128
# Paths are given up after this many steps, which take some seconds. While they keep hitting the
# event, they get up to `_MAX_EXTENSION` times as many. A compiled model gets that much more again.
_PATIENCE = 2**17
_MAX_EXTENSION = 16
# The limits are checked after this many steps, or a sixteenth of those so far if that is more.
_CHECK_STEPS = 256


@dataclass(frozen=True)
class _Times:
    """The hitting times of some paths.

    Attributes:
        moments: Those of the times, with the time so far for a path that was given up.
        unfinished: The number of those paths.
        is_absorbed: Whether one of them can never hit the event.
        evaluations: The steps taken.
    """

    moments: Moments = Moments()  # noqa: RUF009 (it is frozen)
    unfinished: int = 0
    is_absorbed: bool = False
    evaluations: int = 0

    def __add__(self, other: "_Times") -> "_Times":
        return _Times(
            self.moments + other.moments,
            self.unfinished + other.unfinished,
            self.is_absorbed or other.is_absorbed,
            self.evaluations + other.evaluations,
        )


@dataclass(frozen=True)
class _TimeState:
    """`DirectTime` between two stages."""

    times: _Times = _Times()
    done: bool = False

    @property
    def evaluations(self) -> int:
        """The steps so far."""
        return self.times.evaluations


@dataclass(frozen=True, kw_only=True)
class DirectTime(Method[MeanHittingTime, _TimeState]):
    """The mean of the hitting times of independent paths, which assumes nothing about the model.

    If a path has to be given up, the run ends with a warning. Its estimate is then the time of all
    paths over the number of hits, which is right only if the times are exponential.

    Attributes:
        samples: How many paths to run.
        budget: The steps after which they are given up.
    """

    name: ClassVar[str] = "monte_carlo"
    supported_problems = (MeanHittingTime,)
    size_option = "samples"
    samples: int
    budget: float = math.inf

    def memory_estimate(self, problem: MeanHittingTime) -> int:
        """Return the numbers of one batch, whatever the number of samples."""
        return min(self.samples, BATCH_SIZE) * problem.ndim

    def init(self, run: Run[MeanHittingTime]) -> _TimeState:
        """Return the state with no path run."""
        return _TimeState()

    def step(self, run: Run[MeanHittingTime], state: _TimeState) -> _TimeState:
        """Run one stage of the paths."""
        count = state.times.moments.count
        rows = range(count, self.samples)[: _STAGE_SIZE if count else _FIRST_STAGE_SIZE]
        path_budget = (self.budget - state.evaluations) / len(rows)
        parts = run.map_batches(_hitting_times, rows, run.stream.child(count), path_budget)
        times = sum(parts, state.times)
        return _TimeState(times, done=rows.stop == self.samples or times.unfinished > 0)

    def finalize(self, run: Run[MeanHittingTime], state: _TimeState) -> Result:
        """Return the mean time. A cycle is here a whole path, so the rate is one over that."""
        times, moments = state.times, state.times.moments
        if times.is_absorbed:
            return results.never_hits(times.evaluations)
        log_total = moments.log_scale + log(moments.mean * moments.count)
        bar: ErrorBar
        warnings: tuple[Caution, ...]
        if times.unfinished == moments.count:
            bar = AtLeast(math.exp(log_total) / moments.count)
            warnings = (Caution.NO_HITS, Caution.UNSETTLED)
        elif times.unfinished:
            bar = results.unbounded(run.problem, log_total - log(moments.count - times.unfinished))
            warnings = (Caution.UNSETTLED,)
        elif not times.evaluations:  # Every path starts in the event.
            # Among random starts, a rare one may lie outside it, and take any time.
            is_random = callable(run.problem.process.start)
            bar = UNKNOWN if is_random else Signed(0.0, 0.0)
            warnings = ()
        else:
            bar, warnings = moments.error_bar(is_probability=False)
        length = bar.log_estimate, bar.relative_error
        table = results.cycles_table((-bar.log_estimate, bar.relative_error), length)
        return Result(bar, times.evaluations, warnings, {"cycles": table})


def _hitting_times(problem: MeanHittingTime, batch: Batch, path_budget: float) -> _Times:
    """Run one batch of paths until they have hit the event, or have to be given up."""
    event = problem.event
    rng = batch.stream.generator()
    particles = event.launch(batch.size, rng)
    is_compiled = event.event_spec("score").is_fully_compiled
    limit = patience = _PATIENCE * (_MAX_EXTENSION if is_compiled else 1)
    n_alive = batch.size
    step = evaluations = 0
    is_absorbed = False
    while n_alive and step < limit and not is_absorbed:
        affordable = (path_budget * batch.size - evaluations) / n_alive
        min_steps = 0 if step else 1  # Every path takes a first step, whatever the budget.
        steps = int(min(max(step // 16, _CHECK_STEPS), max(affordable, min_steps)))
        if not steps:
            break
        moved = event.propagate(particles, StageSpec(math.inf, "score", steps), rng)
        particles = moved.particles
        step += steps
        evaluations += moved.evaluations
        if particles.alive.sum() < n_alive:
            n_alive = int(particles.alive.sum())
            limit = min(max(limit, 3 * step), _MAX_EXTENSION * patience)
        # The event has no stop, so only a state of a jump process with no way out ends a path.
        is_absorbed = bool((particles.heights == -np.inf).any())
    if is_absorbed:
        return _Times(Moments(batch.size), 1, True, evaluations)
    if isinstance(particles, JumpParticles):
        times = particles.times
    else:
        times = event.times_of(particles.steps)
    return _Times(Moments.of(np.zeros(batch.size), times, batch.size), n_alive, False, evaluations)
