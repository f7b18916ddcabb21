"""The integral of a density from any point outward to one end of its support, and its inverse."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.inputs.univariate.panels import LOG_NEGLIGIBLE, fit_panels
from rarecore.util.arrays import Floats, Integers

# The constants here are tuned. After a change, rerun benchmarks/distributions.py.

# The edges of the first panels in t. They widen, since far out the log integrand is nearly linear.
_EDGES = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 256, 450, 690])
# Within this many floats of a finite end, rounding spoils the density, and a power law continues
# it. That stretch is at most `_MAX_EXTRAPOLATED` of the way from the end to the centre.
_ROUNDED_FLOATS = 2.0**18
_MAX_EXTRAPOLATED = 1e-4
# Each panel is cut into cells over which the log integrand changes by at most 1. There this rule is
# exact to rounding, and so many steps of Newton's method invert it.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(6)
_NEWTON_STEPS = 5
_MIN_CELLS = 4
_MAX_CELLS = 2048
# A panel's error counts if it is over this fraction of the whole tail from that panel on.
_MATERIAL_ERROR = 1e-3
# A panel this narrow in t holds a jump, which is then placed as well as floats allow.
_JUMP_WIDTH = 1e-13


@dataclass(frozen=True)
class Effort:
    """How closely a density is examined.

    Attributes:
        pieces: Into how many pieces each of the first panels is cut, to find narrow modes.
        patience: How often in a row `fit_panels` halves both halves of a panel before it stops.
        search: The t up to which more mass is sought, even after the density has vanished.
        log_floor: The log integrand at which it counts as vanished.
    """

    pieces: int
    patience: int
    search: float = 0.0
    log_floor: float = LOG_NEGLIGIBLE


class HalfLine:
    """The mass of a density beyond each point between `centre` and `end`.

    The variable of integration is t = log(1 + distance / spread) if there is no end, with the
    distance taken from the centre. Toward a finite end, the distance that remains falls as exp(-t).
    Either way, the logarithm of a power law becomes linear in t.

    Attributes:
        log_mass: The logarithm of the whole mass.
        log_error: That of the mass which could not be placed, as where the density is noise.
    """

    def __init__(
        self,
        log_density: Callable[[Floats], Floats],
        centre: float,
        end: float,
        spread: float,
        effort: Effort,
    ) -> None:
        self._log_density = log_density
        self._centre = centre
        self._end = end
        self._sign = math.copysign(1, end - centre)
        self._length = abs(end - centre)
        self._spread = min(spread, self._length)
        with np.errstate(all="ignore"):
            self._power_law = (math.inf, 0.0, 0.0)
            if math.isfinite(end) and end:
                self._power_law = self._fit_power_law()
            edges, log_beyond_edges = self._first_edges(effort)
            self._panels = fit_panels(self._log_integrand, edges, effort.patience)
            self._tabulate(log_beyond_edges)

    def log_beyond(self, points: Floats) -> Floats:
        """Return the log mass beyond each point."""
        if not len(self._lefts):
            return np.full(points.shape, -np.inf)
        with np.errstate(all="ignore"):
            t = self._to_t(points)
            cells = np.minimum(np.searchsorted(self._rights, t), len(self._rights) - 1)
            t = np.clip(t, self._lefts[cells], self._rights[cells])
            return np.logaddexp(self._log_rest_of_cell(cells, t), self._log_beyond[cells + 1])

    def invert(self, log_masses: Floats) -> Floats:
        """Return the points with these log masses beyond them."""
        if not len(self._lefts):
            return np.full(log_masses.shape, self._centre)
        log_masses = np.maximum(log_masses, max(LOG_NEGLIGIBLE, self._log_beyond[-1]))
        cells = np.maximum(np.searchsorted(-self._log_beyond[:-1], -log_masses) - 1, 0)
        lefts = self._lefts[cells]
        rights = self._rights[cells]
        with np.errstate(all="ignore"):
            wanted = log_masses + np.log(-np.expm1(self._log_beyond[cells + 1] - log_masses))
            t = (lefts + rights) / 2
            for _ in range(_NEWTON_STEPS):
                heights = self._panels.at(self._owners[cells], t)
                step = np.exp(self._log_rest_of_cell(cells, t) - heights) - np.exp(wanted - heights)
                t = np.clip(t + step, lefts, rights)
            return self._to_x(t)

    def _to_x(self, t: Floats) -> Floats:
        """Return the points, each computed from the nearer of the centre and the end."""
        reach = self._spread * np.expm1(t)
        if math.isinf(self._end):
            return self._centre + self._sign * reach
        odds = reach / self._length
        from_centre = self._centre + self._sign * reach / (1 + odds)
        return np.where(odds < 1, from_centre, self._end - self._sign * self._length / (1 + odds))

    def _to_t(self, points: Floats) -> Floats:
        """Invert `_to_x`, for points that are clipped to the half-line."""
        reach = np.maximum(self._sign * (points - self._centre), 0)
        if math.isfinite(self._end):
            reach = reach * (self._length / abs(np.maximum(self._sign * (self._end - points), 0)))
        return np.log1p(reach / self._spread)

    def _log_integrand(self, t: Floats) -> Floats:
        """Return the logarithm of the density times dx/dt, and -inf where that is not finite."""
        start, height, slope = self._power_law
        logs = height + slope * (t - start)
        near = t[t <= start]
        log_slopes = near + math.log(self._spread)
        if math.isfinite(self._end):
            log_slopes -= 2 * np.log1p(self._spread / self._length * np.expm1(near))
        if len(near):
            logs[t <= start] = self._log_density(self._to_x(near)) + log_slopes
        return np.where(np.isfinite(logs), logs, -np.inf)

    def _fit_power_law(self) -> tuple[float, float, float]:
        """Return the t from which the log integrand is a line, with its height and slope there."""
        gap = np.spacing(max(abs(self._end), self._length))
        stretch = max(min(_ROUNDED_FLOATS * gap, _MAX_EXTRAPOLATED * self._length), gap)
        t = self._to_t(self._end - self._sign * stretch * np.array([2.0, 1.0]))
        before, height = self._log_integrand(t)
        return t[1], height, min((height - before) / (t[1] - t[0]), 0.0)

    def _first_edges(self, effort: Effort) -> tuple[Floats, float]:
        """Return the edges of the first panels, and the log mass beyond the last.

        They stop where the density has vanished, since far beyond that it may be nonsense. If the
        floats end first, a power law gives the rest.
        """
        edges = _EDGES[np.isfinite(self._to_x(_EDGES))]
        for count in range(2, len(edges) + 1):
            height = float(self._log_integrand(edges[count - 1 : count])[0])
            if height < effort.log_floor and edges[count - 1] >= effort.search:
                break
        if height > effort.log_floor:
            fall = self._log_integrand(edges[count - 1 : count] - 1)[0] - height
            height -= math.log(fall) if fall > 0 else 0.0
        places = np.arange((count - 1) * effort.pieces + 1) / effort.pieces
        return np.interp(places, np.arange(count), edges[:count]), height

    def _tabulate(self, log_beyond_edges: float) -> None:
        """Cut the panels into cells, and sum their masses from the outermost inward."""
        panels = self._panels
        counts = np.clip(np.ceil(panels.steepness()), _MIN_CELLS, _MAX_CELLS).astype(np.intp)
        firsts = np.cumsum(counts) - counts
        self._owners = np.repeat(np.arange(len(counts)), counts)
        cells = np.arange(len(self._owners))
        widths = (panels.widths / counts)[self._owners]
        self._lefts = panels.starts[self._owners] + (cells - firsts[self._owners]) * widths
        self._rights = self._lefts + widths
        log_masses = self._log_rest_of_cell(cells, self._lefts)
        rest = log_beyond_edges if log_beyond_edges > LOG_NEGLIGIBLE else -np.inf
        self._log_beyond = np.logaddexp.accumulate(np.append(log_masses, rest)[::-1])[::-1]
        self.log_mass = float(self._log_beyond[0])

        material = panels.log_errors > self._log_beyond[firsts] + math.log(_MATERIAL_ERROR)
        is_jump = (panels.widths < _JUMP_WIDTH) & (panels.log_errors < math.log(_JUMP_WIDTH))
        errors = [LOG_NEGLIGIBLE, log_beyond_edges, *panels.log_errors[material & ~is_jump]]
        self.log_error = float(np.logaddexp.reduce(errors))

    def _log_rest_of_cell(self, cells: Integers, t: Floats) -> Floats:
        """Return the log mass from each t to the outer edge of its cell."""
        halves = (self._rights[cells] - t) / 2
        logs = self._panels.at(self._owners[cells], t + halves * (_GAUSS_NODES[:, np.newaxis] + 1))
        # Not a matrix product, whose rounding would depend on the other points.
        sums = sum(w * np.exp(row - logs[0]) for w, row in zip(_GAUSS_WEIGHTS, logs, strict=True))
        return logs[0] + np.log(halves * sums)
