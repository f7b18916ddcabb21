"""What the splitting methods share: their options, and the result that a final population gives."""

import abc
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method, StateT
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.stats import tail_curve
from rarecore.stats.ancestry import FEW_ANCESTORS, error_bar
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, BarAndWarnings, ErrorBar, LogStudent
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util import validate
from rarecore.util.arrays import Flags
from rarecore.vectors.diagnostics.event_samples import EventSummary, summarise_hits
from rarecore.vectors.diagnostics.missed_regions import BOUND_CONFIDENCE, check_missed_regions
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system
from rarecore.vectors.splitting.system import SplittingState

# Derived: about the smallest float. By default, a run has enough stages to reach this probability.
_MIN_LOG_PROBABILITY = math.log(1e-300)


@dataclass(frozen=True, kw_only=True)
class VectorSplittingBase(Method[VectorEvent, StateT], abc.ABC):
    """The base of the splitting methods on random vectors.

    Attributes:
        particles: The number of particles in each stage.
        event_samples: How many weighted samples of the event to keep, at most.
        max_stages: After this many, the run ends and warns. By default, as many as reach 1e-300.
    """

    supported_problems = (VectorEvent,)
    supported_targets: ClassVar[tuple[type[Target], ...]] = (Quantile, Band)
    supports_payoff = True
    _gives_hits = True
    size_option = "particles"
    particles: int = 10_000
    event_samples: int = 0
    max_stages: int | None = None

    def __post_init__(self) -> None:
        limit = self.max_stages
        self._set(
            particles=validate.count("particles", self.particles, at_least=2),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
            max_stages=None if limit is None else validate.count("max_stages", limit),
        )

    def stage_limit(self, success: float) -> int:
        """Return `max_stages`, or its default if the fraction `success` survives each stage."""
        return self.max_stages or math.ceil(_MIN_LOG_PROBABILITY / math.log(success)) + 1

    def init_population(self, run: Run[VectorEvent]) -> SplittingState:
        """Draw the first population. It keeps a tail curve if its heights are the user's score."""
        state = system.init(run, self.particles, run.problem.score_kind_for(run.target))
        if state.score_kind != "score":
            return state
        # A quantile is computed at the end, from all the particles that were ever dropped.
        return replace(state, tail=TailCurve(drops_ended=run.quantile is None))

    def make_result(self, run: Run[VectorEvent], state: SplittingState) -> Result:
        """Return the result that a finished population gives, with its whole cost and tables."""
        event = run.problem
        tables = {"stages": system.stage_table(event, state)}
        if state.tail and state.tail.rows:
            tables["tail"] = state.tail.table(event.score_sign)
        if run.quantile:
            result = _estimate_quantile(run, state, run.quantile.probability)
        else:
            result = self._estimate_on_event(run, state)
        return replace(
            result,
            evaluations=state.evaluations + result.evaluations,
            warnings=event.standing_warnings + state.warnings + result.warnings,
            tables={**tables, **result.tables},
        )

    def _estimate_on_event(self, run: Run[VectorEvent], state: SplittingState) -> Result:
        """Return the probability, or else the band's or the payoff's estimate.

        The probability is the total weight of the particles in the event. The result counts only
        the evaluations that are made here, by the diagnostics.
        """
        event = run.problem
        threshold = event.signed_threshold
        log_weights = state.outcomes.log_weights
        inside = state.heights >= threshold
        probability, warnings = error_bar(
            log_weights, state.ancestors, inside, state.resampling_variance
        )

        missed: tuple[Caution, ...] = ()
        test_cost = 0
        # Otherwise no particle hit, or the run ended before resampling and is plain Monte Carlo.
        if isinstance(probability, LogStudent):
            log_bound = probability.log_high(BOUND_CONFIDENCE)
            missed, test_cost = check_missed_regions(
                run, state.score_kind, threshold, log_bound, state.evaluations
            )

        estimate: ErrorBar = probability
        if run.band:
            reached_event = inside.any()
            inside = inside & (state.heights < run.band.end(threshold))
            in_band, warnings = error_bar(
                log_weights, state.ancestors, inside, state.resampling_variance
            )
            estimate = in_band.scaled(run.band.log_factor)
            if reached_event and not inside.any():
                warnings = (Caution.NO_HITS,)
        elif event.payoff_function:
            estimate, warnings = _estimate_payoff(event, state, inside)

        summary, summary_cost = summarise_hits(
            event,
            state.latent[inside],
            state.log_weight,
            state.ancestors[inside],
            self.event_samples,
            shares=not run.target,
        )
        summary = EventSummary.join([summary], self.event_samples, run.stream.child("samples"))
        return Result(estimate, test_cost + summary_cost, warnings + missed, summary.tables(event))


def _estimate_payoff(event: VectorEvent, state: SplittingState, inside: Flags) -> BarAndWarnings:
    """Estimate E[payoff * indicator of the event], from the particles `inside` the event."""
    assert event.payoff_function is not None
    payoffs = event.payoff_function(event.distribution.from_latent(state.latent[inside]))
    if not payoffs.any():
        return UNKNOWN, (Caution.NO_HITS if inside.any() else Caution.EXTINCT,)
    estimate = state.estimate_mean(inside, payoffs)
    effective_ancestors = estimate.dof + 1
    warnings = (Caution.FEW_ANCESTORS,) if effective_ancestors < FEW_ANCESTORS else ()
    estimate = replace(estimate, dof=max(estimate.dof, 1.0))
    if (payoffs < 0).any():
        return estimate, warnings
    return estimate.on_log_scale(math.inf), warnings


def _estimate_quantile(run: Run[VectorEvent], state: SplittingState, probability: float) -> Result:
    """Invert the tail curve. The result counts only the evaluations of the missed-region test."""
    assert state.tail is not None
    outcomes = Outcomes.join(state.tail.ended)
    quantile, warnings = tail_curve.quantile(
        outcomes, probability, len(state.heights), state.resampling_variance
    )
    # If the interval holds, a height just above it is reached with at most that probability.
    above_interval = float(np.nextafter(quantile.interval(BOUND_CONFIDENCE)[1], np.inf))
    missed, test_cost = check_missed_regions(
        run, state.score_kind, above_interval, math.log(probability), state.evaluations
    )
    return Result(quantile.signed(run.problem.score_sign), test_cost, warnings + missed)
