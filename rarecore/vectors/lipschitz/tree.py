"""A box cut into ever smaller cells: the paper's dyadic cubes, if the box is a cube."""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Flags, Floats, Integers

# No side is halved more often. Beyond that, rounding would decide the cells' masses and labels.
_MOST_CUTS = 40


@dataclass(frozen=True)
class Cells:
    """Cells of a `Grid`.

    Attributes:
        places: How many cells of its own depth lie below each, along each input.
        parents: The call that was made at the centre of its parent; for the whole box, -1.
        slots: Which of its parent's children it is.
        log_masses: Its probability, or a guess at it.
    """

    depths: Integers
    places: Integers
    parents: Integers
    slots: Integers
    log_masses: Floats

    @staticmethod
    def whole(dimension: int) -> "Cells":
        zero = np.zeros(1, np.int64)
        return Cells(zero, np.zeros((1, dimension), np.int64), zero - 1, zero, np.zeros(1))

    @staticmethod
    def join(*parts: "Cells") -> "Cells":
        return Cells(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.depths)

    def __getitem__(self, rows: Integers | Flags | slice) -> "Cells":
        return Cells(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Grid:
    """Each depth halves the sides over half as long as the longest, which alone sets the reach."""

    low: Floats
    high: Floats

    @functools.cached_property
    def cuts(self) -> Integers:
        """A row for each depth: how often each side has been halved."""
        rows = [np.zeros(len(self.low), np.int64)]
        while rows[-1].max() < _MOST_CUTS:
            sides = (self.high - self.low) / 2.0 ** rows[-1]
            rows.append(rows[-1] + (sides >= sides.max() * 0.51))
        return np.array(rows)

    def offsets(self, depth: int) -> Integers:
        """A row for each slot: the place of that child within a cell of this depth."""
        halved = self.cuts[depth + 1] - self.cuts[depth]
        return np.array(list(itertools.product(*(range(1 + cut) for cut in halved))))

    def at(self, cells: Cells, shares: Floats | float) -> Floats:
        """The point that lies these shares of the way along each cell's sides."""
        along = (cells.places + shares) / 2.0 ** self.cuts[cells.depths]
        return np.where(along < 1, self.low + along * (self.high - self.low), self.high)

    def sides(self, cells: Cells) -> Floats:
        return (self.high - self.low) / 2.0 ** self.cuts[cells.depths]

    def can_split(self, cells: Cells) -> Flags:
        return cells.depths < len(self.cuts) - 1

    def children(self, cells: Cells, calls: Integers) -> Cells:
        """They keep their parents' masses, for the caller to replace."""
        parts = [cells[:0]]
        for depth in np.unique(cells.depths).tolist():
            offsets, rows = self.offsets(depth), np.flatnonzero(cells.depths == depth)
            slots, rows = np.tile(np.arange(len(offsets)), len(rows)), rows.repeat(len(offsets))
            places = (cells.places[rows] << offsets[-1]) + offsets[slots]
            copies = replace(cells[rows], places=places, parents=calls[rows], slots=slots)
            parts.append(replace(copies, depths=copies.depths + 1))
        return Cells.join(*parts)
