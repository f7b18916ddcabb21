"""Who descends from whom, kept for the present particles' ancestors alone."""

from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Integers


@dataclass(frozen=True)
class Genealogy:
    """For each selection: the rows that it made, in order, and the row of each one's parent."""

    selections: tuple[tuple[Integers, Integers], ...] = ()

    def extended(self, parents: Integers) -> "Genealogy":
        selections = [*self.selections, (np.arange(len(parents)), parents)]
        for index in reversed(range(len(self.selections))):
            rows, earlier = selections[index]
            needed = np.isin(rows, selections[index + 1][1])
            if needed.all():
                break
            selections[index] = rows[needed], earlier[needed]
        return Genealogy(tuple(selections))

    def lines(self, rows: Integers) -> list[Integers]:
        """The row of each of these particles' ancestors, in every stage from the first."""
        lines = [rows]
        for made, parents in reversed(self.selections):
            lines.append(parents[np.searchsorted(made, lines[-1])])
        return lines[::-1]
