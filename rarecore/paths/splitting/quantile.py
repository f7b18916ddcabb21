"""A quantile by adaptive splitting (Jacquemart 2014, algorithm 4.2).

The levels rise on the score, with no threshold, until the survivors are rarer than the probability
that is asked for. A last stage runs every path to its end. The outcomes and weights of all the
paths that have ended, in any stage, then give the tail curve, which is inverted.

The score can be a very poor importance function, but a better one suits one threshold only. So if
the model can be rebuilt for any threshold (`PathEvent.for_threshold`), pilots first find a *switch
threshold*, a little short of the quantile. The model's importance function ranks the particles up
to that threshold, and the score beyond it.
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
from rarecore.paths.smc.base import PilotedState, diagnostic_tables
from rarecore.paths.smc.system import SMCState
from rarecore.stats import tail_curve
from rarecore.stats.tail_curve import Outcomes, TailCurve
from rarecore.util.arrays import log_sum

# These constants are tuned. benchmarks/path_references.py checks a quantile against its true value.
#
# The switch threshold is this many times as likely as the quantile. It has to fall short, since
# the model's importance function neglects the paths that end below its threshold.
_SWITCH_FACTOR = 4.0
_MAX_SWITCH_PROBABILITY = 0.9  # Keeps that product a probability.
# A pilot is trusted if the threshold that it ran with had the wanted probability to within this
# factor. Further off, its importance function did not suit the scores that it is asked about.
_TRUSTED_FACTOR = 10
_MAX_PILOTS = 8  # Ends a search that does not settle.
_PARTICLES_PER_PILOT_PATH = 10
_MIN_PILOT_SIZE = 200  # A pilot is a whole run, which dies out easily with fewer particles.

# Ranks by the score, with no threshold, and runs each path to its end.
_BY_SCORE = StageSpec(math.inf, "score", threshold=math.inf)


@dataclass(frozen=True)
class _SearchState(PilotedState):
    """The search between two stages.

    Attributes:
        switch_threshold: The present choice of it, or None if the score ranks throughout.
        n_pilots: The number of finished pilots.
    """

    switch_threshold: float | None
    n_pilots: int = 0


@dataclass(frozen=True)
class QuantileSearch(Stepper[PathEvent, _SearchState]):
    """The stages by which an adaptive splitting method finds a quantile.

    Attributes:
        run_stage: The method's function that chooses a level and runs one stage to it.
        particles: The method's option of that name.
        importance: Likewise: "model" or "score".
        probability: The probability with which the outcome reaches the quantile.
    """

    run_stage: Callable[[Run[PathEvent], SMCState, StageSpec], SMCState]
    particles: int
    importance: str
    probability: float

    def init(self, run: Run[PathEvent]) -> _SearchState:
        """Begin with pilots from the event's threshold, if its importance function can be used."""
        event = run.problem
        if event.for_threshold and not event.importance_is_score(self.importance):
            return _SearchState(switch_threshold=event.threshold)
        return _SearchState(switch_threshold=None, smc=_start_particles(run, self.particles))

    def step(self, run: Run[PathEvent], state: _SearchState) -> _SearchState:
        """Run one whole pilot or, after the pilots, one stage."""
        if state.smc is None:
            return self._run_pilot(run, state)
        run = _with_threshold(run, state.switch_threshold)
        has_switch = state.switch_threshold is not None
        return replace(state, smc=self._advance(run, state.smc, has_switch))

    def finalize(self, run: Run[PathEvent], state: _SearchState) -> Result:
        """Return the quantile of the weighted outcomes, in the score's own sign."""
        event = _with_threshold(run, state.switch_threshold).problem
        smc = state.smc
        assert smc is not None
        bar, warnings = tail_curve.quantile(_all_outcomes(smc), self.probability, self.particles)
        return Result(
            bar.signed(event.score_sign),
            state.evaluations,
            event.standing_warnings + smc.warnings + warnings,
            diagnostic_tables(event, smc),
        )

    def _run_pilot(self, run: Run[PathEvent], state: _SearchState) -> _SearchState:
        """Improve the switch threshold by a small search. Start the real one if it has settled."""
        # "aim" only labels a random stream. Another label would change seeded results.
        stream = run.stream.child("aim", state.n_pilots)
        pilot_run = _with_threshold(replace(run, stream=stream), state.switch_threshold)
        size = max(self.particles // _PARTICLES_PER_PILOT_PATH, _MIN_PILOT_SIZE)
        size = min(self.particles, size)
        smc = _start_particles(pilot_run, size)
        while not smc.done:
            smc = self._advance(pilot_run, smc, has_switch=True)

        outcomes = _all_outcomes(smc)
        wanted = min(_SWITCH_FACTOR * self.probability, _MAX_SWITCH_PROBABILITY)
        bar, _ = tail_curve.quantile(outcomes, wanted, size)
        threshold = run.problem.score_sign * bar.estimate

        reached = outcomes.scores >= pilot_run.problem.signed_threshold
        log_probability = log_sum(outcomes.log_weights[reached])
        is_trusted = abs(log_probability - math.log(wanted)) < math.log(_TRUSTED_FACTOR)
        is_unchanged = threshold == state.switch_threshold
        state = _SearchState(
            threshold if math.isfinite(threshold) else None,
            n_pilots=state.n_pilots + 1,
            tuning_cost=state.tuning_cost + smc.evaluations,
        )
        is_settled = is_trusted or is_unchanged or state.n_pilots == _MAX_PILOTS
        if is_settled or state.switch_threshold is None:
            run = _with_threshold(run, state.switch_threshold)
            return replace(state, smc=_start_particles(run, self.particles))
        return state

    def _advance(self, run: Run[PathEvent], smc: SMCState, has_switch: bool) -> SMCState:
        """Run one stage. With `has_switch`, the run's event has the switch threshold as its own."""
        particles = smc.population.particles
        if has_switch and not (particles.scores >= run.problem.signed_threshold).all():
            smc = self.run_stage(run, smc, StageSpec(math.inf, "model"))
            hit = smc.population.particles.hit
            has_arrived = hit.all() or (smc.done and hit.any())
            return _resume_past_threshold(run, smc) if has_arrived else smc
        is_past_quantile = log_sum(smc.population.log_weights) < math.log(self.probability)
        if is_past_quantile:
            return system.step(run, smc, _BY_SCORE, system.survival_potential)
        return self.run_stage(run, smc, _BY_SCORE)


def _start_particles(run: Run[PathEvent], size: int) -> SMCState:
    """Return a new particle system that keeps the outcome of every path that ends."""
    return replace(system.init(run, size), tail=TailCurve(drops_ended=False))


def _resume_past_threshold(run: Run[PathEvent], smc: SMCState) -> SMCState:
    """Resample the particles that have hit the switch threshold, and let them go further."""
    smc = system.select(smc, system.survival_potential(smc.population), run.stream.child("beyond"))
    resumed = run.problem.resume(smc.population.particles.gather(), math.inf)
    return replace(smc, population=replace(smc.population, particles=resumed), done=False)


def _all_outcomes(smc: SMCState) -> Outcomes:
    """Return the weighted outcomes of the paths that died in any stage, and of the final hits."""
    assert smc.tail is not None
    population = smc.population
    return Outcomes.join([*smc.tail.ended, population.outcomes[population.particles.hit]])


def _with_threshold(run: Run[PathEvent], threshold: float | None) -> Run[PathEvent]:
    """Return the run on the model rebuilt for that threshold, or the same run for None."""
    if threshold is None or run.problem.for_threshold is None:
        return run
    return with_problem(run, operator.methodcaller("for_threshold", threshold))
