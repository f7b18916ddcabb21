"""Subset simulation."""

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
from rarecore.vectors.mcmc import conditional as chains
from rarecore.vectors.mcmc import line_move as slides
from rarecore.vectors.mcmc.conditional import Chains
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system as ascent
from rarecore.vectors.splitting.base import VectorSplittingBase
from rarecore.vectors.splitting.system import ResampledAndMoved, SplittingState, StageRecord


@dataclass(frozen=True)
class _Progress:
    """`plan` holds the pilot's stages, and is None while the pilot climbs."""

    ascent: SplittingState
    plan: tuple[StageRecord, ...] | None

    @property
    def done(self) -> bool:
        return self.plan is not None and self.ascent.done

    @property
    def evaluations(self) -> int:
        return self.ascent.evaluations


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(VectorSplittingBase[_Progress]):
    """Climb the score in large stages. Each grows short Markov chains from the best particles.

    The method of Au and Beck. Its preconditioned Crank-Nicolson moves work in any dimension,
    with their step tuned toward 44% acceptance. A pilot picks the levels and the steps, which makes
    the estimate unbiased. Where it finds that the score rises along one line, every other move
    slides along that line. It gives the whole tail curve too.

    Attributes:
        success: The share of the particles that should reach each level.
        pilot: The pilot's particles. By default a twentieth of `particles`, and at least 200. With
            0, and wherever the pilot got no further, the particles pick their own levels, at a bias
            of the order of the relative variance.
    """

    name: ClassVar[str] = "subset_simulation"
    success: float = 0.1
    pilot: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(success=validate.number("success", self.success, above=0, at_most=0.5))
        if self.pilot is not None:
            least = 2 if self.pilot else 0
            self._set(pilot=validate.count("pilot, unless 0,", self.pilot, at_least=least))

    def init(self, run: Run[VectorEvent]) -> _Progress:
        if self.pilot == 0:
            return _Progress(self._launch(run), ())
        size, score_kind = (
            self.pilot or max(self.particles // 20, 200),
            run.problem.score_kind_for(run.target),
        )
        return _Progress(ascent.launch(_of_pilot(run), size, score_kind), None)

    def step(self, run: Run[VectorEvent], state: _Progress) -> _Progress:
        climb, stage = state.ascent, len(state.ascent.stages)
        if state.plan is None and climb.done:
            plan = climb.stages if climb.arrived and run.target is None else climb.stages[:-1]
            fresh = self._launch(run)
            return _Progress(
                replace(fresh, pending_evaluations=fresh.pending_evaluations + climb.evaluations),
                plan,
            )
        if state.plan is None:
            return replace(state, ascent=self._explore(_of_pilot(run), climb))
        if stage < len(state.plan):
            rung = state.plan[stage]
            level, climb = rung.level, replace(climb, step=rung.better_step, slide=rung.slide)
        else:
            level = self._level(climb)
        climb = ascent.rise(run, climb, level, self._refill, self._cap(self.success))
        return replace(state, ascent=climb)

    def _explore(self, run: Run[VectorEvent], climb: SplittingState) -> SplittingState:
        """A pilot's stage, which picks its own level and moves."""
        level = self._level(climb)
        trial = replace(run, stream=run.stream.child("slide", len(climb.stages)))
        slide, calls = slides.find(trial, climb.latent, climb.heights, climb.score_kind, level)
        climb = replace(climb, slide=slide, pending_evaluations=climb.pending_evaluations + calls)
        return ascent.rise(run, climb, level, self._refill, self._cap(self.success))

    def finalize(self, run: Run[VectorEvent], state: _Progress) -> Result:
        return self._conclude(run, state.ascent)

    def _level(self, state: SplittingState) -> float:
        floor = max(state.stages[-1].level if state.stages else -math.inf, state.heights.min())
        if np.mean(state.heights > floor) < self.success:
            return math.nextafter(floor, math.inf)  # All that have left a tie are needed.
        return next_level(state.heights, floor, self.success)

    def _refill(
        self,
        run: Run[VectorEvent],
        state: SplittingState,
        survivors: Integers,
        level: float,
        stream: Stream,
    ) -> ResampledAndMoved:
        """The chains' number and lengths never depend on the survivors, which would be a bias."""
        sizes = [part.stop - part.start for part in batch_slices(len(state.heights))]
        counts = [max(1, round(size * self.success)) for size in sizes]
        ranked = survivors[np.argsort(state.heights[survivors], kind="stable")]
        starts = ranked[resample(np.zeros(len(ranked)), sum(counts), stream.child("select"))[0]]
        stream.child("shuffle").generator().shuffle(starts)
        groups = np.split(starts, np.cumsum(counts)[:-1])
        batches = [
            Chains(
                state.latent[rows],
                state.heights[rows],
                state.score_kind,
                level,
                state.step,
                moves=size - len(rows),
                whole=True,
                stream=stream.child(index),
                slide=state.slide,
            )
            for index, (rows, size) in enumerate(zip(groups, sizes, strict=True))
        ]
        parents = np.concatenate(list(map(np.resize, groups, sizes)))
        walked = chains.ChainResult.join(run.map(chains.walk, batches))
        return ResampledAndMoved(walked, parents)


def _of_pilot(run: Run[VectorEvent]) -> Run[VectorEvent]:
    return replace(run, stream=run.stream.child("pilot"))
