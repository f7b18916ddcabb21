"""What weighted points of an event show: what it looks like, and how a union's risk divides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.stats.resampling import representatives
from rarecore.util.arrays import Flags, Floats, Integers, Table, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import Union


@dataclass(frozen=True)
class Samples:
    """Points of the event in the user's own space. `origins` tells the independent ones apart."""

    points: Floats
    log_weights: Floats
    origins: Integers

    def thinned(self, count: int, stream: Stream) -> "Samples":
        """At most `count` of them, with the same total weight."""
        if len(self.points) <= count:
            return self
        rows, weights = representatives(self.log_weights, count, stream)
        log_weights = np.log(weights) + log_sum(self.log_weights)
        return Samples(self.points[rows], log_weights, self.origins[rows])

    def table(self) -> Table:
        return {
            "sample_weight": np.exp(self.log_weights - log_sum(self.log_weights)),
            "sample_ancestor": self.origins,
            "sample_input": self.points,
        }


@dataclass(frozen=True)
class Shares:
    """Weights by event, in units of `exp(log_unit)`.

    Attributes:
        held: Of the points at which it holds.
        owned: The same, with each point's weight divided among the events that hold there.
    """

    log_unit: float
    held: Floats
    owned: Floats

    @staticmethod
    def of(holds: Flags, log_weights: Floats, counts: Integers) -> "Shares":
        """`counts` is the number of events that hold at each point."""
        log_unit = float(log_weights.max())
        weights = np.exp(log_weights - log_unit)
        held, owned = np.zeros((2, holds.shape[1]))
        rows = math.ceil(2**17 / holds.shape[1])  # The product copies its flags as floats.
        for start in range(0, len(holds), rows):
            block = slice(start, start + rows)
            sums = np.array([weights[block], weights[block] / counts[block]]) @ holds[block]
            held, owned = held + sums[0], owned + sums[1]
        return Shares(log_unit, held, owned)

    def __add__(self, other: "Shares") -> "Shares":
        log_unit = max(self.log_unit, other.log_unit)
        mine, theirs = (math.exp(part.log_unit - log_unit) for part in (self, other))
        held = mine * self.held + theirs * other.held
        return Shares(log_unit, held, mine * self.owned + theirs * other.owned)


@dataclass(frozen=True)
class EventSummary:
    """The weights of all the points that it has seen sum to the event's probability."""

    samples: Samples | None = None
    shares: Shares | None = None

    @staticmethod
    def join(parts: Sequence["EventSummary"], keep: int, stream: Stream) -> "EventSummary":
        shares = [part.shares for part in parts if part.shares]
        columns = zip(*(vars(part.samples).values() for part in parts if part.samples), strict=True)
        joined = [np.concatenate(column) for column in columns]
        return EventSummary(
            Samples(*joined).thinned(keep, stream) if joined else None,
            sum(shares[1:], shares[0]) if shares else None,
        )

    def tables(self, event: VectorProblem) -> dict[str, Table]:
        tables = {"event_samples": self.samples.table()} if self.samples else {}
        if not isinstance(event, Union):
            return tables
        log_chances, shares = event.log_probabilities, np.full(event.n_events, np.nan)
        if self.shares:
            shares = self.shares.owned / self.shares.owned.sum()
            if log_chances is None:
                with np.errstate(divide="ignore"):
                    log_chances = self.shares.log_unit + np.log(self.shares.held)
        if log_chances is not None:
            log_bound = np.array(log_sum(log_chances))
            tables["union"] = {
                "risk_share": shares,
                "event_probability": np.exp(log_chances),
                "log_event_probability": log_chances,
                "union_bound": np.array(np.exp(log_bound)),
                "log_union_bound": log_bound,
            }
        return tables


def summarise_hits(
    event: VectorProblem,
    latent: Floats,
    log_weight: float | Floats,
    origins: Integers,
    keep: int,
    shares: bool,
) -> tuple[EventSummary, int]:
    """Of weighted points of the event, and the calls that it took."""
    if not len(latent):
        return EventSummary(), 0
    log_weights = np.full(len(latent), log_weight)
    samples = (
        Samples(event.distribution.from_latent(latent), log_weights, origins) if keep else None
    )
    if not (shares and isinstance(event, Union)):
        return EventSummary(samples), 0
    holds = event.which_hold(latent)
    divided = Shares.of(holds, log_weights, np.maximum(holds.sum(axis=1), 1))
    return EventSummary(samples, divided), len(latent) * event.calls_per_point("score")
