"""Exponential tilting of a sum of independent terms, toward the point where that sum is zero.

Each row is one sum in three dimensions, S = centre + sum_i x_i column_i, of the standard variables
of `navigation.py`. Tilting it by a vector theta tilts x_i by theta . column_i. Its cumulant
generating function K(theta) is convex, and is least at the *saddle point*, where the tilted mean of
S is zero. The least value bounds a probability (Chernoff), and with the Hessian it approximates the
density of S at zero (Daniels, 1954). An inexact saddle point costs variance, and never bias.
"""

import math

import numpy as np

from rarecore.models.aircraft import navigation
from rarecore.util.arrays import Flags, Floats, Integers

# Tuned: Newton's method takes more steps, the more errors wide a gap is. With too few, the draws
# of a very wide one would miss. benchmarks/collision.py has such rows.
_MAX_STEPS = 100
_MAX_HALVINGS = 60
# Tuned: it stops when the tilted mean is within the root of this many deviations from zero.
_TOLERANCE = 1e-3
# The part of the predicted decrease that a step must achieve (Armijo's rule). With a much smaller
# one, steps end close to the edge of a Laplace variable's domain, and the next ones are short.
_SUFFICIENT_DECREASE = 0.25


def find_tilts(
    centres: Floats, columns: Floats, kinds: Integers, floors: Floats
) -> tuple[Floats, Floats]:
    """Return each variable's tilt at its row's saddle point, and each row's K there.

    Args:
        centres: Of shape (rows, 3).
        columns: Of shape (rows, variables, 3). Each row's must span the three dimensions.
        kinds: Each variable's kind of distribution.
        floors: A row whose `log_bounds` falls below its floor is left unfinished.
    """
    tilts, values = np.zeros(kinds.shape), np.zeros(len(kinds))
    offsets = np.zeros(len(kinds))  # theta . centre
    rows = np.arange(len(kinds))
    for _ in range(_MAX_STEPS):
        rows = rows[log_bounds(kinds[rows], tilts[rows], values[rows]) >= floors[rows]]
        if not len(rows):
            break
        steps, decrements = _newton_steps(centres[rows], columns[rows], kinds[rows], tilts[rows])
        is_open = decrements > _TOLERANCE
        rows, steps, decrements = rows[is_open], steps[is_open], decrements[is_open]
        tilt_steps = np.einsum("nij,nj->ni", columns[rows], steps)
        offset_steps = (centres[rows] * steps).sum(axis=1)

        pending = np.arange(len(rows))
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            at = rows[pending]
            new_tilts = tilts[at] + length * tilt_steps[pending]
            new_offsets = offsets[at] + length * offset_steps[pending]
            new = new_offsets + navigation.cumulants(kinds[at], new_tilts).sum(axis=1)
            is_taken = new <= values[at] - _SUFFICIENT_DECREASE * length * decrements[pending]
            tilts[at[is_taken]] = new_tilts[is_taken]
            offsets[at[is_taken]] = new_offsets[is_taken]
            values[at[is_taken]] = new[is_taken]
            pending = pending[~is_taken]
            if not len(pending):
                break
        rows = np.delete(rows, pending)  # Rounding allows these no further progress.
    return tilts, values


def log_bounds(kinds: Integers, tilts: Floats, values: Floats) -> Floats:
    """Bound the log probability that some values of the uniform variables make each sum zero.

    Then theta . S >= 0 where those variables are at the ends to which they are tilted. So this is
    Chernoff's bound K, the row's value, with the size of each such tilt in place of its cumulant.
    """
    excess = np.abs(tilts) - navigation.cumulants(kinds, tilts)
    return np.minimum(values + np.where(kinds == navigation.UNIFORM, excess, 0.0).sum(axis=1), 0.0)


def _newton_steps(
    centres: Floats, columns: Floats, kinds: Integers, tilts: Floats
) -> tuple[Floats, Floats]:
    """Return each row's step in theta, and its squared Newton decrement.

    The Hessian is factored by QR and never formed, since the terms' sizes may differ by 1e8.
    """
    means, variances = navigation.tilted_moments(kinds, tilts)
    gradients = centres + np.einsum("ni,nij->nj", means, columns)
    factors = np.linalg.qr(np.sqrt(variances)[:, :, np.newaxis] * columns, mode="r")
    whitened = np.linalg.solve(np.swapaxes(factors, 1, 2), gradients[:, :, np.newaxis])
    return -np.linalg.solve(factors, whitened)[:, :, 0], (whitened**2).sum(axis=(1, 2))


def describe_spread(columns: Floats, kinds: Integers, tilts: Floats) -> tuple[Floats, Flags]:
    """Return the log density of each tilted sum at its mean, as if normal, and its widest terms.

    Those are three variables whose spreads span a large volume, picked greedily. To make the sum
    zero, they are the ones to solve for: they can make up for whatever the others draw.
    """
    _, variances = navigation.tilted_moments(kinds, tilts)
    residuals, factors = np.linalg.qr(np.sqrt(variances)[:, :, np.newaxis] * columns)
    log_volumes = np.log(np.abs(np.diagonal(factors, axis1=1, axis2=2))).sum(axis=1)
    rows = np.arange(len(kinds))
    is_widest = np.zeros(kinds.shape, np.bool_)
    for _ in range(3):
        lengths = np.linalg.norm(residuals, axis=2)
        widest = lengths.argmax(axis=1)
        is_widest[rows, widest] = True
        unit = residuals[rows, widest] / lengths[rows, widest, np.newaxis]
        residuals -= (residuals @ unit[:, :, np.newaxis]) * unit[:, np.newaxis]
    return -log_volumes - 1.5 * math.log(2 * math.pi), is_widest


def draw_at_zero(
    centres: Floats,
    columns: Floats,
    kinds: Integers,
    tilts: Floats,
    is_solved: Flags,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return variables that make each sum zero, and log weights whose mean is its density there.

    Three variables are solved for, and the others drawn with their tilts. The weight is the
    density of the three, over their Jacobian, times the likelihood ratio of the others.
    """
    values = np.where(is_solved, 0.0, navigation.draw_tilted(kinds, tilts, rng))
    log_ratios = navigation.cumulants(kinds, tilts) - tilts * values
    missing = -centres - np.einsum("ni,nij->nj", values, columns)
    matrices = columns[is_solved].reshape(-1, 3, 3).swapaxes(1, 2)
    values[is_solved] = np.linalg.solve(matrices, missing[:, :, np.newaxis]).ravel()
    log_factors = np.where(is_solved, navigation.log_densities(kinds, values), log_ratios)
    return values, log_factors.sum(axis=1) - np.linalg.slogdet(matrices)[1]
