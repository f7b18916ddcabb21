"""The excursions of a chain or a diffusion, with the steered draws of `paths/importance`.

They are the paths of a derived `HittingEvent`, which starts in home and stops on coming back.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.long_runs.excursions import Hits, Limits, Pilot
from rarecore.long_runs.home import Home
from rarecore.long_runs.problems import LongRun
from rarecore.long_runs.walker import Walker
from rarecore.paths.draws.model import DrawLayout, find_layout
from rarecore.paths.events import HittingEvent
from rarecore.paths.importance.learning import learn
from rarecore.paths.importance.look_ahead import fit_look_ahead
from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.receding import Receding
from rarecore.paths.importance.sampler import Measure, sample
from rarecore.paths.importance.simulator import Simulator
from rarecore.paths.processes.base import Times
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import ModelError

# A linear model is fitted for twice the mixing steps, within these limits. Fewer would leave
# the event out of reach, and more take too long to fit.
_MIN_LOOK_AHEAD = 16
_MAX_LOOK_AHEAD = 4096
_LINEAR_STEP_COST = 1000  # About what each of those costs. It is fitted if the budget allows.
_PILOT_PARTS = 4  # One trial may take one part in this many of the budget for learning.


@dataclass(frozen=True)
class SteeredExcursions:
    """The `Excursions` of a model whose draws can be steered.

    Attributes:
        layout: The model's draws.
        measure: The distribution to give them.
    """

    layout: DrawLayout
    measure: Measure

    @classmethod
    def learn(
        cls, problem: LongRun, pilot: Pilot, rng: np.random.Generator
    ) -> "tuple[SteeredExcursions, int]":
        """Return the sampler, and the steps that it took to learn."""
        # In the order of their heights, the draw that picks a start can be steered too.
        pool = pilot.pool[np.argsort(problem.walker.heights(pilot.pool), kind="stable")]
        event = _excursion_event(problem, pilot.home, pool)
        layout, cost = find_layout(event.event_spec("model"), rng)
        receding, linear_cost = _fit_receding(problem, event, layout, pilot, rng)
        simulator = Simulator(event, layout, rng)
        budget = pilot.limits.evaluations
        simulator.limits = pilot.limits.steps, budget / _PILOT_PARTS
        measure = learn(simulator, pilot.size, budget, receding)
        return cls(layout, measure), cost + linear_cost + simulator.model.evaluations

    @np.errstate(all="ignore")
    def log_values(self, problem: LongRun, home: Home, x: Floats) -> Floats:
        """Return the learned log committor of each start."""
        event = _excursion_event(problem, home, x)
        simulator = Simulator(event, self.layout, np.random.default_rng(0))  # It draws nothing.
        simulator = simulator.with_importance(self.measure.importance)
        heights, _ = simulator.evaluate(x, np.zeros(len(x), np.int64))
        return self.measure.proposal.prepared().log_committors(0, x, heights)

    def sample(
        self,
        problem: LongRun,
        home: Home,
        starts: Floats,
        log_weights: Floats,
        limits: Limits,
        rng: np.random.Generator,
    ) -> Hits:
        """Run one excursion from each start, whose path has the given log weight at first."""
        simulator = Simulator(_excursion_event(problem, home, starts), self.layout, rng)
        simulator.limits = limits.steps, limits.evaluations
        found = sample(simulator, self.measure, len(starts), starts=(starts, log_weights))
        return Hits(
            found.hits.roots,
            found.hits.x,
            found.hit_steps,
            found.log_weights,
            found.log_unfinished,
            simulator.model.evaluations,
        )


def _excursion_event(problem: LongRun, home: Home, pool: Floats) -> HittingEvent:
    """Return the event that a path from a state of the pool hits before it is at home again.

    Its score holds any correction for crossings between steps. The event's own correction would
    also widen its `stop`, which must be the very home whose visits the plain runs count.
    """
    walker = Walker(problem.event, lenient=True)
    process: Any = problem.process

    def start(n: int, rng: np.random.Generator) -> Floats:
        return pool[rng.integers(len(pool), size=n)]

    def score(x: Floats, t: Times) -> Floats:
        return walker.scores(x)

    def stop(x: Floats, t: Times) -> Flags:
        return (t > 0) & home.contains(problem, x)

    return replace(
        problem.event,
        process=replace(process, start=start),
        score=score,
        threshold=problem.event.signed_threshold,
        stop=stop,
        below=False,
        continuous=False,
    )


def _fit_receding(
    problem: LongRun,
    event: HittingEvent,
    layout: DrawLayout,
    pilot: Pilot,
    rng: np.random.Generator,
) -> tuple[Receding | None, int]:
    """Return a linear look-ahead, which sees what the score leaves out, and the steps taken."""
    steps = min(max(2 * pilot.mixing_steps, _MIN_LOOK_AHEAD), _MAX_LOOK_AHEAD)
    is_affordable = steps * _LINEAR_STEP_COST < pilot.limits.evaluations
    if problem.ndim == 1 or problem.importance is not None or not is_affordable:
        return None, 0
    simulator = Simulator(replace(event, stop=None, horizon=steps * event.time_step), layout, rng)
    receding = None
    # The fit calls the model where no path may go, and it is free to fail there.
    with np.errstate(all="ignore"), contextlib.suppress(ModelError, ArithmeticError, ValueError):
        look_ahead = fit_look_ahead(simulator, Proposal(), steps)
        receding = Receding.of(look_ahead) if look_ahead else None
    return receding, simulator.model.evaluations
