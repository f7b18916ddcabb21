"""What a worker is given and what it returns: a case, a job of its replicates, an outcome."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pipelines.defaults import MEAN_TIME
from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.targets import Target
from rarecore.monte_carlo import MonteCarlo
from rarecore.util.arrays import Table


@dataclass(frozen=True)
class Case:
    """One method at one point of the sweep.

    Attributes:
        cell: The index of the method, then of the value on each axis.
        key: The method's label and the point's values, which name its random streams.
        title: The same, as messages show it.
        arguments: The arguments of the model's builder at this point.
        method: The method, with its options at this point.
        target: What is asked of the problem, or None for its probability or expectation.
        quantity: What its estimate is, such as "probability", "mean time" or the target's name.
        ceiling: The most that the true value can be.
        sample_cost: The evaluations of one sample of plain Monte Carlo. It is NaN on paths, where
            the first replicate measures it.
        is_simulator: Whether its model takes one point at a time.
        allow_failures: Whether its problem has that option.
        failure: If set, its replicates are not run, and fail with this message. It comes from a
            builder that raised, or from a pilot that failed.
        calls: The table "bounds" that the store holds from a smaller budget, for its calls.
        is_quarantined: Whether it runs in a subprocess, since it may hang or end its process.
    """

    cell: tuple[int, ...]
    key: str
    title: str
    arguments: Mapping[str, Any]
    method: Method
    target: Target | None
    quantity: str = ""
    ceiling: float = 1.0
    sample_cost: float = math.nan
    is_simulator: bool = False
    allow_failures: bool = False
    failure: str | None = None
    calls: Table | None = None
    is_quarantined: bool = False

    @property
    def gives_bounds(self) -> bool:
        """Whether its method gives bounds, which more replicates do not narrow."""
        return self.method.gives_bounds

    @property
    def averages_inverses(self) -> bool:
        """Whether its runs give mean times as ratios, so that their inverses are to be averaged."""
        return self.quantity == MEAN_TIME and not isinstance(self.method, MonteCarlo)


@dataclass(frozen=True)
class Job:
    """Some replicates of one case, to be run in turn.

    Attributes:
        case: The case.
        seed: The study's seed.
        replicates: Their indices. Those of pilots are negative: see `pilot_replicate`.
        checkpoint: The saved state of the first of them, if it has begun.
    """

    case: Case
    seed: int
    replicates: Sequence[int]
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class Outcome:
    """What a job reports about one replicate.

    Attributes:
        cell: The case's cell, then the replicate's index.
        result: Its result, the message of its failure, or its checkpoint if it is unfinished.
        files_read: The digests of the files that the model read during the run, by absolute path.
        seconds: The wall time that it took in this job.
    """

    cell: tuple[int, ...]
    result: Result | str | bytes
    files_read: Mapping[str, str] = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def has_ended(self) -> bool:
        """Whether the replicate has finished or failed."""
        return not isinstance(self.result, bytes)


def pilot_replicate(index: int) -> int:
    """Return the replicate index under which a pilot runs. The function is its own inverse.

    The pilots 0, 1, ... run as the replicates -1, -2, ..., and so have streams of their own.
    """
    return -1 - index
