"""ALOE's estimator for a union of any events, with splitting in place of its closed forms."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Stepper, keeps_hits
from rarecore.core.result import Result
from rarecore.core.run import Run, in_process
from rarecore.core.targets import Target
from rarecore.stats.ancestry import FEW_ANCESTORS
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import IMPOSSIBLE, UNKNOWN, Binomial, ErrorBar, Signed
from rarecore.util.arrays import log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import EventSummary, RiskShares, WeightedSamples
from rarecore.vectors.diagnostics.missed_regions import BOUND_CONFIDENCE, check_missed_regions
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.problems.system_event import SystemEvent
from rarecore.vectors.problems.system_shares import SystemShares
from rarecore.vectors.splitting import system
from rarecore.vectors.splitting.last_particle import LastParticle

# Tuned: a run can be saved after this many events. It bounds what a stage holds in memory too.
_EVENTS_IN_A_STAGE = 512
# Tuned: with fewer effective ancestors, an event's own error bar says little, however many events
# are summed. benchmarks/calibration.py checks that a run with too few particles warns.
_MIN_ANCESTORS_PER_EVENT = 3.0
# Tuned: an extinct event is harmless if its bound is this many times below the standard error.
_HARMLESS_EXTINCTION_RATIO = 10
# Tuned: an event's warnings are dropped if it is about this much rarer than the likeliest, in log
# probability. Otherwise one negligible event could make the whole union warn.
_LOG_NEGLIGIBLE_RATIO = math.log(1e3)


@dataclass(frozen=True, kw_only=True)
class AloeSplitting(LastParticle):
    """ALOE with splitting (Le Bail, 2022, section 3.3), for a union of events with any scores.

    With S(x) the number of the events A_j that hold at x,

        P(union) = sum_j P(A_j) * E[1 / S | A_j]

    One run of the last particle method on each event estimates its probability, and the run's final
    particles estimate the conditional mean. The error bar covers both factors. The estimate is
    unbiased if the last particle method is: if its moves make a particle independent of its parent.

    Use it for a union of a few events whose scores differ in kind or in scale. Splitting on the
    greatest of their scores can miss an event that another's score hides.

    Attributes:
        particles: The number of particles for each event.
        moves: The number of moves that a restarted particle tries.
        kill: The number killed in each stage. By default half of `particles`.
        event_samples: How many weighted samples of the union to keep, at most.
        max_stages: The limit on each event's stages. By default, as many as reach 1e-300.

    Example:
        >>> scores = [lambda x: x[:, 0], lambda x: 100 * x[:, 1]]
        >>> union = rc.UnionEvent(rc.StandardNormal(2), scores, thresholds=[4.0, 400.0])
        >>> result = rc.estimate(union, rc.AloeSplitting(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 6.3e-05
        7.1e-05
    """

    name: ClassVar[str] = "aloe_splitting"
    supported_problems = (Union,)
    supported_targets = ()
    particles: int = 500

    @property
    def n_killed(self) -> int:
        """`kill`, or its default."""
        return self.kill or self.particles // 2

    @property
    def has_many_batches(self) -> bool:
        """True, since each event's whole run is one batch."""
        return True

    def stepper_for(self, target: Target | None) -> "_UnionStepper":
        """Return the stages over the events. The inherited stages are those of one event."""
        return _UnionStepper(self)


@dataclass(frozen=True)
class _Term:
    """One event's term in the sum.

    Attributes:
        probability: The estimate of P(A_j) * E[1 / S | A_j].
        value: The same, with the payoff as a factor within the mean if there is one.
        any_negative: Whether some payoff was negative.
        log_extinct_bound: If no particle reached the event, the logarithm of one particle's last
            weight, which is about how likely the event may still be. Otherwise minus infinity.
        evaluations: Its cost.
        warnings: Those of its run.
    """

    probability: Signed
    value: Signed
    any_negative: bool
    log_extinct_bound: float
    evaluations: int
    warnings: tuple[Caution, ...]


@dataclass(frozen=True)
class _State:
    """Where a run stands between two stages.

    Attributes:
        waiting: The indices of the events that are still to be run.
        terms: Those of the events that have been run.
        event_summary: What their final particles show of the union.
    """

    waiting: tuple[int, ...]
    terms: tuple[_Term, ...] = ()
    event_summary: EventSummary = EventSummary()  # noqa: RUF009 (it is frozen)

    @property
    def done(self) -> bool:
        """Whether every event has been run."""
        return not self.waiting


@dataclass(frozen=True)
class _UnionStepper(Stepper[VectorEvent, _State]):
    """The stages of `AloeSplitting`, each of which runs many events from start to end."""

    method: AloeSplitting

    def init(self, run: Run[VectorEvent]) -> _State:
        """List the events that can hold."""
        assert isinstance(run.problem, Union)
        return _State(tuple(np.flatnonzero(run.problem.possible).tolist()))

    def step(self, run: Run[VectorEvent], state: _State) -> _State:
        """Run the next events, each as one batch."""
        now = state.waiting[:_EVENTS_IN_A_STAGE]
        later = state.waiting[_EVENTS_IN_A_STAGE:]
        batches = [(self.method, index, run.stream.child(index)) for index in now]
        terms, summaries = zip(*run.map(_run_one_event, batches), strict=True)
        summary = EventSummary.join(
            [state.event_summary, *summaries],
            self.method.event_samples,
            run.stream.child("samples", len(later)),
        )
        return _State(later, state.terms + terms, summary)

    def finalize(self, run: Run[VectorEvent], state: _State) -> Result:
        """Add the events' terms, which are independent, and test the sum for missed regions."""
        event = run.problem
        terms = state.terms
        tables = state.event_summary.tables(event)
        if not terms:
            return Result(IMPOSSIBLE, 0, tables=tables)
        spent = sum(term.evaluations for term in terms)

        if not any(term.value.error for term in terms):  # Every term is 0.
            size = self.method.particles
            log_extinct_bound = log_sum(np.array([term.log_extinct_bound for term in terms]))
            no_hits = Binomial(0, size, min(log_extinct_bound + math.log(size), 0.0))
            reached_event = any(term.probability.mean for term in terms)
            warning = Caution.NO_HITS if reached_event else Caution.EXTINCT
            bar = UNKNOWN if event.payoff_function else no_hits
            return Result(bar, spent, (*event.standing_warnings, warning), tables)

        probability, _ = _add_terms([term.probability for term in terms])
        value, few_ancestors = _add_terms([term.value for term in terms])
        log_bound = probability.on_log_scale(1.0).log_high(BOUND_CONFIDENCE)
        missed, test_cost = check_missed_regions(
            run, event.score_kind_for(None), event.signed_threshold, log_bound, spent
        )
        warnings = [*event.standing_warnings, *few_ancestors, *missed]
        for term in terms:
            warnings += _relevant_warnings(term, probability)

        estimate: ErrorBar = value
        if not any(term.any_negative for term in terms):
            estimate = value.on_log_scale(math.inf if event.payoff_function else 1.0)
        return Result(estimate, spent + test_cost, tuple(dict.fromkeys(warnings)), tables)


def _relevant_warnings(term: _Term, total: Signed) -> tuple[Caution, ...]:
    """Return one event's warnings, if the event may matter to the union's probability `total`."""
    log_harmless = total.log_scale + math.log(total.error / _HARMLESS_EXTINCTION_RATIO)
    if term.log_extinct_bound > log_harmless:
        return (Caution.LOST_EVENT, *term.warnings)
    is_significant = term.probability.log_scale > total.log_scale - _LOG_NEGLIGIBLE_RATIO
    return term.warnings if term.probability.mean and is_significant else ()


def _add_terms(terms: list[Signed]) -> tuple[Signed, tuple[Caution, ...]]:
    """Return the sum of independent estimates, and a warning if it rests on few ancestors."""
    terms = [term for term in terms if term.error]
    total = Signed.total(terms)
    ancestors = np.array([term.dof + 1 for term in terms])
    sizes = np.array(
        [max(abs(t.mean), t.error) * math.exp(t.log_scale - total.log_scale) for t in terms]
    )
    fractions = sizes / sizes.sum()
    few_in_total = fractions**2 @ (1 / ancestors) > 1 / FEW_ANCESTORS
    few_per_event = fractions @ (1 / ancestors) > 1 / _MIN_ANCESTORS_PER_EVENT
    return total, (Caution.FEW_ANCESTORS,) if few_in_total or few_per_event else ()


def _run_one_event(
    event: Union, batch: tuple[AloeSplitting, int, Stream]
) -> tuple[_Term, EventSummary]:
    """Run the last particle method on one event. Return its term, and what its particles show."""
    method, index, stream = batch
    run = Run[VectorEvent](event, stream, in_process(event))
    state = system.init(run, method.particles, score_kind=index)
    while not state.done:
        state = method.step(run, state)

    inside = state.heights >= event.signed_threshold
    latent = state.latent[inside]
    n_hits = len(latent)
    if isinstance(event, SystemEvent):
        has_failed = event.failed_parts(latent)
        holds = event.events_given(has_failed)
    else:
        holds = event.which_hold(latent)
    holds[:, index] = True  # Rounding may say otherwise, at the event's boundary.
    inverse_counts = 1 / holds.sum(axis=1)
    x = event.distribution.from_latent(latent)
    values = inverse_counts * event.payoff_function(x) if event.payoff_function else inverse_counts
    term = _Term(
        probability=state.estimate_mean(inside, inverse_counts),
        value=state.estimate_mean(inside, values),
        any_negative=bool((values < 0).any()),
        log_extinct_bound=-math.inf if n_hits else state.log_weight,
        evaluations=state.evaluations + n_hits * event.calls_per_point("score"),
        warnings=state.warnings,
    )
    if not n_hits:
        return term, EventSummary()

    origins = index * method.particles + state.ancestors[inside]  # No two events share one.
    samples = WeightedSamples(x, state.log_weight + np.log(inverse_counts), origins)
    is_own = np.arange(event.n_events) == index
    shares = RiskShares(
        state.log_weight,
        undivided=np.where(is_own, float(n_hits), 0.0),
        divided=np.where(is_own, inverse_counts.sum(), 0.0),
    )
    hits = replace(samples, points=latent) if keeps_hits(event) else None
    summary = EventSummary(samples if method.event_samples else None, shares, hits)
    if isinstance(event, SystemEvent):
        by_part = SystemShares.from_hits(event.structure, has_failed, samples.log_weights, origins)
        summary = replace(summary, system=by_part)
    return term, EventSummary.join([summary], method.event_samples, stream.child("samples"))
