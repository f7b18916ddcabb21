"""A fitted mixture, and the judging of its samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile
from rarecore.stats import tail_curve as tail
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, Binomial, LogStudent
from rarecore.util.arrays import Floats
from rarecore.vectors.diagnostics.missed_regions import TailProposal
from rarecore.vectors.importance import estimator as weighing
from rarecore.vectors.importance.estimator import Tally
from rarecore.vectors.importance.mixture import gaussians
from rarecore.vectors.importance.mixture.clusters import Region
from rarecore.vectors.importance.mixture.cross_entropy import Round
from rarecore.vectors.importance.mixture.gaussians import Gaussians
from rarecore.vectors.importance.proposals import ANYWHERE, Mixture, Proposal
from rarecore.vectors.mcmc.rejuvenation import ParticleSet
from rarecore.vectors.problems.expectation import Expectation
from rarecore.vectors.problems.score_band import run_above


@dataclass(frozen=True)
class Fit:
    """A proposal, and what is needed to judge its samples.

    Attributes:
        law: The part of the proposal that is fitted to the regions.
        shares: Of the regions in the answer, and `centres` their means.
        witnesses: The log weights of the survey's points.
        height: That of the event, or one somewhat short of a quantile.
    """

    proposal: Proposal
    law: Gaussians
    shares: Floats
    centres: Floats
    witnesses: Floats
    height: float

    @staticmethod
    def of(
        run: Run[Any], regions: Sequence[Region], cloud: ParticleSet, height: float, evenly: float
    ) -> "Fit":
        law, centres = gaussians.mixture(regions, evenly), np.array([r.mean for r in regions])
        proposal: Proposal = law
        if isinstance(run.problem, Expectation):  # An integrand may be large anywhere.
            wider = gaussians.widened(regions), TailProposal(centres.shape[1], ANYWHERE)
            proposal = Mixture((law, *wider), (0.7, 0.22, 0.08))
        worths = run_above(run, height).problem.log_potential(cloud.heights)
        witnesses = (worths - proposal.log_ratios(cloud.latent))[worths > -np.inf]
        return Fit(proposal, law, gaussians.shares_of(regions), centres, witnesses, height)

    def judged(self, run: Run[Any], tally: Tally) -> Result:
        """Without its cost."""
        if not tally.average.size:
            return nothing(run)
        bar, warnings, weights = weighing.judged(run.problem, tally, self.witnesses)
        if isinstance(run.target, Band) and isinstance(bar, LogStudent):
            bar = bar.scaled(run.target.log_factor)
        table = {**weights, "region_share": np.sort(self.shares)[::-1]}
        return Result(bar, 0, warnings, {"auto": table})


@dataclass(frozen=True)
class Tried:
    """A round of a fit.

    Attributes:
        log_mass: Its estimate of what it was fitted to.
        variance: The relative one of a sample, or infinity if it cannot be trusted.
    """

    fit: Fit
    size: int
    result: Result
    log_mass: float
    variance: float

    @staticmethod
    def of(run: Run[Any], fit: Fit, drawn: Round) -> "Tried":
        if isinstance(run.target, Quantile):
            bar, warnings = tail.quantile(drawn.outcomes, run.target.probability, drawn.size)
            tally = drawn.above(min(bar.estimate, fit.height)).tally  # As far as the witnesses
            beyond = fit.judged(replace(run, target=None), tally)
            warnings += beyond.warnings
            result = replace(
                beyond, error_bar=bar.signed(run.problem.score_sign), warnings=warnings
            )
        else:
            result = beyond = fit.judged(run, tally := drawn.tally)
        variance = math.inf if result.warnings else beyond.relative_error**2 * drawn.size
        log_mass = tally.average.log_unit + math.log(tally.average.size or 1)
        result = replace(result, evaluations=run.problem.evaluation_cost(drawn.size))
        return Tried(fit, drawn.size, result, log_mass, variance)

    def doubted(self, reason: Caution) -> "Tried":
        warnings = self.result.warnings or (reason,)
        return replace(self, result=replace(self.result, warnings=warnings), variance=math.inf)


def nothing(run: Run[Any]) -> Result:
    """Only plain draws would set a bound on a probability."""
    bounded = run.problem.is_probability and not run.target
    return Result(Binomial(0, 1) if bounded else UNKNOWN, 0, (Caution.SHORT_PILOT, Caution.NO_HITS))
