"""Correct the surrogate's probability by true calls, without bias.

Let pi(u) = Phi(index) be the surrogate's probability that u lies in the event F. Then

    P(F) = E[pi] + E[1_F - pi]

The first term takes no call. The second is sampled from the density phi(u) m(u) / M, where
m = Phi(-|index| / WIDENING) is the probability that the wider surrogate misclassifies u, and
M = E[m]. Since m is positive everywhere, the mean of M (1_F - pi) / m is unbiased for any
surrogate. This is the idea of Dubourg, Sudret and Deheeger (2013), with a difference in place of
their ratio, so that the calls go to the boundary alone.

A few calls cannot estimate their own variance: most agree with the surrogate. But they do show how
far the margins are from their predictions. So the variance is the greater of the sample's own, and
that which a surrogate with such errors would have.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.stats.intervals import LogStudent
from rarecore.util.arrays import Flags, Floats, log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.surrogates.population import (
    WIDENING,
    Population,
    draw_population,
    fit_proposal,
)
from rarecore.vectors.surrogates.surrogate import Surrogate

# Tuned: the variance is that of a surrogate whose errors are this many times those that were seen.
# A few residuals may understate them, and theirs is no normal distribution near a kink.
# benchmarks/active_learning.py checks the coverage.
_ERROR_FACTOR = 1.4
# The factors on the surrogate's standard deviations for which the variance is tabulated
_SPREADS = np.array([1.0, 1.2, 1.4, 1.7, 2.0, 2.3, WIDENING])

# Tuned: the integration's error counts this many times. It costs no call to make it small, and the
# margin stands for regions of a percent or so, which a few probes cannot rule out.
_INTEGRATION_ERROR_FACTOR = 2.0
# Tuned for speed: so counted, it is made this share of the error that the correction can reach.
_INTEGRATION_ERROR_SHARE = 0.4
# Tuned: the particles that fit the mixture of the final population, as in `auto`; its first draws;
# and the coordinates that its draws may have, which is 160 MB.
_FINAL_PARTICLES = 2000
_FIRST_DRAWS = 10_000
_MAX_COORDINATES = 2 * 10**7
# Tuned for speed: the limits on further draws, as a multiple of those so far. Fewer would take many
# steps, and the error that asks for more is noisy.
_MIN_ADDED_DRAWS = 0.25
_MAX_ADDED_DRAWS = 3
# Derived: a state holds the correction's points, so no more are drawn whatever the budget.
_MAX_CORRECTION_POINTS = 100_000


def log_doubts(log_weights: Floats, indices: Floats) -> Floats:
    """Return the logarithm of each point's *doubt*, which is its term in M."""
    return log_weights + special.log_ndtr(-abs(indices) / WIDENING)


@dataclass(frozen=True)
class Integrals:
    """What the population gives of the surrogate.

    Attributes:
        log_probability: The logarithm of E[pi]. The other attributes are relative to that.
        error: The error of E[pi] that comes from the population.
        doubt: M.
        variances: The variance of one call's correction, if the surrogate's errors were each of
            `_SPREADS` times its standard deviations.
    """

    log_probability: float
    error: float
    doubt: float
    variances: Floats

    @staticmethod
    def of(population: Population, indices: Floats) -> "Integrals":
        """Integrate a surrogate with these indices at the population's points."""
        log_terms = population.log_weights + special.log_ndtr(indices)
        log_probability = log_sum(log_terms)
        squares = np.exp(2 * (log_terms - log_probability)).sum()
        log_weights = population.log_weights - log_probability
        doubt = _bounded_exp(log_sum(log_doubts(log_weights, indices)))

        # With the unlikelier side's probability s by the surrogate, and t in truth, the mean of
        # (1_F - pi)^2 is t (1 - 2 s) + s^2.
        distances = -abs(indices)
        log_ratios = log_weights - special.log_ndtr(distances / WIDENING)
        log_stated = special.log_ndtr(distances)
        sums = [
            _bounded_exp(log_ratios + special.log_ndtr(distances / spread))
            @ (1 - 2 * np.exp(log_stated))
            + _bounded_exp(log_ratios + 2 * log_stated).sum()
            for spread in _SPREADS
        ]
        error = _INTEGRATION_ERROR_FACTOR * math.sqrt(max(squares - 1 / population.n_draws, 0))
        return Integrals(log_probability, error, float(doubt), doubt * np.array(sums))

    def variance(self, residual_size: float = 1.0) -> float:
        """Return the relative variance of one call, given the root mean square of the residuals."""
        spread = _ERROR_FACTOR * max(residual_size, 1)
        # Beyond the population's reach, the misclassified probability grows in proportion.
        return float(np.interp(spread, _SPREADS, self.variances)) * max(spread / WIDENING, 1) ** 2


def integrate(
    surrogate: Surrogate, precision: float, n_calls: int, stream: Stream
) -> Population | None:
    """Return a population whose error is small beside the precision, or None if it finds no event.

    If a correction of `n_calls` calls could not reach the precision, a rougher one will do.
    """
    proposal = fit_proposal(surrogate, _FINAL_PARTICLES, precision / 2, stream.child("proposal"))
    if proposal is None:
        return None
    points = draw_population(surrogate, proposal, _FIRST_DRAWS, stream.child(0))
    max_draws = _MAX_COORDINATES // (surrogate.calls.latent.shape[1] + 1)
    while len(points.latent):
        integrals = Integrals.of(points, points.indices)
        reachable = max(precision, math.sqrt(integrals.variance() / max(n_calls, 1)))
        shortfall = integrals.error / (_INTEGRATION_ERROR_SHARE * reachable)
        if shortfall <= 1 or points.n_draws >= max_draws:
            return points
        more = int(points.n_draws * np.clip(shortfall**2 - 1, _MIN_ADDED_DRAWS, _MAX_ADDED_DRAWS))
        points += draw_population(surrogate, proposal, more, stream.child(points.n_draws))
    return None


@dataclass(frozen=True)
class Correction:
    """Points that were drawn for the correction, and what the calls at the first of them gave.

    Attributes:
        integrals: Those of the surrogate that is corrected.
        latent: A row for each point. They are independent.
        indices: That surrogate's index at each.
        hits: Whether each call so far lies in the event.
        residuals: How far each lies from its prediction, in standard deviations.
    """

    integrals: Integrals
    latent: Floats
    indices: Floats
    hits: Flags
    residuals: Floats

    @staticmethod
    def draw(population: Population, size: int, stream: Stream) -> "Correction":
        """Draw `size` of the population's points in proportion to their terms in M."""
        logs = log_doubts(population.log_weights, population.indices)
        size = min(size, _MAX_CORRECTION_POINTS)
        rows = stream.generator().choice(len(logs), size, p=np.exp(logs - log_sum(logs)))
        integrals = Integrals.of(population, population.indices)
        latent = population.latent[rows]
        indices = population.indices[rows]
        return Correction(integrals, latent, indices, np.empty(0, np.bool_), np.empty(0))

    @property
    def terms(self) -> Floats:
        """Each call's estimate of E[1_F - pi], relative to E[pi]."""
        indices = self.indices[: len(self.hits)]
        signs = np.where(self.hits, 1.0, -1.0)
        log_ratios = special.log_ndtr(-signs * indices) - special.log_ndtr(-abs(indices) / WIDENING)
        return self.integrals.doubt * signs * _bounded_exp(log_ratios)

    @property
    def residual_size(self) -> float:
        """The root mean square of the residuals."""
        return math.sqrt(np.mean(self.residuals**2)) if len(self.residuals) else 1.0

    @property
    def factor(self) -> float:
        """The corrected probability over E[pi]. A poor surrogate's may come out negative."""
        return 1 + float(self.terms.mean()) if len(self.hits) else 1.0

    @property
    def sampling_error(self) -> float:
        """The relative error that comes from the true calls."""
        size = max(len(self.hits), 1)
        own_variance = float(self.terms.var(ddof=1)) if size > 1 else 0.0
        variance = max(own_variance, self.integrals.variance(self.residual_size)) / size
        return math.sqrt(variance) / self._applied_factor

    @property
    def _applied_factor(self) -> float:
        """The factor, or 1 if it is not positive. The result then warns."""
        return self.factor if self.factor > 0 else 1.0

    def error_bar(self) -> LogStudent:
        """Return the corrected probability."""
        log_estimate = self.integrals.log_probability + math.log(self._applied_factor)
        error = math.hypot(self.sampling_error, self.integrals.error)
        return LogStudent(min(log_estimate, 0.0), error)


def _bounded_exp(logs: Floats | float) -> Floats:
    """Return the exponentials, but none so great that a product of a few could overflow."""
    return np.exp(np.minimum(logs, 100.0))
