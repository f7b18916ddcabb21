"""Call a model's functions on batches, and check what they return."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from rarecore.core.user_functions import real_array
from rarecore.jit.compiling import explaining_numba, is_compiled
from rarecore.jit.intrinsics import item_of, read_only, shape_of
from rarecore.paths.processes.base import Times
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.util import clock
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError


class BatchFunctions:
    """Each function gets copies, so that one which changes its arguments changes nothing else."""

    def __init__(self, event_spec: EventSpec) -> None:
        self._event_spec, self._originals = event_spec, event_spec.functions
        self._functions = {
            role: _batched(event_spec, role, function) if is_compiled(function) else function
            for role, function in event_spec.functions.items()
        }

    def raw(self, role: str, x: Floats, t: Times, *rng: np.random.Generator) -> NDArray[Any]:
        returned = self._functions[role](x.copy(), t.copy(), *rng)
        return real_array(returned, role, self._originals[role])

    def numbers(self, role: str, x: Floats, t: Times, *, allow_nan: bool = False) -> Floats:
        """The score, `stop` or the importance: one number a particle."""
        values = self.raw(role, x, t)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise self._wrong_shape(role, values, x, f"({len(x)},)")
        if role == "stop" and values.dtype == np.bool_:
            values = np.where(values, 1.0, -1.0)
        values = values.reshape(len(x)).astype(np.float64, copy=False)
        if not allow_nan:
            self._refuse(role, np.isnan(values), x, t)
        return values

    def step(self, x: Floats, t: Times, rng: np.random.Generator) -> Floats:
        values = self.raw("step", x, t, rng)
        if values.shape != x.shape and not (x.shape[1] == 1 and values.shape == (len(x),)):
            raise self._wrong_shape("step", values, x, x.shape)
        values = values.reshape(x.shape).astype(np.float64, copy=False)
        self._refuse("step", np.isnan(values), x, t)
        return values

    def coefficient(self, role: str, x: Floats, t: Times, *, allow_nan: bool = False) -> Floats:
        """The drift or the noise, with a first axis of particles that may have length 1.

        Two axes mean one number a coordinate, or one for all; three, a noise matrix.
        """
        if role not in self._functions:
            constant = getattr(self._event_spec.process, role)
            return np.atleast_1d(constant)[np.newaxis]
        values = self.raw(role, x, t).astype(np.float64, copy=False)
        size, dimension = x.shape
        if values.ndim == 0:
            values = values.reshape(1, 1)
        elif values.shape in ((size,), (size, 1)) and (role == "noise" or dimension == 1):
            values = values.reshape(size, 1)
        elif values.shape[:2] != x.shape or values.ndim > (3 if role == "noise" else 2):
            others = f", ({size},) or ({size}, {dimension}, m)" if role == "noise" else ""
            raise self._wrong_shape(role, values, x, f"{x.shape}{others}")
        if not allow_nan:
            self._refuse(role, ~np.isfinite(values), x, t)
        return values

    def check_finite(self, moved: Floats, x: Floats, t: Times) -> None:
        """Raise `ModelError` if a step from `x` to `moved` has overflowed."""
        if not np.isfinite(moved).all():
            row = np.argwhere(~np.isfinite(moved))[0, 0]
            raise self._event_spec.overflow(x[row], t[row])

    def check_coefficients(self, x: Floats, t: Times) -> None:
        """Try a batch of a size that no constant vector or matrix could be mistaken for."""
        rows = np.zeros(x.shape[1] + 1, np.int64)
        for role in {"drift", "noise"} & self._functions.keys():
            self.coefficient(role, x[rows], t[rows])

    def _wrong_shape(self, role: str, values: Floats, x: Floats, wanted: object) -> ModelError:
        return self._event_spec.wrong_shape(
            role, f"{values.shape} for x of shape {x.shape}", wanted
        )

    def _refuse(self, role: str, bad: NDArray[np.bool_], x: Floats, t: Times) -> None:
        if bad.any():
            row = np.argwhere(bad)[0, 0]
            raise self._event_spec.not_a_number(role, x[row], t[row])


def _batched(event_spec: EventSpec, role: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A `@compiled` function as a function of batches, for models that mix the two kinds."""
    of_event = event_spec.guide_params if role == "importance" else event_spec.event_params
    params = event_spec.process_params if role in event_spec.process.roles else of_event
    loop = _row_loop(function, draws=role == "step")

    def call(x: Floats, t: Times, rng: np.random.Generator | None = None) -> Any:
        if not loop.signatures:
            with clock.uncharged(), explaining_numba():
                loop.compile(tuple(map(numba.typeof, (x, t, rng, params))))
        values, first = loop(x, t, rng, params)
        if role == "drift" and values.ndim == 1:
            return np.broadcast_to(values[:, np.newaxis], x.shape)
        return values.astype(np.bool_) if isinstance(first, bool) else values

    return call


@functools.lru_cache(maxsize=256)
def _row_loop(function: Callable[..., Any], draws: bool) -> Any:
    if draws:
        one = numba.njit(lambda x, t, rng, params: function(x, t, rng, params))
    else:
        one = numba.njit(lambda x, t, rng, params: function(read_only(x), t, params))

    @numba.njit
    def loop(x: Floats, t: Times, rng: Any, params: Any) -> Any:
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

    return loop
