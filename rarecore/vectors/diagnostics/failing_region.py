"""Estimate the probability that a call fails, by importance sampling that ignores the score.

A method follows the score, so it may never enter a region in which the calls fail. The search here
draws normals of a scale so wide that every half-space that could matter gets about a tenth of
them, in any dimension. If some fail, cross-entropy rounds (Rubinstein, 1997) follow them inward:
each fits a mixture of Gaussians to the failed points, and the next samples it at a smaller scale.
Fresh samples at scale 1 give the estimate, so it is unbiased.

With few points, the rounds often lose one of several regions. A solver most often fails where one
input is extreme, so the search tries each half-axis too, and one that fails keeps a Gaussian.

The constants are tuned. benchmarks/failed_calls.py measures what they give.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rarecore.core.run import Run, batch_slices
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import IMPOSSIBLE, ErrorBar
from rarecore.stats.moments import Moments
from rarecore.util.arrays import Flags, Floats
from rarecore.vectors.problems.base import VectorProblem

# The search reaches half-spaces this many times rarer than the event. Rarer ones hardly matter.
_RANGE_BEYOND_EVENT = 100.0
_DEFAULT_PROBABILITY = 1e-9  # It stands for the event's, if the run has no upper bound on that.
# The search's scale over its reach. With less, few points get that far. With more, most are cut.
_SCALE_OVER_REACH = 0.8
_MIN_SEARCH_SIZE = 60  # A region that gets a tenth of the points is then missed once in 500 runs.
# A round needs this many points, and so many more for each input, or its centres are mostly noise.
_MIN_ROUND_SIZE = 30
_POINTS_PER_INPUT = 10
_CALLS_SPENT_PER_POINT = 20  # Beyond that, the rounds grow with the run, to about half its cost.
_MAX_NUMBERS_IN_ROUND = 200_000  # Bounds the memory.
_N_ROUNDS = 4  # After the search. With fewer, the scale falls too fast for the centres to follow.
_FINAL_SIZE_IN_ROUNDS = 6  # With fewer, even one half-space would often warn of heavy weights.
# This share of the points is drawn around the origin, for failures that are scattered everywhere.
_DEFENSIVE_SHARE = 0.1
_AXIS_SHARE = 0.3  # That of the Gaussians on half-axes that fail, together
# They lie at this part of the reach, where a region begins that is about as likely as the event.
_AXIS_DISTANCE = 0.85
_MAX_CENTRES = 6
_N_REFITS = 4  # Of one centre. A mean between two regions needs several to move to one of them.
# A point belongs to a centre if it lies at least this part of the way out along that centre.
_MEMBER_PROJECTION = 0.5
# The weights are raised to this power for a fit, which would otherwise rest on a few points.
_TEMPERING = 0.5


@dataclass(frozen=True)
class RegionSearch:
    """Where the estimate of the probability of a failed call stands.

    Attributes:
        reach: No coordinate exceeds it before the final round.
        size: The points that the cost of the run allows for a round.
        limit: The points that the method's budget allows for all the rounds.
        centres: The means of the Gaussians to sample next, as rows. The first is the origin.
        shares: Their probabilities.
        axis_centres: Those of the means that lie on half-axes, and stay. None until they are tried.
        stage: 0 for the search, and then the number of the round.
        error_bar: The estimate, once there is one.
        warnings: The reasons to distrust it.
    """

    reach: float
    size: int
    limit: float
    centres: Floats
    shares: Floats
    axis_centres: Floats | None = None
    stage: int = 0
    error_bar: ErrorBar | None = None
    warnings: tuple[Caution, ...] = ()

    @staticmethod
    def start(
        problem: VectorProblem, probability: float, spent: int, limit: float
    ) -> "RegionSearch":
        """Plan the search beside a run that found this probability with so many calls."""
        probability = probability if 0 < probability < 1 else _DEFAULT_PROBABILITY
        reach = -float(special.ndtri(probability / _RANGE_BEYOND_EVENT))
        origin = np.zeros((1, problem.distribution.latent_ndim))
        search = RegionSearch(reach, spent // _CALLS_SPENT_PER_POINT, limit, origin, np.ones(1))
        # The tails of a `Density` are unknown.
        return search if problem.distribution.is_normal else replace(search, error_bar=IMPOSSIBLE)

    def step(self, run: Run[VectorProblem]) -> "RegionSearch":
        """Take the next stage, on a problem whose height is NaN where a call fails."""
        if self.axis_centres is None:
            identity = np.eye(self.centres.shape[1])
            ends = self.reach * np.vstack([identity, -identity])
            return replace(self, axis_centres=_AXIS_DISTANCE * ends[_find_failures(run, ends)])
        is_final = self.stage > _N_ROUNDS
        scale = (_SCALE_OVER_REACH * self.reach) ** max(1 - self.stage / _N_ROUNDS, 0)
        size = self._stage_size()
        rng = run.stream.child("failing_region", self.stage).generator()
        means = self.centres[rng.choice(len(self.centres), size, p=self.shares)]
        latent = means + scale * rng.standard_normal(means.shape)
        called = latent if is_final else latent.clip(-self.reach, self.reach)
        failed = latent[_find_failures(run, called)]
        if not len(failed):
            return self._go_on_without_failures()
        # The density of a centred normal of this scale, over that of the mixture
        shifts = (failed @ self.centres.T - (self.centres**2).sum(axis=1) / 2) / scale**2
        log_weights = -special.logsumexp(shifts, b=self.shares, axis=1)
        if is_final:
            error_bar, warnings = Moments.of(log_weights, 1.0, size).error_bar(is_probability=True)
            return replace(self, error_bar=error_bar, warnings=warnings)
        tempered = np.exp(_TEMPERING * (log_weights - log_weights.max()))
        return self._move_to(*_fit(failed, tempered))

    def _go_on_without_failures(self) -> "RegionSearch":
        """Return what follows a stage in which no call failed."""
        assert self.axis_centres is not None
        if self.stage > _N_ROUNDS:  # Earlier stages met a region, which the rounds have lost.
            return replace(self, error_bar=IMPOSSIBLE, warnings=(Caution.SHORT_PILOT,))
        if len(self.axis_centres):
            return self._move_to(self.axis_centres, np.ones(len(self.axis_centres)))
        return replace(self, stage=self.stage + 1, error_bar=None if self.stage else IMPOSSIBLE)

    def _move_to(self, centres: Floats, masses: Floats) -> "RegionSearch":
        """Return the next stage, which samples these centres, the origin and those on half-axes."""
        assert self.axis_centres is not None
        n_axes = len(self.axis_centres)
        kept = [_DEFENSIVE_SHARE, *(_AXIS_SHARE / n_axes for _ in range(n_axes))]
        shares = np.append(kept, (1 - sum(kept)) * masses / masses.sum())
        centres = np.vstack([self.centres[:1], self.axis_centres, centres])
        return replace(self, centres=centres, shares=shares, stage=self.stage + 1)

    def _stage_size(self) -> int:
        """Return the number of points of the next stage."""
        dimension = self.centres.shape[1]
        max_size = max(_MAX_NUMBERS_IN_ROUND // dimension, _MIN_SEARCH_SIZE)
        if self.stage == 0:
            return min(max(self.size, _MIN_SEARCH_SIZE), max_size)
        size = min(max(self.size, _MIN_ROUND_SIZE + _POINTS_PER_INPUT * dimension), max_size)
        # The budget may leave too few points, and the weights then warn.
        size = max(int(min(size, self.limit / (_N_ROUNDS + _FINAL_SIZE_IN_ROUNDS))), 1)
        return size * _FINAL_SIZE_IN_ROUNDS if self.stage > _N_ROUNDS else size


def _find_failures(run: Run[VectorProblem], latent: Floats) -> Flags:
    """Return at which latent points a call fails."""
    return np.concatenate(run.map(_has_failed, [latent[p] for p in batch_slices(len(latent))]))


def _has_failed(problem: VectorProblem, latent: Floats) -> Flags:
    """Return at which points of one batch a call fails."""
    return np.isnan(problem.heights(latent, "score"))


def _fit(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Group weighted points by their directions. Return each group's mean and weight."""
    centres = []
    masses: list[float] = []
    is_left = weights > 0
    while is_left.any() and len(masses) < _MAX_CENTRES:
        is_member = is_left
        for _ in range(_N_REFITS):
            centre = np.average(points[is_member], axis=0, weights=weights[is_member])
            is_member = is_left & (points @ centre >= _MEMBER_PROJECTION * (centre @ centre))
        centres.append(centre)
        masses.append(weights[is_member].sum())
        is_left = is_left & ~is_member
    return np.array(centres), np.array(masses)
