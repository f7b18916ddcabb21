"""ALOE: importance sampling given that "at least one event" of a union holds."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.inputs.elliptical import Conditionable
from rarecore.stats.intervals import BarAndWarnings
from rarecore.util.arrays import Floats, log_sum
from rarecore.vectors.half_spaces.base import Draws, HalfSpaceSampler, SamplerState
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion
from rarecore.vectors.problems.sampled_union import SampledUnion
from rarecore.vectors.union_sampling import UnionSampling

# Tuned: with a payoff, this fraction of the samples pick their half-space uniformly. Otherwise a
# rare half-space with a large payoff might never be sampled.
_UNIFORM_FRACTION = 0.2
# Tuned: a half-space with less than this fraction of the union bound gets none of those samples.
_NEGLIGIBLE_FRACTION = 1e-30


@dataclass(frozen=True, kw_only=True)
class Aloe(HalfSpaceSampler):
    """ALOE (Owen, Maximov and Chertkov), for a union of half-spaces.

    It follows section 2.2 of Le Bail (2022), and needs Gaussian or Student-t inputs. Each sample
    picks a half-space H_j in proportion to its exact probability, and is drawn from the inputs
    given H_j. With S(x) the number of half-spaces that contain x,

        estimate = (sum_j P(H_j)) * mean_i(1 / S(x_i))

    It is unbiased. However rare the event, its relative variance is below the number of half-spaces
    over the number of samples, so use it wherever it applies. With a payoff, a fifth of the samples
    pick their half-space uniformly, and the weights allow for that.

    It also takes `aircraft_collision`, whose pairs of aircraft stand in for the half-spaces.

    Attributes:
        samples: The number of samples to draw.
        event_samples: How many weighted samples of the event to keep, at most.

    Example:
        >>> union = rc.HalfSpaceUnion(rc.StandardNormal(2), np.eye(2), offsets=4.0)
        >>> result = rc.estimate(union, rc.Aloe(), rng=1)
        >>> print(f"{result.estimate:.2e}")  # the exact value is 6.33e-05
        6.33e-05
    """

    name: ClassVar[str] = "aloe"
    supported_problems = (HalfSpaceUnion, SampledUnion)  # type: ignore[assignment]

    def unsupported_reason(self, problem: Any, target: Target | None) -> str | None:
        """Refuse inputs that cannot be sampled exactly within a half-space."""
        if isinstance(problem, SampledUnion):
            return None
        if not isinstance(problem.distribution, Conditionable):
            return "it needs Gaussian inputs or a multivariate_t"
        return None

    def init(self, run: Run[Any]) -> Any:
        """Return the state before any sample."""
        stages = self._stages_for(run)
        return stages.init(run) if stages else super().init(run)

    def step(self, run: Run[Any], state: Any) -> Any:
        """Draw the next stage of samples."""
        stages = self._stages_for(run)
        return stages.step(run, state) if stages else super().step(run, state)

    def finalize(self, run: Run[Any], state: Any) -> Result:
        """Return the estimate."""
        stages = self._stages_for(run)
        return stages.finalize(run, state) if stages else super().finalize(run, state)

    def _stages_for(self, run: Run[Any]) -> UnionSampling | None:
        """Return what takes the stages of a union that makes its own draws."""
        if isinstance(run.problem, SampledUnion):
            return UnionSampling(self.samples, self.event_samples, conditional=True)
        return None

    @staticmethod
    def draw(event: HalfSpaceUnion, size: int, rng: np.random.Generator) -> Draws:
        """Draw each point within a random half-space, with the weight (union bound) / S."""
        inputs = event.distribution
        planes = event.planes
        log_probabilities = event.log_probabilities
        assert isinstance(inputs, Conditionable)
        assert log_probabilities is not None
        scaled = np.exp(log_probabilities - log_probabilities.max())
        log_union_bound = log_probabilities.max() + math.log(scaled.sum())
        mixture_weights = scaled / scaled.sum()
        weight_ratios = None
        if event.payoff_function:
            mixture_weights, weight_ratios = _mix_with_uniform(mixture_weights)
        chosen = rng.choice(len(mixture_weights), size, p=mixture_weights)

        # Draw the projection on the chosen normal from its tail, and then the rest given that.
        projections = inputs.tail_quantiles(
            log_probabilities[chosen] - rng.standard_exponential(size)
        )
        points = inputs.draw_orthogonal(projections, rng)
        normals = planes.unit_normals[chosen]
        points += normals * (projections - np.einsum("ij,ij->i", points, normals))[:, np.newaxis]

        holds = points @ planes.unit_normals.T >= planes.distances
        holds[np.arange(size), chosen] = True  # Rounding may say otherwise, at the boundary.
        counts = holds.sum(axis=1, dtype=np.int32)
        weighted_counts = counts if weight_ratios is None else holds @ weight_ratios
        return Draws(points, log_union_bound - np.log(weighted_counts), holds, counts)

    def make_estimate(self, event: HalfSpaceUnion, state: SamplerState) -> BarAndWarnings:
        """Return the mean weight, with a floor on its error.

        Samples that all have the same count S do not prove that no other count occurs. So the error
        is at least what one sample at the far end of the range of 1 / S would have changed.
        """
        shares = state.event_summary.shares
        assert shares is not None
        assert event.log_probabilities is not None
        log_factor = shares.log_scale - log_sum(event.log_probabilities)
        mean_inverse_count = float(shares.divided.sum()) * math.exp(log_factor)
        max_change = max(1 - mean_inverse_count, mean_inverse_count - 1 / event.n_events)
        min_relative_error = max_change / mean_inverse_count / self.samples
        return state.moments.error_bar(event.is_probability, min_relative_error)


def _mix_with_uniform(weights: Floats) -> tuple[Floats, Floats]:
    """Return the mixture weights with a uniform part, and their ratios to the given ones."""
    is_counted = weights > _NEGLIGIBLE_FRACTION
    uniform_part = np.where(is_counted, _UNIFORM_FRACTION / is_counted.sum(), 0.0)
    mixed = (1 - _UNIFORM_FRACTION) * weights + uniform_part
    ratios = np.full(len(mixed), 1 - _UNIFORM_FRACTION)
    return mixed, np.divide(mixed, weights, out=ratios, where=is_counted)
