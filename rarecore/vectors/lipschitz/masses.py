"""The box that the inputs lie in, and the probabilities of its cells."""

import functools

import numpy as np
from scipy import special

from rarecore.inputs.base import Inputs
from rarecore.inputs.copulas import Joined
from rarecore.inputs.density import Density
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.quantiles import Side
from rarecore.inputs.univariate.tables import StepTable
from rarecore.util.arrays import Floats
from rarecore.vectors.lipschitz.tree import Cells, Grid

_PROBES = 16
_steps = functools.lru_cache(maxsize=32)(StepTable)


def unfit(inputs: Inputs) -> str | None:
    """Why the inputs' cells cannot be weighed, if they cannot."""
    advice = "Give each a law with two finite ends, such as stats.truncnorm"
    if isinstance(inputs, Density):
        closed = np.isfinite(inputs.box.high - inputs.box.low).all()
        return None if closed else "the Density is unbounded. Give it finite bounds"
    if not isinstance(inputs, Joined):
        return f"the inputs are unbounded. {advice}"
    for law in inputs.marginal_distributions:
        if not np.isfinite(law.high - law.low):
            return f"{law.name} is unbounded. {advice}"
    if inputs.root.ndim > 1:
        return "a copula's cells have no exact masses. Give the inputs as a Density with bounds"
    return None


def grid_of(inputs: Inputs) -> Grid:
    if isinstance(inputs, Density):
        return Grid(inputs.box.low, inputs.box.high)
    assert isinstance(inputs, Joined)
    return Grid(*np.array([(law.low, law.high) for law in inputs.marginal_distributions]).T)


def log_masses(inputs: Inputs, grid: Grid, cells: Cells) -> Floats:
    """Exact for independent marginals. For a density, a guess that serves only to rank cells."""
    if isinstance(inputs, Density):
        shares = np.random.default_rng(0).random((_PROBES // 2, len(grid.low)))
        logs = [
            inputs.log_density_ratios(grid.at(cells, share)) for share in (*shares, *(1 - shares))
        ]
        return np.logaddexp.reduce(logs) + np.log(grid.sides(cells)).sum(axis=1)
    assert isinstance(inputs, Joined)
    lows = np.where(cells.places, grid.at(cells, 0.0), -np.inf)  # An atom at the end counts too.
    columns = zip(inputs.marginal_distributions, lows.T, grid.at(cells, 1.0).T, strict=True)
    return np.sum([_log_between(*column) for column in columns], axis=0)


def _log_between(law: Univariate, lows: Floats, highs: Floats) -> Floats:
    """The mass above each low and up to each high, from the tail that is the smaller there."""
    logs = np.empty(len(lows))
    for upper in (False, True):
        rows = (lows > law.median) == upper
        ends, places = np.unique([lows[rows], highs[rows]], return_inverse=True)
        tails = (
            _steps(law).log_tails(ends, upper) if law.discrete else Side(law, upper).log_tails(ends)
        )
        less, more = np.sort(tails[places].reshape(2, -1), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs[rows] = np.where(more == less, -np.inf, more + np.log(-special.expm1(less - more)))
    return logs
