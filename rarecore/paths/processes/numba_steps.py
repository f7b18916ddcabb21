"""The parts of the numba propagator's loop that depend on the process, each for one particle.

Each `make_*` function closes over a model's `@compiled` functions and the dimension, so that the
compiler inlines the former and unrolls loops over the latter. In what they return, `x` is the
particle's state, `spare` and `steepest` are scratch vectors of the same length, and `process` is
the tuple from `SteppedProcess.compiled_data`.
"""

import enum
import math
from typing import Any

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import is_finite, item_of, rarely, read_only, shape_of
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_values import (
    add_noise,
    all_finite,
    count_rows,
    count_sources,
    is_strided,
)
from rarecore.util.arrays import Floats

# The places in `process`. A chain has only the first.
_PARAMS_INDEX = 0
DRIFT_INDEX = 1
NOISE_INDEX = 2
_SQRT_DT_INDEX = 3


class Fault(enum.IntEnum):
    """Why the compiled loop gave up.

    The members from `STEP` to `IMPORTANCE` name the function that returned NaN. Their names, in
    lower case, go into the error message.
    """

    NONE = 0
    STEP = 1
    DRIFT = 2
    NOISE = 3
    SCORE = 4
    STOP = 5
    IMPORTANCE = 6
    OVERFLOW = 7
    MAX_STEPS = 8
    STOPPED_AT_START = 9
    SHAPE = 10
    RATES = 11


def make_chain_step(step: Compiled, fixed_dimension: int) -> Compiled:
    """Return a chain's step with its checks. A `fixed_dimension` of 0 takes any state."""

    @inlined
    def advance(x: Floats, spare: Floats, t: int, dt: int, rng: Any, process: Any) -> Fault:
        """Replace `x` by the next state, unless there is a fault."""
        dimension = fixed_dimension or len(x)
        for i in range(dimension):  # The step may write to x, whose old value an error shows.
            spare[i] = x[i]
        moved = step(x, t, rng, process[_PARAMS_INDEX])
        shape = shape_of(moved)
        if rarely(len(shape) > 1 or count_rows(moved, 1) != dimension):
            return Fault.SHAPE
        has_nan = False
        for i in range(dimension):
            has_nan |= math.isnan(item_of(moved, i))
        if rarely(has_nan):
            for i in range(dimension):
                x[i] = spare[i]
            return Fault.STEP
        if is_strided(moved):  # It may be a view of x in another order, such as x[::-1].
            for i in range(dimension):
                spare[i] = item_of(moved, i)
        for i in range(dimension):
            x[i] = spare[i] if is_strided(moved) else item_of(moved, i)
        return Fault.NONE

    return advance


def make_euler_step(drift_at: Compiled, noise_at: Compiled, dimension: int) -> Compiled:
    """Return a diffusion's Euler-Maruyama step, with its checks."""

    @inlined
    def advance(x: Floats, spare: Floats, t: float, dt: float, rng: Any, process: Any) -> Fault:
        """Replace `x` by x + drift dt + noise sqrt(dt) z, unless there is a fault."""
        drift = drift_at(read_only(x), t, process)
        noise = noise_at(read_only(x), t, process)
        if len(shape_of(drift)) > 1 or len(shape_of(noise)) > 2:
            return Fault.SHAPE
        if count_rows(drift, dimension) != dimension or count_rows(noise, dimension) != dimension:
            return Fault.SHAPE
        for i in range(dimension):
            spare[i] = x[i] + item_of(drift, i) * dt
        for source in range(count_sources(noise, dimension)):
            add_noise(spare, noise, source, process[_SQRT_DT_INDEX] * rng.standard_normal())
        for i in range(dimension):
            if rarely(not is_finite(spare[i])):  # The cause is sought only now, for speed.
                if not math.isfinite(item_of(drift, i)):
                    return Fault.DRIFT
                return Fault.OVERFLOW if all_finite(noise) else Fault.NOISE
        for i in range(dimension):
            x[i] = spare[i]
        return Fault.NONE

    return advance


def make_coefficient(function: Compiled | None, index: int) -> Compiled:
    """Return the drift or the noise as a function. A constant one is read from `process[index]`."""
    if function is None:
        return inlined(lambda x, t, process: process[index])
    return inlined(lambda x, t, process: function(x, t, process[_PARAMS_INDEX]))


def make_max_between_steps(function: Compiled, noise_at: Compiled, dimension: int) -> Compiled:
    """Return the continuity correction, which `simulation/heights.py` explains."""

    @inlined
    def max_between_steps(
        value: float,
        sign: float,
        x: Floats,
        spare: Floats,
        steepest: Floats,
        t: float,
        shift: float,
        process: Any,
        params: Any,
    ) -> float:
        """Return the greatest of `value` and the signed function at the probes around `x`."""
        noise = noise_at(read_only(x), t, process)
        if count_rows(noise, dimension) != dimension:
            return value  # The next step reports it.
        n_sources = count_sources(noise, dimension)
        squares = 0.0
        if n_sources > 1:
            for i in range(dimension):
                steepest[i] = 0.0
        for source in range(n_sources):
            slope = 0.0
            for direction in (1.0, -1.0):
                for i in range(dimension):
                    spare[i] = x[i]
                add_noise(spare, noise, source, direction * shift)
                probed = sign * function(read_only(spare), t, params)
                value = probed if probed > value else value
                slope += direction * probed
            if n_sources > 1 and math.isfinite(slope):
                add_noise(steepest, noise, source, slope)
                squares += slope * slope
        if squares > 0:
            scale = shift / math.sqrt(squares)
            for i in range(dimension):
                spare[i] = x[i] + scale * steepest[i]
            probed = sign * function(read_only(spare), t, params)
            value = probed if probed > value else value
        return value

    return max_between_steps
