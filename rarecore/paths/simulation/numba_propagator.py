"""Simulate a chain or a diffusion in one numba loop, with its `@compiled` functions inlined.

It follows the rules of `numpy_propagator.py`, for one particle at a time. `numba_heights.py` names
the arguments that the loop's parts pass along. benchmarks/path_speed.py measures the cost of
a step.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rarecore.jit import rng as jit_rng
from rarecore.jit.compiling import Keyless, inlined
from rarecore.jit.frozen_globals import FrozenGlobals
from rarecore.jit.intrinsics import borrow, rarely, scratch_vector
from rarecore.paths.processes import numba_steps
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.kernel_propagator import KernelPropagator
from rarecore.paths.simulation.loops import compile_loop
from rarecore.paths.simulation.numba_heights import fixed_settings, make_evaluate, make_fast_score
from rarecore.paths.simulation.numpy_propagator import NumpyPropagator
from rarecore.paths.simulation.particles import Columns, Particles, StageSpec
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import ModelError

_N_SCRATCH_VECTORS = 3  # For `x`, `spare` and `steepest`


class NumbaPropagator(KernelPropagator):
    """The `Propagator` for a chain or a diffusion whose functions are all `@compiled`."""

    _numpy_kind = NumpyPropagator

    def __init__(self, event_spec: EventSpec) -> None:
        process_data = event_spec.stepped_process.compiled_data(
            event_spec.process_params, event_spec.dt
        )
        super().__init__(event_spec, fixed_settings(event_spec), process_data)

    def _stage_arguments(self, spec: StageSpec, dimension: int) -> tuple[Any, ...]:
        """Return the scratch vectors, the level and the number of steps."""
        return np.empty((_N_SCRATCH_VECTORS, dimension)), float(spec.level), spec.steps

    def _compile(
        self, signature: tuple[Any, ...], dimension: int, frozen: tuple[FrozenGlobals, ...]
    ) -> Compiled:
        """Return the loop for arguments of these types."""
        event_spec = self._event_spec
        process = event_spec.stepped_process
        return _make_loop(
            process.compiled_step,
            tuple(event_spec.functions.items()),
            process.compiled_dimension(dimension),
            event_spec.continuous,
            event_spec.terminal,
            event_spec.last_step is not None,
            event_spec.sign,
            signature,
            frozen,
        )

    def _error(self, fault: Fault, particle: Particles) -> ModelError:
        """Return the error for a fault that the loop met at this one particle."""
        event_spec = self._event_spec
        state, time = particle.states[0], particle.steps[0] * event_spec.dt
        if fault == Fault.OVERFLOW:
            return event_spec.overflow_error(state, time)
        if fault == Fault.MAX_STEPS:
            return event_spec.max_steps_error(state)
        return event_spec.nan_error(fault.name.lower(), state, time)


@inlined
def _report(
    fault: Fault, row: int, x: Floats, step: int, states: Floats, steps: Integers
) -> tuple[int, int, int]:
    """Write the particle at fault to its row, and return what the loop does for it."""
    for i in range(len(x)):
        states[row, i] = x[i]
    steps[row] = step
    return fault.value, row, 0


@functools.lru_cache(maxsize=128)
def _make_loop(
    compiled_step: Callable[[Mapping[str, Compiled], int], Compiled],
    roles: tuple[tuple[str, Compiled], ...],
    dimension: int,
    continuous: bool,
    terminal: bool,
    has_horizon: bool,
    sign: float,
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
        has_horizon: Whether the event has one. Otherwise `max_steps` limits a path.
        sign: That of the score. As a constant, it costs the loop no multiplications.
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
    fast_score = Keyless(make_fast_score(functions, noise_at, dimension))

    def loop(
        before: Columns,
        rows: Integers,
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
        """Simulate these `rows` of `before` one by one, and write them to `after` and `peaks`.

        Return the fault, the row of `after` that holds the state at fault, and the steps taken.
        """
        old_states, old_steps, old_heights, old_scores = borrow(before)
        states, steps, heights, scores = borrow(after)
        rng = jit_rng.generator_of(generator)
        x = scratch_vector(scratch[0], dimension)
        spare = scratch_vector(scratch[1], dimension)
        steepest = scratch_vector(scratch[2], dimension)
        process_data = borrow(process)
        data = (process_data, borrow(params), borrow(importance_params))
        threshold, _, dt, shift, last_step, max_steps, has_fixed_start = settings
        # The settings again, with the sign as a constant
        rules = (threshold, sign, dt, shift, last_step, max_steps, has_fixed_start)
        fast_bound = min(level, threshold)  # A score below this does not stop the particle.
        width = dimension or len(x)  # As a constant, it makes flat indices faster than pairs.
        evaluations = 0
        for row in range(len(steps)):
            source = np.uint64(rows[row])
            step = old_steps[source]
            height = old_heights[source]
            best_score = old_scores[source]
            for i in range(width):
                x[i] = old_states.flat[np.uint64(rows[row] * width + i)]
            if rarely(math.isnan(height)):
                fault, height, best_score = evaluate_new(x, spare, steepest, 0, rules, data)
                if fault != Fault.NONE:
                    return _report(fault, row, x, step, states, steps)
            evaluations -= step
            peak = height
            fast_peak = -np.inf  # The greatest score on the fast path
            step_limit = step + stage_steps
            if not has_horizon:
                step_limit = min(step_limit, max(max_steps, step))
            fast_step_limit = min(step_limit, last_step)
            while step != step_limit and -np.inf < height < level:
                # Take one step or, on the fast path, all up to one that may stop the particle.
                while True:
                    fault = advance(x, spare, step * dt, dt, rng, process_data)
                    if rarely(fault != Fault.NONE):
                        return _report(fault, row, x, step, states, steps)
                    step += 1
                    if not has_fast_path or step >= fast_step_limit:
                        break
                    score = fast_score(x, spare, steepest, step, rules, data)
                    fast_peak = score if score > fast_peak else fast_peak
                    if rarely(not score < fast_bound):  # Written so that NaN leaves it too
                        break
                fault, height, score = evaluate(x, spare, steepest, step, rules, data)
                if rarely(fault != Fault.NONE):
                    return _report(fault, row, x, step, states, steps)
                best_score = score if score > best_score else best_score
                peak = height if height > peak else peak
            if not has_horizon and rarely(step >= max_steps) and -np.inf < height < level:
                return _report(Fault.MAX_STEPS, row, x, step, states, steps)
            for i in range(width):
                states.flat[np.uint64(row * width + i)] = x[i]
            evaluations += step
            steps[row] = step
            heights[row] = height
            scores[row] = max(best_score, fast_peak)
            peaks[row] = max(peak, fast_peak)
        return Fault.NONE.value, 0, evaluations

    constants = (compiled_step.__qualname__, dimension, continuous, terminal, has_horizon, sign)
    return compile_loop(loop, functions, signature, constants)
