"""Turn columns of standard normals into given marginal distributions."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from rarecore.inputs.univariate.closed_forms import CLOSED_FORMS
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.tables import SmoothTable, StepTable
from rarecore.util.arrays import Floats


class Marginals:
    """The transform x_i = F_i^-1(Phi(u_i)) of each column of standard normals.

    Columns are transformed together if they have one family with a closed form, or the very same
    distribution. So a hundred such inputs cost one call.
    """

    def __init__(self, marginals: Sequence[Univariate]) -> None:
        groups: dict[object, list[int]] = {}
        for column, marginal in enumerate(marginals):
            groups.setdefault(_group_key(marginal), []).append(column)
        self._groups = [
            (columns, _transform([marginals[column] for column in columns]))
            for columns in groups.values()
        ]

    def __call__(self, normals: Floats) -> Floats:
        """Return the inputs for standard normals of shape `(n, d)`."""
        with np.errstate(over="ignore", divide="ignore"):  # A heavy tail may pass the last float.
            if len(self._groups) == 1:
                _, transform = self._groups[0]
                return transform(normals)
            values = np.empty(normals.shape)
            for columns, transform in self._groups:
                values[:, columns] = transform(normals[:, columns])
        return values


def _group_key(marginal: Univariate) -> object:
    """Return a key that is equal for the marginals that can share one transform."""
    if marginal.family in CLOSED_FORMS:
        return marginal.family
    return (marginal.family, marginal.parameters) if marginal.family else id(marginal)


def _transform(marginals: Sequence[Univariate]) -> Callable[[Floats], Floats]:
    """Return the transform for one group of columns: a closed form, or else a table."""
    first = marginals[0]
    if first.family in CLOSED_FORMS:
        parameters = np.array([marginal.parameters for marginal in marginals]).T
        return functools.partial(_in_closed_form, first.family, parameters)
    return StepTable(first) if first.discrete else SmoothTable(first)


def _in_closed_form(family: str, parameters: Floats, normals: Floats) -> Floats:
    """Apply a family's closed form. `parameters` has a column for each column of normals."""
    *shapes, location, scale = parameters
    return location + scale * CLOSED_FORMS[family](normals, *shapes)
