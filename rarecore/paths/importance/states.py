"""Tabulate the committor on the states of a discrete chain (L'Ecuyer and Tuffin, 2011).

The table holds the states that the first pilot has met, and those that a breadth-first search
reaches from them. A move that leaves the table counts as staying where it is. Continuous
dimensions that affect nothing else, such as a clock, are left out of the table.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.paths.importance.breakpoints import find_bins
from rarecore.paths.importance.exploration import Exploration
from rarecore.paths.importance.histograms import REGULAR_EDGES
from rarecore.paths.importance.proposal import Coordinate
from rarecore.paths.importance.simulator import Simulator, state_keys
from rarecore.paths.importance.table import TableProposal, solve
from rarecore.paths.importance.transitions import plan_effort, tabulate
from rarecore.paths.importance.visits import Visits, period_starts
from rarecore.util.arrays import Flags, Floats, Integers

# A dimension is discrete if at most this fraction of some plain moves give it different values.
_MAX_DISTINCT_FRACTION = 0.5
_TRIAL_MOVES = 128  # From each of the trial states
_TRIAL_STATES = 16
# States are rounded to this fraction of their spread, since sums of 0.1 differ by their order.
_RESOLUTION = 2.0**-24
# The search ends this many moves from the pilot's states. An endless queue would take the budget.
_MAX_LAYERS = 24
_SEARCH_DRAWS = REGULAR_EDGES[::4]  # Each slot takes these in turn, beside some plain moves.
_SEARCH_MOVES = 32
_STEPS_PER_SLOT = 200  # About what it costs to find a slot's breakpoints
_BINS_OF_A_LONE_SLOT = 8  # A guess. Such a slot needs only one bin for each outcome.
_MAX_RATIOS = 4e6  # Bounds the size of the histograms, which go to every worker.
# With more slots, each state's few points miss most moves in which several draws are rare, and a
# table that lacks much of the event can look sound in its trial.
_MAX_SLOTS = 6
_MAX_TRIAL_TIMES = 50  # At which moves are compared, to see if the model changes with time


@dataclass(frozen=True)
class StateIndex(Coordinate):
    """A state's place in a list.

    Attributes:
        units: The spacing to which each dimension is rounded, or inf if it is left out.
        keys: The sorted hashes of the listed states.
    """

    name: ClassVar[str] = "states"
    units: Floats
    keys: np.ndarray

    def __call__(self, x: Floats, heights: Floats) -> Floats:
        """Return the place of each state, or NaN if it is not listed."""
        keys = _keys(x, self.units)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places, np.nan)


def fit_states(simulator: Simulator, explored: Exploration, budget: int) -> TableProposal | None:
    """Return the table, or None if the states are all continuous, too many, or change with time."""
    visits, last_step = explored.visits, explored.last_step
    if simulator.layout.step_slots > _MAX_SLOTS:
        return None
    spreads = np.quantile(abs(visits.x), 0.75, axis=0)  # The greatest would follow a rare draw.
    units = _RESOLUTION * 2.0 ** np.ceil(np.log2(np.where(spreads > 0, spreads, 1.0)))
    trial = visits.x[np.linspace(0, len(visits.x) - 1, _TRIAL_STATES).astype(int)]
    units[~_are_discrete(simulator, trial)] = np.inf
    x = visits.x[np.unique(_keys(visits.x, units), return_index=True)[1]]
    firsts = period_starts(last_step)
    max_states = _affordable_states(simulator, len(firsts), budget)
    if not 1 < len(x) <= max_states or not _discrete_dimensions_suffice(simulator, visits, units):
        return None
    if not _is_homogeneous(simulator, trial, last_step or int(visits.steps[-1]) + 2):
        return None

    x = _search(simulator, x, units, max_states)
    keys = _keys(x, units)
    x = x[np.argsort(keys)]
    index = StateIndex(units, np.sort(keys))
    origins = np.arange(len(x))[:, np.newaxis]
    bins = find_bins(simulator, x, np.zeros(len(x), np.int64))
    n_points, n_rounds = plan_effort(simulator, bins, 1, budget // len(x))

    def describe(rows: Integers, moved: Floats, heights: Floats, scores: Floats) -> Floats:
        """Return the place of each next state."""
        places = index(moved, heights)
        return np.where(np.isfinite(heights), np.where(np.isnan(places), rows, places), heights)

    # Only the last step differs from the others, since the horizon ends it.
    times = [0] if last_step is None else [0, last_step - 1]
    nodes = np.arange(len(x), dtype=np.float64)
    foci: list[Floats | None] = [None, None]
    for remaining in reversed(range(n_rounds)):
        usual, *last = (
            tabulate(simulator, x, np.full(len(x), time), origins, bins, n_points, describe, focus)
            for time, focus in zip(times, foci, strict=False)
        )
        grids = [(nodes, each) for each in [usual] * (len(firsts) - len(last)) + last]
        table = solve(simulator, index, firsts, last_step, grids, not remaining)
        ratios = [period.law.ratios for period in table.periods]
        foci = [np.mean(ratios[:-1] or ratios, axis=0), ratios[-1]]
    return table


def _affordable_states(simulator: Simulator, n_periods: int, budget: int) -> int:
    """Return how many states a table may have, within the budget and `_MAX_RATIOS`."""
    n_slots = max(simulator.layout.step_slots, 1)
    cost_per_state = n_slots * _STEPS_PER_SLOT * (2 if n_slots > 1 else 1)
    bins_per_slot = _BINS_OF_A_LONE_SLOT if n_slots == 1 else len(REGULAR_EDGES)
    ratios_per_state = n_periods * n_slots * bins_per_slot
    return int(min(budget / cost_per_state, _MAX_RATIOS / ratios_per_state))


def _keys(x: Floats, units: Floats) -> np.ndarray:
    """Return the hashes of the rounded states."""
    return state_keys(np.rint(x / units))


def _are_discrete(simulator: Simulator, x: Floats) -> Flags:
    """Return for each dimension whether moves from these states often give it the same value."""
    x = np.repeat(x, _TRIAL_MOVES, axis=0)
    moved = simulator.next_states(x, 0, simulator.normals(len(x), 0))
    n_changes = (np.diff(np.sort(moved, axis=0), axis=0) != 0).sum(axis=0)
    return n_changes <= _MAX_DISTINCT_FRACTION * len(x)


def _discrete_dimensions_suffice(simulator: Simulator, visits: Visits, units: Floats) -> bool:
    """Return whether the continuous dimensions affect neither the discrete ones nor the event."""
    is_left_out = np.isinf(units)
    if not is_left_out.any():
        return True
    rows, others = simulator.rng.integers(len(visits.x), size=(2, _TRIAL_STATES * _TRIAL_MOVES))
    x, steps, z = visits.x[rows], visits.steps[rows], simulator.normals(len(rows), 0)
    keys = []
    for origins in (x, np.where(is_left_out, visits.x[others], x)):
        moved, heights, scores = simulator.move(origins, steps, z)
        keys.append(
            state_keys(np.column_stack([moved[:, ~is_left_out], np.isinf(heights), scores]))
        )
    return bool((keys[0] == keys[1]).all())


def _is_homogeneous(simulator: Simulator, x: Floats, last_step: int) -> bool:
    """Return whether the same draws give the same moves and ends at all times before the last."""
    times = np.arange(max(last_step - 1, 1))
    times = simulator.rng.permutation(times)[:_MAX_TRIAL_TIMES]
    x = np.tile(x, (4, 1))
    z = simulator.normals(len(x), 0)
    many = (len(times), 1)
    moved, heights, _ = simulator.move(np.tile(x, many), np.repeat(times, len(x)), np.tile(z, many))
    ends = np.where(np.isinf(heights), heights, 0.0)
    keys = state_keys(np.column_stack([moved, ends])).reshape(len(times), -1)
    # Plain draws differ from call to call, so they leave the question open.
    return bool(simulator.layout.plain) or bool((keys == keys[0]).all())


def _search(simulator: Simulator, x: Floats, units: Floats, max_states: int) -> Floats:
    """Return the states, and those of living paths that a few moves reach, up to `max_states`."""
    n_slots = simulator.layout.step_slots
    singles = np.kron(np.eye(n_slots), _SEARCH_DRAWS[:, np.newaxis])
    found, frontier, keys = [x], x, _keys(x, units)
    for _ in range(_MAX_LAYERS):
        z = np.concatenate([singles, 1.5 * simulator.normals(_SEARCH_MOVES, 0)])
        origins = np.repeat(frontier, len(z), axis=0)
        moved, heights, _ = simulator.move(origins, 0, np.tile(z, (len(frontier), 1)))
        moved = moved[np.isfinite(heights)]
        new_keys, rows = np.unique(_keys(moved, units), return_index=True)
        is_new = ~np.isin(new_keys, keys)
        frontier = moved[rows[is_new]][: max_states - len(keys)]
        if not len(frontier):
            break
        found.append(frontier)
        keys = np.concatenate([keys, _keys(frontier, units)])
    return np.concatenate(found)
