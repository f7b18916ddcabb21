"""Measure what one path of plain Monte Carlo costs, which only running some can tell."""

from dataclasses import replace

import numpy as np

from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Map
from rarecore.core.targets import Target
from rarecore.driver import run_stages
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.events import PathEvent
from rarecore.util.streams import Stream

# Between these, as many as the run has particles, so that they cost about one run at most.
_FEWEST_PATHS, _MOST_PATHS = 100, 1000


def with_plain_cost(
    result: Result,
    problem: Problem,
    method: Method,
    target: Target | None,
    stream: Stream,
    map: Map,
) -> Result:
    """The result with the table `plain_paths`. Its own numbers and cost stay as they are."""
    if not isinstance(problem, PathEvent):
        return result
    plain: Result | bytes = result
    if not isinstance(method, MonteCarlo):
        method = MonteCarlo(samples=min(max(method.sample_size, _FEWEST_PATHS), _MOST_PATHS))
        try:
            plain = run_stages(problem, method, stream.child("plain_paths"), map, target)
        except (Exception, SystemExit):  # Such as an endless path. The run stands, with no gain.
            return result
    assert isinstance(plain, Result)
    cost = {"evaluations": np.array(plain.evaluations / method.sample_size)}
    return replace(result, tables={**result.tables, "plain_paths": cost})
