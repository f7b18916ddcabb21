"""The heights and scores of a batch in one kernel, for an event whose functions are `@compiled`."""

import functools
import math
from typing import Any

import numba
import numpy as np

from rarecore.jit.compiling import Keyless, explaining_numba, is_compiled
from rarecore.jit.frozen_globals import FrozenGlobals, refresh
from rarecore.jit.intrinsics import borrow, scratch_vector
from rarecore.paths.draws.compiled_draws import DOMAIN_ERRORS
from rarecore.paths.processes import numba_steps
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.processes.numba_values import WrongShapeError
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.heights import evaluate
from rarecore.paths.simulation.loops import as_kernel_array, compile_loop
from rarecore.paths.simulation.numba_heights import fixed_settings, make_evaluate, make_signed
from rarecore.util import clock
from rarecore.util.arrays import Floats, Integers


def has_compiled_heights(event_spec: EventSpec) -> bool:
    """Return whether all the functions on which a height depends are `@compiled`."""
    return all(map(is_compiled, _event_functions(event_spec).values()))


class CompiledHeights:
    """Evaluates a batch by the numba propagator's rules. Its first call compiles or loads."""

    def __init__(self, event_spec: EventSpec) -> None:
        self._event_spec = event_spec
        self._functions = _event_functions(event_spec)
        process = ()
        if event_spec.continuous:
            process = event_spec.stepped_process.compiled_data(
                event_spec.process_params, event_spec.dt
            )
        has_fixed_start = False  # `LatentModel` itself refuses a `stop` that holds at the start.
        self._constants = (
            (float(event_spec.threshold), *fixed_settings(event_spec)[:-1], has_fixed_start),
            process,
            event_spec.event_params,
            event_spec.importance_params if event_spec.importance else (),
        )
        self._loop: Compiled | None = None
        self._globals: tuple[FrozenGlobals, ...] = ()

    def __call__(
        self, x: Floats, steps: Integers, is_corrected: bool, needs_heights: bool, strict: bool
    ) -> tuple[Floats, Floats]:
        """Return the heights, which are set only if `needs_heights`, and the signed scores.

        A row at fault is NaN in both, or raises `ModelError` if `strict`.
        """
        event_spec = self._event_spec
        results = np.empty((2, len(x)))
        progress = np.zeros(1, np.int64)
        arguments = (
            as_kernel_array(x, np.float64),
            as_kernel_array(steps, np.int64),
            results,
            np.empty((3, x.shape[1])),
            progress,
            (is_corrected, needs_heights, strict),
            *self._constants,
        )
        frozen = tuple(map(refresh, self._functions.values()))
        if self._loop is None or frozen != self._globals:
            with clock.uncharged(), explaining_numba():
                self._loop = _make_loop(
                    tuple(self._functions.items()),
                    event_spec.stepped_process.compiled_dimension(x.shape[1]),
                    event_spec.continuous,
                    event_spec.terminal,
                    tuple(map(numba.typeof, arguments)),
                    frozen,
                )
            self._globals = frozen
        while True:
            try:
                fault = self._loop(*arguments)
                break
            except WrongShapeError:  # The batch functions name the one at fault.
                calls = BatchFunctions(event_spec, lenient=True)
                evaluate(event_spec, calls, x, steps, event_spec.threshold, False)
                raise event_spec.varying_shape_error() from None
            except DOMAIN_ERRORS as error:
                if strict and isinstance(error, IndexError):
                    raise event_spec.index_error(x.shape[1]) from error
                if strict:
                    raise
                results[:, progress[0]] = np.nan
                progress += 1
        if fault:
            row = progress[0]
            raise event_spec.nan_error(
                Fault(fault).name.lower(), x[row], steps[row] * event_spec.dt
            )
        return results[0], results[1]


def _event_functions(event_spec: EventSpec) -> dict[str, Compiled]:
    """Return the functions on which a height depends, by role."""
    roles = ("score", "stop", "importance", "noise" if event_spec.continuous else None)
    return {role: function for role, function in event_spec.functions.items() if role in roles}


@functools.lru_cache(maxsize=128)
def _make_loop(
    roles: tuple[tuple[str, Compiled], ...],
    dimension: int,
    continuous: bool,
    terminal: bool,
    signature: tuple[Any, ...],
    frozen: tuple[FrozenGlobals, ...],
) -> Compiled:
    """Return the kernel. The arguments are those of its namesake in `numba_propagator.py`."""
    functions = dict(roles)
    evaluate_plain = evaluate_corrected = Keyless(
        make_evaluate(functions, None, dimension, terminal)
    )
    score_plain = score_corrected = Keyless(
        make_signed(functions["score"], "score", None, dimension)
    )
    if continuous:
        noise_at = numba_steps.make_coefficient(functions.get("noise"), numba_steps.NOISE_INDEX)
        evaluate_corrected = Keyless(make_evaluate(functions, noise_at, dimension, terminal))
        score_corrected = Keyless(make_signed(functions["score"], "score", noise_at, dimension))

    def loop(
        states: Floats,
        steps: Integers,
        results: Floats,
        scratch: Floats,
        progress: Integers,
        options: tuple[bool, bool, bool],
        settings: Any,
        process: Any,
        params: Any,
        importance_params: Any,
    ) -> int:
        """Evaluate the rows from `progress[0]` on into `results`. Return any fault."""
        is_corrected, needs_heights, strict = options
        x = scratch_vector(scratch[0], dimension)
        spare = scratch_vector(scratch[1], dimension)
        steepest = scratch_vector(scratch[2], dimension)
        data = (borrow(process), borrow(params), borrow(importance_params))
        _, sign, dt, shift, _, _, _ = settings
        for row in range(progress[0], len(steps)):
            progress[0] = row
            step = steps[row]
            for i in range(len(x)):
                x[i] = states[row, i]
            fault, height, score = Fault.NONE, 0.0, -np.inf
            if needs_heights and continuous and is_corrected:
                fault, height, score = evaluate_corrected(x, spare, steepest, step, settings, data)
            elif needs_heights:
                fault, height, score = evaluate_plain(x, spare, steepest, step, settings, data)
            if score == -np.inf:  # It does not count yet, or has not been found.
                t = step * dt
                if continuous and is_corrected:
                    score = score_corrected(sign, x, spare, steepest, t, shift, data[0], data[1])
                else:
                    score = score_plain(sign, x, spare, steepest, t, shift, data[0], data[1])
                fault = Fault.SCORE if math.isnan(score) else fault
            if fault != Fault.NONE:
                if strict:
                    return fault.value
                height = score = np.nan
            results[0, row] = height
            results[1, row] = score
        return Fault.NONE.value

    return compile_loop(loop, functions, signature, (dimension, continuous, terminal))
