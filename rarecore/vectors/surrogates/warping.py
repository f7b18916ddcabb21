"""A rising map of a score's margins, under which a Gaussian process may describe them better.

A product of inputs, or a resonance, varies over many orders of magnitude, which no stationary
process does. Its logarithm may be nearly linear. As in the warped Gaussian processes of Snelson,
Rasmussen and Ghahramani (2004), the map's parameters are fitted with those of the covariance.
"""

from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Floats

# Derived: a margin at or beyond a pole is mapped as if this fraction of the way short of it.
_MIN_GAP = 1e-15


@dataclass(frozen=True)
class Warp:
    """The map g -> log(1 + g / below) - log(1 - g / above), which keeps the sign of a margin g.

    It is Johnson's S_B transformation. It is a shifted logarithm if one pole is near the margins,
    and linear if both are far from them.

    Attributes:
        below: The distance from 0 down to the lower pole.
        above: That up to the upper pole.
    """

    below: float
    above: float

    @staticmethod
    def around(margins: Floats, log_gaps: Floats) -> "Warp":
        """Return the warp whose poles lie beyond the margins and 0, by exp(log_gaps) scales."""
        extents, scales = _extents(margins)
        below, above = extents + scales * np.exp(log_gaps)
        return Warp(float(below), float(above))

    def __call__(self, margins: Floats) -> Floats:
        """Return the warped margins."""
        rising, falling = (
            np.log1p(np.maximum(ratios, _MIN_GAP - 1))
            for ratios in (margins / self.below, -margins / self.above)
        )
        return rising - falling

    def covers(self, margins: Floats) -> bool:
        """Return whether all these margins lie between the poles."""
        return bool(-self.below < margins.min() and margins.max() < self.above)

    def log_gap_derivatives(self, margins: Floats) -> tuple[Floats, float, Floats]:
        """Return what a likelihood needs of the warp that `around` made for these margins.

        The Jacobian takes each distinct margin once, and the second least and greatest in place of
        the least and the greatest. Otherwise it would grow without bound as a pole nears a plateau
        or the last margin.

        Returns:
            The derivatives of the warped margins by the two log gaps, as two rows. Then the mean
            logarithm of the warp's slope, and its two derivatives.
        """
        poles = np.array([[self.below], [self.above]])
        signs = np.array([[1.0], [-1.0]])
        gaps = poles - _extents(margins)[0][:, np.newaxis]
        of_values = -gaps * margins / (poles * (poles + signs * margins))

        distinct = np.unique(margins)
        if len(distinct) > 3:
            distinct = np.clip(distinct, distinct[1], distinct[-2])
        inverse_distances = 1 / (poles + signs * distinct)
        slopes = inverse_distances.sum(axis=0)
        of_log_slope = (-gaps * inverse_distances**2 / slopes).mean(axis=1)
        return of_values, float(np.log(slopes).mean()), of_log_slope


def _extents(margins: Floats) -> tuple[Floats, Floats]:
    """Return how far the margins reach below and above 0, and a positive scale for each side."""
    extents = np.maximum([-margins.min(), margins.max()], 0.0)
    typical = float(np.median(abs(margins))) or float(extents.max()) or 1.0
    return extents, np.maximum(extents, typical)
