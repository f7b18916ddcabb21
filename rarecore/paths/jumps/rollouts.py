"""Paths of moves under a policy, from which the formulas for the values are fitted.

A *policy* gives each move a share. Here the next period is a move like any other, so no time is
simulated. A path's *return* is the logarithm of its weight times its payoff. The mean return is a
lower bound on the log value, and equals it under the best policy (Todorov, 2009).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import Moves, choose, normalise
from rarecore.util.arrays import Floats, Integers

_MIN_FINISHED = 0.9  # A policy whose paths end more seldom has no mean return worth comparing.


class Places(NamedTuple):
    """Some states, each with its period."""

    x: Floats
    periods: Integers

    def take(self, rows: Integers | slice) -> "Places":
        """Return those in these rows."""
        return Places(self.x[rows], self.periods[rows])

    def draw(self, size: int, rng: np.random.Generator) -> "Places":
        """Return so many of them at random, with replacement only if there are too few."""
        return self.take(rng.choice(len(self.x), size, replace=size > len(self.x)))

    @staticmethod
    def join(parts: Sequence["Places"]) -> "Places":
        """Concatenate several."""
        return Places(*map(np.concatenate, zip(*parts, strict=True)))


# Returns the logarithms of the shares of the moves from some places, up to a constant in each row.
Policy = Callable[[Places, Moves], Floats]


@dataclass(frozen=True)
class Rollouts:
    """Some paths under one policy.

    Attributes:
        policy: That policy.
        returns: That of each path, or -inf if it earned nothing or was cut short.
        rival_returns: What each would have been under some other policies, one in each column.
        mean_moves: The paths' mean length.
        ended_share: The share of them that was not cut short.
        visits: The places from which they moved.
        ends: The states in which those that earned something ended.
    """

    policy: Policy
    returns: Floats
    rival_returns: Floats
    mean_moves: float
    ended_share: float
    visits: Places
    ends: Places

    @property
    def finished(self) -> Floats:
        """The returns of the paths that earned something, without the lowest tenth of all.

        A few paths that stray cost a sampler little, and would swamp the mean.
        """
        best = np.sort(self.returns)[int((1 - _MIN_FINISHED) * len(self.returns)) :]
        return best[best > -np.inf]

    @property
    def is_sound(self) -> bool:
        """Whether nearly all the paths ended, and some earned. A dead end does no harm."""
        return self.ended_share >= _MIN_FINISHED and len(self.finished) > 0

    @property
    def mean_return(self) -> float:
        """The lower bound on the log value that they give."""
        if not len(self.finished):
            return -math.inf
        return float(self.finished.mean()) + math.log(len(self.finished) / len(self.returns))

    @property
    def merit(self) -> tuple[bool, float]:
        """What policies are ranked by."""
        return self.is_sound, self.mean_return


def moves_from(goal: Goal, places: Places) -> Moves:
    """Return the moves from these places, with no jump where the model's rates are invalid."""
    rates = np.nan_to_num(goal.rates(places.x, goal.times_in(places.periods)))
    return Moves.of(goal, places.x, places.periods, rates)


def make_moves(moves: Moves, columns: Integers) -> tuple[Integers, Places]:
    """Make the move in each row's column. Return the rows that go on, and their new places."""
    made = np.flatnonzero(moves.columns == columns[moves.rows])
    return moves.rows[made], Places(moves.states[made], moves.periods[made])


def roll_out(
    goal: Goal,
    policy: Policy,
    starts: Places,
    max_moves: int,
    rng: np.random.Generator,
    rivals: Sequence[Policy] = (),
) -> Rollouts:
    """Follow the policy from each start, until the path ends or has made `max_moves` moves."""
    size = len(starts.x)
    log_weights = np.zeros((size, 1 + len(rivals)))
    log_payoffs = np.full(size, -np.inf)
    living = np.arange(size)
    places = starts
    visits: list[Places] = []
    ends = []
    while len(living) and len(visits) < max_moves:
        visits.append(places)
        moves = moves_from(goal, places)
        shares = [normalise(each(places, moves))[0] for each in (policy, *rivals)]
        rows = np.arange(len(living))
        columns = choose(shares[0], rng)
        can_move = (shares[0][rows, columns] > 0) & (moves.totals > 0)
        probabilities = np.column_stack([each[rows, columns] for each in shares])
        own_probabilities = moves.rates[rows, columns] / moves.totals
        log_weights[living] += np.log(own_probabilities[:, np.newaxis] / probabilities)
        log_payoffs[living] = np.where(can_move, moves.log_payoffs[rows, columns], -np.inf)

        earners = np.flatnonzero(log_payoffs[living] > -np.inf)
        ends.append(_after_last_moves(goal, places.take(earners), columns[earners]))
        rows, places = make_moves(moves, np.where(can_move, columns, -1))
        living = living[rows]
    returns = np.fmax(log_weights + log_payoffs[:, np.newaxis], -np.inf)  # NaN becomes -inf.
    joined = Places.join(visits)
    return Rollouts(
        policy,
        returns=returns[:, 0],
        rival_returns=returns[:, 1:],
        mean_moves=len(joined.x) / size,
        ended_share=1 - len(living) / size,
        visits=joined,
        ends=Places.join(ends),
    )


def _after_last_moves(goal: Goal, places: Places, columns: Integers) -> Places:
    """Return where these moves end their paths. One that is no jump leaves the state as it is."""
    x = places.x.copy()
    has_jumped = columns < len(goal.changes)
    x[has_jumped] += goal.changes[columns[has_jumped]]
    return Places(x, places.periods)
