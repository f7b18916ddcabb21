"""One batch of the method of cycles: plain replicas, and excursions from their states of home."""

import math
from dataclasses import dataclass, field

import numpy as np

from rarecore.core.run import Batch
from rarecore.long_runs import plain
from rarecore.long_runs.excursions import Excursions, Hits, Limits
from rarecore.long_runs.home import Home
from rarecore.long_runs.problems import LongRun, LongRunShare
from rarecore.stats.moments import Moments
from rarecore.stats.ratios import JointMoments
from rarecore.stats.weight_tail import keep_largest
from rarecore.util.arrays import Flags, Floats, Integers, log_group_sums, log_sum

# The constants are tuned, and benchmarks/long_run_coverage.py checks them.
# With more excursions for each replica, a trial has too few replicas for an error bar. With fewer,
# the burn-ins take most of the work.
EXCURSIONS_PER_REPLICA = 12
_SNAPSHOTS = 64  # The steps of a replica that may start excursions. More would only take memory.
# This fraction of the starts ignores the learned committor, which knows nothing of rare leaps.
_DEFENSIVE_FRACTION = 0.25
_MAX_PATHS_AT_ONCE = 2**18  # Bounds the memory of the burn-in.


@dataclass(frozen=True)
class Design:
    """How replicas are run.

    Attributes:
        home: Where cycles begin.
        excursions: The sampler of the rare excursions.
        burn_in: The least steps of a replica's burn-in, and the steps for which it is then watched.
        tries: The paths that a replica starts. One of those that outlast the burn-in goes on.
        max_steps: The steps after which an excursion is given up.
    """

    home: Home
    excursions: Excursions
    burn_in: int
    tries: int
    max_steps: int


@dataclass(frozen=True)
class Totals:
    """What is kept of one batch, or of all so far.

    Attributes:
        replicas: The moments of the replicas' columns, which `results.py` names.
        excursions: Those of what each excursion adds to the answer.
        largest: The logarithms of the greatest of those, in rising order.
        log_hits: The log of the total weight of the hits.
        log_steps: The log of the sum of their weights times their steps from home to home.
        log_unfinished: The log of the total weight of the paths that were given up.
        log_unfinished_time: The log of what those had added to the time in the event.
        is_absorbed: Whether a replica is in a state with no way out.
        evaluations: The steps taken.
    """

    replicas: JointMoments
    excursions: Moments = Moments()  # noqa: RUF009 (it is frozen)
    largest: Floats = field(default_factory=lambda: np.empty(0))
    log_hits: float = -math.inf
    log_steps: float = -math.inf
    log_unfinished: float = -math.inf
    log_unfinished_time: float = -math.inf
    is_absorbed: bool = False
    evaluations: int = 0

    def join(self, other: "Totals", samples: int) -> "Totals":
        """Return the totals of both, in a run of this many excursions."""
        return Totals(
            self.replicas + other.replicas,
            self.excursions + other.excursions,
            keep_largest(np.concatenate([self.largest, other.largest]), samples),
            float(np.logaddexp(self.log_hits, other.log_hits)),
            float(np.logaddexp(self.log_steps, other.log_steps)),
            float(np.logaddexp(self.log_unfinished, other.log_unfinished)),
            float(np.logaddexp(self.log_unfinished_time, other.log_unfinished_time)),
            self.is_absorbed or other.is_absorbed,
            self.evaluations + other.evaluations,
        )


@np.errstate(divide="ignore")
def run_replicas(
    problem: LongRun, batch: Batch, design: Design, samples: int, path_budget: float
) -> Totals:
    """Run the replicas that have `batch.size` excursions in all, of the run's `samples`."""
    rng = batch.stream.generator()
    size = max(batch.size // EXCURSIONS_PER_REPLICA, 2)
    started, survival = _burn_in(problem, size, design, rng)
    spacing = max(design.burn_in // _SNAPSHOTS, 1)
    steps = design.burn_in // spacing * spacing
    counts = plain.observe(problem, design.home, started.x, steps, rng, spacing=spacing)

    chosen, log_weights = _choose_starts(problem, design, counts.kept, batch.size, rng)
    limits = Limits(design.max_steps, path_budget * batch.size)
    found = _follow(problem, design, counts.kept[chosen], log_weights, limits, rng)
    # The weights have a mean of about 1. Each kept state stands for `spacing` steps.
    log_weights = found.log_weights + np.log(spacing * len(counts.kept) / batch.size)
    replicas = started.rows[counts.kept_rows[chosen]][found.roots]
    log_times = log_weights + np.log(found.event_times)
    log_totals = log_group_sums(found.roots, log_times, len(chosen))
    columns = {
        "early_time": np.log(started.times),
        "survival": np.log(survival),
        "time": np.log(np.bincount(started.rows, counts.times, size)),
        "visits": np.log(np.bincount(started.rows, counts.visits, size)),
        "event_time": log_group_sums(replicas, log_times, size),
        "entries": log_group_sums(replicas, log_weights + np.log(found.entries), size),
    }
    return Totals(
        JointMoments.of(columns),
        Moments.of(log_totals, 1.0, max(len(chosen), 1)),
        keep_largest(log_totals, samples),
        log_sum(found.log_weights),
        log_sum(found.log_weights + np.log(found.steps)),
        found.log_unfinished,
        log_sum(log_times[found.is_unfinished]),
        bool(problem.walker.is_absorbed(counts.x).any()),
        started.evaluations + counts.evaluations + found.evaluations,
    )


def _burn_in(
    problem: LongRun, size: int, design: Design, rng: np.random.Generator
) -> tuple[plain.BurnedIn, Floats]:
    """Return each replica's mean time and one surviving path, and the fraction that survive."""
    tries = design.tries
    at_once = max(_MAX_PATHS_AT_ONCE // tries, 1)
    states, rows, times, survival = [], [], [], []
    evaluations = 0
    for first in range(0, size, at_once):
        count = min(at_once, size - first)
        part = plain.burn_in(problem, count * tries, design.burn_in, rng)
        owners, firsts = np.unique(part.rows // tries, return_index=True)
        states.append(part.x[firsts])
        rows.append(first + owners)
        times.append(part.times.reshape(count, tries).mean(axis=1))
        survival.append(np.bincount(part.rows // tries, minlength=count) / tries)
        evaluations += part.evaluations
    started = plain.BurnedIn(
        np.concatenate(states), np.concatenate(rows), np.concatenate(times), evaluations
    )
    return started, np.concatenate(survival)


def _choose_starts(
    problem: LongRun, design: Design, states: Floats, size: int, rng: np.random.Generator
) -> tuple[Integers, Floats]:
    """Return the rows of about `size` starts, chosen by their committors, and their log weights.

    Each state's copies are rounded on their own, so the replicas' totals stay uncorrelated.
    """
    if not len(states):
        return np.empty(0, np.int64), np.empty(0)
    log_values = design.excursions.log_values(problem, design.home, states)
    ratios = np.ones(len(states))
    if np.isfinite(log_values).any():
        values = np.exp(log_values - np.nanmax(log_values))
        ratios = np.nan_to_num(values / np.nanmean(values), nan=1.0)
    ratios = _DEFENSIVE_FRACTION + (1 - _DEFENSIVE_FRACTION) * ratios
    copies = (ratios * size / len(states) + rng.random(len(states))).astype(np.int64)
    rows = np.repeat(np.arange(len(states)), copies)
    return rows, -np.log(ratios[rows])


@dataclass(frozen=True)
class _Followed:
    """A batch's hits, with the fields of `Hits` and `Returns`. For a mean time, each counts 1."""

    roots: Integers
    log_weights: Floats
    event_times: Floats
    entries: Floats
    steps: Integers
    is_unfinished: Flags
    log_unfinished: float
    evaluations: int


def _follow(
    problem: LongRun,
    design: Design,
    starts: Floats,
    log_weights: Floats,
    limits: Limits,
    rng: np.random.Generator,
) -> _Followed:
    """Run the excursions and, for a share, go on from each hit until it is at home."""
    hits = Hits(np.empty(0, np.int64), starts, np.empty(0, np.int64), log_weights, -math.inf, 0)
    if len(starts):
        hits = design.excursions.sample(problem, design.home, starts, log_weights, limits, rng)
    size = len(hits.roots)
    ones = np.ones(size)
    after = plain.Returns(ones, ones, np.zeros(size, np.int64), np.zeros(size, np.bool_))
    if isinstance(problem, LongRunShare):
        after = plain.return_home(problem, design.home, hits.states, limits, rng)
    return _Followed(
        hits.roots,
        hits.log_weights,
        after.event_times,
        after.entries,
        hits.steps + after.steps,
        after.is_unfinished,
        log_sum(np.append(hits.log_weights[after.is_unfinished], hits.log_unfinished)),
        hits.evaluations + int(after.steps.sum()),
    )
