"""Both tails of a distribution, and their quantiles, from its density alone."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rarecore.inputs.univariate.half_line import Effort, HalfLine
from rarecore.util.arrays import Floats

# The constants here are tuned. After a change, rerun benchmarks/distributions.py.

# For a density that takes milliseconds at each point, and is noise far out
COSTLY = Effort(pieces=1, patience=3, log_floor=-60.0)
# For SciPy's other families, which have no distant modes
ORDINARY = Effort(pieces=1, patience=6)
# For any other density, which may have a narrow mode thousands of spreads away
THOROUGH = Effort(pieces=32, patience=8, search=12.0)
_EXHAUSTIVE = Effort(pieces=1024, patience=4, search=16.0)

# A density is complete if its integral is this near to 1.
_COMPLETE = 1e-7
# The search for its bulk tries distances of 1e-15 to 1e15 from 0 and from each end, at first with
# few points to a decade, and then with many.
_DECADES = 15
_POINTS_PER_DECADE = (20, 2000)
_ZOOMS = 4
_ZOOM_POINTS = 200


class DensityIntegral:
    """A density that is integrated outward both ways from a centre, and then normalised.

    Attributes:
        log_total: The logarithm of the integral, before it is normalised.
    """

    def __init__(self, lower: HalfLine, centre: float, upper: HalfLine) -> None:
        self._halves = {False: lower, True: upper}
        self._centre = centre
        self.log_total = float(np.logaddexp(lower.log_mass, upper.log_mass))

    def log_tails(self, points: Floats, upper: bool) -> Floats:
        """Return log P(X > point) if `upper`, and otherwise log P(X <= point)."""
        points = np.asarray(points)
        logs = np.empty(points.shape)
        outer = (points > self._centre) == upper
        logs[outer] = self._halves[upper].log_beyond(points[outer]) - self.log_total
        others = self._halves[not upper].log_beyond(points[~outer]) - self.log_total
        logs[~outer] = _log_complement(others)
        return logs

    def quantiles(self, log_tails: Floats, upper: bool) -> Floats:
        """Invert `log_tails`."""
        points = np.empty(len(log_tails))
        outer = log_tails + self.log_total <= self._halves[upper].log_mass
        points[outer] = self._halves[upper].invert(log_tails[outer] + self.log_total)
        others = _log_complement(log_tails[~outer])
        points[~outer] = self._halves[not upper].invert(others + self.log_total)
        return points

    def log_error(self, upper: bool) -> float:
        """Return the log probability by which a far tail may be wrong."""
        return self._halves[upper].log_error - self.log_total


def integrate_density(
    log_density: Callable[[Floats], Floats],
    low: float,
    high: float,
    quartiles: Floats,
    effort: Effort,
) -> DensityIntegral | None:
    """Return the integral of a density, or None if no mass is found.

    It starts from the three `quartiles`, which may be rough or NaN. While the integral is not 1, it
    looks for the bulk itself, up to twice and ever more closely. It returns the one nearest to 1.
    """

    def attempts() -> Iterator[tuple[Floats, Effort]]:
        """Yield the quartiles and the effort of each attempt."""
        yield quartiles, effort
        if effort is not COSTLY:
            coarse, fine = _POINTS_PER_DECADE
            yield _find_quartiles(log_density, low, high, coarse), effort
            closer = _EXHAUSTIVE if effort is THOROUGH else THOROUGH
            yield _find_quartiles(log_density, low, high, fine), closer

    best = None
    for (first, centre, third), attempt in attempts():
        if not (low < centre < high and 0 < third - first < math.inf):
            continue
        lower, upper = (
            HalfLine(log_density, centre, end, (third - first) / 2, attempt) for end in (low, high)
        )
        found = DensityIntegral(lower, centre, upper)
        if abs(found.log_total) < (abs(best.log_total) if best else math.inf):
            best = found
        if abs(found.log_total) < _COMPLETE:
            break
    return best


def _find_quartiles(
    log_density: Callable[[Floats], Floats], low: float, high: float, per_decade: int
) -> Floats:
    """Return rough quartiles, from a grid over all scales that is refined where the mass is."""
    distances = np.logspace(-_DECADES, _DECADES, 2 * _DECADES * per_decade + 1)
    anchors = [anchor for anchor in {0.0, low, high} if math.isfinite(anchor)]
    points = np.add.outer(anchors, [-distances, distances]).ravel()
    points = np.unique(points[(points > low) & (points < high)])
    if len(points) < 2:
        return np.full(3, np.nan)
    logs = log_density(points)
    for _ in range(_ZOOMS):
        log_masses = np.where(np.isfinite(logs), logs, -np.inf) + np.log(np.gradient(points))
        if log_masses.max() == -np.inf:
            return np.full(3, np.nan)
        cumulative = np.cumsum(np.exp(log_masses - log_masses.max()))
        places = np.searchsorted(cumulative / cumulative[-1], [0.25, 0.5, 0.75])
        quartiles = points[places]
        around = np.clip([places[0] - 2, places[2] + 2], 0, len(points) - 1)
        added = np.linspace(points[around[0]], points[around[1]], _ZOOM_POINTS)
        points, kept = np.unique(np.append(points, added), return_index=True)
        logs = np.append(logs, log_density(added))[kept]
    return quartiles


def _log_complement(logs: Floats) -> Floats:
    """Return log(1 - p) from log p."""
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(np.minimum(logs, 0)))
