"""The pairs among which a risk is shared: their names, and what a map of them needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.models.aircraft.plan import Flight
from rarecore.util.arrays import Floats, Integers, Table

# Every run stores the tracks, so a surveillance track is thinned to this many points for the map.
_MAX_TRACK_POINTS = 30


@dataclass(frozen=True)
class Pairs:
    """The pairs that fly at the same time. They depend on the plan alone, so a sweep shares them.

    Attributes:
        flights: Those of the plan.
        aircraft: A row for each pair, of two rising indices of flights, in lexicographic order.
    """

    flights: Sequence[Flight]
    aircraft: Integers

    @property
    def names(self) -> list[str]:
        """Each pair's name, such as "A and B"."""
        return [f"{self.flights[a].name} and {self.flights[b].name}" for a, b in self.aircraft]

    def index_of(self, aircraft: Integers) -> Integers:
        """Return the index of each row's pair, which must be one of these."""
        key = np.array([len(self.flights), 1])
        return np.searchsorted(self.aircraft @ key, aircraft @ key)

    def table(self, shares: Floats | None) -> Table:
        """Return the table "traffic": the planned tracks, and where the pairs at risk meet."""
        kept = [_thin(flight.points) for flight in self.flights]
        points = np.concatenate(kept)
        table: Table = {
            "flight_hours": np.array(sum(np.ptp(flight.times) for flight in self.flights) / 60),
            "track_flight": np.repeat(np.arange(len(kept)), [len(each) for each in kept]),
            "track_x": points[:, 0],
            "track_y": points[:, 1],
        }
        if shares is None:
            return table
        places = np.full((len(self.aircraft), 2), np.nan)
        for index in np.flatnonzero(shares > 0):
            places[index] = _meeting_place(*(self.flights[i] for i in self.aircraft[index]))
        return {
            **table,
            "first_flight": self.aircraft[:, 0],
            "second_flight": self.aircraft[:, 1],
            "pair_x": places[:, 0],
            "pair_y": places[:, 1],
        }


def _thin(points: Floats) -> Floats:
    """Return evenly spaced rows of a track, with its first and its last."""
    count = min(len(points), _MAX_TRACK_POINTS)
    return points[np.linspace(0, len(points) - 1, count).round().astype(np.int64)]


def _meeting_place(first: Flight, second: Flight) -> Floats:
    """Return the point midway between a pair at its closest planned approach.

    A height of 1,000 feet counts as 20 nmi, about as in the default errors' two sizes.
    """
    begin, end = max(first.times[0], second.times[0]), min(first.times[-1], second.times[-1])
    times = np.unique(np.clip(np.concatenate([first.times, second.times]), begin, end))
    times = np.append(times, times[-1])  # A pair may share a single instant.
    one, other = (
        np.column_stack([np.interp(times, flight.times, axis) for axis in flight.points.T])
        for flight in (first, second)
    )
    gaps = (one - other) * [1, 1, 20 / 1000]
    starts, moves = gaps[:-1], np.diff(gaps, axis=0)
    squares = np.maximum((moves**2).sum(axis=1), np.finfo(float).eps)
    fractions = np.clip(-(starts * moves).sum(axis=1) / squares, 0, 1)
    leg = np.linalg.norm(starts + fractions[:, np.newaxis] * moves, axis=1).argmin()
    middles = (one + other)[:, :2] / 2
    return middles[leg] + fractions[leg] * (middles[leg + 1] - middles[leg])
