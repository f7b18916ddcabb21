"""Find the stretches of time in which a pair of aircraft can matter, and drop the rest.

A stretch is dropped when an upper bound on its probability is negligible beside a lower bound on
the whole event's. The bounds are taken for a ladder of zones, from the smallest to the one that the
plan itself enters, so that the score's whole tail is right and not only its value at the threshold.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rarecore.models.aircraft.traffic import Track, Traffic, snap
from rarecore.util.arrays import Floats

# All the dropped stretches together are less likely than this share of the event.
_NEGLIGIBLE = 1e-6
_FEET_OF_ROUNDING = 1e-6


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
    """A pair's stretches that must be watched. In each, the plan moves in a straight line.

    Attributes:
        starts, ends: Equal for a single instant.
        central: Whether the stretch matters to the event's own zone.
    """

    pair: tuple[int, int]
    starts: Floats
    ends: Floats
    central: NDArray[np.bool_]


class Relative:
    """The first aircraft of a pair as seen from the second."""

    def __init__(self, first: Track, second: Track) -> None:
        self.tracks = first, second

    def position(self, times: Floats) -> Floats:
        return self.tracks[0].position(times) - self.tracks[1].position(times)

    def velocity(self, times: Floats) -> Floats:
        return self.tracks[0].velocity(times) - self.tracks[1].velocity(times)

    def covariance(self, times: Floats) -> Floats:
        return self.tracks[0].covariance(times) + self.tracks[1].covariance(times)

    def window(self, starts: Floats, ends: Floats, height: Floats | float) -> tuple[Floats, Floats]:
        """When each stretch, continued straight, is within the height: minutes from its start."""
        gap, climb = self.position(starts)[:, 2], self.velocity((starts + ends) / 2)[:, 2]
        height = height + _FEET_OF_ROUNDING
        level = np.abs(climb) < 1e-9
        climb = np.where(level, 1.0, climb)
        one, other = (-height - gap) / climb, (height - gap) / climb
        always = np.where(np.abs(gap) <= height, np.inf, -np.inf)
        return (
            np.where(level, -always, np.minimum(one, other)),
            np.where(level, always, np.maximum(one, other)),
        )


def find_encounters(traffic: Traffic, zone: Zone, ladder: list[Zone]) -> list[Encounter]:
    """The encounters for the event's `zone` and a `ladder` of nested zones, the smallest first."""
    zones = np.array([*ladder, zone])
    rows = max(len(track.times) for track in traffic.tracks)
    log_share = math.log(_NEGLIGIBLE / (len(traffic.pairs) * (len(traffic.grid) + 6 * rows)))
    floors = np.full(len(zones), -np.inf)
    needed = np.ones(len(zones), np.bool_)

    def matters(ceilings: Floats) -> NDArray[np.bool_]:
        return needed[:, np.newaxis] & (ceilings > floors[:, np.newaxis] + log_share)

    found = []
    for pair in traffic.pairs:
        relative = Relative(*(traffic.tracks[index] for index in pair))
        starts, ends = _stretches(traffic, relative, zone, widest=ladder[-1])
        if not len(starts):
            continue
        ceilings, entered = _log_ceilings(relative, starts, ends, zones)
        floors = np.maximum(floors, _log_floors(relative, starts, ends, zones).max(axis=1))
        if entered[:-1].any():
            needed[int(entered.argmax()) + 1 : -1] = False
        keep = matters(ceilings).any(axis=0)
        found.append((pair, starts[keep], ends[keep], ceilings[:, keep]))

    encounters = []
    for pair, starts, ends, ceilings in found:  # Later pairs have raised the floors.
        relevant = matters(ceilings)
        keep = relevant.any(axis=0)
        if keep.any():
            encounters.append(Encounter(pair, starts[keep], ends[keep], relevant[-1, keep]))
    return encounters


def _stretches(
    traffic: Traffic, relative: Relative, zone: Zone, widest: Zone
) -> tuple[Floats, Floats]:
    """The times at which both fly, close enough in height, cut at every step and waypoint."""
    first = snap(np.array(max(track.first for track in relative.tracks)))
    last = snap(np.array(min(track.last for track in relative.tracks)))
    if first > last:
        return np.empty(0), np.empty(0)
    starts = ends = traffic.grid[(traffic.grid >= first) & (traffic.grid <= last)]
    if traffic.continuous:
        rows = snap(np.concatenate([track.times for track in relative.tracks]))
        cuts = np.union1d(starts, rows[(rows >= first) & (rows <= last)])
        if len(cuts) > 1:
            cuts = np.union1d(cuts, np.concatenate(_clip(relative, cuts[:-1], cuts[1:], zone)))
        starts, ends = (cuts[:-1], cuts[1:]) if len(cuts) > 1 else (cuts, cuts)
    return _clip(relative, starts, ends, widest)


def _clip(relative: Relative, starts: Floats, ends: Floats, zone: Zone) -> tuple[Floats, Floats]:
    """The parts of the stretches in which the zone's vertical condition holds."""
    opens, closes = relative.window(starts, ends, zone.height)
    early, late = np.maximum(opens - zone.look_ahead, 0), np.minimum(closes, ends - starts)
    some = early <= late
    return snap(starts[some] + early[some]), snap(starts[some] + late[some])


def ahead(
    relative: Relative, starts: Floats, ends: Floats, zones: Floats, at_end: bool
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The segment of planned positions that each zone (axis 0) sees from each stretch (axis 1).

    Returns its first point, the vector to its last, and whether it exists. With `at_end`, it is
    the segment seen from the stretch's last instant alone.
    """
    length, slack = ends - starts, 2e-7  # The times have been snapped.
    opens, closes = relative.window(starts, ends, zones[:, 1:2])
    early = np.maximum(opens, length if at_end else 0.0)
    late = np.minimum(closes, length + zones[:, 2:3])
    exists = early <= late + slack
    early, span = np.where(exists, early, 0.0), np.where(exists, np.maximum(late - early, 0), 0.0)
    velocity = relative.velocity((starts + ends) / 2)[:, :2]
    first = relative.position(starts)[:, :2] + early[..., np.newaxis] * velocity
    return first, span[..., np.newaxis] * velocity, exists


def _nearest(first: Floats, span: Floats) -> tuple[Floats, Floats]:
    """The distance from the origin to each segment, and the unit vector toward it."""
    share = -(first * span).sum(axis=-1) / np.maximum((span * span).sum(axis=-1), 1e-300)
    point = first + np.clip(share, 0, 1)[..., np.newaxis] * span
    distance = np.hypot(point[..., 0], point[..., 1])
    return distance, point / np.maximum(distance, 1e-300)[..., np.newaxis]


def _quadratic(covariance: Floats, x: Floats, y: Floats) -> Floats:
    return covariance[:, 0] * x * x + 2 * covariance[:, 1] * x * y + covariance[:, 2] * y * y


def _log_ceilings(
    relative: Relative, starts: Floats, ends: Floats, zones: Floats
) -> tuple[Floats, NDArray[np.bool_]]:
    """Upper bounds by the reflection principle, and for each zone whether the plan enters it.

    To enter the zone, the error must at some time cover the gap in the direction of the nearest
    planned point.
    """
    first, span, exists = ahead(relative, starts, ends, zones, at_end=False)
    distance, toward = _nearest(first, span)
    gap = np.maximum(distance - zones[:, 0:1], 0.0)
    variance = _quadratic(relative.covariance(ends), toward[..., 0], toward[..., 1])
    bounds = math.log(2) + special.log_ndtr(-gap / np.sqrt(np.maximum(variance, 1e-30)))
    return np.where(exists & (bounds > -1e6), bounds, -np.inf), (exists & (gap == 0)).any(axis=1)


def _log_floors(relative: Relative, starts: Floats, ends: Floats, zones: Floats) -> Floats:
    """Lower bounds: a small disc inside the zone, times the least density on it."""
    first, span, exists = ahead(relative, starts, ends, zones, at_end=True)
    distance, toward = _nearest(first, span)
    covariance = relative.covariance(ends)
    xx, xy, yy = covariance.T
    determinant = xx * yy - xy * xy
    regular = determinant > 1e-12 * (xx + yy) ** 2
    determinant = np.where(regular, determinant, 1.0)
    least = np.sqrt(determinant / np.where(regular, xx + yy, 1.0))  # At most the smaller deviation
    per_mile = np.sqrt(
        np.abs(_quadratic(covariance, -toward[..., 1], toward[..., 0])) / determinant
    )
    zone_radius = zones[:, 0:1]
    radius = np.minimum(zone_radius, least / np.maximum((distance - zone_radius) * per_mile, 1.0))
    furthest = np.maximum(distance - zone_radius + radius, 0.0) * per_mile + radius / least
    bounds = np.log(radius**2 / (2 * np.sqrt(determinant))) - furthest**2 / 2
    return np.where(exists & regular, bounds, -np.inf)
