"""A plain pilot, which finds how long the process takes to forget its start, and where home is.

Its paths run for 8, 16, 32, ... steps. After n steps, each gives one state from a random step
between n / 4 and n / 2, and one from between 3 n / 4 and n. Random steps hide the phase of a
periodic chain. The start is forgotten if the two samples are alike and uncorrelated.

For a mean time, paths that hit the event are replaced by copies of the others (Fleming and Viot).
So the pilot finds the ordinary states even from a start that seldom leads to them.
"""

import enum
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from rarecore.core.run import Batch, Run
from rarecore.core.user_functions import format_point
from rarecore.long_runs.absorbing import find_absorbing_state
from rarecore.long_runs.home import Home
from rarecore.long_runs.other_wells import find_other_well
from rarecore.long_runs.plain import has_blown_up
from rarecore.long_runs.problems import LongRun, MeanHittingTime
from rarecore.long_runs.slow_parts import burn_in_for_slow_parts
from rarecore.paths.processes.markov import MarkovChain
from rarecore.stats.rank_tests import paired_rank_statistic, rank_correlation_statistic, ranks_of
from rarecore.util.arrays import Flags, Floats

DEFAULT_BUDGET = 1e10  # For a method that has none. It is that of `auto` on paths.

# The constants are tuned, and benchmarks/long_run_coverage.py checks them.
# With fewer paths, the tests pass while a lightly damped oscillator is still gaining energy.
_PATHS = 1024
_MIN_PATHS = 32  # Whatever the budget
_BUDGET_PER_PATH = 4000  # A smaller budget gets fewer paths, so that they can still settle.
_FIRST_STEPS = 8
# The paths run at least this long, or a part that fails seldom and is slowly repaired looks fixed.
_MIN_STEPS = 256
_SIGNIFICANCE = 0.01  # Of all the tests together. A failure by chance only doubles the burn-in.
# The pilot takes up to a quarter of the budget. Beyond `_USUAL_LIMIT` it takes a smaller part, so
# that by default a process that drifts away ends in seconds, and a larger budget still helps.
_BUDGET_PARTS = 4
_USUAL_LIMIT = 1e8
_LARGE_BUDGET_PARTS = 64
# The pilot for a mean time ends once paths survive so seldom, and still die fast.
_MIN_LOG_SURVIVAL = math.log(1e-6)
# A user's home that holds fewer of the pilot's states is too small to learn from. The result is the
# same for any home, so the default takes its place.
_MIN_POOL = 16


class Verdict(enum.Enum):
    """What the pilot has found."""

    SETTLED = "The paths have forgotten their start."
    UNSETTLED = "They had not done so at the limit."
    ENDED = "Nearly all have hit the event before that."
    AGEING = "The model changes with time, so there was no pilot."
    BLOWN_UP = "A path has grown without bound."
    ABSORBED = "A path is in a state from which it can never hit the event."
    OTHER_WELL = "The paths have settled, but there are other states in which they would stay."


@dataclass(frozen=True)
class Settling:
    """The pilot's findings.

    Attributes:
        verdict: Whether the paths have settled.
        evaluations: The steps taken.
        mixing_steps: The number of steps from which on the tests have passed.
        burn_in: The steps after which a path counts as stationary.
        log_survival: The log of the fraction of paths that had not hit the event at the end.
        hits: The entries into the event in the later half of the run.
        steps: The steps of all paths in that half.
        time: Their time.
        event_time: The part of it that was spent in the event.
        home: Where cycles begin, or None if no state outside the event was seen.
        pool: The states of home among the two samples.
    """

    verdict: Verdict
    evaluations: int = 0
    mixing_steps: int = 0
    burn_in: int = 0
    log_survival: float = 0.0
    hits: int = 0
    steps: int = 0
    time: float = 0.0
    event_time: float = 0.0
    home: Home | None = None
    pool: Floats = field(default_factory=lambda: np.empty((0, 1)))

    @property
    def has_settled(self) -> bool:
        """Whether the paths have forgotten their start, if only within their own well."""
        return self.verdict in (Verdict.SETTLED, Verdict.OTHER_WELL)


def run_pilot(run: Run[Any], budget: float) -> Settling:
    """Run the pilot as one batch, within a part of `budget`, which is the whole estimate's."""
    return run.map_batches(_settle, 1, run.stream.child("settle"), budget)[0]


def _settle(problem: LongRun, batch: Batch, budget: float) -> Settling:
    """Run the pilot in this process."""
    rng = batch.stream.generator()
    if problem.role_that_uses_time:
        return Settling(Verdict.AGEING)
    limit = max(min(budget / _BUDGET_PARTS, _USUAL_LIMIT), budget / _LARGE_BUDGET_PARTS)
    size = int(min(max(budget / _BUDGET_PER_PATH, _MIN_PATHS), _PATHS))
    paths = _Paths(problem, size, rng)
    found = _run_until_verdict(problem, paths, limit)
    if found.verdict in (Verdict.SETTLED, Verdict.UNSETTLED) and not paths.has_been_home:
        raise problem.user_home.never_reached_error(
            f"the last {found.steps:,} steps of a plain run, which ended at states such as "
            f"x={format_point(paths.x[0])}"
        )
    if found.verdict is not Verdict.SETTLED:
        return found
    states = np.concatenate([paths.earlier, paths.later])
    found = _search_unseen_states(problem, found, states, limit, rng)
    home, pool = _find_home(problem, states)
    return replace(found, home=home, pool=pool)


def _run_until_verdict(problem: LongRun, paths: "_Paths", limit: float) -> Settling:
    """Double the paths' steps until they have settled, cannot go on, or would pass the limit."""
    mixing_steps = 0
    verdict = None
    while not verdict:
        log_survival = paths.log_survival
        verdict = paths.double()
        if verdict:
            break
        if paths.step > _FIRST_STEPS:
            has_passed = _have_forgotten(problem, paths.earlier, paths.later)
            mixing_steps = (mixing_steps or paths.step) if has_passed else 0
        is_last = 2 * paths.step * len(paths.x) > limit
        dies_fast = paths.log_survival < min(_MIN_LOG_SURVIVAL, log_survival - math.log(2))
        if dies_fast and paths.step >= _MIN_STEPS:
            verdict = Verdict.ENDED
        elif mixing_steps and (is_last or paths.step >= _MIN_STEPS):
            verdict = Verdict.SETTLED
        elif is_last:
            verdict = Verdict.UNSETTLED
    return replace(
        paths.counts,
        verdict=verdict,
        mixing_steps=mixing_steps,
        burn_in=max(2 * mixing_steps, paths.step),
        log_survival=paths.log_survival,
    )


def _search_unseen_states(
    problem: LongRun, found: Settling, states: Floats, limit: float, rng: np.random.Generator
) -> Settling:
    """Return the findings, corrected for any rare states in which the paths would stay long."""
    if isinstance(problem.process, MarkovChain):
        has_other_well, cost = find_absorbing_state(problem, states, limit, rng)
    else:
        has_other_well, cost = find_other_well(problem, states, found.burn_in, limit, rng)
    slow_burn_in, slow_cost = burn_in_for_slow_parts(problem, states, limit, rng)
    found = replace(found, evaluations=found.evaluations + cost + slow_cost)
    if slow_burn_in == math.inf:
        return replace(found, verdict=Verdict.OTHER_WELL)
    found = replace(found, burn_in=max(found.burn_in, int(slow_burn_in)))
    return replace(found, verdict=Verdict.OTHER_WELL) if has_other_well else found


class _Paths:
    """The pilot's paths.

    Attributes:
        x: Their states.
        step: The steps that each has taken.
        later: For each, its state at a random step of the last quarter.
        earlier: The same before the last doubling. A copy takes over that of its original.
        log_survival: The log of the estimated probability of no hit so far.
        counts: The cost so far, and the counts of the last half.
        has_been_home: Whether any was in the user's home in that half, if there is one.
    """

    def __init__(self, problem: LongRun, size: int, rng: np.random.Generator) -> None:
        self._problem, self._size, self._rng = problem, size, rng
        self._ends_at_hit = isinstance(problem, MeanHittingTime)
        self.x, _ = problem.walker.start(size, rng)
        self.step = 0
        self.earlier = self.later = self.x.copy()
        self.log_survival = 0.0
        self.counts = Settling(Verdict.UNSETTLED)
        self.has_been_home = False

    def double(self) -> Verdict | None:
        """Run on to twice the steps so far. Return a verdict if the paths cannot go on."""
        walker = self._problem.walker
        end = max(2 * self.step, _FIRST_STEPS)
        sample_steps = self._rng.integers(3 * end // 4, end, self._size) + 1
        self.earlier, self.later = self.later, self.later.copy()
        self.has_been_home = self._problem.home is None
        in_event = walker.is_in_event(self.x, at_start=not self.step)
        hits = steps = 0
        time = event_time = 0.0
        verdict = None
        while self.step < end and not verdict:
            if self._ends_at_hit and in_event.any():
                if in_event.all():
                    verdict = Verdict.ENDED
                    break
                self._replace(in_event, (self.x, self.later, self.earlier, sample_steps))
                in_event[:] = False
            if not self.has_been_home:
                self.has_been_home = bool(self._problem.home_flags(self.x[~in_event]).any())
            self.x, durations = walker.step(self.x, None, self._rng)
            self.step += 1
            steps += self._size
            time += float(durations.sum())
            event_time += float(durations @ in_event)
            was_in_event, in_event = in_event, walker.is_in_event(self.x)
            hits += int((in_event & ~was_in_event).sum())
            if self.step > 3 * end // 4:
                is_due = sample_steps == self.step
                self.later[is_due] = self.x[is_due]
            if has_blown_up(self.x[~in_event] if self._ends_at_hit else self.x).any():
                verdict = Verdict.BLOWN_UP
        if self._ends_at_hit and not verdict:
            if in_event.all():
                verdict = Verdict.ENDED
            else:
                self._replace(in_event, (self.x, self.later, self.earlier))
                verdict = Verdict.ABSORBED if walker.is_absorbed(self.x).any() else None
        evaluations = self.counts.evaluations + steps
        self.counts = Settling(
            Verdict.UNSETTLED, evaluations, hits=hits, steps=steps, time=time, event_time=event_time
        )
        return verdict

    def _replace(self, has_hit: Flags, columns: tuple[np.ndarray, ...]) -> None:
        """Make each path that has hit a copy of another, in each of these arrays."""
        donors = self._rng.choice(np.flatnonzero(~has_hit), has_hit.sum())
        for column in columns:
            column[has_hit] = column[donors]
        self.log_survival += math.log1p(-has_hit.mean())


def _have_forgotten(problem: LongRun, earlier: Floats, later: Floats) -> bool:
    """Return whether two states of each path have one distribution, and are uncorrelated.

    The tests are on the ranks of the coordinates and the score, on their distances from the median,
    which show an oscillator's energy whatever its phase, and on the sum of those distances.
    """
    both = np.concatenate([earlier, later])
    columns = [*both.T, problem.walker.scores(both, at_start=True)]
    ranks = np.array([ranks_of(column) for column in columns], np.float64)
    distances = abs(ranks - np.median(ranks, axis=1, keepdims=True))
    features = [*ranks, *distances, distances.sum(axis=0)]
    tests = (paired_rank_statistic, rank_correlation_statistic)
    limit = -special.ndtri(_SIGNIFICANCE / (2 * len(tests) * len(features)))
    return all(abs(test(*np.split(each, 2))) < limit for each in features for test in tests)


def _find_home(problem: LongRun, states: Floats) -> tuple[Home | None, Floats]:
    """Return the home that suits these ordinary states, and those of them that it holds."""
    outside = states[~problem.walker.is_in_event(states)]
    if not len(outside):
        return None, outside
    is_given = problem.home is not None and problem.home_flags(outside).sum() >= 2 * _MIN_POOL
    home = Home.fit(problem, outside, bool(is_given))
    return home, outside[home.contains(problem, outside)]
