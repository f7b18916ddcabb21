"""An event as both propagators see it, and the errors in a model that both report."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rarecore.core.user_functions import describe_function, format_point
from rarecore.jit.compiling import is_compiled
from rarecore.paths.processes.base import Process
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError


@dataclass(frozen=True)
class EventSpec:
    """When a path hits the event, when it dies, and what its height is until then.

    A function's *role* is the name under which the user gave it: "step", "drift", "noise", "score",
    "stop" or "importance".

    Attributes:
        process: What the paths follow.
        score: The function that defines the event.
        stop: A path dies where this is at least 0.
        importance: The importance function, or None if the signed score serves as that.
        sign: 1 or -1, so that the event is `sign * score >= threshold`.
        threshold: The signed threshold.
        dt: The time that one step takes. For a chain it is the integer 1.
        last_step: The horizon in steps, if there is one.
        max_steps: Without a horizon, a path this long is an error.
        continuous: Whether to correct the score and `stop` for crossings between steps.
        terminal: Whether only the score at the horizon counts.
        process_params: The last argument of the process's `@compiled` functions.
        event_params: That of a `@compiled` score and `stop`.
        importance_params: That of a `@compiled` importance function.
    """

    process: Process
    score: Callable[..., Any]
    stop: Callable[..., Any] | None
    importance: Callable[..., Any] | None
    sign: float
    threshold: float
    dt: float
    last_step: int | None
    max_steps: int
    continuous: bool
    terminal: bool
    process_params: Any
    event_params: Any
    importance_params: Any

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """The model's functions by role, without those that are absent or constant."""
        named = {role: getattr(self.process, role) for role in self.process.roles}
        named |= {"score": self.score, "stop": self.stop, "importance": self.importance}
        return {role: function for role, function in named.items() if callable(function)}

    @property
    def is_fully_compiled(self) -> bool:
        """Whether every function is `@compiled`, as the numba propagator needs."""
        return all(map(is_compiled, self.functions.values()))

    def params_for(self, role: str) -> Any:
        """Return the last argument of the `@compiled` function in this role."""
        if role in self.process.roles:
            return self.process_params
        return self.importance_params if role == "importance" else self.event_params

    def describe(self, role: str) -> str:
        """Return how an error message names the function in this role."""
        return describe_function(role, self.functions.get(role))

    def nan_error(self, role: str, state: Floats, time: float) -> ModelError:
        """Return the error for a function that gave NaN, or a coefficient that is not finite."""
        is_coefficient = role in ("drift", "noise")
        what = "NaN or infinity" if is_coefficient else "NaN"
        hint = " If the state has run away, use a smaller dt." if is_coefficient else ""
        return ModelError(
            f"{self.describe(role)} returned {what} at {_format_place(state, time)}. "
            f"It must return a number for every state that a path can reach.{hint}"
        )

    def overflow_error(self, state: Floats, time: float) -> ModelError:
        """Return the error for an Euler step that overflowed, from this state and time."""
        return ModelError(
            f"The diffusion overflowed in the step from {_format_place(state, time)}. "
            f"Check {self.describe('drift')} and {self.describe('noise')}, or use a smaller dt."
        )

    def shape_error(self, role: str, got: object, wanted: object) -> ModelError:
        """Return the error for a function that returned the wrong shape."""
        return ModelError(f"{self.describe(role)} returned shape {got}, but must return {wanted}.")

    def varying_shape_error(self) -> ModelError:
        """Return the error for a wrong shape in a kernel, which a second call did not repeat."""
        return ModelError("A @compiled function returned the wrong shape for some states.")

    def index_error(self, dimension: int) -> ModelError:
        """Return the error for an index out of bounds in a kernel."""
        return ModelError(
            "A @compiled function indexed past the end of an array. x is one particle's "
            f"state, of shape ({dimension},); check the indices into it and into params."
        )

    def max_steps_error(self, state: Floats) -> ModelError:
        """Return the error for a path that is still alive after `max_steps`."""
        place = _format_place(state, self.max_steps * self.dt)
        return ModelError(
            f"A path had neither hit the event nor stopped after max_steps={self.max_steps} steps, "
            f"at {place}. Give the event a horizon, or a stop that every path reaches, or raise "
            "max_steps."
        )

    def stopped_at_start_error(self, state: Floats) -> ModelError:
        """Return the error for a `stop` that holds at the one start of all paths."""
        place = _format_place(state, 0)
        return ModelError(
            f"{self.describe('stop')} already holds at the start, {place}, so no path "
            "would take a step. Paths end where stop >= 0: flip its sign, or make it need t > 0."
        )


def _format_place(state: Floats, time: float) -> str:
    """Return a state and a time as an error message shows them."""
    return f"x={format_point(state)}, t={time:g}"
