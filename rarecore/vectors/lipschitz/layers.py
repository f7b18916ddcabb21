"""The masses of a tree's cells, with their errors, from estimates of P(child | cell).

A leaf's mass is the product of those conditional probabilities, from the whole box down.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.lipschitz.tree import Cells


@dataclass(frozen=True)
class Layer:
    """The cells of one depth that were split: a row for each, and a column for each child.

    Attributes:
        cells: The cells.
        calls: The index of the call at each one's centre, in rising order; -1 for the whole box.
        log_conditionals: The logarithm of P(child | cell).
        counts: The number of chains that ended in each child.
        mixing_errors: For each cell, a bound on its chains' distance from their target in total
            variation, by the flatness of the points that they proposed.
    """

    cells: Cells
    calls: Integers
    log_conditionals: Floats
    counts: Floats
    mixing_errors: Floats


@dataclass(frozen=True)
class LeafMass:
    """The total mass of a set of leaves.

    Attributes:
        log_mass: Its logarithm.
        relative_error: Its standard error over itself.
        contributions: For each layer, the fraction of the mass that lies in each of its cells.
    """

    log_mass: float
    relative_error: float
    contributions: list[Floats]


def called_log_masses(layers: list[Layer], called: Cells) -> Floats:
    """Return the log mass of each called cell, and last that of the whole box, at index -1."""
    logs = np.zeros(len(called) + 1)
    for depth, layer in enumerate(layers):
        calls, entries = _called_children(layer, called, depth)
        logs[calls] = logs[called.parents[calls]] + layer.log_conditionals[entries]
    return logs


def sum_leaves(
    layers: list[Layer], called: Cells, log_counted: Floats, log_uncalled: float
) -> LeafMass:
    """Return the total mass of a set of leaves, with its error.

    The variance is that of theorem 4.4 of Bernard et al. (2022). Its double sum over the leaves
    equals a single sum over the cells that were split, which takes linear time. Each adds its
    squared mass, times the variance among its children of the fraction that counts, divided by its
    number of chains.

    Args:
        layers: The conditional probabilities.
        called: The cells at whose centres the score was called.
        log_counted: For each call, 0 if its cell counts as a leaf, and -inf if it does not.
        log_uncalled: The same, for all the children that were never called.
    """
    log_cell_masses = called_log_masses(layers, called)
    # The fraction of each cell's mass that counts, filled in from the deepest layer to the box
    log_fractions = np.append(log_counted, 0.0)
    log_contributions: list[Floats] = []
    terms = []
    for depth, layer in reversed(list(enumerate(layers))):
        calls, entries = _called_children(layer, called, depth)
        log_child_fractions = np.full(layer.log_conditionals.shape, log_uncalled)
        log_child_fractions[entries] = log_fractions[calls]
        log_by_child = layer.log_conditionals + log_child_fractions
        log_fractions[layer.calls] = np.logaddexp.reduce(log_by_child, axis=1)
        log_contributions.insert(0, log_cell_masses[layer.calls] + log_fractions[layer.calls])
        terms.append((layer, log_by_child))
    log_total = float(log_fractions[-1])
    if log_total == -math.inf:
        return LeafMass(log_total, 0.0, [np.zeros(len(logs)) for logs in log_contributions])

    variance = 0.0  # Relative to the squared total
    for layer, log_by_child in terms:
        by_child = np.exp(log_cell_masses[layer.calls, np.newaxis] + log_by_child - log_total)
        gaps = by_child - np.exp(layer.log_conditionals) * by_child.sum(axis=1, keepdims=True)
        n_chains = np.maximum(layer.counts.sum(axis=1, keepdims=True), 2)
        variance += float((gaps**2 / np.maximum(layer.counts, 1) * n_chains / (n_chains - 1)).sum())
    contributions = [np.exp(logs - log_total) for logs in log_contributions]
    return LeafMass(log_total, math.sqrt(variance), contributions)


def _called_children(
    layer: Layer, called: Cells, depth: int
) -> tuple[Integers, tuple[Integers, Integers]]:
    """Return the indices of the calls at a layer's children, and their rows and columns in it."""
    calls = np.flatnonzero(called.depths == depth + 1)
    return calls, (np.searchsorted(layer.calls, called.parents[calls]), called.slots[calls])
