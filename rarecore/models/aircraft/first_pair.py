"""Tell which pair of aircraft has lost separation, in a path that has reached that event."""

from dataclasses import dataclass

import numpy as np

from rarecore.models.aircraft import tables as columns
from rarecore.models.aircraft.encounters import Encounter
from rarecore.models.aircraft.geometry import least_lengths
from rarecore.models.aircraft.pairs import Pairs
from rarecore.models.aircraft.tables import Tables
from rarecore.models.aircraft.traffic import Traffic
from rarecore.util.arrays import Floats, Integers, Table


@dataclass(frozen=True)
class FirstPair:
    """The `Parts` of a loss of separation: a path counts for the first pair that loses it.

    Attributes:
        pairs: The watched pairs that fly at the same time.
        tables: The model's.
        pair_of: The index of each watch's pair.
    """

    pairs: Pairs
    tables: Tables
    pair_of: Integers

    @staticmethod
    def of(traffic: Traffic, encounters: list[Encounter], tables: Tables) -> "FirstPair":
        """Return the parts of the model that has these encounters and tables."""
        aircraft = np.array([encounter.pair for encounter in encounters], np.int64).reshape(-1, 2)
        encounter_of = tables.watches[:, columns.ENCOUNTER].astype(np.int64)
        return FirstPair(traffic.pairs, tables, traffic.pairs.index_of(aircraft)[encounter_of])

    @property
    def names(self) -> list[str]:
        """Each pair's name."""
        return self.pairs.names

    def find(self, states: Floats, steps: Integers) -> Integers:
        """Return the pair that came nearest in each path's last step, on a line between its ends.

        The state does not hold the bridge that was drawn within the step. So two pairs can be
        mistaken for each other, if both are at the minimum in the same few seconds.
        """
        found = np.full(len(states), -1)
        earlier = 2 * self.tables.factors.shape[1]  # From an error to the same a step earlier
        for step in np.unique(steps[steps > 0]):
            rows = np.flatnonzero(steps == step)
            watched = slice(*self.tables.watch_starts[step - 1 : step + 1])
            watches = self.tables.watches[watched]
            x = states[rows]
            if not len(watches):
                continue
            first, second = (
                watches[:, [column]].astype(np.int64) + np.arange(2)
                for column in (columns.FIRST, columns.SECOND)
            )
            after = watches[:, columns.AFTER : columns.AFTER + 2] + x[:, first] - x[:, second]
            before = watches[:, columns.BEFORE : columns.BEFORE + 2]
            before = before + x[:, first + earlier] - x[:, second + earlier]
            back = np.where(watches[:, [columns.LENGTH]] > 0, before - after, 0.0)
            distances = least_lengths(after.reshape(-1, 2), back.reshape(-1, 2))
            found[rows] = self.pair_of[watched][distances.reshape(len(rows), -1).argmin(axis=1)]
        return found

    def describe(self, shares: Floats) -> dict[str, Table]:
        """Return the table "traffic", for the map of the pairs."""
        return {"traffic": self.pairs.table(shares)}
