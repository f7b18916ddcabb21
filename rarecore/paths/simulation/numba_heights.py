"""The rules of `heights.py` for one particle, as parts of a compiled loop.

The `make_*` functions each build a part for one model. Those parts pass these arguments along:

- `x`: the particle's state. `spare` and `steepest` are scratch vectors of the same length.
- `settings`: the tuple (threshold, sign, dt, shift, last_step, max_steps, has_fixed_start), where
  `shift` is `OVERSHOOT * sqrt(dt)`, and a limit that does not apply is `NO_STEP_LIMIT`.
- `data`: the tuple (process, params, importance_params). `process` is the process's
  `compiled_data`, and `params` is the last argument of the score and `stop`.
"""

import math
from typing import Any

import numpy as np

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import is_finite, rarely, read_only
from rarecore.paths.processes import numba_steps
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.processes.numba_values import as_number
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.particles import MAX_HEIGHT, NO_STEP_LIMIT, OVERSHOOT
from rarecore.util.arrays import Floats


def fixed_settings(event_spec: EventSpec) -> tuple[Any, ...]:
    """Return all of `settings` but the threshold, which a stage may replace."""
    return (
        event_spec.sign,
        event_spec.dt,
        OVERSHOOT * math.sqrt(event_spec.dt),
        min(event_spec.last_step or NO_STEP_LIMIT, NO_STEP_LIMIT),
        event_spec.max_steps if event_spec.last_step is None else NO_STEP_LIMIT,
        not callable(event_spec.process.start),
    )


def make_evaluate(
    functions: dict[str, Compiled], noise_at: Compiled | None, dimension: int, terminal: bool
) -> Compiled:
    """Return the counterpart of `heights.evaluate` for one particle."""
    score, stop = _make_score_and_stop(functions, noise_at, dimension)
    has_importance = "importance" in functions
    importance = make_importance(functions)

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
        if rarely(math.isnan(height)):
            return Fault.SCORE, 0.0, 0.0
        stop_value = stop(1.0, x, spare, steepest, t, shift, process, params)
        if rarely(not stop_value < 0):
            if math.isnan(stop_value):
                return Fault.STOP, 0.0, 0.0
            fault = Fault.STOPPED_AT_START if step == 0 and has_fixed_start else Fault.NONE
            return fault, -np.inf, -np.inf
        if rarely(step >= last_step):
            return Fault.NONE, np.inf if height >= threshold else -np.inf, height
        if not terminal and rarely(height >= threshold):
            return Fault.NONE, np.inf, height
        counted = -np.inf if terminal else height
        if has_importance:
            height = importance(read_only(x), t, importance_params)
        if rarely(not is_finite(height)):
            if math.isnan(height):
                return Fault.IMPORTANCE, 0.0, 0.0
            height = math.copysign(MAX_HEIGHT, height)
        return Fault.NONE, height, counted

    return evaluate


def make_importance(functions: dict[str, Compiled]) -> Compiled:
    """Return the importance function as one that gives a float, or a stand-in if there is none."""
    if "importance" not in functions:
        return _no_importance
    return as_number(functions["importance"], "importance")


def make_fast_score(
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
    number = as_number(function, role)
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
