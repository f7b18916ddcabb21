"""Directional sampling of a union of half-spaces."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.core.targets import Target
from rarecore.inputs.elliptical import EllipticalInputs, unit_rows
from rarecore.inputs.univariate.distribution import quietly
from rarecore.inputs.univariate.quantiles import Side
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import BarAndWarnings, LogStudent
from rarecore.util.arrays import Floats
from rarecore.vectors.half_spaces.base import Draw, Drawn, Sampler, Sampling
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion

# Rays this much lighter than the heaviest of their block are lost in rounding, even with a payoff.
_LOG_NEGLIGIBLE = -200.0


@dataclass(frozen=True, kw_only=True)
class Directional(Sampler):
    """Draw directions from the centre, and take the exact chance that each ray is in the event.

    The method of Ahn and Kim, as in section 2.3 of Le Bail (2022), for Gaussian, Student-t and
    `Elliptical` inputs. Unbiased, and very precise in a few dimensions. In many, the rare rays that
    point at a half-space carry the estimate, so its error grows without bound and it warns.
    """

    name: ClassVar[str] = "directional"

    @property
    def _draw(self) -> Draw:
        return _draw

    def unsupported_reason(self, problem: HalfSpaceUnion, target: Target | None) -> str | None:
        if not isinstance(problem.distribution, EllipticalInputs):
            return "it needs Gaussian inputs, a multivariate_t or an Elliptical"
        return None

    def _error_bar(self, event: HalfSpaceUnion, state: Sampling) -> BarAndWarnings:
        bar, warnings = state.average.error_bar(event.is_probability)
        if (
            event.payoff_function
            or event.log_probabilities is None
            or not isinstance(bar, LogStudent)
        ):
            return bar, warnings
        too_low = (
            bar.log_high(0.999) < event.log_probabilities.max()
        )  # Below one event's own chance
        return bar, warnings + ((Caution.MISSED_REGION,) if too_low else ())


def _draw(event: HalfSpaceUnion, size: int, rng: np.random.Generator) -> Drawn:
    inputs, planes = event.distribution, event.planes
    assert isinstance(inputs, EllipticalInputs)
    law, directions = (
        inputs.radius_distribution,
        unit_rows(rng.standard_normal((size, inputs.ndim))),
    )
    cosines = directions @ planes.units.T
    leaves, enters = _crossings(cosines, planes.distances)
    log_near, log_far = quietly(law.logcdf, leaves), quietly(law.logsf, enters)
    log_weights = np.logaddexp(log_near, log_far)
    rows = np.flatnonzero(log_weights > log_weights.max() + _LOG_NEGLIGIBLE)
    far = np.log(1 - rng.random(len(rows))) <= log_far[rows] - log_weights[rows]
    log_tails = np.where(far, log_far[rows], log_near[rows]) - rng.standard_exponential(len(rows))
    radii = np.empty(len(rows))
    for upper in (False, True):
        radii[far == upper] = Side(law, upper).quantiles(log_tails[far == upper])
    radii = radii[:, np.newaxis]
    holds = cosines[rows] * radii >= planes.distances
    counts = np.maximum(holds.sum(axis=1, dtype=np.int32), 1)
    return Drawn(directions[rows] * radii, log_weights[rows], holds, counts)


def _crossings(cosines: Floats, distances: Floats) -> tuple[Floats, Floats]:
    """Each ray is in the event up to the first radius, and from the second on.

    The first is 0 unless the centre lies in the event. Both are 0 for a ray that never leaves it.
    """
    behind = distances <= 0
    with np.errstate(divide="ignore", invalid="ignore"):
        enters = 1 / (cosines * np.where(behind, 0, 1 / distances)).max(axis=1).clip(min=0)
        back = cosines[:, behind]
        leaves = np.where(back < 0, distances[behind] / back, math.inf).max(axis=1, initial=0)
    enters = abs(enters)  # A zero may have had a sign.
    always = leaves >= enters
    return np.where(always, 0, leaves), np.where(always, 0, enters)
