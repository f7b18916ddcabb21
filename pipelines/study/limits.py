"""Refuse an absurd study before it takes any time or memory."""

import math

from pipelines.stats.stopping_rule import Precision
from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.util.errors import InputError
from storage.schema import Layout

STUDY_FILE_BYTES = 5_000_000
DATA_BYTES = 500_000_000  # Of all the data files, which the driver and each worker hold
RUN_BYTES = 1e12  # Of one run, on a cluster that is not this machine
_MOST_POINTS = 100_000
_MOST_RUNS = 10_000_000
_MOST_SAMPLES = 10**13
# A stage holds its particles before and after a move, and those that it selects.
_COPIES = 3


def check_size(layout: Layout, precision: Precision | None = None) -> None:
    replicates = max(layout.replicates, precision.max_replicates if precision else 0)
    points, runs = math.prod(layout.shape[1:-1]), math.prod(layout.shape[:-1]) * replicates
    if points > _MOST_POINTS or runs > _MOST_RUNS:
        about, fix = (
            ("up to ", "lower max_replicates") if precision else ("", "use fewer replicates")
        )
        raise InputError(
            f"the study has {points:,} points and {about}{runs:,} runs, and the limits are "
            f"{_MOST_POINTS:,} and {_MOST_RUNS:,}. Shorten the sweep, or {fix}."
        )


def check_run(problem: Problem, method: Method, memory: float) -> None:
    """`memory` is the most bytes that one run may have."""
    if method.sample_size > _MOST_SAMPLES:
        raise InputError(
            f"{method.size_option} is {method.sample_size:,}, and the limit is {_MOST_SAMPLES:,}. "
            "Lower it, or choose a method that needs fewer."
        )
    needed = 8 * _COPIES * method.memory_estimate(problem)
    if needed > memory:
        raise InputError(
            f"one run needs about {needed / 1e9:,.0f} GB of memory, and the limit here is "
            f"{memory / 1e9:,.0f} GB. Keep fewer particles or samples, and use more replicates."
        )
