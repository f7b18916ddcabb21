"""The loop that averages independent weighted samples of a union of half-spaces."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.core.method import Method, keeps_hits
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.inputs.elliptical import EllipticalInputs, Gaussian, Student, unit_rows
from rarecore.stats.intervals import CERTAIN, IMPOSSIBLE, BarAndWarnings
from rarecore.stats.moments import Moments
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import EventSummary, RiskShares, WeightedSamples
from rarecore.vectors.diagnostics.sensitivity.marginals import normal_score
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion

# Tuned: a run can be saved after this many samples. Changing it changes larger seeded results.
_STAGE_SIZE = 128 * BATCH_SIZE


@dataclass(frozen=True)
class Draws:
    """Weighted points of the event. Draws of no weight are left out.

    Attributes:
        points: A spherical vector in each row.
        log_weights: Over all the draws, the weights have the event's probability as their mean.
        holds: A row for each point, with a flag for each half-space that contains it.
        counts: The number of half-spaces that contain each point, which is at least 1.
    """

    points: Floats
    log_weights: Floats
    holds: Flags
    counts: Integers


# A method's way to sample: f(event, the number of draws, rng).
DrawFunction = Callable[[HalfSpaceUnion, int, np.random.Generator], Draws]


@dataclass(frozen=True)
class SamplerState:
    """Where a run stands between two stages.

    Attributes:
        remaining: The number of samples still to draw.
        stage: The number of stages taken.
        moments: Those of the weights so far, times the payoff if there is one.
        event_summary: What the samples so far show of the event.
    """

    remaining: int
    stage: int = 0
    moments: Moments = Moments()  # noqa: RUF009 (it is frozen)
    event_summary: EventSummary = EventSummary()  # noqa: RUF009

    @property
    def done(self) -> bool:
        """Whether all the samples have been drawn."""
        return self.remaining == 0


@dataclass(frozen=True, kw_only=True)
class HalfSpaceSampler(Method[HalfSpaceUnion, SamplerState], abc.ABC):
    """The base of ALOE and directional sampling, whose estimates are means of independent weights.

    Attributes:
        samples: The number of samples to draw.
        event_samples: How many weighted samples of the event to keep, at most.
    """

    supported_problems = (HalfSpaceUnion,)
    supports_payoff = True
    _gives_hits = True
    size_option = "samples"
    samples: int = 10_000
    event_samples: int = 0

    def __post_init__(self) -> None:
        self._set(
            samples=validate.count("samples", self.samples, at_least=2),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
        )

    @staticmethod
    @abc.abstractmethod
    def draw(event: HalfSpaceUnion, size: int, rng: np.random.Generator) -> Draws:
        """Make `size` independent draws."""

    @abc.abstractmethod
    def make_estimate(self, event: HalfSpaceUnion, state: SamplerState) -> BarAndWarnings:
        """Return the estimate that the last state gives, and the reasons to distrust it."""

    def memory_estimate(self, problem: Problem) -> int:
        """Count only the samples that are kept, since the others are summed batch by batch."""
        return min(self.event_samples, self.samples) * problem.ndim

    def init(self, run: Run[HalfSpaceUnion]) -> SamplerState:
        """Return the state before any sample. An impossible event needs none."""
        return SamplerState(remaining=0 if _is_impossible(run.problem) else self.samples)

    def step(self, run: Run[HalfSpaceUnion], state: SamplerState) -> SamplerState:
        """Draw the next stage of samples, and add them to the sums."""
        rows = range(self.samples - state.remaining, self.samples)[:_STAGE_SIZE]
        stream = run.stream.child(state.stage)
        keep = self.event_samples
        outputs = run.map_batches(_sample, rows, stream, self.draw, self.samples, keep)
        moments, summaries = zip(*outputs, strict=True)
        return SamplerState(
            state.remaining - len(rows),
            state.stage + 1,
            sum(moments, state.moments),
            EventSummary.join([state.event_summary, *summaries], keep, stream),
        )

    def finalize(self, run: Run[HalfSpaceUnion], state: SamplerState) -> Result:
        """Return the estimate, or the exact answer for an impossible or a certain event."""
        event = run.problem
        tables = state.event_summary.tables(event)
        if _is_impossible(event):
            return Result(IMPOSSIBLE, 0, tables=tables)
        if _is_certain(event):
            return Result(CERTAIN, self.samples, (), tables)
        estimate, warnings = self.make_estimate(event, state)
        return Result(estimate, self.samples, warnings, tables)


def _is_impossible(event: HalfSpaceUnion) -> bool:
    """Return whether every half-space is known to have the probability 0."""
    if event.log_probabilities is None:
        return bool((event.planes.distances == np.inf).all())
    return bool((event.log_probabilities == -np.inf).all())


def _is_certain(event: HalfSpaceUnion) -> bool:
    """Return whether the answer is a probability that is 1 to the last digit."""
    if event.log_probabilities is None:
        always_holds = event.planes.distances == -np.inf
    else:
        always_holds = np.exp(event.log_probabilities) == 1
    return event.is_probability and bool(always_holds.any())


def _sample(
    event: HalfSpaceUnion, batch: Batch, draw: DrawFunction, total: int, keep: int
) -> tuple[Moments, EventSummary]:
    """Return the sums over one batch of a run's `total` samples, keeping at most `keep` of them."""
    inputs = event.distribution
    assert isinstance(inputs, EllipticalInputs)
    rng = batch.stream.generator()
    needs_inputs = event.payoff_function or keep
    moments = Moments()
    summaries = []
    for block in event.row_blocks(batch.size):
        rows = batch.rows[block]
        draws = draw(event, len(rows), rng)
        if not len(draws.points):
            moments += Moments(len(rows))
            continue
        x = inputs.from_spherical(draws.points) if needs_inputs else draws.points
        payoffs = event.payoff_function(x) if event.payoff_function else 1
        moments += Moments.of(draws.log_weights, payoffs, len(rows))

        log_weights = draws.log_weights - math.log(total)
        origins = np.arange(rows.start, rows.start + len(x))
        samples = WeightedSamples(x, log_weights, origins) if keep else None
        hits = None
        if keeps_hits(event):
            latent = _to_latent(inputs, draws.points, batch.stream.child("latent", rows.start))
            hits = WeightedSamples(latent, log_weights, origins)
        shares = RiskShares.from_hits(draws.holds, log_weights, draws.counts)
        summaries.append(EventSummary(samples, shares, hits))
    return moments, EventSummary.join(summaries, keep, batch.stream.child("keep"))


def _to_latent(inputs: EllipticalInputs, spherical: Floats, stream: Stream) -> Floats:
    """Return a latent point for each spherical one.

    For an `Elliptical` it is drawn from the conditional distribution. For a Student-t the chi
    variable is put at its median, since the sensitivities read only the spherical vector there.
    """
    if isinstance(inputs, Gaussian):
        return spherical
    size, dimension = spherical.shape
    if isinstance(inputs, Student):
        factor = inputs.to_spherical(np.eye(1, dimension + 1))[0, 0]
        return np.c_[spherical / factor, np.zeros(size)]
    lengths = np.sqrt(stream.generator().chisquare(dimension, (size, 1)))
    radii = np.linalg.norm(spherical, axis=1)
    return np.c_[unit_rows(spherical) * lengths, normal_score(inputs.radius_distribution, radii)]
