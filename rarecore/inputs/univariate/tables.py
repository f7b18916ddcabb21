"""Look-up tables for the transform F^-1(Phi(u)) of a distribution that has no closed form."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from rarecore.inputs.univariate.distribution import Univariate, quietly
from rarecore.inputs.univariate.quantiles import DistributionTail
from rarecore.util.arrays import Floats

# The grid covers the normals up to this size, where their tail probability is about to underflow.
_MAX_NORMAL = 38
# Tuned. With fewer cells in each unit of the normal, more cubics fail and are computed exactly.
_CELLS_PER_UNIT = 128
_N_CELLS = 2 * _MAX_NORMAL * _CELLS_PER_UNIT
_BLOCK_SIZE = 2 * _CELLS_PER_UNIT  # The cells that are built together
# A cubic is used if its error at the cell's midpoint is that of moving the normal by at most this.
_TOLERANCE = 1e-7
# The matrix from the values at -1, 0, 1 and 2 to the coefficients of the cubic through them
_CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0]))

# The most atoms in a table on either side of the median. Any beyond them are found by bisection.
_MAX_ATOMS = 2**16
_LOG_NEGLIGIBLE = -800.0  # A mass below the least positive float, about exp(-745)


class SmoothTable:
    """The transform of a continuous distribution, by piecewise cubic interpolation in u.

    Each cell of a regular grid has the cubic through the four nearest exact quantiles. The cells
    are built a block at a time, when first needed. Where a cubic is not accurate, as at a kink or a
    gap in the support, and beyond the grid, each quantile is computed exactly.
    """

    def __init__(self, distribution: Univariate) -> None:
        self._sides = {upper: DistributionTail(distribution, upper) for upper in (False, True)}
        # A column for each cell, and one that stays NaN for all that lies beyond.
        self._cubics = np.full((4, _N_CELLS + 1), np.nan)
        # The two blocks beyond the grid count as built, so that they never are.
        self._built_blocks = {-1, _N_CELLS // _BLOCK_SIZE}

    def __call__(self, normals: Floats) -> Floats:
        """Return the distribution's value for each standard normal."""
        place = (normals + _MAX_NORMAL) * _CELLS_PER_UNIT
        cells = np.clip(np.floor(place), -1, _N_CELLS).astype(np.intp)
        values = _horner(self._cubics[:, cells], place - cells)
        unsure = np.isnan(values)
        if not unsure.any():
            return values
        for block in set((cells[unsure] // _BLOCK_SIZE).tolist()) - self._built_blocks:
            self._build_block(block)
        # Look up again, since a value must not depend on which blocks happened to be built before.
        values = _horner(self._cubics[:, cells], place - cells)
        unsure = np.isnan(values)
        values[unsure] = self._exact(normals[unsure])
        return values

    def _build_block(self, block: int) -> None:
        """Fit the cubics of one block, and set to NaN those that are wrong at their midpoints."""
        first = block * _BLOCK_SIZE
        # The cells' ends and midpoints, with one more cell on each side
        halves = np.arange(2 * first - 2, 2 * (first + _BLOCK_SIZE) + 3) / 2
        exact = self._exact(halves / _CELLS_PER_UNIT - _MAX_NORMAL, strict=False)
        windows = sliding_window_view(exact[::2], 4)
        middles = exact[3:-3:2]
        with np.errstate(all="ignore"):
            # Fitting the differences from the cell's first value avoids cancellation.
            cubics = _CUBIC @ (windows - windows[:, 1:2]).T
            cubics[3] = windows[:, 1]
            slopes = np.diff(windows).min(axis=1) * _CELLS_PER_UNIT
            allowed = _TOLERANCE * slopes + 4 * np.spacing(abs(middles))
            cubics[:, ~(abs(_horner(cubics, 0.5) - middles) <= allowed)] = np.nan
        self._cubics[:, first : first + _BLOCK_SIZE] = cubics
        self._built_blocks.add(block)

    def _exact(self, normals: Floats, strict: bool = True) -> Floats:
        """Return the transform without the table, from the smaller tail at each normal."""
        values = np.empty(len(normals))
        for upper, side in self._sides.items():
            rows = (normals > 0) == upper
            if rows.any():
                values[rows] = side.quantiles(special.log_ndtr(-abs(normals[rows])), strict)
        return values


def _horner(cubics: Floats, at: Floats | float) -> Floats:
    """Evaluate cubics, whose rows are the coefficients from the highest power down."""
    return ((cubics[0] * at + cubics[1]) * at + cubics[2]) * at + cubics[3]


class StepTable:
    """The transform of a discrete distribution, which is a step function of u."""

    def __init__(self, distribution: Univariate) -> None:
        self._distribution = distribution

    def __call__(self, normals: Floats) -> Floats:
        """Return the distribution's value for each standard normal."""
        atoms, steps = self._steps
        places = np.searchsorted(steps, normals)
        values = atoms[np.clip(places - 1, 0, len(atoms) - 1)]
        for upper in (False, True):
            beyond = places == (len(steps) if upper else 0)
            if beyond.any():
                log_tails = special.log_ndtr(-abs(normals[beyond]))
                values[beyond] = DistributionTail(self._distribution, upper).atoms(log_tails)
        return values

    def log_tails(self, points: Floats, upper: bool) -> Floats:
        """Return log P(X > point) if `upper`, and otherwise log P(X <= point).

        SciPy is asked only beyond the table and at an atom, since between two it may interpolate.
        """
        atoms, steps = self._steps
        normals = steps[np.searchsorted(atoms, points, "right")]
        logs = special.log_ndtr(-normals if upper else normals)
        distribution = self._distribution
        beyond = (points < atoms[0]) | (points > atoms[-1])
        whole = distribution.median + np.floor(points[beyond] - distribution.median)
        logs[beyond] = quietly(distribution.logsf if upper else distribution.logcdf, whole)
        return logs

    @functools.cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The atoms, and the normals at which the transform steps, which are one more in number.

        Atom i is the value between steps i and i + 1. The tail probabilities are sums of masses,
        since a discrete `sf` in SciPy is often only 1 - `cdf`.
        """
        distribution = self._distribution
        atoms = distribution.atoms if distribution.atoms is not None else self._lattice()
        log_masses = quietly(distribution.log_density, atoms)
        before = after = -math.inf  # The log probabilities below and above the table
        if distribution.atoms is None and log_masses[0] > _LOG_NEGLIGIBLE:
            before = float(quietly(distribution.logcdf, atoms[0] - 1))
        if distribution.atoms is None and log_masses[-1] > _LOG_NEGLIGIBLE:
            after = float(quietly(distribution.logsf, atoms[-1]))
            # That may have been rounded to 0, but is at least the next atom's mass.
            after = max(float(quietly(distribution.log_density, atoms[-1] + 1)), after)
        below = np.logaddexp.accumulate([before, *log_masses])
        above = np.logaddexp.accumulate([after, *log_masses[::-1]])[::-1]
        lower_normals = special.ndtri_exp(np.minimum(below, above))
        return atoms, np.where(below < above, lower_normals, -lower_normals)

    def _lattice(self) -> Floats:
        """Return the atoms at whole steps from the median, until their mass is negligible."""
        distribution = self._distribution
        reach = 16
        while True:
            atoms = distribution.median + np.arange(-reach, reach + 1, dtype=np.float64)
            ends = quietly(distribution.log_density, atoms[[0, -1]])
            if reach >= _MAX_ATOMS or ends.max() < _LOG_NEGLIGIBLE:
                return atoms[(atoms >= distribution.low) & (atoms <= distribution.high)]
            reach *= 4
