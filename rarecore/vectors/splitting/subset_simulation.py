"""Subset simulation.

A run drives two populations to the event, one after the other. The small *pilot* chooses its levels
and moves as it goes, and its stages become the *plan*. The *main run* follows that plan with fresh
random numbers, and gives the estimate. For either, a stage is `system.step`, to which this module
supplies the level and the way to resample and move.

`rarecore.vectors` defines "height" and "latent".
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run, batch_slices
from rarecore.stats.resampling import next_level, resample
from rarecore.util import validate
from rarecore.util.arrays import Integers
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.conditional import ChainBatch, ChainResult, run_chains
from rarecore.vectors.mcmc.line_move import find_line_move
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system
from rarecore.vectors.splitting.base import VectorSplittingBase
from rarecore.vectors.splitting.system import ResampledAndMoved, SplittingState, StageRecord

# Tuned: the pilot's default size. A larger pilot takes evaluations from the estimate, and a smaller
# one spaces the levels unevenly, which adds variance. benchmarks/calibration.py runs the defaults.
_PARTICLES_PER_PILOT_PARTICLE = 20
_MIN_DEFAULT_PILOT = 200


@dataclass(frozen=True)
class _State:
    """Where a run stands between two stages.

    Attributes:
        population: The pilot's particles, and later those of the main run.
        plan: The pilot's stages, for the main run to follow. None while the pilot runs.
    """

    population: SplittingState
    plan: tuple[StageRecord, ...] | None

    @property
    def done(self) -> bool:
        """Whether the main run has ended."""
        return self.plan is not None and self.population.done

    @property
    def evaluations(self) -> int:
        """The cost so far, the pilot's included."""
        return self.population.evaluations


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(VectorSplittingBase[_State]):
    """Subset simulation (Au and Beck, 2001), for an event on a random vector.

    It writes a small probability as a product of larger conditional ones, over rising levels
    b_1 < ... < b_m = threshold:

        P(score >= b_m) = P(score >= b_1) * prod_k P(score >= b_{k+1} | score >= b_k)

    Each factor is estimated by the fraction of the particles, or samples, that reach the level.
    Short Markov chains that start from those, and never fall below the level, then regrow the
    population. Their moves are preconditioned Crank-Nicolson, which work in any dimension, or
    random-walk Metropolis for a `Density`. The step size is adapted toward 44% acceptance. Where
    the score rises along one direction, every other move redraws the coordinate in that direction.

    A separate pilot run chooses the levels and the moves, so the probability is unbiased. For a
    quantile, a density or a mass, the main run chooses its last levels itself; see `pilot`. Use it
    when the score rises steadily toward the event: the particles can miss a region to which the
    score does not lead. If the score itself ranks the particles, `tables["tail"]` gives the
    probabilities of a grid of lower thresholds too.

    Attributes:
        particles: The number of particles in each stage.
        success: The conditional probability that each level aims for, at most 0.5.
        pilot: The number of particles in the pilot. By default a twentieth of `particles`, and at
            least 200. With 0, and beyond the pilot's last level, the main run chooses its own
            levels, which causes a bias of the order of the relative variance.
        event_samples: How many weighted samples of the event to keep, at most.
        max_stages: After this many, the run ends and warns. By default, as many as reach 1e-300.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0], threshold=4.0)
        >>> result = rc.estimate(event, rc.SubsetSimulation(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 3.2e-05
        2.8e-05
    """

    name: ClassVar[str] = "subset_simulation"
    success: float = 0.1
    pilot: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(success=validate.number("success", self.success, above=0, at_most=0.5))
        if self.pilot is not None:
            minimum = 2 if self.pilot else 0
            self._set(pilot=validate.count("pilot, unless 0,", self.pilot, at_least=minimum))

    def init(self, run: Run[VectorEvent]) -> _State:
        """Draw the pilot's particles, or those of the main run if there is no pilot."""
        if self.pilot == 0:
            return _State(self.init_population(run), plan=())
        default_size = max(self.particles // _PARTICLES_PER_PILOT_PARTICLE, _MIN_DEFAULT_PILOT)
        score_kind = run.problem.score_kind_for(run.target)
        pilot = system.init(_with_pilot_stream(run), self.pilot or default_size, score_kind)
        return _State(pilot, plan=None)

    def step(self, run: Run[VectorEvent], state: _State) -> _State:
        """Take a stage of the pilot or of the main run, or pass from the one to the other."""
        population = state.population
        if state.plan is not None:
            return replace(state, population=self._main_step(run, population, state.plan))
        if population.done:
            return self._start_main_run(run, pilot=population)
        return replace(state, population=self.pilot_step(_with_pilot_stream(run), population))

    def finalize(self, run: Run[VectorEvent], state: _State) -> Result:
        """Return the result of the main run."""
        return self.make_result(run, state.population)

    def pilot_step(self, run: Run[VectorEvent], population: SplittingState) -> SplittingState:
        """Take a stage that chooses its level, and its line move if any, from its own particles."""
        level = self._choose_level(population)
        # "slide" only labels a random stream. Another label would change seeded results.
        stream = run.stream.child("slide", len(population.stages))
        line_move, evaluations = find_line_move(
            replace(run, stream=stream),
            population.latent,
            population.heights,
            population.score_kind,
            level,
        )
        population = replace(population.with_added_cost(evaluations), line_move=line_move)
        return self._step_to(run, population, level)

    def _start_main_run(self, run: Run[VectorEvent], pilot: SplittingState) -> _State:
        """Turn a finished pilot into a plan, and draw the particles of the main run."""
        # The pilot's last stage only counts the particles in the event. It is left out if the pilot
        # ended early, or for a quantile, whose last level depends on the run's own estimate. The
        # other targets are treated alike, though they have the goal of a probability.
        is_complete = pilot.reached_goal and run.target is None
        plan = pilot.stages if is_complete else pilot.stages[:-1]
        return _State(self.init_population(run).with_added_cost(pilot.evaluations), plan)

    def _main_step(
        self, run: Run[VectorEvent], population: SplittingState, plan: tuple[StageRecord, ...]
    ) -> SplittingState:
        """Take the plan's next stage, or beyond the plan a stage that chooses its own level."""
        stage = len(population.stages)
        if stage >= len(plan):
            return self._step_to(run, population, self._choose_level(population))
        planned = plan[stage]
        population = replace(
            population, step_size=planned.adapted_step_size, line_move=planned.line_move
        )
        return self._step_to(run, population, planned.level)

    def _step_to(
        self, run: Run[VectorEvent], population: SplittingState, level: float
    ) -> SplittingState:
        """Take one stage of the particle system, at that level."""
        max_stages = self.stage_limit(self.success)
        return system.step(run, population, level, self._resample_and_move, max_stages)

    def _choose_level(self, population: SplittingState) -> float:
        """Return the height that the fraction `success` of the particles reach."""
        last_level = population.stages[-1].level if population.stages else -math.inf
        floor = max(last_level, population.heights.min())
        if np.mean(population.heights > floor) < self.success:
            # Most particles are tied at the floor. The level must rise, so keep all the others.
            # The very next float also keeps the main run's particles that the pilot has not seen.
            return math.nextafter(floor, math.inf)
        return next_level(population.heights, floor, self.success)

    def _resample_and_move(
        self,
        run: Run[VectorEvent],
        population: SplittingState,
        survivors: Integers,
        level: float,
        stream: Stream,
    ) -> ResampledAndMoved:
        """Regrow the population from the survivors, as all the states of short Markov chains.

        There are `success` times as many chains as particles, each about 1 / `success` states long.
        Neither number depends on how many particles survived, since that would cause a bias.
        """
        batch_sizes = [part.stop - part.start for part in batch_slices(len(population.heights))]
        chain_counts = [max(1, round(size * self.success)) for size in batch_sizes]

        # Systematic resampling in order of height spreads the starts evenly over the heights.
        ranked = survivors[np.argsort(population.heights[survivors], kind="stable")]
        chosen, _ = resample(np.zeros(len(ranked)), sum(chain_counts), stream.child("select"))
        starts = ranked[chosen]
        # A batch's first chains may be one state longer, which must not favour the low starts.
        stream.child("shuffle").generator().shuffle(starts)
        starts_by_batch = np.split(starts, np.cumsum(chain_counts)[:-1])

        batches = [
            ChainBatch(
                population.latent[rows],
                population.heights[rows],
                population.score_kind,
                level,
                population.step_size,
                n_moves=size - len(rows),
                keeps_all_states=True,
                stream=stream.child(index),
                line_move=population.line_move,
            )
            for index, (rows, size) in enumerate(zip(starts_by_batch, batch_sizes, strict=True))
        ]
        moved = ChainResult.join(run.map(run_chains, batches))
        # A batch lists one state of each chain in turn, so its parents are its starts, repeated.
        parents = np.concatenate(list(map(np.resize, starts_by_batch, batch_sizes)))
        return ResampledAndMoved(moved, parents)


def _with_pilot_stream(run: Run[VectorEvent]) -> Run[VectorEvent]:
    """Return the run with random numbers that are independent of the main run's."""
    return replace(run, stream=run.stream.child("pilot"))
