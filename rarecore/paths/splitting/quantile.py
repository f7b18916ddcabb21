"""A quantile by adaptive splitting: climb the score until the survivors are rarer than asked.

That is algorithm 4.2 of Jacquemart (2014). The score can be a very poor guide, and an importance
function suits one threshold only. So where a model can aim its importance at any threshold, pilots
first find one a little short of the quantile. The importance guides up to it, and the score beyond.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

from rarecore.core.method import Stepper
from rarecore.core.result import Result
from rarecore.core.run import Run, with_problem
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import StageSpec
from rarecore.paths.smc import system
from rarecore.paths.smc.base import diagnostics
from rarecore.paths.smc.system import SMCState
from rarecore.stats import tail_curve as tail
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util.arrays import log_sum

# Aim at a threshold this many times as likely as the quantile.
_SHORT = 4.0
_MAX_PILOTS = 8
_BY_SCORE = StageSpec(math.inf, "score", threshold=math.inf)


@dataclass(frozen=True)
class _Search:
    """`aim` is the threshold for the importance, if it guides. `climb` is None during pilots."""

    aim: float | None
    climb: SMCState | None = None
    pilots: int = 0
    tuning_cost: int = 0

    @property
    def done(self) -> bool:
        return self.climb is not None and self.climb.done

    @property
    def evaluations(self) -> int:
        return self.tuning_cost + (self.climb.evaluations if self.climb else 0)


@dataclass(frozen=True)
class QuantileSearch(Stepper[PathEvent, _Search]):
    """`rise` is one stage of the adaptive method that asked for the search."""

    rise: Callable[[Run[PathEvent], SMCState, StageSpec], SMCState]
    particles: int
    guide: str
    probability: float

    def init(self, run: Run[PathEvent]) -> _Search:
        event = run.problem
        if event.for_threshold and not event.is_guided_by_score(self.guide):
            return _Search(aim=event.threshold)
        return _Search(None, _launch(run, self.particles))

    def step(self, run: Run[PathEvent], state: _Search) -> _Search:
        if state.climb is None:
            return self._pilot(run, state)
        aimed = _aimed(run, state.aim)
        return replace(state, climb=self._stage(aimed, state.climb, state.aim is not None))

    def finalize(self, run: Run[PathEvent], state: _Search) -> Result:
        event, climb = _aimed(run, state.aim).problem, state.climb
        assert climb is not None
        bar, warnings = tail.quantile(_outcomes(climb), self.probability, self.particles)
        return Result(
            bar.signed(event.score_sign),
            state.evaluations,
            event.standing_warnings + climb.warnings + warnings,
            diagnostics(event, climb),
        )

    def _pilot(self, run: Run[PathEvent], state: _Search) -> _Search:
        trial = _aimed(replace(run, stream=run.stream.child("aim", state.pilots)), state.aim)
        size = min(self.particles, max(self.particles // 10, 200))
        climb = _launch(trial, size)
        while not climb.done:
            climb = self._stage(trial, climb, aimed=True)
        outcomes, short = _outcomes(climb), min(_SHORT * self.probability, 0.9)
        aim = run.problem.score_sign * tail.quantile(outcomes, short, size)[0].estimate
        reached = outcomes.log_weights[outcomes.scores >= trial.problem.signed_threshold]
        was_near = abs(log_sum(reached) - math.log(short)) < math.log(10)
        settled = was_near or aim == state.aim or state.pilots + 1 == _MAX_PILOTS
        state = _Search(
            aim if math.isfinite(aim) else None,
            pilots=state.pilots + 1,
            tuning_cost=state.tuning_cost + climb.evaluations,
        )
        if settled or state.aim is None:
            return replace(state, climb=_launch(_aimed(run, state.aim), self.particles))
        return state

    def _stage(self, run: Run[PathEvent], climb: SMCState, aimed: bool) -> SMCState:
        if aimed and not (climb.population.particles.scores >= run.problem.signed_threshold).all():
            climb = self.rise(run, climb, StageSpec(math.inf, "model"))
            hit = climb.population.particles.hit
            return _go_on(run, climb) if hit.all() or (climb.done and hit.any()) else climb
        if log_sum(climb.population.log_weights) < math.log(self.probability):
            return system.climb(run, climb, _BY_SCORE, system.survival)
        return self.rise(run, climb, _BY_SCORE)


def _launch(run: Run[PathEvent], size: int) -> SMCState:
    return replace(system.launch(run, size), tail=TailCurve(forgets=False))


def _go_on(run: Run[PathEvent], climb: SMCState) -> SMCState:
    """Refill from the particles that have reached the aim, and let them go further."""
    climb = system.select(climb, system.survival(climb.population), run.stream.child("beyond"))
    resumed = run.problem.resume(climb.population.particles, math.inf)
    return replace(climb, population=replace(climb.population, particles=resumed), done=False)


def _outcomes(climb: SMCState) -> Outcomes:
    assert climb.tail is not None
    population = climb.population
    return Outcomes.join([*climb.tail.ended, population.outcomes[population.particles.hit]])


def _aimed(run: Run[PathEvent], aim: float | None) -> Run[PathEvent]:
    """The run on the event with that threshold, here and wherever its batches go."""
    if aim is None or run.problem.for_threshold is None:
        return run
    return with_problem(run, operator.methodcaller("for_threshold", aim))
