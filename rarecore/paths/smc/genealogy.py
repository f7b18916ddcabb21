"""The particles' family tree, from which `event_samples.py` rebuilds their paths."""

from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Integers


@dataclass(frozen=True)
class Genealogy:
    """The parents of the present particles and of their forebears, back to the first stage.

    Branches that have died out are pruned. Lines of descent soon merge going backward, so this
    holds far fewer than N entries for most stages.

    Attributes:
        selections: For each selection so far, a pair of arrays: the sorted rows of the new
            population that still have a descendant, and the row of each one's parent.
    """

    selections: tuple[tuple[Integers, Integers], ...] = ()

    def extended(self, parents: Integers) -> "Genealogy":
        """Return the tree after one more selection, in which row i is a copy of `parents[i]`."""
        selections = [*self.selections, (np.arange(len(parents)), parents)]
        for index in reversed(range(len(self.selections))):
            rows, their_parents = selections[index]
            _, next_parents = selections[index + 1]
            has_child = np.isin(rows, next_parents)
            if has_child.all():
                break  # Nothing is pruned here, so nothing can be pruned further back.
            selections[index] = rows[has_child], their_parents[has_child]
        return Genealogy(tuple(selections))

    def lines(self, rows: Integers) -> list[Integers]:
        """Return, for each stage from the first, the rows from which these particles descend."""
        rows_by_stage = [rows]
        for children, parents in reversed(self.selections):
            rows_by_stage.append(parents[np.searchsorted(children, rows_by_stage[-1])])
        return rows_by_stage[::-1]
