"""The box that the inputs lie in, and the probabilities of its cells."""

import functools

import numpy as np
from scipy import special

from rarecore.inputs.base import Inputs
from rarecore.inputs.copulas import JoinedMarginals
from rarecore.inputs.density import Density
from rarecore.inputs.elliptical import EllipticalInputs
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.quantiles import DistributionTail
from rarecore.inputs.univariate.tables import StepTable
from rarecore.util.arrays import Floats
from rarecore.vectors.lipschitz.tree import Cells, Grid

# Tuned: the points at which a density is tried in each cell. They change only the cells' order.
_PROBES = 16

_cached_step_table = functools.lru_cache(maxsize=32)(StepTable)


def unsupported_reason(inputs: Inputs) -> str | None:
    """Say why the masses of the inputs' cells cannot be found, or return None if they can."""
    advice = "Give each a distribution with two finite ends, such as stats.truncnorm"
    if isinstance(inputs, Density):
        is_bounded = np.isfinite(inputs.box.high - inputs.box.low).all()
        return None if is_bounded else "the Density is unbounded. Give it finite bounds"
    if isinstance(inputs, EllipticalInputs):
        return f"the inputs are unbounded. {advice}"
    if not isinstance(inputs, JoinedMarginals):
        return "dependent inputs' cells have no exact masses. Give them as a Density with bounds"
    for marginal in inputs.marginal_distributions:
        if not np.isfinite(marginal.high - marginal.low):
            return f"{marginal.name} is unbounded. {advice}"
    if inputs.root.ndim > 1:
        return "a copula's cells have no exact masses. Give the inputs as a Density with bounds"
    return None


def grid_of(inputs: Inputs) -> Grid:
    """Return the grid on the box that the inputs lie in."""
    if isinstance(inputs, Density):
        return Grid(inputs.box.low, inputs.box.high)
    assert isinstance(inputs, JoinedMarginals)
    supports = [(marginal.low, marginal.high) for marginal in inputs.marginal_distributions]
    return Grid(*np.array(supports).T)


def log_masses(inputs: Inputs, grid: Grid, cells: Cells) -> Floats:
    """Return the logarithm of each cell's mass.

    For independent marginals it is exact. For a `Density` it is the volume times the sum of the
    density at a few fixed points, which is unnormalised and serves only to rank the cells.
    """
    if isinstance(inputs, Density):
        # The same antithetic pairs in every cell and run, so that the calls depend on no seed
        fractions = np.random.default_rng(0).random((_PROBES // 2, len(grid.low)))
        probes = (*fractions, *(1 - fractions))
        logs = [inputs.log_density_ratios(grid.at(cells, probe)) for probe in probes]
        return np.logaddexp.reduce(logs) + np.log(grid.sides(cells)).sum(axis=1)
    assert isinstance(inputs, JoinedMarginals)
    # A cell is open below. The first along each input starts at -inf, to hold an atom at that end.
    lows = np.where(cells.positions, grid.at(cells, 0.0), -np.inf)
    columns = zip(inputs.marginal_distributions, lows.T, grid.at(cells, 1.0).T, strict=True)
    return np.sum([_log_between(*column) for column in columns], axis=0)


def _log_between(marginal: Univariate, lows: Floats, highs: Floats) -> Floats:
    """Return log P(low < X <= high) for each interval.

    It subtracts two probabilities of the tail in which the interval starts. Those of the other tail
    would both be near 1, and their difference lost in rounding.
    """
    logs = np.empty(len(lows))
    for upper in (False, True):
        rows = (lows > marginal.median) == upper
        ends, inverse = np.unique([lows[rows], highs[rows]], return_inverse=True)
        if marginal.discrete:
            log_tails = _cached_step_table(marginal).log_tails(ends, upper)
        else:
            log_tails = DistributionTail(marginal, upper).log_tails(ends)
        less, more = np.sort(log_tails[inverse].reshape(2, -1), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs[rows] = np.where(more == less, -np.inf, more + np.log(-special.expm1(less - more)))
    return logs
