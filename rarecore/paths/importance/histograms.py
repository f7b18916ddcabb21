"""Laws of latent normals that reweigh bins: within a bin, a draw keeps the normal's own shape.

The slots of a step are independent. A *cell* is whatever the law depends on, such as a state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.jit.compiling import package_kernel
from rarecore.util.arrays import Flags, Floats, Integers

# Tuned. Bins of width w add a relative variance of about (shift * w)^2 / 12 to each draw, and
# narrower ones cost more to learn. benchmarks/user_models.py checks the total.
_BIN_WIDTH = 1 / 3
# The last edge, beyond which lies a probability of 2e-22. No rarer single draw is sought.
_LAST_EDGE = 29 * _BIN_WIDTH
# The inner edges of the bins of a draw on which the next state depends continuously
REGULAR_EDGES = np.arange(-_LAST_EDGE, _LAST_EDGE + _BIN_WIDTH / 2, _BIN_WIDTH)


@dataclass(frozen=True)
class Bins:
    """A partition of the real line for each cell and slot. Equal partitions are held once.

    Attributes:
        edges: A row for each partition, which starts with -inf and is padded with inf.
        masses: The normal probability of each of its bins, which is 0 for the padding.
        rows: The partition of each cell and slot.
    """

    edges: Floats
    masses: Floats
    rows: Integers

    @staticmethod
    def of(inner_edges: Sequence[Floats], rows: Integers) -> "Bins":
        """Return the bins between these sorted, finite edges."""
        edges = np.full((len(inner_edges), max(map(len, inner_edges)) + 2), np.inf)
        edges[:, 0] = -np.inf
        for row, inner in zip(edges, inner_edges, strict=True):
            row[1 : len(inner) + 1] = inner
        _, low, high = _tail_form(edges[:, :-1], edges[:, 1:])
        return Bins(edges, high - low, rows)

    @property
    def cell_masses(self) -> Floats:
        """The probability of each bin, by cell and slot."""
        return self.masses[self.rows]

    @property
    def counts(self) -> list[int]:
        """The most bins that any cell has, for each slot."""
        return (self.masses > 0).sum(axis=1)[self.rows].max(axis=0).tolist()

    def quantiles(self, rows: Integers, bins: Integers, fractions: Floats) -> Floats:
        """Return the normals that lie these fractions of the mass into these bins."""
        sign, low, high = _tail_form(self.edges[rows, bins], self.edges[rows, bins + 1])
        return sign * special.ndtri((low + fractions * (high - low)).clip(1e-300, 1 - 2.0**-53))


def _tail_form(left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
    """Mirror the positive bins, since Phi rounds to 1. Return the sign, and Phi at both ends."""
    is_positive = left >= 0
    low = special.ndtr(np.where(is_positive, -right, left))
    high = special.ndtr(np.where(is_positive, -left, right))
    return np.where(is_positive, -1.0, 1.0), low, high


@dataclass(frozen=True)
class Histograms:
    """A law for each cell.

    Attributes:
        bins: Its partitions.
        ratios: Its density over the normal's, by cell, slot and bin. They are positive.
        floors: The least ratio of each cell and slot. With that probability a draw is left plain.
    """

    bins: Bins
    ratios: Floats
    floors: Floats

    @staticmethod
    def of(bins: Bins, values: Floats, plain_share: float | Floats) -> "Histograms":
        """Return the laws whose ratios are proportional to the values, mixed with the normal."""
        masses = bins.cell_masses
        totals = (masses * values).sum(axis=2, keepdims=True)
        ratios = np.divide(values, totals, out=np.ones(masses.shape), where=totals > 0)
        ratios = plain_share + (1 - plain_share) * ratios
        return Histograms(bins, ratios, ratios.min(axis=2, where=masses > 0, initial=1.0))

    def redraw(self, cells: Integers, z: Floats, chosen: Flags, rng: np.random.Generator) -> None:
        """Turn the chosen rows of plain normals `z` into draws from their cells' laws, in place."""
        paths = np.flatnonzero(chosen)
        cells = cells[paths]
        uniforms = rng.random((len(paths), z.shape[1]))
        bins = _pick_bins(
            self.bins.masses, self.bins.rows, self.ratios, self.floors, cells, uniforms
        )
        index, slots = np.nonzero(bins >= 0)
        rows = self.bins.rows[cells[index], slots]
        fractions = rng.random(len(index))
        z[paths[index], slots] = self.bins.quantiles(rows, bins[index, slots], fractions)

    def log_ratios(self, cells: Integers, z: Floats) -> tuple[Floats, Integers]:
        """Return the log of each row's density over the normal's, and its most favoured draw.

        That draw is given as `slot * number of bins + bin`.
        """
        return _log_ratios(self.bins.edges, self.bins.rows, self.ratios, cells, z)


@package_kernel
def _pick_bins(
    masses: Floats,
    rows: Integers,
    ratios: Floats,
    floors: Floats,
    cells: Integers,
    uniforms: Floats,
) -> Integers:
    """Return the bin of each draw by inversion, or -1 if the draw is to stay plain."""
    bins = np.full(uniforms.shape, -1)
    for path, cell in enumerate(cells):
        for slot in range(uniforms.shape[1]):
            floor = floors[cell, slot]
            left = uniforms[path, slot] - floor
            for index in range(masses.shape[1]):
                if left < 0:
                    break
                excess = masses[rows[cell, slot], index] * (ratios[cell, slot, index] - floor)
                if excess > 0:
                    bins[path, slot] = index
                    left -= excess
    return bins


@package_kernel
def _log_ratios(
    edges: Floats, rows: Integers, ratios: Floats, cells: Integers, z: Floats
) -> tuple[Floats, Integers]:
    """Find each draw's bin by bisection, and multiply the ratios of a row's draws."""
    n_bins = ratios.shape[2]
    log_ratios = np.zeros(len(z))
    favoured = np.zeros(len(z), np.int64)
    for path, cell in enumerate(cells):
        product = 1.0
        greatest = 0.0
        for slot in range(z.shape[1]):
            row = rows[cell, slot]
            low = 0
            width = n_bins
            while width > 1:
                half = width // 2
                low += half * (edges[row, low + half] <= z[path, slot])
                width -= half
            ratio = ratios[cell, slot, low]
            if ratio > greatest:
                greatest = ratio
                favoured[path] = slot * n_bins + low
            product *= ratio
            if not 1e-100 < product < 1e100:  # One logarithm serves many slots, short of overflow.
                log_ratios[path] += math.log(product)
                product = 1.0
        log_ratios[path] += math.log(product)
    return log_ratios, favoured
