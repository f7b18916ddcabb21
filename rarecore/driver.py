"""Run a method from its first stage to its result, for `estimate` and for a study's workers."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rarecore.auto.method import Auto
from rarecore.core import checkpoints
from rarecore.core.method import Method, Precomputed, Stepper, keeps_hits
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Map, Run, in_process
from rarecore.core.targets import Target
from rarecore.monte_carlo import MonteCarlo
from rarecore.stats.cautions import Caution, from_bits, in_order, to_bits
from rarecore.util import clock
from rarecore.util.arrays import Table
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream
from rarecore.vectors.design_points.approximations import Form, Sorm
from rarecore.vectors.design_points.line_sampling import LineSampling
from rarecore.vectors.diagnostics.failed_calls import AllowingFailures
from rarecore.vectors.diagnostics.sensitivity.table import add_sensitivity
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.calls import (
    KnownValues,
    MappedCalls,
    with_delegate,
    with_known_values,
)
from rarecore.vectors.problems.scaling import OnCommonScale
from rarecore.vectors.problems.system_event import SystemEvent
from rarecore.vectors.surrogates.method import ActiveLearning

# These never rank points by the margins of different parts of a system. `Auto` has its own pilot.
_NEED_NO_SCALES = (Auto, MonteCarlo, Form, Sorm, LineSampling, ActiveLearning)


def precompute(problem: Problem, method: Method, stream: Stream) -> Precomputed | None:
    """Compute what all the method's replicates on this problem share, if anything."""
    if not method.needs_precomputation:
        return None
    with one_blas_thread():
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
    note_stage: Callable[[int | None], None] | None = None,
) -> Result | bytes:
    """Run one replicate, from its start or from a checkpoint.

    Args:
        problem: What to estimate.
        method: How.
        stream: The root of the replicate's random numbers.
        map: Where its batches go. By default they stay in this process. For a simulator they stay
            in any case, and its single calls go to the map instead, which may have a journal.
        target: What is asked, if not the probability or the expectation.
        precomputed: From `precompute`.
        calls: The table "bounds" of an earlier run, whose calls need not be made again.
        checkpoint: What an earlier call of this function returned.
        seconds: The time after which it starts no further stage.
        note_stage: Called after each stage, with the evaluations so far if the state has them.

    Returns:
        The result, or a checkpoint if stages are left when the time is over.
    """
    if checkpoint:  # It carries the check's warnings, so that no other process repeats its calls.
        state, earlier_seconds, bits, n_calls = checkpoints.unpack(checkpoint, method.state_package)
        function_warnings = from_bits(bits)
    else:
        earlier_seconds = 0.0
        n_calls = 0
        function_warnings = check_functions(problem, method, map)
    mapped = MappedCalls(map or in_process(problem), n_calls)
    if isinstance(problem, VectorProblem) and (problem.is_simulator or calls):
        problem = with_known_values(with_delegate(problem, mapped), _scores_of(calls))
        map = None
    shared_value = precomputed.value if precomputed else None
    run: Run[Any] = Run(problem, stream, map or in_process(problem), target, shared_value)
    stepper = _build_stepper(problem, method, target)
    with one_blas_thread():
        started = clock.cpu_seconds() - earlier_seconds
        deadline = time.monotonic() + seconds
        if not checkpoint:
            state = stepper.init(run)
        while not _is_done(state, method):
            state = stepper.step(run, state)
            if note_stage:
                count = getattr(state, "evaluations", None)
                note_stage(count if isinstance(count, int) else None)
            if not _is_done(state, method) and time.monotonic() >= deadline:
                spent = clock.cpu_seconds() - started
                saved = (state, spent, to_bits(function_warnings), mapped.count)
                return checkpoints.pack(saved, method.state_package)
        result = _finalize(run, method, stepper, state)
        # The check's warnings are added last, so that they have no part in the choices of `auto`.
        return dataclasses.replace(
            result,
            warnings=(*result.warnings, *function_warnings),
            tables={**result.tables, **problem.label_tables},
            cpu_seconds=clock.cpu_seconds() - started,
        )


def charge_precomputation(result: Result, precomputed: Precomputed | None) -> Result:
    """Add the cost of what the replicates share to the result of the one that pays for it."""
    if precomputed is None:
        return result
    cost = {name: np.array(getattr(precomputed, name)) for name in ("evaluations", "cpu_seconds")}
    return dataclasses.replace(
        result,
        evaluations=result.evaluations + precomputed.evaluations,
        cpu_seconds=result.cpu_seconds + precomputed.cpu_seconds,
        tables={**result.tables, "preparation": cost},
    )


def check_functions(problem: Problem, method: Method, map: Map | None) -> tuple[Caution, ...]:
    """Return the warnings about the user's functions, whose check no run is charged for."""
    choice = getattr(method, "importance", "model")
    uses_importance = choice == "model" and not isinstance(method, MonteCarlo)
    with clock.uncharged():
        found = problem.function_warnings(map or in_process(problem), uses_importance)
    return in_order(found)


def _build_stepper(problem: Problem, method: Method, target: Target | None) -> Stepper[Any, Any]:
    """Return the method's stages, within those that a system's scales or failed calls add."""
    stepper = method.stepper_for(target)
    if isinstance(problem, SystemEvent) and not isinstance(method, _NEED_NO_SCALES):
        stepper = OnCommonScale(stepper, method.sample_size)
    if isinstance(problem, VectorProblem) and problem.allow_failures:
        stepper = AllowingFailures(stepper)
    return stepper


def _finalize(run: Run[Any], method: Method, stepper: Stepper[Any, Any], state: Any) -> Result:
    """Return the last state's result, checked, and with what the problem adds to it."""
    result = stepper.finalize(run, state)
    if not isinstance(result, Result):
        raise ModelError(
            f"finalize of {method.name} returned {result!r:.60}, but must return a Result. "
            "Make one with run.sample_mean or run.result."
        )
    problem: Problem = run.problem
    problem.check_resolved(run.quantile.probability if run.quantile else result.estimate)
    if keeps_hits(problem):
        result = add_sensitivity(run, result, getattr(method, "max_evaluations", None))
    return problem.annotate(result)


def _is_done(state: Any, method: Method) -> bool:
    """Return the state's `done`. Anything else there, such as a function, would end a run early."""
    done = getattr(state, "done", None)
    if not isinstance(done, bool | np.bool_):
        raise ModelError(
            f"init and step of {method.name} must return a state whose attribute done is true or "
            f"false, not {state!r:.60}."
        )
    return bool(done)


def _scores_of(calls: Table | None) -> KnownValues:
    """Return the scores in a table "bounds", without its failed calls and a store's padding."""
    pairs = zip(calls["call_input"], calls["call_score"], strict=True) if calls else ()
    return {(0, x[~np.isnan(x)].tobytes()): score for x, score in pairs if np.isfinite(score)}
