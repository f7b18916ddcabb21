"""Cut a plan into stretches, and find those in which given errors make a pair collide.

A *stretch* is a pair of aircraft during a time in which each flies one leg. The first aircraft's
position relative to the second's then moves on a straight line, which the errors shift.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rarecore.models.aircraft.geometry import least_lengths, to_the_left
from rarecore.models.aircraft.navigation import UP
from rarecore.models.aircraft.pairs import expand
from rarecore.models.aircraft.plan import Flight
from rarecore.util.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Stretches:
    """The planned relative motion in each stretch.

    Attributes:
        aircraft: The pair, as two rising indices of flights.
        start: The relative x, y and altitude at the stretch's beginning.
        travel: What those change by, until its end.
        headings: Each of the two aircraft's direction of flight, as a unit vector.
    """

    aircraft: Integers
    start: Floats
    travel: Floats
    headings: Floats

    def __len__(self) -> int:
        return len(self.aircraft)

    def __getitem__(self, rows: Integers | Flags) -> "Stretches":
        return Stretches(
            self.aircraft[rows], self.start[rows], self.travel[rows], self.headings[rows]
        )

    @functools.cached_property
    def shifts(self) -> Floats:
        """The relative position's change for a unit of each of the pair's six errors: (n, 6, 3)."""
        shifts = np.zeros((len(self), 2, 3, 3))
        shifts[:, :, 0, :2] = self.headings
        shifts[:, :, 1, :2] = to_the_left(self.headings)
        shifts[:, :, 2, 2] = 1.0
        shifts[:, 1] *= -1
        return shifts.reshape(-1, 6, 3)

    @functools.cached_property
    def directions(self) -> Floats:
        """The horizontal unit vector of the relative motion, or without one toward a collision."""
        directions = np.tile([1.0, 0.0], (len(self), 1))
        for vectors in (-self.start[:, :2], self.travel[:, :2]):
            lengths = np.hypot(*vectors.T)
            directions[lengths > 0] = vectors[lengths > 0] / lengths[lengths > 0, np.newaxis]
        return directions

    def least_gaps(self) -> tuple[Floats, Floats]:
        """Return the least planned distance and the least planned height, each at its own time."""
        start, travel = self.start, self.travel
        distances = least_lengths(start[:, :2], travel[:, :2])
        return distances, least_lengths(start[:, 2:], travel[:, 2:])

    def collisions(
        self, errors: Floats, diameter: float, height: float
    ) -> tuple[Integers, Integers]:
        """Return the sample and the stretch of each collision, for errors (samples, aircraft, 3).

        The distance at which a pair passes is linear in the errors, and rules out nearly all.
        """
        matrix, planned = self._passing_distances
        flat = errors.reshape(len(errors), -1)
        passing = matrix @ np.ascontiguousarray(flat.T[: matrix.shape[1]])
        passing += planned[:, np.newaxis]
        stretches, samples = np.nonzero(np.abs(passing, out=passing) <= diameter)

        own_errors = errors[samples[:, np.newaxis], self.aircraft[stretches]].reshape(-1, 6)
        start = self.start[stretches] + np.einsum("ni,nij->nj", own_errors, self.shifts[stretches])
        travel = self.travel[stretches]
        opens, closes = _vertical_window(start[:, UP], travel[:, UP], height)
        collides = opens <= closes
        collides &= least_lengths(start[:, :2], travel[:, :2], opens, closes) <= diameter
        return samples[collides], stretches[collides]

    @functools.cached_property
    def _passing_distances(self) -> tuple[sparse.csr_array, Floats]:
        """The signed distance of each stretch's line: its matrix on the errors, and its plan."""
        normals = to_the_left(self.directions)
        slopes = np.einsum("nij,nj->ni", self.shifts[:, :, :2], normals)
        columns = 3 * self.aircraft[:, :, np.newaxis] + np.arange(3)
        matrix = sparse.csr_array((slopes.ravel(), columns.ravel(), 6 * np.arange(len(self) + 1)))
        matrix.eliminate_zeros()
        return matrix, (self.start[:, :2] * normals).sum(axis=1)


class _Legs(NamedTuple):
    """Straight legs of flights.

    Attributes:
        begins, ends: Each one's two times.
        is_last: Whether it is its flight's last.
        owners: The index of its flight.
        points: Where it begins.
        velocities, headings: As `Flight` has them.
    """

    begins: Floats
    ends: Floats
    is_last: Flags
    owners: Integers
    points: Floats
    velocities: Floats
    headings: Floats


def find_stretches(flights: Sequence[Flight], aircraft: Integers) -> Stretches:
    """Return every stretch of these pairs, if only of an instant, in the order of their legs."""
    legs = _list_legs(flights)
    earlier, later = _find_meetings(legs, aircraft, len(flights))
    pairs = np.column_stack([earlier, later])
    is_rising = legs.owners[earlier] < legs.owners[later]
    pairs = np.where(is_rising[:, np.newaxis], pairs, pairs[:, ::-1])
    begins = legs.begins[later]

    def position(leg: Integers) -> Floats:
        """Return where each leg's aircraft is planned to be as its stretch begins."""
        return legs.points[leg] + legs.velocities[leg] * (begins - legs.begins[leg])[:, np.newaxis]

    first, second = pairs.T
    start = position(first) - position(second)
    durations = np.minimum(legs.ends[first], legs.ends[second]) - begins
    travel = (legs.velocities[first] - legs.velocities[second]) * durations[:, np.newaxis]
    return Stretches(legs.owners[pairs], start, travel, legs.headings[pairs])


def _list_legs(flights: Sequence[Flight]) -> _Legs:
    """Return all legs in the order of their beginnings. A flight of one row has one, of no time."""
    parts = []
    for index, flight in enumerate(flights):
        velocities = flight.velocities
        count = len(velocities)
        parts.append(
            _Legs(
                begins=flight.times[:count],
                ends=flight.times[-count:],
                is_last=np.arange(count) == count - 1,
                owners=np.full(count, index),
                points=flight.points[:count],
                velocities=velocities,
                headings=flight.headings,
            )
        )
    legs = _Legs(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    order = np.argsort(legs.begins, kind="stable")
    return _Legs._make(column[order] for column in legs)


def _find_meetings(legs: _Legs, aircraft: Integers, n_flights: int) -> tuple[Integers, Integers]:
    """Return the earlier and the later leg of each of these pairs' stretches, sorted by both.

    A stretch begins with a leg of either aircraft, and meets the other's latest leg before that.
    """
    n_legs = len(legs.owners)
    by_owner = np.argsort(legs.owners, kind="stable")
    starts = np.searchsorted(legs.owners[by_owner], np.arange(n_flights + 1))
    own, others = aircraft.ravel(), aircraft[:, ::-1].ravel()
    sides, places = expand(starts[own], starts[own + 1])
    later = by_owner[places]
    others = others[sides]
    keys = legs.owners[by_owner] * n_legs + by_owner
    latest = np.searchsorted(keys, others * n_legs + later) - 1
    earlier = by_owner[latest]
    begins, ends = legs.begins[later], legs.ends[earlier]
    # Only a last leg includes its end.
    meets = (begins < ends) | (legs.is_last[earlier] & (begins == ends))
    meets &= latest >= starts[others]
    return np.divmod(np.sort((earlier * n_legs + later)[meets]), n_legs)


def _vertical_window(start: Floats, travel: Floats, height: float) -> tuple[Floats, Floats]:
    """Return from and to what fraction of a stretch the pair is within the height.

    The first exceeds the second if it never is.
    """
    is_level = travel == 0
    crossings = (np.array([[-height], [height]]) - start) / np.where(is_level, 1.0, travel)
    opens = np.where(is_level, np.where(np.abs(start) <= height, 0.0, 2.0), crossings.min(axis=0))
    return np.maximum(opens, 0.0), np.where(is_level, 1.0, np.minimum(crossings.max(axis=0), 1.0))
