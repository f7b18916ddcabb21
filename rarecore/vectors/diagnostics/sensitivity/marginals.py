"""Each input's mean and distribution function, as far as the inputs tell them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from rarecore.inputs.base import Inputs
from rarecore.inputs.copulas import JoinedMarginals
from rarecore.inputs.elliptical import Conditionable
from rarecore.inputs.univariate.distribution import Univariate, quietly
from rarecore.inputs.univariate.marginals import Marginals
from rarecore.util.arrays import Flags, Floats
from rarecore.vectors.diagnostics.sensitivity.errors import has_heavy_tail
from rarecore.vectors.diagnostics.sensitivity.sampled_marginals import SampledMarginals, Scores

# A mean is integrated over the normals up to the first of these sizes at which the integrand has
# died away. Most distributions need only the first, and quantiles further out can be slow to find.
_REACHES = (7, 14, 36)
_NODES_PER_UNIT = 128  # With fewer, a gap in the support would move the mean noticeably.
_NEGLIGIBLE_INTEGRAND = 1e-6  # As a fraction of its peak

# Tuned: the draws that give a mean which no marginal tells. Their error, 0.4% of the input's
# standard deviation, is part of `stretch_error`. A `Density` gets fewer, since each is a chain.
_MEAN_DRAWS = 2**16
_MEAN_CHAINS = 2**12
_MAX_MEAN_TAIL_INDEX = 0.55  # Beyond 0.5 the draws have no variance, and so their mean no error.
# Tuned: the hits at which it is tried what an input depends on. With few, a discrete one could seem
# to be constant.
PROBES = 500


def stated_marginals(inputs: Inputs) -> Sequence[Univariate] | None:
    """Return the marginals, if all the inputs were given by theirs. A `Conditional` states some."""
    marginals = getattr(inputs, "marginal_distributions", ())
    return marginals if len(marginals) == inputs.ndim else None


@functools.lru_cache(maxsize=256)
def transform_of(marginal: Univariate) -> Callable[[Floats], Floats]:
    """Return F^-1(Phi(z)) as a function of a vector. It is kept, since it may build a table."""
    transform = Marginals([marginal])
    return lambda normals: transform(normals[:, np.newaxis])[:, 0]


def find_means(inputs: Inputs, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return each input's mean, or NaN if it has none, and the standard error of that."""
    if marginals := stated_marginals(inputs):
        return np.array([_integrate_mean(each) for each in marginals]), np.zeros(inputs.ndim)
    size = _MEAN_DRAWS if inputs.is_normal else _MEAN_CHAINS
    x = inputs.from_latent(inputs.draw_latent(size, rng))
    deviations = x - np.median(x, axis=0)
    is_heavy = [has_heavy_tail(column, _MAX_MEAN_TAIL_INDEX) for column in deviations.T]
    return np.where(is_heavy, np.nan, x.mean(axis=0)), x.std(axis=0) / math.sqrt(size)


@functools.lru_cache(maxsize=256)
def _integrate_mean(marginal: Univariate) -> float:
    """Return a continuous input's mean by the trapezoidal rule, or NaN if that diverges."""
    for reach in () if marginal.discrete else _REACHES:
        normals = np.linspace(-reach, reach, 2 * reach * _NODES_PER_UNIT + 1)
        densities = np.exp(-(normals**2) / 2)
        integrand = (transform_of(marginal)(normals) - marginal.median) * densities
        peak = abs(integrand).max()
        if math.isfinite(peak) and abs(integrand[[0, -1]]).max() < _NEGLIGIBLE_INTEGRAND * peak:
            return marginal.median + float(integrand.sum() / densities.sum())
    return math.nan


def find_dependence(inputs: Inputs, latent: Floats, rng: np.random.Generator) -> Flags:
    """Return whether each input (a row) depends on each latent coordinate (a column).

    A coordinate is drawn afresh at the given points, and at as many typical ones.
    """
    points = np.r_[latent, inputs.draw_latent(len(latent), rng)]
    x = inputs.from_latent(points).copy()
    columns = []
    for coordinate in range(inputs.latent_ndim):
        moved = points.copy()
        moved[:, coordinate] = rng.permutation(moved[:, coordinate])
        columns.append((inputs.from_latent(moved) != x).any(axis=0))
    return np.column_stack(columns)


def normal_score(marginal: Univariate, x: Floats) -> Floats:
    """Return Phi^-1(F(x)), from the smaller tail."""
    below = quietly(marginal.logcdf, x)
    above = quietly(marginal.logsf, x)
    return np.sign(above - below) * special.ndtri_exp(np.minimum(below, above))


def normal_scores(inputs: Inputs, latent: Floats, rng: np.random.Generator) -> Iterator[Scores]:
    """Yield Phi^-1(F(x)) at each point, for one input after another.

    For an input that is a function of one latent coordinate alone, which no other input shares,
    that coordinate serves even if the input is discrete: the event depends on it through the input.
    """
    if isinstance(inputs, JoinedMarginals):
        is_alone = inputs.root.ndim == 1
        scores = latent if is_alone else latent @ inputs.root.T
        for marginal, column in zip(inputs.marginal_distributions, scores.T, strict=True):
            yield Scores(column if is_alone or not marginal.discrete else None)
    elif isinstance(inputs, Conditionable):
        root = inputs.root
        scales = abs(root) if root.ndim == 1 else np.hypot.reduce(abs(root), axis=1)
        deviations = inputs.from_latent(latent) - inputs.location
        for scale, column in zip(scales, deviations.T, strict=True):
            log_tails = inputs.log_tail_probabilities(abs(column) / (scale or 1.0))
            yield Scores(-np.sign(column) * special.ndtri_exp(log_tails) if scale else None)
    elif marginals := stated_marginals(inputs):
        for marginal, column in zip(marginals, inputs.from_latent(latent).T, strict=True):
            yield Scores(None if marginal.discrete else normal_score(marginal, column))
    elif inputs.is_normal:
        yield from _unstated_scores(inputs, latent, rng)
    else:
        yield from [Scores(None)] * inputs.ndim


def _unstated_scores(inputs: Inputs, latent: Floats, rng: np.random.Generator) -> Iterator[Scores]:
    """Yield the latent coordinate that tells as much as an input, or else scores by sampling."""
    some = latent[rng.permutation(len(latent))[:PROBES]]
    depends = find_dependence(inputs, some, rng)
    points = np.r_[some, inputs.draw_latent(len(some), rng)]
    sampled = functools.cache(lambda: SampledMarginals.draw(inputs, rng))
    x = inputs.from_latent(latent)
    for column, values in enumerate(inputs.from_latent(points).T):
        coordinate = int(depends[column].argmax())
        steps = np.diff(values[np.unique(points[:, coordinate], return_index=True)[1]])
        is_monotone = (steps > 0).all() or (steps < 0).all()
        if depends[column].sum() == 1 and (is_monotone or depends[:, coordinate].sum() == 1):
            yield Scores(latent[:, coordinate])
        else:
            yield sampled().scores(column, x[:, column])
