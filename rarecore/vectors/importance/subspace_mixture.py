"""A proposal that is a Gaussian mixture in a few directions, and standard normal in the others.

Its components can line up along a curved ridge, which no single Gaussian follows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rarecore.stats.covariance import Spectrum
from rarecore.util.arrays import Floats
from rarecore.vectors.importance.proposals import LowRank, Mixture

# benchmarks/projected_defaults.py checks these constants.
# Tuned: fewer components cut the corners of a ridge, and more gain little.
_MAX_COMPONENTS = 12
# Tuned: each component needs this many effective points for each direction, or it fits noise.
_POINTS_PER_COMPONENT_AND_DIRECTION = 15
# Tuned: the steps of expectation-maximisation. Further ones hardly change the weights.
_EM_STEPS = 8
# Tuned: a component's covariance is shrunk toward that of all the points, as if by this many of
# them. Without it, a component could collapse on one heavy point.
_PRIOR_POINTS = 0.1
# Tuned: this fraction of the weight goes to all components alike. Without it, the ends of a ridge
# get too few draws to be refitted.
_UNIFORM_FRACTION = 0.3
# Tuned: the factors on each component's variances, and the weights of those copies. The wider ones
# reach beyond the points, so that the next fit can follow a ridge further.
_LAYERS = ((1.0, 0.6), (3.0, 0.25), (9.0, 0.15))
# Tuned: for an event, no variance grows by more than this. Otherwise the score would be called at
# ten standard deviations of inputs that need not be extreme, where it may not be defined. An
# integrand gets no such limit, with which the end of the ridge of `banana` is out of reach.
_MAX_ADDED_VARIANCE = 3.0


@dataclass(frozen=True)
class SubspaceMixture:
    """A mixture within a subspace, times the standard normal at right angles to it.

    Attributes:
        basis: Orthonormal rows that span the subspace.
        within: The distribution of the coordinates along them.
    """

    basis: Floats
    within: Mixture

    @staticmethod
    def standard(basis: Floats) -> "SubspaceMixture":
        """Return the standard normal itself."""
        rank = len(basis)
        normal = LowRank(np.zeros(rank), np.eye(rank), np.ones(rank))
        return SubspaceMixture(basis, Mixture((normal,), (1.0,)))

    @staticmethod
    def fit(
        basis: Floats,
        coordinates: Floats,
        weights: Floats,
        rng: np.random.Generator,
        is_event: bool,
    ) -> "SubspaceMixture":
        """Fit it to points in the subspace, whose weights sum to 1, by expectation-maximisation."""
        ess = 1 / float(weights @ weights)
        n_affordable = int(ess / (_POINTS_PER_COMPONENT_AND_DIRECTION * len(basis)))
        n_components = min(max(n_affordable, 1), _MAX_COMPONENTS)
        centred = coordinates - weights @ coordinates
        covariance = (weights * centred.T) @ centred
        prior = _PRIOR_POINTS / ess

        memberships = _partition(centred, covariance, weights, n_components, rng)
        for _ in range(_EM_STEPS):
            shares = memberships * weights
            shares = shares[shares.sum(axis=1) > 0]
            masses = shares.sum(axis=1)
            fits = [_fit_gaussian(coordinates, share, covariance, prior) for share in shares]
            log_densities = np.array([fit.log_ratios(coordinates) for fit in fits])
            memberships = special.softmax(log_densities + np.log(masses)[:, np.newaxis], axis=0)

        masses = (1 - _UNIFORM_FRACTION) * masses / masses.sum() + _UNIFORM_FRACTION / len(fits)
        layers = [_widen(fit, factor, is_event) for fit in fits for factor, _ in _LAYERS]
        layer_weights = [float(mass * weight) for mass in masses for _, weight in _LAYERS]
        return SubspaceMixture(basis, Mixture(tuple(layers), tuple(layer_weights)))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return `size` points."""
        return self.complete(self.within.draw(size, rng), rng)

    def complete(self, coordinates: Floats, rng: np.random.Generator) -> Floats:
        """Return points with those coordinates in the subspace, and fresh normals outside it."""
        points = rng.standard_normal((len(coordinates), self.basis.shape[1]))
        return points + (coordinates - points @ self.basis.T) @ self.basis

    def log_ratios(self, points: Floats) -> Floats:
        """Return the log ratio within the subspace, since outside it the densities are equal."""
        return self.within.log_ratios(points @ self.basis.T)


def _widen(fit: LowRank, factor: float, is_event: bool) -> LowRank:
    """Return the Gaussian with its variances times that factor, for an event within the limit."""
    variances = factor * fit.variances
    if is_event:
        variances = np.minimum(variances, fit.variances + _MAX_ADDED_VARIANCE)
    return replace(fit, variances=variances)


def _partition(
    centred: Floats, covariance: Floats, weights: Floats, n_parts: int, rng: np.random.Generator
) -> Floats:
    """Return a row of zeros and ones for each part, about centres that k-means++ spreads out."""
    spectrum = Spectrum.of(covariance)
    whitened = centred @ spectrum.directions.T / np.sqrt(spectrum.variances)
    squares: list[Floats] = []
    seed_weights = weights
    while len(squares) < n_parts and seed_weights.any():
        centre = rng.choice(whitened, p=seed_weights / seed_weights.sum())
        squares.append(((whitened - centre) ** 2).sum(axis=1))
        seed_weights = weights * np.min(squares, axis=0)
    return np.eye(len(squares))[:, np.argmin(squares, axis=0)]


def _fit_gaussian(points: Floats, weights: Floats, covariance: Floats, prior: float) -> LowRank:
    """Return the Gaussian of weighted points, shrunk toward `covariance` by the weight `prior`."""
    mass = weights.sum()
    mean = weights @ points / mass
    centred = points - mean
    spectrum = Spectrum.of(((weights * centred.T) @ centred + prior * covariance) / (mass + prior))
    return LowRank(mean, spectrum.directions, spectrum.variances)
