"""Run a method from its first stage to its result: `estimate`, and the parts that studies share."""

import contextlib
import dataclasses
import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rarecore.auto.method import Auto
from rarecore.catalog import METHODS
from rarecore.core import checkpoints
from rarecore.core.journal.file import JournalFile
from rarecore.core.method import Method, Precomputed, keeps_hits
from rarecore.core.problem import NEARLY_CERTAIN, NEARLY_CERTAIN_ADVICE, Problem
from rarecore.core.result import Result
from rarecore.core.run import Map, Run, in_process
from rarecore.core.targets import Target
from rarecore.monte_carlo import MonteCarlo
from rarecore.stats.cautions import Caution, from_bits, to_bits
from rarecore.util import clock, validate
from rarecore.util.arrays import Table
from rarecore.util.errors import InputError, ModelError
from rarecore.util.progress import progress_line
from rarecore.util.streams import Seed, Stream
from rarecore.vectors.design_points.approximations import Form, Sorm
from rarecore.vectors.design_points.line_sampling import LineSampling
from rarecore.vectors.diagnostics.failed_calls import AllowingFailures
from rarecore.vectors.diagnostics.sensitivity.table import add_sensitivity, asking_for_sensitivity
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


def estimate(
    problem: Problem,
    method: Method | None = None,
    *,
    target: Target | None = None,
    rng: Seed = None,
    reuse: Result | None = None,
    journal: str | os.PathLike[str] | None = None,
    sensitivity: bool = False,
    progress: bool = True,
) -> Result:
    """Run one method once, in this process.

    Args:
        problem: What to estimate, such as a `StaticEvent` or a `HittingEvent`.
        method: How. By default `Auto()`, which chooses a method and runs it to an error of 5%.
        target: A `Quantile`, `TailDensity` or `TailMass`. By default, the probability.
        rng: A seed or a NumPy generator. By default, fresh entropy.
        reuse: An earlier result of `LipschitzBounds` with the same score, whose calls are then not
            made again.
        journal: A file that keeps each finished call of a simulator. A later run takes its calls
            from there, whatever its threshold, method or budget. Without `rng`, the file holds the
            seed too.
        sensitivity: Whether to add `result.tables["sensitivity"]`, which says how the probability
            of an event on a random vector depends on each input. The estimate stays the same. Only
            bounded inputs take further calls.
        progress: Whether a run of over two seconds shows a line of progress, if standard error is
            a terminal.

    Returns:
        The estimate, with its error bar, its warnings and its cost.

    Raises:
        InputError: If the method does not fit the problem. The message lists those that do.
            Also if the journal is another model's, or is no journal.
        ModelError: If one of the problem's functions returns something that it must not, or if
            its value for a row depends on other rows or on a draw that they share.
        RuntimeError: If the journal cannot be written. The calls before that are kept.

    Warns:
        UserWarning: Once, with all of the result's `warnings`, and also if the event is nearly
            certain. Its text begins with "rarecore".
    """
    method = Auto() if method is None else method
    if validate.flag("sensitivity", sensitivity) and isinstance(problem, Problem):
        problem = asking_for_sensitivity(problem)
    check_fit(problem, method, target)
    calls = reuse.tables.get("bounds") if isinstance(reuse, Result) else None
    if reuse is not None and not (calls and method.reuses_calls):
        raise InputError("reuse takes a result of LipschitzBounds, for that method. Remove it.")
    if journal is not None and not problem.is_simulator:
        raise InputError(
            "A journal keeps the calls of a simulator: a function of one point, on a random "
            "vector. Write the score for one point and set vectorized=False, or remove journal."
        )
    stream = Stream.from_seed(rng)
    map = None
    with clock.one_blas_thread(), contextlib.ExitStack() as stack:
        note_stage = stack.enter_context(
            progress_line(method.name, validate.flag("progress", progress))
        )
        if journal is not None:
            assert isinstance(problem, VectorProblem)
            file = stack.enter_context(contextlib.closing(JournalFile(journal, problem.evaluators)))
            map = file.map(problem)
            if rng is None:
                question = repr((method, target, getattr(problem, "threshold", None)))
                stream = stack.enter_context(file.unseeded_stream(question))
        _check_functions(problem, method, map)  # Before a precomputation can meet a fault
        precomputed = precompute(problem, method, stream)
        result = run_stages(
            problem, method, stream, map, target, precomputed, calls, note_stage=note_stage
        )
    assert isinstance(result, Result)
    if result.warnings:
        reasons = "".join(f"\n  {each.name}: {_explain(each, result)}" for each in result.warnings)
        warnings.warn(f"rarecore has doubts about this estimate:{reasons}", stacklevel=2)
    if problem.is_probability and not target and result.estimate > NEARLY_CERTAIN:
        warnings.warn(f"rarecore: The event is {NEARLY_CERTAIN_ADVICE}", stacklevel=2)
    return charge_precomputation(result, precomputed)


def check_fit(problem: Problem, method: Method, target: Target | None = None) -> None:
    """Raise `InputError` unless the method can answer the target about the problem."""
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
    # The built-in methods are sound, and so is what a subclass of one inherits.
    if not isinstance(method, tuple(METHODS.values())):
        method.check_class()
    problem.check_target(target)
    if target and keeps_hits(problem):
        raise InputError(
            f"sensitivity is for a probability, and not for a {target.name}. Remove one of the two."
        )
    reason = method.reason_to_refuse(problem, target)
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
        function_warnings = _check_functions(problem, method, map)
    mapped = MappedCalls(map or in_process(problem), n_calls)
    if isinstance(problem, VectorProblem) and (problem.is_simulator or calls):
        problem = with_known_values(with_delegate(problem, mapped), _scores_of(calls))
        map = None
    shared_value = precomputed.value if precomputed else None
    run: Run[Any] = Run(problem, stream, map or in_process(problem), target, shared_value)
    stepper = method.stepper_for(target)
    if isinstance(problem, SystemEvent) and not isinstance(method, _NEED_NO_SCALES):
        stepper = OnCommonScale(stepper, method.sample_size)
    if isinstance(problem, VectorProblem) and problem.allow_failures:
        stepper = AllowingFailures(stepper)
    with clock.one_blas_thread():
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
        result = stepper.finalize(run, state)
        if not isinstance(result, Result):
            raise ModelError(
                f"finalize of {method.name} returned {result!r:.60}, but must return a Result. "
                "Make one with run.sample_mean or run.result."
            )
        problem.check_resolved(run.quantile.probability if run.quantile else result.estimate)
        if keeps_hits(problem):
            result = add_sensitivity(run, result, getattr(method, "max_evaluations", None))
        result = problem.annotate(result)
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


def _explain(caution: Caution, result: Result) -> str:
    """Return a warning's sentences, with the time step to try if it asks for another."""
    step = result.tables.get("auto", {}).get("suggested_dt")
    if caution is Caution.COARSE_STEP and step is not None:
        return f"{caution} Try dt={step:g}."
    return caution


def _check_functions(problem: Problem, method: Method, map: Map | None) -> tuple[Caution, ...]:
    """Return the warnings about the user's functions, whose check no run is charged for."""
    choice = getattr(method, "importance", "model")
    uses_importance = choice == "model" and not isinstance(method, MonteCarlo)
    with clock.uncharged():
        found = problem.function_warnings(map or in_process(problem), uses_importance)
    return from_bits(to_bits(found)) if found else ()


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


def _fits(problem: Problem, kind: type[Method], target: Target | None) -> bool:
    """Return whether the method takes the problem with no options given."""
    try:
        return kind().reason_to_refuse(problem, target) is None
    except TypeError:  # It has a required option.
        return False
