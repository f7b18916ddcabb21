"""Simulate a jump process in one numba loop, with its `@compiled` functions inlined.

It follows the rules of `numpy_jumps.py`, for one particle at a time. It evaluates a particle by the
parts in `numba_heights.py`, which take the time as a number of steps: here a real number, of steps
of length 1. benchmarks/jump_speed.py measures the cost of a jump.
"""

import functools
import math
from typing import Any

import numpy as np

from rarecore.jit import rng as jit_rng
from rarecore.jit.compiling import Keyless, inlined
from rarecore.jit.frozen_globals import FrozenGlobals
from rarecore.jit.intrinsics import borrow, long_scratch_vector, rarely, read_only, shape_of
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.direct_method import accumulate, choose
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.processes.numba_values import count_rows
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.kernel_propagator import KernelPropagator
from rarecore.paths.simulation.loops import compile_loop
from rarecore.paths.simulation.numba_heights import make_evaluate, make_importance
from rarecore.paths.simulation.numpy_jumps import NumpyJumpPropagator
from rarecore.paths.simulation.particles import MAX_HEIGHT, JumpParticles, StageSpec
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import ModelError


class NumbaJumpPropagator(KernelPropagator):
    """The `Propagator` for a jump process whose functions are all `@compiled`."""

    _numpy_kind = NumpyJumpPropagator

    def __init__(self, event_spec: EventSpec) -> None:
        dt = 1.0
        shift = 0.0  # Nothing happens between jumps, so there is no continuity correction.
        limits = event_spec.horizon, event_spec.max_jumps
        settings = (event_spec.sign, dt, shift, *limits, not callable(event_spec.process.start))
        super().__init__(event_spec, settings, (event_spec.process_params, event_spec.changes))

    def _stage_arguments(self, spec: StageSpec, dimension: int) -> tuple[Any, ...]:
        """Return room for a state and for its rates, the level, the steps and the last time."""
        scratch = np.empty(dimension), np.empty(len(self._event_spec.changes))
        return scratch, float(spec.level), spec.steps, float(spec.until)

    def _compile(
        self, signature: tuple[Any, ...], dimension: int, frozen: tuple[FrozenGlobals, ...]
    ) -> Compiled:
        """Return the loop for arguments of these types."""
        event_spec = self._event_spec
        roles = tuple(event_spec.functions.items())
        n_jumps = len(event_spec.changes)
        return _make_loop(roles, n_jumps, dimension, event_spec.terminal, signature, frozen)

    def _error(self, fault: Fault, particle: JumpParticles) -> ModelError:
        """Return the error for a fault that the loop met at this one particle."""
        event_spec = self._event_spec
        state, time = particle.states[0], particle.times[0]
        if fault == Fault.RATES:  # This call raises an error that says what is wrong with them.
            BatchFunctions(event_spec).rates(particle.states, particle.jump_times)
        if fault == Fault.MAX_STEPS:
            return event_spec.max_jumps_error(state, time, particle.steps[0])
        return event_spec.nan_error(fault.name.lower(), state, time)


def _make_total_rate(rates_at: Compiled, n_jumps: int) -> Compiled:
    """Return the function that calls the user's rates, and sums them."""

    @inlined
    def total_rate(x: Floats, t: float, params: Any, cumulative: Floats) -> float:
        """Write the rates' running sums. Return their total, or NaN if they are not valid."""
        rates = rates_at(read_only(x), t, params)
        if len(shape_of(rates)) > 1 or count_rows(rates, 1) != n_jumps:
            return np.nan
        return accumulate(rates, cumulative, n_jumps)

    return total_rate


@functools.lru_cache(maxsize=128)
def _make_loop(
    roles: tuple[tuple[str, Compiled], ...],
    n_jumps: int,
    dimension: int,
    terminal: bool,
    signature: tuple[Any, ...],
    frozen: tuple[FrozenGlobals, ...],
) -> Compiled:
    """Return the loop for a model whose `changes` have the shape (n_jumps, dimension).

    The other arguments are those of the function of this name in `numba_propagator.py`.
    """
    functions = dict(roles)
    total_rate = Keyless(_make_total_rate(functions["rates"], n_jumps))
    evaluate = Keyless(make_evaluate(functions, None, dimension, terminal))
    importance = Keyless(make_importance(functions))
    has_importance = "importance" in functions

    def loop(
        before: Any,
        rows: Integers,
        after: Any,
        peaks: Floats,
        scratch: tuple[Floats, Floats],
        level: float,
        stage_steps: int,
        until: float,
        generator: tuple[int, int],
        settings: Any,
        process: Any,
        params: Any,
        importance_params: Any,
    ) -> tuple[int, int, int]:
        """Simulate these `rows` of `before` one by one, and write them to `after` and `peaks`.

        Return the fault, the row of `after` that holds the state at fault, and the steps taken.
        """
        old_states, old_steps, old_heights, old_scores, old_times, old_jump_times = before
        states, steps, heights, scores, times, jump_times = after
        rng = jit_rng.generator_of(generator)
        x = long_scratch_vector(scratch[0], dimension)
        cumulative = long_scratch_vector(scratch[1], n_jumps)
        process_params, changes = borrow(process)
        data = ((), borrow(params), borrow(importance_params))
        _, _, _, _, horizon, max_jumps, _ = settings
        end = min(until, horizon)
        fault = Fault.NONE
        evaluations = 0
        for row in range(len(steps)):
            source = np.uint64(rows[row])
            step = old_steps[source]
            height = old_heights[source]
            best_score = old_scores[source]
            t = old_times[source]
            jump_time = old_jump_times[source]
            for i in range(dimension):
                x[i] = old_states[source, i]
            if math.isnan(height):
                fault, height, best_score = evaluate(x, x, x, 0.0, settings, data)
            peak = height
            last_step = step + stage_steps
            while fault == Fault.NONE and -np.inf < height < level and t < end and step < last_step:
                if rarely(step >= max_jumps):
                    fault = Fault.MAX_STEPS
                    break
                total = total_rate(x, jump_time, process_params, cumulative)
                if rarely(not total < np.inf):
                    fault = Fault.RATES
                    break
                step += 1
                t += rng.standard_exponential() / total
                if rarely(not t < end):  # Written so that 0 / 0 is no jump either
                    t = end
                    if end == np.inf:  # The state has no way out.
                        height = -np.inf
                        break
                    if end < horizon:  # The score and `stop` are not looked at here.
                        if has_importance:
                            height = importance(read_only(x), t, data[2])
                            fault = Fault.IMPORTANCE if math.isnan(height) else Fault.NONE
                            height = min(max(height, -MAX_HEIGHT), MAX_HEIGHT)
                        break
                else:
                    jump = choose(cumulative, n_jumps, rng.random())
                    for i in range(dimension):
                        x[i] += changes[jump, i]
                    jump_time = t
                fault, height, score = evaluate(x, x, x, t, settings, data)
                best_score = score if score > best_score else best_score
                peak = height if height > peak else peak
            for i in range(dimension):
                states[row, i] = x[i]
            evaluations += step - old_steps[source]
            steps[row] = step
            heights[row] = height
            scores[row] = best_score
            times[row] = t
            jump_times[row] = jump_time
            peaks[row] = max(peak, height)
            if fault != Fault.NONE:
                return fault.value, row, evaluations
        return Fault.NONE.value, 0, evaluations

    return compile_loop(loop, functions, signature, (n_jumps, dimension, terminal))
