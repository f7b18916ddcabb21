"""A fitted proposal, and the result that its samples give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, Binomial, LogStudent
from rarecore.util.arrays import Floats, log_sum
from rarecore.vectors.diagnostics.missed_regions import TailProposal
from rarecore.vectors.importance.estimator import Accumulator, diagnose_weights
from rarecore.vectors.importance.mixture import gaussians
from rarecore.vectors.importance.mixture.clusters import Cluster
from rarecore.vectors.importance.mixture.cross_entropy import RoundSample
from rarecore.vectors.importance.mixture.gaussians import GaussianMixture
from rarecore.vectors.importance.proposals import EXPECTATION_LOG_RANGE, LowRank, Mixture, Proposal
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
from rarecore.vectors.problems.expectation import Expectation
from rarecore.vectors.problems.score_band import restrict_above

# Tuned: for an expectation, the weights of the fitted mixture, its widened form and the tail
# proposal. An integrand may be large anywhere, so without the last two no bound holds its weights.
_EXPECTATION_WEIGHTS = (0.7, 0.22, 0.08)
# Tuned: from this many clusters on, an event's proposal may include one Gaussian for them all.
# Fewer clusters are separate regions, or are covered by their own wider layers.
_MIN_POOLED_CLUSTERS = 3
# Tuned: the weights that it may have. The clusters keep enough draws to be refitted. Without it,
# the families `quadratic_form` and `light_terms` of benchmarks/drawn.py cover too rarely.
_POOLED_WEIGHTS = (0.0, 0.15, 0.3, 0.5, 0.7)
# Tuned: with fewer scramblings, the standard error is too noisy to be read as a normal one. With
# more, each has too few points to lower the variance. benchmarks/scramblings.py checks both.
_N_SCRAMBLINGS = 32


@dataclass(frozen=True)
class Fit:
    """A proposal, and what is needed to check its samples and to refit it.

    Attributes:
        proposal: What is sampled.
        mixture: The part of the proposal that is fitted to each cluster.
        mass_fractions: Each cluster's fraction of the answer.
        centres: Each cluster's mean, as a row.
        pilot_log_weights: The log weights that the proposal gives to the initial sample's hits.
        level: The height at which the event begins, or one somewhat short of a quantile.
        pooled: One Gaussian for all of an event's clusters, if they are many. The proposal may give
            it no weight.
        n_scramblings: How many scramblings a sample of it has, or 0 if its draws are independent.
    """

    proposal: Proposal
    mixture: GaussianMixture
    mass_fractions: Floats
    centres: Floats
    pilot_log_weights: Floats
    level: float
    pooled: LowRank | None = None
    n_scramblings: int = 0

    @staticmethod
    def from_clusters(
        run: Run[Any],
        clusters: Sequence[Cluster],
        pilot: ParticleSet,
        level: float,
        uniform_fraction: float,
        pooled_weight: float = 0.0,
    ) -> "Fit":
        """Fit a proposal to the clusters.

        `uniform_fraction` is as for `fit_mixture`, and `pooled_weight` is the weight of `pooled`.
        """
        mixture = gaussians.fit_mixture(clusters, uniform_fraction)
        centres = np.array([cluster.mean for cluster in clusters])
        proposal: Proposal = mixture
        pooled = None
        if isinstance(run.problem, Expectation):
            widened = gaussians.fit_widened(clusters)
            tails = TailProposal(centres.shape[1], EXPECTATION_LOG_RANGE)
            proposal = Mixture((mixture, widened, tails), _EXPECTATION_WEIGHTS)
        elif len(clusters) >= _MIN_POOLED_CLUSTERS:
            pooled = gaussians.fit_pooled(clusters)
            if pooled_weight:
                proposal = Mixture((mixture, pooled), (1 - pooled_weight, pooled_weight))

        log_potentials = restrict_above(run, level).problem.log_potential(pilot.heights)
        log_weights = log_potentials - proposal.log_ratios(pilot.latent)
        pilot_log_weights = log_weights[log_potentials > -np.inf]
        fractions = gaussians.mass_fractions(clusters)
        # A payoff or an integrand may be unbounded, which would skew the scramblings' sums,
        # and a quantile's bounds count independent samples.
        n_scramblings = _N_SCRAMBLINGS if run.problem.is_probability and not run.quantile else 0
        return Fit(
            proposal, mixture, fractions, centres, pilot_log_weights, level, pooled, n_scramblings
        )

    def choose_pooled_weight(self, sample: RoundSample, present: float) -> float:
        """Return the weight of `pooled` that would have given the weights the least third moment.

        The sample must be a round of this fit, so that neither part was fitted to its points. The
        third moment counts the rare large weights, which spoil an interval, more than the variance
        does. For a proposal q it is the mean of w (phi / q)^2, where w is a draw's own weight.

        A round that happens to draw no large weight finds too little use for `pooled`. So its
        weight falls by at most one step from the `present` one.
        """
        if self.pooled is None:
            return 0.0
        of_mixture = self.mixture.log_ratios(sample.latent)
        of_pooled = self.pooled.log_ratios(sample.latent)

        def log_third_moment(weight: float) -> float:
            log_weight = math.log(weight) if weight else -math.inf
            log_ratios = np.logaddexp(math.log1p(-weight) + of_mixture, log_weight + of_pooled)
            return log_sum(sample.log_weights - 2 * log_ratios)

        lowest = max(_POOLED_WEIGHTS.index(present) - 1, 0)
        return min(_POOLED_WEIGHTS[lowest:], key=log_third_moment)

    def make_result(self, run: Run[Any], accumulator: Accumulator) -> Result:
        """Return the result that samples of the proposal give, with its evaluations left at 0."""
        if not accumulator.moments.size:
            return result_without_hits(run)
        estimate, warnings, weights_table = diagnose_weights(
            run.problem, accumulator, self.pilot_log_weights
        )
        if run.band and isinstance(estimate, LogStudent):
            estimate = estimate.scaled(run.band.log_factor)
        table = {**weights_table, "region_share": np.sort(self.mass_fractions)[::-1]}
        return Result(estimate, 0, warnings, {"auto": table})


def result_without_hits(run: Run[Any]) -> Result:
    """Return an estimate of 0 with no useful bound, which only draws of the inputs could give."""
    is_probability = run.problem.is_probability and not run.target
    estimate = Binomial(0, 1) if is_probability else UNKNOWN
    return Result(estimate, 0, (Caution.SHORT_PILOT, Caution.NO_HITS))
