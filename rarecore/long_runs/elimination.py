"""Solve a small jump process exactly, where its cycles cannot be simulated.

That is so if a cycle takes too many jumps, as when fast parts run beside one that wears out for
good, or if the process can leave its usual states for ever. The equations are solved by the state
reduction of Grassmann, Taksar and Heyman (1985), which never subtracts, and so keeps its relative
accuracy however stiff the model is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rarecore.long_runs.jump_goals import CycleGoal, Earning
from rarecore.long_runs.problems import LongRun, LongRunShare
from rarecore.paths.jumps.enumeration import Enumeration, StateList
from rarecore.paths.jumps.table import Transitions, find_transitions
from rarecore.util.arrays import Flags, Floats

_MAX_STATES = 3000  # The matrix is dense, and the time grows up to the cube of its size.
# A process with more states is cut off there, if the last of them have this part of the answer.
_NEGLIGIBLE_FRACTION = 1e-12


@dataclass(frozen=True)
class Solved:
    """The answer from each state that the starts can reach.

    Attributes:
        states: Those states.
        answers: The long-run share or the mean time from each. A trap makes all times inf.
        rates: For a share, the rate of entries from each.
    """

    states: StateList
    answers: Floats
    rates: Floats | None = None


@np.errstate(all="ignore")  # A state may have no way out.
def solve_exactly(problem: LongRun, starts: Floats) -> tuple[Solved | None, int]:
    """Return the solution, or None if the states are too many, and the evaluations taken."""
    is_share = isinstance(problem, LongRunShare)
    earning = Earning.ENTRIES if is_share else Earning.TIME_BEFORE_EVENT
    goal = CycleGoal(problem.event, lambda x: np.zeros(len(x), np.bool_), earning)
    found = Enumeration(goal, starts)
    found.extend(_MAX_STATES)
    x = found.states
    states = found.as_list()
    transitions = find_transitions(goal, x, states)
    rates = None
    if is_share:
        is_inside = goal.is_inside(x, np.zeros(len(x)))
        answers, rates, left_out = _solve_shares(transitions, is_inside)
    elif is_trapped(transitions).any():
        return Solved(states, np.full(len(x), np.inf)), goal.evaluations
    else:
        answers, left_out = _solve_mean_times(transitions)
    is_whole = not transitions.leaving.any()
    is_cut_safely = left_out[states.find(starts)[0]].max() < _NEGLIGIBLE_FRACTION
    if np.isfinite(answers).all() and (is_whole or is_cut_safely):
        return Solved(states, answers, rates), goal.evaluations
    return None, goal.evaluations


def _solve_shares(transitions: Transitions, is_inside: Flags) -> tuple[Floats, Floats, Floats]:
    """Return, from each state, the share, the rate of entries, and a measure of what is cut off.

    A jump that would leave the list is not made. The measure is the time in states that have such a
    jump, over the time in the event.
    """
    rewards = np.column_stack([is_inside, transitions.earning, transitions.leaving > 0])
    shares, rates, at_edge = _long_run_means(transitions.within, rewards).T
    return shares, rates, at_edge / shares


def _solve_mean_times(transitions: Transitions) -> tuple[Floats, Floats]:
    """Return, from each state, the mean time to a hit or off the list, and P(off the list)."""
    leaving = transitions.leaving
    sources = np.column_stack([np.ones(len(leaving)), leaving])
    exits = transitions.ending + leaving
    times, escapes = _eliminate(transitions.within.toarray(), exits, sources).T
    return times, escapes


def is_trapped(transitions: Transitions) -> Flags:
    """Return from which listed states a path can neither end nor leave the list."""
    exits = np.flatnonzero(transitions.ending + transitions.leaving > 0)
    if not len(exits):
        return np.ones(len(transitions.ending), np.bool_)
    backward = transitions.within.T
    return np.isinf(csgraph.dijkstra(backward, indices=exits, unweighted=True, min_only=True))


def _long_run_means(rates: sparse.csr_array, rewards: Floats) -> Floats:
    """Return the long-run mean of each column of reward rates, from each state."""
    classes = csgraph.connected_components(rates, connection="strong")[1]
    origins, destinations = (classes[each] for each in rates.nonzero())
    is_transient = np.isin(classes, origins[origins != destinations])
    dense = rates.toarray()
    means = np.zeros(rewards.shape)
    for label in np.unique(classes[~is_transient]):
        # In a closed class, it is what a cycle from the first state earns, over the cycle's length.
        members = np.flatnonzero(classes == label)
        first, others = members[0], members[1:]
        sources = np.column_stack([np.ones(len(members)), rewards[members]])
        earned = _eliminate(dense[np.ix_(others, others)], dense[others, first], sources[1:])
        in_cycle = sources[0] + dense[first, others] @ earned
        means[members] = in_cycle[1:] / in_cycle[0]
    to_closed = dense[np.ix_(is_transient, ~is_transient)]
    within = dense[np.ix_(is_transient, is_transient)]
    sources = to_closed @ means[~is_transient]
    means[is_transient] = _eliminate(within, to_closed.sum(axis=1), sources)
    return means


def _eliminate(rates: Floats, exits: Floats, sources: Floats) -> Floats:
    """Return the v with total rate * v = rates @ v + sources, where a total includes the exit.

    Each state in turn, from the last, is taken out, and the jumps into it go where its own would.
    """
    rates, exits, values = rates.copy(), exits.copy(), sources.astype(np.float64)
    for state in reversed(range(len(rates))):
        total = rates[state, :state].sum() + exits[state]
        rates[state, :state] /= total
        values[state] /= total
        origins = np.flatnonzero(rates[:state, state])
        destinations = np.flatnonzero(rates[state, :state])
        inward = rates[origins, state]
        rates[np.ix_(origins, destinations)] += np.outer(inward, rates[state, destinations])
        exits[origins] += inward * (exits[state] / total)
        values[origins] += np.outer(inward, values[state])
    for state in range(len(rates)):
        values[state] += rates[state, :state] @ values[:state]
    return values
