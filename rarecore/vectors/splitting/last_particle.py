"""The last particle method: splitting that replaces only the lowest particles in each stage."""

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
from rarecore.vectors.mcmc.conditional import ChainBatch, ChainResult, run_chains
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system
from rarecore.vectors.splitting.base import VectorSplittingBase
from rarecore.vectors.splitting.system import ResampledAndMoved, SplittingState

# Tuned: by default, one particle in this many is killed in a stage. Killing fewer lowers the
# variance a little, but calls the score on smaller batches.
_PARTICLES_PER_KILL = 5


@dataclass(frozen=True, kw_only=True)
class LastParticle(VectorSplittingBase[SplittingState]):
    """The last particle method (Guyader, Hengartner and Matzner-Lober, 2011), on a random vector.

    It follows section 3.1 of Le Bail (2022). Each stage kills the k lowest of N particles. Each of
    those restarts from a survivor, and makes several MCMC moves that stay above the killed scores.
    After m stages, fewer than k particles are outside the event, and without ties

        estimate = (1 - k / N)^m * (the fraction of the particles in the event)

    If the moves make a particle independent of its parent, the estimate of p is unbiased, with a
    relative variance near log(1 / p) / N. It needs more evaluations than subset simulation for the
    same error, but more of its first particles keep descendants. Use it when subset simulation
    warns of few ancestors, or for a second opinion. It gives the tail curve too.

    Attributes:
        particles: N, the number of particles.
        moves: The number of moves that a restarted particle tries.
        kill: k, the number killed in each stage, along with all that tie with them. By default a
            fifth of `particles`. 1 is the paper's method, which cannot batch its calls.
        event_samples: How many weighted samples of the event to keep, at most.
        max_stages: After this many, the run ends and warns. By default, as many as reach 1e-300.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0], threshold=4.0)
        >>> result = rc.estimate(event, rc.LastParticle(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 3.2e-05
        2.8e-05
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
        if self.n_killed >= self.particles:
            raise InputError(f"kill must be below particles, {self.particles}, not {self.kill}.")

    @property
    def n_killed(self) -> int:
        """`kill`, or its default."""
        return self.kill or max(self.particles // _PARTICLES_PER_KILL, 1)

    def with_sample_size(self, size: int) -> "LastParticle":
        """Return the method with that many particles, of which it kills the same fraction."""
        kill = None if self.kill is None else max(self.kill * size // self.particles, 1)
        return replace(self, particles=size, kill=kill)

    def init(self, run: Run[VectorEvent]) -> SplittingState:
        """Draw the first population."""
        return self.init_population(run)

    def step(self, run: Run[VectorEvent], state: SplittingState) -> SplittingState:
        """Take a stage whose level is just above the k-th lowest height."""
        rank = self.n_killed - 1
        highest_killed = float(np.partition(state.heights, rank)[rank])
        level = math.nextafter(highest_killed, math.inf)
        max_stages = self.stage_limit(1 - self.n_killed / self.particles)
        return system.step(run, state, level, self._resample_and_move, max_stages)

    def finalize(self, run: Run[VectorEvent], state: SplittingState) -> Result:
        """Return the result of the last population."""
        return self.make_result(run, state)

    def _resample_and_move(
        self,
        run: Run[VectorEvent],
        state: SplittingState,
        survivors: Integers,
        level: float,
        stream: Stream,
    ) -> ResampledAndMoved:
        """Replace each killed particle by the end of a chain from a survivor. Survivors stay."""
        size = len(state.heights)
        killed = np.flatnonzero(state.heights < level)
        chosen, _ = resample(np.zeros(len(survivors)), len(killed), stream.child("select"))
        starts = survivors[chosen]
        batches = [
            ChainBatch(
                state.latent[starts[part]],
                state.heights[starts[part]],
                state.score_kind,
                level,
                state.step_size,
                n_moves=self.moves * (part.stop - part.start),
                keeps_all_states=False,
                stream=stream.child(index),
            )
            for index, part in enumerate(batch_slices(len(starts)))
        ]
        restarted = ChainResult.join(run.map(run_chains, batches))

        latent = state.latent.copy()
        latent[killed] = restarted.latent
        heights = state.heights.copy()
        heights[killed] = restarted.heights
        parents = np.arange(size)
        parents[killed] = starts

        # This many survivors have one more copy than the others, which spreads the lineages'
        # weights without changing their total.
        n_favoured = len(killed) % len(survivors)
        resampling_variance = n_favoured * (1 - n_favoured / len(survivors)) / size**2
        moved = replace(restarted, latent=latent, heights=heights)
        return ResampledAndMoved(moved, parents, resampling_variance)
