"""Estimate P(child | cell) under a `Density`, by section 4 of Bernard et al. (2022).

In each cell that was split, independent Metropolis chains sample the density, with proposals that
are uniform on the cell. The fraction that ends in each child is the estimate. None of this calls
the score.

Beyond the paper, a pilot of uniform points first decides three things for each cell:

- The number of its chains, in proportion to its contribution to the upper bound.
- Their length. If the density's mean over the cell is the fraction r of its peak, then after m
  moves a chain is within (1 - r)^m of its target in total variation. Here r is called *flatness*.
- A *tilt* for each child so unlikely that no chain would end there. The chains sample the density
  divided by the tilt, and the child's count is multiplied by it, as in importance sampling.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.core.run import Run
from rarecore.util.arrays import Floats, Integers
from rarecore.util.streams import Stream
from rarecore.vectors.lipschitz.layers import Layer, sum_leaves
from rarecore.vectors.lipschitz.tree import Cells, Grid
from rarecore.vectors.problems.events import StaticEvent

# These are all tuned. benchmarks/costly_models.py checks the bounds' standard errors.

# A chain is made long enough to come this near to its target, in total variation.
_MIXING_TOLERANCE = 1e-4
# The limit on that length. If a cell needs more and it matters, the run warns.
_MAX_MOVES = 5000
# Where chains are longer than this there are fewer of them, so that a cell's cost stays bounded.
_MAX_MOVES_AT_FULL_COUNT = 50
# A cell whose contribution would earn it at most this many chains cannot move the answer, so its
# chains are kept short.
_NEGLIGIBLE_CHAINS = 1e-3
_MAX_MOVES_IF_NEGLIGIBLE = 10
# A cell's least number of chains for each child, without which a child's count would often be 0
_MIN_CHAINS = 4
_MIN_CHAINS_IF_TILTED = 50  # A tilted estimate is a ratio, whose bias falls with the chains.
_MIN_PILOT_POINTS = 8  # The same, for the pilot's points
# If some child has at most this fraction of an equal probability, the cell is tilted: every child
# with less than an equal probability is raised to it.
_UNLIKELY_FRACTION = 0.1
# The chains that share one random stream. Changing it changes seeded results.
_BATCH_SIZE = 2**15


@dataclass(frozen=True)
class _Chains:
    """The chains to run in some cells of one depth.

    Attributes:
        grid: The grid of the cells.
        cells: The cells.
        n_chains: The number of chains in each cell.
        n_moves: The number of moves of each cell's chains, after their uniform start.
        log_tilts: The logarithm of what the density is divided by, in each child of each cell.
        stream: The source of their random numbers.
    """

    grid: Grid
    cells: Cells
    n_chains: Integers
    n_moves: Integers
    log_tilts: Floats
    stream: Stream

    @property
    def cell_rows(self) -> Integers:
        """The row of each chain's cell, with the longest chains first."""
        rows = np.argsort(self.n_moves, kind="stable")[::-1]
        return rows.repeat(self.n_chains[rows])


def estimate_layers(
    run: Run[StaticEvent], grid: Grid, called: Cells, log_counted: Floats, samples: int
) -> list[Layer]:
    """Estimate P(child | cell) in every cell that was split, from the whole box down.

    Args:
        run: The run, whose problem's inputs are a `Density`.
        grid: The grid of the cells.
        called: The cells at whose centres the score was called.
        log_counted: The leaves of the upper bound, as for `sum_leaves`. The chains go where
            their mass is.
        samples: About how many pilot points, and how many chains, each depth gets.
    """
    calls = np.unique(called.parents)
    split = Cells.join(Cells.whole(len(grid.low)), called)[calls + 1]
    pilots = []
    means_and_peaks = []
    for depth in range(split.depths.max() + 1):
        rows = split.depths == depth
        n_cells = rows.sum()
        n_children = len(grid.offsets(depth))
        n_points = np.full(n_cells, max(samples // n_cells, _MIN_PILOT_POINTS * n_children))
        # A chain of no moves is one uniform point.
        no_moves = np.zeros(n_cells, np.int64)
        no_tilts = np.zeros((n_cells, n_children))
        stream = run.stream.child("probe", depth)  # "probe" names the pilot, and is a seed.
        points = _Chains(grid, split[rows], n_points, no_moves, no_tilts, stream)
        _, log_sums, log_peaks = _run_in_batches(run, points)
        # Only a pilot's conditional probabilities are used, not its counts or errors.
        counts = np.ones((n_cells, n_children))
        pilots.append(
            Layer(split[rows], calls[rows], _normalise(log_sums), counts, np.zeros(n_cells))
        )
        means_and_peaks.append((log_sums - np.log(n_points)[:, np.newaxis], log_peaks))

    contributions = sum_leaves(pilots, called, log_counted, log_uncalled=0.0).contributions
    by_depth = zip(pilots, means_and_peaks, contributions, strict=True)
    return [
        _estimate_layer(run, grid, pilot, log_means, log_peaks, samples * fractions)
        for pilot, (log_means, log_peaks), fractions in by_depth
    ]


def _estimate_layer(
    run: Run[StaticEvent],
    grid: Grid,
    pilot: Layer,
    log_means: Floats,
    log_peaks: Floats,
    allotted: Floats,
) -> Layer:
    """Choose one layer's tilts and chains from its pilot, and run them.

    Args:
        run: The run.
        grid: The grid of the cells.
        pilot: The layer as the pilot found it.
        log_means: Each child's part of the mean density over its cell, in the pilot.
        log_peaks: The greatest log density that the pilot found in each child.
        allotted: The number of chains that each cell's contribution earns it.
    """
    n_children = log_means.shape[1]
    log_tilts = _choose_tilts(pilot.log_conditionals)

    flatness = _flatness(log_means - log_tilts, log_peaks - log_tilts)
    # The pilot misses the top of a sharp peak, so the flatness is lowered by up to a half.
    with np.errstate(divide="ignore"):
        needed = math.log(_MIXING_TOLERANCE) / np.log1p(-flatness * (1 + flatness) / 2)
    matters = allotted > _NEGLIGIBLE_CHAINS
    max_moves = np.where(matters, _MAX_MOVES, _MAX_MOVES_IF_NEGLIGIBLE)
    n_moves = np.ceil(np.clip(abs(needed), 1, max_moves)).astype(np.int64)
    is_tilted = log_tilts.any(axis=1)
    min_chains = n_children * np.where(is_tilted & matters, _MIN_CHAINS_IF_TILTED, _MIN_CHAINS)
    affordable = allotted * np.minimum(_MAX_MOVES_AT_FULL_COUNT / n_moves, 1)
    n_chains = np.maximum(affordable, min_chains).astype(np.int64)

    stream = run.stream.child("chains", int(pilot.cells.depths[0]))
    chains = _Chains(grid, pilot.cells, n_chains, n_moves, log_tilts, stream)
    counts, log_sums, log_peaks = _run_in_batches(run, chains)
    log_conditionals = _estimate_conditionals(counts, log_tilts)
    n_proposed = n_chains * (n_moves + 1)
    flatness = _flatness(log_sums - np.log(n_proposed)[:, np.newaxis], log_peaks)
    return Layer(pilot.cells, pilot.calls, log_conditionals, counts, (1 - flatness) ** n_moves)


def _choose_tilts(log_conditionals: Floats) -> Floats:
    """Return the log tilts that raise each cell's unlikely children to an equal probability."""
    log_tilts = np.minimum(log_conditionals + math.log(log_conditionals.shape[1]), 0)
    log_tilts[log_tilts == -np.inf] = 0  # The pilot found no density there to raise.
    log_tilts[log_tilts.min(axis=1) > math.log(_UNLIKELY_FRACTION)] = 0
    return log_tilts


def _estimate_conditionals(counts: Floats, log_tilts: Floats) -> Floats:
    """Return the logarithm of P(child | cell), from the chains that ended in each child."""
    with np.errstate(divide="ignore"):
        logs = _normalise(np.log(counts) + log_tilts)
        # With tilts each probability is a self-normalised ratio. This removes its first-order bias.
        conditionals = np.exp(logs)
        weights = conditionals / np.maximum(counts, 1)  # Of one chain in each child
        return logs + np.log1p(weights - (conditionals * weights).sum(axis=1, keepdims=True))


def _flatness(log_means: Floats, log_peaks: Floats) -> Floats:
    """Return the density's mean over each cell divided by its peak, from those of the children."""
    with np.errstate(invalid="ignore"):
        ratios = np.exp(np.logaddexp.reduce(log_means, axis=1) - log_peaks.max(axis=1))
    return np.nan_to_num(ratios).clip(0, 1)


def _normalise(logs: Floats) -> Floats:
    """Turn each row of log weights into log probabilities, which are equal if no weight is left."""
    logs = np.where((logs == -np.inf).all(axis=1, keepdims=True), 0, logs)
    return logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)


def _run_in_batches(run: Run[StaticEvent], chains: _Chains) -> tuple[Floats, Floats, Floats]:
    """Return what `_run_chains` would, computed in batches through the run's map."""
    cell_rows = chains.cell_rows
    pieces = [
        np.unique(cell_rows[start : start + _BATCH_SIZE], return_counts=True)
        for start in range(0, len(cell_rows), _BATCH_SIZE)
    ]
    batches = [
        _Chains(
            chains.grid,
            chains.cells[rows],
            n_chains,
            chains.n_moves[rows],
            chains.log_tilts[rows],
            chains.stream.child(index),
        )
        for index, (rows, n_chains) in enumerate(pieces)
    ]
    counts = np.zeros(chains.log_tilts.shape)
    log_sums = np.full(counts.shape, -np.inf)
    log_peaks = np.full(counts.shape, -np.inf)
    outputs = run.map(_run_chains, batches)
    for (rows, _), (new_counts, new_sums, new_peaks) in zip(pieces, outputs, strict=True):
        counts[rows] += new_counts
        log_sums[rows] = np.logaddexp(log_sums[rows], new_sums)
        log_peaks[rows] = np.maximum(log_peaks[rows], new_peaks)
    return counts, log_sums, log_peaks


def _run_chains(event: StaticEvent, chains: _Chains) -> tuple[Floats, Floats, Floats]:
    """Run independence Metropolis chains, whose proposals are uniform on their cells.

    Returns:
        For each cell and child: the number of chains that end there, and the logarithms of the sum
        and of the maximum of the tilted density over the points that were proposed there.
    """
    rng = chains.stream.generator()
    grid = chains.grid
    log_tilts = chains.log_tilts
    cell_rows = chains.cell_rows  # Sorted by length, so the chains still moving are the first ones.
    n_moves = chains.n_moves[cell_rows]
    corners = grid.at(chains.cells, 0.0)[cell_rows]
    sides = grid.sides(chains.cells)[cell_rows]
    # A child's slot is a binary number, with one digit for each side that is halved.
    halved = np.flatnonzero(grid.offsets(int(chains.cells.depths[0]))[-1])
    digit_values = 2 ** np.arange(len(halved))[::-1]

    # A proposal does not depend on the present point, so a chain keeps only its log density and its
    # child, as a flat index into `log_tilts`.
    log_densities = np.full(len(cell_rows), -np.inf)
    children = np.zeros(len(cell_rows), np.int64)
    sums = np.zeros(log_tilts.size)  # In units of exp(log_peaks)
    log_peaks = np.full(log_tilts.size, -np.finfo(float).max)  # With -inf, differences are NaN.
    for move in range(n_moves[0] + 1):
        size = np.count_nonzero(n_moves >= move)
        fractions = rng.random((size, len(grid.low)))
        slots = (fractions[:, halved] >= 0.5) @ digit_values
        proposed = cell_rows[:size] * log_tilts.shape[1] + slots
        points = corners[:size] + fractions * sides[:size]
        new_logs = event.distribution.log_density_ratios(points) - log_tilts.flat[proposed]

        old_peaks = log_peaks.copy()
        np.maximum.at(log_peaks, proposed, new_logs)
        new_sums = np.bincount(proposed, np.exp(new_logs - log_peaks[proposed]), len(sums))
        sums = sums * np.exp(old_peaks - log_peaks) + new_sums

        accepted = np.flatnonzero(new_logs > log_densities[:size] - rng.standard_exponential(size))
        log_densities[accepted] = new_logs[accepted]
        children[accepted] = proposed[accepted]

    counts = np.bincount(children[log_densities > -np.inf], minlength=log_tilts.size)
    with np.errstate(divide="ignore"):
        found = counts, np.log(sums) + log_peaks, np.where(sums > 0, log_peaks, -np.inf)
    return tuple(values.reshape(log_tilts.shape) for values in found)  # type: ignore[return-value]
