"""Look for regions to which the score does not lead.

Explorers ignore the score. Most are normals scaled until any half-space as likely as the estimate
holds one in forty, whatever the dimension, and the others go out along each input. Those that hit
where the mixture does not reach then sink, by Markov chains, to where their region is likeliest.

No estimate rests on them, so a model that fails so far out only loses those explorers. A
simulator's failure may do more harm than that, so it is sent no further than scouts go.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.run import Run
from rarecore.inputs.univariate.distribution import quietly
from rarecore.stats.covariance import orthonormal
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.missed_regions import TailProposal
from rarecore.vectors.importance.mixture.clusters import large
from rarecore.vectors.importance.mixture.gaussians import Gaussians
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
from rarecore.vectors.problems.base import VectorProblem

_EXPLORERS_A_CHAIN, _MOVES, _KEPT_MOVES = 8, 40, 12
# In log probability: how much rarer than the estimate a region is still looked for, and how far
# over the estimate a point's weight must be for the point to be new.
_BEYOND, _NEW = math.log(1e3), math.log(50)
_LOG_UNKNOWN = math.log(1e-14)


@dataclass(frozen=True)
class _Batch:
    size: int
    known: Gaussians | None
    log_mass: float
    stream: Stream


def explore(
    run: Run[VectorProblem], size: int, known: Gaussians | None, log_mass: float, stream: Stream
) -> ParticleSet:
    """Points that count, and that the law `known` would seldom draw. There may be none.

    `log_mass` is the answer so far, or NaN.
    """
    return run.map(_explore, [_Batch(size, known, log_mass, stream)])[0]


def _explore(problem: VectorProblem, batch: _Batch) -> ParticleSet:
    rng = batch.stream.generator()
    if not problem.is_simulator:
        problem = problem.with_evaluators([replace(f, lenient=True) for f in problem.evaluators])
    # The law's broad part draws any point that is far enough out, but not the point it sinks to.
    whole, batch = batch, replace(batch, known=batch.known and batch.known.local)
    latent = _explorers(problem, batch, rng)
    heights, calls = _heights(problem, latent), len(latent)
    excess = _excess(problem, batch, latent, heights)
    rows = rng.permutation(np.flatnonzero(excess > _NEW))
    if batch.known and 2 * len(batch.known.directions) < latent.shape[1]:
        # Those that hit whatever they are in all the other directions are nothing new.
        held, redrawn = (
            orthonormal(batch.known.directions),
            problem.distribution.draw_latent(len(rows), rng),
        )
        redrawn += (latent[rows] - redrawn) @ held.T @ held
        new_heights, calls = _heights(problem, redrawn), calls + len(rows)
        kept = problem.log_potential(new_heights) > problem.log_potential(heights[rows]) - 1
        latent[rows[kept]], heights[rows[kept]] = redrawn[kept], new_heights[kept]
        rows = rows[_excess(problem, batch, latent[rows], heights[rows]) > _NEW]
    rows = rows[: max(batch.size // _EXPLORERS_A_CHAIN, 1)]
    latent, heights = latent[rows], heights[rows]
    steps, trail = np.full((len(rows), 1), 0.4), list[tuple[Floats, Floats]]()
    for move in range(_MOVES if len(rows) else 0):
        latent, heights, steps = _sunk(problem, latent, heights, steps, move, rng)
        calls += len(latent)
        trail = [*trail[1 - _KEPT_MOVES :], (latent, heights)]
        if move % 10 == 9:  # Those that have joined a known region are done.
            new = _excess(problem, batch if move + 1 < _MOVES else whole, latent, heights) > _NEW
            latent, heights, steps = latent[new], heights[new], steps[new]
            trail = [(points[new], values[new]) for points, values in trail]
        if not len(latent):
            break
    if trail:
        latent, heights = map(np.concatenate, zip(*trail, strict=True))
    return ParticleSet(latent, heights, problem.evaluation_cost(calls))


def _explorers(problem: VectorProblem, batch: _Batch, rng: np.random.Generator) -> Floats:
    dimension, size = problem.distribution.latent_ndim, batch.size
    has_scale = batch.log_mass < math.inf and problem.is_probability
    depth = -min(batch.log_mass, 0.0) if has_scale else -_LOG_UNKNOWN
    if problem.is_simulator:
        return TailProposal(dimension, depth + math.log(10)).draw(size, rng)
    reach = math.sqrt(2 * (depth + _BEYOND))
    probes = max(min(size // 2, 8 * dimension), 2 * dimension)
    latent = rng.standard_normal((size + probes, dimension))
    ends = np.arange(probes) % (2 * dimension)
    lengths = reach * np.where(np.arange(probes) < 2 * dimension, 1, rng.uniform(0.7, 1, probes))
    latent[np.arange(probes), ends // 2] = np.where(ends % 2, lengths, -lengths)
    latent[probes:] *= np.maximum(reach * rng.uniform(0.25, 0.6, (size, 1)), 1)
    return latent.clip(-reach, reach)


def _heights(problem: VectorProblem, latent: Floats) -> Floats:
    """NaN where the model fails."""
    try:
        return quietly(lambda points: problem.heights(points, problem.score_kind_for(None)), latent)
    except Exception:
        if problem.is_simulator:
            raise
        return np.full(len(latent), np.nan)


def _excess(problem: VectorProblem, batch: _Batch, latent: Floats, heights: Floats) -> Floats:
    """The logarithm of each point's weight over the answer."""
    logs = problem.log_potential(heights)
    counts, excess = logs > -np.inf, np.full(len(logs), -np.inf)
    excess[counts] = (
        logs[counts] - batch.known.log_ratios(latent[counts]) - batch.log_mass
        if batch.known
        else np.inf
    )
    return excess


def _sunk(
    problem: VectorProblem,
    latent: Floats,
    heights: Floats,
    steps: Floats,
    move: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """A move of each chain, by its own step. Every third redraws all but some large inputs."""
    noise, redraws = rng.standard_normal(latent.shape), move % 3 == 2
    if redraws:
        sizes = abs(latent)
        least = np.maximum(large(latent.shape[1]), sizes.max(axis=1, keepdims=True) / 2)
        proposed = np.where((sizes > least) & (rng.random(sizes.shape) < 0.7), latent, noise)
    else:
        proposed = (latent + steps * noise) / np.hypot(1, steps)
    new_heights = _heights(problem, proposed)
    gains = problem.log_potential(new_heights) - problem.log_potential(heights)
    taken = (gains > -rng.standard_exponential(len(gains)))[:, np.newaxis]
    if not redraws:
        steps = np.minimum(steps * np.where(taken, 1.3, 0.87), 1.0)
    return np.where(taken, proposed, latent), np.where(taken[:, 0], new_heights, heights), steps
