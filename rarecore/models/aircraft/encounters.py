"""Find the intervals of time in which a pair of aircraft can matter, and drop the rest.

An interval is dropped when an upper bound on its probability is negligible beside a lower bound on
the whole event's. The bounds are taken for nested zones, from the smallest to the one that the plan
itself enters, so that the score's whole tail is right and not only its value at the threshold.

A pair's intervals are looked at only if a cruder bound, from the boxes that hold its two tracks,
leaves room for one that matters. So that bound drops nothing that the finer ones would keep.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.models.aircraft.geometry import nearest_points, quadratic_form
from rarecore.models.aircraft.relative_track import RelativeTrack
from rarecore.models.aircraft.traffic import Traffic, snap
from rarecore.models.aircraft.zones import Zone
from rarecore.util.arrays import Flags, Floats

# All the dropped intervals together are less likely than this fraction of the event.
_NEGLIGIBLE = 1e-6
# An upper bound with a lower logarithm counts as 0. Otherwise, where no error leaves a lower bound,
# every pair would be simulated.
_MIN_LOG_BOUND = -1e6
# Tuned: the pairs whose boxes are judged at once. More would be judged by older, lower bounds, and
# fewer take longer. benchmarks/sector_scaling.py times it.
_PAIRS_IN_A_BLOCK = 100


@dataclass(frozen=True)
class Encounter:
    """A pair's intervals of time that must be simulated. In each, the plan is a straight line.

    Attributes:
        pair: The two aircraft, as indices into `Traffic.tracks`.
        starts, ends: Of each interval, in minutes. They are equal for a single instant.
        central: Whether each interval matters to the event's own zone, and not only to others.
    """

    pair: tuple[int, int]
    starts: Floats
    ends: Floats
    central: Flags


class _Floors:
    """For each zone, the log of the upper bound that an interval must exceed to matter.

    They rise as more pairs are seen.

    Attributes:
        zones: A row for each nested zone that is still needed, and then one for the event's own.
        values: The floor of each.
    """

    def __init__(self, traffic: Traffic, zones: list[Zone]) -> None:
        self.zones = np.array(zones)
        self.values = np.full(len(zones), -np.inf)
        # A pair's time is cut at each step and each row of its two tracks, and twice more in each
        # leg, where it enters and leaves the height.
        max_rows = max(len(track.times) for track in traffic.tracks)
        max_intervals = traffic.n_watched * (len(traffic.grid) + 6 * max_rows)
        self._log_negligible = math.log(_NEGLIGIBLE / max_intervals)

    def are_exceeded(self, upper_bounds: Floats) -> Flags:
        """Compare bounds, by zone and interval. They may have rows for zones that have gone."""
        return upper_bounds[np.r_[: len(self.zones) - 1, -1]] > self.values[:, np.newaxis]

    def update(self, lower_bounds: Floats, entered: Flags) -> None:
        """Raise the floors by a pair's lower bounds, given the zones that its plan enters."""
        self.values = np.maximum(self.values, lower_bounds.max(axis=1) + self._log_negligible)
        if entered[:-1].any():  # Zones wider than one that the plan enters need no bounds.
            needed = np.r_[: entered.argmax() + 1, -1]
            self.zones, self.values = self.zones[needed], self.values[needed]


def find_encounters(traffic: Traffic, zone: Zone, nested_zones: list[Zone]) -> list[Encounter]:
    """Return the encounters that matter to `zone` or to `nested_zones`, whose first is smallest."""
    floors = _Floors(traffic, [*nested_zones, zone])
    found = {}
    for pair in _screen_pairs(traffic, floors):
        relative = RelativeTrack.of(traffic, pair)
        starts, ends = _intervals(traffic, relative, zone, widest=nested_zones[-1])
        if not len(starts):
            continue
        upper_bounds, entered = _log_upper_bounds(relative, starts, ends, floors.zones)
        keep = floors.are_exceeded(upper_bounds).any(axis=0)
        if keep.any():
            starts, ends = starts[keep], ends[keep]
            found[pair] = starts, ends, upper_bounds[:, keep]
            floors.update(_log_lower_bounds(relative, starts, ends, floors.zones), entered)

    encounters = []
    for pair, (starts, ends, upper_bounds) in sorted(found.items()):
        relevant = floors.are_exceeded(upper_bounds)  # Later pairs have raised the floors.
        keep = relevant.any(axis=0)
        if keep.any():
            encounters.append(Encounter(pair, starts[keep], ends[keep], relevant[-1, keep]))
    return encounters


def _screen_pairs(traffic: Traffic, floors: _Floors) -> Iterator[tuple[int, int]]:
    """Yield the pairs whose boxes are near enough to pass the floors, which rise meanwhile."""
    distances, heights = traffic.pairs.box_gaps(floors.zones[:, 2].max())
    # The trace of an error's last covariance exceeds its variance in any direction, at any time.
    traces = [track.covariance(track.times[-1:])[0, ::2].sum() for track in traffic.tracks]
    deviations = np.sqrt(np.take(traces, traffic.pairs.aircraft).sum(axis=1) + 1e-30)
    # The nearest pairs come first, as they raise the floors the most.
    order = np.flatnonzero(heights <= floors.zones[:, 1].max())
    order = order[np.argsort(distances[order], kind="stable")]
    for start in range(0, len(order), _PAIRS_IN_A_BLOCK):
        block = order[start : start + _PAIRS_IN_A_BLOCK]
        # This inverts the bound of `_log_upper_bounds`.
        reach = -special.ndtri_exp(np.maximum(floors.values, _MIN_LOG_BOUND) - math.log(2))
        may_matter = distances[block] - floors.zones[:, :1] <= np.outer(reach, deviations[block])
        may_matter &= heights[block] <= floors.zones[:, 1:2]
        yield from map(tuple, traffic.pairs.aircraft[block[may_matter.any(axis=0)]].tolist())


def _intervals(
    traffic: Traffic, relative: RelativeTrack, zone: Zone, widest: Zone
) -> tuple[Floats, Floats]:
    """Return the times when both fly, close enough in height, cut at every step and waypoint."""
    first = snap(np.array(max(track.first for track in relative.tracks)))
    last = snap(np.array(min(track.last for track in relative.tracks)))
    if first > last:
        return np.empty(0), np.empty(0)
    grid = traffic.grid
    starts = ends = grid[np.searchsorted(grid, first) : np.searchsorted(grid, last, side="right")]
    if traffic.continuous:
        rows = snap(np.concatenate([track.times for track in relative.tracks]))
        cuts = np.union1d(starts, rows[(rows >= first) & (rows <= last)])
        if len(cuts) > 1:
            cuts = np.union1d(cuts, np.concatenate(_clip(relative, cuts[:-1], cuts[1:], zone)))
        starts, ends = (cuts[:-1], cuts[1:]) if len(cuts) > 1 else (cuts, cuts)
    return _clip(relative, starts, ends, widest)


def _clip(
    relative: RelativeTrack, starts: Floats, ends: Floats, zone: Zone
) -> tuple[Floats, Floats]:
    """Return the parts of the intervals in which the zone's vertical condition holds."""
    opens, closes = relative.window(starts, ends, zone.height)
    early, late = np.maximum(opens - zone.look_ahead, 0), np.minimum(closes, ends - starts)
    some = early <= late
    return snap(starts[some] + early[some]), snap(starts[some] + late[some])


def _log_upper_bounds(
    relative: RelativeTrack, starts: Floats, ends: Floats, zones: Floats
) -> tuple[Floats, Flags]:
    """Bound the log probability of entering each zone in each interval from above.

    To enter the zone, the error must at some time cover the gap in the direction of the nearest
    planned point. By the reflection principle, that has a probability of at most
    2 Phi(-gap / deviation). It also returns, for each zone, whether the plan itself enters it.
    """
    first, span, exists = relative.predicted_segments(starts, ends, zones, at_end=False)
    distance, toward = nearest_points(first, span)
    gap = np.maximum(distance - zones[:, 0:1], 0.0)
    variance = quadratic_form(relative.covariance(ends), toward[..., 0], toward[..., 1])
    bounds = math.log(2) + special.log_ndtr(-gap / np.sqrt(np.maximum(variance, 1e-30)))
    entered = (exists & (gap == 0)).any(axis=1)
    return np.where(exists & (bounds > _MIN_LOG_BOUND), bounds, -np.inf), entered


def _log_lower_bounds(
    relative: RelativeTrack, starts: Floats, ends: Floats, zones: Floats
) -> Floats:
    """Bound the log probability of being in each zone at each interval's end from below.

    The bound is the area of a small disc inside the zone, times the least density on that disc.
    """
    first, span, exists = relative.predicted_segments(starts, ends, zones, at_end=True)
    distance, toward = nearest_points(first, span)
    covariance = relative.covariance(ends)
    xx, xy, yy = covariance.T
    determinant = xx * yy - xy * xy
    regular = determinant > 1e-12 * (xx + yy) ** 2
    determinant = np.where(regular, determinant, 1.0)
    least = np.sqrt(determinant / np.where(regular, xx + yy, 1.0))  # At most the smaller deviation
    # The Mahalanobis length of a mile toward the planned point
    per_mile = np.sqrt(
        np.abs(quadratic_form(covariance, -toward[..., 1], toward[..., 0])) / determinant
    )
    zone_radius = zones[:, 0:1]
    radius = np.minimum(zone_radius, least / np.maximum((distance - zone_radius) * per_mile, 1.0))
    furthest = np.maximum(distance - zone_radius + radius, 0.0) * per_mile + radius / least
    bounds = np.log(radius**2 / (2 * np.sqrt(determinant))) - furthest**2 / 2
    return np.where(exists & regular, bounds, -np.inf)
