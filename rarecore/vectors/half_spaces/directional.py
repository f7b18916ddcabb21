"""Directional sampling of a union of half-spaces."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.core.targets import Target
from rarecore.inputs.elliptical import EllipticalInputs, unit_rows
from rarecore.inputs.univariate.distribution import quietly
from rarecore.inputs.univariate.quantiles import DistributionTail
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import BarAndWarnings, LogStudent
from rarecore.util.arrays import Floats
from rarecore.vectors.half_spaces.base import Draws, HalfSpaceSampler, SamplerState
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion

# Tuned: a ray whose log weight is this far below the greatest of its block is lost in rounding,
# even with a payoff. So no point is drawn on it.
_LOG_NEGLIGIBLE = -200.0
# Tuned: the confidence at which an estimate must lie below one half-space's probability to warn. A
# lower one would often warn of a sound run on a single half-space.
_TOO_LOW_CONFIDENCE = 0.999


@dataclass(frozen=True, kw_only=True)
class Directional(HalfSpaceSampler):
    """Directional sampling (Ahn and Kim, 2018), for a union of half-spaces in a few dimensions.

    It follows section 2.3 of Le Bail (2022), and needs Gaussian, Student-t or `Elliptical` inputs.
    Those are a linear function of a radius R times an independent, uniform direction. It draws only
    directions d_i, and integrates over the radius exactly:

        estimate = mean_i P(R * d_i is in the event)

    It is unbiased, and very precise in a few dimensions. In many, the rare directions that point at
    a half-space carry the estimate, so its error grows without bound and it warns. Use it in a few
    dimensions, or for `Elliptical` inputs, which ALOE cannot take.

    Attributes:
        samples: The number of directions to draw.
        event_samples: How many weighted samples of the event to keep, at most.

    Example:
        >>> union = rc.HalfSpaceUnion(rc.StandardNormal(2), np.eye(2), offsets=4.0)
        >>> result = rc.estimate(union, rc.Directional(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 6.3e-05
        6.2e-05
    """

    name: ClassVar[str] = "directional"

    def unsupported_reason(self, problem: HalfSpaceUnion, target: Target | None) -> str | None:
        """Refuse inputs that are not elliptical."""
        if not isinstance(problem.distribution, EllipticalInputs):
            return "it needs Gaussian inputs, a multivariate_t or an Elliptical"
        return None

    @staticmethod
    def draw(event: HalfSpaceUnion, size: int, rng: np.random.Generator) -> Draws:
        """Draw rays, each weighted by its probability in the event, and one such point on each.

        The points serve the payoff and the event's summary. A probability needs only the weights.
        """
        inputs = event.distribution
        planes = event.planes
        assert isinstance(inputs, EllipticalInputs)
        radius = inputs.radius_distribution
        directions = unit_rows(rng.standard_normal((size, inputs.random_part.ndim)))
        cosines = directions @ planes.unit_normals.T
        exit_radii, entry_radii = _find_crossings(cosines, planes.distances)
        log_inner = quietly(radius.logcdf, exit_radii)
        log_outer = quietly(radius.logsf, entry_radii)
        log_weights = np.logaddexp(log_inner, log_outer)
        rows = np.flatnonzero(log_weights > log_weights.max() + _LOG_NEGLIGIBLE)

        # Pick the ray's inner or outer interval by its probability, and then a radius within it.
        is_outer = np.log(1 - rng.random(len(rows))) <= log_outer[rows] - log_weights[rows]
        log_intervals = np.where(is_outer, log_outer[rows], log_inner[rows])
        log_tails = log_intervals - rng.standard_exponential(len(rows))
        radii = np.empty(len(rows))
        for upper in (False, True):
            radii[is_outer == upper] = DistributionTail(radius, upper).quantiles(
                log_tails[is_outer == upper]
            )
        radii = radii[:, np.newaxis]

        holds = cosines[rows] * radii >= planes.distances
        counts = np.maximum(holds.sum(axis=1, dtype=np.int32), 1)  # Rounding may leave none.
        return Draws(directions[rows] * radii, log_weights[rows], holds, counts)

    def make_estimate(self, event: HalfSpaceUnion, state: SamplerState) -> BarAndWarnings:
        """Return the mean weight, with a warning if one half-space alone is clearly likelier."""
        estimate, warnings = state.moments.error_bar(event.is_probability)
        if event.payoff_function or event.log_probabilities is None:
            return estimate, warnings
        if not isinstance(estimate, LogStudent):  # No ray met the event.
            return estimate, warnings
        if estimate.log_high(_TOO_LOW_CONFIDENCE) < event.log_probabilities.max():
            warnings += (Caution.MISSED_REGION,)
        return estimate, warnings


def _find_crossings(cosines: Floats, distances: Floats) -> tuple[Floats, Floats]:
    """Return two radii for each ray: it is in the event up to the first, and from the second on.

    The first is 0 unless the centre lies in the event. Both are 0 for a ray that never leaves it.
    `cosines` has a row for each ray, with its products with the half-spaces' unit normals.
    """
    contains_centre = distances <= 0
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_distances = np.where(contains_centre, 0, 1 / distances)
        entry_radii = 1 / (cosines * inverse_distances).max(axis=1).clip(min=0)
        inner_cosines = cosines[:, contains_centre]
        exits = np.where(inner_cosines < 0, distances[contains_centre] / inner_cosines, math.inf)
        exit_radii = exits.max(axis=1, initial=0)
    entry_radii = abs(entry_radii)  # Division by a negative zero gives minus infinity.
    never_leaves = exit_radii >= entry_radii
    return np.where(never_leaves, 0, exit_radii), np.where(never_leaves, 0, entry_radii)
