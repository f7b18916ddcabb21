"""The results that have a value for each named input, event or cut set, pooled over replicates."""

import collections
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray
from numpy.typing import NDArray

from pipelines.results.text import number, percent
from pipelines.stats.summary import MIN_RUNS_FOR_SPREAD, pool_ratios
from rarecore.util.arrays import Floats
from storage.labels import names_along
from storage.names import find_variable
from storage.schema import FINISHED, TABLES
from storage.writer import Cell

# What stands for a name that the user has not given
_UNNAMED = {"coordinate": "x[{}]", "event": "event {}", "cut_set": "cut set {}"}
# Of each kind and case. The pairs of a day's traffic would be more than a spreadsheet can open.
_MAX_COLUMNS = 100
_MAX_MISSING_NAMES = 12


@dataclass(frozen=True)
class Ranked:
    """A variable of the store whose values are worth ranking.

    Attributes:
        group: Its table. If that has `<column>_error`, those are its standard errors.
        column: Its name there.
        title: What a plot calls it.
        is_share: Whether its values lie between 0 and 1, and are shown in percent.
    """

    group: str
    column: str
    title: str
    is_share: bool = True

    @property
    def dim(self) -> str:
        """The dimension along which it is ranked."""
        return TABLES[self.group][self.column].dims[0]


SHARES = (
    Ranked("union", "risk_share", "share of the risk"),
    Ranked("system", "part_share", "share of the failures in which the part has failed"),
    Ranked("system", "cut_set_share", "cut set's share of the failures"),
)
SENSITIVITIES = (
    Ranked("sensitivity", "stretch", "stretch: d log p / d log(spread)", is_share=False),
    Ranked("sensitivity", "first_order", "first-order index", is_share=False),
    Ranked("sensitivity", "shift", "shift: d log p / dx, in each input's units", is_share=False),
)


@dataclass(frozen=True)
class Ranking:
    """One case's values of a `Ranked` variable.

    Attributes:
        variable: Which it is.
        names: The user's name for each value, or else one such as "event 3".
        values: The means over the replicates.
        errors: Their standard errors, or NaN where the runs give none.
        missing: The names of the inputs that have no value, though one may matter most.
    """

    variable: Ranked
    names: list[str]
    values: Floats
    errors: Floats
    missing: tuple[str, ...] = ()

    def top(self, count: int) -> Self:
        """Return the `count` values that are greatest in size, in that order."""
        order = np.argsort(-abs(self.values), kind="stable")[:count]
        names = [self.names[i] for i in order]
        return replace(self, names=names, values=self.values[order], errors=self.errors[order])

    def texts(self) -> list[str]:
        """Return each value as text, with its standard error if it has one."""
        write = percent if self.variable.is_share else number
        return [
            write(value) + ("" if math.isnan(error) else f" ± {self._error_text(error)}")
            for value, error in zip(self.values.tolist(), self.errors.tolist(), strict=True)
        ]

    @property
    def missing_text(self) -> str:
        """A phrase such as "no value for depth, span", or "" if every input has one."""
        names = ", ".join(map(repr, self.missing[:_MAX_MISSING_NAMES]))
        others = len(self.missing) - _MAX_MISSING_NAMES
        return names and f"no value for {names}" + (f" and {others:,} more" if others > 0 else "")

    def _error_text(self, error: float) -> str:
        """Return a standard error as text."""
        return percent(error) if self.variable.is_share and error < math.inf else f"{error:.2g}"


def default_name(dim: str, index: int) -> str:
    """Return what stands for a name along a dimension, if the user has given none."""
    return _UNNAMED[dim].format(index)


def rankings(tree: xarray.DataTree, variable: Ranked) -> dict[Cell, Ranking]:
    """Return the ranking of each case that has values. Those of the summary are taken if it has."""
    pooled = _from_summary(tree, variable) or _from_runs(tree, variable)
    names = names_along(tree, variable.dim) if pooled else None
    found = {}
    for case, (values, errors) in pooled.items():
        given = dict(enumerate([] if names is None else names.values[case]))
        rows = np.flatnonzero(~np.isnan(values)).tolist()
        shown = [given.get(row) or default_name(variable.dim, row) for row in rows]
        if rows:
            missing = _missing_inputs(values, given) if variable in SENSITIVITIES else ()
            found[case] = Ranking(variable, shown, values[rows], errors[rows], missing)
    return found


def _missing_inputs(values: Floats, names: dict[int, str]) -> tuple[str, ...]:
    """Return the names of a case's inputs whose value is NaN.

    The cases are padded to one length, and only names show where a case's own inputs end.
    """
    rows = np.flatnonzero(np.isnan(values)).tolist()
    if any(names.values()):
        return tuple(names[row] for row in rows if names.get(row))
    return tuple(default_name("coordinate", row) for row in rows)


def _values_and_errors(tree: xarray.DataTree, group: str, column: str) -> Floats | None:
    """Return a variable stacked on its standard errors, or None if the group lacks it."""
    values = find_variable(tree, group, column)
    if values is None:
        return None
    errors = find_variable(tree, group, f"{column}_error")
    return np.array([values, np.full(values.shape, np.nan) if errors is None else errors])


def _from_summary(tree: xarray.DataTree, variable: Ranked) -> dict[Cell, Floats]:
    """Return each case's values and errors as two rows, if the summary has them."""
    both = _values_and_errors(tree, "summary", variable.column)
    if both is None:
        return {}
    by_case = np.moveaxis(both, 0, -2)
    return {case: by_case[case] for case in np.ndindex(by_case.shape[:-2])}


def _from_runs(tree: xarray.DataTree, variable: Ranked) -> dict[Cell, Floats]:
    """Return the same from each case's finished runs."""
    both = _values_and_errors(tree, variable.group, variable.column)
    if both is None:
        return {}
    has_values = np.isin(tree.dataset["status"].values, FINISHED) & ~np.isnan(both[0]).all(axis=-1)
    log_weights = tree.dataset["log_estimate"].values
    if tree.attrs["study"].get("target"):  # The estimates are then no probabilities.
        log_weights = np.zeros(log_weights.shape)
    pooled = {}
    for case in map(tuple, np.argwhere(has_values.any(axis=-1)).tolist()):
        values, errors = (each[case][has_values[case]] for each in both)
        pooled[case] = _pool(values, errors, log_weights[case][has_values[case]])
    return pooled


def _pool(values: Floats, errors: Floats, log_weights: Floats) -> Floats:
    """Return each column of shares, pooled over the runs, and its standard error, as two rows."""
    weights = np.ones(len(values))
    if np.isfinite(log_weights.max()):
        weights = np.exp(log_weights - log_weights.max())
    if len(values) >= MIN_RUNS_FOR_SPREAD:  # Their spread then gives an error where the runs don't.
        errors = np.nan_to_num(errors, posinf=np.inf)
    columns = zip(values.T, errors.T, strict=True)
    return np.array([pool_ratios(*column, weights) for column in columns]).reshape(-1, 2).T


def named_rankings(tree: xarray.DataTree) -> dict[Cell, list[Ranking]]:
    """Return each case's rankings of the sensitivities, and of those shares that have names.

    A union without names may have thousands of events, which would swamp a summary.
    """
    found = collections.defaultdict(list)
    for variable in (*SHARES, *SENSITIVITIES):
        if variable in SENSITIVITIES or names_along(tree, variable.dim) is not None:
            for case, ranking in rankings(tree, variable).items():
                found[case].append(ranking)
    return dict(sorted(found.items()))


def named_columns(tree: xarray.DataTree) -> NDArray[Any]:
    """Return `named_rankings` as further columns of a summary's rows, in a dict for each case.

    A column is called as in "risk_share[left bolt]" or "shift_error[load]". It is left out unless
    it is among the greatest of its kind in some case.
    """
    found = [
        (case, replace(ranking, names=_distinct(ranking.names)))
        for case, own in named_rankings(tree).items()
        for ranking in own
    ]
    wanted = {(each.variable, name) for _, each in found for name in each.top(_MAX_COLUMNS).names}
    shape = tree.dataset["status"].shape[:-1]
    columns = np.array([{} for _ in np.ndindex(shape)], object).reshape(shape)
    for case, ranking in found:
        column = ranking.variable.column
        for name, value, error in zip(ranking.names, ranking.values, ranking.errors, strict=True):
            if (ranking.variable, name) in wanted:
                columns[case][f"{column}[{name}]"] = float(value)
                if not math.isnan(error):
                    columns[case][f"{column}_error[{name}]"] = float(error)
    return columns


def _distinct(names: list[str]) -> list[str]:
    """Return the names, each with its position if some are alike."""
    return names if len(set(names)) == len(names) else [f"{i}: {n}" for i, n in enumerate(names)]
