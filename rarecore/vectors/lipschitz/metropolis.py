"""The masses of a tree's cells under a density, by section 4 of Bernard et al. (2022).

Independent Metropolis chains in each cell that was split tell its children's shares, and a leaf's
mass is the product of those above it. Beyond the paper, probes first decide three things for each
cell. Its chains are as many as its part in the answer deserves, and as long as its density needs.
A child so unlikely that no chain would end there is made likelier by a known factor.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.core.run import Run
from rarecore.util.arrays import Floats, Integers
from rarecore.util.streams import Stream
from rarecore.vectors.lipschitz.tree import Cells, Grid
from rarecore.vectors.problems.events import StaticEvent

# The distance from its law, in total variation, at which a chain ends
_MIXED = 1e-4
_MOST_MOVES, _USUAL_MOVES = 5000, 50
# For each child: the fewest probes or chains, and the fewest chains where a child is favoured
_FEWEST, _FEWEST_FAVOURING = 4, 50
# If a child has less than this part of an equal share, all below an equal share are raised to it.
_UNLIKELY = 0.1
_BATCH = 2**15


@dataclass(frozen=True)
class Layer:
    """The cells of one depth that were split, with a column for each child.

    Attributes:
        calls: The call at each one's centre, in rising order; -1 for the whole box.
        log_shares: Each child's share of its parent's mass.
        counts: The chains that ended in each child.
        doubts: A bound on how far the chains are from their law, by the points that they tried.
    """

    cells: Cells
    calls: Integers
    log_shares: Floats
    counts: Floats
    doubts: Floats


@dataclass(frozen=True)
class Weighed:
    """A set of leaves: its mass, the relative error of that, and each split cell's part in it."""

    log_mass: float
    relative_error: float
    parts: list[Floats]


@dataclass(frozen=True)
class _Batch:
    """Each cell gets `chains` of them, on the density over `exp(log_factors)` of the child."""

    grid: Grid
    cells: Cells
    chains: Integers
    moves: Integers
    log_factors: Floats
    stream: Stream

    @property
    def owners(self) -> Integers:
        """The row of each chain's cell, the longest chains first."""
        rows = np.argsort(self.moves, kind="stable")[::-1]
        return rows.repeat(self.chains[rows])


def estimate(
    run: Run[StaticEvent], grid: Grid, called: Cells, log_kept: Floats, samples: int
) -> list[Layer]:
    """The layers from the whole box down. `log_kept` is as for `weigh`, of the upper bound."""
    calls = np.unique(called.parents)
    split = Cells.join(Cells.whole(len(grid.low)), called)[calls + 1]
    probed, peaks = [], []
    for depth in range(split.depths.max() + 1):
        rows, width = split.depths == depth, len(grid.offsets(depth))
        probes = np.full(rows.sum(), max(samples // rows.sum(), 2 * _FEWEST * width))
        stream, plain = run.stream.child("probe", depth), np.zeros((rows.sum(), width))
        _, sums, tops = _spread(run, _Batch(grid, split[rows], probes, 0 * probes, plain, stream))
        probed.append(Layer(split[rows], calls[rows], _normalised(sums), plain + 1, plain[:, 0]))
        peaks.append((sums - np.log(probes)[:, np.newaxis], tops))
    parts = weigh(probed, called, log_kept, 0.0).parts
    layers = zip(probed, peaks, parts, strict=True)
    return [_refined(run, grid, layer, *peak, samples * part) for layer, peak, part in layers]


def _refined(
    run: Run[StaticEvent], grid: Grid, probed: Layer, means: Floats, tops: Floats, deserved: Floats
) -> Layer:
    width = means.shape[1]
    factors = np.minimum(probed.log_shares + math.log(width), 0)
    factors[factors == -np.inf] = 0
    factors[factors.min(axis=1) > math.log(_UNLIKELY)] = 0
    flatness = _flatness(means - factors, tops - factors)
    with np.errstate(divide="ignore"):  # With a margin, since probes miss a sharp peak's top
        needed = math.log(_MIXED) / np.log1p(-flatness * (1 + flatness) / 2)
    matters = deserved > 1e-3  # A cell that cannot move the answer is not worth long chains.
    moves = np.ceil(np.clip(abs(needed), 1, np.where(matters, _MOST_MOVES, 10))).astype(np.int64)
    fewest = width * np.where(factors.any(axis=1) & matters, _FEWEST_FAVOURING, _FEWEST)
    chains = np.maximum(deserved * np.minimum(_USUAL_MOVES / moves, 1), fewest).astype(np.int64)
    stream = run.stream.child("chains", int(probed.cells.depths[0]))
    counts, sums, tops = _spread(run, _Batch(grid, probed.cells, chains, moves, factors, stream))
    with np.errstate(divide="ignore"):
        log_shares = _normalised(np.log(counts) + factors)
    # The favours make each share a ratio. This takes off its bias, to first order.
    shares = np.exp(log_shares)
    each = shares / np.maximum(counts, 1)
    with np.errstate(divide="ignore"):
        log_shares += np.log1p(each - (shares * each).sum(axis=1, keepdims=True))
    flatness = _flatness(sums - np.log(chains * (moves + 1))[:, np.newaxis], tops)
    return Layer(probed.cells, probed.calls, log_shares, counts, (1 - flatness) ** moves)


def _flatness(log_means: Floats, log_tops: Floats) -> Floats:
    """The density's mean in a cell over its peak: the least chance that a move ends a start."""
    with np.errstate(invalid="ignore"):
        ratios = np.exp(np.logaddexp.reduce(log_means, axis=1) - log_tops.max(axis=1))
    return np.nan_to_num(ratios).clip(0, 1)


def _normalised(logs: Floats) -> Floats:
    """A cell in which the density was 0 everywhere is shared equally."""
    logs = np.where((logs == -np.inf).all(axis=1, keepdims=True), 0, logs)
    return logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)


def _spread(run: Run[StaticEvent], work: _Batch) -> tuple[Floats, Floats, Floats]:
    """By cell and child: the chains that end there, and the log sum and peak of what they tried."""
    owners = work.owners
    pieces = [
        np.unique(owners[start : start + _BATCH], return_counts=True)
        for start in range(0, len(owners), _BATCH)
    ]
    batches = [
        _Batch(
            work.grid,
            work.cells[rows],
            chains,
            work.moves[rows],
            work.log_factors[rows],
            work.stream.child(index),
        )
        for index, (rows, chains) in enumerate(pieces)
    ]
    counts = np.zeros(work.log_factors.shape)
    sums, tops = np.full((2, *counts.shape), -np.inf)
    for (rows, _), (count, total, top) in zip(pieces, run.map(_walk, batches), strict=True):
        counts[rows] += count
        sums[rows], tops[rows] = np.logaddexp(sums[rows], total), np.maximum(tops[rows], top)
    return counts, sums, tops


def _walk(event: StaticEvent, batch: _Batch) -> tuple[Floats, Floats, Floats]:
    rng, grid, factors = batch.stream.generator(), batch.grid, batch.log_factors
    owners = batch.owners  # Those still moving come first.
    corners, sides = grid.at(batch.cells, 0.0)[owners], grid.sides(batch.cells)[owners]
    halved = np.flatnonzero(grid.offsets(int(batch.cells.depths[0]))[-1])
    digits, moves = 2 ** np.arange(len(halved))[::-1], batch.moves[owners]
    logs, places = np.full(len(owners), -np.inf), np.zeros(len(owners), np.int64)
    sums, tops = np.zeros(factors.size), np.full(factors.size, -np.finfo(float).max)
    for move in range(moves[0] + 1):
        size = np.count_nonzero(moves >= move)
        shares = rng.random((size, len(grid.low)))
        tried = owners[:size] * factors.shape[1] + (shares[:, halved] >= 0.5) @ digits
        new = (
            event.distribution.log_density_ratios(corners[:size] + shares * sides[:size])
            - factors.flat[tried]
        )
        before = tops.copy()
        np.maximum.at(tops, tried, new)
        sums = sums * np.exp(before - tops) + np.bincount(
            tried, np.exp(new - tops[tried]), len(sums)
        )
        taken = np.flatnonzero(new > logs[:size] - rng.standard_exponential(size))
        logs[taken], places[taken] = new[taken], tried[taken]
    counts = np.bincount(places[logs > -np.inf], minlength=factors.size)
    with np.errstate(divide="ignore"):
        found = counts, np.log(sums) + tops, np.where(sums > 0, tops, -np.inf)
    return tuple(values.reshape(factors.shape) for values in found)  # type: ignore[return-value]


def log_masses(layers: list[Layer], called: Cells) -> Floats:
    """Of the cell of each call, and last of the whole box, which so has the index -1."""
    logs = np.zeros(len(called) + 1)
    for depth, layer in enumerate(layers):
        calls, places = _children(layer, called, depth)
        logs[calls] = logs[called.parents[calls]] + layer.log_shares[places]
    return logs


def weigh(layers: list[Layer], called: Cells, log_kept: Floats, log_uncalled: float) -> Weighed:
    """The leaves at which `log_kept`, by call, is 0 and not -inf; `log_uncalled` is for the rest.

    Theorem 4.4's double sum is a sum over the split cells: of each one's squared mass, times the
    variance among its children of the share that is kept. So it takes linear time.
    """
    masses, kept = log_masses(layers, called), np.append(log_kept, 0.0)
    terms, parts = [], list[Floats]()
    for depth, layer in reversed(list(enumerate(layers))):
        calls, places = _children(layer, called, depth)
        children = np.full(layer.log_shares.shape, log_uncalled)
        children[places] = kept[calls]
        held = layer.log_shares + children
        kept[layer.calls] = np.logaddexp.reduce(held, axis=1)
        parts.insert(0, masses[layer.calls] + kept[layer.calls])
        terms.append((masses[layer.calls, np.newaxis], held, layer))
    total, variance = float(kept[-1]), 0.0
    if total == -math.inf:
        return Weighed(total, 0.0, [np.zeros(len(part)) for part in parts])
    for above, held, layer in terms:
        own = np.exp(above + held - total)
        gaps = own - np.exp(layer.log_shares) * own.sum(axis=1, keepdims=True)
        chains = np.maximum(layer.counts.sum(axis=1, keepdims=True), 2)
        variance += float((gaps**2 / np.maximum(layer.counts, 1) * chains / (chains - 1)).sum())
    return Weighed(total, math.sqrt(variance), [np.exp(part - total) for part in parts])


def _children(
    layer: Layer, called: Cells, depth: int
) -> tuple[Integers, tuple[Integers, Integers]]:
    """The calls at the layer's children, and their rows and columns in it."""
    calls = np.flatnonzero(called.depths == depth + 1)
    return calls, (np.searchsorted(layer.calls, called.parents[calls]), called.slots[calls])
