"""The committor from short simulations on a grid (Jacquemart 2014, algorithm 5.2).

The grid covers time and one coordinate. A node's *layer* is its distance from the event, in grid
cells and rounded up. For a boundary that stands still, the layers are the thesis's rows.
They are filled from the event outward: paths from each node run until they reach a finished layer,
and the node's committor is the mean of the committor where they arrive. That is interpolated at the
true time and state of arrival, and not rounded to a node.

The constants are tuned. benchmarks/thesis.py measures the variance that the table gives.
"""

import math

import numpy as np
from scipy import ndimage, special

from rarecore.jit.compiling import package_kernel
from rarecore.paths.committor.grid import GridEvaluator
from rarecore.paths.simulation.importance_table import CommittorTable, log_committor
from rarecore.paths.simulation.particles import MAX_HEIGHT, Particles, StageSpec
from rarecore.util.arrays import Floats

# The cost grows with each of these three. With fewer nodes, too few paths reach the next layer.
_N_NODES = 64
_N_INTERVALS = 60
_PATHS_PER_NODE = 64
# The lowest log probability of reaching the next layer, as if half a path had done so. So no node's
# committor is 0, and the table is nowhere flat.
_MIN_LOG_SUCCESS = math.log(0.5 / _PATHS_PER_NODE)
# Paths that matter seldom go far behind their start. So layers are simulated only up to
#     _LAYER_FACTOR * (the layer of the furthest start) + _EXTRA_LAYERS
_LAYER_FACTOR = 1.2
_EXTRA_LAYERS = 2
# Lowers a level a little, so that rounding in the interpolation cannot hide an arrival.
_LEVEL_TOLERANCE = 1e-9


def solve(evaluator: GridEvaluator, rng: np.random.Generator) -> CommittorTable:
    """Return the table of the log committor, for a hitting event in one dimension."""
    event = evaluator.event
    grid = evaluator.fit_grid(_N_NODES, rng)
    nodes = grid.nodes()
    steps = evaluator.spaced_steps(_N_INTERVALS)
    horizon = evaluator.last_step * event.time_step
    # These arrays, like `layers` and `values`, are indexed by time and node.
    hit, dead = map(
        np.array, zip(*(evaluator.classify(nodes, step) for step in steps), strict=True)
    )
    layers = np.ceil(ndimage.distance_transform_edt(~hit))
    minus_layer = grid.table(-layers, horizon)  # The importance function of the simulations
    values = _MIN_LOG_SUCCESS * layers
    table = grid.table(values, horizon)  # A view, which sees each layer as it is filled.
    starts = event.launch(_PATHS_PER_NODE, rng).states
    start_layer = -_interpolate(minus_layer, starts, np.zeros(len(starts))).min()

    for layer in range(1, int(layers.max()) + 1):
        # First give each node its lower bound: the best finished neighbour at the same time, times
        # the least probability of getting there.
        times, places = np.nonzero(layers == layer)
        finished = np.where(layers < layer, values, -np.inf)
        neighbour = ndimage.maximum_filter1d(finished, 3, axis=1)[times, places]
        values[times, places] = np.where(
            np.isfinite(neighbour), neighbour + _MIN_LOG_SUCCESS, _MIN_LOG_SUCCESS * layer
        )
        can_move = ~dead[times, places] & (steps[times] < evaluator.last_step)
        is_far_behind = layer > _LAYER_FACTOR * start_layer + _EXTRA_LAYERS
        if is_far_behind or not can_move.any():
            continue

        times, places = times[can_move], places[can_move]
        # With the lowest height, every path takes at least one step.
        lowest = np.full(len(times) * _PATHS_PER_NODE, -MAX_HEIGHT)
        states = nodes[places].repeat(_PATHS_PER_NODE, axis=0)
        particles = Particles(states, steps[times].repeat(_PATHS_PER_NODE), lowest, lowest)
        to_next_layer = StageSpec(1 - layer - _LEVEL_TOLERANCE, minus_layer)
        propagated = event.propagate(particles, to_next_layer, rng)
        evaluator.evaluations += propagated.evaluations

        ends = propagated.particles
        arrivals = _interpolate(table, ends.states, event.times_of(ends.steps))
        arrivals = np.where(ends.alive, arrivals, np.where(ends.hit, 0.0, -np.inf))
        log_sums = special.logsumexp(arrivals.reshape(-1, _PATHS_PER_NODE), axis=1)
        log_means = log_sums - math.log(_PATHS_PER_NODE)
        values[times, places] = np.maximum(log_means, values[times, places])
    return table


@package_kernel
def _interpolate(table: CommittorTable, states: Floats, times: Floats) -> Floats:
    """Return the table's value at each state and time."""
    values = np.empty(len(times))
    for row in range(len(times)):
        values[row] = log_committor(states[row], times[row], table)
    return values
