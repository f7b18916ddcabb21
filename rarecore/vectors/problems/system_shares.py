"""How a system's failures divide among its parts and its cut sets, with standard errors."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rarecore.util.arrays import Flags, Floats, Integers, Table
from rarecore.vectors.problems.structures import Structure

# Tuned: the number of fractions that are held at once. With thousands of cut sets, those of a whole
# run would take gigabytes. test_system_event.py checks that the blocks add up.
_NUMBERS_PER_BLOCK = 2**20


@dataclass(frozen=True)
class SystemShares:
    """Sums over a run's weighted hits, from which the shares and their errors follow.

    The hits that have one origin, such as a particle's descendants, form a group, and the groups
    are independent. With a group's weight w, and the amount a of it that counts for some part,

        share = sum(a) / sum(w)
        variance = sum((a - share * w)^2) / sum(w)^2

    Each array has an entry for w itself, then one for each part, and then one for each cut set.

    Attributes:
        log_scale: The weights are in units of `exp(log_scale)`.
        sums: The sum of a.
        squares: The sum of a^2.
        products: The sum of a * w.
    """

    log_scale: float
    sums: Floats
    squares: Floats
    products: Floats

    @staticmethod
    def from_hits(
        structure: Structure, has_failed: Flags, log_weights: Floats, origins: Integers
    ) -> "SystemShares":
        """Sum over hits, of which `has_failed` says which parts have failed at each."""
        n_columns = structure.n_parts + len(structure.cut_sets)
        n_blocks = math.ceil(len(origins) * n_columns / _NUMBERS_PER_BLOCK)
        blocks = np.unique(origins, return_inverse=True)[1] % n_blocks  # No group is cut in two.
        first, *others = (
            SystemShares._from_block(structure, has_failed[rows], log_weights[rows], origins[rows])
            for rows in (blocks == block for block in np.unique(blocks))
        )
        return sum(others, first)

    @staticmethod
    def _from_block(
        structure: Structure, has_failed: Flags, log_weights: Floats, origins: Integers
    ) -> "SystemShares":
        """Sum over so few hits that a number for each of them and each cut set fits in memory."""
        log_scale = float(log_weights.max())
        holds = structure.failed_cut_sets(has_failed)
        counts = np.maximum(holds.sum(axis=1, keepdims=True), 1)  # Rounding may leave none.
        fractions = np.column_stack([np.ones(len(holds)), has_failed, holds / counts])
        _, groups = np.unique(origins, return_inverse=True)
        weights = np.exp(log_weights - log_scale)
        amounts = sparse.csr_array((weights, (groups, np.arange(len(groups))))) @ fractions
        products = amounts[:, :1] * amounts
        return SystemShares(log_scale, amounts.sum(0), (amounts**2).sum(0), products.sum(0))

    def __add__(self, other: "SystemShares") -> "SystemShares":
        """Return the sums over both sets of hits, which must have no origin in common."""
        log_scale = max(self.log_scale, other.log_scale)
        own_factor = math.exp(self.log_scale - log_scale)
        other_factor = math.exp(other.log_scale - log_scale)
        return SystemShares(
            log_scale,
            own_factor * self.sums + other_factor * other.sums,
            own_factor**2 * self.squares + other_factor**2 * other.squares,
            own_factor**2 * self.products + other_factor**2 * other.products,
        )

    def table(self, structure: Structure) -> Table:
        """Return the result's table "system". It has no cut sets if they are too many to list."""
        total = self.sums[0]
        shares = self.sums / total
        residuals = self.squares - 2 * shares * self.products + shares**2 * self.squares[0]
        # Groups that all agree do not prove an error of 0: one more might have differed.
        one_group = self.squares[0] / total**2
        errors = np.sqrt(np.maximum(residuals / total**2, one_group**2))

        parts = slice(1, 1 + structure.n_parts)
        table = {"part_share": shares[parts], "part_share_error": errors[parts]}
        if structure.cut_sets:
            table["cut_set_share"] = shares[parts.stop :]
            table["cut_set_share_error"] = errors[parts.stop :]
        return table
