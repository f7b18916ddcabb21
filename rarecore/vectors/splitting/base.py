"""What subset simulation and the last particle share: their options, and their conclusion."""

import abc
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method, StateT
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.stats import tail_curve as tail
from rarecore.stats.ancestry import FEW_ANCESTORS, error_bar
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, BarAndWarnings, ErrorBar, LogStudent
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util import validate
from rarecore.util.arrays import Flags
from rarecore.vectors.diagnostics.event_samples import EventSummary, summarise_hits
from rarecore.vectors.diagnostics.missed_regions import check_missed_regions
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system as ascent
from rarecore.vectors.splitting.system import SplittingState

_LOG_RAREST = math.log(1e-300)


@dataclass(frozen=True, kw_only=True)
class VectorSplittingBase(Method[VectorEvent, StateT], abc.ABC):
    """The options of splitting on random vectors.

    Attributes:
        particles: N, their number in each stage.
        event_samples: How many weighted samples of the event to keep, at most.
        max_stages: After this many, the run ends and warns. By default, as many as reach 1e-300.
    """

    supported_problems = (VectorEvent,)
    supported_targets: ClassVar[tuple[type[Target], ...]] = (Quantile, Band)
    supports_payoff = True
    size_option = "particles"
    particles: int = 10_000
    event_samples: int = 0
    max_stages: int | None = None

    def __post_init__(self) -> None:
        cap = self.max_stages
        self._set(
            particles=validate.count("particles", self.particles, at_least=2),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
            max_stages=None if cap is None else validate.count("max_stages", cap),
        )

    def _cap(self, success: float) -> int:
        return self.max_stages or math.ceil(_LOG_RAREST / math.log(success)) + 1

    def _launch(self, run: Run[VectorEvent]) -> SplittingState:
        state = ascent.launch(run, self.particles, run.problem.score_kind_for(run.target))
        curve = TailCurve(forgets=not isinstance(run.target, Quantile))
        return replace(state, tail=curve if state.score_kind == "score" else None)

    def _conclude(self, run: Run[VectorEvent], state: SplittingState) -> Result:
        event, tables = run.problem, {"stages": ascent.stage_table(run.problem, state)}
        if state.tail and state.tail.rows:
            tables["tail"] = state.tail.table(event.score_sign)
        if isinstance(run.target, Quantile):
            result = _quantile(run, state, run.target.probability)
        else:
            result = self._probability(run, state)
        return replace(
            result,
            evaluations=state.evaluations + result.evaluations,
            warnings=event.standing_warnings + state.warnings + result.warnings,
            tables={**tables, **result.tables},
        )

    def _probability(self, run: Run[VectorEvent], state: SplittingState) -> Result:
        event, target, inside = (
            run.problem,
            run.target,
            state.heights >= run.problem.signed_threshold,
        )
        log_weights, missed, calls = state.outcomes.log_weights, tuple[Caution, ...](), 0
        plain, warnings = error_bar(log_weights, state.ancestors, inside, state.resampling_variance)
        bar: ErrorBar = plain
        if isinstance(plain, LogStudent):
            log_most = plain.log_high(0.95)
            missed, calls = check_missed_regions(
                run, state.score_kind, event.signed_threshold, log_most, state.evaluations
            )
        if isinstance(target, Band):
            reached, inside = (
                inside.any(),
                inside & (state.heights < target.end(event.signed_threshold)),
            )
            plain, warnings = error_bar(
                log_weights, state.ancestors, inside, state.resampling_variance
            )
            bar = plain.scaled(target.log_factor)
            warnings = (Caution.NO_HITS,) if reached and not inside.any() else warnings
        elif event.payoff_function:
            bar, warnings = _payoff(event, state, inside)
        points, origins = state.latent[inside], state.ancestors[inside]
        found, more = summarise_hits(
            event, points, state.log_weight, origins, self.event_samples, not target
        )
        found = EventSummary.join([found], self.event_samples, run.stream.child("samples"))
        return Result(bar, calls + more, warnings + missed, found.tables(event))


def _payoff(event: VectorEvent, state: SplittingState, inside: Flags) -> BarAndWarnings:
    assert event.payoff_function is not None
    values = event.payoff_function(event.distribution.from_latent(state.latent[inside]))
    if not values.any():
        return UNKNOWN, (Caution.NO_HITS if inside.any() else Caution.EXTINCT,)
    bar = state.weighed(inside, values)
    warnings = (Caution.FEW_ANCESTORS,) * (bar.freedom + 1 < FEW_ANCESTORS)
    bar = replace(bar, freedom=max(bar.freedom, 1.0))
    return bar if (values < 0).any() else bar.on_log_scale(math.inf), warnings


def _quantile(run: Run[VectorEvent], state: SplittingState, probability: float) -> Result:
    assert state.tail is not None
    outcomes = Outcomes.join(state.tail.ended)
    bar, warnings = tail.quantile(
        outcomes, probability, len(state.heights), state.resampling_variance
    )
    beyond = float(np.nextafter(bar.interval(0.95)[1], np.inf))
    missed, calls = check_missed_regions(
        run, state.score_kind, beyond, math.log(probability), state.evaluations
    )
    return Result(bar.signed(run.problem.score_sign), calls, warnings + missed)
