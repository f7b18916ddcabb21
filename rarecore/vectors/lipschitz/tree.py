"""A box that is cut into ever smaller cells.

If the box is a cube, the cells are the dyadic cubes of Bernard et al. (2022).
"""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Flags, Floats, Integers

# No side is halved more often. Beyond that, rounding would decide the cells' masses and labels.
_MAX_CUTS = 40
# A side is halved if it is at least this fraction of the longest. It is just over a half, so that
# rounding does not decide for a side of exactly half the length.
_MIN_HALVED_FRACTION = 0.51


@dataclass(frozen=True)
class Cells:
    """Some cells of a `Grid`, with a row for each. An index, a mask or a slice selects among them.

    Attributes:
        depths: How many splits lie between the whole box and the cell.
        positions: How many cells of the same depth lie below it, along each input.
        parents: The index of the call at its parent's centre. It is -1 if the parent is the whole
            box, and for the whole box itself.
        slots: Which of its parent's children it is, as a row of `Grid.offsets`.
        log_masses: The logarithm of its probability, or for a `Density` a guess at that.
    """

    depths: Integers
    positions: Integers
    parents: Integers
    slots: Integers
    log_masses: Floats

    @staticmethod
    def whole(dimension: int) -> "Cells":
        """Return the whole box, as the one cell of depth 0."""
        zero = np.zeros(1, np.int64)
        origin = np.zeros((1, dimension), np.int64)
        return Cells(zero, origin, parents=zero - 1, slots=zero, log_masses=np.zeros(1))

    @staticmethod
    def join(*parts: "Cells") -> "Cells":
        """Concatenate the parts, in order."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Cells(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.depths)

    def __getitem__(self, rows: Integers | Flags | slice) -> "Cells":
        return Cells(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Grid:
    """The geometry of the cells of a box.

    How much the score can change within a cell depends on its longest side alone. So a split halves
    only the sides that are more than about half as long as the longest.

    Attributes:
        low: The box's lower end along each input.
        high: Its upper end.
    """

    low: Floats
    high: Floats

    @functools.cached_property
    def cuts(self) -> Integers:
        """How often each side has been halved, with a row for each depth."""
        rows = [np.zeros(len(self.low), np.int64)]
        while rows[-1].max() < _MAX_CUTS:
            sides = (self.high - self.low) / 2.0 ** rows[-1]
            rows.append(rows[-1] + (sides >= sides.max() * _MIN_HALVED_FRACTION))
        return np.array(rows)

    def offsets(self, depth: int) -> Integers:
        """Return the position, 0 or 1 along each input, of each child within a cell of this depth.

        The rows count up in binary, so the last has a 1 for every side that is halved.
        """
        halved = self.cuts[depth + 1] - self.cuts[depth]
        return np.array(list(itertools.product(*(range(1 + cut) for cut in halved))))

    def at(self, cells: Cells, fractions: Floats | float) -> Floats:
        """Return the point at these fractions of each cell's sides: 0.5 gives its centre."""
        along = (cells.positions + fractions) / 2.0 ** self.cuts[cells.depths]
        return np.where(along < 1, self.low + along * (self.high - self.low), self.high)

    def sides(self, cells: Cells) -> Floats:
        """Return the lengths of each cell's sides."""
        return (self.high - self.low) / 2.0 ** self.cuts[cells.depths]

    def can_split(self, cells: Cells) -> Flags:
        """Return whether each cell is above the greatest depth."""
        return cells.depths < len(self.cuts) - 1

    def children(self, cells: Cells, calls: Integers) -> Cells:
        """Return the children of the cells, which `calls` gives the call indices of.

        The children keep their parents' masses, for the caller to replace.
        """
        parts = [cells[:0]]
        for depth in np.unique(cells.depths).tolist():
            offsets = self.offsets(depth)
            parents = np.flatnonzero(cells.depths == depth)
            rows = parents.repeat(len(offsets))
            slots = np.tile(np.arange(len(offsets)), len(parents))
            positions = (cells.positions[rows] << offsets[-1]) + offsets[slots]
            copies = replace(cells[rows], positions=positions, parents=calls[rows], slots=slots)
            parts.append(replace(copies, depths=copies.depths + 1))
        return Cells.join(*parts)
