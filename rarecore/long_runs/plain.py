"""Plain runs of independent paths, and what is counted along them.

The model does not change with time here. For a mean time a path ends where it enters the event, and
for a share it goes on.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.long_runs.excursions import Limits
from rarecore.long_runs.home import Home
from rarecore.long_runs.problems import LongRun, MeanHittingTime
from rarecore.paths.processes.markov import Diffusion
from rarecore.util.arrays import Flags, Floats, Integers

# A finite coordinate beyond this has blown up. A cubic drift could overflow in one more step.
_BLOWN_UP = 1e60


@dataclass(frozen=True)
class BurnedIn:
    """Paths at the end of their burn-in.

    Attributes:
        x: The states of those that have not ended.
        rows: Which paths those are.
        times: How long each of all the paths has run.
        evaluations: The steps taken.
    """

    x: Floats
    rows: Integers
    times: Floats
    evaluations: int


def burn_in(problem: LongRun, size: int, steps: int, rng: np.random.Generator) -> BurnedIn:
    """Run paths from the start, each for a random number of steps between `steps` and 1.5 times it.

    With the same number for all, a periodic chain would be at one phase of its period.
    """
    walker = problem.walker
    ends_at_hit = isinstance(problem, MeanHittingTime)
    states, _ = walker.start(size, rng)
    lengths = rng.integers(steps, steps + steps // 2 + 1, size)
    has_hit = walker.is_in_event(states, at_start=True) & ends_at_hit
    times = np.zeros(size)
    rows = np.flatnonzero(~has_hit)
    x = states[rows]
    step = evaluations = 0
    while len(rows):
        x, durations = walker.step(x, None, rng)
        times[rows] += durations
        evaluations += len(rows)
        step += 1
        ends = lengths[rows] == step
        if ends_at_hit:
            has_hit[rows] = hits = walker.is_in_event(x)
            ends |= hits
        if ends.any():
            states[rows[ends]] = x[ends]
            x, rows = x[~ends], rows[~ends]
    return BurnedIn(states[~has_hit], np.flatnonzero(~has_hit), times, evaluations)


@dataclass(frozen=True)
class Counts:
    """What each of some paths has done.

    Attributes:
        times: The time for which it has run. If it has ended in the event, its last excursion is
            left out, since Hill's relation counts only the time up to the last visit home.
        visits: Its steps from a state of home.
        event_times: Its time in the event.
        entries: Its entries into the event. A diffusion crosses the threshold ever more often as
            its step shrinks, so there only the first of each cycle counts.
        has_been_home: Whether it has been at home since its last entry.
        x: The last states of the paths that have not ended.
        kept: The states of home in which the paths were at some evenly spaced steps.
        kept_rows: The path of each of those.
        evaluations: The steps taken.
    """

    times: Floats
    visits: Floats
    event_times: Floats
    entries: Floats
    has_been_home: Flags
    x: Floats
    kept: Floats
    kept_rows: Integers
    evaluations: int


def observe(
    problem: LongRun,
    home: Home | None,
    x: Floats,
    steps: int,
    rng: np.random.Generator,
    *,
    spacing: int = 0,
    has_been_home: Flags | None = None,
) -> Counts:
    """Run paths from these states for `steps` steps, and count what they do.

    With a `spacing`, the states that are at home are kept at every such number of steps.
    `has_been_home` is that of the `Counts` from which these paths go on, if they do.
    """
    walker = problem.walker
    ends_at_hit = isinstance(problem, MeanHittingTime)
    counts_every_entry = home is None or not isinstance(problem.process, Diffusion)
    times, visits, event_times, entries, time_away = np.zeros((5, len(x)))
    has_been_home = np.ones(len(x), np.bool_) if has_been_home is None else has_been_home.copy()
    rows = np.arange(len(x))
    kept, kept_rows = [x[:0]], [rows[:0]]
    in_event = walker.is_in_event(x) if len(x) else np.zeros(0, np.bool_)
    evaluations = 0
    for step in range(steps):
        if not len(rows):
            break
        at_home = home.contains(problem, x, in_event) if home else np.zeros(len(x), np.bool_)
        if spacing and step % spacing == 0:
            kept.append(x[at_home])
            kept_rows.append(rows[at_home])
        x, durations = walker.step(x, None, rng)
        evaluations += len(rows)
        times[rows] += durations
        visits[rows] += at_home
        was_in_event, in_event = in_event, walker.is_in_event(x)
        if ends_at_hit:
            time_away[rows] = np.where(at_home, 0.0, time_away[rows] + durations)
            if in_event.any():
                times[rows[in_event]] -= time_away[rows[in_event]]
                x, rows, in_event = x[~in_event], rows[~in_event], in_event[~in_event]
        else:
            event_times += durations * was_in_event
            has_been_home |= at_home | counts_every_entry
            entries += in_event & ~was_in_event & has_been_home
            has_been_home &= ~in_event
    return Counts(
        np.maximum(times, 0.0),
        visits,
        event_times,
        entries,
        has_been_home,
        x,
        np.concatenate(kept),
        np.concatenate(kept_rows),
        evaluations,
    )


@dataclass(frozen=True)
class Returns:
    """What each of some paths has done between entering the event and coming home.

    Attributes:
        event_times: Its time in the event.
        entries: Its entries, the first included, counted as in `Counts`.
        steps: Its steps.
        is_unfinished: Whether it was cut short.
    """

    event_times: Floats
    entries: Floats
    steps: Integers
    is_unfinished: Flags


def return_home(
    problem: LongRun, home: Home, x: Floats, limits: Limits, rng: np.random.Generator
) -> Returns:
    """Run paths that have just entered the event until each is at home."""
    walker = problem.walker
    size = len(x)
    found = Returns(np.zeros(size), np.ones(size), np.zeros(size, np.int64), np.zeros(size, bool))
    rows = np.arange(size)
    in_event = np.ones(size, np.bool_)
    evaluations = 0
    for _ in range(limits.steps):
        if not len(rows) or evaluations > limits.evaluations:
            break
        x, durations = walker.step(x, None, rng)
        evaluations += len(rows)
        found.steps[rows] += 1
        found.event_times[rows] += durations * in_event
        was_in_event, in_event = in_event, walker.is_in_event(x)
        if not isinstance(problem.process, Diffusion):
            found.entries[rows] += in_event & ~was_in_event
        found.is_unfinished[rows] = is_away = ~home.contains(problem, x, in_event)
        goes_on = is_away & ~has_blown_up(x)
        x, rows, in_event = x[goes_on], rows[goes_on], in_event[goes_on]
    return found


def has_blown_up(x: Floats) -> Flags:
    """Return which states are so large that the model is about to overflow."""
    sizes = abs(x)
    return np.logical_or.reduce((sizes > _BLOWN_UP) & (sizes < np.inf), axis=1)
