"""The importance sampling estimator: draw from a proposal, average the weights, and check them."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import ErrorBar, LogStudent
from rarecore.stats.moments import Moments
from rarecore.stats.scrambling import ScramblingSums
from rarecore.stats.weight_tail import MAX_TAIL_INDEX, keep_largest, tail_index
from rarecore.util.arrays import Floats, Integers, Table
from rarecore.vectors.diagnostics.event_samples import EventSummary, summarise_hits
from rarecore.vectors.diagnostics.missed_regions import BOUND_CONFIDENCE, check_missed_regions
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.importance.scrambled_draws import draw_scrambled
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

# Tuned: a run can be saved after this many samples. Changing it changes larger seeded results.
_STAGE_SIZE = 128 * BATCH_SIZE

# When the weights warn. benchmarks/calibration.py checks that runs which are set to fail do so.
# Derived: beyond this tail index the variance is infinite. It applies to an expectation, whose
# weights have no bound at which their tail must end.
_MAX_UNBOUNDED_TAIL_INDEX = 0.5
# Tuned: the part of the answer that no sample has seen may be up to this many standard errors.
_MAX_UNSEEN_ERRORS = 2
# Tuned: against the scramblings' smaller error, a weight is unseen only if it is twice the largest.
# Otherwise copies of one pilot point at the weights' bound make 1% of sound runs warn, in
# benchmarks/scramblings.py.
_LOG_CLEARLY_UNSEEN = math.log(2)


@dataclass(frozen=True)
class Accumulator:
    """What is kept of the samples so far.

    Attributes:
        moments: Those of the weights, times the payoff if there is one.
        largest_log_weights: The logarithms of the greatest of those in size, in rising order.
        event_summary: What the hits show of the event.
        evaluations: What the samples have cost.
        scramblings: The weights' sum in each scrambling, if the samples are quasi-random.
    """

    moments: Moments = Moments()  # noqa: RUF009 (it is frozen)
    largest_log_weights: Floats = field(default_factory=lambda: np.empty(0))
    event_summary: EventSummary = EventSummary()  # noqa: RUF009
    evaluations: int = 0
    scramblings: ScramblingSums = field(default_factory=ScramblingSums)


class WeightedHits(NamedTuple):
    """The hits among some draws from a proposal.

    Attributes:
        rows: Their indices among the draws.
        latent: A row for each.
        heights: The height of each.
        log_weights: The logarithm of potential * normal density / proposal's density.
        payoffs: The payoff of each, or 1 if the problem has none.
        scramblings: The weights' sum in each scrambling, if the draws are quasi-random.
    """

    rows: Integers
    latent: Floats
    heights: Floats
    log_weights: Floats
    payoffs: Floats
    scramblings: ScramblingSums

    @property
    def log_magnitudes(self) -> Floats:
        """The logarithm of each |weight * payoff|."""
        with np.errstate(divide="ignore"):
            return self.log_weights + np.log(abs(self.payoffs))


def draw_weighted(
    problem: VectorProblem, batch: Batch, proposal: Proposal, total: int, n_scramblings: int
) -> WeightedHits:
    """Draw one batch of `total` points from the proposal, and return the hits with their weights.

    The points are independent if `n_scramblings` is 0. Otherwise they are quasi-random, and the
    batch gets its share of that many independent scramblings. None spans two batches.
    """
    size = batch.size
    rng = batch.stream.generator()
    n_own = min(math.ceil(n_scramblings * size / total), size)
    if n_own:
        latent, places = draw_scrambled(proposal, size, n_own, rng)
    else:
        latent = proposal.draw(size, rng)
        places = np.arange(size)
    heights = problem.heights(latent, problem.score_kind_for(None))
    log_potentials = problem.log_potential(heights)
    rows = np.flatnonzero(log_potentials > -np.inf)
    latent = latent[rows]
    payoffs = np.ones(len(rows))
    if problem.payoff_function:
        payoffs = problem.payoff_function(problem.distribution.from_latent(latent))
    log_weights = log_potentials[rows] - proposal.log_ratios(latent)
    sums = ScramblingSums.of(log_weights, places[rows], size, n_own)
    return WeightedHits(rows, latent, heights[rows], log_weights, payoffs, sums)


def sample_stage(
    run: Run[VectorProblem],
    proposal: Proposal,
    so_far: Accumulator,
    total: int,
    keep: int,
    n_scramblings: int = 0,
) -> Accumulator:
    """Add one stage of a run's `total` samples, keeping at most `keep` samples of the event.

    With `n_scramblings`, the whole run has at least so many, or one for each sample.
    """
    rows = range(so_far.moments.count, total)[:_STAGE_SIZE]
    stream = run.stream.child("samples", rows.start)
    parts = [so_far, *run.map_batches(_sample, rows, stream, proposal, total, keep, n_scramblings)]
    return Accumulator(
        sum((part.moments for part in parts), Moments()),
        keep_largest(np.concatenate([part.largest_log_weights for part in parts]), total),
        EventSummary.join([part.event_summary for part in parts], keep, stream),
        sum(part.evaluations for part in parts),
        ScramblingSums.join([part.scramblings for part in parts]),
    )


def _sample(
    problem: VectorProblem,
    batch: Batch,
    proposal: Proposal,
    total: int,
    keep: int,
    n_scramblings: int,
) -> Accumulator:
    """Return what is kept of one batch of a run's `total` samples."""
    hits = draw_weighted(problem, batch, proposal, total, n_scramblings)
    log_contributions = hits.log_weights - math.log(total)
    origins = batch.rows.start + hits.rows
    summary, summary_cost = summarise_hits(
        problem, hits.latent, log_contributions, origins, keep, shares=True
    )
    return Accumulator(
        Moments.of(hits.log_weights, hits.payoffs, batch.size),
        keep_largest(hits.log_magnitudes, total),
        EventSummary.join([summary], keep, batch.stream.child("keep")),
        problem.evaluation_cost(batch.size) + summary_cost,
        hits.scramblings,
    )


def diagnose_weights(
    problem: VectorProblem, accumulator: Accumulator, pilot_log_weights: Floats
) -> tuple[ErrorBar, tuple[Caution, ...], Table]:
    """Return the estimate from samples with some hits, the reasons to distrust it, and diagnostics.

    `pilot_log_weights` are the log weights that the proposal gives to a pilot. The pilot samples
    the optimal density, so the fraction of it that outweighs every sample estimates the fraction of
    the answer that no sample has seen.
    """
    independent, warnings = accumulator.moments.error_bar(problem.is_probability)
    estimate = independent
    if isinstance(independent, LogStudent):
        estimate = accumulator.scramblings.error_bar(independent)
    largest = accumulator.largest_log_weights
    index = tail_index(largest)
    max_index = MAX_TAIL_INDEX if problem.is_probability else _MAX_UNBOUNDED_TAIL_INDEX
    has_heavy_tail = index > max_index

    # With a payoff, the pilot's weights are not comparable.
    misses_pilot = not problem.payoff_function and (
        _misses_pilot(pilot_log_weights, largest[-1], independent)
        or _misses_pilot(pilot_log_weights, largest[-1] + _LOG_CLEARLY_UNSEEN, estimate)
    )
    if has_heavy_tail or misses_pilot:
        warnings = (Caution.HEAVY_WEIGHTS,)
    table = {
        "effective_samples": np.array(accumulator.moments.ess),
        "tail_index": np.array(index),
    }
    return estimate, warnings, table


def _misses_pilot(pilot_log_weights: Floats, log_limit: float, estimate: ErrorBar) -> bool:
    """Return whether more of the pilot outweighs the limit than the estimate's error allows."""
    n_unseen = int((pilot_log_weights > log_limit).sum()) - 1  # One is allowed as luck.
    return n_unseen > _MAX_UNSEEN_ERRORS * estimate.relative_error * len(pilot_log_weights)


def check_probability(
    run: Run[Any], estimate: ErrorBar, spent: int
) -> tuple[tuple[Caution, ...], int]:
    """Run the missed-region test if the estimate is a probability. Return its warning and cost."""
    event = run.problem
    if not isinstance(event, VectorEvent) or event.payoff_function:
        return (), 0
    if not isinstance(estimate, LogStudent):  # No sample hit.
        return (), 0
    log_bound = estimate.log_high(BOUND_CONFIDENCE)
    return check_missed_regions(
        run, event.score_kind_for(None), event.signed_threshold, log_bound, spent
    )
