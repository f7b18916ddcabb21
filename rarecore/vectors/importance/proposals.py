"""Proposals: distributions to sample in the latent space, in place of the standard normal."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from rarecore.inputs.elliptical import unit_rows
from rarecore.stats.covariance import MIN_VARIANCE, Spectrum
from rarecore.util.arrays import Floats
from rarecore.vectors.diagnostics.missed_regions import TailProposal

# Cited: El Masri, Morio and Simatos (2024), appendix B. At 1, the concentration would be infinite.
_MAX_RESULTANT_LENGTH = 0.95
# Derived: a Nakagami distribution has no smaller shape.
_MIN_NAKAGAMI_SHAPE = 0.5
# Derived: the series' terms peak before the index `concentration / 2`, and beyond `concentration`
# each is under a quarter of the last. So this many more leave out nothing that a float can show.
_EXTRA_SERIES_TERMS = 50

# The defensive components. benchmarks/calibration.py checks the intervals that they give.
# Tuned: an expectation may come from anywhere, so its tail proposal reaches this far at least.
EXPECTATION_LOG_RANGE = math.log(1e14)
# Tuned: the tail proposal goes this much further out than the pilot, in log probability. With less,
# it would not meet a region that the pilot has lost.
_LOG_RANGE_BEYOND_PILOT = math.log(300)
# Tuned: the factor on the fitted variances in the first defensive component. A variance below 1/2
# can give the weights an infinite variance.
_WIDENING = 4
# Tuned: the relative weights of the widened fit, the wide Gaussian and the tail proposal.
_DEFENSIVE_PARTS_FOR_PROBABILITY = (1, 1, 1)
_DEFENSIVE_PARTS_FOR_EXPECTATION = (1, 1, 4)
# Tuned: a sample's variance is really large only if it passes, by this factor, the largest that
# sampling noise would give. Fitting noise in many directions makes the weights degenerate.
WIDE_MARGIN = 1.2


class Proposal(Protocol):
    """A distribution on the latent space that can be sampled, and whose density is known."""

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return `size` points, as rows."""

    def log_ratios(self, points: Floats) -> Floats:
        """Return the logarithm of its density over the standard normal's, at each row."""


@dataclass(frozen=True)
class LowRank:
    """A Gaussian whose covariance is a multiple of the identity, but for k directions.

    In n dimensions, a sample or a density costs O(n k).

    Attributes:
        mean: Its mean.
        directions: k orthonormal rows.
        variances: The variance along each of them.
        residual_variance: The variance in every direction at right angles to them.
    """

    mean: Floats
    directions: Floats
    variances: Floats
    residual_variance: float = 1.0

    @staticmethod
    def fit_along(points: Floats, directions: Floats) -> "LowRank":
        """Return the Gaussian with the points' mean, and their variances along those directions."""
        variances = (points @ directions.T).var(axis=0)
        return LowRank(points.mean(axis=0), directions, np.maximum(variances, MIN_VARIANCE))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return `size` independent points."""
        points = rng.standard_normal((size, len(self.mean)))
        stretches = np.sqrt(self.variances / self.residual_variance) - 1
        points += (points @ self.directions.T * stretches) @ self.directions
        points *= math.sqrt(self.residual_variance)
        points += self.mean
        return points

    def log_ratios(self, points: Floats) -> Floats:
        """Return (|u|^2 - squared Mahalanobis distance - log determinant) / 2 at each row u."""
        squares = np.einsum("ij,ij->i", points, points)
        along = points @ self.directions.T - self.directions @ self.mean
        squared_distances = squares - 2 * points @ self.mean + self.mean @ self.mean
        mahalanobis = squared_distances / self.residual_variance
        mahalanobis += along**2 @ (1 / self.variances - 1 / self.residual_variance)
        return (squares - mahalanobis - self.log_determinant) / 2

    def partial_divergence(self, true_covariance: Floats) -> float:
        """Return D' = log det(C) + trace(C^-1 true_covariance), for its own covariance C.

        El Masri, Morio and Simatos (2024) compare proposals by it. It is the part of twice the
        Kullback-Leibler divergence from the optimal density that depends on C.
        """
        true_variances = ((self.directions @ true_covariance) * self.directions).sum(axis=1)
        isotropic_trace = np.trace(true_covariance) / self.residual_variance
        correction = true_variances @ (1 / self.variances - 1 / self.residual_variance)
        return float(self.log_determinant + isotropic_trace + correction)

    @property
    def log_determinant(self) -> float:
        """The logarithm of its covariance's determinant."""
        isotropic = len(self.mean) * math.log(self.residual_variance)
        return np.log(self.variances / self.residual_variance).sum() + isotropic


@dataclass(frozen=True)
class FisherNakagami:
    """A von Mises-Fisher direction times an independent Nakagami length.

    Attributes:
        mean_direction: A unit vector.
        concentration: How closely the directions gather about it.
        shape: That of the squared length, which is a gamma variable.
        scale: That of the same variable.
    """

    mean_direction: Floats
    concentration: float
    shape: float
    scale: float

    @staticmethod
    def fit(points: Floats) -> "FisherNakagami":
        """Fit it by moments, as in appendix B of El Masri, Morio and Simatos (2024)."""
        resultant = unit_rows(points).mean(axis=0)
        length = float(np.linalg.norm(resultant))
        capped = min(length, _MAX_RESULTANT_LENGTH)
        concentration = (len(resultant) * capped - capped**3) / (1 - capped**2)
        squares = (points**2).sum(axis=1)
        shape = max(squares.mean() ** 2 / max(squares.var(), MIN_VARIANCE), _MIN_NAKAGAMI_SHAPE)
        return FisherNakagami(resultant / length, concentration, shape, squares.mean() / shape)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return `size` independent points."""
        from scipy import stats  # Slow to load.

        directions = stats.vonmises_fisher(self.mean_direction, self.concentration).rvs(size, rng)
        return directions * np.sqrt(rng.gamma(self.shape, self.scale, (size, 1)))

    def log_ratios(self, points: Floats) -> Floats:
        """Return the log ratio of the squared lengths' densities, plus that of the directions'.

        A standard normal has a chi-square squared length and a uniform direction. Both densities
        have the same Jacobian, which cancels.
        """
        squares = (points**2).sum(axis=1)
        half_dimension = len(self.mean_direction) / 2
        of_length = _log_gamma_density(squares, self.shape, self.scale)
        of_length -= _log_gamma_density(squares, half_dimension, 2.0)

        # The normaliser is 0F1(; n / 2; concentration^2 / 4). It is summed as a series, since the
        # Bessel function of its closed form underflows in many dimensions.
        k = np.arange(int(self.concentration) + _EXTRA_SERIES_TERMS)
        log_terms = 2 * k * math.log(self.concentration / 2) - special.gammaln(k + 1)
        log_terms -= special.gammaln(half_dimension + k)
        log_normaliser = np.logaddexp.reduce(log_terms) + math.lgamma(half_dimension)
        exponent = self.concentration * (points @ self.mean_direction) / np.sqrt(squares)
        return of_length + exponent - log_normaliser


def _log_gamma_density(values: Floats, shape: float, scale: float) -> Floats:
    """Return the logarithm of the gamma distribution's density."""
    return shape * np.log(values / scale) - np.log(values) - values / scale - math.lgamma(shape)


@dataclass(frozen=True)
class Mixture:
    """A mixture of proposals.

    No importance weight exceeds that under any one component, over the component's mixture weight.

    Attributes:
        components: The proposals.
        weights: The probability of each, which sum to 1.
    """

    components: tuple[Proposal, ...]
    weights: tuple[float, ...]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return `size` points, grouped by their component."""
        counts = zip(self.components, rng.multinomial(size, self.weights), strict=True)
        return np.concatenate([component.draw(count, rng) for component, count in counts if count])

    def log_ratios(self, points: Floats) -> Floats:
        """Return the logarithm of the weighted sum of the components' ratios."""
        logs = np.array([component.log_ratios(points) for component in self.components])
        return np.logaddexp.reduce(logs + np.log(self.weights)[:, np.newaxis])


def defensive_mixture(
    fitted: Proposal,
    points: Floats,
    spectrum: Spectrum,
    fraction: float,
    is_probability: bool,
    defence: Proposal | None = None,
) -> Mixture:
    """Mix a fitted proposal with three ever wider ones, to cover what it would seldom draw.

    They are the fit with greater variances, `fit_wide_gaussian`, and a `TailProposal`, which may
    meet a region that the pilot has lost. If the fit is no Gaussian, the second serves twice.

    Args:
        fitted: The proposal that was fitted to the pilot.
        points: The pilot.
        spectrum: That of the pilot's covariance.
        fraction: The total mixture weight of the three defensive components.
        is_probability: If false, the tail proposal gets more of that weight, and goes further out.
        defence: A proposal that follows the optimal density's shape. It replaces the first two.
    """
    dimension = points.shape[1]
    wide = fit_wide_gaussian(points, spectrum)
    widened = wide
    if isinstance(fitted, LowRank):
        widened = replace(fitted, variances=_WIDENING * fitted.variances)

    # A normal tail that begins at the distance r has a log probability near -r^2 / 2.
    pilot_log_range = (float((points**2).sum(axis=1).mean()) - dimension) / 2
    min_log_range = _LOG_RANGE_BEYOND_PILOT if is_probability else EXPECTATION_LOG_RANGE
    tails = TailProposal(dimension, max(pilot_log_range + _LOG_RANGE_BEYOND_PILOT, min_log_range))

    parts = np.array(
        _DEFENSIVE_PARTS_FOR_PROBABILITY if is_probability else _DEFENSIVE_PARTS_FOR_EXPECTATION
    )
    weights = (1 - fraction, *(fraction * parts / parts.sum()))
    if defence:
        return Mixture((fitted, defence, tails), (weights[0], weights[1] + weights[2], weights[3]))
    return Mixture((fitted, widened, wide, tails), weights)


def fit_wide_gaussian(points: Floats, spectrum: Spectrum, aspect_ratio: float = 0.0) -> LowRank:
    """Return a Gaussian about the points' mean that is nowhere narrower than the standard normal.

    It takes the points' variance along the directions in which that is too large to be noise.

    Args:
        points: A row for each.
        spectrum: That of their covariance.
        aspect_ratio: If the points are dependent, the dimension over their effective number.
    """
    size, dimension = points.shape
    aspect_ratio = max(aspect_ratio, dimension / size)
    noise_edge = (1 + math.sqrt(aspect_ratio)) ** 2  # The upper Marchenko-Pastur edge
    is_wide = spectrum.variances > WIDE_MARGIN * noise_edge
    residual_variance = spectrum.variances[~is_wide].sum() / max(dimension - is_wide.sum(), 1)
    return LowRank(
        points.mean(axis=0),
        spectrum.directions[is_wide],
        spectrum.variances[is_wide],
        max(float(residual_variance), 1.0),
    )
