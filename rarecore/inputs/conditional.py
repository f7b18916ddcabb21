"""Inputs that are stated one after another, each by its distribution given those before it."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarecore.core.independence import check
from rarecore.core.user_functions import check_numpy_function, describe_function
from rarecore.inputs.base import Inputs
from rarecore.inputs.constants import WithConstants
from rarecore.inputs.dependence.functions import check_rows, trial_normals
from rarecore.inputs.dependence.row_laws import RowLaws
from rarecore.inputs.named import (
    constants_of,
    entry_name,
    is_constant,
    names_and_laws,
    random_columns_of,
)
from rarecore.inputs.univariate.check import as_univariate, check_resolved
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.from_scipy import is_distribution
from rarecore.inputs.univariate.marginals import Marginals
from rarecore.stats.cautions import Caution, in_order
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

# The rows of `trial_normals` at which a distribution that varies is checked in full: two samples,
# and two in the tails of the inputs before it. Each can take a tenth of a second.
_CHECKED_ROWS = [0, 1, -2, -1]
# Before any work, it is checked as for an estimate of this size, which any distribution must serve.
_COMMON_PROBABILITY = 1e-2


class ConditionalChain(Inputs):
    """The random inputs of a `Conditional`, by the inverse of Rosenblatt's transform.

    Input k is F_k^-1(Phi(u_k) | x_1, ..., x_{k-1}), for its own latent normal u_k.

    Attributes:
        marginal_distributions: The distributions that are the same for every x.
    """

    def __init__(self, names: tuple[str, ...] | None, laws: list[Any]) -> None:
        self._columns = random_columns_of(laws)
        self.ndim = len(self._columns)
        self._template = np.array([law if is_constant(law) else np.nan for law in laws])
        fixed: dict[int, Univariate] = {}
        self._varying: dict[int, RowLaws] = {}  # Both are by latent coordinate.
        for index, column in enumerate(self._columns):
            law = laws[column]
            name = entry_name("laws", names, column)
            if callable(law) and not is_distribution(law):
                check_numpy_function(name, law, "x")
                if not column:
                    raise InputError(
                        f"{name} is a function, but has no input before it. Give a distribution."
                    )
                self._varying[index] = RowLaws(describe_function(name, law), law)
            else:
                fixed[index] = as_univariate(law, name)
        self.marginal_distributions = list(fixed.values())
        self._fixed = list(fixed)
        self._marginals = Marginals(self.marginal_distributions)
        self._checked: list[tuple[RowLaws, Floats, Univariate]] = []
        self._warnings = self._check_functions()

    def _check_functions(self) -> tuple[Caution, ...]:
        """Try each function on a few rows, and keep its checked distribution at some of them."""
        normals = trial_normals(self.ndim)
        with check.unobtrusively():
            x = self._whole_rows(normals)
        found: set[Caution] = set()
        for index, laws in self._varying.items():
            given = x[:, : self._columns[index]]
            rows = np.column_stack([given, normals[:, index]])
            found |= check_rows(laws.name, laws.function, functools.partial(_on_rows, laws), rows)
            for row in given[_CHECKED_ROWS]:
                if marginal := laws.marginal_at(row):
                    laws.check_at(row, marginal, _COMMON_PROBABILITY)
                    self._checked.append((laws, row, marginal))
        return in_order(found)

    @property
    def has_discrete_input(self) -> bool:
        """Whether one of the distributions is discrete."""
        varying = [marginal for _, _, marginal in self._checked]
        return any(marginal.discrete for marginal in self.marginal_distributions + varying)

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """Those from the check of the user's functions."""
        return self._warnings

    def check_resolved(self, probability: float) -> None:
        """Check the fixed distributions, and those that vary at a few values of x."""
        check_resolved(self.marginal_distributions, probability)
        if 0 < probability < _COMMON_PROBABILITY:
            for laws, row, marginal in self._checked:
                laws.check_at(row, marginal, probability)

    def from_latent(self, latent: Floats) -> Floats:
        return self._whole_rows(latent)[:, self._columns]

    def _whole_rows(self, latent: Floats) -> Floats:
        """Return the inputs with the constants among them, as the user's functions take them."""
        x = np.tile(self._template, (len(latent), 1))
        if len(latent):
            x[:, np.take(self._columns, self._fixed)] = self._marginals(latent[:, self._fixed])
            for index, laws in self._varying.items():
                column = self._columns[index]
                x[:, column] = laws(x[:, :column], latent[:, index])
        return x


def _on_rows(laws: RowLaws, rows: Floats) -> Floats:
    """Return an input, from rows of the inputs before it that end with its own normal."""
    return laws(rows[:, :-1], rows[:, -1])


@dataclass(frozen=True, eq=False)
class Conditional(validate.Checked, WithConstants):
    """Inputs of which each has a distribution given those before it: a hierarchical model.

    Attributes:
        laws: A list, or a dict by name. An entry is a SciPy distribution, a plain number for a
            constant, or a function of a batch `x` of the k entries before it, of shape `(n, k)`.
            That returns a SciPy distribution whose parameters are numbers or have the shape `(n,)`.

    Example:
        >>> from scipy import stats
        >>> sea = rc.Conditional(
        ...     {
        ...         "height": stats.weibull_min(1.5, scale=3),
        ...         "period": lambda x: stats.lognorm(0.1, scale=4 + x[:, 0]),
        ...     }
        ... )
    """

    laws: Any

    def __post_init__(self) -> None:
        names, laws = names_and_laws(self.laws, "laws")
        chain = ConditionalChain(names, laws)
        self._set(_random=chain, names=names, constants=constants_of(laws), ndim=len(laws))
