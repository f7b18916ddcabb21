"""Choose the later times at which the importance function looks for a pair in the zone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rarecore.jit import lanes
from rarecore.models.aircraft.encounters import Encounter
from rarecore.models.aircraft.pairs import expand
from rarecore.models.aircraft.relative_track import RelativeTrack
from rarecore.models.aircraft.zones import Zone
from rarecore.util.arrays import Flags, Floats, Integers

# A prospect is taken each time the log of the deviation has grown by this, which is 30%. It affects
# only the variance and the cost of the importance function.
_LOG_GROWTH = 0.26


@dataclass(frozen=True)
class Prospects:
    """One encounter's prospects, as seen from consecutive steps.

    Attributes:
        values: A column for each prospect, as `tables.py` describes it, in the order of the steps.
        counts: How many each step has.
        swept: Whether any of a step's has a length.
    """

    values: NDArray[np.float32]
    counts: Integers
    swept: Flags


def find_prospects(
    relative: RelativeTrack, encounter: Encounter, times: Floats, zone: Zone, dt: float
) -> Prospects | None:
    """Return the prospects from each of these rising times that has any, or None if none has.

    They are sparser, the further ahead.
    """
    starts, ends = encounter.starts[encounter.central], encounter.ends[encounter.central]
    segments = relative.predicted_segments(starts, ends, np.array([zone]), at_end=True)
    first, span, exists = (part[0] for part in segments)
    ends, first, span = ends[exists], first[exists], span[exists]
    if not len(ends) or times[0] >= ends[-1]:
        return None
    times = times[: np.searchsorted(times, ends[-1])]
    squares = (span * span).sum(axis=1)
    inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 1e-12)
    moves = np.hypot(*np.diff(first, axis=0, prepend=first[:1]).T)
    moves += np.hypot(*np.diff(span, axis=0, prepend=span[:1]).T)
    final = np.append(np.diff(ends) > 1.5 * dt, True)  # The last interval before a pause
    # A little variance in every direction keeps the importance finite just before a prospect.
    covariance = relative.covariance(ends)
    last_gain = covariance - relative.covariance(ends - dt)
    covariance += (last_gain[:, [0]] + last_gain[:, [2]] + 1e-12) / 8 * np.array([1.0, 0.0, 1.0])
    past = relative.covariance(times)

    is_taken = _choose_intervals(ends > times[:, np.newaxis], covariance, past, moves, final)
    taken, counts = _padded_columns(is_taken)
    to_come = covariance[taken] - np.repeat(past, counts, axis=0)
    values = np.vstack([first.T[:, taken], span.T[:, taken], inverse[taken], to_come.T])
    swept = np.logical_or.reduce(is_taken[:, inverse > 0], axis=1)
    return Prospects(values.astype(np.float32), counts, swept)


def _choose_intervals(
    is_later: Flags, covariance: Floats, past: Floats, moves: Floats, final: Flags
) -> Flags:
    """Flag, in a row for each time and a column for each interval, those that are prospects.

    Args:
        is_later: Whether the interval ends after the time.
        covariance, past: The relative error's covariance at each interval's end, and at each time.
        moves: How far the predicted segment has moved since the interval before.
        final: The intervals that are always taken.
    """
    variances = (covariance[:, 0] - past[:, [0]]) + (covariance[:, 2] - past[:, [2]])
    spread = np.sqrt(np.where(is_later, variances / 2, 1.0))
    next_spread = np.take_along_axis(spread, is_later.argmax(axis=1, keepdims=True), axis=1)
    # Take a prospect each time the plan has moved by a deviation, or the deviation has grown.
    growth = np.log(spread / next_spread) / _LOG_GROWTH
    marks = np.cumsum(is_later * moves / spread, axis=1) + growth
    marks = np.where(is_later, np.floor(marks), -1)
    return is_later & ((np.diff(marks, prepend=-1) > 0) | final)


def _padded_columns(flags: Flags) -> tuple[Integers, Integers]:
    """Return each row's true columns, repeated up to a multiple of the lanes, and their number."""
    counts = flags.sum(axis=1)
    padded = -(-counts // lanes.WIDTH) * lanes.WIDTH  # `importance.py` reads that many at once.
    rows, within = expand(np.zeros_like(padded), padded)
    return np.nonzero(flags)[1][(np.cumsum(counts) - counts)[rows] + within % counts[rows]], padded
