"""Fit the law of a step's draws to the zero-variance one, given a quadrature and the committor h.

For one slot, the nearest histogram has the density ratio E[h(next state) | bin] / E[h(next state)].
For several, a product of those misses how the draws depend on each other: one matters only if
another is rare, say. So two more products are fitted, as latent classes, by the EM algorithm.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.paths.importance.design import sum_by_bin
from rarecore.paths.importance.histograms import Histograms
from rarecore.paths.importance.proposal import PLAIN_SHARE
from rarecore.paths.importance.transitions import Transitions
from rarecore.util.arrays import Flags, Floats, Integers

# A bin's ratio is at least this fraction of its neighbours'. Otherwise the bin in which the event
# begins would get no draws whenever its few quadrature points all fall short.
_NEIGHBOUR_SHARE = 0.1
# With more bins than this, a slot is taken to be ordered, so that neighbouring bins are alike.
_MAX_UNORDERED_BINS = 8
# More slots than this get the product alone, since a class would have too few points for each.
_MAX_DEPENDENT_SLOTS = 6
# The product keeps this share of the draws, as a defence against classes that fit only the points.
_PRODUCT_SHARE = 0.15
_EM_ITERATIONS = 6  # More gain little on benchmarks/user_models.py.


@dataclass(frozen=True)
class Mixture:
    """For each cell, a mixture of products of histograms.

    Attributes:
        components: The products.
        shares: The probability of each, by component and cell.
    """

    components: tuple[Histograms, ...]
    shares: Floats

    @property
    def ratios(self) -> Floats:
        """The density ratios of the first component, which has each slot's marginal law."""
        return self.components[0].ratios

    def redraw(self, cells: Integers, z: Floats, chosen: Flags, rng: np.random.Generator) -> None:
        """Turn the chosen rows of plain normals `z` into draws from their cells' laws, in place."""
        if len(self.components) == 1:
            return self.components[0].redraw(cells, z, chosen, rng)
        picks = (np.cumsum(self.shares[:-1, cells], axis=0) < rng.random(len(z))).sum(axis=0)
        for index, component in enumerate(self.components):
            component.redraw(cells, z, chosen & (picks == index), rng)

    def log_ratios(self, cells: Integers, z: Floats) -> Floats:
        """Return the log of each row's density over the normal's."""
        terms = np.array([component.log_ratios(cells, z)[0] for component in self.components])
        if len(terms) == 1:
            return terms[0]
        top = terms.max(axis=0)
        return top + np.log((self.shares[:, cells] * np.exp(terms - top)).sum(axis=0))


def fit_mixture(transitions: Transitions, log_committors: Floats, with_classes: bool) -> Mixture:
    """Return the law for each cell, given log h at the points' destinations."""
    top = log_committors.max(axis=1, keepdims=True)
    values = transitions.weights * np.exp(log_committors - np.where(top > -np.inf, top, 0.0))
    values /= np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
    fit = _ProductFit(transitions)
    product = fit(values)
    if not (with_classes and 1 < transitions.drawn.shape[2] <= _MAX_DEPENDENT_SLOTS):
        return Mixture((product,), np.ones((1, len(values))))

    # At first, one class has the points that are favoured in the slot whose law changes most.
    changes = (fit.masses * product.ratios * np.log(product.ratios)).sum(axis=2)
    main = changes.argmax(axis=1)[:, np.newaxis, np.newaxis]
    favour = np.take_along_axis(fit.ratios_at_points(product), main, axis=2)[:, :, 0]
    memberships = favour**2 / (1 + favour**2)
    for remaining in reversed(range(_EM_ITERATIONS)):
        parts = [values * memberships, values * (1 - memberships)]
        classes = list(map(fit, parts))
        share = parts[0].sum(axis=1, keepdims=True).clip(1e-3, 1 - 1e-3)
        if remaining:
            first, second = (fit.ratios_at_points(each).prod(axis=2) for each in classes)
            memberships = share * first / (share * first + (1 - share) * second)
    shares = (1 - _PRODUCT_SHARE) * np.array([share[:, 0], 1 - share[:, 0]])
    return Mixture((product, *classes), np.vstack([np.full(len(share), _PRODUCT_SHARE), shares]))


class _ProductFit:
    """Fits products of histograms to weighted points."""

    def __init__(self, transitions: Transitions) -> None:
        self._transitions = transitions
        self.masses = transitions.bins.cell_masses
        self._covered = self._sum_by_bin(transitions.weights)
        self._is_ordered = (self.masses > 0).sum(axis=2, keepdims=True) > _MAX_UNORDERED_BINS
        n_cells, n_slots, n_bins = self.masses.shape
        firsts = n_bins * np.arange(n_cells * n_slots).reshape(n_cells, 1, n_slots)
        self._places = firsts + transitions.drawn

    def __call__(self, values: Floats) -> Histograms:
        """Return the product whose marginals are those of the points with these weights."""
        # Any probability that a bin's points do not cover counts at the cell's mean.
        covered = np.maximum(self._covered, self.masses)
        cell_means = values.sum(axis=1)[:, np.newaxis, np.newaxis]
        sums = self._sum_by_bin(values) + (covered - self._covered) * cell_means
        means = np.where(self.masses > 0, sums / np.maximum(covered, 1e-300), 0.0)
        if self._is_ordered.any():
            means = np.where(self._is_ordered, _fill(means, self.masses), means)
        return Histograms.of(self._transitions.bins, means, PLAIN_SHARE)

    def ratios_at_points(self, histograms: Histograms) -> Floats:
        """Return the density ratio of each cell, point and slot."""
        return histograms.ratios.take(self._places)

    def _sum_by_bin(self, values: Floats) -> Floats:
        """Return the sum of the points' values, by cell, slot and bin."""
        sums = np.empty(self.masses.shape)
        _, n_slots, n_bins = self.masses.shape
        for slot in range(n_slots):
            sums[:, slot] = sum_by_bin(self._transitions.drawn[:, :, slot], values, n_bins)
        return sums


def _fill(means: Floats, masses: Floats) -> Floats:
    """Raise the mean of each bin to what its neighbours suggest.

    A bin whose points all happen to fall short would get no draws, and the paths that need it would
    be missed with no sign in the weights. Too high a mean only wastes some draws.
    """
    means = means.copy()
    for gap in (3, 2, 1):
        between = np.sqrt(means[:, :, : -2 * gap]) * np.sqrt(means[:, :, 2 * gap :])
        np.maximum(means[:, :, gap:-gap], between, out=means[:, :, gap:-gap])
    # A far more probable bin is lent less, or it would take most of the draws.
    shares = masses[:, :, 1:] / np.maximum(masses[:, :, :-1], 1e-300)
    from_right = means[:, :, 1:] * np.minimum(_NEIGHBOUR_SHARE, shares)
    from_left = means[:, :, :-1] / np.maximum(1 / _NEIGHBOUR_SHARE, shares)
    means[:, :, :-1] = np.maximum(means[:, :, :-1], from_right)
    means[:, :, 1:] = np.maximum(means[:, :, 1:], from_left)
    return means
