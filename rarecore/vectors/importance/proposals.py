"""Laws to sample in place of the standard normal, each with its density over the normal's."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from rarecore.inputs.elliptical import unit_rows
from rarecore.stats.covariance import SMALLEST, Spectrum
from rarecore.util.arrays import Floats
from rarecore.vectors.diagnostics.missed_regions import TailProposal

_BEYOND, ANYWHERE = math.log(300), math.log(1e14)


class Proposal(Protocol):
    def draw(self, size: int, rng: np.random.Generator) -> Floats: ...
    def log_ratios(self, points: Floats) -> Floats: ...


@dataclass(frozen=True)
class LowRank:
    """A Gaussian with these variances along orthonormal rows, and `rest` at right angles."""

    mean: Floats
    directions: Floats
    variances: Floats
    rest: float = 1.0

    @staticmethod
    def along(points: Floats, directions: Floats) -> "LowRank":
        variances = (points @ directions.T).var(axis=0)
        return LowRank(points.mean(axis=0), directions, np.maximum(variances, SMALLEST))

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        points = rng.standard_normal((size, len(self.mean)))
        stretches = np.sqrt(self.variances / self.rest) - 1
        points += (points @ self.directions.T * stretches) @ self.directions
        points *= math.sqrt(self.rest)
        points += self.mean
        return points

    def log_ratios(self, points: Floats) -> Floats:
        squares = np.einsum("ij,ij->i", points, points)
        along = points @ self.directions.T - self.directions @ self.mean
        distances = (squares - 2 * points @ self.mean + self.mean @ self.mean) / self.rest
        distances += along**2 @ (1 / self.variances - 1 / self.rest)
        return (squares - distances - self.log_determinant) / 2

    def partial_divergence(self, true_covariance: Floats) -> float:
        """D': the log determinant of the covariance, plus the trace of the true one over it."""
        true = ((self.directions @ true_covariance) * self.directions).sum(axis=1)
        excess = true @ (1 / self.variances - 1 / self.rest)
        return float(self.log_determinant + np.trace(true_covariance) / self.rest + excess)

    @property
    def log_determinant(self) -> float:
        return np.log(self.variances / self.rest).sum() + len(self.mean) * math.log(self.rest)


@dataclass(frozen=True)
class FisherNakagami:
    """A von Mises-Fisher direction times a Nakagami length, whose square is a gamma variable."""

    pole: Floats
    concentration: float
    shape: float
    scale: float

    @staticmethod
    def of(points: Floats) -> "FisherNakagami":
        """By the moments of the paper's appendix B."""
        squares, mean = (points**2).sum(axis=1), unit_rows(points).mean(axis=0)
        length = float(np.linalg.norm(mean))
        chi = min(length, 0.95)
        shape = max(squares.mean() ** 2 / max(squares.var(), SMALLEST), 0.5)
        concentration = (len(mean) * chi - chi**3) / (1 - chi**2)
        return FisherNakagami(mean / length, concentration, shape, squares.mean() / shape)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        from scipy import stats  # Slow to load.

        directions = stats.vonmises_fisher(self.pole, self.concentration).rvs(size, rng)
        return directions * np.sqrt(rng.gamma(self.shape, self.scale, (size, 1)))

    def log_ratios(self, points: Floats) -> Floats:
        """Lengths over lengths and directions over directions, so r^(1 - n) cancels."""
        squares, half = (points**2).sum(axis=1), len(self.pole) / 2
        lengths = _log_gamma_density(squares, self.shape, self.scale)
        lengths -= _log_gamma_density(squares, half, 2.0)
        # The series of 0F1, since the Bessel function underflows in many dimensions
        terms = np.arange(int(self.concentration) + 50)
        logs = 2 * terms * math.log(self.concentration / 2) - special.gammaln(terms + 1)
        constant = np.logaddexp.reduce(logs - special.gammaln(half + terms)) + math.lgamma(half)
        return lengths + self.concentration * (points @ self.pole) / np.sqrt(squares) - constant


def _log_gamma_density(values: Floats, shape: float, scale: float) -> Floats:
    return shape * np.log(values / scale) - np.log(values) - values / scale - math.lgamma(shape)


@dataclass(frozen=True)
class Mixture:
    """No weight exceeds that under any one part, over the part's share."""

    parts: tuple[Proposal, ...]
    shares: tuple[float, ...]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        counts = zip(self.parts, rng.multinomial(size, self.shares), strict=True)
        return np.concatenate([part.draw(count, rng) for part, count in counts if count])

    def log_ratios(self, points: Floats) -> Floats:
        logs = np.array([part.log_ratios(points) for part in self.parts])
        return np.logaddexp.reduce(logs + np.log(self.shares)[:, np.newaxis])


def defended(
    fitted: Proposal, points: Floats, spectrum: Spectrum, share: float, is_probability: bool
) -> Mixture:
    """With that share of ever wider laws, each to catch what the one before would seldom draw.

    The last is that of the scouts, who may meet a region that the pilot has lost. They go somewhat
    further out than the points, or for an expectation, which may come from anywhere, much further.
    """
    wider = guard = guard_for(points, spectrum)
    if isinstance(fitted, LowRank):
        wider = replace(fitted, variances=4 * fitted.variances)
    excess = float((points**2).sum(axis=1).mean()) - points.shape[1]
    depth = max(excess / 2 + _BEYOND, _BEYOND if is_probability else ANYWHERE)
    parts = np.array([1, 1, 1 if is_probability else 4])
    shares = (1 - share, *(share * parts / parts.sum()))
    return Mixture((fitted, wider, guard, TailProposal(points.shape[1], depth)), shares)


def guard_for(points: Floats, spectrum: Spectrum, noise: float = 0.0) -> LowRank:
    """Nowhere narrower than the normal, and wider wherever the sample is so beyond chance.

    `noise` is the dimension over the number of independent points, where some are not.
    """
    noise = max(noise, points.shape[1] / len(points))
    by_chance = (1 + math.sqrt(noise)) ** 2  # Marchenko and Pastur's edge
    wide = spectrum.variances > 1.2 * by_chance
    others = spectrum.variances[~wide].sum() / max(points.shape[1] - wide.sum(), 1)
    mean, rest = points.mean(axis=0), max(float(others), 1.0)
    return LowRank(mean, spectrum.directions[wide], spectrum.variances[wide], rest)
