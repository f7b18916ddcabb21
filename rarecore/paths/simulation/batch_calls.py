"""Call a model's functions on batches of particles, and check what they return."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from rarecore.core.user_functions import SHAPE_ERRORS, real_array, succeeds
from rarecore.jit.compiling import Keyless, explaining_numba, inlined, is_compiled
from rarecore.jit.frozen_globals import FrozenGlobals, refresh
from rarecore.jit.intrinsics import item_of, read_only, shape_of
from rarecore.jit.rng_arguments import checked
from rarecore.paths.processes.base import Times
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.loops import compile_loop
from rarecore.util import clock
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

_SAFE_RATE = 1e300  # No sum of lower rates overflows.


class BatchFunctions:
    """A model's functions by role, each as a checked function of states `x` and times `t`.

    `x` has shape (n, d) and `t` has shape (n,). Each function gets copies, so one that changes its
    arguments changes nothing else. A wrong shape or a NaN raises `ModelError`.

    Attributes:
        lenient: Whether NaN and overflow are let through, for the caller to deal with.
    """

    def __init__(self, event_spec: EventSpec, *, lenient: bool = False) -> None:
        self.lenient = lenient
        self._event_spec = event_spec
        self._originals = event_spec.functions
        self._has_checked_rates = False
        self._functions = {
            role: _vectorise(event_spec, role, function) if is_compiled(function) else function
            for role, function in event_spec.functions.items()
        }

    def raw(self, role: str, x: Floats, t: Times, *rng: np.random.Generator) -> NDArray[Any]:
        """Return what a function gives as an array, without checking its shape or for NaN."""
        try:
            returned = self._functions[role](x.copy(), t.copy(), *rng)
        except SHAPE_ERRORS as error:
            if advice := self._advice_on_failure(role, x[0], t[0]):
                raise ModelError(
                    f"{self._event_spec.describe(role)} failed with {type(error).__name__}: "
                    f"{str(error).rstrip('. ')}. {advice}"
                ) from error
            raise
        return real_array(returned, role, self._originals[role])

    def numbers(self, role: str, x: Floats, t: Times, *, allow_nan: bool = False) -> Floats:
        """Return the score, `stop` or importance of each particle. A boolean `stop` is 1 or -1."""
        values = self.raw(role, x, t)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise self._shape_error(role, values, x, f"({len(x)},)")
        if role == "stop" and values.dtype == np.bool_:
            values = np.where(values, 1.0, -1.0)
        values = values.reshape(len(x)).astype(np.float64, copy=False)
        if not (allow_nan or self.lenient):
            self._refuse_invalid(role, np.isnan(values), x, t)
        return values

    def step(self, x: Floats, t: Times, rng: np.random.Generator) -> Floats:
        """Return a chain's next states. With one coordinate, its step may return a flat vector."""
        values = self.raw("step", x, t, rng)
        is_flat_vector = x.shape[1] == 1 and values.shape == (len(x),)
        if values.shape != x.shape and not is_flat_vector:
            raise self._shape_error("step", values, x, x.shape)
        values = values.reshape(x.shape).astype(np.float64, copy=False)
        if not self.lenient:
            self._refuse_invalid("step", np.isnan(values), x, t)
        return values

    def rates(self, x: Floats, t: Times, *, allow_invalid: bool = False) -> Floats:
        """Return the rate of each of a jump process's jumps, with a row for each particle.

        A rate that is negative, NaN or infinite raises `ModelError`, unless it is allowed.
        """
        wanted = (len(x), len(self._event_spec.changes))
        if wanted[0] == wanted[1] and not self._has_checked_rates:
            # In a square result, rows could not be told from columns.
            self.rates(np.vstack([x, x[:1]]), np.append(t, t[0]), allow_invalid=True)
        values = self.raw("rates", x, t)
        if wanted[1] == 1 and values.shape == wanted[:1]:  # With one jump, a flat vector will do.
            values = values.reshape(wanted)
        if values.shape != wanted:
            advice = "a row for each particle, and in it a rate for each row of changes"
            lacks_columns = values.shape in (wanted[::-1], wanted[:1])
            if lacks_columns and not is_compiled(self._originals["rates"]):
                advice += ". Return np.column_stack of a list with each jump's rates"
            raise self._shape_error("rates", values, x, f"{wanted}: {advice}")
        self._has_checked_rates = True
        values = np.ascontiguousarray(values, np.float64)
        if allow_invalid or self.lenient or (values.min() >= 0 and values.max() < _SAFE_RATE):
            return values
        with np.errstate(all="ignore"):
            is_valid = (values >= 0).all(axis=1) & np.isfinite(values.sum(axis=1))
        if not is_valid.all():
            row = is_valid.argmin()
            raise self._event_spec.rate_error(values[row], x[row], t[row])
        return values

    def coefficient(self, role: str, x: Floats, t: Times, *, allow_nan: bool = False) -> Floats:
        """Return the drift or the noise, with a first axis of particles that may have length 1.

        With two axes, it holds a number for each coordinate, or one for all. With three, it holds
        a noise matrix.
        """
        if role not in self._functions:
            constant = getattr(self._event_spec.process, role)
            return np.atleast_1d(constant)[np.newaxis]
        values = self.raw(role, x, t).astype(np.float64, copy=False)
        size, dimension = x.shape
        is_noise = role == "noise"
        is_one_per_particle = values.shape in ((size,), (size, 1))
        max_ndim = 3 if is_noise else 2
        if values.ndim == 0:
            values = values.reshape(1, 1)
        elif is_one_per_particle and (is_noise or dimension == 1):
            values = values.reshape(size, 1)
        elif values.shape[:2] != x.shape or values.ndim > max_ndim:
            others = f", ({size},) or ({size}, {dimension}, m)" if is_noise else ""
            raise self._shape_error(role, values, x, f"{x.shape}{others}")
        if not (allow_nan or self.lenient):
            self._refuse_invalid(role, ~np.isfinite(values), x, t)
        return values

    def check_finite(self, moved: Floats, x: Floats, t: Times) -> None:
        """Raise `ModelError` if a step from `x` to `moved` has overflowed."""
        if not self.lenient and not np.isfinite(moved).all():
            row = np.argwhere(~np.isfinite(moved))[0, 0]
            raise self._event_spec.overflow_error(x[row], t[row])

    def check_coefficients(self, x: Floats, t: Times) -> None:
        """Try the drift and the noise on d + 1 copies of the first particle.

        In a batch of d particles, a function that wrongly returns one vector or matrix for all of
        them could pass for one that returns a row for each.
        """
        rows = np.zeros(x.shape[1] + 1, np.int64)
        for role in {"drift", "noise"} & self._functions.keys():
            self.coefficient(role, x[rows], t[rows])

    def _advice_on_failure(self, role: str, state: Floats, time: Any) -> str | None:
        """Return the fix, if a function fails on a state for its type or its shape alone."""
        function = self._functions[role]
        rng = [np.random.default_rng(0)] if role == "step" else []
        x, t = np.tile(state, (len(state) + 1, 1)), np.full(len(state) + 1, time)
        if is_compiled(self._originals[role]) or succeeds(function, x.copy(), t.copy(), *rng):
            return None
        is_whole = (np.isfinite(state) & (state == np.round(state))).all()
        if is_whole and succeeds(function, x.astype(np.int64), t.copy(), *rng):
            return (
                "States are floats, even from a start of whole numbers. Write x.astype(int) where "
                "an integer is needed."
            )
        if succeeds(function, state.copy(), time, *rng):
            return (
                "It is written for one particle, but gets a batch: x of shape (n, d) and t of "
                "shape (n,). Write it with NumPy for a batch, or mark it @rarecore.compiled."
            )
        return None

    def _shape_error(self, role: str, values: Floats, x: Floats, wanted: object) -> ModelError:
        """Return the error for values of the wrong shape, which also gives the shape of `x`."""
        got = f"{values.shape} for x of shape {x.shape}"
        return self._event_spec.shape_error(role, got, wanted)

    def _refuse_invalid(self, role: str, invalid: NDArray[np.bool_], x: Floats, t: Times) -> None:
        """Raise `ModelError` for the first particle that has an invalid value, if any has."""
        if invalid.any():
            row = np.argwhere(invalid)[0, 0]
            raise self._event_spec.nan_error(role, x[row], t[row])


def _vectorise(
    event_spec: EventSpec, role: str, function: Callable[..., Any]
) -> Callable[..., Any]:
    """Turn a `@compiled` function into a function of batches, to use it beside NumPy ones."""
    params = event_spec.params_for(role)
    loops: dict[tuple[Any, FrozenGlobals], Any] = {}  # Finding numba's types takes long.

    def call(x: Floats, t: Times, rng: np.random.Generator | None = None) -> Any:
        """Return the function's value for each row, as a NumPy function would."""
        frozen = refresh(function)
        if (loop := loops.get((t.dtype, frozen))) is None:
            signature = tuple(map(numba.typeof, (x, t, rng, params)))
            with clock.uncharged(), explaining_numba():
                loop = _compile_row_loop(function, role == "step", signature, frozen)
            loops[t.dtype, frozen] = loop
        values, first = loop(x, t, rng, params)
        if role == "drift" and values.ndim == 1:  # One number stands for every coordinate.
            return np.broadcast_to(values[:, np.newaxis], x.shape)
        if role == "rates" and values.ndim == 1:  # A lone jump's rate may be a number.
            return values[:, np.newaxis]
        return values.astype(np.bool_) if isinstance(first, bool) else values

    return call


@functools.lru_cache(maxsize=256)
def _compile_row_loop(
    function: Callable[..., Any], takes_rng: bool, signature: tuple[Any, ...], frozen: FrozenGlobals
) -> Any:
    """Return a kernel that calls a function of one particle on each row of a batch.

    `frozen`, the globals that the function holds, serves only as a part of the cache's key.
    """
    if takes_rng:
        one = Keyless(inlined(lambda x, t, rng, params: function(x, t, checked(rng), params)))
    else:
        one = Keyless(inlined(lambda x, t, rng, params: function(read_only(x), t, params)))

    def loop(x: Floats, t: Times, rng: Any, params: Any) -> Any:
        """Return all the values as floats, and the first as it came, which shows their type."""
        first = one(x[0], t[0], rng, params)
        values = np.empty((len(x),) + shape_of(first))  # noqa: RUF005 (numba cannot unpack here)
        flat = values.reshape(len(x), -1)
        for row in range(len(x)):
            value = one(x[row], t[row], rng, params) if row else first
            if shape_of(value) != shape_of(first):
                raise ModelError("A @compiled function returned values of different shapes.")
            for index in range(flat.shape[1]):
                flat[row, index] = item_of(value, index)
        return values, first

    return compile_loop(loop, {"function": function}, signature, (takes_rng,))
