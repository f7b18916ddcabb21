"""Look-up tables for the transform F^-1(Phi(u)) of a distribution that has no closed form."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.masses import Masses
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
# Without a density, a tail may be 1 - cdf, with this error. A cubic may then have it too, or every
# sample that far out would need a bisection of its own.
_CDF_ROUNDING = 4e-16
# The matrix from the values at -1, 0, 1 and 2 to the coefficients of the cubic through them
_CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0]))


class SmoothTable:
    """The transform of a continuous distribution, by piecewise cubic interpolation in u.

    Each cell of a regular grid has the cubic through the four nearest exact quantiles. The cells
    are built a block at a time, when first needed. Where a cubic is not accurate, as at a kink or a
    gap in the support, and beyond the grid, each quantile is computed exactly.
    """

    def __init__(self, distribution: Univariate) -> None:
        self._sides = {upper: DistributionTail(distribution, upper) for upper in (False, True)}
        self._rounding = 0.0 if "density" in distribution.formulas else _CDF_ROUNDING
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
        values[unsure] = self.exact(normals[unsure])
        return values

    def _build_block(self, block: int) -> None:
        """Fit the cubics of one block, and set to NaN those that are wrong at their midpoints."""
        first = block * _BLOCK_SIZE
        # The cells' ends and midpoints, with one more cell on each side
        halves = np.arange(2 * first - 2, 2 * (first + _BLOCK_SIZE) + 3) / 2
        exact = self.exact(halves / _CELLS_PER_UNIT - _MAX_NORMAL)
        windows = sliding_window_view(exact[::2], 4)
        middles = exact[3:-3:2]
        with np.errstate(all="ignore"):
            # Fitting the differences from the cell's first value avoids cancellation.
            cubics = _CUBIC @ (windows - windows[:, 1:2]).T
            cubics[3] = windows[:, 1]
            slopes = np.diff(windows).min(axis=1) * _CELLS_PER_UNIT
            normals = halves[3:-3:2] / _CELLS_PER_UNIT - _MAX_NORMAL
            rounding = self._rounding * math.sqrt(2 * math.pi) * np.exp(normals**2 / 2)
            tolerances = _TOLERANCE + np.minimum(np.nan_to_num(rounding), 1 / _CELLS_PER_UNIT)
            allowed = tolerances * slopes + 4 * np.spacing(abs(middles))
            cubics[:, ~(abs(_horner(cubics, 0.5) - middles) <= allowed)] = np.nan
        self._cubics[:, first : first + _BLOCK_SIZE] = cubics
        self._built_blocks.add(block)

    def exact(self, normals: Floats) -> Floats:
        """Return the transform without the table, from the smaller tail at each normal."""
        values = np.empty(len(normals))
        for upper, side in self._sides.items():
            rows = (normals > 0) == upper
            if rows.any():
                values[rows] = side.quantiles(special.log_ndtr(-abs(normals[rows])))
        return values


def _horner(cubics: Floats, at: Floats | float) -> Floats:
    """Evaluate cubics, whose rows are the coefficients from the highest power down."""
    return ((cubics[0] * at + cubics[1]) * at + cubics[2]) * at + cubics[3]


class StepTable:
    """The transform of a discrete distribution, which is a step function of u.

    It works with the distribution before any shift, whose atoms are exact, and shifts them last.

    Attributes:
        steps: The normals at which it steps. Atom i is the value between steps i and i + 1.
    """

    def __init__(self, distribution: Univariate) -> None:
        self._shift = distribution.shift
        self._masses = Masses(distribution.unshifted or distribution)
        self._atoms = self._masses.atoms + self._shift
        # The tails are sums of masses, since a discrete `sf` in SciPy is often only 1 - `cdf`.
        log_masses = self._masses.log_masses
        below = np.logaddexp.accumulate(np.append(self._masses.log_outside[False], log_masses))
        above = np.logaddexp.accumulate(np.append(self._masses.log_outside[True], log_masses[::-1]))
        above = above[::-1]
        lower_normals = special.ndtri_exp(np.minimum(below, above))
        self.steps = np.where(below < above, lower_normals, -lower_normals)

    def __call__(self, normals: Floats) -> Floats:
        """Return the distribution's value for each standard normal."""
        places = np.searchsorted(self.steps, normals)
        values = self._atoms[np.clip(places - 1, 0, len(self._atoms) - 1)]
        for upper in (False, True):
            beyond = places == (len(self.steps) if upper else 0)
            if beyond.any():
                log_tails = special.log_ndtr(-abs(normals[beyond]))
                values[beyond] = self._masses.far_atoms(log_tails, upper) + self._shift
        return values

    def log_tails(self, points: Floats, upper: bool) -> Floats:
        """Return log P(X > point) if `upper`, and otherwise log P(X <= point)."""
        normals = self.steps[np.searchsorted(self._atoms, points, "right")]
        logs = special.log_ndtr(-normals if upper else normals)
        for side, beyond in ((False, points < self._atoms[0]), (True, points > self._atoms[-1])):
            if beyond.any() and self._masses.log_outside[side] > -math.inf:
                nearest = np.round(points[beyond] - self._shift)
                whole = np.where(nearest + self._shift > points[beyond], nearest - 1, nearest)
                far = self._masses.far_log_tails(whole, side)
                logs[beyond] = far if side == upper else np.log1p(-np.exp(far))
        return logs
