"""Call the function `home` that a user has given, and report its faults."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from rarecore.core.independence import check
from rarecore.core.independence.subject import Subject
from rarecore.core.user_functions import describe_function, format_point, real_array
from rarecore.jit.compiling import compiled, is_compiled
from rarecore.paths.events import Function, HittingEvent
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError, ModelError


class UserHome:
    """A user's `home` as a function of batches, whether it is written in NumPy or `@compiled`."""

    def __init__(self, function: Function, event: HittingEvent) -> None:
        self._function: Any = function
        self._event = event
        self._name = describe_function("home", function)

    def flags(self, x: Floats) -> Flags:
        """Return for each row of `x` whether the function holds there."""
        values = self._values(x)
        if values.dtype == np.bool_:
            return values
        if np.isnan(values).any():
            raise ModelError(
                f"{self._name} returned NaN at x={format_point(x[np.isnan(values).argmax()])}. It "
                "must return a number or a boolean for every state that a path can reach."
            )
        return values >= 0

    def warnings(self, states: Floats) -> set[Caution]:
        """Check that the function treats each row alone, on the last of these states."""
        found = check.check_code(self._function)
        if is_compiled(self._function) or len(states) < check.N_ROWS:
            return found
        with check.unobtrusively():
            subject = Subject(self._name, lambda x: self._values(x).astype(np.float64))
            found |= check.check_batches(subject, states[-check.N_ROWS :])[0]
        return found

    def never_reached_error(self, tried: str) -> InputError:
        """Return the error for a home that holds in none of the states which `tried` describes."""
        return InputError(
            f"{self._name} is never reached again: it holds in none of {tried}. Make it true, or "
            "at least 0, in ordinary states outside the event, or leave it out. If the process "
            "drifts away for ever, it has no home."
        )

    def _values(self, x: Floats) -> Any:
        """Return the number or the boolean that the function gives for each row."""
        if not len(x):
            return np.zeros(0, np.bool_)
        if is_compiled(self._function):
            values = self._compiled_calls.raw("stop", x, np.zeros(len(x)))
        else:
            values = real_array(self._function(x.copy()), "home", self._function)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise ModelError(
                f"{self._name} returned shape {values.shape} for x of shape {x.shape}, but must "
                f"return ({len(x)},)."
            )
        return values.reshape(len(x))

    @functools.cached_property
    def _compiled_calls(self) -> BatchFunctions:
        """The event's functions, with a `@compiled` home in the role of their `stop`."""
        home = self._function
        stop = compiled(lambda x, t, params: home(x, params))
        return BatchFunctions(replace(self._event.event_spec("score"), stop=stop))
