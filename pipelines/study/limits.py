"""Refuse an absurd study before it takes any time or memory.

The limits are chosen to lie beyond any real study, and catch slips such as a wrong exponent.
"""

import math

from pipelines.stats.stopping_rule import Precision
from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.util.errors import InputError
from storage.schema import Layout

STUDY_FILE_BYTES = 5_000_000  # Of the study file
DATA_BYTES = 500_000_000  # Of all the data files, which the driver and each worker hold
RUN_BYTES = 1e12  # Of one run, on a cluster that is not this machine
_MAX_POINTS = 100_000  # Of the sweep. Planning builds the problem at each of them.
_MAX_RUNS = 10_000_000  # The driver holds a few numbers in memory for each.
_MAX_SAMPLES = 10**13  # Of one run
# Derived: a stage holds its particles before and after a move, and those that it selects.
_PARTICLE_COPIES = 3
_BYTES_PER_NUMBER = 8


def check_size(layout: Layout, precision: Precision | None = None) -> None:
    """Raise `InputError` if a study has too many points, or may come to have too many runs."""
    replicates = max(layout.replicates, precision.max_replicates if precision else 0)
    points = math.prod(layout.shape[1:-1])
    runs = math.prod(layout.shape[:-1]) * replicates
    if points > _MAX_POINTS or runs > _MAX_RUNS:
        about = "up to " if precision else ""
        fix = "lower max_replicates" if precision else "use fewer replicates"
        raise InputError(
            f"the study has {points:,} points and {about}{runs:,} runs, and the limits are "
            f"{_MAX_POINTS:,} and {_MAX_RUNS:,}. Shorten the sweep, or {fix}."
        )


def check_run(problem: Problem, method: Method, memory: float) -> None:
    """Raise `InputError` if one run has too many samples, or needs more than `memory` bytes."""
    if method.sample_size > _MAX_SAMPLES:
        raise InputError(
            f"{method.size_option} is {method.sample_size:,}, and the limit is {_MAX_SAMPLES:,}. "
            "Lower it, or choose a method that needs fewer."
        )
    needed = _BYTES_PER_NUMBER * _PARTICLE_COPIES * method.memory_estimate(problem)
    if needed > memory:
        raise InputError(
            f"one run needs about {needed / 1e9:,.0f} GB of memory, and the limit here is "
            f"{memory / 1e9:,.0f} GB. Keep fewer particles or samples, and use more replicates."
        )
