"""The policies that a pilot follows: simple ones to begin with, and those of learned values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import Moves
from rarecore.paths.jumps.rollouts import Places, Policy
from rarecore.util.arrays import Floats, Integers


class ValueFunction(Protocol):
    """A table or a formula."""

    def log_values(self, goal: Goal, x: Floats, periods: Integers) -> Floats:
        """Return the log value of living paths."""


def greedy(goal: Goal, function: ValueFunction) -> Policy:
    """Return the policy that would be the best if these values were exact."""

    def policy(places: Places, moves: Moves) -> Floats:
        listed = function.log_values(goal, moves.states, moves.periods)
        return np.log(moves.rates) + moves.log_values(listed)

    return policy


@dataclass(frozen=True)
class Pushed:
    """A policy that needs no values, and never makes a move that ends a path with nothing.

    Attributes:
        power: The rates are raised to this. With 0 it is balanced failure biasing.
        push: A move that makes progress, or earns something, is favoured by the exponential of
            this, and one that loses progress is avoided by as much.
        progress: Measures that, for states in their periods.
        onset: Before this period, the rates are left as they are.
    """

    power: float
    push: float
    progress: Callable[[Floats, Integers], Floats]
    onset: int = 0

    def __call__(self, places: Places, moves: Moves) -> Floats:
        """Return the logarithms of the moves' shares, up to a constant in each row."""
        signs = np.where(moves.log_payoffs > -np.inf, 1.0, -np.inf)
        if len(rows := moves.rows):
            gains = self.progress(moves.states, places.periods[rows]) - self.progress(*places)[rows]
            signs[rows, moves.columns] = np.sign(np.nan_to_num(gains))
        log_rates = np.log(moves.rates)
        has_begun = places.periods[:, np.newaxis] >= self.onset
        logs = np.where(has_begun, self.power * log_rates + self.push * signs, log_rates)
        return np.where((moves.rates > 0) & (signs > -np.inf), logs, -np.inf)
