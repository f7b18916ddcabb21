"""Find the intervals of time in which a pair of aircraft can matter, and drop the rest.

An interval is dropped when an upper bound on its probability is negligible beside a lower bound on
the whole event's. The bounds are taken for nested zones, from the smallest to the one that the plan
itself enters, so that the score's whole tail is right and not only its value at the threshold.

A pair's intervals are looked at only if a cruder bound, from the boxes that hold its two tracks,
leaves room for one that matters. So that bound drops nothing that the finer ones would keep.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.models.aircraft.traffic import Track, Traffic, snap
from rarecore.util.arrays import Floats

# All the dropped intervals together are less likely than this fraction of the event.
_NEGLIGIBLE = 1e-6
# Without this allowance, rounding could leave out a pair that flies exactly at the zone's height.
_FEET_OF_ROUNDING = 1e-6
# An upper bound with a lower logarithm counts as 0. Otherwise, where no error leaves a lower bound,
# every pair would be simulated.
_LEAST_LOG_BOUND = -1e6
# Tuned: the pairs whose boxes are judged at once. More would be judged by older, lower bounds, and
# fewer take longer. benchmarks/sector_scaling.py times it.
_PAIRS_IN_A_BLOCK = 100


class Zone(NamedTuple):
    """A pair is in the zone if it will be within both limits at once, within the look-ahead.

    Attributes:
        distance: Horizontal, in nautical miles.
        height: Vertical, in feet.
        look_ahead: In minutes, along the planned velocities.
    """

    distance: float
    height: float
    look_ahead: float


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
    central: NDArray[np.bool_]


class RelativeTrack:
    """The first aircraft of a pair as seen from the second."""

    def __init__(self, first: Track, second: Track) -> None:
        self.tracks = first, second

    @staticmethod
    def of(traffic: Traffic, pair: tuple[int, int]) -> "RelativeTrack":
        """Return that of two of the traffic's aircraft."""
        return RelativeTrack(traffic.tracks[pair[0]], traffic.tracks[pair[1]])

    def position(self, times: Floats) -> Floats:
        """Return the planned relative x, y and altitude at each time."""
        return self.tracks[0].position(times) - self.tracks[1].position(times)

    def velocity(self, times: Floats) -> Floats:
        """Return the planned relative velocity at each time."""
        return self.tracks[0].velocity(times) - self.tracks[1].velocity(times)

    def covariance(self, times: Floats) -> Floats:
        """Return the relative error's covariance. The two errors are independent."""
        return self.tracks[0].covariance(times) + self.tracks[1].covariance(times)

    def window(self, starts: Floats, ends: Floats, height: Floats | float) -> tuple[Floats, Floats]:
        """Return when each interval's line enters and leaves the height, counted from its start."""
        gap = self.position(starts)[:, 2]
        climb = self.velocity((starts + ends) / 2)[:, 2]
        height = height + _FEET_OF_ROUNDING
        level = np.abs(climb) < 1e-9
        climb = np.where(level, 1.0, climb)
        one, other = (-height - gap) / climb, (height - gap) / climb
        always = np.where(np.abs(gap) <= height, np.inf, -np.inf)
        return (
            np.where(level, -always, np.minimum(one, other)),
            np.where(level, always, np.maximum(one, other)),
        )


def find_encounters(traffic: Traffic, zone: Zone, nested_zones: list[Zone]) -> list[Encounter]:
    """Return the encounters that matter to `zone` or to `nested_zones`, whose first is smallest."""
    zones = np.array([*nested_zones, zone])
    rows = max(len(track.times) for track in traffic.tracks)
    log_negligible = math.log(_NEGLIGIBLE / (traffic.n_watched * (len(traffic.grid) + 6 * rows)))
    # For each zone, the log of the upper bound that an interval must exceed to matter
    floors = np.full(len(zones), -np.inf)

    distances, heights = traffic.pairs.box_gaps(zones[:, 2].max())
    # The trace of an error's last covariance exceeds its variance in any direction, at any time.
    traces = [track.covariance(track.times[-1:])[0, ::2].sum() for track in traffic.tracks]
    deviations = np.sqrt(np.take(traces, traffic.pairs.aircraft).sum(axis=1) + 1e-30)
    # The nearest pairs come first, as they raise the floors the most.
    order = np.flatnonzero(heights <= zones[:, 1].max())
    order = order[np.argsort(distances[order], kind="stable")]

    found = {}
    for start in range(0, len(order), _PAIRS_IN_A_BLOCK):
        block = order[start : start + _PAIRS_IN_A_BLOCK]
        # This inverts the bound of `_log_upper_bounds`.
        reach = -special.ndtri_exp(np.maximum(floors, _LEAST_LOG_BOUND) - math.log(2))
        may_matter = distances[block] - zones[:, :1] <= np.outer(reach, deviations[block])
        may_matter &= heights[block] <= zones[:, 1:2]
        for first, second in traffic.pairs.aircraft[block[may_matter.any(axis=0)]].tolist():
            relative = RelativeTrack.of(traffic, (first, second))
            starts, ends = _intervals(traffic, relative, zone, widest=nested_zones[-1])
            if not len(starts):
                continue
            upper_bounds, entered = _log_upper_bounds(relative, starts, ends, zones)
            keep = (upper_bounds > floors[:, np.newaxis]).any(axis=0)
            if not keep.any():
                continue
            starts, ends = starts[keep], ends[keep]
            found[first, second] = starts, ends, upper_bounds[:, keep]
            lower_bounds = _log_lower_bounds(relative, starts, ends, zones).max(axis=1)
            floors = np.maximum(floors, lower_bounds + log_negligible)
            if entered[:-1].any():  # The score is sure to pass the wider ones.
                needed = np.r_[: entered.argmax() + 1, -1]
                zones, floors = zones[needed], floors[needed]

    encounters = []
    for pair, (starts, ends, upper_bounds) in sorted(found.items()):
        # Later pairs have raised the floors.
        relevant = upper_bounds[np.r_[: len(zones) - 1, -1]] > floors[:, np.newaxis]
        keep = relevant.any(axis=0)
        if keep.any():
            encounters.append(Encounter(pair, starts[keep], ends[keep], relevant[-1, keep]))
    return encounters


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


def predicted_segments(
    relative: RelativeTrack, starts: Floats, ends: Floats, zones: Floats, at_end: bool
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return the planned positions that each zone (axis 0) predicts from each interval (axis 1).

    They form a segment, given as its first point, the vector to its last, and whether it exists.
    With `at_end`, they are those predicted from the interval's last instant alone.
    """
    length = ends - starts
    slack = 2e-7  # `snap` has rounded the times by up to this much.
    opens, closes = relative.window(starts, ends, zones[:, 1:2])
    early = np.maximum(opens, length if at_end else 0.0)
    late = np.minimum(closes, length + zones[:, 2:3])
    exists = early <= late + slack
    span = np.where(exists, np.maximum(late - early, 0), 0.0)
    early = np.where(exists, early, 0.0)
    velocity = relative.velocity((starts + ends) / 2)[:, :2]
    first = relative.position(starts)[:, :2] + early[..., np.newaxis] * velocity
    return first, span[..., np.newaxis] * velocity, exists


def nearest_points(first: Floats, span: Floats) -> tuple[Floats, Floats]:
    """Return the distance from the origin to each segment, and the unit vector toward it."""
    fraction = -(first * span).sum(axis=-1) / np.maximum((span * span).sum(axis=-1), 1e-300)
    point = first + np.clip(fraction, 0, 1)[..., np.newaxis] * span
    distance = np.hypot(point[..., 0], point[..., 1])
    return distance, point / np.maximum(distance, 1e-300)[..., np.newaxis]


def quadratic_form(covariance: Floats, x: Floats, y: Floats) -> Floats:
    """Return the quadratic form of each covariance at (x, y)."""
    return covariance[:, 0] * x * x + 2 * covariance[:, 1] * x * y + covariance[:, 2] * y * y


def _log_upper_bounds(
    relative: RelativeTrack, starts: Floats, ends: Floats, zones: Floats
) -> tuple[Floats, NDArray[np.bool_]]:
    """Bound the log probability of entering each zone in each interval from above.

    To enter the zone, the error must at some time cover the gap in the direction of the nearest
    planned point. By the reflection principle, that has a probability of at most
    2 Phi(-gap / deviation). It also returns, for each zone, whether the plan itself enters it.
    """
    first, span, exists = predicted_segments(relative, starts, ends, zones, at_end=False)
    distance, toward = nearest_points(first, span)
    gap = np.maximum(distance - zones[:, 0:1], 0.0)
    variance = quadratic_form(relative.covariance(ends), toward[..., 0], toward[..., 1])
    bounds = math.log(2) + special.log_ndtr(-gap / np.sqrt(np.maximum(variance, 1e-30)))
    return np.where(exists & (bounds > _LEAST_LOG_BOUND), bounds, -np.inf), (
        exists & (gap == 0)
    ).any(axis=1)


def _log_lower_bounds(
    relative: RelativeTrack, starts: Floats, ends: Floats, zones: Floats
) -> Floats:
    """Bound the log probability of being in each zone at each interval's end from below.

    The bound is the area of a small disc inside the zone, times the least density on that disc.
    """
    first, span, exists = predicted_segments(relative, starts, ends, zones, at_end=True)
    distance, toward = nearest_points(first, span)
    covariance = relative.covariance(ends)
    xx, xy, yy = covariance.T
    determinant = xx * yy - xy * xy
    regular = determinant > 1e-12 * (xx + yy) ** 2
    determinant = np.where(regular, determinant, 1.0)
    least = np.sqrt(determinant / np.where(regular, xx + yy, 1.0))  # At most the smaller deviation
    per_mile = np.sqrt(
        np.abs(quadratic_form(covariance, -toward[..., 1], toward[..., 0])) / determinant
    )
    zone_radius = zones[:, 0:1]
    radius = np.minimum(zone_radius, least / np.maximum((distance - zone_radius) * per_mile, 1.0))
    furthest = np.maximum(distance - zone_radius + radius, 0.0) * per_mile + radius / least
    bounds = np.log(radius**2 / (2 * np.sqrt(determinant))) - furthest**2 / 2
    return np.where(exists & regular, bounds, -np.inf)
