"""Turn columns of standard normals into given marginal laws."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rarecore.inputs.univariate.closed_forms import CLOSED_FORMS
from rarecore.inputs.univariate.distribution import Univariate, law_of
from rarecore.inputs.univariate.tables import SmoothTable, StepTable
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError


def laws_of(given: Any, name: str) -> tuple[Univariate, ...]:
    if not isinstance(given, list | tuple | np.ndarray) or not len(given):
        raise InputError(f"{name} must be a list of SciPy distributions, not {given!r:.80}.")
    known: dict[int, Univariate] = {}
    for index, distribution in enumerate(given):
        if id(distribution) not in known:
            known[id(distribution)] = law_of(distribution, f"{name}[{index}]")
    return tuple(known[id(distribution)] for distribution in given)


class Marginals:
    """Columns of one family are transformed together, so a hundred inputs cost one call."""

    def __init__(self, laws: Sequence[Univariate]) -> None:
        groups: dict[object, list[int]] = {}
        for column, law in enumerate(laws):
            alike = (law.family, law.parameters) if law.family else id(law)
            groups.setdefault(law.family if law.family in CLOSED_FORMS else alike, []).append(
                column
            )
        self._groups = [
            (columns, _transform([laws[column] for column in columns]))
            for columns in groups.values()
        ]

    def __call__(self, normals: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):  # A heavy tail may pass the last float.
            if len(self._groups) == 1:
                return self._groups[0][1](normals)
            values = np.empty(normals.shape)
            for columns, transform in self._groups:
                values[:, columns] = transform(normals[:, columns])
        return values


def _transform(laws: Sequence[Univariate]) -> Callable[[Floats], Floats]:
    first = laws[0]
    if first.family in CLOSED_FORMS:
        parameters = np.array([law.parameters for law in laws]).T
        return functools.partial(_in_closed_form, first.family, parameters)
    return StepTable(first) if first.discrete else SmoothTable(first)


def _in_closed_form(family: str, parameters: Floats, normals: Floats) -> Floats:
    *shapes, location, scale = parameters
    return location + scale * CLOSED_FORMS[family](normals, *shapes)
