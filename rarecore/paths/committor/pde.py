"""The chance of the event from Kolmogorov's backward equation (Jacquemart 2014, section 5.3).

The scheme is semi-Lagrangian: a node's chance is the mean, by Gauss-Hermite quadrature, of the
chances where an Euler step leads. It works on logarithms, so it stays positive however small the
chance is, and it takes any noise matrix, singular ones too.
"""

import itertools
import math

import numpy as np
from scipy import ndimage

from rarecore.jit.compiling import package_kernel
from rarecore.paths.committor.grid import Grid, GridEvaluator, Mask
from rarecore.paths.simulation.importance_table import CommittorTable, at_slice
from rarecore.util.arrays import Floats

# By the state's dimension: nodes along a coordinate, most time steps, and quadrature points.
_EFFORT = {1: (400, 2000, 5), 2: (80, 500, 3)}
_KEPT_TIMES = 100
_DROP = 3.0


def solve(survey: GridEvaluator, rng: np.random.Generator) -> CommittorTable:
    event = survey.event
    size, most_steps, order = _EFFORT[event.ndim]
    lattice = survey.lattice(size, rng)
    nodes, steps = lattice.nodes(), survey.steps(most_steps)
    points, weights = _quadrature(order, event.ndim)
    kept = np.linspace(0, len(steps) - 1, min(_KEPT_TIMES + 1, len(steps))).round()

    values = _at_the_horizon(lattice, survey.judge(nodes, steps[-1])[0])
    slices = [values]
    for index in reversed(range(len(steps) - 1)):
        hit, dead = survey.judge(nodes, steps[index])
        dt = (steps[index + 1] - steps[index]) * event.time_step
        centres, factors, undefined = _euler_step(survey, nodes, steps[index] * event.time_step, dt)
        later = lattice.table(values[np.newaxis], horizon=1.0)
        values = _log_means(later, centres, factors, points, weights)
        values[hit] = 0.0
        values = _with_ends(lattice, values, (dead | undefined) & ~hit)
        if index in kept:
            slices.append(values)
    return lattice.table(np.array(slices[::-1]), survey.last_step * event.time_step)


def _quadrature(order: int, dimension: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    rows = np.array(list(itertools.product(range(order), repeat=dimension)))
    return points[rows], (weights / weights.sum())[rows].prod(axis=1)


def _at_the_horizon(lattice: Grid, hit: Mask) -> Floats:
    """The chance is 0 outside the event. A steep fall stands for that, and is nowhere flat."""
    if not hit.any():
        return np.full(len(hit), -(float(lattice.size) ** 2))
    return -np.square(ndimage.distance_transform_edt(~hit.reshape(lattice.shape))).ravel()


def _with_ends(lattice: Grid, values: Floats, ends: Mask) -> Floats:
    """Where paths end, drop a little below the nearest node where they go on.

    Minus infinity, or any deep value, would drag down the live states that interpolate with it.
    """
    if ends.any() and not ends.all():
        nearest = ndimage.distance_transform_edt(
            ends.reshape(lattice.shape), return_distances=False, return_indices=True
        )
        values = values.reshape(lattice.shape)[tuple(nearest)].ravel()
    return values - _DROP * ends


def _euler_step(
    survey: GridEvaluator, nodes: Floats, t: float, dt: float
) -> tuple[Floats, Floats, Mask]:
    """Each node's mean after a step, a Cholesky factor of its covariance, and where they fail."""
    times, (size, dimension) = np.full(len(nodes), t), nodes.shape
    with np.errstate(all="ignore"):
        centres = nodes + dt * survey.call.coefficient("drift", nodes, times, allow_nan=True)
        noise = survey.call.coefficient("noise", nodes, times, allow_nan=True) * math.sqrt(dt)
        if noise.ndim == 2:
            noise = noise[:, :, np.newaxis] * np.eye(dimension)
        factors = np.zeros((size, dimension, dimension))
        factors[:, 0, 0] = first = np.linalg.norm(noise[:, 0], axis=1)
        if dimension == 2:
            factors[:, 1, 0] = mixed = (noise[:, 0] * noise[:, 1]).sum(axis=1) / (first + 1e-300)
            factors[:, 1, 1] = np.sqrt(np.abs(np.square(noise[:, 1]).sum(axis=1) - mixed**2))
        undefined = ~np.isfinite(centres.sum(axis=1) + factors.sum(axis=(1, 2)))
    centres[undefined], factors[undefined] = nodes[undefined], 0.0
    return centres, factors, undefined


@package_kernel
def _log_means(
    later: CommittorTable, centres: Floats, factors: Floats, points: Floats, weights: Floats
) -> Floats:
    means, there = np.empty(len(centres)), np.empty(len(points))
    last = centres.shape[1] - 1
    for node in range(len(centres)):
        top, total = -np.inf, 0.0
        for k in range(len(points)):
            first = centres[node, 0] + factors[node, 0, 0] * points[k, 0]
            second = centres[node, last] + factors[node, last, 0] * points[k, 0]
            second += factors[node, last, last] * points[k, last]
            there[k] = at_slice(later, 0, first, second)
            top = max(top, there[k])
        for k in range(len(points)):
            total += weights[k] * math.exp(there[k] - top)
        means[node] = top + math.log(total)
    return means
