"""The last particle method."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.result import Result
from rarecore.core.run import Run, batch_slices
from rarecore.stats.resampling import resample
from rarecore.util import validate
from rarecore.util.arrays import Integers
from rarecore.util.errors import InputError
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc import conditional as chains
from rarecore.vectors.mcmc.conditional import Chains
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system as ascent
from rarecore.vectors.splitting.base import VectorSplittingBase
from rarecore.vectors.splitting.system import ResampledAndMoved, SplittingState


@dataclass(frozen=True, kw_only=True)
class LastParticle(VectorSplittingBase[SplittingState]):
    """Kill the lowest particles, and restart each from a survivor with several moves.

    The method of Guyader, Hengartner and Matzner-Lober, as in section 3.1 of Le Bail (2022). If the
    moves are enough to forget a parent, it is unbiased, with a relative variance near log(1 / p) /
    particles. It makes more calls than subset simulation for the same error, but its families last
    longer. It gives the whole tail curve too.

    Attributes:
        moves: How many a restarted particle tries.
        kill: How many die in each stage, with all that tie with them. By default a fifth of
            `particles`. 1 is the paper's method, which cannot batch its calls.
    """

    name: ClassVar[str] = "last_particle"
    particles: int = 2000
    moves: int = 20
    kill: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            moves=validate.count("moves", self.moves),
            kill=None if self.kill is None else validate.count("kill", self.kill),
        )
        if self._kill >= self.particles:
            raise InputError(f"kill must be below particles, {self.particles}, not {self.kill}.")

    @property
    def _kill(self) -> int:
        return self.kill or max(self.particles // 5, 1)

    def with_sample_size(self, size: int) -> "LastParticle":
        kill = self.kill and max(self.kill * size // self.particles, 1)
        return replace(self, particles=size, kill=kill)

    def init(self, run: Run[VectorEvent]) -> SplittingState:
        return self._launch(run)

    def step(self, run: Run[VectorEvent], state: SplittingState) -> SplittingState:
        last = float(np.partition(state.heights, self._kill - 1)[self._kill - 1])
        cap = self._cap(1 - self._kill / self.particles)
        return ascent.rise(run, state, math.nextafter(last, math.inf), self._refill, cap)

    def finalize(self, run: Run[VectorEvent], state: SplittingState) -> Result:
        return self._conclude(run, state)

    def _refill(
        self,
        run: Run[VectorEvent],
        state: SplittingState,
        survivors: Integers,
        level: float,
        stream: Stream,
    ) -> ResampledAndMoved:
        size, killed = len(state.heights), np.flatnonzero(state.heights < level)
        starts = survivors[
            resample(np.zeros(len(survivors)), len(killed), stream.child("select"))[0]
        ]
        batches = [
            Chains(
                state.latent[starts[part]],
                state.heights[starts[part]],
                state.score_kind,
                level,
                state.step,
                moves=self.moves * (part.stop - part.start),
                whole=False,
                stream=stream.child(index),
            )
            for index, part in enumerate(batch_slices(len(starts)))
        ]
        moved = chains.ChainResult.join(run.map(chains.walk, batches))
        latent, heights, parents = state.latent.copy(), state.heights.copy(), np.arange(size)
        latent[killed], heights[killed], parents[killed] = moved.latent, moved.heights, starts
        uneven = len(killed) % len(survivors)  # The survivors with one more child than the rest
        resampling_variance = uneven * (1 - uneven / len(survivors)) / size**2
        walked = replace(moved, latent=latent, heights=heights)
        return ResampledAndMoved(walked, parents, resampling_variance)
