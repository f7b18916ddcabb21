"""The *mode search*: look for regions of the optimal density to which the score does not lead.

It scatters points far out in the latent space, without regard to the score. A hit is *new* if the
known mixture would give it a weight far above the answer, which means that the mixture would too
seldom draw it. From each new hit, a Markov chain on the optimal density drifts toward the mode of
its region. The last states of the chains that are still new are the search's result.

A hit that is far out can seem known though its chain would end in a new region, as where k of n
parts must fail. So a *thorough* search scatters more points, starts chains from any hits, and
judges them only at their ends.

No estimate rests on these points, so a model that fails so far out only loses them. A simulator's
failure may do more harm, so it is sent no further than by the missed-region test.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.run import Run
from rarecore.stats.covariance import orthonormalise
from rarecore.util.arrays import Flags, Floats
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.missed_regions import LOG_TAIL_MARGIN, TailProposal
from rarecore.vectors.importance.mixture.clusters import FEW_INPUTS
from rarecore.vectors.importance.mixture.gaussians import GaussianMixture
from rarecore.vectors.importance.mixture.search_chains import (
    Chains,
    answer_log_range,
    search_reach,
    try_heights,
)
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
from rarecore.vectors.problems.base import VectorProblem

# Where the points are scattered.
# Tuned: the standard deviations of the scaled normals, as fractions of the reach. They put about
# one point in forty into any half-space that is as likely as the answer, whatever the dimension.
_SCALE_RANGE = (0.25, 0.6)
# Tuned: the limit on the points along each half-axis. The first goes out to the whole reach, and
# the others to a fraction of it in this range, in case the event ends before that.
_MAX_POINTS_PER_HALF_AXIS = 4
_AXIS_LENGTH_RANGE = (0.7, 1)
# Tuned: a thorough search scatters this many times the points. With fewer, it too seldom hits a
# region in which several limits are passed at once, as in `parallel` of benchmarks/drawn.py.
_THOROUGH_SIZE_FACTOR = 8

# Which hits are new.
# Tuned: a new hit's weight exceeds the answer by this much, in logarithms. With less, the outskirts
# of the known regions would count as new ones.
_MIN_LOG_EXCESS = math.log(50)
# Tuned: a redrawn point stands for the original unless its log potential is lower by this much.
_MAX_LOG_POTENTIAL_LOSS = 1

# The chains.
# Tuned: there is at most one chain for this many points of the search, which limits the cost.
_POINTS_PER_CHAIN = 8
# Tuned: the moves of a chain. With fewer it would end far from its mode, and misplace a Gaussian.
_N_MOVES = 40
# Tuned: chains that find no gradient drift slowly, so those that still seem new make this many.
# Otherwise the outskirts of a known region would pass for new ones, as on `portfolio_loss` in
# benchmarks/static_speed.py, and each would enlarge every later round.
_N_MOVES_IF_FLAT = 100
# Tuned: the last states that are kept of each chain. Earlier ones are still drifting.
_N_KEPT_STATES = 12
# Tuned: after this many moves, chains that have entered a known region are dropped, to save their
# cost. It must divide both numbers of moves.
_MOVES_PER_CHECK = 10
# Tuned: one move in this many redraws all but some extreme coordinates.
_MOVES_PER_REDRAW = 3
# Tuned: gradients are taken, once for each check, only up to this dimension. Beyond, they would
# cost more memory and calls than the rest of the fit.
_MAX_GRADIENT_INPUTS = 1000
# Tuned: gradients and thorough searches are only for budgets of which they take this fraction at
# most. Otherwise a small budget would go to the search, and leave nothing for the estimate.
_BUDGET_FRACTION = 0.1


@dataclass(frozen=True)
class _Search:
    """One mode search, which is a single batch. `search_modes` describes the attributes."""

    size: int
    known: GaussianMixture | None
    log_mass: float
    stream: Stream
    budget: int
    proposal: Proposal | None
    is_thorough: bool


def search_modes(
    run: Run[VectorProblem],
    size: int,
    known: GaussianMixture | None,
    log_mass: float,
    budget: int,
    proposal: Proposal | None,
    is_thorough: bool,
) -> ParticleSet:
    """Return hits near modes that the mixture would seldom draw, with the cost. There may be none.

    Args:
        run: Its problem is the one to search, and its stream is the search's own.
        size: The number of scattered points, not counting those along the axes.
        known: The mixture so far. If it is None, every hit is new.
        log_mass: The logarithm of the answer so far, or NaN.
        budget: The evaluations that are left, which say what the search can afford.
        proposal: What is sampled, if that has more components than `known`.
        is_thorough: Whether to search thoroughly, if the budget allows.
    """
    n_scored = _THOROUGH_SIZE_FACTOR * size + _max_scored(run.problem, size // _POINTS_PER_CHAIN)
    is_thorough = is_thorough and _is_affordable(run.problem, n_scored, budget)
    search = _Search(size, known, log_mass, run.stream, budget, proposal, is_thorough)
    [found] = run.map(_search, [search])
    return found


def _search(problem: VectorProblem, search: _Search) -> ParticleSet:
    """Scatter the points, and run a chain from each of the new hits."""
    rng = search.stream.generator()
    if not problem.is_simulator:
        problem = problem.with_lenient_calls()
    # The wide components cover any point that is far enough out, but not the mode that its chain
    # would reach. So they are left out until the chains' last check.
    known = search.known.without_broad if search.known else None
    local = replace(search, known=None if search.is_thorough else known, proposal=None)
    latent, heights, n_scored = _find_starts(problem, local, rng)
    chains = Chains.start(latent, heights)
    can_afford = _is_affordable(problem, _max_scored(problem, len(latent)), search.budget)
    uses_gradients = can_afford and FEW_INPUTS < latent.shape[1] <= _MAX_GRADIENT_INPUTS

    recent: list[tuple[Floats, Floats]] = []
    n_moves = _N_MOVES
    move = 0
    while move < n_moves and len(chains.latent):
        move += 1
        redraws = move % _MOVES_PER_REDRAW == 0
        if uses_gradients:
            if move % _MOVES_PER_CHECK == 1:
                chains, n_probed = chains.take_gradients(problem, rng)
                n_scored += n_probed
                if move == 1 and chains.are_mostly_flat:
                    n_moves = _N_MOVES_IF_FLAT
            chains = (chains.redraw_inactive if redraws else chains.move_across)(problem, rng)
            n_scored += len(chains.latent)
        chains = chains.redraw(problem, rng) if redraws else chains.move(problem, rng)
        n_scored += len(chains.latent)
        recent = [*recent, (chains.latent, chains.heights)][-_N_KEPT_STATES:]
        if move % _MOVES_PER_CHECK == 0:
            is_new = _are_new(problem, search if move >= _N_MOVES else local, *recent[-1])
            chains = chains.select(is_new)
            recent = [(points[is_new], values[is_new]) for points, values in recent]
    if recent:
        latent, heights = map(np.concatenate, zip(*recent, strict=True))
    return ParticleSet(latent, heights, problem.evaluation_cost(n_scored))


def _max_scored(problem: VectorProblem, n_chains: int) -> int:
    """Return about the most points that so many chains can score, with their gradients."""
    n_gradients = _N_MOVES // _MOVES_PER_CHECK
    return n_chains * (2 * _N_MOVES + n_gradients * problem.distribution.latent_ndim)


def _is_affordable(problem: VectorProblem, n_scored: int, budget: int) -> bool:
    """Return whether scoring so many points takes only a small part of the budget."""
    return problem.evaluation_cost(n_scored) <= _BUDGET_FRACTION * budget


def _find_starts(
    problem: VectorProblem, search: _Search, rng: np.random.Generator
) -> tuple[Floats, Floats, int]:
    """Return the new hits from which chains start, their heights, and how many were scored."""
    latent = _scatter(problem, search, rng)
    heights = try_heights(problem, latent)
    n_scored = len(latent)
    rows = rng.permutation(np.flatnonzero(_are_new(problem, search, latent, heights)))

    known = search.known
    if known and 2 * len(known.directions) < latent.shape[1]:
        # A hit of a known region can seem new only because it is far out in the many directions
        # that do not matter. Redraw those: if it still hits, judge the redrawn point instead.
        basis = orthonormalise(known.directions)
        redrawn = problem.distribution.draw_latent(len(rows), rng)
        redrawn += (latent[rows] - redrawn) @ basis.T @ basis
        redrawn_heights = try_heights(problem, redrawn)
        n_scored += len(rows)
        min_log_potentials = problem.log_potential(heights[rows]) - _MAX_LOG_POTENTIAL_LOSS
        still_hits = problem.log_potential(redrawn_heights) > min_log_potentials
        latent[rows[still_hits]] = redrawn[still_hits]
        heights[rows[still_hits]] = redrawn_heights[still_hits]
        rows = rows[_are_new(problem, search, latent[rows], heights[rows])]
    rows = rows[: max(search.size // _POINTS_PER_CHAIN, 1)]
    return latent[rows], heights[rows], n_scored


def _scatter(problem: VectorProblem, search: _Search, rng: np.random.Generator) -> Floats:
    """Return latent points far out: some along each half-axis, and `size` scaled normals.

    No coordinate exceeds the search's reach.
    """
    dimension = problem.distribution.latent_ndim
    size = search.size * (_THOROUGH_SIZE_FACTOR if search.is_thorough else 1)
    log_range = answer_log_range(search.log_mass if problem.is_probability else math.nan)
    if problem.is_simulator:
        return TailProposal(dimension, log_range + LOG_TAIL_MARGIN).draw(size, rng)

    reach = search_reach(log_range)
    n_half_axes = 2 * dimension
    n_axial = max(min(size // 2, _MAX_POINTS_PER_HALF_AXIS * n_half_axes), n_half_axes)
    latent = rng.standard_normal((size + n_axial, dimension))

    rows = np.arange(n_axial)
    half_axes = rows % n_half_axes
    lengths = reach * np.where(rows < n_half_axes, 1, rng.uniform(*_AXIS_LENGTH_RANGE, n_axial))
    latent[rows, half_axes // 2] = np.where(half_axes % 2, lengths, -lengths)
    latent[n_axial:] *= np.maximum(reach * rng.uniform(*_SCALE_RANGE, (size, 1)), 1)
    return latent.clip(-reach, reach)


def _are_new(problem: VectorProblem, search: _Search, latent: Floats, heights: Floats) -> Flags:
    """Return which points are hits whose weight under the known mixture far exceeds the answer."""
    log_potentials = problem.log_potential(heights)
    is_hit = log_potentials > -np.inf
    if not search.known:
        return is_hit
    proposal = search.proposal or search.known
    log_weights = log_potentials[is_hit] - proposal.log_ratios(latent[is_hit])
    is_new = np.zeros(len(latent), np.bool_)
    is_new[is_hit] = log_weights - search.log_mass > _MIN_LOG_EXCESS
    return is_new
