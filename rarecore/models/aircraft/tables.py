"""Lay the encounters out as arrays, for the compiled functions to read step by step.

There are three kinds of row, whose columns are the constants below:

- A *watch* is a pair whose distance must be drawn during one step.
- A *prospect* is a later time at which a pair may enter the zone, as seen from one step. The
  importance function is computed from these.
- An *outlook* is the range of one pair's prospects at one step.

Until one of a pair flies, its errors are zero and its prospects stay the same. Of all such pairs,
only the nearest to the zone can decide the importance, so only it has an outlook. With that and
with `slots.py`, a step's rows follow the aircraft that fly then, however long the plan is.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarecore.models.aircraft.encounters import Encounter
from rarecore.models.aircraft.geometry import nearest_points, quadratic_form
from rarecore.models.aircraft.pairs import expand
from rarecore.models.aircraft.prospects import Prospects, find_prospects
from rarecore.models.aircraft.relative_track import RelativeTrack
from rarecore.models.aircraft.slots import Slots
from rarecore.models.aircraft.traffic import Track, Traffic
from rarecore.models.aircraft.zones import Zone
from rarecore.util.arrays import Floats, Integers

# Watches and outlooks begin with the step that reads them, and the places of two errors in a state.
STEP, FIRST, SECOND = range(3)
# A watch: the planned relative position before and after the step, the planned velocity, the
# covariance that the relative error gains, the step's length (0 to watch its end alone), and the
# index of its encounter.
BEFORE, AFTER, VELOCITY, GAIN, LENGTH, ENCOUNTER = 3, 6, 9, 12, 15, 16
# A prospect: the segment that the zone will see at a later time (its first point, the vector to
# its last, and one over that vector's squared length), and the covariance still to come.
POINT, SPAN, INVERSE, TO_COME = 0, 2, 4, 5
# An outlook: where a pair's prospects at a step begin and end, and whether any has a length.
BEGIN, END, SWEPT = 3, 4, 5
# In minutes. Without it, rounded times could fall just outside the flight that they belong to.
_ROUNDING = 1e-6


class Tables(NamedTuple):
    """The `params` of an aircraft model.

    A state holds the step's score, then the (x, y) error of the aircraft in each slot, then those
    errors a step earlier.

    Attributes:
        factors: For each step and slot, the Cholesky factor of its error's increment.
        watches, outlooks: One row each, in the order of their steps.
        watch_starts, outlook_starts: Where each step's rows begin.
        prospects: One column each, for vector instructions. They enter only the importance, so
            single precision will do.
        handovers, sources: When and how the aircraft change slots, as `Slots` gives them.
        radius: The distance of the event's zone.
        threshold: The event's threshold.
    """

    factors: Floats
    watches: Floats
    watch_starts: Integers
    outlooks: Integers
    outlook_starts: Integers
    prospects: NDArray[np.float32]
    handovers: Integers
    sources: Integers
    radius: float
    threshold: float


@dataclass(frozen=True)
class DisplayTransform:
    """Turns a model's states into the positions that a user would draw.

    Attributes:
        tracks: The plans of all the aircraft.
        slots: Where their errors are in the state.
        times: In minutes, after each number of steps.
    """

    tracks: list[Track]
    slots: Slots
    times: Floats

    def __call__(self, states: Floats, steps: Integers) -> tuple[Floats, Floats]:
        """Return every aircraft's x, y and altitude, NaN unless it flies, and the minutes."""
        times = self.times[steps]
        positions = [track.position(times) for track in self.tracks]
        last_steps = np.maximum(steps - 1, 0)
        for index, (track, position) in enumerate(zip(self.tracks, positions, strict=True)):
            begin, end = self.slots.spans[index]
            rows = np.flatnonzero((last_steps >= begin) & (last_steps < end))
            places = 1 + 2 * self.slots.of(index, last_steps[rows])
            position[rows, 0] += states[rows, places]
            position[rows, 1] += states[rows, places + 1]
            position[(times < track.first - _ROUNDING) | (times > track.last + _ROUNDING)] = np.nan
        return np.hstack(positions), times


def lay_out(
    traffic: Traffic, encounters: list[Encounter], zone: Zone, threshold: float
) -> tuple[Tables, DisplayTransform]:
    """Return the model's `params`, and the function that turns its states into positions."""
    times = _times(traffic, encounters)
    slots = Slots.assign(_spans(traffic, encounters, times), len(times) - 1)
    watches = [np.empty((0, ENCOUNTER + 1))]
    for index, encounter in enumerate(encounters):
        watches.append(_watches(RelativeTrack.of(traffic, encounter.pair), encounter, times, slots))
        watches[-1][:, ENCOUNTER] = index
    outlooks, prospects = _look_ahead(traffic, encounters, times, slots, zone)
    tables = Tables(
        _factors(traffic, encounters, times, slots),
        *_by_step(watches, len(times)),
        *_by_step(outlooks, len(times)),
        prospects,
        slots.handovers,
        slots.sources,
        zone.distance,
        threshold,
    )
    return tables, DisplayTransform(traffic.tracks, slots, times)


def _times(traffic: Traffic, encounters: list[Encounter]) -> Floats:
    """Return the times between steps: the multiples of `dt`, and the ends of every interval."""
    if not encounters:
        return np.zeros(2)
    cuts = np.concatenate([np.append(item.starts, item.ends) for item in encounters])
    first = min(traffic.tracks[index].first for item in encounters for index in item.pair)
    times = np.union1d(cuts, traffic.grid[(traffic.grid >= first) & (traffic.grid < cuts.max())])
    return np.append(min(first, times[0]), times)  # The first instant is the end of a step too.


def _departure(traffic: Traffic, encounter: Encounter) -> float:
    """Return the time before which neither of the pair has an error."""
    return min(traffic.tracks[index].first for index in encounter.pair) - _ROUNDING


def _spans(traffic: Traffic, encounters: list[Encounter], times: Floats) -> Integers:
    """Return the steps in which each aircraft needs a slot, as `Slots` takes them.

    It needs one from when it or any aircraft that it meets departs, to the end of its own flight.
    """
    since = np.full(len(traffic.tracks), np.inf)
    for encounter in encounters:
        np.minimum.at(since, list(encounter.pair), _departure(traffic, encounter))
    until = np.array([track.last for track in traffic.tracks]) + _ROUNDING
    spans = np.column_stack([np.searchsorted(times[1:], since), np.searchsorted(times[:-1], until)])
    return spans * np.isfinite(since)[:, np.newaxis]


def _factors(traffic: Traffic, encounters: list[Encounter], times: Floats, slots: Slots) -> Floats:
    """Return `Tables.factors`. An error stays as it is after the aircraft's last encounter."""
    lasts = np.full(len(traffic.tracks), -np.inf)
    for encounter in encounters:
        np.maximum.at(lasts, list(encounter.pair), encounter.ends.max())
    factors = np.zeros((len(times) - 1, slots.sources.shape[1], 3))
    for index in np.flatnonzero(np.isfinite(lasts)).tolist():
        begin, end = slots.spans[index]
        steps = np.arange(begin, end)
        within = np.minimum(times[begin : end + 1], lasts[index])
        gains = np.diff(traffic.tracks[index].covariance(within), axis=0)
        factors[steps, slots.of(index, steps)] = _cholesky(gains)
    return factors


def _cholesky(covariances: Floats) -> Floats:
    """Return the Cholesky factors of 2 x 2 covariances, as rows of (xx, yx, yy)."""
    xx, xy, yy = covariances.T
    first = np.sqrt(np.maximum(xx, 0.0))
    mixed = np.divide(xy, first, out=np.zeros_like(xy), where=first > 1e-12)
    return np.column_stack([first, mixed, np.sqrt(np.maximum(yy - mixed**2, 0.0))])


def _watches(relative: RelativeTrack, encounter: Encounter, times: Floats, slots: Slots) -> Floats:
    """Return an encounter's watches, with the column `ENCOUNTER` still to be filled."""
    # Other pairs' cuts may have divided an interval into several steps.
    last = np.searchsorted(times, encounter.ends, side="right") - 2
    instant = encounter.starts == encounter.ends
    first = np.where(instant, last, np.searchsorted(times, encounter.starts, side="right") - 1)
    intervals, steps = expand(first, last + 1)
    after = times[steps + 1]
    before = np.where(instant[intervals], after, times[steps])
    return np.column_stack(
        [
            steps,
            slots.places(encounter.pair, steps),
            relative.position(before),
            relative.position(after),
            relative.velocity((before + after) / 2),
            relative.covariance(after) - relative.covariance(before),
            after - before,
            np.zeros(len(steps)),
        ]
    )


def _look_ahead(
    traffic: Traffic, encounters: list[Encounter], times: Floats, slots: Slots, zone: Zone
) -> tuple[list[Integers], NDArray[np.float32]]:
    """Return the outlooks, in parts, and the prospects to which they point."""
    outlooks = [np.empty((0, SWEPT + 1), np.int64)]
    values = [np.empty((TO_COME + 3, 0), np.float32)]
    waiting: list[tuple[float, int, Integers]] = []
    stored = 0
    for encounter in encounters:
        n_before = int(np.searchsorted(times, _departure(traffic, encounter)))
        first = max(n_before - 1, 0)  # The last step before the departure stands for all those.
        relative = RelativeTrack.of(traffic, encounter.pair)
        found = find_prospects(relative, encounter, times[first:], zone, traffic.dt)
        if found is None:
            continue
        steps = first + np.arange(len(found.counts))
        ends = stored + np.cumsum(found.counts)
        # With the same place twice, the relative error is zero.
        places = np.ones((len(steps), 2), np.int64)
        flying = steps >= n_before
        places[flying] = slots.places(encounter.pair, np.maximum(steps[flying] - 1, 0))
        rows = np.column_stack([steps, places, ends - found.counts, ends, found.swept])
        if n_before:
            waiting.append((_first_importance(found, zone.distance), n_before, rows[0]))
        outlooks.append(rows[flying])
        values.append(found.values)
        stored = ends[-1]
    return outlooks + _waiting_outlooks(waiting), np.concatenate(values, axis=1)


def _waiting_outlooks(waiting: list[tuple[float, int, Integers]]) -> list[Integers]:
    """Return for each step the outlook of the most important pair that has not yet departed.

    Args:
        waiting: Each pair's importance, its steps before the departure, and its outlook in those.
    """
    outlooks = []
    covered = 0
    for _, n_before, row in sorted(waiting, key=lambda item: -item[0]):
        if n_before > covered:
            outlooks.append(np.tile(row, (n_before - covered, 1)))
            outlooks[-1][:, STEP] = np.arange(covered, n_before)
            covered = n_before
    return outlooks


def _first_importance(prospects: Prospects, radius: float) -> float:
    """Return the importance that the first step's prospects give to a pair with no error."""
    rows = prospects.values[:, : prospects.counts[0]].T.astype(np.float64)
    distances, toward = nearest_points(rows[:, POINT:SPAN], rows[:, SPAN:INVERSE])
    variances = quadratic_form(rows[:, TO_COME:], *toward.T)
    depths = np.where(distances > 0, radius - distances, 0.0)
    return float((depths / np.sqrt(np.maximum(variances, 1e-30))).max())


def _by_step(parts: list[NDArray[Any]], size: int) -> tuple[NDArray[Any], Integers]:
    """Return the rows sorted by step, and the index at which each step's rows begin."""
    rows = np.concatenate(parts)
    rows = rows[np.argsort(rows[:, STEP], kind="stable")]
    return rows, np.searchsorted(rows[:, STEP], np.arange(size + 1))
