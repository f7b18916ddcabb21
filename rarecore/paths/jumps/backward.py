"""Fit the formula for each period of a horizon, by backward induction on a sample of states.

In each period, from the last, Newton's method solves the backward equation in the mean: the
differences between its two sides, on the log scale, are made orthogonal to the formula's functions.
Each Newton step is a round of policy iteration, as `policy_iteration.py` describes it.

The constants are tuned, and benchmarks/jump_references.py checks them.
"""

from collections.abc import Iterator

import numpy as np

from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import NEXT_PERIOD, normalise
from rarecore.paths.jumps.quadratic import Basis, Quadratic, sum_over_moves
from rarecore.paths.jumps.rollouts import Places, Policy, moves_from
from rarecore.util.arrays import Floats

_MAX_STATES = 1000  # The time of a fit is in proportion.
_FIRST_NEWTON_STEPS = 12  # In the last period, which has no values to begin from
_NEWTON_STEPS = 3  # In each other period, which begins from the values of the next
_TOLERANCE = 0.1  # A step that changes no log value by this much is a period's last.
_MAX_CHANGE = 2.0  # A later step changes no log value by more, since a greater one may diverge.
_PERIODS_ALIKE = 8  # The model is taken not to change within this many, which saves most calls.
_PENALTY_SHARE = 0.01  # The basis's penalty acts in every period, and in full would flatten it.
# A coefficient that the states barely determine can grow from period to period. So those of the hat
# functions, and those of the powers, are drawn toward the next period's, by these weights in turn
# until a policy works. The second suits stiff models, and lags too much for others.
_PULLS = ((0.0, 1e-3), (1e-2, 1e-2))


def fit_backward(
    goal: Goal, basis: Basis, visits: Floats, first: Policy, rng: np.random.Generator
) -> Iterator[Quadratic]:
    """Yield formulas that suit these states in any period, each more damped than the last.

    Args:
        goal: What a path earns. It has a horizon.
        basis: The formula's functions.
        visits: The states. A repeated one counts by the root of its number.
        first: A policy that earns something in the last period, from which the solution begins.
        rng: Picks among the states, if they are too many.
    """
    x, counts = np.unique(visits, axis=0, return_counts=True)
    probabilities = np.minimum(np.sqrt(counts) * _MAX_STATES / np.sqrt(counts).sum(), 1.0)
    is_kept = rng.random(len(x)) < probabilities
    x = x[is_kept]
    weights = (np.sqrt(counts) / probabilities)[is_kept]
    is_hat = np.arange(len(basis.penalty)) < sum(map(len, basis.knots))
    for of_hats, of_powers in _PULLS:
        pulls = np.where(is_hat, of_hats, of_powers)
        yield Quadratic(basis, _induct(goal, basis, x, weights, first, pulls))


def _induct(
    goal: Goal, basis: Basis, x: Floats, weights: Floats, first: Policy, pulls: Floats
) -> Floats:
    """Return each period's coefficients, from these weighted states.

    `here` and `ahead` hold the basis's functions at the states, and at their moves' destinations.
    A jump's destination takes the coefficients `now`, and the next period those that are `later`.
    """
    coefficients = np.zeros((goal.n_periods + 1, len(pulls)))
    penalty = _PENALTY_SHARE * weights.sum() * basis.penalty
    for period in reversed(range(goal.n_periods)):
        is_last = period == goal.n_periods - 1
        if period >= goal.n_periods - 2 or period % _PERIODS_ALIKE == _PERIODS_ALIKE - 1:
            places = Places(x, np.full(len(x), period))
            moves = moves_from(goal, places)
            here = basis.functions(goal, *places)
            ahead = basis.functions(goal, moves.states, moves.periods)
            is_jump = moves.columns < len(goal.changes)
        rates = moves.rates.copy()
        rates[:, NEXT_PERIOD] = goal.period_rates[period]
        log_probabilities = np.log(rates / rates.sum(axis=1, keepdims=True))
        later = now = coefficients[period + 1]
        for count in range(_FIRST_NEWTON_STEPS if is_last else _NEWTON_STEPS):
            listed = np.where(is_jump, ahead @ now, ahead @ later)
            logs = log_probabilities + moves.log_values(listed)
            is_first_step = is_last and count == 0
            shares = normalise(first(places, moves) if is_first_step else logs)[0]
            # The right side of the backward equation, under the policy that has these shares
            gains = np.where(shares > 0, shares * (logs - np.log(shares)), 0.0).sum(axis=1)
            # The differences between the sides are made orthogonal to these weighted functions.
            tests = (here * (weights * shares.any(axis=1))[:, np.newaxis]).T
            jump_shares = shares[moves.rows, moves.columns] * is_jump
            slopes = here - sum_over_moves(moves, jump_shares, ahead)
            pull = pulls * (0.0 if is_last else weights @ shares[:, NEXT_PERIOD])
            vector = tests @ (gains - here @ now) - penalty @ now - pull * (now - later)
            step = np.linalg.solve(tests @ slopes + penalty + np.diag(pull), vector)
            change = abs(here @ step).max()
            if count > 0 and not is_last:
                step *= min(_MAX_CHANGE / change, 1.0)
            now = now + step
            if change < _TOLERANCE:
                break
        coefficients[period] = now
    return coefficients[:-1]
