"""Move particles in one numba loop, into which the model's `@compiled` functions are inlined."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numba
import numpy as np
from numpy.typing import NDArray

from rarecore.jit import rng as draws
from rarecore.jit.cache_keys import kernel_key
from rarecore.jit.compiling import Keyless, explaining_numba, inlined, kernel
from rarecore.jit.intrinsics import borrow, read_only, scratch_vector
from rarecore.paths.processes import numba_steps as pieces
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.numpy_propagator import NumpyPropagator
from rarecore.paths.simulation.particles import (
    HIGHEST,
    NEVER,
    OVERSHOOT,
    Columns,
    Floats,
    Particles,
    Propagated,
    StageSpec,
)
from rarecore.util import clock
from rarecore.util.errors import ModelError


class NumbaPropagator:
    in_turn = True

    def __init__(self, event_spec: EventSpec) -> None:
        self._event_spec = event_spec
        process = event_spec.process
        self._process = process.compiled_data(event_spec.process_params, event_spec.dt)
        self._limits = (
            event_spec.sign,
            event_spec.dt,
            OVERSHOOT * math.sqrt(event_spec.dt),
            NEVER if event_spec.last_step is None else event_spec.last_step,
            event_spec.max_steps if event_spec.last_step is None else NEVER,
            not callable(process.start),
        )
        self._loop: Compiled | None = None

    def __call__(
        self, particles: Particles, leg: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        before, moved = tuple(map(_of_one_type, particles.columns)), particles.blank()
        peaks = np.empty(len(moved))
        scratch = np.empty((3, moved.states.shape[1]))
        event_spec = self._event_spec
        threshold = event_spec.threshold if leg.threshold is None else leg.threshold
        arguments = (
            *(before, moved.columns, peaks, scratch),
            *(float(leg.level), leg.steps, draws.handle(rng), (float(threshold), *self._limits)),
            *(self._process, event_spec.event_params, event_spec.guide_params),
        )
        if self._loop is None:
            self._loop = self._compile(arguments, dimension=scratch.shape[1])
        try:
            fault, row, evaluations = self._loop(*arguments)
        except pieces.WrongShapeError:
            fault, row = Fault.SHAPE, 0
        except IndexError as error:
            raise ModelError(
                "A @compiled function indexed past the end of an array. x is one particle's "
                f"state, of shape ({scratch.shape[1]},); check the indices into it and into params."
            ) from error
        if fault != Fault.NONE:
            self._report(Fault(fault), moved.states[row], moved.steps[row], particles, rng)
        return Propagated(moved, peaks, evaluations)

    def _compile(self, arguments: tuple[Any, ...], dimension: int) -> Compiled:
        event_spec = self._event_spec
        dimension = event_spec.process.compiled_dimension(dimension)
        signature = tuple(map(numba.typeof, arguments))
        with clock.uncharged(), explaining_numba():
            roles = tuple(event_spec.functions.items())
            return _fuse(
                event_spec.process.compiled_step,
                roles,
                dimension,
                event_spec.continuous,
                event_spec.terminal,
                signature,
            )

    def _report(
        self, fault: Fault, state: Floats, step: int, batch: Particles, rng: np.random.Generator
    ) -> NoReturn:
        event_spec = self._event_spec
        if fault == Fault.SHAPE:
            # The batched calls check each function's shape, and name the one at fault.
            NumpyPropagator(event_spec)(batch[:1], StageSpec(level=math.inf, guide="model"), rng)
            raise ModelError("A @compiled function returned the wrong shape for some states.")
        if fault == Fault.OVERFLOW:
            raise event_spec.overflow(state, step * event_spec.dt)
        if fault == Fault.ENDLESS:
            raise event_spec.endless(state)
        if fault == Fault.STOPPED_AT_START:
            raise event_spec.stopped_at_start(state)
        raise event_spec.not_a_number(fault.name.lower(), state, step * event_spec.dt)


def _of_one_type(column: NDArray[Any]) -> NDArray[Any]:
    """numba would compile the loop again for a strided or a read-only array."""
    return column if column.flags.carray else column.copy()


@functools.lru_cache(maxsize=128)
def _fuse(
    compiled_step: Callable[[Mapping[str, Compiled], int], Compiled],
    roles: tuple[tuple[str, Compiled], ...],
    dimension: int,
    continuous: bool,
    terminal: bool,
    signature: tuple[Any, ...],
) -> Compiled:
    """The loop for these functions. Numbers are its data, so a sweep compiles it once."""
    functions = dict(roles)
    noise_at = pieces.coefficient(functions.get("noise"), position=2)
    advance = Keyless(compiled_step(functions, dimension))
    first_look = look = Keyless(_look(functions, None, dimension, terminal))
    if continuous:
        look = Keyless(_look(functions, noise_at, dimension, terminal))
    # Where the score guides a hitting event, most steps need one comparison and no full look.
    coasts = not terminal and "importance" not in functions
    glance = Keyless(_glance(functions, noise_at if continuous else None, dimension))

    def loop(
        before: Columns,
        after: Columns,
        peaks: Floats,
        scratch: Floats,
        level: float,
        allowed: int,
        generator: tuple[int, int],
        limits: Any,
        process: Any,
        params: Any,
        guide_params: Any,
    ) -> tuple[int, int, int]:
        """Returns the fault, the row that it left at the faulty input, and the steps taken."""
        states, steps, heights, scores = after
        rng = draws.generator_of(generator)
        x = scratch_vector(scratch[0], dimension)
        spare = scratch_vector(scratch[1], dimension)
        steepest = scratch_vector(scratch[2], dimension)
        process_data = borrow(process)
        data = (process_data, borrow(params), borrow(guide_params))
        bar, dt, last_step, cap = min(level, limits[0]), limits[2], limits[4], limits[5]
        fault, evaluations = Fault.NONE, 0
        for row in range(len(steps)):
            step, height, best = before[1][row], before[2][row], before[3][row]
            for i in range(len(x)):
                x[i] = before[0][row, i]
            if math.isnan(height):
                fault, height, best = first_look(x, spare, steepest, 0, limits, data)
            peak, coasted, until = height, -np.inf, min(step + allowed, cap)
            end = min(until, last_step)
            while fault == Fault.NONE and -np.inf < height < level:
                if step >= until:
                    fault = Fault.ENDLESS if step >= cap else Fault.NONE
                    break
                while True:
                    fault = advance(x, spare, step * dt, dt, rng, process_data)
                    if fault != Fault.NONE:
                        break
                    step += 1
                    if not coasts or step >= end:
                        break
                    score = glance(x, spare, steepest, step, limits, data)
                    if not score < bar:
                        break
                    coasted = score if score > coasted else coasted
                if fault != Fault.NONE:
                    break
                fault, height, score = look(x, spare, steepest, step, limits, data)
                best = score if score > best else best
                peak = height if height > peak else peak
            for i in range(len(x)):
                states[row, i] = x[i]
            evaluations += step - before[1][row]
            steps[row], heights[row] = step, height
            scores[row], peaks[row] = max(best, coasted), max(peak, coasted)
            if fault != Fault.NONE:
                return fault.value, row, evaluations
        return Fault.NONE.value, 0, evaluations

    key = kernel_key(list(functions.values()), signature)
    fused: Any = kernel(
        loop,
        key
        and repr(
            (key, compiled_step.__qualname__, list(functions), dimension, continuous, terminal)
        ),
    )
    fused.compile(signature)
    return fused


def _look(
    functions: dict[str, Compiled], noise_at: Compiled | None, dimension: int, terminal: bool
) -> Compiled:
    """One particle's `NumpyPropagator._look`."""
    score, stop = _boundaries(functions, noise_at, dimension)
    guided = "importance" in functions
    importance = pieces.as_number(functions["importance"], "importance") if guided else _flat

    @inlined
    def look(
        x: Floats,
        spare: Floats,
        steepest: Floats,
        step: int,
        limits: Any,
        data: Any,
    ) -> tuple[Fault, float, float]:
        threshold, sign, dt, reach, last_step, _, fixed_start = limits
        process, params, guide_params = data
        t = step * dt
        height = score(sign, x, spare, steepest, t, reach, process, params)
        if math.isnan(height):
            return Fault.SCORE, 0.0, 0.0
        stopping = stop(1.0, x, spare, steepest, t, reach, process, params)
        if math.isnan(stopping):
            return Fault.STOP, 0.0, 0.0
        if stopping >= 0:
            fault = Fault.STOPPED_AT_START if step == 0 and fixed_start else Fault.NONE
            return fault, -np.inf, -np.inf
        counted = -np.inf if terminal and step < last_step else height
        if counted >= threshold:
            return Fault.NONE, np.inf, counted
        if step >= last_step:
            return Fault.NONE, -np.inf, counted
        if guided:
            height = importance(read_only(x), t, guide_params)
            if math.isnan(height):
                return Fault.IMPORTANCE, 0.0, 0.0
        if guided or terminal:
            height = height if height < HIGHEST else HIGHEST
        return Fault.NONE, height if height > -HIGHEST else -HIGHEST, counted

    return look


def _glance(functions: dict[str, Compiled], noise_at: Compiled | None, dimension: int) -> Compiled:
    """The signed score, or NaN if `stop` needs a look."""
    score, stop = _boundaries(functions, noise_at, dimension)

    @inlined
    def glance(
        x: Floats, spare: Floats, steepest: Floats, step: int, limits: Any, data: Any
    ) -> float:
        sign, t, reach = limits[1], step * limits[2], limits[3]
        if stop(1.0, x, spare, steepest, t, reach, data[0], data[1]) < 0:
            return score(sign, x, spare, steepest, t, reach, data[0], data[1])
        return np.nan

    return glance


def _boundaries(
    functions: dict[str, Compiled], noise_at: Compiled | None, dimension: int
) -> tuple[Compiled, Compiled]:
    stop = _boundary(functions["stop"], "stop", noise_at, dimension) if "stop" in functions else _go
    return _boundary(functions["score"], "score", noise_at, dimension), stop


def _boundary(function: Compiled, role: str, noise_at: Compiled | None, dimension: int) -> Compiled:
    """The signed score or `stop`. Given the noise, it is corrected to continuous time."""
    number = pieces.as_number(function, role)
    if noise_at is None:
        return inlined(
            lambda sign, x, spare, steepest, t, reach, process, params: (
                sign * number(read_only(x), t, params)
            )
        )
    furthest = pieces.furthest(number, noise_at, dimension)

    @inlined
    def corrected(
        sign: float,
        x: Floats,
        spare: Floats,
        steepest: Floats,
        t: float,
        reach: float,
        process: Any,
        params: Any,
    ) -> float:
        value = sign * number(read_only(x), t, params)
        return furthest(value, sign, x, spare, steepest, t, reach, process, params)

    return corrected


_go = inlined(lambda sign, x, spare, steepest, t, reach, process, params: -1.0)
_flat = inlined(lambda x, t, params: 0.0)
