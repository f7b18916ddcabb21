"""Walk a method's stages from start to finish."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from rarecore import clock
from rarecore.catalog import DEFAULT_METHOD, METHODS
from rarecore.errors import InputError
from rarecore.method import Batch, Map, Method, Output, Run
from rarecore.problem import Problem
from rarecore.result import Result
from rarecore.streams import Seed, Stream


def estimate(problem: Problem, method: Method | None = None, *, rng: Seed = None) -> Result:
    """Run one method once, in this process.

    Args:
        problem: What to estimate, such as a `HittingEvent`.
        method: How. By default, `AdaptiveSplitting()`.
        rng: A seed or a NumPy generator. By default, fresh entropy.
    """
    method = DEFAULT_METHOD() if method is None else method
    check_fit(problem, method)
    return walk(problem, method, Stream.from_seed(rng))


def check_fit(problem: Problem, method: Method) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a problem such as rarecore.HittingEvent, not {problem!r}.")
    if not isinstance(method, Method):
        raise InputError(
            f"Expected a method with its options, such as rarecore.AdaptiveSplitting(), "
            f"not {method!r}."
        )
    reason = method._misfit(problem)
    if reason:
        fitting = ", ".join(name for name, kind in METHODS.items() if _fits(problem, kind))
        raise InputError(
            f"{method.name} does not fit this problem: {reason}. Methods that fit: {fitting}."
        )


def walk(problem: Problem, method: Method, stream: Stream, map: Map | None = None) -> Result:
    """One replicate. `cpu_seconds` counts this thread: a remote `map` adds its own."""

    def in_process(
        function: Callable[[Any, Batch], Output], batches: Sequence[Batch]
    ) -> list[Output]:
        return [function(problem, batch) for batch in batches]

    run = Run(problem, stream, map or in_process)
    with clock.one_blas_thread():
        started = clock.cpu_seconds()
        state = method._start(run)
        while not state.done:
            state = method._advance(run, state)
        result = method._finish(run, state)
        return dataclasses.replace(result, cpu_seconds=clock.cpu_seconds() - started)


def _fits(problem: Problem, kind: type[Method]) -> bool:
    """Whether the method takes the problem with no options given."""
    try:
        return kind()._misfit(problem) is None
    except TypeError:  # It has a required option.
        return False
