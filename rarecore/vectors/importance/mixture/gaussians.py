"""Fit a defensive mixture of low-rank Gaussians to regions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarecore.stats.covariance import SMALLEST, Spectrum, orthonormal
from rarecore.util.arrays import Floats, log_sum
from rarecore.vectors.importance.mixture.clusters import FEW_INPUTS, Region, union
from rarecore.vectors.importance.proposals import LowRank, Mixture

# A region's fit, the same with its narrow directions twice as wide, and one that is nowhere
# narrower than the normal. The rest of the samples come from one law about the origin.
_LAYERS = np.array([0.6, 0.18, 0.18])
_BLOCK = 2**15


@dataclass(frozen=True)
class Gaussians(Mixture):
    """A mixture whose densities take one matrix product.

    Its parts come in runs of `layers`, which differ only in their variances, and have at least one.
    """

    parts: tuple[LowRank, ...]
    layers: int

    @property
    def directions(self) -> Floats:
        return np.vstack([part.directions for part in self.parts[:: self.layers]])

    @property
    def local(self) -> "Gaussians":
        """Without the last run of parts, which `mixture` puts about the origin."""
        return replace(self, parts=self.parts[: -self.layers], shares=self.shares[: -self.layers])

    def log_ratios(self, points: Floats) -> Floats:
        fits, size = self.parts[:: self.layers], max(_BLOCK // len(self.parts), 128)
        count, rank = len(fits), max(len(fit.variances) for fit in fits)
        rests, means = np.array([fit.rest for fit in fits]), np.array([fit.mean for fit in fits])
        # A part's logarithm is linear in these features: the squares along its directions, the
        # product with its mean, the squared length, and 1.
        rows = np.zeros((count, rank + 1, points.shape[1]))
        factors = np.zeros((len(self.parts), rank + 3))
        for fit, own in zip(fits, rows, strict=True):
            own[: len(fit.variances)], own[rank] = fit.directions, fit.mean
        for part, share, own in zip(self.parts, self.shares, factors, strict=True):
            own[: len(part.variances)] = (1 / part.rest - 1 / part.variances) / 2
            own[-1] = math.log(share) - part.log_determinant / 2
        by_fit = factors.reshape(count, self.layers, -1)
        by_fit[..., -3], by_fit[..., -2] = 1 / rests[:, None], (1 - 1 / rests[:, None]) / 2
        by_fit[..., -1] -= ((means**2).sum(axis=1) / rests / 2)[:, np.newaxis]
        centres, ratios = rows[:, :rank] @ means[:, :, np.newaxis], np.empty(len(points))
        for start in range(0, len(points), size):
            block = points[start : start + size]
            features = np.empty((count, rank + 3, len(block)))
            products = (rows.reshape(-1, block.shape[1]) @ block.T).reshape(count, rank + 1, -1)
            np.square(products[:, :rank] - centres, out=features[:, :rank])
            features[:, -3], features[:, -1] = products[:, rank], 1.0
            features[:, -2] = np.einsum("ij,ij->i", block, block)
            logs = (by_fit @ features).reshape(len(self.parts), -1)
            logs -= (top := logs.max(axis=0))
            np.maximum(logs, -60.0, out=logs)  # An exponential that underflows is slow.
            ratios[start : start + size] = top + np.log(np.exp(logs, out=logs).sum(axis=0))
        return ratios


def shares_of(regions: Sequence[Region]) -> Floats:
    log_masses = np.array([region.log_mass for region in regions])
    return np.exp(log_masses - log_sum(log_masses))


def mixture(regions: Sequence[Region], evenly: float) -> Gaussians:
    """The share `evenly` of the samples goes to all regions alike, and the rest by their mass."""
    masses, fits = shares_of(regions), list(map(_fit, regions))
    shares = np.outer((1 - evenly) * masses + evenly / len(regions), _LAYERS).ravel()
    parts = [
        replace(fit, variances=variances)
        for fit in fits
        for variances in (
            fit.variances,
            np.maximum(np.minimum(4 * fit.variances, 1), 1.5 * fit.variances),
            np.maximum(2 * fit.variances, 1),
        )
    ]
    dimension = len(fits[0].mean)
    squares = [region.mean @ region.mean + np.square(region.scatter).sum() for region in regions]
    spread = max(float(masses @ squares) / dimension, 1.0)
    broad = LowRank(np.zeros(dimension), np.eye(1, dimension), np.full(1, spread), spread)
    rest = (1 - float(shares.sum())) / 3
    return Gaussians((*parts, *[broad] * 3), (*shares.tolist(), *[rest] * 3), layers=3)


def widened(regions: Sequence[Region]) -> Gaussians:
    """One fit to all the regions, at two greater widths, for tails that lead out of them."""
    fit = _fit(union(regions))
    parts = tuple(replace(fit, variances=factor * fit.variances) for factor in (4, 25))
    return Gaussians(parts, (0.5, 0.5), layers=2)


def _fit(region: Region) -> LowRank:
    """It departs from the normal only where the points do so beyond chance."""
    dimension, mean = region.points.shape[1], _shrunk(region)
    if region.size < 8:
        return LowRank(mean, np.eye(1, dimension), np.ones(1))
    variances, crowding = region.spectrum.variances, dimension / region.effective
    rest = max(float(variances.sum() - variances.max()) / dimension, 1.0)
    if region.chained and dimension <= FEW_INPUTS:
        crowding = dimension / region.size
    narrow = variances < 0.6 * max(1 - math.sqrt(crowding), 0) ** 2
    wide = variances > 1.2 * rest * region.widest_by_chance
    kept = region.spectrum.directions[narrow | wide]
    mean += (region.mean - mean) @ kept.T @ kept
    basis = orthonormal(np.vstack([kept, mean])[:dimension])
    within = Spectrum.of((projected := region.scatter @ basis.T).T @ projected)
    others = (variances.sum() - within.variances.sum()) / max(dimension - len(basis), 1)
    rest = others if others > 1 + 3 * math.sqrt(2 / region.effective / dimension) else 1.0
    # A direction that was picked for being narrow in the sample is wider than it seems.
    seeming = (1 - crowding) ** 2 if narrow.any() else 1.0
    fitted = within.variances / np.where(within.variances < 1, seeming, 1)
    fitted = np.minimum(fitted * (1 + 4 / region.effective), np.maximum(1.1 * within.variances, 1))
    return LowRank(mean, within.directions @ basis, np.maximum(fitted, SMALLEST), float(rest))


def _shrunk(region: Region) -> Floats:
    """The mean, with James and Stein's shrinkage of the coordinates that do not stand out.

    Its squared error multiplies the variance by its exponential, and most inputs matter little.
    """
    mean, noise = region.mean.copy(), 1 / region.effective
    small = mean**2 < noise * (2 * math.log(len(mean)) + 3)
    if small.sum() > 4:
        common = mean[small].mean()
        offsets = mean[small] - common
        kept = max(1 - noise * len(offsets) / max(float(offsets @ offsets), SMALLEST), 0)
        mean[small] = common + kept * offsets
    return mean
