"""Tabulate the committor along one coordinate: the state if it has one dimension, or the height.

The nodes of a period are states that pilots have visited then. With more dimensions, a node stands
for all the visited states of about its height, and what the height leaves out is averaged over.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from rarecore.paths.importance.breakpoints import find_bins, pool_bins
from rarecore.paths.importance.histograms import Bins
from rarecore.paths.importance.proposal import Coordinate
from rarecore.paths.importance.simulator import Simulator
from rarecore.paths.importance.table import Period, TableProposal, solve
from rarecore.paths.importance.transitions import plan_effort, tabulate
from rarecore.paths.importance.visits import Visits, period_starts
from rarecore.util.arrays import Floats, Integers

# The nodes of a period, as the budget allows. Fewer blur the committor; more gain little.
_MIN_NODES = 24
_MAX_NODES = 96
_MAX_NODES_WITHOUT_HORIZON = 256
# For every two slots. With fewer, a node's law would suit only some states of its height.
_STATES_PER_NODE = 8
_LOG_MARGIN = 5.0  # No node is added where the log committor is this far below the start's.
_MIN_LOG_COMMITTOR = -700  # Stands for the start's if that is lower, as -inf is.
_MAX_OVERRUN = 3  # The coarsest table may cost this many times the budget.
_POOLED_STATES = 12  # The states whose breakpoints serve all, where a node has several states


def fit_grid(
    simulator: Simulator,
    pilots: Sequence[Visits],
    last_step: int | None,
    budget: int,
    earlier: TableProposal | None,
) -> TableProposal | None:
    """Return the table in about `budget` steps, or None if even a coarse one would cost far more.

    Args:
        simulator: The model.
        pilots: The states that the exploration has visited, and then those of any trial.
        last_step: The step by which every path ends, if there is one.
        budget: What the quadrature may cost.
        earlier: A coarser table. More nodes go where its committor changes fast.
            Without it, the table is made coarse, to serve as that.
    """
    explored = pilots[0]
    is_scalar = explored.x.shape[1] == 1  # Then a node is a state, and stands for no others.
    firsts = np.intersect1d(period_starts(last_step), explored.steps).tolist()
    ends = [*firsts[1:], last_step]
    some = np.linspace(0, len(explored.x) - 1, _POOLED_STATES).astype(int)
    pooled = pool_bins(find_bins(simulator, explored.x[some], explored.steps[some]), 1)
    n_origins = 1 if is_scalar else _STATES_PER_NODE * max(simulator.layout.step_slots // 2, 1)
    max_nodes = _MAX_NODES_WITHOUT_HORIZON if last_step is None else _MAX_NODES
    n_points, n_rounds = plan_effort(
        simulator, pooled, n_origins, budget // len(firsts) // _MIN_NODES
    )
    affordable = budget // (len(firsts) * n_points * n_rounds)
    if _MAX_OVERRUN * affordable < _MIN_NODES:
        return None
    n_nodes = min(max(affordable, _MIN_NODES), max_nodes) if earlier else _MIN_NODES

    visits = [[pilot.between(*span) for pilot in pilots] for span in zip(firsts, ends, strict=True)]
    all_nodes = [_place_nodes(parts, n_nodes) for parts in visits]
    if earlier:
        is_whole = bool((explored.coordinates == np.rint(explored.coordinates)).all())
        all_nodes = _refine_nodes(all_nodes, earlier, n_nodes, is_whole)
    sizes = list(map(len, all_nodes))
    if is_scalar:
        x = np.concatenate(all_nodes)[:, np.newaxis]
        middles = [(first + (end or 1) - 1) // 2 for first, end in zip(firsts, ends, strict=True)]
        steps = np.repeat(middles, sizes) if last_step else np.full(len(x), explored.steps[-1])
        origins = np.arange(len(x))[:, np.newaxis]
        offsets = np.zeros(origins.shape)
        bins = find_bins(simulator, x, steps)
    else:
        found = [
            _choose_origins(parts, nodes, n_origins, simulator.rng)
            for parts, nodes in zip(visits, all_nodes, strict=True)
        ]
        chosen = Visits.join(found)
        x, steps = chosen.x, chosen.steps
        origins = np.arange(len(x)).reshape(-1, n_origins)
        offsets = np.concatenate(all_nodes)[:, np.newaxis] - chosen.coordinates[origins]
        bins = Bins(pooled.edges, pooled.masses, np.repeat(pooled.rows, len(origins), axis=0))

    n_points, n_rounds = plan_effort(
        simulator, bins, n_origins, budget // len(origins) if earlier else 0
    )

    def describe(rows: Integers, moved: Floats, heights: Floats, scores: Floats) -> Floats:
        """Return the next coordinate, as if the path had started at its node exactly."""
        event = simulator.event
        shifts = offsets.ravel()[rows]
        found = np.where(np.isfinite(heights), Coordinate()(moved, heights) + shifts, heights)
        if is_scalar or event.importance is not None or simulator.importance:
            return found
        # The coordinate is the score, so the shift also decides whether the path hits.
        is_last = steps[rows] + 1 == last_step
        ends_by_horizon = is_last & (event.stop is None)
        can_hit = is_last if event.is_terminal else (heights > -np.inf) | ends_by_horizon
        missed = np.where(is_last, -np.inf, Coordinate()(moved, scores) + shifts)
        hits = scores + shifts >= event.signed_threshold
        return np.where(can_hit, np.where(hits, np.inf, np.fmax(missed, -np.inf)), found)

    focus = None
    cells = [slice(*bounds) for bounds in itertools.pairwise(np.cumsum([0, *sizes]))]
    for remaining in reversed(range(n_rounds if earlier else 1)):
        transitions = tabulate(simulator, x, steps, origins, bins, n_points, describe, focus)
        grids = [(nodes, transitions[own]) for nodes, own in zip(all_nodes, cells, strict=True)]
        is_final = earlier is not None and remaining == 0
        table = solve(simulator, Coordinate(), firsts, last_step, grids, is_final)
        focus = np.concatenate([period.law.ratios for period in table.periods])
    return table


def _place_nodes(pilots: Sequence[Visits], count: int) -> Floats:
    """Return all the visited coordinates if they are few, and else quantiles of each pilot's."""
    visited = [np.sort(pilot.coordinates) for pilot in pilots if len(pilot.coordinates)]
    distinct = np.unique(np.concatenate(visited))
    if len(distinct) <= count:
        return distinct
    fractions = np.linspace(0, 1, count // len(visited))
    quantiles = [each[(fractions * (len(each) - 1)).round().astype(int)] for each in visited]
    return np.unique(np.concatenate(quantiles))


def _refine_nodes(
    all_nodes: list[Floats], earlier: TableProposal, n_nodes: int, is_whole: bool
) -> list[Floats]:
    """Return each period's nodes, with more where an earlier table's committor changes fast.

    If the coordinate `is_whole` on all paths, the further nodes are whole numbers too.
    """
    first = earlier.periods[0]
    # All periods share the nodes of the last one's steep rise. With heavy tails that rise stays
    # where it is, and interpolating it anew in each period would wear it down.
    shared = _follow_committor(earlier.periods[-1], first, n_nodes // 4)
    refined = []
    for nodes, period in zip(all_nodes, earlier.periods, strict=True):
        more = np.append(shared, _follow_committor(period, first, n_nodes // 3))
        refined.append(np.union1d(nodes, np.rint(more) if is_whole else more))
    return refined


def _follow_committor(period: Period, first: Period, count: int) -> Floats:
    """Return nodes between which an earlier log committor changes by equal amounts.

    A jump from afar can land on either side of a steep rise. No pilot shows that, since the pilots
    go where the earlier table sends them.
    """
    typical = np.median(first.log_committors[0])
    values = period.log_committors[0].clip(max(typical, _MIN_LOG_COMMITTOR) - _LOG_MARGIN, 0)
    lengths = np.append(0, np.cumsum(abs(np.diff(values))))
    return np.interp(np.arange(0.5, count) / count * lengths[-1], lengths, period.nodes)


def _choose_origins(
    pilots: Sequence[Visits], nodes: Floats, count: int, rng: np.random.Generator
) -> Visits:
    """Return `count` visits for each node, drawn from those that are nearest to it."""
    visits = Visits.join([pilot for pilot in pilots if len(pilot.x)])
    order = np.argsort(visits.coordinates, kind="stable")
    coordinates = visits.coordinates[order]
    own = np.searchsorted(coordinates, nodes)
    lows = np.searchsorted(coordinates, np.append(-np.inf, (nodes[:-1] + nodes[1:]) / 2))
    lows = np.minimum(lows, own).clip(max=len(order) - 1)  # A node may lie beyond all visits.
    counts = np.maximum(np.append(lows[1:], len(order)) - lows, 1)
    fractions = (np.arange(count) + rng.random((len(nodes), 1))) / count
    rows = order[(lows[:, np.newaxis] + counts[:, np.newaxis] * fractions).astype(int).ravel()]
    return Visits(visits.x[rows], visits.steps[rows], visits.coordinates[rows])
