"""ALOE for any scores and inputs, with splitting in place of its formulas."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rarecore.core.method import Stepper
from rarecore.core.result import Result
from rarecore.core.run import Run, in_process
from rarecore.core.targets import Target
from rarecore.stats.ancestry import FEW_ANCESTORS
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import IMPOSSIBLE, UNKNOWN, Binomial, ErrorBar, Signed
from rarecore.util.arrays import log_sum
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import EventSummary, Samples, Shares
from rarecore.vectors.diagnostics.missed_regions import check_missed_regions
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.splitting import system as ascent
from rarecore.vectors.splitting.last_particle import LastParticle

_EVENTS_IN_A_STAGE = 512
# With fewer effective ancestors, an event's own error bar says little, however many are summed.
_FEWEST = 3.0


@dataclass(frozen=True, kw_only=True)
class AloeSplitting(LastParticle):
    """Run the last particle on each event of a union, and divide each overlap among its events.

    Section 3.3 of Le Bail (2022). The estimate is the sum of each event's probability times the
    mean, over its final particles, of one over the number of events that hold. The error bar covers
    both factors. No event can hide behind another's score, as it can from direct splitting.

    Attributes:
        particles: For each event.
        kill: How many die in each stage. By default half of `particles`.
    """

    name: ClassVar[str] = "aloe_splitting"
    supported_problems = (Union,)
    supported_targets = ()
    particles: int = 500

    @property
    def _kill(self) -> int:
        return self.kill or self.particles // 2

    @property
    def has_many_batches(self) -> bool:
        return True

    def stepper_for(self, target: Target | None) -> "_EachEvent":
        return _EachEvent(self)


@dataclass(frozen=True)
class _Part:
    """One event's term in the sum.

    Attributes:
        chance: Its part of the union's probability.
        value: That, or its part of the payoff.
        log_doubt: If it died out, how likely it may still be.
    """

    chance: Signed
    value: Signed
    any_negative: bool
    log_doubt: float
    evaluations: int
    warnings: tuple[Caution, ...]


@dataclass(frozen=True)
class _Progress:
    waiting: tuple[int, ...]
    parts: tuple[_Part, ...] = ()
    event_summary: EventSummary = EventSummary()  # noqa: RUF009 (it is frozen)

    @property
    def done(self) -> bool:
        return not self.waiting


@dataclass(frozen=True)
class _EachEvent(Stepper[VectorEvent, _Progress]):
    method: AloeSplitting

    def init(self, run: Run[VectorEvent]) -> _Progress:
        assert isinstance(run.problem, Union)
        return _Progress(tuple(np.flatnonzero(run.problem.possible).tolist()))

    def step(self, run: Run[VectorEvent], state: _Progress) -> _Progress:
        now, later = state.waiting[:_EVENTS_IN_A_STAGE], state.waiting[_EVENTS_IN_A_STAGE:]
        batches = [(self.method, index, run.stream.child(index)) for index in now]
        parts, event_summary = zip(*run.map(_split, batches), strict=True)
        stream = run.stream.child("samples", len(later))
        joined = EventSummary.join(
            [state.event_summary, *event_summary], self.method.event_samples, stream
        )
        return _Progress(later, state.parts + parts, joined)

    def finalize(self, run: Run[VectorEvent], state: _Progress) -> Result:
        event, parts, tables = run.problem, state.parts, state.event_summary.tables(run.problem)
        if not parts:
            return Result(IMPOSSIBLE, 0, tables=tables)
        spent, size = sum(part.evaluations for part in parts), self.method.particles
        if not any(part.value.error for part in parts):
            log_bound = log_sum(np.array([part.log_doubt for part in parts]))
            nothing = Binomial(0, size, min(log_bound + math.log(size), 0.0))
            reached = any(part.chance.mean for part in parts)
            warnings = (Caution.NO_HITS if reached else Caution.EXTINCT,)
            return Result(UNKNOWN if event.payoff_function else nothing, spent, warnings, tables)
        chance, _ = _sum([part.chance for part in parts])
        value, few = _sum([part.value for part in parts])
        log_most = chance.on_log_scale(1.0).log_high(0.95)
        missed, calls = check_missed_regions(run, event.score_kind_for(None), 0.0, log_most, spent)
        cautions = [*event.standing_warnings, *few, *missed]
        for part in parts:
            if part.log_doubt > chance.log_unit + math.log(chance.error / 10):
                cautions += [Caution.LOST_EVENT, *part.warnings]
            elif part.chance.mean and part.chance.log_unit > chance.log_unit - math.log(1e3):
                cautions += part.warnings
        bar: ErrorBar = value
        if not any(part.any_negative for part in parts):
            bar = value.on_log_scale(math.inf if event.payoff_function else 1.0)
        return Result(bar, spent + calls, tuple(dict.fromkeys(cautions)), tables)


def _sum(terms: list[Signed]) -> tuple[Signed, tuple[Caution, ...]]:
    """With a warning if the terms that matter have few ancestors."""
    total = Signed.total(terms := [term for term in terms if term.error])
    ancestors = np.array([term.freedom + 1 for term in terms])
    sizes = np.array(
        [max(abs(t.mean), t.error) * math.exp(t.log_unit - total.log_unit) for t in terms]
    )
    shares = sizes / sizes.sum()
    few = shares**2 @ (1 / ancestors) > 1 / FEW_ANCESTORS or shares @ (1 / ancestors) > 1 / _FEWEST
    return total, (Caution.FEW_ANCESTORS,) if few else ()


def _split(event: Union, batch: tuple[AloeSplitting, int, Stream]) -> tuple[_Part, EventSummary]:
    method, index, stream = batch
    run = Run[VectorEvent](event, stream, in_process(event))
    state = ascent.launch(run, method.particles, index)
    while not state.done:
        state = method.step(run, state)
    inside = state.heights >= 0
    latent, holds = state.latent[inside], event.which_hold(state.latent[inside])
    holds[:, index] = True  # Whatever rounding says
    parts, x = 1 / holds.sum(axis=1), event.distribution.from_latent(latent)
    values = parts * event.payoff_function(x) if event.payoff_function else parts
    part = _Part(
        state.weighed(inside, parts),
        state.weighed(inside, values),
        bool((values < 0).any()),
        -math.inf if len(x) else state.log_weight,
        state.evaluations + len(x) * event.calls_per_point("score"),
        state.warnings,
    )
    if not len(x):
        return part, EventSummary()
    own = np.arange(event.n_events) == index
    origins = index * method.particles + state.ancestors[inside]
    samples = Samples(x, state.log_weight + np.log(parts), origins)
    found = EventSummary(
        samples if method.event_samples else None,
        Shares(state.log_weight, own * float(len(x)), own * parts.sum()),
    )
    return part, EventSummary.join([found], method.event_samples, stream.child("samples"))
