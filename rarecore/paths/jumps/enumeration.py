"""List the states of a jump process, in about the order of their likeliest paths' probabilities."""

from dataclasses import dataclass

import numpy as np

from rarecore.paths.jumps.goals import Goal
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.util.streams import Stream

# States are rounded to this fraction of the least change, since sums of 0.1 differ by their order.
_RESOLUTION = 2.0**-12
# A round follows this many of the likeliest open jumps, or this fraction of them if that is more.
# Fewer would keep the order better, and spend the time in Python.
_MIN_ROUND = 64
_ROUND_FRACTION = 0.2
# A process of one dimension adds two states in a round, and may have no last one.
_MAX_ROUNDS = 5000


@dataclass(frozen=True)
class StateKeys:
    """Gives states 64-bit hashes, by which equal ones can be sorted and found.

    Attributes:
        units: The spacing to which each coordinate is rounded.
        factors: A large odd number for each coordinate.
    """

    units: Floats
    factors: Integers

    @staticmethod
    def for_changes(changes: Floats) -> "StateKeys":
        """Return the keys for the states that these jumps reach."""
        least = np.where(changes != 0, abs(changes), np.inf).min(axis=0)
        factors = Stream.from_seed(0).generator().integers(2**63, size=(changes.shape[1],)) | 1
        return StateKeys(_RESOLUTION * np.where(least < np.inf, least, 1.0), factors)

    def __call__(self, x: Floats) -> Integers:
        """Return the hash of each row. The sum wraps around, as is meant."""
        return np.rint(x / self.units).astype(np.int64) @ self.factors


@dataclass(frozen=True)
class StateList:
    """Some distinct states, which can be looked up.

    Attributes:
        key_of: Their hash function.
        keys: Their hashes, in rising order.
        places: The index in the list of the state with each of those hashes.
    """

    key_of: StateKeys
    keys: Integers
    places: Integers

    def find(self, x: Floats) -> tuple[Integers, Flags]:
        """Return the index of each state, and whether it is in the list at all."""
        keys = self.key_of(x)
        ranks = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return self.places[ranks], self.keys[ranks] == keys


class Enumeration:
    """A best-first search from the starts, through the states in which a path goes on.

    Attributes:
        states: Those found so far, with the distinct starts first.
        rounds: The rounds taken, which no listed state's distance in jumps exceeds.
    """

    def __init__(self, goal: Goal, starts: Floats) -> None:
        self._goal = goal
        self._key_of = StateKeys.for_changes(goal.changes)
        # A jump is followed if it is possible in the first, the middle or the last period.
        self._times = goal.times_in(np.unique(np.linspace(0, goal.n_periods - 1, 3).astype(int)))
        self._seen: set[int] = set()
        # The open jumps: their states' indices, their own, and minus their paths' log probabilities
        self._origins = self._jumps = np.empty(0, np.int64)
        self._costs = np.empty(0)
        self.states = np.empty((0, starts.shape[1]))
        self.rounds = 0
        new = self._first_seen(starts)
        self._add(starts[new], np.zeros(len(new)))

    @property
    def is_exhausted(self) -> bool:
        """Whether it can find no more: no jump is open, or it has used its rounds."""
        return not len(self._costs) or self.rounds >= _MAX_ROUNDS

    def as_list(self) -> StateList:
        """Return the states so far, ready to be looked up."""
        keys = self._key_of(self.states)
        places = np.argsort(keys)
        return StateList(self._key_of, keys[places], places)

    def extend(self, size: int) -> None:
        """Go on until there are this many states, or no more."""
        goal = self._goal
        while len(self.states) < size and not self.is_exhausted:
            self.rounds += 1
            count = min(int(_ROUND_FRACTION * len(self._costs)), size - len(self.states))
            count = min(max(count, _MIN_ROUND), len(self._costs))
            order = np.argpartition(self._costs, count - 1)
            taken, left = order[:count], order[count:]
            taken = taken[np.argsort(self._costs[taken])]
            x = self.states[self._origins[taken]] + goal.changes[self._jumps[taken]]
            costs = self._costs[taken]
            self._origins, self._jumps = self._origins[left], self._jumps[left]
            self._costs = self._costs[left]
            if len(new := self._first_seen(x)):
                log_payoffs = [goal.log_payoffs(x[new], np.full(len(new), t)) for t in self._times]
                new = new[np.isnan(log_payoffs).any(axis=0)]
            if len(new):
                self._add(x[new], costs[new])

    def _first_seen(self, x: Floats) -> Integers:
        """Return the rows whose states have not come up before, and remember those states."""
        rows = []
        for row, key in enumerate(self._key_of(x).tolist()):
            if key not in self._seen:
                self._seen.add(key)
                rows.append(row)
        return np.array(rows, np.int64)

    def _add(self, x: Floats, costs: Floats) -> None:
        """List these states, and open their jumps."""
        rates = np.fmax.reduce([self._goal.rates(x, np.full(len(x), t)) for t in self._times])
        rows, jumps = np.nonzero(rates > 0)
        log_probabilities = np.log(rates[rows, jumps]) - np.log(rates.sum(axis=1)[rows])
        self._origins = np.concatenate([self._origins, len(self.states) + rows])
        self._jumps = np.concatenate([self._jumps, jumps])
        self._costs = np.concatenate([self._costs, costs[rows] - log_probabilities])
        self.states = np.concatenate([self.states, x])
