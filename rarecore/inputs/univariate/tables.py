"""Tables that turn a standard normal into a law with no closed form, at the cost of a look-up."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from rarecore.inputs.univariate.distribution import Univariate, quietly
from rarecore.inputs.univariate.quantiles import Side
from rarecore.util.arrays import Floats

_REACH = 38
_CELLS = 128  # For each unit of the normal
_BLOCK = 2 * _CELLS
# A cell's cubic is used if, at its middle, it is right to this many standard deviations.
_TOLERANCE = 1e-7
# From the values at -1, 0, 1 and 2 to the coefficients of the cubic through them
_CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0]))
_MOST_ATOMS = 2**16  # On either side of the median
_LOG_NEGLIGIBLE = -800.0


class SmoothTable:
    """Cubics between exact quantiles, made block by block as they are needed.

    A cell where the cubic fails, as at a kink or a gap, goes to the law itself.
    """

    def __init__(self, law: Univariate) -> None:
        self._sides = {upper: Side(law, upper) for upper in (False, True)}
        # A column for each cell, and one that stays NaN for all that lies beyond.
        self._cubics = np.full((4, 2 * _REACH * _CELLS + 1), np.nan)
        self._made = {-1, 2 * _REACH * _CELLS // _BLOCK}

    def __call__(self, normals: Floats) -> Floats:
        place = (normals + _REACH) * _CELLS
        cells = np.clip(np.floor(place), -1, 2 * _REACH * _CELLS).astype(np.intp)
        values = _horner(self._cubics[:, cells], place - cells)
        unsure = np.isnan(values)
        if not unsure.any():
            return values
        for block in set((cells[unsure] // _BLOCK).tolist()) - self._made:
            self._make(block)
        # Once more, since what a normal gives must not depend on which blocks were made before.
        values = _horner(self._cubics[:, cells], place - cells)
        unsure = np.isnan(values)
        values[unsure] = self._exact(normals[unsure])
        return values

    def _make(self, block: int) -> None:
        first = block * _BLOCK
        halves = np.arange(2 * first - 2, 2 * (first + _BLOCK) + 3) / 2
        exact = self._exact(halves / _CELLS - _REACH, strict=False)
        windows, middles = sliding_window_view(exact[::2], 4), exact[3:-3:2]
        with np.errstate(all="ignore"):
            cubics = _CUBIC @ (windows - windows[:, 1:2]).T
            cubics[3] = windows[:, 1]
            slopes = np.diff(windows).min(axis=1) * _CELLS
            allowed = _TOLERANCE * slopes + 4 * np.spacing(abs(middles))
            cubics[:, ~(abs(_horner(cubics, 0.5) - middles) <= allowed)] = np.nan
        self._cubics[:, first : first + _BLOCK] = cubics
        self._made.add(block)

    def _exact(self, normals: Floats, strict: bool = True) -> Floats:
        values = np.empty(len(normals))
        for upper, side in self._sides.items():
            rows = (normals > 0) == upper
            if rows.any():
                values[rows] = side.quantiles(special.log_ndtr(-abs(normals[rows])), strict)
        return values


def _horner(cubics: Floats, at: Floats | float) -> Floats:
    return ((cubics[0] * at + cubics[1]) * at + cubics[2]) * at + cubics[3]


class StepTable:
    """A discrete law's values, and the normals at which it steps from each to the next."""

    def __init__(self, law: Univariate) -> None:
        self._law = law

    def __call__(self, normals: Floats) -> Floats:
        atoms, steps = self._steps
        places = np.searchsorted(steps, normals)
        values = atoms[np.clip(places - 1, 0, len(atoms) - 1)]
        for upper in (False, True):
            beyond = places == upper * len(steps)
            if beyond.any():
                values[beyond] = Side(self._law, upper).atoms(
                    special.log_ndtr(-abs(normals[beyond]))
                )
        return values

    def log_tails(self, points: Floats, upper: bool) -> Floats:
        """Of the mass above each point, or up to it. Between two values SciPy may interpolate."""
        atoms, steps = self._steps
        logs = special.log_ndtr((1 - 2 * upper) * steps[np.searchsorted(atoms, points, "right")])
        beyond, law = (points < atoms[0]) | (points > atoms[-1]), self._law
        whole = law.median + np.floor(points[beyond] - law.median)
        logs[beyond] = quietly(law.logsf if upper else law.logcdf, whole)
        return logs

    @functools.cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The tails are sums of masses, since many a discrete `sf` is only 1 - `cdf`."""
        law = self._law
        atoms = law.atoms if law.atoms is not None else self._lattice()
        log_masses = quietly(law.log_density, atoms)
        before, after = -math.inf, -math.inf
        if law.atoms is None and log_masses[0] > _LOG_NEGLIGIBLE:
            before = float(quietly(law.logcdf, atoms[0] - 1))
        if law.atoms is None and log_masses[-1] > _LOG_NEGLIGIBLE:
            after = float(quietly(law.logsf, atoms[-1]))
            after = max(float(quietly(law.log_density, atoms[-1] + 1)), after)  # If that is 0
        below = np.logaddexp.accumulate([before, *log_masses])
        above = np.logaddexp.accumulate([after, *log_masses[::-1]])[::-1]
        depths = special.ndtri_exp(np.minimum(below, above))
        return atoms, np.where(below < above, depths, -depths)

    def _lattice(self) -> Floats:
        law, reach = self._law, 16
        while True:
            atoms = law.median + np.arange(-reach, reach + 1, dtype=np.float64)
            ends = quietly(law.log_density, atoms[[0, -1]])
            if reach >= _MOST_ATOMS or ends.max() < _LOG_NEGLIGIBLE:
                return atoms[(atoms >= law.low) & (atoms <= law.high)]
            reach *= 4
