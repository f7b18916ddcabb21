"""The Markov chains of a mode search, which carry hits from far out toward their regions' modes.

A search needs no exact distribution, so the chains adapt their steps as they go.

The plain move is pCN. At a boundary far from the origin its steps are short, so in many dimensions
a chain would stay near where it was scattered, and place its region's Gaussian far from the mode.
Other moves bring in the directions that do not matter. One redraws all but the extreme coordinates.
For a rotated region, one moves across the chain's own gradient of the score, and one redraws all
but the span of all the chains' gradients, which serves a corner where several limits meet.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.inputs.elliptical import unit_rows
from rarecore.inputs.univariate.distribution import quietly
from rarecore.util.arrays import Flags, Floats
from rarecore.vectors.importance.mixture.clusters import extreme_coordinate
from rarecore.vectors.problems.base import ScoreKind, VectorProblem

# Tuned: a search reaches regions this much rarer than the answer, in log probability. Rarer ones
# add too little to matter.
_LOG_RANGE_BEYOND_ANSWER = math.log(1e3)
# Tuned: stands in for the answer's log probability where there is none, as for an integrand.
_DEFAULT_LOG_PROBABILITY = math.log(1e-14)

# Tuned: each chain has its own pCN step size, which grows on acceptance and shrinks on rejection.
# These factors balance at an acceptance rate of 35%.
_INITIAL_STEP_SIZE = 0.4
_MAX_STEP_SIZE = 1.0
_STEP_GROWTH = 1.3
_STEP_SHRINKAGE = 0.87
# Tuned: a redraw keeps each extreme coordinate with this probability, so that a chain can leave a
# point at which several causes hold.
_KEEP_PROBABILITY = 0.7
# Tuned: a move across the gradient starts as almost a fresh draw, which suits a flat boundary. On
# a curved one its step falls fast. The family `series` of benchmarks/drawn.py checks both.
_MAX_ACROSS_STEP_SIZE = 4.0
_ACROSS_STEP_FACTOR = 2.0
# Tuned: the step of the finite differences. A much longer one would mix up the branches of a
# maximum, and a much shorter one would show a solver's rounding.
_DIFFERENCE_STEP = 0.01
# Tuned: a direction of the unit gradients with a smaller singular value is an error of the finite
# differences. Counting those would leave no direction to redraw.
_MIN_SINGULAR_VALUE = 0.1


@dataclass(frozen=True)
class Chains:
    """The states of some chains. Each array has a row for each chain.

    Attributes:
        latent: Its point.
        heights: The height there.
        step_sizes: That of its pCN moves, as a column.
        across_step_sizes: That of its moves across the gradient, as a column.
        normals: The direction of the height's gradient where it was last taken, or 0 if unknown.
    """

    latent: Floats
    heights: Floats
    step_sizes: Floats
    across_step_sizes: Floats
    normals: Floats

    @staticmethod
    def start(latent: Floats, heights: Floats) -> "Chains":
        """Return chains at these hits."""
        ones = np.ones((len(latent), 1))
        return Chains(
            latent,
            heights,
            step_sizes=_INITIAL_STEP_SIZE * ones,
            across_step_sizes=_MAX_ACROSS_STEP_SIZE * ones,
            normals=np.zeros_like(latent),
        )

    @property
    def are_mostly_flat(self) -> bool:
        """Whether fewer than half of the chains have a normal."""
        return bool(2 * self.normals.any(axis=1).sum() < len(self.normals))

    def select(self, is_kept: Flags) -> "Chains":
        """Return the chains that are flagged."""
        return Chains(*(column[is_kept] for column in vars(self).values()))

    def take_gradients(
        self, problem: VectorProblem, rng: np.random.Generator
    ) -> tuple["Chains", int]:
        """Return the chains with new normals, and the number of points that were scored.

        A gradient costs a height for each input. So one step in a random direction first shows
        where the height is flat, as that of a count is, and there none is taken.
        """
        size, dimension = self.latent.shape
        probes = self.latent + _DIFFERENCE_STEP * unit_rows(rng.standard_normal((size, dimension)))
        sloping = np.flatnonzero(try_heights(problem, probes) != self.heights)
        offsets = _DIFFERENCE_STEP * np.eye(dimension)
        nearby = np.repeat(self.heights[:, np.newaxis], dimension, axis=1)
        for row in sloping:
            nearby[row] = try_heights(problem, self.latent[row] + offsets)
        with np.errstate(all="ignore"):  # The heights may be flat, infinite or NaN.
            slopes = nearby - self.heights[:, np.newaxis]
            slopes /= abs(slopes).max(axis=1, keepdims=True)
            normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        return replace(self, normals=np.nan_to_num(normals)), size + len(sloping) * dimension

    def move(self, problem: VectorProblem, rng: np.random.Generator) -> "Chains":
        """Make a pCN move of each chain."""
        noise = rng.standard_normal(self.latent.shape)
        proposed = (self.latent + self.step_sizes * noise) / np.hypot(1, self.step_sizes)
        moved, accepted = self._accept(problem, proposed, rng)
        factors = np.where(accepted, _STEP_GROWTH, _STEP_SHRINKAGE)
        return replace(moved, step_sizes=np.minimum(self.step_sizes * factors, _MAX_STEP_SIZE))

    def move_across(self, problem: VectorProblem, rng: np.random.Generator) -> "Chains":
        """Make a pCN move of each chain that keeps its component along its normal."""
        steps = self.across_step_sizes
        noise = rng.standard_normal(self.latent.shape)
        proposed = (self.latent + steps * noise) / np.hypot(1, steps)
        lost = ((self.latent - proposed) * self.normals).sum(axis=1, keepdims=True)
        moved, accepted = self._accept(problem, proposed + lost * self.normals, rng)
        factors = np.where(accepted, _ACROSS_STEP_FACTOR, 1 / _ACROSS_STEP_FACTOR)
        return replace(moved, across_step_sizes=np.minimum(steps * factors, _MAX_ACROSS_STEP_SIZE))

    def redraw_inactive(self, problem: VectorProblem, rng: np.random.Generator) -> "Chains":
        """Propose to each chain a fresh normal point, but for its part in the normals' span."""
        _, singular_values, directions = np.linalg.svd(self.normals, full_matrices=False)
        active = directions[singular_values > _MIN_SINGULAR_VALUE]
        noise = rng.standard_normal(self.latent.shape)
        return self._accept(problem, noise + (self.latent - noise) @ active.T @ active, rng)[0]

    def redraw(self, problem: VectorProblem, rng: np.random.Generator) -> "Chains":
        """Propose to each chain a fresh normal point, but for some of its extreme coordinates."""
        noise = rng.standard_normal(self.latent.shape)
        magnitudes = abs(self.latent)
        half_largest = magnitudes.max(axis=1, keepdims=True) / 2
        is_extreme = magnitudes > np.maximum(extreme_coordinate(noise.shape[1]), half_largest)
        is_kept = is_extreme & (rng.random(noise.shape) < _KEEP_PROBABILITY)
        return self._accept(problem, np.where(is_kept, self.latent, noise), rng)[0]

    def _accept(
        self, problem: VectorProblem, proposed: Floats, rng: np.random.Generator
    ) -> tuple["Chains", Flags]:
        """Accept points by the ratio of the potentials. Also return which were, as a column."""
        new_heights = try_heights(problem, proposed)
        log_ratios = problem.log_potential(new_heights) - problem.log_potential(self.heights)
        accepted = log_ratios > -rng.standard_exponential(len(proposed))
        latent = np.where(accepted[:, np.newaxis], proposed, self.latent)
        heights = np.where(accepted, new_heights, self.heights)
        return replace(self, latent=latent, heights=heights), accepted[:, np.newaxis]


def answer_log_range(log_probability: float) -> float:
    """Return minus the log probability of the answer so far, or a default if that is NaN."""
    return -min(log_probability if math.isfinite(log_probability) else _DEFAULT_LOG_PROBABILITY, 0)


def search_reach(log_range: float) -> float:
    """Return the *reach*: the distance of the rarest half-space that a search looks for."""
    return math.sqrt(2 * (log_range + _LOG_RANGE_BEYOND_ANSWER))


def try_heights(
    problem: VectorProblem, latent: Floats, score_kind: ScoreKind | None = None
) -> Floats:
    """Return the heights, with NaN where a vectorised model fails, or everywhere if it raises.

    By default they are of the kind that a run without a target uses.
    """
    kind = problem.score_kind_for(None) if score_kind is None else score_kind
    try:
        return quietly(lambda points: problem.heights(points, kind), latent)
    except Exception:
        if problem.is_simulator:
            raise
        return np.full(len(latent), np.nan)
