"""Selection at fixed times, in favour of the particles that have gained most."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.paths.events import PathEvent
from rarecore.paths.redistribution.alpha_search import Trial, next_alpha
from rarecore.paths.simulation.particles import Particles, StageSpec
from rarecore.paths.smc import kernels as passes
from rarecore.paths.smc import system
from rarecore.paths.smc.base import ParticleMethod
from rarecore.paths.smc.system import Population, Potential, SMCState
from rarecore.stats.ancestry import Lineages
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.arrays import Floats, log_sum

_SELECTIONS = 100
_MAX_PILOTS = 20
# The shares of a pilot's particles in the event at which its alpha is accepted. A running maximum
# still favours paths that have fallen back, so forcing as many into the event leaves one family.
_SHARES, _SHARES_BY_MAXIMUM = (0.2, 0.6), (0.02, 0.07)
# No particle falls further behind the best than this, in the logarithm of its potential. So none
# is left without a chance, as by an infinite score, and the weights keep their digits.
_MAX_LAG = 1000.0


@dataclass(frozen=True)
class _State:
    """`alpha` is the next pilot's until `climb` has started."""

    alpha: float
    climb: SMCState | None = None
    trials: tuple[Trial, ...] = ()

    @property
    def done(self) -> bool:
        return self.climb is not None and self.climb.done

    @property
    def tuning_cost(self) -> int:
        return sum(trial.evaluations for trial in self.trials)

    @property
    def evaluations(self) -> int:
        return self.tuning_cost + (self.climb.evaluations if self.climb else 0)


@dataclass(frozen=True, kw_only=True)
class WeightedRedistribution(ParticleMethod[_State]):
    """At fixed times, copy each particle in proportion to exp(alpha times its guide's gain).

    Algorithms 3.2 and 7.1 of Jacquemart (2014), after Del Moral and Garnier. It is unbiased, since
    fresh paths follow the pilots that choose alpha. Its cost does not grow with the event's rarity,
    and it suits terminal events best. For a hitting event the score guides by its running maximum.

    Attributes:
        alpha: The strength of the selection. By default, pilots bisect for one that brings 20% to
            60% of the particles to the event, or 2% to 7% by a running maximum, and then move it
            for as long as the variance clearly falls.
        every: The steps between selections. By default, a hundredth of the horizon.
        pilot: The number of paths in each pilot. By default a fifth of `particles`, and all of
            them up to 1,000.
    """

    name: ClassVar[str] = "weighted_redistribution"
    alpha: float | None = None
    every: int | None = None
    pilot: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            alpha=None if self.alpha is None else validate.number("alpha", self.alpha, at_least=0),
            every=None if self.every is None else validate.count("every", self.every),
            pilot=None if self.pilot is None else validate.count("pilot", self.pilot, at_least=2),
        )

    def unsupported_reason(self, problem: PathEvent, target: Target | None) -> str | None:
        if problem.horizon is None:
            return "it selects at fixed times, so it needs a horizon"
        return super().unsupported_reason(problem, target)

    def init(self, run: Run[PathEvent]) -> _State:
        return _State(0.0) if self.alpha is None else _State(self.alpha, self._launch(run))

    def step(self, run: Run[PathEvent], state: _State) -> _State:
        if state.climb is None:
            return self._tune(run, state)
        return replace(state, climb=self._stage(run, state.climb, state.alpha))

    def finalize(self, run: Run[PathEvent], state: _State) -> Result:
        assert state.climb is not None
        result = self._conclude(run, state.climb, self._potential(run.problem, state.alpha))
        tuning = {"chosen_alpha": np.array(state.alpha)}
        if state.trials:
            alphas, shares, _, costs, _ = map(np.array, zip(*state.trials, strict=True))
            tuning |= {"tried_alpha": alphas, "share_in_event": shares, "evaluations": costs}
        return replace(
            result,
            evaluations=result.evaluations + state.tuning_cost,
            tables={**result.tables, "tuning": tuning},
        )

    def with_tuning(self, state: _State) -> tuple["WeightedRedistribution", int]:
        return replace(self, alpha=state.alpha), state.tuning_cost

    def _stage(self, run: Run[PathEvent], climb: SMCState, alpha: float) -> SMCState:
        every = self.every or steps_between(_SELECTIONS, run.problem)
        leg = StageSpec(math.inf, self._guide(run), steps=every)
        return system.climb(run, climb, leg, self._potential(run.problem, alpha))

    def _by_maximum(self, event: PathEvent) -> bool:
        return not event.is_terminal and event.is_guided_by_score(self.importance)

    def _values(self, event: PathEvent, particles: Particles) -> Floats:
        """V, for the particles that are alive."""
        values = particles.scores if self._by_maximum(event) else particles.heights
        alive = particles.alive
        return values if alive.all() else values.compress(alive)

    def _potential(self, event: PathEvent, alpha: float) -> Potential:
        return lambda population: tilt(population, self._values(event, population.particles), alpha)

    def _tune(self, run: Run[PathEvent], state: _State) -> _State:
        """Run one pilot, and launch the estimate if the search for alpha is over."""
        trials = (*state.trials, self._try(run, state))
        shares = _SHARES_BY_MAXIMUM if self._by_maximum(run.problem) else _SHARES
        alpha, settled = next_alpha(trials, shares)
        if settled:
            return _State(alpha, self._launch(run), trials)
        if len(trials) < _MAX_PILOTS:
            return _State(alpha, None, trials)
        best = max(trials, key=lambda trial: trial.ancestors)
        found = any(trial.fits(shares) for trial in trials)
        climb = replace(self._launch(run), warnings=() if found else (Caution.TUNING_LIMIT,))
        return _State(best.alpha, climb, trials)

    def _try(self, run: Run[PathEvent], state: _State) -> Trial:
        run = replace(run, stream=run.stream.child("pilot", len(state.trials)))
        size = self.pilot or max(min(self.particles, 1000), self.particles // 5)
        climb, spreads = system.launch(run, size), []
        while not (climb := self._stage(run, climb, state.alpha)).done:
            particles = climb.population.particles
            if state.alpha == 0 and particles.alive.any():
                values = self._values(run.problem, particles).clip(-passes.LARGE, passes.LARGE)
                spreads.append(np.quantile(values, 0.98) - np.median(values))
        population, hit = climb.population, climb.population.particles.hit
        families = Lineages(size).add(population.log_weights[hit], population.ancestors[hit])
        positive = [spread for spread in spreads if spread > 0]
        scale = 2 / float(np.median(positive)) if positive else 1.0
        return Trial(state.alpha, float(hit.mean()), families.effective, climb.evaluations, scale)


def steps_between(selections: int, event: PathEvent) -> int:
    return max(1, round((event.last_step or 1) / selections))


def tilt(population: Population, values: Floats, alpha: float) -> Floats:
    """The potentials, given V for the living.

    A weight holds exp(-alpha V) from the last selection, so this selects by the gain.
    """
    particles, log_weights = population.particles, population.log_weights
    living = passes.lags(values, float(alpha), _MAX_LAG)
    if len(living) == len(particles):
        return living
    alive, hit, potentials = particles.alive, particles.hit, np.full(len(particles), -np.inf)
    potentials[alive] = living
    if hit.any():  # Each keeps one place: copies of a finished path would add nothing.
        log_alive = log_sum(log_weights[alive] + living)
        potentials[hit] = log_alive - math.log((~hit).sum()) - log_weights[hit]
    return potentials
