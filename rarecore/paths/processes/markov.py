"""The Markov processes whose paths are simulated."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore.core.user_functions import check_function
from rarecore.jit.compiling import as_params, is_compiled
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError


@dataclass(frozen=True, eq=False)
class MarkovChain(validate.Checked):
    """A process in discrete time.

    Attributes:
        start: A state (a number or a vector), or a function `(n, rng)` that draws `n` of them.
        step: `step(x, t, rng)` returns the next states. `t` counts the steps taken so far.
        params: The last argument of `@compiled` functions.
    """

    start: Any
    step: Callable[..., Any]
    _: KW_ONLY
    params: Any = None

    def __post_init__(self) -> None:
        check_function("step", self.step, "x, t, rng")
        self._set(start=_checked_start(self.start), params=checked_params(self.params))


@dataclass(frozen=True, eq=False)
class Diffusion(validate.Checked):
    """Euler steps of `dX = drift(x, t) dt + noise dW`, whose bias is of the order of `dt`.

    Attributes:
        start: A state (a number or a vector), or a function `(n, rng)` that draws `n` of them.
        drift: A function of `(x, t)`, or a constant.
        noise: A number or a vector (independent noise in each coordinate), a `(d, m)` matrix, or
            a function of `(x, t)` that returns one of those for each particle.
        dt: The step. It is shortened if that makes the horizon a whole number of steps.
        params: The last argument of `@compiled` functions.
    """

    start: Any
    drift: Any
    noise: Any
    dt: float
    _: KW_ONLY
    params: Any = None

    def __post_init__(self) -> None:
        self._set(
            start=_checked_start(self.start),
            drift=_coefficient("drift", self.drift, max_ndim=1),
            noise=_coefficient("noise", self.noise, max_ndim=2),
            dt=validate.number("dt", self.dt, above=0),
            params=checked_params(self.params),
        )
        if not callable(self.start):
            self._check_dimension(len(self.start))

    def _check_dimension(self, dimension: int) -> None:
        for name, value in (("drift", self.drift), ("noise", self.noise)):
            if not callable(value) and value.ndim and len(value) != dimension:
                raise InputError(
                    f"{name} has shape {value.shape}, but the state has {dimension} coordinates. "
                    "Give it one row for each, or a single number."
                )


Process = MarkovChain | Diffusion


def draw_starts(process: Process, size: int, rng: np.random.Generator) -> Floats:
    if not callable(process.start):
        return np.tile(process.start, (size, 1))
    states = np.array(process.start(size, rng), dtype=np.float64, order="C")
    if states.shape == (size,):
        states = states.reshape(size, 1)
    if states.ndim != 2 or len(states) != size or states.size == 0:
        raise ModelError(f"start({size}, rng) returned shape {states.shape}, not ({size}, d).")
    if np.isnan(states).any():
        raise ModelError(f"start({size}, rng) returned NaN. Return a valid state in every row.")
    if isinstance(process, Diffusion):
        process._check_dimension(states.shape[1])
    return states


def checked_params(params: Any) -> Any:
    return None if params is None else as_params(params)


def _checked_start(start: Any) -> Any:
    if is_compiled(start):
        raise InputError("start draws a whole batch with NumPy, as start(n, rng): drop @compiled.")
    if callable(start):
        check_function("start", start, "n, rng")
        return start
    return np.atleast_1d(validate.array("start", start, max_ndim=1))


def _coefficient(name: str, value: Any, max_ndim: int) -> Any:
    if callable(value):
        check_function(name, value, "x, t")
        return value
    return validate.array(name, value, max_ndim=max_ndim)
