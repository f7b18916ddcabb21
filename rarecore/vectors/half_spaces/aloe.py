"""Importance sampling given that at least one event holds."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.core.targets import Target
from rarecore.inputs.elliptical import Conditionable
from rarecore.stats.intervals import BarAndWarnings
from rarecore.util.arrays import Floats, log_sum
from rarecore.vectors.half_spaces.base import Draw, Drawn, Sampler, Sampling
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion

# With a payoff, this share of the samples is spread evenly, over all but negligible half-spaces.
_EVENLY, _NEGLIGIBLE = 0.2, 1e-30


@dataclass(frozen=True, kw_only=True)
class Aloe(Sampler):
    """Pick a half-space by its probability, sample within it, and count how many hold.

    ALOE, of Owen, Maximov and Chertkov, as in section 2.2 of Le Bail (2022), for Gaussian and
    Student-t inputs. The estimate is the union bound times the mean of one over that count. It is
    unbiased, and however rare the event, its relative variance is under half-spaces / samples.
    With a payoff, a fifth of the samples pick their half-space uniformly.
    """

    name: ClassVar[str] = "aloe"

    @property
    def _draw(self) -> Draw:
        return _draw

    def unsupported_reason(self, problem: HalfSpaceUnion, target: Target | None) -> str | None:
        if not isinstance(problem.distribution, Conditionable):
            return "it needs Gaussian inputs or a multivariate_t"
        return None

    def _error_bar(self, event: HalfSpaceUnion, state: Sampling) -> BarAndWarnings:
        shares = state.event_summary.shares
        assert shares is not None
        assert event.log_probabilities is not None
        # An overlap, or a lone event, that no sample met may still be there. So the error is at
        # least what one sample at the far end of the range of 1 / count would have changed.
        log_ratio = shares.log_unit - log_sum(event.log_probabilities)
        mean = float(shares.owned.sum()) * math.exp(log_ratio)
        least = max(1 - mean, mean - 1 / event.n_events) / mean / self.samples
        return state.average.error_bar(event.is_probability, least)


def _draw(event: HalfSpaceUnion, size: int, rng: np.random.Generator) -> Drawn:
    inputs, planes, log_chances = event.distribution, event.planes, event.log_probabilities
    assert isinstance(inputs, Conditionable)
    assert log_chances is not None
    weights = np.exp(log_chances - log_chances.max())
    log_bound, chances = log_chances.max() + math.log(weights.sum()), weights / weights.sum()
    picks, boosts = _evened(chances) if event.payoff_function else (chances, None)
    chosen = rng.choice(len(weights), size, p=picks)
    along = inputs.tail_quantiles(log_chances[chosen] - rng.standard_exponential(size))
    points, units = inputs.draw_across(along, rng), planes.units[chosen]
    points += units * (along - np.einsum("ij,ij->i", points, units))[:, np.newaxis]
    holds = points @ planes.units.T >= planes.distances
    holds[np.arange(size), chosen] = True  # Whatever rounding says
    counts = holds.sum(axis=1, dtype=np.int32)
    overlaps = counts if boosts is None else holds @ boosts
    return Drawn(points, log_bound - np.log(overlaps), holds, counts)


def _evened(chances: Floats) -> tuple[Floats, Floats]:
    """New chances, and their ratios to the old. A payoff may be greatest in a rare half-space."""
    counted = chances > _NEGLIGIBLE
    picks = (1 - _EVENLY) * chances + _EVENLY * counted / counted.sum()
    return picks, np.divide(picks, chances, out=np.full(len(picks), 1 - _EVENLY), where=counted)
