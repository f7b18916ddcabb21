"""The pairs among which a risk is shared: their names, and what a map of them needs."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.models.aircraft.geometry import lengths, nearest_fractions
from rarecore.models.aircraft.plan import Flight
from rarecore.util.arrays import Floats, Integers, Table

# Every run stores the tracks, so a surveillance track is thinned to this many points for the map.
_MAX_TRACK_POINTS = 30
# In nautical miles and feet. Without them, rounding could put a position outside its track's box.
_BOX_MARGINS = (1e-3, 1e-3, 0.1)


@dataclass(frozen=True)
class Pairs:
    """The pairs that fly at the same time. They depend on the plan alone, so a sweep shares them.

    Attributes:
        flights: Those of the plan.
        aircraft: A row for each pair, of two rising indices of flights, in lexicographic order.
    """

    flights: Sequence[Flight]
    aircraft: Integers

    @functools.cached_property
    def names(self) -> list[str]:
        """Each pair's name, such as "A and B"."""
        names = np.array([flight.name for flight in self.flights], object)
        return [
            f"{first} and {second}" for first, second in zip(*names[self.aircraft.T], strict=True)
        ]

    def box_gaps(self, look_ahead: float = 0.0) -> tuple[Floats, Floats]:
        """Return a distance and a height that each pair's planned positions are never within.

        They are the gaps between the boxes that hold the two tracks, and all the points that an
        aircraft would reach by flying straight on for `look_ahead` minutes.
        """
        lows, highs = np.empty((2, 3, len(self.flights)))
        for index, flight in enumerate(self.flights):
            ahead = flight.points[-len(flight.velocities) :] + look_ahead * flight.velocities
            points = np.vstack([flight.points, ahead])
            lows[:, index], highs[:, index] = points.min(axis=0), points.max(axis=0)
        first, second = self.aircraft.T
        east, north, up = (
            np.maximum(np.maximum(low[first] - high[second], low[second] - high[first]) - margin, 0)
            for low, high, margin in zip(lows, highs, _BOX_MARGINS, strict=True)
        )
        return np.hypot(east, north), up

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
        if shares is None or not (shares > 0).any():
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


def periods(flights: Sequence[Flight]) -> Floats:
    """Return a row for each flight, with its first time and its last."""
    return np.array([flight.times[[0, -1]] for flight in flights])


def overlapping(periods: Floats) -> Integers:
    """Return the pairs of periods that share at least an instant, as `Pairs.aircraft` has them."""
    order = np.argsort(periods[:, 0], kind="stable")
    begins, ends = periods[order].T
    # Each period meets the later ones that begin before it ends.
    earlier, later = expand(np.arange(len(order)) + 1, np.searchsorted(begins, ends, side="right"))
    one, other = order[earlier], order[later]
    keys = np.sort(np.minimum(one, other) * len(order) + np.maximum(one, other))
    return np.column_stack(np.divmod(keys, len(order)))


def expand(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """Return, for every integer in each of these ranges, the range's index and the integer."""
    counts = stops - starts
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) + (stops - np.cumsum(counts))[indices]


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
    one, other = first.position(times), second.position(times)
    gaps = (one - other) * [1, 1, 20 / 1000]
    starts, moves = gaps[:-1], np.diff(gaps, axis=0)
    fractions = nearest_fractions(starts, moves)
    leg = lengths(starts + fractions[:, np.newaxis] * moves).argmin()
    middles = (one + other)[:, :2] / 2
    return middles[leg] + fractions[leg] * (middles[leg + 1] - middles[leg])
