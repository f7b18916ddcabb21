"""Fit one formula for the values, by least-squares policy iteration (Lagoudakis and Parr, 2003).

Under a policy q, the mean return V satisfies

    V(x) = sum over the moves of q * (log(p / q) + V(destination))

where p is a move's own probability. Each round solves that on the states that the policy visits,
by least-squares temporal differences (Bradtke and Barto, 1996). The rates are known, so the sum is
exact, and a jump counts even if no path makes it. The next policy is proportional to p exp(V). With
a horizon, `backward.py` gives each round's formula.

The constants are tuned, and affect only the variance and the cost. After a change, rerun
benchmarks/jump_references.py.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rarecore.core.run import equal_slices
from rarecore.paths.jumps.backward import fit_backward
from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import choose, normalise
from rarecore.paths.jumps.policies import greedy
from rarecore.paths.jumps.quadratic import Basis, Quadratic, sum_over_moves
from rarecore.paths.jumps.rollouts import Places, Rollouts, make_moves, moves_from, roll_out

_MAX_ROUNDS = 30  # Ends an iteration that does not settle.
# On long paths the equations are nearly singular, and their solution may be wild. A fit that lowers
# the mean return is repeated with more damping: the last formula then stands in for the rest of a
# path, from a random move on. These are how often that happens in a path of the mean length.
_DAMPINGS = (0.0, 0.3, 1.5, 6.0)
# A round has stalled if it raises the best mean return by no more than this.
_MIN_GAIN = 0.05
_MAX_STALLED_ROUNDS = 3  # In a row. One may stall by chance.
_GOOD_VARIANCE = 0.1  # If the returns vary less than this, one stalled round is enough.
_CHANCE_ERRORS = 2.0  # A loss within this many of its standard errors is put down to chance.
_FIRST_LOSS = 1.0  # So is this loss against the first policy, which is the luckiest of many.
_VISITS_PER_ROLLOUT = 3000  # This sets the number of paths, within the next two limits.
_MIN_PATHS = 60
_MAX_PATHS = 300
# A path is cut at this many times the last policy's mean length, and some moves more.
_LENGTH_RATIO = 5
_MOVES_PER_PERIOD = 4
_EXTRA_MOVES = 30
_FITTED_VISITS = 8000  # The time of a fit is in proportion.
_VISITS_AT_ONCE = 1000  # Bounds the memory of the functions at their moves' destinations.


@dataclass(frozen=True)
class Fit:
    """The outcome of policy iteration.

    Attributes:
        formula: The best that was found.
        paths: Those of its policy, from the true starts.
        has_converged: Whether further rounds would gain nothing. Until then a policy lacks whole
            kinds of path, such as those that come to the event late, and its weights hide that.
    """

    formula: Quadratic
    paths: Rollouts
    has_converged: bool = False


def iterate_policy(
    goal: Goal, origins: Places, first: Rollouts, budget: float, rng: np.random.Generator
) -> Fit | None:
    """Improve on a first policy, until that stalls or `goal.evaluations` has passed the budget.

    Returns:
        The best fit, or None if no formula did about as well as the first policy.
    """
    paths = first
    stalled = 0  # The number of rounds in a row that have gained next to nothing
    last: Quadratic | None = None
    best: Fit | None = None
    for _ in range(_MAX_ROUNDS):
        size = int(np.clip(_VISITS_PER_ROLLOUT / paths.mean_moves, _MIN_PATHS, _MAX_PATHS))
        max_moves = int(_LENGTH_RATIO * paths.mean_moves) + _EXTRA_MOVES
        max_moves += _MOVES_PER_PERIOD * goal.n_periods
        visits = _sample_visits(goal, origins, paths, size, max_moves, rng)
        basis = Basis.around(goal, origins.x.mean(axis=0), *visits)
        if goal.event.horizon is None:
            candidates = _evaluate_policy(goal, basis, paths, visits, last)
        else:
            candidates = fit_backward(goal, basis, visits.x, first.policy, rng)
        gain = -math.inf
        for formula in candidates:
            tried = roll_out(goal, greedy(goal, formula), origins.draw(size, rng), max_moves, rng)
            if _is_no_worse(tried, paths, _MIN_GAIN if last else _FIRST_LOSS):
                gain = tried.mean_return - (best.paths if best else first).mean_return
                paths, last = tried, formula
                if not best or tried.merit > best.paths.merit:
                    best = Fit(formula, tried)
                break
        stalled = 0 if gain > _MIN_GAIN else stalled + 1
        is_good = stalled > 0 and paths.is_sound and paths.finished.var() < _GOOD_VARIANCE
        if best and (is_good or stalled >= _MAX_STALLED_ROUNDS):
            return Fit(best.formula, best.paths, has_converged=best.paths.is_sound)
        if stalled >= _MAX_STALLED_ROUNDS or goal.evaluations > budget:
            break
    return best


def _is_no_worse(tried: Rollouts, last: Rollouts, least_loss: float) -> bool:
    """Return whether a policy's loss against the last is under `least_loss`, or may be chance."""
    if tried.is_sound != last.is_sound or not len(tried.finished):
        return tried.is_sound
    error = last.finished.std() * math.sqrt(1 / len(last.finished) + 1 / len(tried.finished))
    return tried.mean_return > last.mean_return - max(_CHANCE_ERRORS * error, least_loss)


def _sample_visits(
    goal: Goal,
    origins: Places,
    paths: Rollouts,
    size: int,
    max_moves: int,
    rng: np.random.Generator,
) -> Places:
    """Return states on which to evaluate the policy of these paths.

    Further paths start one evenly drawn move away from the states that these have visited. Without
    them, the values would be unknown where the policy does not go, and it could not learn to.
    """
    moves = moves_from(goal, paths.visits.draw(2 * size, rng))
    beside = make_moves(moves, choose(np.sign(moves.rates), rng))[1]
    starts = Places.join([origins.draw(size // 4, rng), beside])
    more = roll_out(goal, paths.policy, starts, max_moves, rng)
    visits = Places.join([paths.visits, more.visits])
    return visits.draw(min(len(visits.x), _FITTED_VISITS), rng)


def _evaluate_policy(
    goal: Goal, basis: Basis, paths: Rollouts, visits: Places, last: Quadratic | None
) -> Iterator[Quadratic]:
    """Yield formulas for the mean return of the paths' policy, each nearer to the last one."""
    # The equations are matrix @ coefficients = vector. Damping adds gram @ coefficients = anchor,
    # which are the normal equations of a fit to the last formula.
    matrix = len(visits.x) / paths.mean_moves * basis.penalty
    gram = np.zeros(matrix.shape)
    vector, anchor = np.zeros((2, len(matrix)))
    for rows in equal_slices(len(visits.x), math.ceil(len(visits.x) / _VISITS_AT_ONCE)):
        places = visits.take(rows)
        moves = moves_from(goal, places)
        shares = normalise(paths.policy(places, moves))[0]
        gains = np.log(moves.rates / moves.totals[:, np.newaxis]) - np.log(shares)
        gains += moves.log_values(np.zeros(len(moves.rows)))
        here = basis.functions(goal, *places) * shares.any(axis=1, keepdims=True)
        ahead = basis.functions(goal, moves.states, moves.periods)
        matrix += here.T @ (here - sum_over_moves(moves, shares[moves.rows, moves.columns], ahead))
        vector += here.T @ np.where(np.isfinite(gains), shares * gains, 0.0).sum(axis=1)
        gram += here.T @ here
        anchor += last.log_values(goal, *places) @ here if last else paths.mean_return * here.sum(0)
    for damping in _DAMPINGS:
        pull = damping / paths.mean_moves
        coefficients = np.linalg.solve(matrix + pull * gram, vector + pull * anchor)
        yield Quadratic(basis, np.array([coefficients]))
