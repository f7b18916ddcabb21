"""Walk a method's stages from start to finish."""

import dataclasses
import math
import time

import numpy as np

from rarecore.auto.method import Auto
from rarecore.catalog import METHODS
from rarecore.core import checkpoints
from rarecore.core.method import Map, Method, Precomputed, Run, in_process
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.targets import Target
from rarecore.util import clock
from rarecore.util.arrays import Table
from rarecore.util.errors import InputError
from rarecore.util.streams import Seed, Stream


def estimate(
    problem: Problem,
    method: Method | None = None,
    *,
    target: Target | None = None,
    rng: Seed = None,
    reuse: Result | None = None,
) -> Result:
    """Run one method once, in this process.

    Args:
        problem: What to estimate, such as a `StaticEvent` or a `HittingEvent`.
        method: How. By default `Auto()`, which chooses a method and runs it to an error of 5%.
        target: A `Quantile`, `TailDensity` or `TailMass`. By default, the probability.
        rng: A seed or a NumPy generator. By default, fresh entropy.
        reuse: An earlier result of `LipschitzBounds` with the same score, whose calls are then not
            made again.
    """
    method = Auto() if method is None else method
    check_fit(problem, method, target)
    calls = reuse.tables.get("bounds") if isinstance(reuse, Result) else None
    if reuse is not None and not (calls and method.reuses_calls):
        raise InputError("reuse takes a result of LipschitzBounds, for that method. Remove it.")
    stream = Stream.from_seed(rng)
    precomputed = precompute(problem, method, stream)
    result = run_stages(problem, method, stream, None, target, precomputed, calls)
    assert isinstance(result, Result)
    return charge_precomputation(result, precomputed)


def check_fit(problem: Problem, method: Method, target: Target | None = None) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a problem such as rarecore.StaticEvent, not {problem!r}.")
    if not isinstance(method, Method):
        raise InputError(
            f"Expected a method with its options, such as rarecore.Auto(), not {method!r}."
        )
    if not isinstance(target, Target | None):
        raise InputError(
            f"Expected a target such as rarecore.Quantile(probability=1e-6), not {target!r}."
        )
    problem.check_target(target)
    reason = method.unsupported_reason(problem, target)
    if reason:
        fitting = ", ".join(name for name, kind in METHODS.items() if _fits(problem, kind, target))
        raise InputError(
            f"{method.name} does not fit this problem: {reason}. "
            f"Methods that fit with their default options: {fitting}."
        )


def precompute(problem: Problem, method: Method, stream: Stream) -> Precomputed | None:
    """Compute what all the method's replicates on this problem share, if anything."""
    if not method.needs_precomputation:
        return None
    with clock.one_blas_thread():
        started = clock.cpu_seconds()
        precomputed = method.precompute(problem, stream.child("shared"))
        return dataclasses.replace(precomputed, cpu_seconds=clock.cpu_seconds() - started)


def run_stages(
    problem: Problem,
    method: Method,
    stream: Stream,
    map: Map | None = None,
    target: Target | None = None,
    precomputed: Precomputed | None = None,
    calls: Table | None = None,
    checkpoint: bytes | None = None,
    seconds: float = math.inf,
) -> Result | bytes:
    """One replicate, from its start or from a checkpoint.

    If it has stages left after `seconds`, it returns a checkpoint in place of its result.
    A simulator's batches stay here, and its single calls go to the map. `calls` has earlier ones.
    """
    if map and problem.is_simulator:
        problem, map = problem.with_mapped_calls(map), None
    pairs = zip(calls["call_input"], calls["call_score"], strict=True) if calls else ()
    known_scores = {
        point[~np.isnan(point)].tobytes(): score for point, score in pairs
    }  # A store pads.
    run = Run(
        problem,
        stream,
        map or in_process(problem),
        target,
        precomputed and precomputed.value,
        known_scores,
    )
    machine = method.stepper_for(target)
    with clock.one_blas_thread():
        started, deadline = clock.cpu_seconds(), time.monotonic() + seconds
        state, spent = checkpoints.unpack(checkpoint) if checkpoint else (machine.init(run), 0.0)
        started -= spent
        while not state.done:
            state = machine.step(run, state)
            if not state.done and time.monotonic() >= deadline:
                return checkpoints.pack((state, clock.cpu_seconds() - started))
        result = machine.finalize(run, state)
        return dataclasses.replace(result, cpu_seconds=clock.cpu_seconds() - started)


def charge_precomputation(result: Result, precomputed: Precomputed | None) -> Result:
    """The result of the one replicate that pays for what they all share."""
    if precomputed is None:
        return result
    cost = {name: np.array(getattr(precomputed, name)) for name in ("evaluations", "cpu_seconds")}
    return dataclasses.replace(
        result,
        evaluations=result.evaluations + precomputed.evaluations,
        cpu_seconds=result.cpu_seconds + precomputed.cpu_seconds,
        tables={**result.tables, "preparation": cost},
    )


def _fits(problem: Problem, kind: type[Method], target: Target | None) -> bool:
    """Whether the method takes the problem with no options given."""
    try:
        return kind().unsupported_reason(problem, target) is None
    except TypeError:  # It has a required option.
        return False
