"""Divide weighted points among regions, each compact enough for one Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from rarecore.stats.covariance import Spectrum
from rarecore.stats.resampling import next_tempering_step
from rarecore.util.arrays import Floats, Integers, log_sum

# A region with a greater variance in some direction is halved, and two whose means are nearer than
# this squared distance are joined. Halves of the first kind are never of the second.
_WIDE, _NEAR = 2.0, 4.0
# Many pieces of one normal keep each other this far apart, but all their means together vary little
# along the line between any two.
_PIECES = 16.0
_MOST_HALVES, _MOST_AXES = 64, 400
_FEWEST_TO_HALVE = 16.0
FEW_INPUTS, _WORTH_IN_A_CHAIN = 8, 0.15


@dataclass(frozen=True)
class Region:
    """Points, with weights that sum to 1.

    Attributes:
        log_mass: Its part of the answer.
        chained: Whether the points come from Markov chains, and so are worth fewer.
        power: That to which the weights were raised, to even them. Under 1, the points are only
            on their way to the optimal density.
    """

    points: Floats
    weights: Floats
    log_mass: float
    chained: bool = False
    power: float = 1.0

    @staticmethod
    def of(points: Floats, log_weights: Floats) -> "Region":
        enough = max(100, 3 * points.shape[1])
        power = next_tempering_step(log_weights, 1.0, kept=min(0.1, enough / len(points)))
        weights = np.exp(power * (log_weights - log_weights.max()))
        return Region(points, weights / weights.sum(), log_sum(log_weights), power=power)

    @staticmethod
    def of_chains(points: Floats, log_mass: float) -> "Region":
        return Region(points, np.full(len(points), 1 / len(points)), log_mass, chained=True)

    @cached_property
    def mean(self) -> Floats:
        return self.weights @ self.points

    @cached_property
    def size(self) -> float:
        """How many points of equal weight would be as good."""
        return 1 / float(self.weights @ self.weights)

    @cached_property
    def effective(self) -> float:
        """How many independent points would be as good.

        Most inputs matter little, so if there are many, the eigenvalues' spread shows it.
        """
        dimension = self.points.shape[1]
        if not self.chained:
            return self.size
        if dimension <= FEW_INPUTS or self.size < 3:
            return max(self.size * _WORTH_IN_A_CHAIN, 1.0)
        variances = self.spectrum.variances
        spread = dimension * float(variances @ variances) / variances.sum() ** 2 - 1
        return min(dimension / max(spread, 1e-9), self.size)

    @cached_property
    def scatter(self) -> Floats:
        """Rows whose products sum to the covariance."""
        return (self.points - self.mean) * np.sqrt(self.weights)[:, np.newaxis]

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of_scatter(self.scatter)

    @property
    def widest_by_chance(self) -> float:
        """Marchenko and Pastur's edge, for a sample of the normal, and its heaviest point."""
        dimension = self.points.shape[1]
        return (1 + math.sqrt(dimension / self.effective)) ** 2 + dimension * self.weights.max()

    def parts(self, labels: Integers) -> list["Region"]:
        parts = []
        for rows in groups(labels):
            if share := float(self.weights[rows].sum()):
                points, weights = self.points[rows], self.weights[rows] / share
                log_mass = self.log_mass + math.log(share)
                parts.append(replace(self, points=points, weights=weights, log_mass=log_mass))
        return parts


def groups(labels: Integers) -> list[Integers]:
    """The rows of each label that occurs."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def nearest(points: Floats, centres: Floats) -> Integers:
    return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def large(dimension: int) -> float:
    """One normal vector in a hundred has a coordinate beyond this."""
    return float(-special.ndtri(0.005 / dimension))


def by_axis(region: Region) -> list[Region]:
    """If single inputs cause the event, a part for each. Their covariance would not show them."""
    dimension, sizes = region.points.shape[1], abs(region.points)
    axes, largest = sizes.argmax(axis=1), sizes.max(axis=1)
    others = float(np.mean((sizes**2).sum(axis=1) - largest**2)) / max(dimension - 1, 1)
    stands_out = largest > large(dimension) * math.sqrt(max(others, 1))
    labels = (2 * axes + (region.points[np.arange(len(axes)), axes] > 0) + 1) * stands_out
    if dimension <= FEW_INPUTS or stands_out.mean() < 0.3 or len(np.unique(labels)) > _MOST_AXES:
        return [region]
    return region.parts(labels)


def halved(regions: Sequence[Region]) -> list[Region]:
    """Halve the wide regions again and again, the heaviest first."""
    waiting, compact = list(regions), list[Region]()
    while waiting and len(waiting) + len(compact) < _MOST_HALVES:
        waiting.sort(key=lambda region: region.log_mass)
        halves = _halves(region := waiting.pop())
        if len(halves) == 2:
            waiting += halves
        else:
            compact.append(region)
    return compact + waiting


def _halves(region: Region) -> list[Region]:
    if region.size < _FEWEST_TO_HALVE:
        return []
    variances, least = region.spectrum.variances, max(_WIDE, 1.3 * region.widest_by_chance)
    if (
        FEW_INPUTS < region.points.shape[1] == len(variances)
    ):  # No few halves would narrow them all.
        least *= max(float(np.median(variances)), 1)
    if variances[widest := variances.argmax()] < least:
        return []
    beyond = region.scatter @ region.spectrum.directions[widest] > 0
    for _ in range(3):  # Lloyd's algorithm
        weights = np.array([~beyond, beyond]) * region.weights
        if not weights.any(axis=1).all():
            return []
        beyond = nearest(region.points, weights @ region.points / weights.sum(axis=1)[:, None]) > 0
    halves = region.parts(beyond.astype(np.int64))
    return halves if min(half.size for half in halves) >= _FEWEST_TO_HALVE / 4 else []


def joined(regions: Sequence[Region]) -> list[Region]:
    """Each region takes in the lighter ones near it."""
    regions = sorted(regions, key=lambda region: -region.log_mass)
    means, owners = np.array([region.mean for region in regions]), np.full(len(regions), -1)
    noises = np.array([means.shape[1] / region.effective for region in regions])
    noises = noises.clip(max=_NEAR)
    for index, mean in enumerate(means):
        if owners[index] < 0:
            distances = ((means - mean) ** 2).sum(axis=1)
            near = distances < _NEAR + noises + noises[index]
            rows = np.flatnonzero(~near & (distances < _PIECES + noises + noises[index]))
            rows = rows if means.shape[1] > 2 * FEW_INPUTS else rows[:0]
            near[rows] = (means @ (means[rows] - mean).T).var(axis=0) < 0.5 * distances[rows]
            owners[near & (owners < 0)] = index
    return [union([regions[row] for row in rows]) for rows in groups(owners)]


def union(regions: Sequence[Region]) -> Region:
    if len(regions) == 1:
        return regions[0]
    log_mass = log_sum(np.array([region.log_mass for region in regions]))
    weights = [region.weights * math.exp(region.log_mass - log_mass) for region in regions]
    points = np.concatenate([region.points for region in regions])
    return replace(regions[0], points=points, weights=np.concatenate(weights), log_mass=log_mass)
