"""Sample a proposal, weigh the samples, and judge the weights."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rarecore.core.run import BATCH_SIZE, Run, batch_slices
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import ErrorBar, LogStudent
from rarecore.stats.moments import Moments
from rarecore.util.arrays import Floats, Integers, Table, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import EventSummary, summarise_hits
from rarecore.vectors.diagnostics.missed_regions import check_missed_regions
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

_STAGE_SIZE = 128 * BATCH_SIZE
# Beyond this tail index, no practical number of samples gives a mean that can be trusted.
_HEAVIEST_TAIL = 0.7
# Beyond this one there is no variance, and an expectation's weights have no bound to end the tail.
_HEAVIEST_UNBOUNDED = 0.5


@dataclass(frozen=True)
class Tally:
    """`largest` holds the logarithms of the greatest weights, in rising order."""

    average: Moments = Moments()  # noqa: RUF009 (it is frozen)
    largest: Floats = field(default_factory=lambda: np.empty(0))
    event_summary: EventSummary = EventSummary()  # noqa: RUF009
    evaluations: int = 0


@dataclass(frozen=True)
class _Batch:
    """`rows` numbers its samples among the run's `total`."""

    proposal: Proposal
    rows: range
    total: int
    keep: int
    stream: Stream


def more(run: Run[VectorProblem], proposal: Proposal, tally: Tally, total: int, keep: int) -> Tally:
    """One stage further toward `total` samples, of which `keep` stand for the event."""
    rows = range(tally.average.count, total)[:_STAGE_SIZE]
    stream = run.stream.child("samples", rows.start)
    batches = [
        _Batch(proposal, rows[part], total, keep, stream.child(index))
        for index, part in enumerate(batch_slices(len(rows)))
    ]
    parts = [tally, *run.map(_sample, batches)]
    return Tally(
        sum((part.average for part in parts), Moments()),
        largest_of(np.concatenate([part.largest for part in parts]), total),
        EventSummary.join([part.event_summary for part in parts], keep, stream),
        sum(part.evaluations for part in parts),
    )


class Weighed(NamedTuple):
    """The samples that count for something, and their rows among all. No payoff is one of 1."""

    rows: Integers
    latent: Floats
    heights: Floats
    log_weights: Floats
    payoffs: Floats

    @property
    def log_sizes(self) -> Floats:
        with np.errstate(divide="ignore"):
            return self.log_weights + np.log(abs(self.payoffs))


def weighed(problem: VectorProblem, proposal: Proposal, size: int, stream: Stream) -> Weighed:
    latent = proposal.draw(size, stream.generator())
    heights = problem.heights(latent, problem.score_kind_for(None))
    logs = problem.log_potential(heights)
    rows = np.flatnonzero(logs > -np.inf)
    latent, pays = latent[rows], problem.payoff_function
    payoffs = pays(problem.distribution.from_latent(latent)) if pays else np.ones(len(rows))
    return Weighed(rows, latent, heights[rows], logs[rows] - proposal.log_ratios(latent), payoffs)


def _sample(problem: VectorProblem, batch: _Batch) -> Tally:
    size = len(batch.rows)
    rows, latent, _, logs, payoffs = drawn = weighed(problem, batch.proposal, size, batch.stream)
    shares, origins = logs - math.log(batch.total), batch.rows.start + rows
    found, calls = summarise_hits(problem, latent, shares, origins, batch.keep, shares=True)
    largest = largest_of(drawn.log_sizes, batch.total)
    found = EventSummary.join([found], batch.keep, batch.stream.child("keep"))
    return Tally(
        Moments.of(logs, payoffs, size), largest, found, problem.evaluation_cost(size) + calls
    )


def largest_of(logs: Floats, total: int) -> Floats:
    return np.sort(logs[logs > -np.inf])[-int(min(total / 5, 3 * math.sqrt(total))) - 1 :]


def judged(
    problem: VectorProblem, tally: Tally, witnesses: Floats
) -> tuple[ErrorBar, tuple[Caution, ...], Table]:
    """The error bar of a tally with hits, the reasons to distrust it, and its diagnostics.

    `witnesses` are the log weights of a pilot's samples of the optimal density. The share of them
    that exceeds every weight of the tally is a share of the answer that no sample has seen.
    """
    bar, warnings = tally.average.error_bar(problem.is_probability)
    index = tail_index(tally.largest)
    heaviest = _HEAVIEST_TAIL if problem.is_probability else _HEAVIEST_UNBOUNDED
    unseen = 0 if problem.payoff_function else int((witnesses > tally.largest[-1]).sum()) - 1
    if index > heaviest or unseen > 2 * bar.relative_error * len(witnesses):
        warnings = (Caution.HEAVY_WEIGHTS,)
    table = {"effective_samples": np.array(tally.average.effective), "tail_index": np.array(index)}
    return bar, warnings, table


def scouted(run: Run[Any], bar: ErrorBar, spent: int) -> tuple[tuple[Caution, ...], int]:
    """What `check_missed_regions` says of a probability, and its calls."""
    event = run.problem
    if (
        not isinstance(event, VectorEvent)
        or not isinstance(bar, LogStudent)
        or event.payoff_function
    ):
        return (), 0
    return check_missed_regions(
        run, event.score_kind_for(None), event.signed_threshold, bar.log_high(0.95), spent
    )


def tail_index(largest: Floats) -> float:
    """The shape of a generalised Pareto law for the greatest weights, or NaN if they are too few.

    Weights have moments only below one over it. It is the mean over a grid of the law's other
    parameter, weighted by the profile likelihood, which is steadier than the maximum.
    """
    weights = np.exp(largest - largest.max(initial=-np.inf))
    excesses = (weights - weights[:1])[1:]
    size = len(excesses)
    if size < 10 or not excesses[size // 4] > 1e-300:
        return math.nan
    points = 30 + math.isqrt(size)
    ranks = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excesses[-1] + ranks / (3 * excesses[size // 4])
    shapes = np.log1p(-rates[:, np.newaxis] * excesses).mean(axis=1)
    likelihoods = size * (np.log(-rates / shapes) - shapes - 1)
    rate = rates @ np.exp(likelihoods - log_sum(likelihoods))
    return float(np.log1p(-rate * excesses).mean())
