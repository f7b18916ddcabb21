"""What an aircraft can do between two rows. Times are in minutes.

The limits are wide enough for helicopters, supersonic aircraft and the jitter of real ADS-B
reports. `test_plan_cleaning.py` checks them on clean and on dirty tracks.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.models.aircraft.geometry import lengths
from rarecore.models.aircraft.reports import HORIZONTAL, VERTICAL
from rarecore.util.arrays import Flags, Floats

KNOT = 1 / 60  # In nautical miles a minute
MAX_SUBSONIC_KNOTS = 750  # Over the ground, with the strongest jet stream
MIN_SUPERSONIC_HEIGHT = 45_000  # In feet. Supersonic cruise is higher.
# A track is taken for surveillance data if it has this many rows, mostly this close in time. Its
# rows then check each other. A waypoint has no such check, as it may be a turn.
MIN_SURVEILLANCE_ROWS = 5
MAX_SURVEILLANCE_STEP = 1.05
# The legs of a running median. It ignores three bad ones, and keeps a sharp turn as it is.
_WINDOW = 7
# A report may be this late, which moves it along the track. Real ones at 10 s are up to 10 s late.
LATENESS = 12 / 60


@dataclass(frozen=True)
class Limits:
    """How the horizontal position, or the altitude, can change.

    Attributes:
        what: Its name in messages.
        unit: That of its values.
        axes: Its columns among x, y and altitude.
        noise: The error of a sound report.
        speed_change, acceleration: A leg of t minutes may end `speed_change * t + acceleration *
            t**2` from where the usual velocity leads.
        max_speed, max_offset: No leg of t minutes is longer than `max_offset + max_speed * t`.
    """

    what: str
    unit: str
    axes: slice
    noise: float
    speed_change: float
    acceleration: float
    max_speed: float
    max_offset: float

    def tolerance(self, minutes: Floats) -> Floats:
        """Return how far legs of these durations may end from where the usual velocity leads."""
        return self.noise + self.speed_change * minutes + self.acceleration * minutes**2

    def is_impossible(self, moves: Floats, minutes: Floats) -> Flags:
        """Tell, for each leg, whether it is too long for any aircraft."""
        return lengths(moves) > self.max_offset + self.max_speed * minutes


POSITION = Limits(
    "position",
    "nmi",
    HORIZONTAL,
    noise=0.3,
    speed_change=0.0,
    acceleration=9.5,  # Half of gravity, as in a turn at 27 degrees of bank
    max_speed=1500 * KNOT,  # Concorde cruised at under 1,200 kt.
    max_offset=3.0,
)
ALTITUDE = Limits(
    "altitude",
    "ft",
    VERTICAL,
    noise=200.0,
    speed_change=3000.0,  # A brisk climb, begun at once
    acceleration=0.0,
    max_speed=20_000.0,
    max_offset=4000.0,  # A plan may give a change of level as a step.
)


def median(values: Floats) -> float:
    """Return the upper median, which is one of the values, or 0 if there is none."""
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def usual_step(times: Floats) -> float:
    """Return the median interval between the distinct ones of these rising times."""
    steps = np.diff(times)
    return median(steps[steps > 0])


def is_surveillance(times: Floats) -> bool:
    """Tell whether rows at these rising times are close enough to check each other."""
    distinct = 1 + int(np.count_nonzero(np.diff(times)))
    return distinct >= MIN_SURVEILLANCE_ROWS and usual_step(times) <= MAX_SURVEILLANCE_STEP


def velocities(times: Floats, points: Floats) -> Floats:
    """Return the velocity on each leg."""
    return np.diff(points, axis=0) / np.diff(times)[:, np.newaxis]


def running_median(values: Floats) -> Floats:
    """Return the median of each row and its neighbours, which are mirrored at the two ends."""
    last = max(len(values) - 1, 1)
    neighbours = np.arange(len(values))[:, np.newaxis] + np.arange(_WINDOW) - _WINDOW // 2
    mirrored = last - np.abs(neighbours % (2 * last) - last)
    return np.sort(values[np.minimum(mirrored, len(values) - 1)], axis=1)[:, _WINDOW // 2]


def running_change(values: Floats) -> Floats:
    """Return how much the rows change over the window of `running_median` about each."""
    indices = np.arange(len(values))
    later = np.minimum(indices + _WINDOW // 2, len(values) - 1)
    return lengths(values[later] - values[np.maximum(indices - _WINDOW // 2, 0)])


def velocity_near(times: Floats, points: Floats, time: float) -> Floats:
    """Return the median velocity of the few legs nearest to a time, or 0 if there is no leg."""
    nearest = np.sort(np.argsort(np.abs(times - time), kind="stable")[: _WINDOW - 1])
    nearest = nearest[np.diff(times[nearest], prepend=-np.inf) > 0]
    if len(nearest) < 2:
        return np.zeros(points.shape[1])
    return np.median(velocities(times[nearest], points[nearest]), axis=0)


def deviations(moves: Floats, minutes: Floats, usual: Floats) -> Floats:
    """Return how far each move ends from where the usual velocity leads, lateness apart."""
    errors = moves - usual * minutes[..., np.newaxis]
    lateness = (errors * usual).sum(axis=-1) / ((usual * usual).sum(axis=-1) + 1e-300)
    return lengths(errors - usual * np.clip(lateness, -LATENESS, LATENESS)[..., np.newaxis])
