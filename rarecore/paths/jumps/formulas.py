"""Fit a formula for each way to the event that matters.

Policy iteration settles on one way, such as the failure of one subsystem, and its paths then show
nothing of the others. So simple policies first reach the event in many places. Each of those is
reduced to a *target*: a state of the event that no jump, made or taken back, brings nearer to the
start within the event, as a minimal cut set is. Paths are then led straight to each target. If they
would have great weights under the values so far, that way is underrated, and gets its own formula.

The constants are tuned. After a change, rerun benchmarks/jump_references.py.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import choose
from rarecore.paths.jumps.policies import Pushed, greedy
from rarecore.paths.jumps.policy_iteration import iterate_policy
from rarecore.paths.jumps.quadratic import distances
from rarecore.paths.jumps.rollouts import Places, Policy, Rollouts, roll_out
from rarecore.paths.jumps.values import Values
from rarecore.util.arrays import Floats, log_sum

# The simple policies are `Pushed` ones, with every pair of these powers and pushes.
_POWERS = (1.0, 0.0)
_PUSHES = (0.0, 0.3, 1.0, 3.0, 9.0)
_FIRST_PATHS = 16  # For each simple policy
_FIRST_MOVES = (250, 1000, 4000, 16_000)  # The limits on their length, until a policy is sound
# For a terminal event they push in the first of these numbers of last periods, and the best few of
# them then try the others.
_LAST_PERIODS = (20, 8, 14, 28, 40)
_N_RETIMED = 3
_MAX_TARGETS = 48  # Paths go to every target after each formula, so the cost is in proportion.
_TARGET_PATHS = 4  # To each target
_TARGET_PUSH = 12.0  # So strong that those paths hardly ever turn aside
_MAX_REDUCTIONS = 1000  # The jumps by which a path's end is brought nearer to the start
_MAX_FORMULAS = 12  # Each takes seconds to fit, and adds to the time of every jump.
# A way is underrated if its paths' weights are this many times the answer, on the log scale.
_LOG_UNDERRATING = 4.0
# The straight paths to a target show only a part of its probability, so they are compared with
# those to all the targets. A way may have many, so it gets a formula if one has this log share.
_LOG_SHARE_TO_FIT = -16.0
_SHARE_TO_WARN = 0.005  # The run warns if the targets that stay underrated have this share.
# A log mass exceeds its mean return by this at most, or one freak weight would set the priors.
_MAX_LOG_GAP = 2.0
_LOG_NEGLIGIBLE_SHARE = -9.0  # A further formula whose paths earn less would only waste paths.


@dataclass(frozen=True)
class _Way:
    """The paths to one target, and the mean log weight that the learned values give them."""

    paths: Rollouts
    log_weight: float


def add_formulas(
    goal: Goal, starts: Floats, values: Values, budget: float, rng: np.random.Generator
) -> Values:
    """Return a table's values with the formulas, fitted within about `budget` evaluations."""
    origins = Places(starts, np.zeros(len(starts), np.int64))
    tried = _try_simple_policies(goal, origins, budget, rng)
    seed: Rollouts | None = max(tried, key=lambda paths: paths.merit)
    if not seed or not len(seed.finished):
        return replace(values, misses_a_way=True)
    targets = _find_targets(goal, origins, Places.join([paths.ends for paths in tried]), rng)
    max_moves = int(seed.mean_moves) + _FIRST_MOVES[0]
    to_targets = [_toward(target, cast(Pushed, seed.policy).onset) for target in targets]
    used: list[Policy] = []
    negligible: list[Policy] = []
    has_converged = True
    while seed:  # Each round fits a formula from the seed, and takes an underrated way as the next.
        if fit := iterate_policy(goal, origins, seed, budget, rng):
            log_mass = _log_mass(fit.paths)
            if values.formulas and log_mass < values.log_mass + _LOG_NEGLIGIBLE_SHARE:
                negligible.append(seed.policy)
            else:
                values = values.with_formula(fit.formula, log_mass, fit.paths.mean_moves)
            has_converged &= fit.has_converged
        used.append(seed.policy)
        ways = [_follow(goal, values, each, origins, max_moves, rng) for each in to_targets]
        underrated = [
            way.paths for way in ways if way.log_weight > values.log_mass + _LOG_UNDERRATING
        ]
        log_total = log_sum(np.array([way.paths.mean_return for way in ways]))
        seeds = [
            paths
            for paths in underrated
            if paths.policy not in used and paths.mean_return > log_total + _LOG_SHARE_TO_FIT
        ]
        may_go_on = len(used) < _MAX_FORMULAS and goal.evaluations < budget
        seed = max(seeds, key=lambda paths: paths.merit) if seeds and may_go_on else None
    log_missed = log_sum(
        np.array([paths.mean_return for paths in underrated if paths.policy not in negligible])
    )
    has_missed = log_missed > log_total + math.log(_SHARE_TO_WARN) or not values.formulas
    return replace(values, misses_a_way=True) if has_missed or not has_converged else values


def _log_mass(paths: Rollouts) -> float:
    """Return the log of what these paths earn on average, within `_MAX_LOG_GAP`."""
    log_mean = log_sum(paths.returns) - math.log(len(paths.returns))
    return min(log_mean, paths.mean_return + _MAX_LOG_GAP)


def _try_simple_policies(
    goal: Goal, origins: Places, budget: float, rng: np.random.Generator
) -> list[Rollouts]:
    """Return paths under policies that favour a greater height, or a greater distance."""
    origin = origins.x.mean(axis=0)
    measures = (
        lambda x, periods: goal.heights(x, goal.times_in(periods)),
        lambda x, periods: distances(x, origin),
    )
    onsets = [0]
    if goal.event.is_terminal:  # A path may do best to wait until shortly before the horizon.
        onsets = [goal.n_periods - count for count in _LAST_PERIODS] + onsets
    policies = [
        Pushed(power, push, measure, onsets[0])
        for push, power, measure in itertools.product(_PUSHES[::-1], _POWERS, measures)
        if push or measure is measures[0]  # With no push, the measure makes no difference.
    ]
    tried: list[Rollouts] = []
    for max_moves, policy in itertools.product(_FIRST_MOVES, policies):
        is_new_limit = policy is policies[0]
        is_found = is_new_limit and any(paths.is_sound for paths in tried)
        if is_found or (tried and goal.evaluations > budget):
            break
        tried.append(roll_out(goal, policy, origins.draw(_FIRST_PATHS, rng), max_moves, rng))
    leaders = sorted(tried, key=lambda paths: paths.merit)[-_N_RETIMED:]
    for paths, onset in itertools.product(leaders, onsets[1:]):
        policy = replace(cast(Pushed, paths.policy), onset=onset)
        tried.append(roll_out(goal, policy, origins.draw(_FIRST_PATHS, rng), max_moves, rng))
    return tried


def _find_targets(goal: Goal, origins: Places, ends: Places, rng: np.random.Generator) -> Floats:
    """Return distinct targets, from the ends of some paths."""
    origin = origins.x.mean(axis=0)
    x, t = ends.x, goal.times_in(ends.periods)
    is_inside = goal.is_inside(x, t)
    x, t = x[is_inside], t[is_inside]
    changes = np.concatenate([goal.changes, -goal.changes])
    reduced = [x[:0]]
    for _ in range(_MAX_REDUCTIONS):
        if not len(x):
            break
        allowed = _reductions(goal, x, t, origin)
        goes_on = allowed.any(axis=1)
        reduced.append(x[~goes_on])
        x = x + changes[choose(allowed, rng)]
        x, t = x[goes_on], t[goes_on]
    return rng.permutation(np.unique(np.concatenate([x, *reduced]), axis=0))[:_MAX_TARGETS]


def _reductions(goal: Goal, x: Floats, t: Floats, origin: Floats) -> Floats:
    """Return 1 for each jump, and each jump taken back, that leads nearer and into the event."""
    n_jumps = len(goal.changes)
    moved = x[:, np.newaxis] + np.concatenate([goal.changes, -goal.changes])
    allowed = abs(moved - origin).sum(axis=2) < distances(x, origin)[:, np.newaxis]
    allowed[:, :n_jumps] &= goal.rates(x, t) > 0
    rows, jumps = np.nonzero(allowed[:, n_jumps:])
    if len(rows):  # A jump can be taken back only to a state from which it can be made.
        rates = goal.rates(moved[rows, n_jumps + jumps], t[rows])
        allowed[rows, n_jumps + jumps] = rates[np.arange(len(rows)), jumps] > 0
    if allowed.any():
        allowed[allowed] = goal.is_inside(moved[allowed], t[np.nonzero(allowed)[0]])
    return allowed.astype(np.float64)


def _toward(target: Floats, onset: int) -> Policy:
    """Return the policy that leads straight to a state."""
    return Pushed(0.0, _TARGET_PUSH, lambda x, periods: -distances(x, target), onset)


def _follow(
    goal: Goal,
    values: Values,
    policy: Policy,
    origins: Places,
    max_moves: int,
    rng: np.random.Generator,
) -> _Way:
    """Follow the policy, and weigh its paths as the mixture of the values' policies would."""
    rivals = [greedy(goal, function) for function in values.functions]
    paths = roll_out(goal, policy, origins.draw(_TARGET_PATHS, rng), max_moves, rng, rivals)
    if not len(paths.finished):
        return _Way(paths, -math.inf)
    log_densities = np.log(values.priors) - paths.rival_returns[paths.returns > -np.inf]
    return _Way(paths, float(-np.logaddexp.reduce(log_densities, axis=1).mean()))
