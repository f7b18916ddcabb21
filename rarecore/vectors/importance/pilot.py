"""The sources of a pilot: a sample of the optimal density, to which a proposal is fitted.

Each source works in stages, like a method. No estimate is made from a pilot, so its errors cost
variance and cause no bias.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.run import BATCH_SIZE, Batch, Run, batch_slices
from rarecore.core.user_functions import describe_function, real_array
from rarecore.stats.resampling import next_tempering_step, resample
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream
from rarecore.vectors.importance.pilot_refinement import DRAWS_PER_POINT, refine
from rarecore.vectors.importance.proposals import Proposal
from rarecore.vectors.mcmc.rejuvenation import ParticleSet, apply_move, rejuvenate
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.splitting import system
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation
from rarecore.vectors.splitting.system import SplittingState

# Tuned: a user's sampler with fewer hits than this is taken for a mistake, and not for rounding.
_MIN_HIT_FRACTION = 0.5

# Tuned: rejection gives up after this many draws for each point that it wants, so below p = 5e-5.
_MAX_DRAWS_PER_POINT = 20_000
# Tuned: a stage of rejection makes at most this many times the draws so far. After few hits, the
# number that seems to be needed may be far too high.
_MAX_DRAW_GROWTH = 4
# Tuned: nor more than this many, so that a run can be saved and reports its progress.
_MAX_DRAWS_PER_STAGE = 64 * BATCH_SIZE

# The adaptive source. benchmarks/costly_models.py checks its cost, and the errors that it leads to.
# Tuned: tempering starts from copies of one hit for this many points, since hits may be rare.
_POINTS_PER_FIRST_HIT = 10
# Tuned: the moves at each temperature. Without them, resampling would leave a few distinct points.
MOVES_PER_TEMPERATURE = 3
# Tuned: tempering gives up after this many stages, which allow 150 temperatures or more.
_MAX_TEMPERING_STAGES = 600
# Tuned: the moves at the optimal density. Fewer do not show how fast the points mix, and more cost
# too much beside the estimate.
_MIN_MOVES = 5
_MAX_MOVES = 32
# Tuned: below this mean autocorrelation, the points count as mixed.
_MIXED_AUTOCORRELATION = 0.15
# Tuned: the squared error that the pilot's mean may keep. Such an error multiplies the weights'
# second moment by about its exponential, here 1.35.
_MAX_MEAN_ERROR = 0.3
# Derived: refinements whose powers sum to this leave about a hundredth of that squared error.
_TOTAL_REFINEMENT_POWER = 2.0
# Tuned: ends the refinements if their powers stay small.
_MAX_REFINEMENTS = 8

# Tuned: the MCMC source's chains have about this many states. Longer ones mean fewer starts.
_CHAIN_LENGTH = 20
# Tuned: the size of the adaptive run that finds those starts.
_POINTS_PER_STARTER_PARTICLE = 5
_MIN_STARTER_PARTICLES = 100


@dataclass(frozen=True)
class PilotState:
    """Where a source stands between two stages.

    Attributes:
        particles: The points so far, with the whole cost of the pilot.
        splitting: The subset simulation that leads to an event, while it runs.
        effective_ancestors: The effective number of ancestors of the particles that it ended with.
        refined_points: Better points to fit, if the particles stayed too near those ancestors. They
            only approach the optimal density.
        refinement_powers: The power of the weights in each round that refined them.
        defence: A proposal that was fitted along with those points, and follows their shape.
        stage: The number of stages taken.
        done: Whether the pilot has ended.
        fell_short: Whether it ended without a full sample of the optimal density.
    """

    particles: ParticleSet
    splitting: SplittingState | None = None
    effective_ancestors: float = math.inf
    refined_points: Floats | None = None
    refinement_powers: tuple[float, ...] = ()
    defence: Proposal | None = None
    stage: int = 0
    done: bool = False
    fell_short: bool = False

    @property
    def points(self) -> Floats:
        """The best latent points to fit a proposal to."""
        return self.particles.latent if self.refined_points is None else self.refined_points


@dataclass(frozen=True)
class PilotSource(abc.ABC):
    """A way to sample the optimal density.

    Attributes:
        size: The number of points that are wanted.
    """

    size: int

    def init(self, run: Run[VectorProblem]) -> PilotState:
        """Return the state with no points."""
        latent = np.empty((0, run.problem.distribution.latent_ndim))
        return PilotState(ParticleSet(latent, heights=np.empty(0), evaluations=0))

    def step(self, run: Run[VectorProblem], state: PilotState) -> PilotState:
        """Return the state one stage later."""
        after = self._advance(run, state, run.stream.child(state.stage))
        return replace(after, stage=state.stage + 1)

    @abc.abstractmethod
    def _advance(self, run: Run[VectorProblem], state: PilotState, stream: Stream) -> PilotState:
        """Do one stage's work, with that stage's stream. `step` counts the stages."""


@dataclass(frozen=True)
class UserSource(PilotSource):
    """A user's own sampler. The model is called at its points, to check them and later the fit.

    Attributes:
        sampler: A function `(n, rng)` that returns n points.
    """

    sampler: Callable[..., Any]

    def _advance(self, run: Run[VectorProblem], state: PilotState, stream: Stream) -> PilotState:
        """Call the sampler once, and keep its hits."""
        problem = run.problem
        name = describe_function("source", self.sampler)
        latent = real_array(self.sampler(self.size, stream.generator()), "source", self.sampler)
        shape = (self.size, problem.distribution.ndim)
        if latent.shape != shape or not np.isfinite(latent).all():
            raise ModelError(
                f"{name} returned shape {latent.shape}, but must return finite numbers of shape "
                f"{shape}."
            )
        latent = latent.astype(np.float64)
        batches = [latent[part] for part in batch_slices(self.size)]
        heights = np.concatenate(run.map(_compute_heights, batches))
        is_hit = problem.log_potential(heights) > -np.inf
        if is_hit.mean() < _MIN_HIT_FRACTION:
            raise ModelError(
                f"Most samples of {name} lie outside the event, or where the integrand is 0. It "
                "must sample the inputs' density times the event's indicator, or the integrand."
            )
        particles = ParticleSet(latent[is_hit], heights[is_hit], problem.evaluation_cost(self.size))
        return PilotState(particles, done=True)


@dataclass(frozen=True)
class RejectionSource(PilotSource):
    """Rejection sampling: draws of the inputs, until enough of them are hits."""

    def _advance(self, run: Run[VectorProblem], state: PilotState, stream: Stream) -> PilotState:
        """Make about as many draws as the rate of hits so far says are needed."""
        old = state.particles
        n_drawn = old.evaluations // run.problem.evaluation_cost(1)
        n_hits = len(old.heights)
        n_needed = math.ceil((self.size - n_hits) * (n_drawn + 1) / (n_hits + 1))
        size = min(n_needed, max(_MAX_DRAW_GROWTH * n_drawn, self.size), _MAX_DRAWS_PER_STAGE)

        parts = [(old.latent, old.heights), *run.map_batches(_draw_hits, size, stream)]
        latent, heights = (np.concatenate(part)[: self.size] for part in zip(*parts, strict=True))
        particles = ParticleSet(latent, heights, run.problem.evaluation_cost(n_drawn + size))
        is_full = len(heights) == self.size
        gives_up = not is_full and n_drawn + size >= _MAX_DRAWS_PER_POINT * self.size
        return PilotState(particles, done=is_full or gives_up, fell_short=gives_up)


@dataclass(frozen=True)
class AdaptiveSource(PilotSource):
    """Sequential Monte Carlo: subset simulation to an event, or tempering to an integrand.

    Either ends with many duplicates, which rejuvenation then decorrelates. If its moves mix too
    slowly to give an accurate mean, cross-entropy rounds refine the points instead.
    """

    def _advance(self, run: Run[VectorProblem], state: PilotState, stream: Stream) -> PilotState:
        """Take the first that is due of: finding hits, tempering, refining and rejuvenating."""
        particles = state.particles
        if len(particles.heights) < self.size:
            if isinstance(run.problem, VectorEvent):
                return self._split_toward_event(run, state, stream)
            return self._find_first_hits(run, state, stream)
        if particles.beta < 1 and particles.n_moves >= MOVES_PER_TEMPERATURE:
            return self._raise_beta(state, stream)
        knows_mixing_rate = particles.n_moves >= _MIN_MOVES
        if knows_mixing_rate and _predict_mean_error(state, _MAX_MOVES) > _MAX_MEAN_ERROR:
            return self._refine(run, state, stream)

        particles = rejuvenate(run, particles, stream)
        state = replace(state, particles=particles)
        is_decorrelated = np.mean(particles.autocorrelations) < _MIXED_AUTOCORRELATION
        has_mixed = is_decorrelated and particles.n_moves >= _MIN_MOVES
        has_moved_enough = has_mixed or particles.n_moves >= _MAX_MOVES
        has_accurate_mean = _predict_mean_error(state) <= _MAX_MEAN_ERROR
        done = particles.beta == 1 and has_moved_enough and has_accurate_mean
        return replace(state, done=bool(done))

    def _split_toward_event(self, run: Run[Any], state: PilotState, stream: Stream) -> PilotState:
        """Take a stage of subset simulation. After the last, resample its hits to the full size."""
        event = run.problem
        # "climb" only labels a random stream. Another label would change seeded results.
        run = replace(run, stream=run.stream.child("climb"))
        if state.splitting is None:
            return replace(state, splitting=system.init(run, self.size, event.score_kind_for(None)))
        splitting = SubsetSimulation().pilot_step(run, state.splitting)
        if not splitting.done:
            return replace(state, splitting=splitting)

        inside = splitting.heights >= event.signed_threshold
        hits = ParticleSet(
            splitting.latent[inside], splitting.heights[inside], splitting.evaluations
        )
        if not inside.any():
            return PilotState(hits, done=True, fell_short=True)
        hits = replace(hits, step_sizes={"plain": splitting.step_size})
        lineage_fractions = np.bincount(splitting.ancestors[inside]) / inside.sum()
        return PilotState(
            self._resample(hits, np.zeros(inside.sum()), stream),
            effective_ancestors=1 / float(lineage_fractions @ lineage_fractions),
        )

    def _find_first_hits(
        self, run: Run[VectorProblem], state: PilotState, stream: Stream
    ) -> PilotState:
        """Take a stage of rejection, since tempering cannot start where the integrand is 0."""
        rejection = RejectionSource(max(self.size // _POINTS_PER_FIRST_HIT, 2))
        found = rejection._advance(run, state, stream)
        n_hits = len(found.particles.heights)
        if not found.done or not n_hits:
            return found
        hits = replace(found.particles, beta=0.0)
        return PilotState(self._resample(hits, np.zeros(n_hits), stream.child("copies")))

    def _raise_beta(self, state: PilotState, stream: Stream) -> PilotState:
        """Raise `beta` as far as the effective sample size allows, and resample."""
        particles = state.particles
        if state.stage > _MAX_TEMPERING_STAGES:
            return PilotState(particles, done=True, fell_short=True)
        remaining = 1 - particles.beta
        increase = next_tempering_step(particles.heights, remaining)
        beta = 1.0 if increase == remaining else particles.beta + increase  # A sum might miss 1.
        particles = replace(particles, beta=beta)
        return PilotState(self._resample(particles, increase * particles.heights, stream))

    def _refine(self, run: Run[VectorProblem], state: PilotState, stream: Stream) -> PilotState:
        """Take one cross-entropy round from the best points so far."""
        refinement = refine(run, state.points, _predict_mean_error(state), stream)
        cost = run.problem.evaluation_cost(DRAWS_PER_POINT * self.size)
        particles = replace(state.particles, evaluations=state.particles.evaluations + cost)
        state = replace(state, particles=particles)
        if refinement is None:
            # End with an earlier round's points, if any. Otherwise go back to the moves, which with
            # infinitely many ancestors never ask for another round.
            return replace(state, done=bool(state.refinement_powers), effective_ancestors=math.inf)
        points, power = refinement
        powers = (*state.refinement_powers, power)
        done = sum(powers) >= _TOTAL_REFINEMENT_POWER or len(powers) == _MAX_REFINEMENTS
        return replace(state, refined_points=points, refinement_powers=powers, done=done)

    def _resample(self, particles: ParticleSet, log_weights: Floats, stream: Stream) -> ParticleSet:
        """Return `size` copies of the particles, in proportion to their weights."""
        rows, _ = resample(log_weights, self.size, stream)
        return particles.select(rows)


@dataclass(frozen=True)
class McmcSource(PilotSource):
    """Every state of Metropolis chains, as in appendix C of El Masri, Morio and Simatos (2024).

    A small run of the adaptive source finds the chains' starts.
    """

    def _advance(self, run: Run[VectorProblem], state: PilotState, stream: Stream) -> PilotState:
        """Take a stage toward the starts, or once they are found run all the chains."""
        starter = AdaptiveSource(
            max(self.size // _POINTS_PER_STARTER_PARTICLE, _MIN_STARTER_PARTICLES)
        )
        has_starts = len(state.particles.heights) >= starter.size and state.particles.beta >= 1
        if not has_starts:
            return starter._advance(run, state, stream)

        rows = stream.generator().permutation(starter.size)[: math.ceil(self.size / _CHAIN_LENGTH)]
        chains = state.particles.select(rows)
        visited = []
        for move in range(math.ceil(self.size / len(rows))):
            chains = apply_move(run, chains, stream.child(move), "plain")
            visited.append((chains.latent, chains.heights))
        columns = zip(*visited, strict=True)
        latent, heights = (np.concatenate(column)[-self.size :] for column in columns)
        return PilotState(ParticleSet(latent, heights, chains.evaluations), done=True)


# The sources by their names in the option `source`.
SOURCES: dict[str, Callable[[int], PilotSource]] = {
    "adaptive": AdaptiveSource,
    "rejection": RejectionSource,
    "mcmc": McmcSource,
}


def _predict_mean_error(state: PilotState, n_moves: int = 0) -> float:
    """Return the squared error that shared ancestors leave in the mean, now or after `n_moves`.

    It is dimension * autocorrelation^2 / ancestors. The autocorrelation is taken to keep falling
    geometrically, at the rate of the moves so far.
    """
    particles = state.particles
    exponent = max(n_moves / particles.n_moves, 1)
    autocorrelation = float(np.mean(particles.autocorrelations)) ** exponent
    return particles.latent.shape[1] * autocorrelation**2 / state.effective_ancestors


def _compute_heights(problem: VectorProblem, latent: Floats) -> Floats:
    """Return the heights of a batch of latent points."""
    return problem.heights(latent, problem.score_kind_for(None))


def _draw_hits(problem: VectorProblem, batch: Batch) -> tuple[Floats, Floats]:
    """Draw a batch of the inputs, and return the latent points and heights of its hits."""
    latent = problem.distribution.draw_latent(batch.size, batch.stream.generator())
    heights = _compute_heights(problem, latent)
    is_hit = problem.log_potential(heights) > -np.inf
    return latent[is_hit], heights[is_hit]
