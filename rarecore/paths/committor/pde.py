"""The committor of a diffusion, from Kolmogorov's backward equation (Jacquemart 2014, section 5.3).

The committor q is 1 in the event. Elsewhere it is found by going back from the horizon, with

    q(x, t) = E[q(x + drift * dt + noise * sqrt(dt) * Z, t + dt)]

for standard normal Z. The mean is taken by Gauss-Hermite quadrature, and q is interpolated between
the nodes, which makes this a semi-Lagrangian scheme. It works on log q, so q stays positive however
small it is, and it takes any noise matrix, singular ones too.

The constants are tuned. benchmarks/thesis.py measures the variance that the table gives.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rarecore.jit.compiling import package_kernel
from rarecore.paths.committor.grid import Grid, GridEvaluator
from rarecore.paths.simulation.importance_table import CommittorTable, interpolate_slice
from rarecore.util.arrays import Flags, Floats


class _Resolution(NamedTuple):
    """How finely the equation is solved.

    Attributes:
        nodes: The grid's nodes along each coordinate.
        max_time_steps: The most steps back from the horizon.
        quadrature_order: The quadrature's points along each coordinate.
    """

    nodes: int
    max_time_steps: int
    quadrature_order: int


# By the state's dimension. The cost is a power of it, so two dimensions get a coarser grid.
_RESOLUTIONS = {1: _Resolution(400, 2000, 5), 2: _Resolution(80, 500, 3)}
# The table keeps only this many intervals of time, since it travels with every batch.
_KEPT_INTERVALS = 100
# Where paths die, log q is this far below its value at the nearest node where they go on. The true
# -inf, or any very low value, would drag down the living states that interpolate with it.
_DEAD_NODE_DROP = 3.0
# Added to a divisor that is 0 where the first coordinate has no noise.
_TINY = 1e-300


def solve(evaluator: GridEvaluator, rng: np.random.Generator) -> CommittorTable:
    """Return the table of log q. The random numbers serve only to place the grid."""
    event = evaluator.event
    resolution = _RESOLUTIONS[event.ndim]
    grid = evaluator.fit_grid(resolution.nodes, rng)
    nodes = grid.nodes()
    steps = evaluator.spaced_steps(resolution.max_time_steps)
    points, weights = _quadrature(resolution.quadrature_order, event.ndim)
    kept = np.linspace(0, len(steps) - 1, min(_KEPT_INTERVALS + 1, len(steps))).round()

    hit, _ = evaluator.classify(nodes, steps[-1])
    values = _terminal_values(grid, hit)
    slices = [values]
    for index in reversed(range(len(steps) - 1)):
        hit, dead = evaluator.classify(nodes, steps[index])
        t = steps[index] * event.time_step
        dt = (steps[index + 1] - steps[index]) * event.time_step
        centres, factors, undefined = _euler_moments(evaluator, nodes, t, dt)
        later = grid.table(values[np.newaxis], horizon=1.0)  # With one time, any horizon serves.
        values = _log_expectations(later, centres, factors, points, weights)
        values[hit] = 0.0
        values = _fill_dead_nodes(grid, values, (dead | undefined) & ~hit)
        if index in kept:
            slices.append(values)
    return grid.table(np.array(slices[::-1]), evaluator.last_step * event.time_step)


def _quadrature(order: int, dimension: int) -> tuple[Floats, Floats]:
    """Return the points and weights of the Gauss-Hermite product rule for a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    rows = np.array(list(itertools.product(range(order), repeat=dimension)))
    return points[rows], (weights / weights.sum())[rows].prod(axis=1)


def _terminal_values(grid: Grid, hit: Flags) -> Floats:
    """Return log q at the horizon, as minus the squared distance to the event, in nodes.

    The true q is 0 outside the event. This steep fall stands for that, and still ranks the states.
    """
    if not hit.any():
        return np.full(len(hit), -(float(grid.size) ** 2))
    return -np.square(ndimage.distance_transform_edt(~hit.reshape(grid.shape))).ravel()


def _fill_dead_nodes(grid: Grid, values: Floats, dead: Flags) -> Floats:
    """Give each dead node the value of the nearest other node, less `_DEAD_NODE_DROP`."""
    if dead.any() and not dead.all():
        nearest = ndimage.distance_transform_edt(
            dead.reshape(grid.shape), return_distances=False, return_indices=True
        )
        values = values.reshape(grid.shape)[tuple(nearest)].ravel()
    return np.where(dead, values - _DEAD_NODE_DROP, values)


def _euler_moments(
    evaluator: GridEvaluator, nodes: Floats, t: float, dt: float
) -> tuple[Floats, Floats, Flags]:
    """Return the normal distribution of the state after an Euler step from each node.

    Returns:
        Its mean, the lower Cholesky factor of its covariance, and the nodes at which the model
        gives neither. Those get a step that stays where it is.
    """
    size, dimension = nodes.shape
    times = np.full(size, t)
    with np.errstate(all="ignore"):
        centres = nodes + dt * evaluator.calls.coefficient("drift", nodes, times, allow_nan=True)
        noise = evaluator.calls.coefficient("noise", nodes, times, allow_nan=True) * math.sqrt(dt)
        if noise.ndim == 2:  # A diagonal
            noise = noise[:, :, np.newaxis] * np.eye(dimension)
        # The factor is written out, since a library's Cholesky refuses a singular matrix.
        factors = np.zeros((size, dimension, dimension))
        first = np.linalg.norm(noise[:, 0], axis=1)
        factors[:, 0, 0] = first
        if dimension == 2:
            mixed = (noise[:, 0] * noise[:, 1]).sum(axis=1) / (first + _TINY)
            factors[:, 1, 0] = mixed
            factors[:, 1, 1] = np.sqrt(np.abs(np.square(noise[:, 1]).sum(axis=1) - mixed**2))
        undefined = ~np.isfinite(centres.sum(axis=1) + factors.sum(axis=(1, 2)))
    centres[undefined] = nodes[undefined]
    factors[undefined] = 0.0
    return centres, factors, undefined


@package_kernel
def _log_expectations(
    later: CommittorTable, centres: Floats, factors: Floats, points: Floats, weights: Floats
) -> Floats:
    """Return log(sum_k weights[k] * q(centre + factor @ points[k])) for each node.

    `later` holds log q at one time. In one dimension it ignores the second coordinate.
    """
    log_means = np.empty(len(centres))
    log_values = np.empty(len(points))
    last = centres.shape[1] - 1
    for node in range(len(centres)):
        top = -np.inf
        for k in range(len(points)):
            first = centres[node, 0] + factors[node, 0, 0] * points[k, 0]
            second = centres[node, last] + factors[node, last, 0] * points[k, 0]
            second += factors[node, last, last] * points[k, last]
            log_values[k] = interpolate_slice(later, 0, first, second)
            top = max(top, log_values[k])
        total = 0.0
        for k in range(len(points)):
            total += weights[k] * math.exp(log_values[k] - top)
        log_means[node] = top + math.log(total)
    return log_means
