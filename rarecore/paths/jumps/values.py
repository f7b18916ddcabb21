"""The learned values, by which the sampler changes the rates."""

from dataclasses import dataclass

import numpy as np

from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import REWARD, Moves, normalise
from rarecore.paths.jumps.quadratic import Quadratic
from rarecore.paths.jumps.table import ValueTable
from rarecore.util.arrays import Floats, log_sum

# This share goes to all the functions alike, since a pilot knows their masses only roughly.
_EVEN_PRIOR_SHARE = 0.2
# A path that drifts away never ends. It is given up after this many times the mean length, or the
# second number of moves, and the run warns. With less, a long path of a sound model would be.
_MAX_LENGTH_RATIO = 100
_MIN_MAX_MOVES = 10_000


@dataclass(frozen=True)
class Values:
    """What a path earns from each state, as a sum over the ways to the event.

    Each way has a function, which holds only along that way. So paths follow a mixture of the
    functions' policies, and each carries the functions' posterior probabilities, given its moves.

    Attributes:
        table: What a path earns within the listed states.
        formulas: One for each further way, if the table leaves too much out.
        log_masses: What paths from the starts earn by each of those functions.
        mean_moves: About how many moves a path makes.
        misses_a_way: Whether the pilot knows that the functions underrate a way to the event.
    """

    table: ValueTable
    formulas: tuple[Quadratic, ...]
    log_masses: tuple[float, ...]
    mean_moves: float
    misses_a_way: bool = False

    @property
    def name(self) -> str:
        """What a result calls it."""
        return "quadratic" if self.formulas else "states"

    @property
    def functions(self) -> tuple[ValueTable | Quadratic, ...]:
        """The table and the formulas."""
        return self.table, *self.formulas

    @property
    def log_mass(self) -> float:
        """About the log of what a path from the starts earns."""
        return log_sum(np.array(self.log_masses))

    @property
    def priors(self) -> Floats:
        """The share of the paths that follows each function."""
        by_mass = normalise(np.array([self.log_masses]))[0][0]
        priors = (1 - _EVEN_PRIOR_SHARE) * by_mass + _EVEN_PRIOR_SHARE / len(by_mass)
        return priors / priors.sum()

    @property
    def max_moves(self) -> int:
        """The number of moves after which a path that has no horizon is given up."""
        return int(max(_MAX_LENGTH_RATIO * self.mean_moves, _MIN_MAX_MOVES))

    def with_formula(self, formula: Quadratic, log_mass: float, mean_moves: float) -> "Values":
        """Return the values with one more way, whose paths earn and move so much."""
        formulas, log_masses = (*self.formulas, formula), (*self.log_masses, log_mass)
        return Values(self.table, formulas, log_masses, max(self.mean_moves, mean_moves))

    def shares(self, goal: Goal, moves: Moves, posteriors: Floats) -> tuple[Floats, Floats]:
        """Return the joint probability of each function and move, and each state's log value.

        Args:
            goal: What a path earns.
            moves: Those of n paths.
            posteriors: The probability of each function, in shape (functions, n).
        """
        log_rates = np.log(moves.rates)
        found = []
        for function in self.functions:
            listed = function.log_values(goal, moves.states, moves.periods)
            if self.formulas and function is self.table:
                listed = _fill_unlisted(moves, listed)
            found.append(normalise(log_rates + moves.log_values(listed)))
        shares, log_sums = (np.stack(each) for each in zip(*found, strict=True))
        # A function that gives a state the value 0 has no moves to offer there.
        posteriors = normalise(np.where(log_sums > -np.inf, np.log(posteriors), -np.inf).T)[0].T
        # This is the log of the sum of the values, if the posteriors are in proportion to them.
        terms = np.where(posteriors > 0, posteriors * (log_sums - np.log(posteriors)), 0.0)
        log_values = np.where(posteriors.any(axis=0), terms.sum(axis=0), -np.inf)
        return posteriors[:, :, np.newaxis] * shares, log_values - np.log(moves.totals)

    @np.errstate(all="ignore")  # Rates and values may be 0.
    def at_starts(self, goal: Goal, starts: Floats) -> Floats:
        """Return the log value of a path that starts in each of these states."""
        x, rows = np.unique(starts, axis=0, return_inverse=True)
        rates = np.nan_to_num(goal.rates(x, np.zeros(len(x))))
        moves = Moves.of(goal, x, np.zeros(len(x), np.int64), rates)
        posteriors = np.tile(self.priors[:, np.newaxis], len(x))
        log_values = np.fmax(self.shares(goal, moves, posteriors)[1], -np.inf)
        log_payoffs = goal.first_log_payoffs(x)
        return np.where(np.isnan(log_payoffs), log_values, log_payoffs)[rows]


def _fill_unlisted(moves: Moves, listed: Floats) -> Floats:
    """Give each move that leaves the table the mean value of its state's other moves.

    With the value 0, paths would never step out of the table and back, as they do when fast parts
    fail and are repaired during a long outage. A formula may well miss those paths too.
    """
    is_unknown = listed == -np.inf
    rates = moves.rates.copy()
    rates[moves.rows[is_unknown], moves.columns[is_unknown]] = 0.0
    log_sums = normalise(np.log(rates) + moves.log_values(listed))[1]
    totals = rates[:, :REWARD].sum(axis=1)
    log_means = np.where(totals > 0, log_sums - np.log(totals), -np.inf)
    return np.where(is_unknown, log_means[moves.rows], listed)
