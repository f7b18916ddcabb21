"""Moves that make copies of a few points into nearly independent samples of the optimal density.

That density confines a few directions, which keeps every plain move short. A move that holds those
directions fixed can go far in all the others, and each way of guessing them is tried. An
integrand may shift the density without confining it, and gets moves about the points' mean too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from rarecore.core.run import Run, batch_slices
from rarecore.stats.covariance import Spectrum, orthonormal
from rarecore.util.arrays import Flags, Floats
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.conditional import FIRST_STEP, adapt_step_size
from rarecore.vectors.mcmc.line_move import slope_of
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

_KINDS = ("plain", "slope", "narrow", "narrow and mean", "centred")
# A kind of move is dropped once it gains less than this share of what the best does.
_WORTHWHILE = 0.4


@dataclass(frozen=True)
class ParticleSet:
    """Points of the normal law times the problem's worth to the power `beta`.

    Attributes:
        steps: By kind of move.
        gains: How much of their memory the points lost in its last move.
        memories: How much each point still correlates with where it started, in a free direction.
        moves: How many it has tried since then.
    """

    latent: Floats
    heights: Floats
    evaluations: int
    beta: float = 1.0
    steps: Mapping[str, float] = field(default_factory=dict)
    gains: Mapping[str, float] = field(default_factory=dict)
    autocorrelations: Floats | float = 1.0
    moves: int = 0

    def copies(self, rows: np.ndarray) -> "ParticleSet":
        return ParticleSet(
            self.latent[rows], self.heights[rows], self.evaluations, self.beta, self.steps
        )


@dataclass(frozen=True)
class _Batch:
    latent: Floats
    heights: Floats
    beta: float
    held: Floats
    centre: Floats
    step: float
    stream: Stream


def rejuvenate(run: Run[VectorProblem], cloud: ParticleSet, stream: Stream) -> ParticleSet:
    """One move of each kind that has not proved poor."""
    least = _WORTHWHILE * max(cloud.gains.values(), default=0)
    for kind in _KINDS:
        if kind == "plain" or cloud.gains.get(kind, least) >= least:
            cloud = apply_move(run, cloud, stream.child(kind), kind)
    return cloud


def apply_move(
    run: Run[VectorProblem], cloud: ParticleSet, stream: Stream, kind: str
) -> ParticleSet:
    held = _held(kind, cloud)
    centre = cloud.latent.mean(axis=0) * (kind == "centred")
    if kind == "centred":
        if isinstance(run.problem, VectorEvent):  # It would keep an error in the mean as it is.
            return cloud
    elif kind != "plain" and not 0 < len(held) < held.shape[1]:
        return cloud
    step, size = cloud.steps.get(kind, FIRST_STEP), len(cloud.latent)
    batches = [
        _Batch(
            cloud.latent[part],
            cloud.heights[part],
            cloud.beta,
            held,
            centre,
            step,
            stream.child(index),
        )
        for index, part in enumerate(batch_slices(size))
    ]
    latent, heights, taken = map(np.concatenate, zip(*run.map(_move, batches), strict=True))
    kept = np.where(taken, 1 / math.hypot(1, step), 1)
    better = adapt_step_size(step, int(taken.sum()), size, run.problem.distribution.max_step)
    return replace(
        cloud,
        latent=latent,
        heights=heights,
        evaluations=cloud.evaluations + run.problem.evaluation_cost(size),
        steps={**cloud.steps, kind: better},
        gains={**cloud.gains, kind: 1 - float(kept.mean())},
        autocorrelations=cloud.autocorrelations * kept,
        moves=cloud.moves + 1,
    )


def _held(kind: str, cloud: ParticleSet) -> Floats:
    """Orthonormal rows, or none where the cloud is too small to tell."""
    latent, heights = cloud.latent, cloud.heights
    rows, enough = latent[:0], len(latent) >= 2 * latent.shape[1]
    if "narrow" in kind and enough:
        rows = Spectrum.of_sample(latent).narrowest
    if "mean" in kind:
        rows = np.vstack([rows, latent.mean(axis=0)])
    if kind == "slope" and enough and abs(heights).max() < 1e150 and np.ptp(heights):
        rows = slope_of(latent, heights)[np.newaxis]
    return orthonormal(rows) if len(rows) else rows


def _move(problem: VectorProblem, batch: _Batch) -> tuple[Floats, Floats, Flags]:
    latent, rng = batch.latent, batch.stream.generator()
    proposed = problem.distribution.propose(latent - batch.centre, batch.step, rng) + batch.centre
    proposed -= (proposed - latent) @ batch.held.T @ batch.held
    heights = problem.heights(proposed, problem.score_kind_for(None))
    gains = problem.log_potential(heights) - problem.log_potential(batch.heights)
    bars = (proposed - latent) @ batch.centre - rng.standard_exponential(len(latent))
    taken = (gains > -np.inf) & (batch.beta * gains.clip(-1e300) > bars)
    np.copyto(proposed, latent, where=~taken[:, np.newaxis])
    return proposed, np.where(taken, heights, batch.heights), taken
