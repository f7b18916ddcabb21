"""`shift` and `stretch`: the derivatives of log p, by the likelihood-ratio estimator.

If the inputs have the density f and move at the velocity v(x), then

    d log p / dh = E[-div(f v) / f | event]

(Rubinstein 1986), which takes no call of the model. `ends.py` adds what this lacks at an end of
the support. Normal and Student-t inputs have closed forms, and `axes.py` serves the others.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.copulas import JoinedMarginals
from rarecore.inputs.elliptical import Conditionable, Student
from rarecore.inputs.matrices import times
from rarecore.util.arrays import Flags, Floats
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import WeightedSamples
from rarecore.vectors.diagnostics.sensitivity import axes
from rarecore.vectors.diagnostics.sensitivity.ends import Lines, likelihood_ratios
from rarecore.vectors.diagnostics.sensitivity.errors import (
    effective_ancestors,
    normalised_weights,
    weighted_mean,
)
from rarecore.vectors.diagnostics.sensitivity.marginals import PROBES, find_means
from rarecore.vectors.diagnostics.sensitivity.narrow_windows import NarrowWindows
from rarecore.vectors.diagnostics.sensitivity.reordering import is_exchangeable, with_last

# Tuned for speed. A hit of d latent normals takes 4 d^2 transforms and 2 d pseudo-inverses, so
# about `_JACOBIAN_WORK / d^2` hits are used, within these limits. A longer vector is too slow.
_JACOBIAN_WORK = 100_000
_JACOBIAN_HITS = (500, 20_000)
_MAX_JACOBIAN_DIMENSION = 30

# Tuned: a line takes fewer points than this on average. With less, the calls would pass a budget.
# benchmarks/sensitivity.py counts them.
_POINTS_PER_LINE = 6
_MIN_LINES = 50  # With fewer, their error would be too uncertain to report.

# Tuned: for a `Density`, the step of the differences and the distance within which no hit may have
# an end of the support, both in standard deviations of the input given the event.
_DENSITY_STEP = 0.02
_DENSITY_CLEARANCE = 0.25


@dataclass(frozen=True)
class Probe:
    """What the terms at the ends of bounded inputs need of the model.

    Attributes:
        holds: Calls the model, and returns whether each row of inputs lies in the event.
        max_points: About how many points `holds` may be given in all.
        log_probability: The logarithm of the event's estimated probability.
    """

    holds: Callable[[Floats], Flags]
    max_points: int
    log_probability: float


def find_derivatives(
    inputs: Inputs, hits: WeightedSamples, probe: Probe, stream: Stream
) -> tuple[Floats, Floats]:
    """Return the derivatives and their errors, each with a row of shifts and a row of stretches.

    Args:
        inputs: Their distribution.
        hits: Latent points of the event.
        probe: The model, for the inputs that have an end.
        stream: The source of random numbers.
    """
    if isinstance(inputs, Conditionable):
        return _mean(_elliptical_terms(inputs, hits.points), hits)
    if not isinstance(inputs, JoinedMarginals) and inputs.latent_ndim > _MAX_JACOBIAN_DIMENSION:
        return _unknown(inputs)
    means, mean_errors = find_means(inputs, stream.child("means").generator())
    if inputs.is_normal:
        values, errors = _along_axes(inputs, means, hits, probe, stream)
    else:
        values, errors = _mean(_density_terms(inputs, means, hits), hits)
    errors[1] = np.hypot(errors[1], values[0] * mean_errors)
    return values, errors


def _unknown(inputs: Inputs) -> tuple[Floats, Floats]:
    """Return derivatives and errors that are all NaN."""
    return np.full((2, inputs.ndim), np.nan), np.full((2, inputs.ndim), np.nan)


def _mean(
    terms: Floats, hits: WeightedSamples, is_trusted: Flags | bool = False
) -> tuple[Floats, Floats]:
    """Return the mean and the error of terms with the shape (hits, 2, inputs)."""
    is_trusted = np.broadcast_to(is_trusted, terms.shape[1:]).ravel()
    values, errors = weighted_mean(terms.reshape(len(terms), -1), hits, is_trusted)
    return values.reshape(2, -1), errors.reshape(2, -1)


def _with_stretches(shifts: Floats, deviations: Floats) -> Floats:
    """Return the terms of both kinds, from those of the shifts and each x - mean."""
    return np.stack([shifts, deviations * shifts - 1], axis=1)


def _elliptical_terms(inputs: Conditionable, latent: Floats) -> Floats:
    """Return the likelihood ratios of normal or Student-t inputs."""
    spherical = inputs.to_spherical(latent)
    root = inputs.root
    inverse = 1 / np.where(root, root, np.nan) if root.ndim == 1 else axes.right_inverse(root)
    shifts = times(spherical, inverse)
    deviations = times(spherical, root.T)
    if isinstance(inputs, Student):
        dof = inputs._dof
        shifts *= (dof + inputs.ndim) / (dof + (spherical**2).sum(axis=1, keepdims=True))
        if dof <= 1:  # There is no mean.
            deviations = np.full(deviations.shape, np.nan)
    return _with_stretches(shifts, deviations)


def _density_terms(inputs: Inputs, means: Floats, hits: WeightedSamples) -> Floats:
    """Return the likelihood ratios of a `Density`, or NaN if the event nears an input's end."""
    x = hits.points
    weights = normalised_weights(hits)
    spreads = np.sqrt(weights @ (x - weights @ x) ** 2)
    log_densities = inputs.log_density_ratios(x)
    assert log_densities is not None

    def ratios(move: Floats) -> Floats:
        logs = inputs.log_density_ratios(x + move)
        assert logs is not None
        return logs - log_densities

    shifts = np.full(x.shape, np.nan)
    for column, unit in enumerate(np.diag(spreads)):
        if all(np.isfinite(ratios(side * _DENSITY_CLEARANCE * unit)).all() for side in (-1, 1)):
            before, after = (np.exp(ratios(side * _DENSITY_STEP * unit)) for side in (-1, 1))
            shifts[:, column] = (before - after) / (2 * _DENSITY_STEP * spreads[column])
    return _with_stretches(shifts, x - means)


def _along_axes(
    inputs: Inputs,
    means: Floats,
    hits: WeightedSamples,
    probe: Probe,
    stream: Stream,
) -> tuple[Floats, Floats]:
    """Sum the terms of all the axes. Inputs with an end use only as many hits as calls allow."""
    rng = stream.child("probes").generator()
    probes = hits.points[rng.permutation(len(hits.points))[:PROBES]]
    if isinstance(inputs, JoinedMarginals):
        all_axes = axes.marginal_axes(inputs, means, probes)
    else:
        all_axes = axes.coordinate_axes(inputs, means, probes, rng)
        size = np.clip(_JACOBIAN_WORK // inputs.latent_ndim**2, *_JACOBIAN_HITS)
        hits = hits.thin(int(size), stream.child("jacobians"))
    is_moved = np.zeros(inputs.ndim, np.bool_)
    is_bounded = np.zeros(inputs.ndim, np.bool_)
    for axis in all_axes:
        is_moved[axis.columns] = True
        is_bounded[axis.bounded_columns] = True

    for axis in all_axes:
        is_moved[axis.columns_across_jumps(hits.points)] = False
    is_bounded &= is_moved

    values, errors = _unknown(inputs)
    if (is_plain := is_moved & ~is_bounded).any():
        terms = _plain_terms(all_axes, hits.points, is_plain)
        values[:, is_plain], errors[:, is_plain] = _mean(terms, hits)
    axes_with_ends = [axis for axis in all_axes if axis.ends]
    n_lines = probe.max_points // (_POINTS_PER_LINE * max(len(axes_with_ends), 1))
    if is_bounded.any() and n_lines >= _MIN_LINES:
        hits = hits.thin(n_lines, stream.child("lines"))
        spare = _POINTS_PER_LINE * (n_lines - len(hits.points))
        for reordered, points, involved, columns in _plan_lines(
            inputs, means, all_axes, hits.points
        ):
            found = _with_ends(involved, replace(hits, points=points), probe, spare, reordered, rng)
            values[:, columns], errors[:, columns] = (part[:, columns] for part in found)
    return np.where(is_moved, values, np.nan), np.where(is_moved, errors, np.nan)


def _plain_terms(all_axes: list[axes.Axis], latent: Floats, is_plain: Flags) -> Floats:
    """Return the likelihood ratios of the flagged inputs, which need no term for an end."""
    rows = np.arange(len(latent))
    terms = np.zeros((len(latent), 2, len(is_plain)))
    for axis in all_axes:
        if is_plain[axis.columns].any():
            positions = latent @ axis.direction
            terms[:, :, axis.columns] += likelihood_ratios(axis.speeds(latent), positions, rows)
    return terms[:, :, is_plain]


def _plan_lines(
    inputs: Inputs, means: Floats, all_axes: list[axes.Axis], latent: Floats
) -> Iterator[tuple[Inputs, Floats, list[axes.Axis], list[int]]]:
    """Yield a form of the inputs, the hits in its latent space, its axes, and their columns."""
    bounded = sorted({column for axis in all_axes for column in axis.bounded_columns})
    if is_exchangeable(inputs):
        last = inputs.ndim - 1
        for column in bounded:
            reordered, points = with_last(inputs, column, latent)
            axis = axes.CoordinateAxis(reordered, np.array([last]), last, means, points)
            yield reordered, points, [axis], [column]
        return
    unsound = {column for axis in all_axes for column in axis.unsound_columns(latent)}
    if columns := [column for column in bounded if column not in unsound]:
        involved = [axis for axis in all_axes if np.isin(axis.columns, columns).any()]
        yield inputs, latent, involved, columns


def _with_ends(
    involved: list[axes.Axis],
    hits: WeightedSamples,
    probe: Probe,
    spare_points: int,
    inputs: Inputs,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return the derivatives and errors along these axes, with the terms of their ends.

    The error allows for a line that was not drawn. Narrow windows are rare and have large terms, so
    most runs lack about as much as their largest term. And if all terms are 0, one more line might
    still have entered the event at the position 1.
    """
    weights = normalised_weights(hits)
    rows = np.arange(min(len(weights), PROBES))
    terms = np.zeros((len(weights), 2, inputs.ndim))
    one_line = np.zeros((2, inputs.ndim))
    is_trusted = np.zeros(inputs.ndim, np.bool_)
    narrow = np.zeros((2, 2, inputs.ndim))  # The values and the errors of the narrow windows
    for axis in involved:
        is_trusted[axis.columns] = axis.has_bounded_density
        lines = Lines(axis, hits.points, weights, lambda u: probe.holds(inputs.from_latent(u)))
        windows = NarrowWindows(lines, probe.log_probability, spare_points)
        terms[:, :, axis.columns] += lines.terms(rng, windows.log_limits(hits.points))
        if axis.ends:
            narrow[:, :, axis.columns] += windows.estimate(rng)
            speeds = axis.speeds(hits.points)(np.ones(len(rows)), rows)
            one_line[:, axis.columns] += np.median(abs(speeds), axis=0)
    values, errors = _mean(terms, hits, is_trusted)
    largest = abs(weights[:, np.newaxis, np.newaxis] * terms).max(axis=0)
    errors = np.hypot(errors, np.maximum(largest, one_line / effective_ancestors(hits)))
    errors = np.hypot(errors, narrow[1])
    return np.where(np.isnan(errors), np.nan, values + narrow[0]), errors
