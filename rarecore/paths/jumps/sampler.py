"""Simulate paths of a jump process at changed rates, and weigh what they earn.

The changed rates q hold until the next jump or the end of the period, so the simulation is exact.
A stay of length s that ends by move j multiplies the weight by

    (a_j / q_j) * exp((sum q - sum a) * s)

and one that lasts to the end of the period by the second factor alone. A weight window corrects for
what the values get wrong. The totals of the first paths are unbiased and uncorrelated, for the
reason that `paths/importance/sampler.py` gives.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import NEXT_PERIOD, REWARD, Moves, choose
from rarecore.paths.jumps.values import Values
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import BarAndWarnings
from rarecore.stats.weight_summary import WeightSummary
from rarecore.stats.weight_window import expected_copies
from rarecore.util.arrays import Floats, Integers, log_sum, positive_log_group_sums

# This share of each rate is the model's own, which bounds what one move does to a weight.
_PLAIN_SHARE = 0.02
# About this many times in a path, the move is drawn evenly from all that are possible. Without
# that, a rare jump that the values underrate would never be tried. It adds about as much to the
# relative variance of a path. benchmarks/drawn.py checks both constants.
_EVEN_MOVES_PER_PATH = 0.1
# Where a formula is too low, roulette would end the very paths that could show it. So it waits
# until they are this many times the usual length.
_PATIENCE = 4
_MIN_LIKELIHOOD = 1e-4  # A move that no function foresees leaves the posteriors as they are.
# Weights may be all but equal, and differ only after a rare defensive move. So the relative error
# is at least this over the number of paths: so many such moves might by chance have been missed.
_MIN_ERROR_PATHS = 2.0


class _Paths(NamedTuple):
    """Some living paths, one in each row.

    Attributes:
        x: The states.
        t: The present times.
        jump_times: The times of the last jumps, at which the rates were fixed.
        periods: The present periods.
        log_weights: The logarithms of the weights.
        roots: The first path from which each descends.
        posteriors: The probability that it follows each of the value functions.
    """

    x: Floats
    t: Floats
    jump_times: Floats
    periods: Integers
    log_weights: Floats
    roots: Integers
    posteriors: Floats

    def take(self, rows: Integers) -> "_Paths":
        """Return the paths in these rows."""
        columns: list[Any] = [column.take(rows, axis=0) for column in self]
        return _Paths(*columns)


class Ends(NamedTuple):
    """Some paths where they have stopped, one in each row.

    Attributes:
        roots: The start from which each descends.
        x: The states.
        t: The times.
        moves: The number of moves of each.
        log_weights: The log weights, times the payoffs for paths that have earned one.
    """

    roots: Integers
    x: Floats
    t: Floats
    moves: Integers
    log_weights: Floats

    @staticmethod
    def of(paths: _Paths, moves: int, log_payoffs: Floats) -> "Ends":
        """Return those of the paths whose payoffs are positive."""
        rows = np.flatnonzero(log_payoffs > -np.inf)
        some = paths.take(rows)
        counts = np.full(len(rows), moves)
        return Ends(some.roots, some.x, some.t, counts, some.log_weights + log_payoffs[rows])

    @staticmethod
    def join(parts: list["Ends"]) -> "Ends":
        """Concatenate several."""
        return Ends(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Sample:
    """The paths that have earned something, and those that were alive after the last move."""

    earners: Ends
    unfinished: Ends

    @property
    def log_totals(self) -> Floats:
        """The log of the total weight of each start's descendants, where it is not 0."""
        return positive_log_group_sums(self.earners.roots, self.earners.log_weights)


def sample(
    goal: Goal,
    values: Values,
    starts: Floats,
    log_weights: Floats,
    rng: np.random.Generator,
    max_moves: int,
) -> Sample:
    """Simulate a path from each weighted start to its end, or until it has made `max_moves`."""
    size = len(starts)
    times, periods = np.zeros(size), np.zeros(size, np.int64)
    priors = np.tile(values.priors, (size, 1))
    paths = _Paths(starts, times, times, periods, log_weights, np.arange(size), priors)
    parts = [
        _sample_together(goal, values, paths.take(rows), rng, max_moves)
        for rows in np.array_split(np.arange(size), goal.count_parts(size))
    ]
    return Sample(
        Ends.join([part.earners for part in parts]), Ends.join([part.unfinished for part in parts])
    )


def error_bar(values: Values, weights: WeightSummary, is_probability: bool) -> BarAndWarnings:
    """Return the mean of the totals of paths under these values, and any warning."""
    bar, warnings = weights.error_bar(is_probability, _MIN_ERROR_PATHS / weights.moments.count)
    if values.misses_a_way and Caution.NO_HITS not in warnings:
        return bar, (*warnings, Caution.MISSED_REGION)
    return bar, warnings


@np.errstate(all="ignore")  # Rates and values may be 0.
def _sample_together(
    goal: Goal, values: Values, paths: _Paths, rng: np.random.Generator, max_moves: int
) -> Sample:
    """Do the work of `sample`, for as many paths as can move at once."""
    log_size = math.log(len(paths.x))
    log_payoffs = goal.first_log_payoffs(paths.x)
    earners = []
    log_earned = -math.inf
    for count in range(max_moves + 1):
        have_any_ended = not np.isnan(log_payoffs).all()
        if have_any_ended or count == 0:  # The first time, so that there is something to join
            earners.append(Ends.of(paths, count, log_payoffs))
            log_earned = np.logaddexp(log_earned, log_sum(earners[-1].log_weights))
            paths = paths.take(np.flatnonzero(np.isnan(log_payoffs)))
        if not len(paths.x) or count == max_moves:
            break
        jump_rates = goal.rates(paths.x, paths.jump_times, strict=True)
        moves = Moves.of(goal, paths.x, paths.periods, jump_rates)
        shares, log_values = values.shares(goal, moves, paths.posteriors.T)

        # Apply the weight window. In a state with no way out and no horizon, a path earns nothing.
        log_expected = np.where(moves.totals > 0, paths.log_weights + log_values, -np.inf)
        log_mean = np.logaddexp(log_earned, log_sum(log_expected)) - log_size
        may_split = np.full(len(paths.x), log_mean > -math.inf and count > 0)
        may_die = may_split & (not values.formulas or count > _PATIENCE * values.mean_moves)
        copies = expected_copies(np.exp(log_expected - log_mean), may_split, may_die)
        copies[moves.totals == 0] = 0
        rows = np.repeat(np.arange(len(copies)), (copies + rng.random(len(copies))).astype(int))
        paths = paths._replace(log_weights=paths.log_weights - np.log(copies)).take(rows)
        if not len(rows):
            break

        # Move each copy at the changed rates of its original.
        even_share = _EVEN_MOVES_PER_PATH / (values.mean_moves + count)
        changed = _changed_rates(moves, shares.sum(axis=0), even_share)
        paths, columns, log_payoffs = _move(goal, paths, moves.rates[rows], changed[rows], rng)
        if values.formulas:
            joint = shares[:, rows, columns].T
            paths = paths._replace(posteriors=_update_posteriors(paths.posteriors, joint))
    return Sample(Ends.join(earners), Ends.of(paths, max_moves, np.zeros(len(paths.x))))


def _update_posteriors(posteriors: Floats, joint: Floats) -> Floats:
    """Return the posteriors after a move, given its joint probability with each function."""
    joint = joint + _MIN_LIKELIHOOD * posteriors
    return joint / joint.sum(axis=1, keepdims=True)


def _changed_rates(moves: Moves, shares: Floats, even_share: float) -> Floats:
    """Return the rates at which the moves are made. Time itself brings the next period."""
    plain = moves.rates.copy()
    plain[:, REWARD] = 0.0
    is_possible = moves.rates > 0
    totals = moves.totals[:, np.newaxis]
    learned = np.where(shares.any(axis=1, keepdims=True), totals * shares, plain)
    even = is_possible * (totals / is_possible.sum(axis=1, keepdims=True))
    changed = (1 - _PLAIN_SHARE - even_share) * learned + _PLAIN_SHARE * plain + even_share * even
    changed[:, NEXT_PERIOD] = 0.0
    return changed


def _move(
    goal: Goal, paths: _Paths, rates: Floats, changed: Floats, rng: np.random.Generator
) -> tuple[_Paths, Integers, Floats]:
    """Make one move of each path. Return the paths, the moves, and the goal's `log_payoffs`."""
    rows = np.arange(len(rates))
    changed_totals = changed.sum(axis=1)
    ends = goal.edges[paths.periods + 1]
    stays = rng.standard_exponential(len(rows)) / changed_totals
    has_moved = stays < ends - paths.t
    stays = np.where(has_moved, stays, ends - paths.t)
    t = np.where(has_moved, paths.t + stays, ends)
    columns = choose(changed, rng)
    log_weights = paths.log_weights + (changed_totals - rates[:, :NEXT_PERIOD].sum(axis=1)) * stays
    log_weights += np.where(has_moved, np.log(rates[rows, columns] / changed[rows, columns]), 0.0)

    has_jumped = has_moved & (columns < len(goal.changes))
    x = paths.x.copy()
    x[has_jumped] += goal.changes[columns[has_jumped]]
    periods = np.where(has_moved, paths.periods, paths.periods + 1)
    # A move that is no jump earns the reward. The event counts after jumps and at the horizon.
    log_payoffs = np.where(has_moved & ~has_jumped, 0.0, np.nan)
    if len(seen := np.flatnonzero(has_jumped | (periods == goal.n_periods))):
        log_payoffs[seen] = goal.log_payoffs(x[seen], t[seen], strict=True)
    jump_times = np.where(has_jumped, t, paths.jump_times)
    moved = _Paths(x, t, jump_times, periods, log_weights, paths.roots, paths.posteriors)
    return moved, np.where(has_moved, columns, NEXT_PERIOD), log_payoffs
