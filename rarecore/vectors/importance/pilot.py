"""Where a pilot's samples of the optimal density come from. Each source works in stages."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.run import BATCH_SIZE, Run, batch_slices
from rarecore.core.user_functions import describe_function, real_array
from rarecore.stats.resampling import next_tempering_step, resample
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream
from rarecore.vectors.importance.pilot_refinement import DRAWS_A_POINT, refined
from rarecore.vectors.mcmc.rejuvenation import ParticleSet, apply_move, rejuvenate
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system as ascent
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation
from rarecore.vectors.splitting.system import SplittingState

# Rejection gives up after this many draws for each sample that it wants.
_MOST_DRAWS = 20_000
_MOST_TEMPERATURES = 200
_FEWEST_MOVES, _MOST_MOVES = 5, 32
_FORGOTTEN = 0.15
# A squared error of the mean that costs little: it multiplies the variance by its exponential.
_NOISE = 0.3
# Powers that sum to this leave under a hundredth of that error.
_REFINED, _MOST_REFINEMENTS = 2.0, 8
_CHAIN_LENGTH = 20


@dataclass(frozen=True)
class Pilot:
    """A source's state.

    Attributes:
        families: The effective number of the cloud's first ancestors.
        refined: If the cloud stayed too near them, better points to fit. They only approach the
            optimal density.
        powers: Those of each round that refined them.
        short: Whether it ended without reaching that density.
    """

    cloud: ParticleSet
    climb: SplittingState | None = None
    families: float = math.inf
    refined: Floats | None = None
    powers: tuple[float, ...] = ()
    stage: int = 0
    done: bool = False
    short: bool = False

    @property
    def points(self) -> Floats:
        return self.cloud.latent if self.refined is None else self.refined


@dataclass(frozen=True)
class Source(abc.ABC):
    size: int

    def start(self, run: Run[VectorProblem]) -> Pilot:
        return Pilot(
            ParticleSet(np.empty((0, run.problem.distribution.latent_ndim)), np.empty(0), 0)
        )

    def advance(self, run: Run[VectorProblem], state: Pilot) -> Pilot:
        return replace(self._next(run, state, run.stream.child(state.stage)), stage=state.stage + 1)

    @abc.abstractmethod
    def _next(self, run: Run[VectorProblem], state: Pilot, stream: Stream) -> Pilot: ...


@dataclass(frozen=True)
class Given(Source):
    """A user's own sampler. The model is called at its samples, to check them and later the fit."""

    sampler: Callable[..., Any]

    def _next(self, run: Run[VectorProblem], state: Pilot, stream: Stream) -> Pilot:
        problem, name = run.problem, describe_function("source", self.sampler)
        latent = real_array(self.sampler(self.size, stream.generator()), "source", self.sampler)
        shape = (self.size, problem.distribution.ndim)
        if latent.shape != shape or not np.isfinite(latent).all():
            raise ModelError(
                f"{name} returned shape {latent.shape}, but must return finite numbers of shape "
                f"{shape}."
            )
        latent = latent.astype(np.float64)
        heights = np.concatenate(run.map(_score, [latent[p] for p in batch_slices(self.size)]))
        counts = problem.log_potential(heights) > -np.inf
        if counts.mean() < 0.5:
            raise ModelError(
                f"Most samples of {name} lie outside the event, or where the integrand is 0. It "
                "must sample the inputs' density times the event's indicator, or the integrand."
            )
        return Pilot(
            ParticleSet(latent[counts], heights[counts], problem.evaluation_cost(self.size)),
            done=True,
        )


@dataclass(frozen=True)
class Rejection(Source):
    """Plain draws, until enough lie in the event, or where the integrand is positive."""

    def _next(self, run: Run[VectorProblem], state: Pilot, stream: Stream) -> Pilot:
        cloud = state.cloud
        drawn, found = cloud.evaluations // run.problem.evaluation_cost(1), len(cloud.heights)
        needed = math.ceil((self.size - found) * (drawn + 1) / (found + 1))
        size = min(needed, max(4 * drawn, self.size), 64 * BATCH_SIZE)
        batches = [(p.stop - p.start, stream.child(i)) for i, p in enumerate(batch_slices(size))]
        parts = zip((cloud.latent, cloud.heights), *run.map(_hits, batches), strict=True)
        latent, heights = (np.concatenate(column)[: self.size] for column in parts)
        cloud = ParticleSet(latent, heights, run.problem.evaluation_cost(drawn + size))
        short = len(heights) < self.size and drawn + size >= _MOST_DRAWS * self.size
        return Pilot(cloud, done=short or len(heights) == self.size, short=short)


@dataclass(frozen=True)
class Adaptive(Source):
    """Subset simulation to an event, or tempering to an integrand. Then moves part the copies."""

    def _next(self, run: Run[VectorProblem], state: Pilot, stream: Stream) -> Pilot:
        cloud = state.cloud
        if len(cloud.heights) < self.size:
            arrive = self._climbed if isinstance(run.problem, VectorEvent) else self._gathered
            return arrive(run, state, stream)
        if cloud.beta < 1 and cloud.moves >= 3:
            return self._heated(state, stream)
        if cloud.moves >= _FEWEST_MOVES and _mean_noise(state, _MOST_MOVES) > _NOISE:
            return self._refined(run, state, stream)
        cloud = rejuvenate(run, cloud, stream)
        state, parted = replace(state, cloud=cloud), np.mean(cloud.autocorrelations) < _FORGOTTEN
        enough = cloud.moves >= _MOST_MOVES or (parted and cloud.moves >= _FEWEST_MOVES)
        settled = cloud.beta == 1 and enough and _mean_noise(state, 0) <= _NOISE
        return replace(state, done=bool(settled))

    def _refined(self, run: Run[VectorProblem], state: Pilot, stream: Stream) -> Pilot:
        found = refined(run, state.points, _mean_noise(state, 0), stream)
        spent = state.cloud.evaluations + run.problem.evaluation_cost(DRAWS_A_POINT * self.size)
        state = replace(state, cloud=replace(state.cloud, evaluations=spent))
        if found is None:  # Then moves are all that there is.
            return replace(state, done=bool(state.powers), families=math.inf)
        powers = (*state.powers, found[1])
        done = sum(powers) >= _REFINED or len(powers) == _MOST_REFINEMENTS
        return replace(state, refined=found[0], powers=powers, done=done)

    def _climbed(self, run: Run[Any], state: Pilot, stream: Stream) -> Pilot:
        run, event = replace(run, stream=run.stream.child("climb")), run.problem
        if state.climb is None:
            return replace(state, climb=ascent.launch(run, self.size, event.score_kind_for(None)))
        climb = SubsetSimulation()._explore(run, state.climb)
        if not climb.done:
            return replace(state, climb=climb)
        inside = climb.heights >= event.signed_threshold
        cloud = ParticleSet(climb.latent[inside], climb.heights[inside], climb.evaluations)
        if not inside.any():
            return Pilot(cloud, done=True, short=True)
        cloud = replace(cloud, steps={"plain": climb.step})
        shares = np.bincount(climb.ancestors[inside]) / inside.sum()
        cloud = self._resampled(cloud, np.zeros(inside.sum()), stream)
        return Pilot(cloud, families=1 / float(shares @ shares))

    def _gathered(self, run: Run[VectorProblem], state: Pilot, stream: Stream) -> Pilot:
        """Tempering cannot start where the integrand is 0."""
        found = Rejection(max(self.size // 10, 2))._next(run, state, stream)
        if not found.done or not len(found.cloud.heights):
            return found
        cloud = replace(found.cloud, beta=0.0)
        return Pilot(self._resampled(cloud, np.zeros(len(cloud.heights)), stream.child("copies")))

    def _heated(self, state: Pilot, stream: Stream) -> Pilot:
        cloud = state.cloud
        if state.stage > 3 * _MOST_TEMPERATURES:
            return Pilot(cloud, done=True, short=True)
        rise = next_tempering_step(cloud.heights, 1 - cloud.beta)
        cloud = replace(cloud, beta=1.0 if rise == 1 - cloud.beta else cloud.beta + rise)
        return Pilot(self._resampled(cloud, rise * cloud.heights, stream))

    def _resampled(self, cloud: ParticleSet, log_weights: Floats, stream: Stream) -> ParticleSet:
        return cloud.copies(resample(log_weights, self.size, stream)[0])


@dataclass(frozen=True)
class Mcmc(Source):
    """Appendix C: every state of Metropolis chains. A small adaptive run finds their starts."""

    def _next(self, run: Run[VectorProblem], state: Pilot, stream: Stream) -> Pilot:
        finder = Adaptive(max(self.size // 5, 100))
        if len(state.cloud.heights) < finder.size or state.cloud.beta < 1:
            return finder._next(run, state, stream)
        cloud, states = state.cloud, []
        rows = stream.generator().permutation(finder.size)[: -(-self.size // _CHAIN_LENGTH)]
        cloud = cloud.copies(rows)
        for move in range(-(-self.size // len(rows))):
            cloud = apply_move(run, cloud, stream.child(move), "plain")
            states.append((cloud.latent, cloud.heights))
        latent, heights = (np.concatenate(part)[-self.size :] for part in zip(*states, strict=True))
        return Pilot(ParticleSet(latent, heights, cloud.evaluations), done=True)


NAMED: dict[str, Callable[[int], Source]] = {
    "adaptive": Adaptive,
    "rejection": Rejection,
    "mcmc": Mcmc,
}


def _mean_noise(state: Pilot, moves: int) -> float:
    """The squared error that the ancestors leave in the mean, after at least so many moves."""
    cloud = state.cloud
    memory = float(np.mean(cloud.autocorrelations)) ** max(moves / cloud.moves, 1)
    return cloud.latent.shape[1] * memory**2 / state.families


def _score(problem: VectorProblem, latent: Floats) -> Floats:
    return problem.heights(latent, problem.score_kind_for(None))


def _hits(problem: VectorProblem, batch: tuple[int, Stream]) -> tuple[Floats, Floats]:
    latent = problem.distribution.draw_latent(batch[0], batch[1].generator())
    heights = _score(problem, latent)
    counts = problem.log_potential(heights) > -np.inf
    return latent[counts], heights[counts]
