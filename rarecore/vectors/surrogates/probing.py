"""Call the model where the surrogate is sure, to find what learning the boundary cannot show."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.inputs.elliptical import unit_rows
from rarecore.stats.resampling import select_representatives
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.surrogates.design import CANDIDATES, most_distant
from rarecore.vectors.surrogates.population import Population
from rarecore.vectors.surrogates.surrogate import SURPRISING_SHARE, Surrogate

# Tuned: the probes for each coordinate and at most, or for each of the points so far if that gives
# more. With fewer, the drawn families `far_region` and `series` lose a region more often.
_PROBES_PER_COORDINATE = 2.5
_PROBES_PER_POINT = 0.25
_MAX_PROBES = 64
# Tuned: in many dimensions the first design has already tried every axis, and more probes than this
# would be a third of the calls of `lognormal_sum`.
_MAX_PROBES_FOR_COORDINATES = 32
# Tuned: this share of the first probes lies within the predicted event.
_INNER_SHARE = 0.22
# Tuned: a simple score is learned before much of the space is seen. More probes then bring the
# points up to this many for each coordinate, but to no more than the limit.
_EXPLORED_POINTS_PER_COORDINATE = 11
_MAX_EXPLORED_POINTS = 100
# Tuned: the probes around surprises are this many more than the coordinates, to show a gradient.
_SPARE_PROBES = 2
# Tuned: an outlier is probed even if it is only this share of the way to the event. The far flank
# of a narrow peak shows no more, on a score that is otherwise predicted well.
_FOLLOWED_SHARE = 0.001
# Tuned: that ends at the number of points above, or at this one if it is greater. Any score that is
# no polynomial has some such outliers, and `oscillator` would take a fifth more calls.
_MIN_FOLLOWING_POINTS = 40
# Tuned: a probe lies where a half-space beyond it would hold this share of the probability. Nearer
# probes would fall short of regions that matter.
_NEGLIGIBLE_SHARE = 0.005
# Tuned: in many dimensions a random direction is nearly at right angles to that of any region. So
# a probe goes further out, until each coordinate has about this share of the radius.
_COORDINATE_SHARE = 0.6
# Tuned: a point near a surprise lies at least this share of the way out to it, and has this much
# noise in each coordinate. Further away, most would not show what caused it.
_MIN_CONTRACTION = 0.7
_SPREAD_AROUND = 0.7


@dataclass(frozen=True)
class Probing:
    """The next set of probes.

    Attributes:
        surrogate: The present one.
        population: Points that stand for its event, unless it shows none.
        surprises: The last probes that surprised it, or None if none has been made.
    """

    surrogate: Surrogate
    population: Population | None
    surprises: Floats | None

    @functools.cached_property
    def _unexplained(self) -> Floats:
        """The points around which to probe. The first set of probes ignores them."""
        if self.surprises is None:
            return np.empty(0)
        is_early = len(self.surrogate.calls) < max(self._explored_points, _MIN_FOLLOWING_POINTS)
        outliers = self.surrogate.outliers(_FOLLOWED_SHARE if is_early else SURPRISING_SHARE)
        return np.r_[self.surprises, outliers]

    @property
    def _explored_points(self) -> int:
        """The number of points that even the simplest score gets."""
        dimension = self.surrogate.calls.latent.shape[1]
        return min(_EXPLORED_POINTS_PER_COORDINATE * dimension, _MAX_EXPLORED_POINTS)

    @property
    def wanted(self) -> float:
        """The number of probes that are due. It is not positive if there have been enough."""
        n_points, dimension = self.surrogate.calls.latent.shape
        if len(self._unexplained):
            return dimension + _SPARE_PROBES
        if self.surprises is not None and self.population:
            return self._explored_points - n_points
        for_coordinates = min(_PROBES_PER_COORDINATE * dimension, _MAX_PROBES_FOR_COORDINATES)
        wanted = max(for_coordinates, _PROBES_PER_POINT * n_points)
        return min(wanted, _MAX_PROBES)

    def points(self, count: int, radius: float, stream: Stream) -> Floats:
        """Return up to `count` probes, with any far ones at this radius."""
        if len(self._unexplained):
            return _probes_around(self._unexplained, count, stream)
        if self.surprises is not None or self.population is None:
            return _far_probes(self.surrogate, radius, count, stream)
        n_inner = math.ceil(_INNER_SHARE * count)
        inner = _inner_probes(self.surrogate, self.population, n_inner, stream.child("inner"))
        return np.r_[inner, _far_probes(self.surrogate, radius, count - len(inner), stream)]


def probe_radius(log_probability: float) -> float:
    """Return the distance from the origin beyond which a region is too unlikely to matter."""
    return float(-special.ndtri_exp(min(log_probability, 0.0) + math.log(_NEGLIGIBLE_SHARE)))


def _far_probes(surrogate: Surrogate, radius: float, count: int, stream: Stream) -> Floats:
    """Return far points that the surrogate holds to be safe, where no call has been near.

    Half are ends of the axes, as far as those are untried at this radius. No coordinate exceeds it.
    """
    from scipy.spatial import distance  # Slow to load.

    known = surrogate.calls.latent
    dimension = known.shape[1]
    axes = radius * np.r_[np.eye(dimension), -np.eye(dimension)]
    axes = axes[(distance.cdist(axes, known).min(axis=1) > 1) & (surrogate.indices(axes)[0] < 0)]
    axes = most_distant(axes, known, count // 2)

    length = radius * max(_COORDINATE_SHARE * math.sqrt(dimension), 1)
    directions = unit_rows(stream.generator().standard_normal((4 * CANDIDATES, dimension)))
    others = np.clip(length * directions, -radius, radius)
    others = others[surrogate.indices(others)[0] < 0]
    return np.r_[axes, most_distant(others, np.r_[known, axes], count - len(axes))]


def _inner_probes(surrogate: Surrogate, points: Population, count: int, stream: Stream) -> Floats:
    """Return likely points of the predicted event, where no call has been near.

    Learning calls only the boundary, so a thin window could pass for the half-space behind it.
    """
    log_weights = points.log_weights + special.log_ndtr(points.indices)
    rows = select_representatives(log_weights, CANDIDATES, stream)[0]
    rows = rows[np.argsort(points.indices[rows])[len(rows) // 2 :]]  # The surer half
    return most_distant(points.latent[rows], surrogate.calls.latent, count)


def _probes_around(surprises: Floats, count: int, stream: Stream) -> Floats:
    """Return points near those of surprising calls, and toward the origin.

    They show the surrogate which way the score rises there, and how far in that reaches.
    """
    rng = stream.generator()
    centres = surprises[np.resize(rng.permutation(len(surprises)), count)]
    factors = rng.uniform(_MIN_CONTRACTION, 1, (count, 1))
    return factors * centres + _SPREAD_AROUND * rng.standard_normal(centres.shape)
