"""Check a user's function and what it returns, and name it in a message."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarecore.jit.compiling import is_compiled
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError

# What a function raises when it gets an array of a shape or a type that it was not written for
SHAPE_ERRORS = (TypeError, ValueError, IndexError)


def check_function(name: str, function: Any, arguments: str) -> None:
    """Raise `InputError` unless the function can be called with these arguments.

    Args:
        name: What the message calls the function.
        function: What the user gave.
        arguments: Their names, such as "x, t". A `@compiled` function must take `params` too.
    """
    if is_compiled(function):
        arguments += ", params"
    if not callable(function):
        raise InputError(f"{name} must be a function of ({arguments}), not {function!r}.")
    try:
        signature = inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):  # Some built-in callables have no signature.
        return
    try:
        signature.bind(*arguments.split(", "))
    except TypeError:
        hint = ""
        if "params" in signature.parameters and not is_compiled(function):
            hint = (
                " Only a function that is marked @rarecore.compiled gets params. A NumPy function "
                "can read its values from the enclosing function, or from functools.partial."
            )
        raise InputError(f"{name} must take ({arguments}), but takes {signature}.{hint}") from None


def check_numpy_function(name: str, function: Any, argument: str) -> None:
    """Raise `InputError` unless it is a function of this one argument, and is not `@compiled`."""
    if is_compiled(function):
        raise InputError(
            f"@compiled is for paths. Write {name} with NumPy, for a batch {argument}."
        )
    check_function(name, function, argument)


def succeeds(function: Any, *arguments: Any) -> bool:
    """Return whether a call raises nothing. It serves to explain another call that has failed."""
    try:
        function(*arguments)
    except Exception:
        return False
    return True


def describe_function(role: str, function: Any) -> str:
    """Return what a message calls a function: "score", or "score (my_function)" if it is named."""
    name = getattr(function, "__name__", role)
    return role if name in (role, "<lambda>") else f"{role} ({name})"


def format_point(point: Floats) -> str:
    """Return a point as one line of a message, shortened if it has many coordinates."""
    return np.array2string(point, separator=", ", threshold=12, max_line_width=1000)


def real_array(returned: Any, role: str, function: Any) -> NDArray[Any]:
    """Return what a function returned as an array, or raise `ModelError` if it is not real numbers.

    The array is a copy, since the function may reuse its buffer. Masked values become NaN.
    """
    try:
        values = np.array(returned)
    except ValueError:  # A ragged list, which the next check refuses
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise ModelError(
            f"{describe_function(role, function)} must return an array of real numbers, "
            f"not {returned!r:.80}."
        )
    if np.ma.is_masked(returned):
        return np.where(np.ma.getmask(returned), np.nan, values)
    return values
