"""Lay the encounters out as arrays, for the compiled functions to read step by step.

There are three kinds of row, whose columns are the constants below:

- A *watch* is a pair whose distance must be drawn during one step.
- A *prospect* is a later time at which a pair may enter the zone, as seen from one step. The
  importance function is computed from these.
- An *outlook* is the range of one pair's prospects at one step.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarecore.models.aircraft.encounters import Encounter, RelativeTrack, Zone, predicted_segments
from rarecore.models.aircraft.traffic import Track, Traffic
from rarecore.util.arrays import Floats, Integers

# All kinds of row begin with the step that reads them, and the places of two errors in the state.
STEP, FIRST, SECOND = range(3)
# A watch: the planned relative position before and after the step, the planned velocity, the
# covariance that the relative error gains, and the step's length: 0 to watch its end alone.
BEFORE, AFTER, VELOCITY, GAIN, LENGTH = 3, 6, 9, 12, 15
# A prospect: the segment that the zone will see at a later time (its first point, the vector to
# its last, and one over that vector's squared length), and the covariance still to come.
POINT, SPAN, INVERSE, TO_COME = 3, 5, 7, 8
# An outlook: where a pair's prospects at a step begin and end, and whether any has a length.
BEGIN, END, SWEPT = 3, 4, 5
# The processor takes this many prospects at once, so each outlook is padded to a multiple.
_LANES = 8


class Tables(NamedTuple):
    """The `params` of an aircraft model.

    A state holds the step's score, then the (x, y) error of each simulated aircraft, then those
    errors a step earlier.

    Attributes:
        factors: For each step and aircraft, the Cholesky factor of its error's increment.
        watches, outlooks: One row each, in the order of their steps.
        watch_starts, outlook_starts: Where each step's rows begin.
        prospects: One column each, for vector instructions. They enter only the importance, so
            single precision will do.
        radius: The distance of the event's zone.
        threshold: The event's threshold.
    """

    factors: Floats
    watches: Floats
    watch_starts: Integers
    outlooks: Integers
    outlook_starts: Integers
    prospects: NDArray[np.float32]
    radius: float
    threshold: float


@dataclass(frozen=True)
class DisplayTransform:
    """Turns a model's states into the positions that a user would draw.

    Attributes:
        tracks: The plans of all the aircraft.
        simulated: The indices of the tracks that have an error in the state.
        times: In minutes, after each number of steps.
    """

    tracks: list[Track]
    simulated: list[int]
    times: Floats

    def __call__(self, states: Floats, steps: Integers) -> tuple[Floats, Floats]:
        """Return every aircraft's x, y and altitude, NaN unless it flies, and the minutes."""
        times = self.times[steps]
        positions = [track.position(times) for track in self.tracks]
        for slot, index in enumerate(self.simulated):
            positions[index][:, :2] += states[:, 1 + 2 * slot : 3 + 2 * slot]
        for track, position in zip(self.tracks, positions, strict=True):
            position[(times < track.first - 1e-6) | (times > track.last + 1e-6)] = np.nan
        return np.hstack(positions), times


def lay_out(
    traffic: Traffic, encounters: list[Encounter], zone: Zone, threshold: float
) -> tuple[Tables, DisplayTransform]:
    """Return the model's `params`, and the function that turns its states into positions."""
    simulated = sorted({index for encounter in encounters for index in encounter.pair})
    times = _times(traffic, encounters, simulated)
    factors = np.zeros((len(times) - 1, len(simulated), 3))
    for slot, index in enumerate(simulated):
        last = max(encounter.ends.max() for encounter in encounters if index in encounter.pair)
        covariance = traffic.tracks[index].covariance(np.minimum(times, last))
        factors[:, slot] = _cholesky(np.diff(covariance, axis=0))
    watches, prospects = [np.empty((0, LENGTH + 1))], []
    for encounter in encounters:
        relative = RelativeTrack(*(traffic.tracks[index] for index in encounter.pair))
        places = [1 + 2 * simulated.index(index) for index in encounter.pair]
        watches.append(_watches(relative, encounter, times, places))
        prospects += _prospects(relative, encounter, times, places, zone, traffic.dt)
    by_step = (*_by_step(watches, len(times)), *_by_step([_outlooks(prospects)], len(times)))
    side_by_side = np.concatenate([np.empty((0, TO_COME + 3)), *prospects]).T.astype(np.float32)
    tables = Tables(factors, *by_step, side_by_side, zone.distance, threshold)
    return tables, DisplayTransform(traffic.tracks, simulated, times)


def _times(traffic: Traffic, encounters: list[Encounter], simulated: list[int]) -> Floats:
    """Return the times between steps: the multiples of `dt`, and the ends of every interval."""
    if not encounters:
        return np.zeros(2)
    cuts = np.concatenate([np.append(item.starts, item.ends) for item in encounters])
    first = min(traffic.tracks[index].first for index in simulated)
    times = np.union1d(cuts, traffic.grid[(traffic.grid >= first) & (traffic.grid < cuts.max())])
    return np.append(min(first, times[0]), times)  # The first instant is the end of a step too.


def _cholesky(covariances: Floats) -> Floats:
    """Return the Cholesky factors of 2 x 2 covariances, as rows of (xx, yx, yy)."""
    xx, xy, yy = covariances.T
    first = np.sqrt(np.maximum(xx, 0.0))
    mixed = np.divide(xy, first, out=np.zeros_like(xy), where=first > 1e-12)
    return np.column_stack([first, mixed, np.sqrt(np.maximum(yy - mixed**2, 0.0))])


def _watches(
    relative: RelativeTrack, encounter: Encounter, times: Floats, places: list[int]
) -> Floats:
    """Return an encounter's watches. `places` are its two errors' indices in the state."""
    # Other pairs' cuts may have divided an interval into several steps.
    last = np.searchsorted(times, encounter.ends, side="right") - 2
    instant = encounter.starts == encounter.ends
    first = np.where(instant, last, np.searchsorted(times, encounter.starts, side="right") - 1)
    steps = np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])
    after = times[steps + 1]
    before = np.where(np.repeat(instant, last - first + 1), after, times[steps])
    return np.column_stack(
        [
            steps,
            np.tile(places, (len(steps), 1)),
            relative.position(before),
            relative.position(after),
            relative.velocity((before + after) / 2),
            relative.covariance(after) - relative.covariance(before),
            after - before,
        ]
    )


def _prospects(
    relative: RelativeTrack,
    encounter: Encounter,
    times: Floats,
    places: list[int],
    zone: Zone,
    dt: float,
) -> list[Floats]:
    """Return an encounter's prospects at each step. They are sparser, the further ahead."""
    starts, ends = encounter.starts[encounter.central], encounter.ends[encounter.central]
    first, span, exists = (
        part[0] for part in predicted_segments(relative, starts, ends, np.array([zone]), True)
    )
    if not exists.any():
        return []
    ends, first, span = ends[exists], first[exists], span[exists]
    squares = (span * span).sum(axis=1)
    inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 1e-12)
    segments = np.column_stack([first, span, inverse])
    moves = np.hypot(*np.diff(first, axis=0, prepend=first[:1]).T)
    moves += np.hypot(*np.diff(span, axis=0, prepend=span[:1]).T)
    final = np.append(np.diff(ends) > 1.5 * dt, True)  # The last interval before a pause
    # A little variance in every direction keeps the importance finite just before a prospect.
    covariance = relative.covariance(ends)
    last_gain = covariance - relative.covariance(ends - dt)
    covariance += (last_gain[:, [0]] + last_gain[:, [2]] + 1e-12) / 8 * np.array([1.0, 0.0, 1.0])

    rows = []
    for step, past in enumerate(relative.covariance(times[times < ends[-1]])):
        later = slice(np.searchsorted(ends, times[step], side="right"), None)
        to_come = covariance[later] - past
        spread = np.sqrt((to_come[:, 0] + to_come[:, 2]) / 2)
        # Take a prospect each time the plan has moved by a deviation, or that has grown by 30%.
        marks = np.floor(np.cumsum(moves[later] / spread) + np.log(spread / spread[0]) / 0.26)
        taken = np.flatnonzero((np.diff(marks, prepend=-1) > 0) | final[later])
        taken = np.resize(taken, -(-len(taken) // _LANES) * _LANES)
        head = np.tile([step, *places], (len(taken), 1))
        rows.append(np.column_stack([head, segments[later][taken], to_come[taken]]))
    return rows


def _outlooks(prospects: list[Floats]) -> Integers:
    """Return one outlook for each array of prospects, which are to be stored end to end."""
    ends = np.cumsum([len(part) for part in prospects])
    rows = [
        (*part[0, :POINT], end - len(part), end, part[:, INVERSE].any())
        for part, end in zip(prospects, ends, strict=True)
    ]
    return np.array(rows, np.int64).reshape(-1, SWEPT + 1)


def _by_step(parts: list[NDArray[Any]], size: int) -> tuple[NDArray[Any], Integers]:
    """Return the rows sorted by step, and the index at which each step's rows begin."""
    rows = np.concatenate(parts)
    rows = rows[np.argsort(rows[:, STEP], kind="stable")]
    return rows, np.searchsorted(rows[:, STEP], np.arange(size + 1))
