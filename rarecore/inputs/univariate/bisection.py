"""Invert a tail probability by bisection, to the last float, and recognise its atoms."""

import math
import sys
from collections.abc import Callable, Iterator

import numpy as np

from rarecore.inputs.univariate.distribution import Curve, quietly
from rarecore.util.arrays import Flags, Floats, Integers

LARGEST = sys.float_info.max

# A jump between neighbouring floats is an atom if it is over this. Smaller ones are the rounding of
# a tail that was computed as 1 - cdf.
_LEAST_ATOM = 1e-14
# It must also be this many times the change over the next floats, or it is only a steep density.
_ATOM_CONTRAST = 1e3
# How far, in floats, the jump may lie from the atom, by a `>` in place of `>=` or by rounding
_ATOM_FLOATS = 4


def bisect(log_tail: Curve, wanted: Floats, start: float, end: float, spread: float) -> Floats:
    """Return the first floats from `start` toward `end` whose log tail is at most as wanted.

    It bisects on the floats' ranks rather than their values, so 64 steps do at any scale. `spread`
    is the length of the first step outward.
    """
    outer = np.full(len(wanted), np.nan)
    for point in _outward_points(start, end, spread):
        outer[np.isnan(outer) & ~(quietly(log_tail, np.array([point])) > wanted)] = point
        if not np.isnan(outer).any():  # Stop early: far outside its bulk, SciPy may give nonsense.
            break
    return bisect_between(
        lambda points: ~(quietly(log_tail, points) > wanted),
        np.full(len(wanted), start),
        np.where(np.isnan(outer), point, outer),
    )


def bisect_between(is_reached: Callable[[Floats], Flags], starts: Floats, ends: Floats) -> Floats:
    """Return the first float from each start toward its end at which `is_reached` holds."""
    inside, outside = _rank(starts), _rank(ends)
    for _ in range(64):
        # Their mean, without overflow
        middle = (inside >> 1) + (outside >> 1) + (inside & outside & 1)
        short = ~is_reached(_rank(middle).view(np.float64))
        inside = np.where(short, middle, inside)
        outside = np.where(short, outside, middle)
    return _rank(outside).view(np.float64)


def snap_to_atoms(log_tail: Curve, points: Floats, low: float, high: float) -> tuple[Floats, Flags]:
    """Return the points with each one at a jump moved onto its atom, and which those are.

    The atom is an end of the support if one is that near, and otherwise the nearby float with the
    fewest digits, such as 0.3 rather than 0.30000000000000004.
    """
    unique, inverse = np.unique(points, return_inverse=True)
    offsets = _ATOM_FLOATS * np.array([[-2], [-1], [1], [2]])
    with np.errstate(all="ignore"):
        around = unique + offsets * np.spacing(abs(unique))
        tails = np.exp(quietly(log_tail, around.ravel())).reshape(around.shape)
        before, jumps, after = abs(np.diff(np.nan_to_num(tails), axis=0))
    is_atom = (jumps > _LEAST_ATOM) & (jumps > _ATOM_CONTRAST * (before + after))
    for index in np.flatnonzero(is_atom):
        ranks = _rank(unique[index : index + 1]) + np.arange(-_ATOM_FLOATS, _ATOM_FLOATS + 1)
        nearby = np.clip(_rank(ranks).view(np.float64), low, high).tolist()
        unique[index] = min(nearby, key=lambda x: (x not in (low, high), len(repr(x))))
    return unique[inverse], is_atom[inverse]


def _outward_points(start: float, end: float, spread: float) -> Iterator[float]:
    """Yield points ever further from `start`, and last `end`."""
    reach = spread
    while reach < min(abs(end - start), LARGEST / 2):
        yield start + math.copysign(reach, end - start)
        # It doubles at first, and then grows faster, to cross all the floats in few steps.
        reach *= max(2.0, (reach / spread) ** 0.125)
    yield min(max(end, -LARGEST), LARGEST)


def _rank(values: Floats | Integers) -> Integers:
    """Map floats to integers of the same order, and those integers back to the floats' bits."""
    bits = values.view(np.int64)
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
