"""The protocols of a Markov process, and of one that moves in steps of a fixed length."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from rarecore.core.user_functions import check_function
from rarecore.jit.compiling import as_params, is_compiled
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError

# The time of each particle: whole steps for a chain, and real numbers otherwise
Times = NDArray[Any]
# A function that numba compiles
Compiled = Callable[..., Any]


class ModelCalls(Protocol):
    """Calls the user's functions on a batch of states, and checks what they return."""

    def step(self, x: Floats, t: Times, rng: np.random.Generator) -> Floats:
        """Return the next states, by a chain's `step`."""

    def coefficient(self, role: str, x: Floats, t: Times) -> Floats:
        """Return the "drift" or the "noise", with a first axis of particles or of length 1."""

    def check_finite(self, moved: Floats, x: Floats, t: Times) -> None:
        """Raise `ModelError` if a step from `x` to `moved` has overflowed."""


class Process(validate.Checked, abc.ABC):
    """A Markov process: where its paths start, and which functions of the user's move them.

    It is either a `SteppedProcess` or a `JumpProcess`. Each kind has its own propagators.

    Attributes:
        roles: The names of the fields that may hold the user's functions.
        has_brownian_noise: Whether its paths are continuous, with the coefficients "drift" and
            "noise". Only then can crossings between steps be corrected for, and only then does
            Kolmogorov's backward equation give the committor.
        start: A state, or a function `(n, rng)` that draws `n` of them.
        params: The last argument of its `@compiled` functions.
    """

    roles: ClassVar[tuple[str, ...]]
    has_brownian_noise: ClassVar[bool]
    start: Any
    params: Any

    @abc.abstractmethod
    def checked_horizon(self, horizon: object) -> float:
        """Return an event's horizon in the type of this process's times, or raise `InputError`."""

    def draw_starts(
        self, size: int, rng: np.random.Generator, *, allow_nan: bool = False
    ) -> Floats:
        """Return the first states of `size` paths, one in each row."""
        if not callable(self.start):
            return np.tile(self.start, (size, 1))
        states = np.array(self.start(size, rng), dtype=np.float64, order="C")
        if states.shape == (size,):
            states = states.reshape(size, 1)
        if states.ndim != 2 or len(states) != size or states.size == 0:
            raise ModelError(f"start({size}, rng) returned shape {states.shape}, not ({size}, d).")
        if not allow_nan and np.isnan(states).any():
            raise ModelError(f"start({size}, rng) returned NaN. Return a valid state in every row.")
        self._check_dimension(states.shape[1])
        return states

    def _check_dimension(self, dimension: int) -> None:
        """Raise `InputError` if the process's constants do not suit states of this dimension."""


class SteppedProcess(Process):
    """A process whose steps all take the same time, so that their number is a path's clock.

    It gives its step twice: for a batch of particles in NumPy, and for one particle in numba.
    """

    @abc.abstractmethod
    def time_grid(self, horizon: float | None) -> tuple[float, int | None]:
        """Return the time that one step takes, and the number of steps to the horizon, if any."""

    @abc.abstractmethod
    def batch_step(
        self, calls: ModelCalls, x: Floats, t: Times, dt: float, rng: np.random.Generator
    ) -> Floats:
        """Return the states of a batch of particles one step later."""

    @staticmethod
    @abc.abstractmethod
    def compiled_step(functions: Mapping[str, Compiled], dimension: int) -> Compiled:
        """Return the step of one particle, `(x, spare, t, dt, rng, data) -> Fault`, in place.

        It is static because a kernel is cached by its functions alone, and serves a whole sweep.

        Args:
            functions: The model's `@compiled` functions, by role.
            dimension: From `compiled_dimension`.
        """

    @abc.abstractmethod
    def compiled_data(self, params: Any, dt: float) -> tuple[Any, ...]:
        """Return the numbers that `compiled_step` gets as `data`, with `params` first."""

    def compiled_dimension(self, dimension: int) -> int:
        """Return the dimension to compile into the kernel, or 0 for one kernel that serves any."""
        return dimension


def checked_params(params: Any) -> Any:
    """Return `params` in the types that numba takes, or None if there are none."""
    return None if params is None else as_params(params)


def checked_start(start: Any) -> Any:
    """Return a process's `start` as a vector, or as the function that draws starts."""
    if is_compiled(start):
        raise InputError("start draws a whole batch with NumPy, as start(n, rng): drop @compiled.")
    if callable(start):
        check_function("start", start, "n, rng")
        return start
    return np.atleast_1d(validate.array("start", start, max_ndim=1))
