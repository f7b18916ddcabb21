"""The parts of the numba propagator's loop that depend on the process, each for one particle.

Each `make_*` function closes over a model's `@compiled` functions and the dimension, so that the
compiler inlines the former and unrolls loops over the latter. In what they return, `x` is the
particle's state, `spare` and `steepest` are scratch vectors of the same length, and `process` is
the tuple from `Process.compiled_data`.
"""

import enum
import math
from typing import Any

from numba import types
from numba.extending import overload

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import is_finite, item_of, rarely, read_only, shape_of
from rarecore.paths.processes.base import Compiled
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
        if _is_strided(moved):  # It may be a view of x in another order, such as x[::-1].
            for i in range(dimension):
                spare[i] = item_of(moved, i)
        for i in range(dimension):
            x[i] = spare[i] if _is_strided(moved) else item_of(moved, i)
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
        for source in range(_count_sources(noise, dimension)):
            _add_noise(spare, noise, source, process[_SQRT_DT_INDEX] * rng.standard_normal())
        for i in range(dimension):
            if rarely(not is_finite(spare[i])):  # The cause is sought only now, for speed.
                if not math.isfinite(item_of(drift, i)):
                    return Fault.DRIFT
                return Fault.OVERFLOW if _is_finite(noise) else Fault.NOISE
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
        n_sources = _count_sources(noise, dimension)
        squares = 0.0
        if n_sources > 1:
            for i in range(dimension):
                steepest[i] = 0.0
        for source in range(n_sources):
            slope = 0.0
            for direction in (1.0, -1.0):
                for i in range(dimension):
                    spare[i] = x[i]
                _add_noise(spare, noise, source, direction * shift)
                probed = sign * function(read_only(spare), t, params)
                value = probed if probed > value else value
                slope += direction * probed
            if n_sources > 1 and math.isfinite(slope):
                _add_noise(steepest, noise, source, slope)
                squares += slope * slope
        if squares > 0:
            scale = shift / math.sqrt(squares)
            for i in range(dimension):
                spare[i] = x[i] + scale * steepest[i]
            probed = sign * function(read_only(spare), t, params)
            value = probed if probed > value else value
        return value

    return max_between_steps


def as_number(function: Compiled, role: str) -> Compiled:
    """Wrap the score, `stop` or the importance, so that it gives a float whatever its own type."""
    if role == "stop":
        return inlined(lambda x, t, params: _as_stop_value(function(x, t, params)))
    return inlined(lambda x, t, params: _as_float(function(x, t, params)))


class WrongShapeError(Exception):
    """A function did not return one number. Compiled code cannot format a message for it."""


@inlined
def _as_float(value: Any) -> float:
    """Return the one number that the value holds, or raise `WrongShapeError`."""
    if _size(value) != 1:
        raise WrongShapeError
    return item_of(value, 0)


@inlined
def _as_stop_value(value: Any) -> float:
    """Return what `stop` gave as a float, with 1 for True and -1 for False."""
    return (1.0 if _as_float(value) else -1.0) if _is_boolean(value) else _as_float(value)


@inlined
def _is_finite(value: Any) -> bool:
    """Return whether every item of the value is finite."""
    for index in range(_size(value)):  # noqa: SIM110 (numba has no generators here)
        if not math.isfinite(item_of(value, index)):
            return False
    return True


# A user's function may return a number, a tuple, a list or an array. The functions below take any
# of those. They exist in compiled code only, where the overload for the type supplies the body.


def _size(value: Any) -> int:
    """Return the number of items in the value."""
    raise NotImplementedError


def count_rows(value: Any, if_number: int) -> int:
    """Return the length of the value's first axis, or `if_number` if it has none."""
    raise NotImplementedError


def _is_boolean(value: Any) -> bool:
    """Return whether the value is a boolean, or an array of them."""
    raise NotImplementedError


def _is_strided(value: Any) -> bool:
    """Return whether the value is an array whose items need not lie in order in memory."""
    raise NotImplementedError


def _count_sources(noise: Any, dimension: int) -> int:
    """Return the number of independent Brownian motions."""
    raise NotImplementedError


def _add_noise(x: Floats, noise: Any, source: int, amount: float) -> None:
    """Displace `x` by an amount of one source of noise."""
    raise NotImplementedError


_INLINE = {"forceinline": True}
_SEQUENCES = (types.BaseTuple, types.List)


def _ndim(kind: Any) -> int:
    """Return the number of axes of a numba type: 0 for a number, and 1 for a tuple or a list."""
    return kind.ndim if isinstance(kind, types.Array) else int(isinstance(kind, _SEQUENCES))


@overload(_size, jit_options=_INLINE, strict=False)
def _size_for(value: Any) -> Compiled:
    """Return the body of `_size` for this type."""
    if isinstance(value, types.Array):
        return lambda value: value.size
    return (lambda value: len(value)) if _ndim(value) else (lambda value: 1)


@overload(count_rows, jit_options=_INLINE, strict=False)
def _count_rows_for(value: Any, if_number: Any) -> Compiled:
    """Return the body of `count_rows` for this type."""
    if _ndim(value):
        return lambda value, if_number: len(value)
    return lambda value, if_number: if_number


@overload(_is_boolean, jit_options=_INLINE, strict=False)
def _is_boolean_for(value: Any) -> Compiled:
    """Return the body of `_is_boolean` for this type."""
    answer = isinstance(getattr(value, "dtype", value), types.Boolean)
    return lambda value: answer


@overload(_is_strided, jit_options=_INLINE, strict=False)
def _is_strided_for(value: Any) -> Compiled:
    """Return the body of `_is_strided` for this type."""
    answer = isinstance(value, types.Array) and not value.is_contig
    return lambda value: answer


@overload(_count_sources, jit_options=_INLINE, strict=False)
def _count_sources_for(noise: Any, dimension: Any) -> Compiled:
    """Return the body of `_count_sources`: a matrix has a source in each column."""
    if _ndim(noise) == 2:
        return lambda noise, dimension: noise.shape[1]
    return lambda noise, dimension: dimension


@overload(_add_noise, jit_options=_INLINE, strict=False)
def _add_noise_for(x: Any, noise: Any, source: Any, amount: Any) -> Compiled:
    """Return the body of `_add_noise` for this type of noise."""

    def matrix(x: Floats, noise: Floats, source: int, amount: float) -> None:
        """Move `x` along the source's column."""
        for i in range(len(x)):
            x[i] += noise[i, source] * amount

    def diagonal(x: Floats, noise: Any, source: int, amount: float) -> None:
        """Move the one coordinate that the source drives."""
        x[source] += item_of(noise, source) * amount

    return matrix if _ndim(noise) == 2 else diagonal
