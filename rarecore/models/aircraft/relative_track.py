"""The planned motion of one aircraft as seen from another, and what a zone predicts from it."""

import numpy as np

from rarecore.models.aircraft.traffic import Track, Traffic
from rarecore.util.arrays import Flags, Floats

# Without this allowance, rounding could leave out a pair that flies exactly at the zone's height.
_FEET_OF_ROUNDING = 1e-6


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

    def predicted_segments(
        self, starts: Floats, ends: Floats, zones: Floats, *, at_end: bool
    ) -> tuple[Floats, Floats, Flags]:
        """Return the positions that each zone (axis 0) predicts from each interval (axis 1).

        They form a segment: its first point, the vector to its last, and whether it exists.
        With `at_end`, they are those predicted from the interval's last instant alone.
        """
        length = ends - starts
        slack = 2e-7  # `snap` has rounded the times by up to this much.
        opens, closes = self.window(starts, ends, zones[:, 1:2])
        early = np.maximum(opens, length if at_end else 0.0)
        late = np.minimum(closes, length + zones[:, 2:3])
        exists = early <= late + slack
        span = np.where(exists, np.maximum(late - early, 0), 0.0)
        early = np.where(exists, early, 0.0)
        velocity = self.velocity((starts + ends) / 2)[:, :2]
        first = self.position(starts)[:, :2] + early[..., np.newaxis] * velocity
        return first, span[..., np.newaxis] * velocity, exists
