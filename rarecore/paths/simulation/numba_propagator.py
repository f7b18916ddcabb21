"""Simulate particles in one numba loop, into which the model's `@compiled` functions are inlined.

It follows the rules of `numpy_propagator.py`, for one particle at a time. The `make_*` functions
each build a part of the loop for one model. Those parts pass these arguments along:

- `x`: the particle's state. `spare` and `steepest` are scratch vectors of the same length.
- `settings`: the tuple (threshold, sign, dt, shift, last_step, max_steps, has_fixed_start), where
  `shift` is `OVERSHOOT * sqrt(dt)`, and a limit that does not apply is `NO_STEP_LIMIT`.
- `data`: the tuple (process, params, importance_params). `process` is the process's
  `compiled_data`, and `params` is the last argument of the score and `stop`.

Compiled code cannot format a message, so the loop returns a `Fault`, and Python raises the error.
benchmarks/path_speed.py measures the cost of a step.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numba
import numpy as np
from numpy.typing import NDArray

from rarecore.jit import rng as jit_rng
from rarecore.jit.cache_keys import kernel_key
from rarecore.jit.compiling import Keyless, explaining_numba, inlined, kernel
from rarecore.jit.frozen_globals import FrozenGlobals, refresh
from rarecore.jit.intrinsics import borrow, read_only, scratch_vector
from rarecore.paths.processes import numba_steps
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.numpy_propagator import NumpyPropagator
from rarecore.paths.simulation.particles import (
    MAX_HEIGHT,
    NO_STEP_LIMIT,
    OVERSHOOT,
    Columns,
    Particles,
    Propagated,
    StageSpec,
)
from rarecore.util import clock
from rarecore.util.arrays import Floats

_N_SCRATCH_VECTORS = 3  # For `x`, `spare` and `steepest`


class NumbaPropagator:
    """The `Propagator` for a model whose functions are all `@compiled`. Its first call compiles."""

    is_sequential = True

    def __init__(self, event_spec: EventSpec) -> None:
        self._event_spec = event_spec
        process = event_spec.process
        self._process_data = process.compiled_data(event_spec.process_params, event_spec.dt)
        self._fixed_settings = fixed_settings(event_spec)
        self._functions = tuple(event_spec.functions.values())
        self._loop: Compiled | None = None
        self._globals: tuple[FrozenGlobals, ...] = ()  # What the functions in that loop hold

    def __call__(
        self, particles: Particles, spec: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        """Simulate each particle until `spec` stops it, or it hits the event or dies."""
        event_spec = self._event_spec
        threshold = event_spec.threshold if spec.threshold is None else spec.threshold
        dimension = particles.states.shape[1]
        moved = particles.empty_like()
        peaks = np.empty(len(moved))
        arguments = (
            tuple(map(_as_plain_array, particles.columns)),
            moved.columns,
            peaks,
            np.empty((_N_SCRATCH_VECTORS, dimension)),
            float(spec.level),
            spec.steps,
            jit_rng.handle(rng),
            (float(threshold), *self._fixed_settings),
            self._process_data,
            event_spec.event_params,
            event_spec.importance_params,
        )
        frozen = tuple(map(refresh, self._functions))
        if self._loop is None or frozen != self._globals:
            self._loop = self._compile(arguments, dimension, frozen)
            self._globals = frozen
        try:
            fault, row, evaluations = self._loop(*arguments)
        except numba_steps.WrongShapeError:
            fault, row = Fault.SHAPE, 0
        except IndexError as error:
            raise event_spec.index_error(dimension) from error
        if fault != Fault.NONE:
            self._raise_error(Fault(fault), moved.states[row], moved.steps[row], particles, rng)
        return Propagated(moved, peaks, evaluations)

    def _compile(
        self, arguments: tuple[Any, ...], dimension: int, frozen: tuple[FrozenGlobals, ...]
    ) -> Compiled:
        """Return the loop for arguments of these types. Compiling does not count as CPU time."""
        event_spec = self._event_spec
        dimension = event_spec.process.compiled_dimension(dimension)
        signature = tuple(map(numba.typeof, arguments))
        with clock.uncharged(), explaining_numba():
            return _compile_loop(
                event_spec.process.compiled_step,
                tuple(event_spec.functions.items()),
                dimension,
                event_spec.continuous,
                event_spec.terminal,
                signature,
                frozen,
            )

    def _raise_error(
        self, fault: Fault, state: Floats, step: int, batch: Particles, rng: np.random.Generator
    ) -> NoReturn:
        """Raise the `ModelError` for a fault that the loop met at this state and step."""
        event_spec = self._event_spec
        if fault == Fault.SHAPE:
            # The NumPy propagator checks each function's shape, and names the one at fault.
            NumpyPropagator(event_spec)(batch[:1], StageSpec(math.inf, "model"), rng)
            raise event_spec.varying_shape_error()
        if fault == Fault.OVERFLOW:
            raise event_spec.overflow_error(state, step * event_spec.dt)
        if fault == Fault.MAX_STEPS:
            raise event_spec.max_steps_error(state)
        if fault == Fault.STOPPED_AT_START:
            raise event_spec.stopped_at_start_error(state)
        raise event_spec.nan_error(fault.name.lower(), state, step * event_spec.dt)


def fixed_settings(event_spec: EventSpec) -> tuple[Any, ...]:
    """Return all of `settings` but the threshold, which a stage may replace."""
    return (
        event_spec.sign,
        event_spec.dt,
        OVERSHOOT * math.sqrt(event_spec.dt),
        NO_STEP_LIMIT if event_spec.last_step is None else event_spec.last_step,
        event_spec.max_steps if event_spec.last_step is None else NO_STEP_LIMIT,
        not callable(event_spec.process.start),
    )


def _as_plain_array(column: NDArray[Any]) -> NDArray[Any]:
    """Copy a strided or read-only array, for which numba would compile the loop again."""
    return column if column.flags.carray else column.copy()


@functools.lru_cache(maxsize=128)
def _compile_loop(
    compiled_step: Callable[[Mapping[str, Compiled], int], Compiled],
    roles: tuple[tuple[str, Compiled], ...],
    dimension: int,
    continuous: bool,
    terminal: bool,
    signature: tuple[Any, ...],
    frozen: tuple[FrozenGlobals, ...],
) -> Compiled:
    """Return the loop for a model. Its numbers are arguments, so a sweep compiles it only once.

    Args:
        compiled_step: The process's method of that name.
        roles: The model's functions, as pairs of a role and a function.
        dimension: The length of a state, or 0 if the loop is to take any.
        continuous: Whether to correct for crossings between steps.
        terminal: Whether only the score at the horizon counts.
        signature: The numba types of the loop's arguments.
        frozen: The globals that the functions hold. It serves only as a part of the cache's key.
    """
    functions = dict(roles)
    noise_at = None
    if continuous:
        noise_at = numba_steps.make_coefficient(functions.get("noise"), numba_steps.NOISE_INDEX)
    advance = Keyless(compiled_step(functions, dimension))
    # At the start no step has been taken, so there is no crossing between steps to correct for.
    evaluate_new = evaluate = Keyless(make_evaluate(functions, None, dimension, terminal))
    if continuous:
        evaluate = Keyless(make_evaluate(functions, noise_at, dimension, terminal))
    # If a hitting event's height is its score, most steps need only compare that with one bound.
    has_fast_path = not terminal and "importance" not in functions
    fast_score = Keyless(_make_fast_score(functions, noise_at, dimension))

    def loop(
        before: Columns,
        after: Columns,
        peaks: Floats,
        scratch: Floats,
        level: float,
        stage_steps: int,
        generator: tuple[int, int],
        settings: Any,
        process: Any,
        params: Any,
        importance_params: Any,
    ) -> tuple[int, int, int]:
        """Simulate the particles of `before` one by one, and write them to `after` and `peaks`.

        Return the fault, the row of `after` that holds the state at fault, and the steps taken.
        """
        old_states, old_steps, old_heights, old_scores = before
        states, steps, heights, scores = after
        rng = jit_rng.generator_of(generator)
        x = scratch_vector(scratch[0], dimension)
        spare = scratch_vector(scratch[1], dimension)
        steepest = scratch_vector(scratch[2], dimension)
        process_data = borrow(process)
        data = (process_data, borrow(params), borrow(importance_params))
        threshold, _, dt, _, last_step, max_steps, _ = settings
        fast_bound = min(level, threshold)  # A score below this does not stop the particle.
        fault = Fault.NONE
        evaluations = 0
        for row in range(len(steps)):
            step = old_steps[row]
            height = old_heights[row]
            best_score = old_scores[row]
            for i in range(len(x)):
                x[i] = old_states[row, i]
            if math.isnan(height):
                fault, height, best_score = evaluate_new(x, spare, steepest, 0, settings, data)
            peak = height
            fast_peak = -np.inf  # The greatest score of the steps that were not fully evaluated
            step_limit = min(step + stage_steps, max_steps)
            fast_step_limit = min(step_limit, last_step)
            while fault == Fault.NONE and -np.inf < height < level:
                if step >= step_limit:
                    fault = Fault.MAX_STEPS if step >= max_steps else Fault.NONE
                    break
                # Take one step or, on the fast path, all up to one that may stop the particle.
                while True:
                    fault = advance(x, spare, step * dt, dt, rng, process_data)
                    if fault != Fault.NONE:
                        break
                    step += 1
                    if not has_fast_path or step >= fast_step_limit:
                        break
                    score = fast_score(x, spare, steepest, step, settings, data)
                    if not score < fast_bound:  # Written so that NaN leaves the fast path too
                        break
                    fast_peak = score if score > fast_peak else fast_peak
                if fault != Fault.NONE:
                    break
                fault, height, score = evaluate(x, spare, steepest, step, settings, data)
                best_score = score if score > best_score else best_score
                peak = height if height > peak else peak
            for i in range(len(x)):
                states[row, i] = x[i]
            evaluations += step - old_steps[row]
            steps[row] = step
            heights[row] = height
            scores[row] = max(best_score, fast_peak)
            peaks[row] = max(peak, fast_peak)
            if fault != Fault.NONE:
                return fault.value, row, evaluations
        return Fault.NONE.value, 0, evaluations

    # The key of the disk cache must name all that the loop closes over. None keeps it off the disk.
    key = kernel_key(list(functions.values()), signature)
    if key is not None:
        step_name = compiled_step.__qualname__
        key = repr((key, step_name, list(functions), dimension, continuous, terminal))
    compiled_loop: Any = kernel(loop, key)
    compiled_loop.compile(signature)
    return compiled_loop


def make_evaluate(
    functions: dict[str, Compiled], noise_at: Compiled | None, dimension: int, terminal: bool
) -> Compiled:
    """Return the counterpart of `heights.evaluate` for one particle."""
    score, stop = _make_score_and_stop(functions, noise_at, dimension)
    has_importance = "importance" in functions
    importance = _no_importance
    if has_importance:
        importance = numba_steps.as_number(functions["importance"], "importance")

    @inlined
    def evaluate(
        x: Floats,
        spare: Floats,
        steepest: Floats,
        step: int,
        settings: Any,
        data: Any,
    ) -> tuple[Fault, float, float]:
        """Return the fault, the height, and the signed score that counts toward the outcome."""
        threshold, sign, dt, shift, last_step, _, has_fixed_start = settings
        process, params, importance_params = data
        t = step * dt
        height = score(sign, x, spare, steepest, t, shift, process, params)
        if math.isnan(height):
            return Fault.SCORE, 0.0, 0.0
        stop_value = stop(1.0, x, spare, steepest, t, shift, process, params)
        if math.isnan(stop_value):
            return Fault.STOP, 0.0, 0.0
        if stop_value >= 0:
            fault = Fault.STOPPED_AT_START if step == 0 and has_fixed_start else Fault.NONE
            return fault, -np.inf, -np.inf
        counted = -np.inf if terminal and step < last_step else height
        if counted >= threshold:
            return Fault.NONE, np.inf, counted
        if step >= last_step:
            return Fault.NONE, -np.inf, counted
        if has_importance:
            height = importance(read_only(x), t, importance_params)
            if math.isnan(height):
                return Fault.IMPORTANCE, 0.0, 0.0
        if has_importance or terminal:  # Otherwise a height of inf has counted as a hit.
            height = height if height < MAX_HEIGHT else MAX_HEIGHT
        return Fault.NONE, height if height > -MAX_HEIGHT else -MAX_HEIGHT, counted

    return evaluate


def _make_fast_score(
    functions: dict[str, Compiled], noise_at: Compiled | None, dimension: int
) -> Compiled:
    """Return the function that the loop's fast path calls in place of the full evaluation."""
    score, stop = _make_score_and_stop(functions, noise_at, dimension)

    @inlined
    def fast_score(
        x: Floats, spare: Floats, steepest: Floats, step: int, settings: Any, data: Any
    ) -> float:
        """Return the signed score, or NaN if `stop` holds or is NaN."""
        _, sign, dt, shift, _, _, _ = settings
        process, params, _ = data
        t = step * dt
        if stop(1.0, x, spare, steepest, t, shift, process, params) < 0:
            return score(sign, x, spare, steepest, t, shift, process, params)
        return np.nan

    return fast_score


def _make_score_and_stop(
    functions: dict[str, Compiled], noise_at: Compiled | None, dimension: int
) -> tuple[Compiled, Compiled]:
    """Return the score and `stop`, each as `make_signed` gives it."""
    stop = _never_stop
    if "stop" in functions:
        stop = make_signed(functions["stop"], "stop", noise_at, dimension)
    return make_signed(functions["score"], "score", noise_at, dimension), stop


def make_signed(
    function: Compiled, role: str, noise_at: Compiled | None, dimension: int
) -> Compiled:
    """Return `sign` times the score or `stop`, corrected for continuity if given the noise."""
    number = numba_steps.as_number(function, role)
    if noise_at is None:
        return inlined(
            lambda sign, x, spare, steepest, t, shift, process, params: (
                sign * number(read_only(x), t, params)
            )
        )
    max_between_steps = numba_steps.make_max_between_steps(number, noise_at, dimension)

    @inlined
    def corrected(
        sign: float,
        x: Floats,
        spare: Floats,
        steepest: Floats,
        t: float,
        shift: float,
        process: Any,
        params: Any,
    ) -> float:
        """Return the greatest signed value that the path touches around this step."""
        value = sign * number(read_only(x), t, params)
        return max_between_steps(value, sign, x, spare, steepest, t, shift, process, params)

    return corrected


# These stand in for functions that a model lacks, since numba must find a type for every call.
_never_stop: Compiled = inlined(lambda sign, x, spare, steepest, t, shift, process, params: -1.0)
_no_importance: Compiled = inlined(lambda x, t, params: 0.0)
