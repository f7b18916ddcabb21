"""An input's distribution function, far into its tails, where only `from_latent` tells it.

It comes from importance sampling with widened normals, and takes no call of the model. With many
latent normals the weights become too uneven for the far tails, and there is then no answer.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from rarecore.inputs.base import Inputs
from rarecore.util.arrays import Floats

# Tuned: the standard deviations of the proposal's equal parts, and the draws of each.
_WIDTHS = np.array([1.0, 1.5, 2.5])
_DRAWS_PER_WIDTH = 30_000
_MAX_DIMENSION = 50  # Beyond it the widened draws have no weight, and only take memory.
# Tuned: the normal score is interpolated between knots this far apart. Closer ones are noisier, and
# the noise biases a Sobol index upward. The knots leave out this share of the points at each end.
_KNOT_SPACING = 0.5
_EXTRAPOLATED_SHARE = 0.001
_MIN_EFFECTIVE_DRAWS = 50  # Between any two knots


class Scores(NamedTuple):
    """An input's normal scores at some points.

    Attributes:
        values: Phi^-1(F(x)) at each, or None if F cannot be had.
        error: The relative error of the density that they imply.
    """

    values: Floats | None
    error: float = 0.0


@dataclass(frozen=True)
class SampledMarginals:
    """Weighted draws of the inputs.

    Attributes:
        x: A row for each draw.
        weights: They sum to 1.
    """

    x: Floats
    weights: Floats

    @staticmethod
    def draw(inputs: Inputs, rng: np.random.Generator) -> "SampledMarginals":
        """Draw from a mixture of normals of several widths. Too long a vector gets no draws."""
        dimension = inputs.latent_ndim
        if dimension > _MAX_DIMENSION:
            return SampledMarginals(np.empty((0, inputs.ndim)), np.empty(0))
        widths = np.repeat(_WIDTHS, _DRAWS_PER_WIDTH)[:, np.newaxis]
        latent = widths * inputs.draw_latent(len(widths), rng)
        squares = (latent**2).sum(axis=1, keepdims=True)
        log_ratios = squares * (1 - _WIDTHS**-2) / 2 - dimension * np.log(_WIDTHS)
        weights = np.exp(-special.logsumexp(log_ratios, axis=1))
        return SampledMarginals(inputs.from_latent(latent), weights / weights.sum())

    def scores(self, column: int, values: Floats) -> Scores:
        """Return the normal scores of one input's values, unless it is discrete or too far out."""
        from scipy import interpolate  # Slow to load, and seldom needed.

        order = np.argsort(self.x[:, column])
        x = self.x[order, column]
        weights = self.weights[order]
        if not len(x):
            return Scores(None)
        below = np.cumsum(weights) - weights / 2
        above = np.cumsum(weights[::-1])[::-1] - weights / 2
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))

        ends = np.searchsorted(
            x, np.quantile(values, [_EXTRAPOLATED_SHARE, 1 - _EXTRAPOLATED_SHARE])
        )
        low, high = scores[np.minimum(ends, len(x) - 1)]
        if not -math.inf < low < high < math.inf:
            return Scores(None)
        targets = np.linspace(low, high, math.ceil((high - low) / _KNOT_SPACING) + 2)
        knots = np.minimum(np.searchsorted(scores, targets), len(x) - 1)
        has_atoms = not np.diff(x[knots[0] : knots[-1]]).all()
        if has_atoms or not np.diff(knots).all():
            return Scores(None)
        sums, squares = (np.add.reduceat(weights**power, knots)[:-1] for power in (1, 2))
        effective_draws = float((sums**2 / squares).min())
        if not effective_draws >= _MIN_EFFECTIVE_DRAWS:
            return Scores(None)
        curve = interpolate.PchipInterpolator(x[knots], scores[knots])
        inside = np.clip(values, x[knots[0]], x[knots[-1]])
        slopes = np.diff(scores[knots]) / np.diff(x[knots])
        beyond = (values - inside) * np.where(values < inside, slopes[0], slopes[-1])
        return Scores(curve(inside) + beyond, 1 / math.sqrt(effective_draws))
