"""The pieces of the fused loop: one step of a process, and the reach between two steps.

Each factory closes over a model's `@compiled` functions and the dimension, so that the compiler
inlines the former and unrolls loops over the latter.
"""

import enum
import math
from typing import Any

from numba import types
from numba.extending import overload

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import item_of, read_only, shape_of
from rarecore.paths.processes.base import Compiled
from rarecore.util.arrays import Floats


class Fault(enum.IntEnum):
    """Why the loop gave up. The first six name the function that returned NaN."""

    NONE = 0
    STEP = 1
    DRIFT = 2
    NOISE = 3
    SCORE = 4
    STOP = 5
    IMPORTANCE = 6
    OVERFLOW = 7
    ENDLESS = 8
    STOPPED_AT_START = 9
    SHAPE = 10


def chain_step(step: Compiled, fixed_dimension: int) -> Compiled:
    @inlined
    def advance(x: Floats, spare: Floats, t: int, dt: int, rng: Any, process: Any) -> Fault:
        dimension = fixed_dimension or len(x)
        for i in range(dimension):  # The step may write to its argument, and x is for the error.
            spare[i] = x[i]
        moved = step(spare, t, rng, process[0])
        shape = shape_of(moved)
        if len(shape) > 1 or _rows(moved, 1) != dimension:
            return Fault.SHAPE
        for i in range(dimension):
            if math.isnan(item_of(moved, i)):
                return Fault.STEP
        for i in range(dimension):
            x[i] = item_of(moved, i)
        return Fault.NONE

    return advance


def euler_step(drift_at: Compiled, noise_at: Compiled, dimension: int) -> Compiled:
    @inlined
    def advance(x: Floats, spare: Floats, t: float, dt: float, rng: Any, process: Any) -> Fault:
        drift = drift_at(read_only(x), t, process)
        noise = noise_at(read_only(x), t, process)
        if len(shape_of(drift)) > 1 or len(shape_of(noise)) > 2:
            return Fault.SHAPE
        if _rows(drift, dimension) != dimension or _rows(noise, dimension) != dimension:
            return Fault.SHAPE
        for i in range(dimension):
            spare[i] = x[i] + item_of(drift, i) * dt
        for source in range(_sources(noise, dimension)):
            _push(spare, noise, source, process[3] * rng.standard_normal())
        for i in range(dimension):
            if not math.isfinite(spare[i]):
                if not math.isfinite(item_of(drift, i)):
                    return Fault.DRIFT
                return Fault.OVERFLOW if _is_finite(noise) else Fault.NOISE
        for i in range(dimension):
            x[i] = spare[i]
        return Fault.NONE

    return advance


def coefficient(function: Compiled | None, position: int) -> Compiled:
    """The drift or the noise, from its function or else from its place in the process's data."""
    if function is None:
        return inlined(lambda x, t, process: process[position])
    return inlined(lambda x, t, process: function(x, t, process[0]))


def furthest(function: Compiled, noise_at: Compiled, dimension: int) -> Compiled:
    """One particle's `NumpyPropagator._furthest`, which explains it."""

    @inlined
    def probe(
        value: float,
        sign: float,
        x: Floats,
        spare: Floats,
        steepest: Floats,
        t: float,
        reach: float,
        process: Any,
        params: Any,
    ) -> float:
        noise = noise_at(read_only(x), t, process)
        if _rows(noise, dimension) != dimension:
            return value  # The next step reports it.
        sources = _sources(noise, dimension)
        squares = 0.0
        if sources > 1:
            for i in range(dimension):
                steepest[i] = 0.0
        for source in range(sources):
            slope = 0.0
            for way in (1.0, -1.0):
                for i in range(dimension):
                    spare[i] = x[i]
                _push(spare, noise, source, way * reach)
                there = sign * function(read_only(spare), t, params)
                value = there if there > value else value
                slope += way * there
            if sources > 1 and math.isfinite(slope):
                _push(steepest, noise, source, slope)
                squares += slope * slope
        if squares > 0:
            scale = reach / math.sqrt(squares)
            for i in range(dimension):
                spare[i] = x[i] + scale * steepest[i]
            there = sign * function(read_only(spare), t, params)
            value = there if there > value else value
        return value

    return probe


def as_number(function: Compiled, role: str) -> Compiled:
    """The score, `stop` or the importance, as a float whatever type it returns."""
    if role == "stop":
        return inlined(lambda x, t, params: _signed(function(x, t, params)))
    return inlined(lambda x, t, params: _single(function(x, t, params)))


class WrongShapeError(Exception):
    """Raised from compiled code, which cannot format a message."""


@inlined
def _single(value: Any) -> float:
    if _size(value) != 1:
        raise WrongShapeError
    return item_of(value, 0)


@inlined
def _signed(value: Any) -> float:
    return (1.0 if _single(value) else -1.0) if _is_boolean(value) else _single(value)


@inlined
def _is_finite(value: Any) -> bool:
    for index in range(_size(value)):  # noqa: SIM110 (numba has no generators here)
        if not math.isfinite(item_of(value, index)):
            return False
    return True


# The functions below exist in compiled code only, where the type of `value` picks the body.


def _size(value: Any) -> int:
    raise NotImplementedError


def _rows(value: Any, if_number: int) -> int:
    raise NotImplementedError


def _is_boolean(value: Any) -> bool:
    raise NotImplementedError


def _sources(noise: Any, dimension: int) -> int:
    """The number of independent Brownian motions."""
    raise NotImplementedError


def _push(x: Floats, noise: Any, source: int, amount: float) -> None:
    """Displace `x` by an amount of one source of noise."""
    raise NotImplementedError


_INLINE = {"forceinline": True}
_SEQUENCES = (types.BaseTuple, types.List)


def _ndim(kind: Any) -> int:
    return kind.ndim if isinstance(kind, types.Array) else int(isinstance(kind, _SEQUENCES))


@overload(_size, jit_options=_INLINE, strict=False)
def _size_for(value: Any) -> Compiled:
    if isinstance(value, types.Array):
        return lambda value: value.size
    return (lambda value: len(value)) if _ndim(value) else (lambda value: 1)


@overload(_rows, jit_options=_INLINE, strict=False)
def _rows_for(value: Any, if_number: Any) -> Compiled:
    if _ndim(value):
        return lambda value, if_number: len(value)
    return lambda value, if_number: if_number


@overload(_is_boolean, jit_options=_INLINE, strict=False)
def _is_boolean_for(value: Any) -> Compiled:
    answer = isinstance(getattr(value, "dtype", value), types.Boolean)
    return lambda value: answer


@overload(_sources, jit_options=_INLINE, strict=False)
def _sources_for(noise: Any, dimension: Any) -> Compiled:
    if _ndim(noise) == 2:
        return lambda noise, dimension: noise.shape[1]
    return lambda noise, dimension: dimension


@overload(_push, jit_options=_INLINE, strict=False)
def _push_for(x: Any, noise: Any, source: Any, amount: Any) -> Compiled:
    def matrix(x: Floats, noise: Floats, source: int, amount: float) -> None:
        for i in range(len(x)):
            x[i] += noise[i, source] * amount

    def diagonal(x: Floats, noise: Any, source: int, amount: float) -> None:
        x[source] += item_of(noise, source) * amount

    return matrix if _ndim(noise) == 2 else diagonal
