"""An event as both movers see it, and the faults that both report."""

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
    """When a path hits, when it dies, and how high it is meanwhile.

    Attributes:
        importance: None when the score guides.
        sign: Turns the score so that the event is `sign * score >= threshold`.
        dt: The time of one step; the integer 1 for a chain.
        last_step: The horizon in steps.
        continuous: Whether to correct the score and `stop` for crossings between steps.
        terminal: Only the score at the horizon counts.
        guide_params: The importance's.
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
    guide_params: Any

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """The model's functions by role, without those that are absent or constant."""
        named = {role: getattr(self.process, role) for role in self.process.roles}
        named |= {"score": self.score, "stop": self.stop, "importance": self.importance}
        return {role: function for role, function in named.items() if callable(function)}

    @property
    def fusable(self) -> bool:
        return all(map(is_compiled, self.functions.values()))

    def describe(self, role: str) -> str:
        return describe_function(role, self.functions.get(role))

    def not_a_number(self, role: str, state: Floats, time: float) -> ModelError:
        what = "NaN or infinity" if role in ("drift", "noise") else "NaN"
        hint = " If the state has run away, use a smaller dt." if role in ("drift", "noise") else ""
        return ModelError(
            f"{self.describe(role)} returned {what} at {_at(state, time)}. "
            f"It must return a number for every state that a path can reach.{hint}"
        )

    def overflow(self, state: Floats, time: float) -> ModelError:
        return ModelError(
            f"The diffusion overflowed in the step from {_at(state, time)}. "
            f"Check {self.describe('drift')} and {self.describe('noise')}, or use a smaller dt."
        )

    def wrong_shape(self, role: str, got: object, wanted: object) -> ModelError:
        return ModelError(f"{self.describe(role)} returned shape {got}, but must return {wanted}.")

    def endless(self, state: Floats) -> ModelError:
        return ModelError(
            f"A path had neither hit the event nor stopped after max_steps={self.max_steps} steps, "
            f"at {_at(state, self.max_steps * self.dt)}. Give the event a horizon, or a stop that "
            "every path reaches, or raise max_steps."
        )

    def stopped_at_start(self, state: Floats) -> ModelError:
        return ModelError(
            f"{self.describe('stop')} already holds at the start, {_at(state, 0)}, so no path "
            "would take a step. Paths end where stop >= 0: flip its sign, or make it need t > 0."
        )


def _at(state: Floats, time: float) -> str:
    return f"x={format_point(state)}, t={time:g}"
