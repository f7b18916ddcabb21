"""The stages that ALOE and plain Monte Carlo take on a `SampledUnion`."""

import math
from dataclasses import dataclass, field

import numpy as np

from rarecore.core.method import Stepper
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import IMPOSSIBLE, BarAndWarnings, Binomial
from rarecore.stats.tail_counts import FEW_HITS
from rarecore.stats.weight_summary import WeightSummary
from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.diagnostics.event_samples import (
    EventSummary,
    RiskShares,
    WeightedSamples,
    union_table,
)
from rarecore.vectors.problems.sampled_union import SampledUnion

# Tuned: a run can be saved after this many samples. Changing it changes larger seeded results.
_STAGE_SIZE = 32 * BATCH_SIZE


@dataclass(frozen=True)
class _Sums:
    """The sums over some draws. Those over all so far are a run's state.

    Attributes:
        weights: The moments of the weights, whose count is that of the draws.
        hits: The number of draws in the union.
        event_summary: The kept samples, and the weight of each event.
        done: Whether all the samples are drawn.
    """

    weights: WeightSummary = field(default_factory=WeightSummary)
    hits: int = 0
    event_summary: EventSummary = field(default_factory=EventSummary)
    done: bool = False


@dataclass(frozen=True)
class UnionSampling(Stepper[SampledUnion, _Sums]):
    """Average the weights of the model's own independent draws.

    Attributes:
        samples: The number of draws.
        event_samples: How many weighted samples of the event to keep, at most.
        conditional: Whether each draw is made within an event, as ALOE's are, or else plainly.
    """

    samples: int
    event_samples: int
    conditional: bool

    def init(self, run: Run[SampledUnion]) -> _Sums:
        """Return the state before any draw. An impossible event needs none."""
        return _Sums(done=run.problem.is_impossible)

    def step(self, run: Run[SampledUnion], state: _Sums) -> _Sums:
        """Make the next stage of draws, and add them to the sums."""
        rows = range(state.weights.moments.count, self.samples)[:_STAGE_SIZE]
        stream = run.stream.child(rows.start)
        parts = [state, *run.map_batches(_sample, rows, stream, self)]
        return _Sums(
            WeightSummary.join([part.weights for part in parts], self.samples),
            sum(part.hits for part in parts),
            EventSummary.join([part.event_summary for part in parts], self.event_samples, stream),
            done=rows.stop == self.samples,
        )

    def finalize(self, run: Run[SampledUnion], state: _Sums) -> Result:
        """Return the mean weight, with each event's share of it."""
        if run.problem.is_impossible:
            return Result(IMPOSSIBLE, 0, tables={"union": union_table(run.problem.n_events, None)})
        bar, warnings = self._error_bar(state)
        summary = state.event_summary
        tables = {"event_samples": summary.samples.table()} if summary.samples else {}
        tables["union"] = union_table(run.problem.n_events, summary.shares)
        return Result(bar, self.samples, warnings, tables)

    def _error_bar(self, state: _Sums) -> BarAndWarnings:
        """Return the interval of a mean of weights, or for plain draws that of a count."""
        if self.conditional:
            return state.weights.error_bar(is_probability=True)
        if state.hits >= FEW_HITS:
            return Binomial(state.hits, self.samples), ()
        warning = Caution.FEW_HITS if state.hits else Caution.NO_HITS
        return Binomial(state.hits, self.samples), (warning,)


def _sample(union: SampledUnion, batch: Batch, settings: UnionSampling) -> _Sums:
    """Return the sums over one batch."""
    rng = batch.stream.generator()
    log_weights = []
    hit_of = []
    event_of = []
    summaries = []
    n_hits = 0
    for start in range(0, batch.size, union.block_size):
        rows = batch.rows[start : start + union.block_size]
        hits = union.draw(len(rows), rng, settings.conditional)
        log_weights.append(hits.log_weights)
        hit_of.append(n_hits + hits.hit_of)
        event_of.append(hits.event_of)
        n_hits += len(hits.rows)
        if settings.event_samples and len(hits.rows):
            scaled = hits.log_weights - math.log(settings.samples)
            samples = WeightedSamples(hits.points, scaled, rows.start + hits.rows)
            summaries.append(EventSummary(samples))
    joined = np.concatenate(log_weights)
    if n_hits:  # Once for the batch, since a union with many events also has many blocks.
        scaled = joined - math.log(settings.samples)
        shares = _shares(union, scaled, np.concatenate(hit_of), np.concatenate(event_of))
        summaries.append(EventSummary(shares=shares))
    return _Sums(
        WeightSummary.of(joined, batch.size, settings.samples),
        n_hits,
        EventSummary.join(summaries, settings.event_samples, batch.stream.child("keep")),
    )


def _shares(
    union: SampledUnion, log_weights: Floats, hit_of: Integers, event_of: Integers
) -> RiskShares:
    """Return the hits' weight by event. The arrays are as in `UnionHits`."""
    log_scale = float(log_weights.max())
    weights = np.exp(log_weights - log_scale)[hit_of]
    counts = np.bincount(hit_of)[hit_of]
    return RiskShares(
        log_scale,
        undivided=np.bincount(event_of, weights, union.n_events).astype(np.float64),
        divided=np.bincount(event_of, weights / counts, union.n_events).astype(np.float64),
    )
