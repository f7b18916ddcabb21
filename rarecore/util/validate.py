"""Checks of users' arguments.

A check takes the argument's name and value. It returns the value in its canonical type, or raises
an `InputError` that says what was given and what is expected.
"""

import dataclasses
import difflib
import inspect
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rarecore.util.errors import InputError

_MAX_LISTED_NAMES = 12  # In one message


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or else lists them."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    if not known:
        return "Remove it."
    more = ", ..." if len(known) > _MAX_LISTED_NAMES else "."
    return f"Choose from: {', '.join(known[:_MAX_LISTED_NAMES])}{more}"


def known_names(names: Iterable[str], known: Collection[str], owner: str, noun: str) -> None:
    """Refuse any name that is not known, with the message "<owner> has no <noun> <name>"."""
    for name in names:
        if name not in known:
            raise InputError(f"{owner} has no {noun} {name!r}. {suggestion(name, known)}")


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    below: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return a finite real number within the given bounds, as a float. Booleans are refused."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    result = float(value) if is_real else math.nan  # type: ignore[arg-type]
    if (
        math.isfinite(result)
        and (above is None or result > above)
        and (below is None or result < below)
        and (at_least is None or result >= at_least)
        and (at_most is None or result <= at_most)
    ):
        return result
    bounds = {"above": above, "of at least": at_least, "below": below, "at most": at_most}
    wanted = " and".join(
        f" {word} {bound:g}" for word, bound in bounds.items() if bound is not None
    )
    raise InputError(f"{name} must be a finite number{wanted}, not {value!r}.")


def count(name: str, value: object, *, at_least: int = 1) -> int:
    """Return a whole number as an int. A float such as 1e6 is accepted."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        whole: Any = value
        if math.isfinite(whole) and whole == int(whole) and whole >= at_least:
            return int(whole)
    raise InputError(f"{name} must be a whole number of at least {at_least}, not {value!r}.")


def flag(name: str, value: object) -> bool:
    """Return a boolean. Numbers and strings are refused."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return a string that is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggestion(value, choices)}")
    return value


def array(name: str, value: object, *, max_ndim: int) -> NDArray[np.float64]:
    """Return a read-only copy of a finite array, not empty, of at most `max_ndim` dimensions."""
    wanted = ("a number", "a number or a vector", "a number, a vector or a matrix")[max_ndim]
    try:
        result = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {wanted}, not {value!r:.200}.") from None
    if result.ndim > max_ndim or result.size == 0:
        raise InputError(f"{name} must be {wanted}, not an array of shape {result.shape}.")
    if not np.isfinite(result).all():
        place = np.argwhere(~np.isfinite(result))[0]
        where = f" at {place.tolist()}" if result.ndim else ""
        raise InputError(f"{name} must hold finite numbers only, not {result[*place]}{where}.")
    result.flags.writeable = False
    return result


def text_labels(value: object) -> list[str]:
    """Return the row labels of a pandas series or frame if they are text, and otherwise none."""
    labels = list(getattr(value, "axes", [[]])[0])
    return labels if all(isinstance(label, str) for label in labels) else []


def one_each(name: str, value: object, size: int, things: str) -> NDArray[np.float64]:
    """Return a finite number for each of `size` things, from a vector or one number for all."""
    result = array(name, value, max_ndim=1)
    if result.ndim and len(result) != size:
        raise InputError(
            f"{name} has shape {result.shape}, but there are {size} {things}. "
            "Give one number for each, or one for all."
        )
    return np.broadcast_to(result, (size,))


class Checked:
    """A base for frozen dataclasses that users construct.

    A misspelt keyword raises an `InputError` that suggests the nearest name. So does an
    option that is given without its keyword.
    """

    def __new__(cls, *args: Any, **keywords: Any) -> Self:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        known_names(keywords, [f.name for f in fields if f.init], cls.__name__, "option")
        code = getattr(cls.__init__, "__code__", None)
        if code and not code.co_flags & inspect.CO_VARARGS and len(args) >= code.co_argcount:
            raise _unnamed_options_error(cls, args[code.co_argcount - 1 :])
        return super().__new__(cls)

    def _set(self, **values: Any) -> None:
        """Replace fields by their checked values, from `__post_init__`."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


def _unnamed_options_error(kind: Any, values: tuple[Any, ...]) -> InputError:
    """Return the error for options that were given by position, with the likeliest keyword."""
    names = [field.name for field in dataclasses.fields(kind) if field.init and field.kw_only]
    if not names:
        return InputError(
            f"{kind.__name__} got an argument too many, {values[0]!r:.40}. Remove it."
        )
    size_option = getattr(kind, "size_option", None)
    own = inspect.get_annotations(kind)
    # The option for the size comes first, and inherited options come last.
    names.sort(key=lambda name: (name != size_option, name not in own))
    return InputError(
        f"{kind.__name__} takes its options by keyword, as in {names[0]}={values[0]!r:.40}. "
        f"They are: {', '.join(names)}."
    )
