"""The chance of the event from short simulations between the rows of a grid.

Algorithm 5.2 of Jacquemart (2014). Rows are filled from the event outward: paths from each node run
until they reach a finished row, and the node's chance is the mean of the chances where they arrive.
Those are interpolated at the true time and state of arrival, not rounded to a node.
"""

import math

import numpy as np
from scipy import ndimage, special

from rarecore.jit.compiling import package_kernel
from rarecore.paths.committor.grid import GridEvaluator
from rarecore.paths.simulation.importance_table import CommittorTable, log_committor
from rarecore.paths.simulation.particles import HIGHEST, Particles, StageSpec
from rarecore.util.arrays import Floats

_ROWS = 64
_TIMES = 60
_PATHS = 64
# The least chance of reaching the next row, so that no node has zero and the table is never flat.
_FLOOR = math.log(0.5 / _PATHS)
# Rows this much further from the event than the start are not simulated.
_BEHIND = 1.2


def solve(survey: GridEvaluator, rng: np.random.Generator) -> CommittorTable:
    event = survey.event
    lattice, steps = survey.lattice(_ROWS, rng), survey.steps(_TIMES)
    nodes, horizon = lattice.nodes(), survey.last_step * event.time_step
    hit, dead = map(np.array, zip(*(survey.judge(nodes, step) for step in steps), strict=True))
    # For a boundary that stands still, these are the paper's rows.
    rows = np.ceil(ndimage.distance_transform_edt(~hit))
    nearness, values = lattice.table(-rows, horizon), _FLOOR * rows
    table = lattice.table(values, horizon)  # A view, which sees each row as it is filled.
    starts = event.launch(_PATHS, rng).states
    first_row = -_look_up(nearness, starts, np.zeros(len(starts))).min()

    for row in range(1, int(rows.max()) + 1):
        times, places = np.nonzero(rows == row)
        nearer = ndimage.maximum_filter1d(np.where(rows < row, values, -np.inf), 3, axis=1)
        known = np.isfinite(nearer[times, places])
        values[times, places] = np.where(known, nearer[times, places] + _FLOOR, _FLOOR * row)
        moves = ~dead[times, places] & (steps[times] < survey.last_step)
        if row > _BEHIND * first_row + 2 or not moves.any():
            continue
        times, places = times[moves], places[moves]
        lowest = np.full(len(times) * _PATHS, -HIGHEST)
        particles = Particles(
            nodes[places].repeat(_PATHS, axis=0), steps[times].repeat(_PATHS), lowest, lowest
        )
        moved = event.propagate(particles, StageSpec(1 - row - 1e-9, nearness), rng)
        survey.evaluations += moved.evaluations
        ends = moved.particles
        chances = _look_up(table, ends.states, event.times_of(ends.steps))
        chances = np.where(ends.alive, chances, np.where(ends.hit, 0.0, -np.inf))
        means = special.logsumexp(chances.reshape(-1, _PATHS), axis=1) - math.log(_PATHS)
        values[times, places] = np.maximum(means, values[times, places])
    return table


@package_kernel
def _look_up(table: CommittorTable, states: Floats, times: Floats) -> Floats:
    values = np.empty(len(times))
    for row in range(len(times)):
        values[row] = log_committor(states[row], times[row], table)
    return values
