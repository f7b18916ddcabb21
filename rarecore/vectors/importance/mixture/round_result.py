"""Judge a round of adaptation: what it estimates, whether to trust it, and how it compares."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.stats import tail_curve
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import LogStudent
from rarecore.vectors.importance.mixture import cut_set_clusters
from rarecore.vectors.importance.mixture.cross_entropy import RoundSample
from rarecore.vectors.importance.mixture.fit import Fit
from rarecore.vectors.importance.mixture.initialise import InitialSample

# Tuned: with a greater relative variance, a round that gave no warning may only have been lucky.
_MAX_STEADY_VARIANCE = 50.0
# Tuned: a round has missed a region if it finds less than splitting did by more than this, in
# logarithms. Splitting's estimate is rough, but not by a factor of 4 down to the probability
# exp(-15) = 3e-7. Beyond, the allowance grows as splitting's error does, with sqrt(log(1 / p)).
_LOG_SHORTFALL = math.log(4)
_SHORTFALL_LOG_RANGE = 15
# Derived: a cut set's run has a quarter of the particles, and so twice the error. Without this
# factor, sound fits are given up in 1% of the family `system` of benchmarks/drawn.py.
_CUT_SET_SHORTFALL_FACTOR = 2
# Tuned: a round that exceeds the best by this many standard errors shows that the best missed mass.
_CONTRADICTION_ERRORS = 3
# Tuned: a fit has missed a point if one draw there would carry this fraction of a round's weight.
# Far less would count the outskirts of a shell, as in `quadratic_form` of benchmarks/drawn.py.
_MISSED_WEIGHT_FRACTION = 0.05
# Tuned: what it has missed does not matter if its fraction of the answer is below this part of the
# relative error. No further search is then made.
_NEGLIGIBLE_PART_OF_ERROR = 0.2


@dataclass(frozen=True)
class RoundResult:
    """How well a fit did in one round.

    Attributes:
        fit: The fit that was sampled.
        size: The number of draws.
        result: What they estimate, with their cost. Its error takes them as independent, so that it
            is steady enough to compare rounds and methods.
        log_mass: The logarithm of their mean |weight|, which estimates the mass of what was fitted.
        variance: The relative variance of one weight, or infinity if the round is not trusted.
        gain: How many times less variance its mean has than one of independent draws.
    """

    fit: Fit
    size: int
    result: Result
    log_mass: float
    variance: float
    gain: float = 1.0

    @staticmethod
    def assess(run: Run[Any], fit: Fit, sample: RoundSample) -> "RoundResult":
        """Return the result of a round. It is trusted if it has no warning.

        For a quantile, the weights that are checked are those of the tail beyond it.
        """
        if run.quantile:
            quantile, warnings = tail_curve.quantile(
                sample.outcomes, run.quantile.probability, sample.size
            )
            # The tail must hold all of the pilot, with whose weights it is compared.
            accumulator = sample.above(min(quantile.estimate, fit.level)).accumulator
            mean_weight = fit.make_result(replace(run, target=None), accumulator)
            result = replace(
                mean_weight,
                error_bar=quantile.signed(run.problem.score_sign),
                warnings=warnings + mean_weight.warnings,
            )
        else:
            accumulator = sample.accumulator
            result = mean_weight = fit.make_result(run, accumulator)
        variance = math.inf if result.warnings else mean_weight.relative_error**2 * sample.size
        log_mass = accumulator.moments.log_scale + math.log(accumulator.moments.size or 1)
        result = replace(result, evaluations=run.problem.evaluation_cost(sample.size))
        gain = 1.0
        if isinstance(result.error_bar, LogStudent):
            scrambled = sample.scramblings.error_bar(result.error_bar)
            gain = (result.relative_error / scrambled.relative_error) ** 2
        return RoundResult(fit, sample.size, result, log_mass, variance, gain)

    @property
    def is_trusted(self) -> bool:
        """Whether its variance can be believed."""
        return self.variance != math.inf

    def distrust(self, reason: Caution) -> "RoundResult":
        """Return the round as one that is not trusted, with that warning unless it has another."""
        warnings = self.result.warnings or (reason,)
        return replace(self, result=replace(self.result, warnings=warnings), variance=math.inf)


def falls_short_of_splitting(run: Run[Any], latest: RoundResult, initial: InitialSample) -> bool:
    """Return whether a round finds far less probability than the initialisation did, if any."""
    estimates_same_mass = not run.target and not run.problem.payoff_function
    allowance = _LOG_SHORTFALL * max(1, math.sqrt(abs(initial.log_mass) / _SHORTFALL_LOG_RANGE))
    if cut_set_clusters.has_own_clusters(run.problem):
        allowance *= _CUT_SET_SHORTFALL_FACTOR
    return estimates_same_mass and latest.log_mass < initial.log_mass - allowance


def distrust_if_unsteady(result: RoundResult) -> RoundResult:
    """Distrust a round of high variance. It is for use when a neighbouring round has warned."""
    is_unsteady = result.variance > _MAX_STEADY_VARIANCE
    return result.distrust(Caution.HEAVY_WEIGHTS) if is_unsteady else result


def is_better(latest: RoundResult, best: RoundResult) -> bool:
    """Return whether the latest round has no more variance than the best, or finds clearly more.

    A round that found clearly less has missed something, however steady its weights were.
    """
    if latest.variance <= best.variance:
        return True
    return latest.result.exceeds(best.result, _CONTRADICTION_ERRORS)


def has_missed_little(
    searched: RoundResult, fit: Fit, sample: RoundSample, precision: float
) -> bool:
    """Return whether a round of `fit` shows that the searched fit missed little of the answer.

    A search also finds the far outskirts of a known region, so its clusters prove nothing.
    """
    latent = sample.latent
    log_ratios = fit.proposal.log_ratios(latent) - searched.fit.proposal.log_ratios(latent)
    log_limit = searched.log_mass + math.log(_MISSED_WEIGHT_FRACTION * searched.size)
    is_missed = sample.log_weights + log_ratios > log_limit
    weights = np.exp(sample.log_weights - sample.log_weights.max())
    # The estimate has at least a round's size, so its error may be far below the precision.
    error = min(precision, math.sqrt(searched.variance / searched.size))
    error /= math.sqrt(max(searched.gain, 1.0))
    return bool(weights[is_missed].sum() < _NEGLIGIBLE_PART_OF_ERROR * error * weights.sum())
