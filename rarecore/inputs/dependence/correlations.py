"""The correlation of normal scores that gives the inputs a Pearson or a Spearman correlation.

Let g_i(z) be input i, or for Spearman's correlation its rank, as a function of its normal score,
standardised. With its coefficients a_ik in the orthonormal Hermite polynomials, Mehler's formula
gives the correlation of two inputs whose scores have the correlation rho:

    r(rho) = sum_k a_ik a_jk rho^k

It rises with rho, so r(-1) and r(1) bound what the marginals can reach under any copula.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from rarecore.inputs.matrices import CORRELATION_TOLERANCE
from rarecore.inputs.univariate.check import check_resolved
from rarecore.inputs.univariate.distribution import Univariate
from rarecore.inputs.univariate.marginals import Marginals
from rarecore.inputs.univariate.tables import StepTable
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError

# The constants here are checked against closed forms by tests/rarecore/inputs/test_correlations.py.

# The normal scores are integrated out to the first of these that holds nearly all the variance.
_REACHES = (8, 12, 18, 26, 36)
# "Nearly all" leaves this fraction of the variance in the last unit, or no more can be resolved.
_NEGLIGIBLE_FRACTION = 1e-10
# If the last unit that can be resolved holds more than this, the variance counts as infinite.
_INFINITE_FRACTION = 1e-5
# Gauss and Legendre's rule on these panels resolves the polynomials up to `_MAX_TERMS`.
_PANELS_PER_UNIT = 32
_NODES_PER_PANEL = 4
# A discrete input's steps are edges of panels too, unless it has so many that it is nearly smooth.
_MAX_STEPS = 2000
# The series ends when it lacks this fraction of each variance. A step function never does.
_SERIES_TOLERANCE = 1e-10
_MAX_TERMS = 1000
# The rest of the series is then given this multiple of the last power. For a step function, whose
# terms fall as k^-1.5, that is the median power of the rest. It matters only for |rho| > 0.995.
_REST_POWER = 4
_BISECTIONS = 48


def normal_correlation(
    marginals: Sequence[Univariate], labels: Sequence[str], wanted: Floats, kind: str
) -> Floats:
    """Return the matrix of the normal scores, for one of the kind "pearson" or "spearman".

    `labels` are what messages call the inputs, of which several may share a marginal.

    Raises:
        InputError: If a pair cannot have its correlation, or an input has no finite variance.
    """
    if kind == "spearman" and not any(map(_may_have_atoms, marginals)):
        return np.where(abs(wanted) < 1, 2 * np.sin(math.pi / 6 * wanted), wanted)
    found = np.eye(len(wanted))
    # An input that is correlated with no other is independent of them, and needs no variance.
    tied = np.flatnonzero(np.count_nonzero(wanted, axis=1) > 1).tolist()
    if tied:
        block = np.ix_(tied, tied)
        found[block] = _invert(
            [marginals[i] for i in tied], [labels[i] for i in tied], wanted[block], kind
        )
    return found


def _may_have_atoms(marginal: Univariate) -> bool:
    """Return whether it is discrete, or of a kind that may be mixed."""
    return marginal.discrete or marginal.source in ("tail", "quantile")


def _invert(
    marginals: Sequence[Univariate], labels: Sequence[str], wanted: Floats, kind: str
) -> Floats:
    """Solve r(rho) = wanted for each pair."""
    distinct = {id(marginal): marginal for marginal in marginals}
    reaches = {
        key: _reach(marginal) if kind == "pearson" else _REACHES[0]
        for key, marginal in distinct.items()
    }
    nodes, root_weights = _quadrature(list(distinct.values()), max(reaches.values()))
    curves = {
        key: _standardise(marginal, np.clip(nodes, -reaches[key], reaches[key]), root_weights, kind)
        for key, marginal in distinct.items()
    }
    values = np.array([curves[id(marginal)] for marginal in marginals])
    lowest, highest = values @ values[:, ::-1].T, values @ values.T
    _check_range(labels, wanted, lowest, highest, kind)
    coefficients = _hermite_coefficients(values, nodes, root_weights)
    found = np.eye(len(wanted))
    for row in range(1, len(wanted)):
        pairs = np.s_[row, :row]
        products = coefficients[row] * coefficients[:row]
        rho = _bisect(products, wanted[pairs], lowest[pairs], highest[pairs])
        found[row, :row] = found[:row, row] = rho
    return found


def _reach(marginal: Univariate) -> int:
    """Return how far the normal score must go to hold the variance, or raise `InputError`."""
    transform = Marginals([marginal])
    fraction = math.inf  # Of the variance, in the last unit of the normal score
    resolved = 0
    for reach in _REACHES:
        if resolved and not _is_resolved(marginal, reach):
            break
        normals = np.linspace(-reach, reach, 8 * reach + 1)
        with np.errstate(all="ignore"):
            values = transform(normals[:, np.newaxis])[:, 0] - marginal.median
            values *= np.exp(-(normals**2) / 4)
            squares = (values / abs(values).max()) ** 2 if values.any() else values
        fraction = squares[abs(normals) > reach - 1].sum() / max(squares.sum(), 1.0)
        resolved = reach
        if fraction < _NEGLIGIBLE_FRACTION:
            break
    if not fraction < _INFINITE_FRACTION:
        raise InputError(
            f"{marginal.name} has no finite variance, or one that lies too far in its tail to be "
            "computed, so it has no Pearson correlation. Give a rank correlation, with "
            'kind="spearman".'
        )
    return resolved


def _is_resolved(marginal: Univariate, reach: float) -> bool:
    """Return whether the quantiles are accurate out to this normal score."""
    try:
        check_resolved([marginal], float(special.ndtr(-reach)))
    except ModelError:
        return False
    return True


def _quadrature(marginals: Sequence[Univariate], reach: int) -> tuple[Floats, Floats]:
    """Return nodes, symmetric about 0, and the roots of their weights under the normal density."""
    edges = np.linspace(0, reach, reach * _PANELS_PER_UNIT + 1)
    for marginal in marginals:
        if marginal.discrete:
            steps = abs(StepTable(marginal).steps)
            steps = steps[steps < _REACHES[0]]
            edges = np.union1d(edges, steps) if len(steps) <= _MAX_STEPS else edges
    points, weights = special.roots_legendre(_NODES_PER_PANEL)
    halves = np.diff(edges)[:, np.newaxis] / 2
    nodes = (edges[:-1, np.newaxis] + halves * (1 + points)).ravel()
    roots = np.sqrt((halves * weights).ravel()) * np.exp(-(nodes**2) / 4)
    roots /= math.sqrt(2 * roots @ roots)
    return np.append(-nodes[::-1], nodes), np.append(roots[::-1], roots)


def _standardise(marginal: Univariate, nodes: Floats, root_weights: Floats, kind: str) -> Floats:
    """Return g at the nodes, times the roots of their weights. It has the length 1."""
    values = Marginals([marginal])(nodes[:, np.newaxis])[:, 0]
    if kind == "spearman":  # Equal values share their mean rank.
        groups = np.unique(values, return_inverse=True)[1]
        weights = np.maximum(root_weights**2, np.finfo(float).tiny)
        ranks = np.bincount(groups, weights * special.ndtr(nodes)) / np.bincount(groups, weights)
        values = ranks[groups]
    values = (values - values[len(values) // 2]) * root_weights
    if not values.any():
        raise InputError(
            f"{marginal.name} does not vary, so it has no correlation. Give it the correlation 0."
        )
    values /= abs(values).max()
    values -= (values @ root_weights) * root_weights
    return values / np.linalg.norm(values)


def _check_range(
    labels: Sequence[str], wanted: Floats, lowest: Floats, highest: Floats, kind: str
) -> None:
    """Raise `InputError` for the first pair whose correlation is out of reach."""
    is_out = (wanted < lowest - CORRELATION_TOLERANCE) | (wanted > highest + CORRELATION_TOLERANCE)
    for first, second in np.argwhere(np.triu(is_out, 1)):
        low, high = lowest[first, second], highest[first, second]
        raise InputError(
            f"{labels[first]} and {labels[second]} cannot have the {kind.title()} "
            f"correlation {wanted[first, second]:g}. With these marginals it lies between "
            f"{low:.6g} and {high:.6g}, whatever joins them. Give one in that range."
        )


def _hermite_coefficients(values: Floats, nodes: Floats, root_weights: Floats) -> Floats:
    """Return a_ik for k from 1, with a row for each input."""
    columns = []
    missing = np.ones(len(values))
    before, polynomial = root_weights, nodes * root_weights
    for k in range(1, _MAX_TERMS + 1):
        columns.append(values @ polynomial)
        missing -= columns[-1] ** 2
        if missing.max() < _SERIES_TOLERANCE:
            break
        following = (nodes * polynomial - math.sqrt(k) * before) / math.sqrt(k + 1)
        before, polynomial = polynomial, following
    return np.transpose(columns)


def _bisect(products: Floats, wanted: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Return rho for each pair, given a row of a_ik a_jk for each, and r(-1) and r(1)."""
    powers = np.arange(1, products.shape[1] + 1)
    rest_above = highest - products.sum(axis=1)
    rest_below = lowest - products @ (-1.0) ** powers
    rho = np.zeros(len(wanted))
    for halvings in range(1, _BISECTIONS + 1):
        terms = np.cumprod(np.broadcast_to(rho[:, np.newaxis], products.shape), axis=1)
        rest = np.where(rho > 0, rest_above, rest_below) * abs(terms[:, -1]) ** _REST_POWER
        rho += np.sign(wanted - (products * terms).sum(axis=1) - rest) / 2**halvings
    rho[wanted >= highest - CORRELATION_TOLERANCE] = 1
    rho[wanted <= lowest + CORRELATION_TOLERANCE] = -1
    return np.where(wanted == 0, 0.0, rho)
