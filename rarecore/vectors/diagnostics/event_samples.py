"""What a run's weighted hits show: samples of the event, and how a union's risk divides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.core.method import keeps_hits
from rarecore.core.result import Result
from rarecore.stats.resampling import select_representatives
from rarecore.util.arrays import Flags, Floats, Integers, Table, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import Union
from rarecore.vectors.problems.system_event import SystemEvent
from rarecore.vectors.problems.system_shares import SystemShares

# Tuned: the number of flags in one matrix product. NumPy copies them as floats, which for a whole
# batch of a large union would take much memory.
_FLAGS_PER_BLOCK = 2**17

# The table in which a result hands its hits to `rarecore.driver`, which takes it out again
HITS = "hits"
# If they are a surrogate's hits, this entry of that table has the relative error that it causes.
SURROGATE_ERROR = "surrogate_error"
# Tuned: the hits that are kept hold at most this many numbers (32 MB), within these limits on their
# count. More would make checkpoints large, and fewer would limit the sensitivities' precision.
_MAX_HIT_NUMBERS = 4 * 10**6
_MIN_KEPT_HITS = 2000
_MAX_KEPT_HITS = 100_000


@dataclass(frozen=True)
class WeightedSamples:
    """Weighted points of the event.

    Attributes:
        points: A row for each: the user's inputs, or for `EventSummary.hits` the latent point.
        log_weights: The logarithm of each one's weight.
        origins: The index of each one's ancestor, or its own index if samples are independent.
    """

    points: Floats
    log_weights: Floats
    origins: Integers

    @staticmethod
    def concatenate(parts: Sequence["WeightedSamples"]) -> "WeightedSamples":
        """Return all the parts' samples, with their weights and origins as they are."""
        return WeightedSamples(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.log_weights for part in parts]),
            np.concatenate([part.origins for part in parts]),
        )

    def thin(self, count: int, stream: Stream) -> "WeightedSamples":
        """Return at most `count` of them, by resampling, with the same total weight."""
        if len(self.points) <= count:
            return self
        rows, weights = select_representatives(self.log_weights, count, stream)
        log_weights = np.log(weights) + log_sum(self.log_weights)
        return WeightedSamples(self.points[rows], log_weights, self.origins[rows])

    def table(self) -> Table:
        """Return the result's table "event_samples", whose weights sum to 1."""
        return {
            "sample_weight": np.exp(self.log_weights - log_sum(self.log_weights)),
            "sample_ancestor": self.origins,
            "sample_input": self.points,
        }


@dataclass(frozen=True)
class RiskShares:
    """The weight of a union's hits, summed for each of its events.

    Attributes:
        log_scale: Both sums are in units of `exp(log_scale)`.
        undivided: The weight of the hits at which the event holds, which estimates its probability.
        divided: The same, with each hit's weight divided among all the events that hold there. Its
            total estimates the union's probability.
    """

    log_scale: float
    undivided: Floats
    divided: Floats

    @staticmethod
    def from_hits(holds: Flags, log_weights: Floats, counts: Integers) -> "RiskShares":
        """Sum the weights. `holds` has a row for each hit, and `counts` each row's true flags."""
        log_scale = float(log_weights.max())
        weights = np.exp(log_weights - log_scale)
        sums = np.zeros((2, holds.shape[1]))
        block_size = math.ceil(_FLAGS_PER_BLOCK / holds.shape[1])
        for start in range(0, len(holds), block_size):
            block = slice(start, start + block_size)
            sums += np.array([weights[block], weights[block] / counts[block]]) @ holds[block]
        return RiskShares(log_scale, undivided=sums[0], divided=sums[1])

    def __add__(self, other: "RiskShares") -> "RiskShares":
        log_scale = max(self.log_scale, other.log_scale)
        own_factor = math.exp(self.log_scale - log_scale)
        other_factor = math.exp(other.log_scale - log_scale)
        return RiskShares(
            log_scale,
            undivided=own_factor * self.undivided + other_factor * other.undivided,
            divided=own_factor * self.divided + other_factor * other.divided,
        )


@dataclass(frozen=True)
class EventSummary:
    """What is kept of a run's hits. Over a whole run, their weights sum to the probability.

    Attributes:
        samples: Some of the hits, or None if none were asked for or found.
        shares: Their weights by event, or None unless they are hits of a union.
        hits: Many of the hits as latent points, or None unless the problem `keeps_hits`.
        system: Their weights by part and by cut set, or None unless they are hits of a system.
    """

    samples: WeightedSamples | None = None
    shares: RiskShares | None = None
    hits: WeightedSamples | None = None
    system: SystemShares | None = None

    @staticmethod
    def join(parts: Sequence["EventSummary"], keep: int, stream: Stream) -> "EventSummary":
        """Return the summary of all the parts' hits, with at most `keep` samples."""
        samples = None
        if sampled := [part.samples for part in parts if part.samples]:
            samples = WeightedSamples.concatenate(sampled).thin(keep, stream)
        shares = [part.shares for part in parts if part.shares]
        systems = [part.system for part in parts if part.system]
        return EventSummary(
            samples,
            sum(shares[1:], shares[0]) if shares else None,
            hits=_join_hits([part.hits for part in parts if part.hits], stream),
            system=sum(systems[1:], systems[0]) if systems else None,
        )

    def hits_table(self) -> dict[str, Table]:
        """Return the result's table `HITS`, or nothing if no hit is kept."""
        return {HITS: dict(vars(self.hits))} if self.hits else {}

    def tables(self, event: VectorProblem) -> dict[str, Table]:
        """Return the result's tables "event_samples", "union", "system" and `HITS`, with data."""
        tables = {"event_samples": self.samples.table()} if self.samples else {}
        tables |= self.hits_table()
        if isinstance(event, SystemEvent) and self.system:
            tables["system"] = self.system.table(event.structure)
        if isinstance(event, SystemEvent) or not isinstance(event, Union):
            return tables
        if self.shares or event.log_probabilities is not None:
            tables["union"] = union_table(event.n_events, self.shares, event.log_probabilities)
        return tables


def union_table(
    n_events: int, shares: RiskShares | None, log_probabilities: Floats | None = None
) -> Table:
    """Return the result's table "union".

    The hits estimate the events' probabilities, unless a formula gives `log_probabilities`. Without
    a hit, those estimates are 0 and the risk shares are NaN.
    """
    risk_shares = np.full(n_events, np.nan)
    log_estimates = np.full(n_events, -np.inf)
    if shares:
        risk_shares = shares.divided / shares.divided.sum()
        with np.errstate(divide="ignore"):
            log_estimates = shares.log_scale + np.log(shares.undivided)
    if log_probabilities is None:
        log_probabilities = log_estimates
    log_union_bound = np.array(log_sum(log_probabilities))
    return {
        "risk_share": risk_shares,
        "event_probability": np.exp(log_probabilities),
        "log_event_probability": log_probabilities,
        "union_bound": np.array(np.exp(log_union_bound)),
        "log_union_bound": log_union_bound,
    }


def _join_hits(parts: Sequence[WeightedSamples], stream: Stream) -> WeightedSamples | None:
    """Return as many of the parts' hits as are kept, or None if there are no parts."""
    if not parts:
        return None
    count = int(
        np.clip(_MAX_HIT_NUMBERS // parts[0].points.shape[1], _MIN_KEPT_HITS, _MAX_KEPT_HITS)
    )
    return WeightedSamples.concatenate(parts).thin(count, stream.child("hits"))


def pool_hits(results: Sequence[Result], sizes: Sequence[int], stream: Stream) -> dict[str, Table]:
    """Return the table `HITS` of independent runs whose estimates are averaged by their sizes."""
    parts = []
    first_origin = 0
    for result, size in zip(results, sizes, strict=True):
        if HITS in result.tables:
            hits = WeightedSamples(**result.tables[HITS])
            log_weights = hits.log_weights + math.log(size / sum(sizes))
            parts.append(WeightedSamples(hits.points, log_weights, hits.origins + first_origin))
            first_origin += int(hits.origins.max()) + 1
    return EventSummary(hits=_join_hits(parts, stream)).hits_table()


def summarise_hits(
    event: VectorProblem,
    latent: Floats,
    log_weight: float | Floats,
    origins: Integers,
    keep: int,
    shares: bool,
) -> tuple[EventSummary, int]:
    """Return the summary of weighted hits, and the evaluations that it took.

    Args:
        event: The problem.
        latent: A row for each hit.
        log_weight: The logarithm of each one's weight, or one for all.
        origins: See `WeightedSamples`.
        keep: If it is 0, no samples are kept. Otherwise all are, until `EventSummary.join`.
        shares: Whether to find a union's risk shares, for which every score is called again.
    """
    if not len(latent):
        return EventSummary(), 0
    log_weights = np.full(len(latent), log_weight)
    samples = None
    if keep:
        samples = WeightedSamples(event.distribution.from_latent(latent), log_weights, origins)
    hits = WeightedSamples(latent, log_weights, origins) if keeps_hits(event) else None
    if not (shares and isinstance(event, Union)):
        return EventSummary(samples, hits=hits), 0
    if isinstance(event, SystemEvent):
        has_failed = event.failed_parts(latent)
        system = SystemShares.from_hits(event.structure, has_failed, log_weights, origins)
        return EventSummary(samples, hits=hits, system=system), event.evaluation_cost(len(latent))
    holds = event.which_hold(latent)
    counts = np.maximum(holds.sum(axis=1), 1)  # Rounding may leave a hit in no event.
    risk_shares = RiskShares.from_hits(holds, log_weights, counts)
    return EventSummary(samples, risk_shares, hits), len(latent) * event.calls_per_point("score")
