"""Read a user's list or dict of inputs: their names, their distributions and the constants."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rarecore.inputs.univariate.check import as_univariate
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.util import validate
from rarecore.util.errors import InputError


def names_and_laws(given: Any, argument: str) -> tuple[tuple[str, ...] | None, list[Any]]:
    """Return the names and the entries of a dict of inputs, or None and those of a list.

    Each constant comes back as a float. The other entries are not looked at.

    Raises:
        InputError: For a bad name or constant, or if no input is random. The message calls the
            whole `argument`.
    """
    if not isinstance(given, Mapping | list | tuple | np.ndarray) or not len(given):
        raise InputError(
            f"{argument} must be a list of SciPy distributions, or a dict of them by name, "
            f"not {given!r:.80}."
        )
    names = None
    if isinstance(given, Mapping):
        names = tuple(_checked_name(name, argument) for name in given)
        given = given.values()
    laws = [
        validate.number(entry_name(argument, names, column), law) if is_constant(law) else law
        for column, law in enumerate(given)
    ]
    if all(is_constant(law) for law in laws):
        raise InputError(
            f"{argument} has only constants, so nothing is random. Give a SciPy distribution for "
            "at least one input. A list of numbers is not read as a sample."
        )
    return names, laws


def is_constant(law: Any) -> bool:
    """Return whether an entry is a plain number, which stands for an input that does not vary."""
    if isinstance(law, np.ndarray) and law.ndim == 0:
        law = law.item()
    return isinstance(law, numbers.Real) and not isinstance(law, bool)


def constants_of(laws: Sequence[Any]) -> dict[int, float]:
    """Return the value of each entry that is a constant, by its column."""
    return {column: float(law) for column, law in enumerate(laws) if is_constant(law)}


def random_columns_of(laws: Sequence[Any]) -> list[int]:
    """Return the columns of the other entries."""
    return [column for column, law in enumerate(laws) if not is_constant(law)]


def entry_name(argument: str, names: tuple[str, ...] | None, column: int) -> str:
    """Return what messages call one input, such as `inputs[2]` or `inputs['load']`."""
    return f"{argument}[{names[column]!r}]" if names else f"{argument}[{column}]"


def random_marginals(
    names: tuple[str, ...] | None, laws: list[Any], argument: str
) -> tuple[Univariate, ...]:
    """Return a `Univariate` for each law that is no constant, or raise `InputError`.

    An object that is repeated is converted once, so its columns can share one table.
    """
    known: dict[int, Univariate] = {}
    for column, law in enumerate(laws):
        if not is_constant(law) and id(law) not in known:
            known[id(law)] = as_univariate(law, entry_name(argument, names, column))
    return tuple(known[id(law)] for law in laws if not is_constant(law))


def _checked_name(name: Any, argument: str) -> str:
    """Return an input's name as a plain string, or raise `InputError`."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(
            f"{argument} has the key {name!r:.40}, but an input's name must be a string that is "
            "not blank. Rename it, or give a list."
        )
    return str(name)
