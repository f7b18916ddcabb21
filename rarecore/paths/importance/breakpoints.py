"""Find the values of a latent normal at which the next state jumps.

A draw that only chooses among a few outcomes needs one bin for each. Bisection finds their edges,
and on the way any outcome that lies between two others, however improbable it is. An outcome with
the same one on both sides is found only if its probability is over 1/64, or it lies in a tail.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special

from rarecore.paths.importance.histograms import REGULAR_EDGES, Bins
from rarecore.paths.importance.simulator import Simulator, state_keys
from rarecore.util.arrays import Floats, Integers

# The draws that are tried first: evenly spaced in probability, and in the tails on the normal scale
_SCAN = np.union1d(
    special.ndtri(np.arange(0.5, 64) / 64), 1.02 * REGULAR_EDGES[abs(REGULAR_EDGES) > 2.5]
)
# A slot with more breakpoints counts as continuous. Otherwise the bisection would never end.
_MAX_BREAKPOINTS = 64
# These leave a bracket of about 1e-14, near the resolution of a uniform draw.
_BISECTIONS = 42
# A slot with more breakpoints than this is a count, whose outcomes hide no others between them.
# It gets fewer bisections. Without that, a Poisson draw would cost a thousand steps a state.
_FEW_BREAKPOINTS = 8
_BISECTIONS_OF_COUNTS = 10
# Only this many states are tried to see which slots have breakpoints, which saves most of the cost.
_TRIAL_STATES = 6
_MAX_SLOTS = 64  # With more, the search would cost more than a whole run. All count as continuous.
_NUDGE = 1e-3  # A test point lies this far inside a bin, which is more than a bracket's width.


def find_bins(simulator: Simulator, x: Floats, steps: Integers) -> Bins:
    """Return bins for the draws of a step from each of these states."""
    n_slots = simulator.n_slots(steps[0])
    rows = np.zeros((len(x), n_slots), np.int64)
    if n_slots > _MAX_SLOTS:
        return Bins.of([REGULAR_EDGES], rows)
    trial = np.unique(np.linspace(0, len(x) - 1, _TRIAL_STATES).astype(int))
    lines = np.stack(np.meshgrid(trial, np.arange(n_slots), indexing="ij")).reshape(2, -1)
    found = _bisect(simulator, x, steps, *lines)
    slots = np.unique(lines[1][[len(points) > 0 for points in found]])
    others = np.setdiff1d(np.arange(len(x)), trial)
    more = np.stack(np.meshgrid(others, slots, indexing="ij")).reshape(2, -1)
    found += _bisect(simulator, x, steps, *more)
    cells, slots = np.concatenate([lines, more], axis=1)

    partitions = {REGULAR_EDGES.tobytes(): 0}
    is_whole = _hold_for_other_draws(simulator, x, steps, cells, slots, found)
    for cell, slot, points, suffices in zip(cells, slots, found, is_whole, strict=True):
        if len(points):
            edges = points if suffices else np.union1d(points, REGULAR_EDGES)
            rows[cell, slot] = partitions.setdefault(edges.tobytes(), len(partitions))
    used, rows = np.unique(rows, return_inverse=True)
    edges_by_row = [np.frombuffer(key) for key in partitions]
    return Bins.of([edges_by_row[row] for row in used] or [REGULAR_EDGES], rows)


def pool_bins(bins: Bins, n_cells: int, keep_regular: bool = False) -> Bins:
    """Return bins that serve every cell: for each slot, all the cells' edges if they are few."""
    pooled = []
    for rows in bins.rows.T:
        edges = bins.edges[np.unique(rows)]
        edges = np.union1d(edges[np.isfinite(edges)], REGULAR_EDGES if keep_regular else [])
        is_few = len(edges) <= len(REGULAR_EDGES) + _MAX_BREAKPOINTS
        pooled.append(edges if is_few else REGULAR_EDGES)
    return Bins.of(pooled or [REGULAR_EDGES], np.tile(np.arange(len(pooled)), (n_cells, 1)))


def _outcomes(
    simulator: Simulator,
    x: Floats,
    steps: Integers,
    others: Floats,
    cells: Integers,
    slots: Integers,
    values: Floats,
) -> np.ndarray:
    """Return the keys of the next states, if one slot has a given value and the rest `others`."""
    z = np.tile(others, (len(cells), 1))
    z[np.arange(len(z)), slots] = values
    return state_keys(simulator.next_states(x[cells], steps[cells], z))


def _bisect(
    simulator: Simulator, x: Floats, steps: Integers, cells: Integers, slots: Integers
) -> list[Floats]:
    """Return the breakpoints of each pair of a cell and a slot, or none if it is continuous.

    The other slots are held at their medians. All the brackets are halved together.
    """
    if not len(cells):
        return []
    medians = np.zeros(simulator.n_slots(steps[0]))
    outcomes = functools.partial(_outcomes, simulator, x, steps, medians)
    lines = np.repeat(np.arange(len(cells)), len(_SCAN))
    keys = outcomes(cells[lines], slots[lines], np.tile(_SCAN, len(cells))).reshape(len(cells), -1)
    lines, places = np.nonzero(keys[:, 1:] != keys[:, :-1])
    ends = np.stack([_SCAN[places], _SCAN[places + 1]])
    end_keys = np.stack([keys[lines, places], keys[lines, places + 1]])
    finished: list[tuple[Integers, Floats]] = []
    for depth in range(_BISECTIONS + 1):
        counts = np.bincount(lines)[lines]
        is_discrete = counts <= _MAX_BREAKPOINTS
        goes_on = depth < np.where(counts > _FEW_BREAKPOINTS, _BISECTIONS_OF_COUNTS, _BISECTIONS)
        finished.append((lines[is_discrete & ~goes_on], ends[1, is_discrete & ~goes_on]))
        goes_on &= is_discrete
        lines, ends, end_keys = lines[goes_on], ends[:, goes_on], end_keys[:, goes_on]
        if not len(lines):
            break
        middles = (ends[0] + ends[1]) / 2
        middle_keys = outcomes(cells[lines], slots[lines], middles)
        ends = np.concatenate([[ends[0], middles], [middles, ends[1]]], axis=1)
        end_keys = np.concatenate([[end_keys[0], middle_keys], [middle_keys, end_keys[1]]], axis=1)
        differ = end_keys[0] != end_keys[1]
        lines, ends, end_keys = np.tile(lines, 2)[differ], ends[:, differ], end_keys[:, differ]
    lines, points = map(np.concatenate, zip(*finished, strict=True))
    order = np.lexsort([points, lines])
    return np.split(points[order], np.searchsorted(lines[order], np.arange(1, len(cells))))


def _hold_for_other_draws(
    simulator: Simulator,
    x: Floats,
    steps: Integers,
    cells: Integers,
    slots: Integers,
    breakpoints: Sequence[Floats],
) -> np.ndarray:
    """Return whether each slot's outcome is constant within its bins when the other slots change.

    It is not, for instance, if the earliest of several exponential clocks decides the move.
    """
    n_slots = simulator.n_slots(steps[0])
    tested = [line for line, points in enumerate(breakpoints) if len(points)]
    if n_slots == 1 or not tested:
        return np.ones(len(cells), bool)
    edges = [np.concatenate([_SCAN[:1], breakpoints[line], _SCAN[-1:]]) for line in tested]
    lines = np.repeat(tested, [len(each) - 1 for each in edges])
    left = np.concatenate([each[:-1] for each in edges])
    right = np.concatenate([each[1:] for each in edges])
    nudge = np.minimum(_NUDGE, (right - left) / 4)
    others = simulator.normals(1, steps[0])[0]
    outcomes = functools.partial(_outcomes, simulator, x, steps, others, cells[lines], slots[lines])
    differ = outcomes(left + nudge) != outcomes(right - nudge)
    return np.bincount(lines, differ, len(cells)) == 0
