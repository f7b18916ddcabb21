"""The axes and the points of a sweep: what each axis sets, and how a store labels its values."""

import itertools
import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rarecore.util import validate
from rarecore.util.errors import InputError
from storage.credentials import refuse_credentials
from storage.names import RESERVED_NAMES


@dataclass(frozen=True)
class Axis:
    """One dimension of a sweep.

    Attributes:
        name: Its key in [sweep], such as "threshold" or "model.threshold", and its name in a store.
        owner: What it sets an argument of: "model", "target" or "method".
        argument: The name of that argument.
        values: Its values, as the study gives them.
    """

    name: str
    owner: str
    argument: str
    values: list[Any]

    @property
    def labels(self) -> list[Any]:
        """The store's coordinate: the values as numbers, as booleans, or else as text."""
        values = [canonical(value) for value in self.values]
        if {type(value) for value in values} in ({float}, {bool}):
            return values
        return [v if isinstance(v, str) else json.dumps(v, default=str) for v in self.values]


@dataclass(frozen=True)
class Point:
    """A point of the sweep: the index of one value on each axis."""

    axes: Sequence[Axis]
    index: tuple[int, ...]

    @property
    def _values(self) -> list[tuple[Axis, Any]]:
        """Each axis with its value here."""
        return [(axis, axis.values[i]) for axis, i in zip(self.axes, self.index, strict=True)]

    @property
    def title(self) -> str:
        """The point as messages name it, such as " at threshold=5"."""
        values = ", ".join(f"{axis.name}={value!r}" for axis, value in self._values)
        return f" at {values}" if values else ""

    def of(self, owner: str) -> dict[str, Any]:
        """Return the values that go to the "model", the "method" or the "target"."""
        return {axis.argument: value for axis, value in self._values if axis.owner == owner}

    def key(self, label: str) -> str:
        """Return the name of a method's random streams at this point.

        It goes by values and not by position, so that a longer sweep keeps the numbers it had.
        """
        values = {f"{axis.owner}.{axis.argument}": value for axis, value in self._values}
        return json.dumps([label, canonical(values)], sort_keys=True)


def points_of(axes: Sequence[Axis]) -> Iterator[Point]:
    """Yield every combination of the axes' values."""
    for index in itertools.product(*(range(len(axis.values)) for axis in axes)):
        yield Point(axes, index)


def canonical(value: Any) -> Any:
    """Return the value in plain JSON types, with 10 and 10.0 alike.

    A case's random streams are named by it, so a change here changes seeded results.
    """
    if isinstance(value, bool | str) or value is None:
        return value
    if isinstance(value, int | float):
        if not math.isfinite(value):
            return str(value)
        # Adding 0.0 turns -0.0 into 0.0. An integer that no float can hold stays as it is.
        return float(value) + 0.0 if float(value) == value else value
    if isinstance(value, list | tuple):
        return [canonical(item) for item in value]
    if isinstance(value, Mapping):
        return {key: canonical(item) for key, item in value.items()}
    return str(value)


def resolve_axis(
    name: str, values: list[Any], owners: Mapping[str, Collection[str]], open_model: bool
) -> Axis:
    """Find what a key of [sweep] sets, and return its axis.

    Args:
        name: The key: an argument, perhaps after its owner and a dot.
        values: Its values.
        owners: The names of the arguments that each owner takes.
        open_model: Whether the model takes any keyword, and so gets those that nothing else does.

    Raises:
        InputError: If the name is unknown, ambiguous or reserved, or a value is repeated or holds
            credentials.
    """
    prefix, _, argument = name.rpartition(".")
    allowed = [owner for owner in owners if prefix in ("", owner)]
    takers = [owner for owner in allowed if argument in owners[owner]]
    if not takers and open_model and "model" in allowed and argument.isidentifier():
        takers = ["model"]
    if not takers:
        known = [
            f"{owner}.{key}" if prefix else key for owner, keys in owners.items() for key in keys
        ]
        raise InputError(
            f"{name!r} is neither an argument of the model or the target, nor an option that "
            "every method has. "
            f"{validate.suggestion(name, known)}"
        )
    spelt_out = " or ".join(f'"{owner}.{argument}"' for owner in takers)
    if len(takers) > 1:
        raise InputError(
            f"{name!r} could belong to the {' or the '.join(takers)}. Write {spelt_out}."
        )
    if name in RESERVED_NAMES:
        raise InputError(f"the store uses the name {name!r}. Write {spelt_out}.")
    axis = Axis(name, takers[0], argument, values)
    refuse_credentials(" ".join(map(str, values)))  # They would be the store's labels.
    if len(set(axis.labels)) < len(values):
        raise InputError(f"{name} lists a value twice. Remove the repeat.")
    return axis
