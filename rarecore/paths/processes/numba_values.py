"""Read what a `@compiled` function returns: a number, a tuple, a list or an array."""

import math
from typing import Any

from numba import types
from numba.extending import overload

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import item_of
from rarecore.paths.processes.base import Compiled
from rarecore.util.arrays import Floats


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
def all_finite(value: Any) -> bool:
    """Return whether every item of the value is finite."""
    for index in range(_size(value)):  # noqa: SIM110 (numba has no generators here)
        if not math.isfinite(item_of(value, index)):
            return False
    return True


# The functions below exist in compiled code only, where the overload for the type gives the body.


def _size(value: Any) -> int:
    """Return the number of items in the value."""
    raise NotImplementedError


def count_rows(value: Any, if_number: int) -> int:
    """Return the length of the value's first axis, or `if_number` if it has none."""
    raise NotImplementedError


def _is_boolean(value: Any) -> bool:
    """Return whether the value is a boolean, or an array of them."""
    raise NotImplementedError


def is_strided(value: Any) -> bool:
    """Return whether the value is an array whose items need not lie in order in memory."""
    raise NotImplementedError


def count_sources(noise: Any, dimension: int) -> int:
    """Return the number of independent Brownian motions."""
    raise NotImplementedError


def add_noise(x: Floats, noise: Any, source: int, amount: float) -> None:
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


@overload(is_strided, jit_options=_INLINE, strict=False)
def _is_strided_for(value: Any) -> Compiled:
    """Return the body of `is_strided` for this type."""
    answer = isinstance(value, types.Array) and not value.is_contig
    return lambda value: answer


@overload(count_sources, jit_options=_INLINE, strict=False)
def _count_sources_for(noise: Any, dimension: Any) -> Compiled:
    """Return the body of `count_sources`: a matrix has a source in each column."""
    if _ndim(noise) == 2:
        return lambda noise, dimension: noise.shape[1]
    return lambda noise, dimension: dimension


@overload(add_noise, jit_options=_INLINE, strict=False)
def _add_noise_for(x: Any, noise: Any, source: Any, amount: Any) -> Compiled:
    """Return the body of `add_noise` for this type of noise."""

    def matrix(x: Floats, noise: Floats, source: int, amount: float) -> None:
        """Move `x` along the source's column."""
        for i in range(len(x)):
            x[i] += noise[i, source] * amount

    def diagonal(x: Floats, noise: Any, source: int, amount: float) -> None:
        """Move the one coordinate that the source drives."""
        x[source] += item_of(noise, source) * amount

    return matrix if _ndim(noise) == 2 else diagonal
