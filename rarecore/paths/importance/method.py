"""The method `path_importance`: learn a change of measure, and then sample under it."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import BATCH_SIZE, Batch, Run
from rarecore.paths.draws.model import DrawLayout, find_layout
from rarecore.paths.events import PathEvent
from rarecore.paths.importance.learning import learn
from rarecore.paths.importance.sampler import Measure, Paths, sample
from rarecore.paths.importance.simulator import Simulator
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN
from rarecore.stats.moments import Moments
from rarecore.stats.weight_tail import MAX_TAIL_INDEX, keep_largest, tail_index
from rarecore.util import validate
from rarecore.util.arrays import Floats

_STAGE_SIZE = 16 * BATCH_SIZE  # Tuned: a run can be saved after this many paths.
# Nearly equal weights with a few outliers have a large tail index too, so it warns only below this
# effective sample size. benchmarks/drawn.py checks the coverage, and how often runs warn.
_MIN_ESS_WITH_HEAVY_TAIL = 1000
# A proposal under which so small a fraction of the paths count has missed the event's shape. It is
# trusted only if its weights' tail index gives a finite variance. Without that, a large energy in
# many dimensions can come out 30% low with no warning.
_MIN_EFFECTIVE_FRACTION = 0.02
_MAX_FINITE_VARIANCE_INDEX = 0.5


@dataclass(frozen=True)
class Learned:
    """What the pilots have found: the model's draws, and the law to give them."""

    layout: DrawLayout
    measure: Measure


@dataclass(frozen=True)
class _Totals:
    """What is kept of one batch, or of all so far.

    Attributes:
        moments: Those of the first paths' total weights.
        largest: The logarithms of the greatest of those, in rising order.
        log_undefined: The log of the total weight of the paths that were dropped for a NaN.
        plain: The names of the draws that were made plainly.
        evaluations: The steps taken.
    """

    moments: Moments = Moments()  # noqa: RUF009 (it is frozen)
    largest: Floats = field(default_factory=lambda: np.empty(0))
    log_undefined: float = -math.inf
    plain: tuple[str, ...] = ()
    evaluations: int = 0


@dataclass(frozen=True)
class _State:
    """The method between two stages."""

    learned: Learned | None
    tuning_cost: int = 0
    totals: _Totals = field(default_factory=_Totals)
    done: bool = False

    @property
    def evaluations(self) -> int:
        """The steps so far, with those of the pilots."""
        return self.tuning_cost + self.totals.evaluations


@dataclass(frozen=True, kw_only=True)
class PathImportance(Method[PathEvent, _State]):
    """Importance sampling of a path's own random draws, by an approximate zero-variance measure.

    The model's unchanged `step` is handed a generator whose draws the method chooses and weighs;
    for a diffusion, it chooses the noise. With h for the committor, the draws z of a step should
    have the density (L'Ecuyer and Tuffin, 2011; Dupuis and Wang, 2007)

        q(z | x, t) = p(z) * h(next state, t + 1) / h(x, t)

    under which every path hits the event, with the same weight p / q. Pilots learn h: exactly on a
    discrete chain, on a grid of the state or the importance function, or from a linear model.
    Splitting and Russian roulette correct for its errors. A tenth or more of the paths are plain
    but for a draw from far in a tail, which finds an event that comes from one rare draw.

    Fresh paths give the estimate, which is therefore unbiased. Use it where a model has no
    importance function, or has shocks or heavy tails. `result.tables["draws"]` says what it
    learned, and which draws it could not steer.

    Attributes:
        samples: How many paths to start, after the pilots.
        pilot: How many paths each pilot has. Learning takes three to ten pilots, and up to a few
            thousand further steps for each path of a pilot.

    Example:
        A walk that a rare shock may carry to the threshold:

        >>> def step(x, t, rng):
        ...     return x + rng.standard_normal(x.shape) + 50 * (rng.random(x.shape) < 1e-9)
        >>> event = rc.TerminalEvent(rc.MarkovChain(0.0, step), lambda x, t: x[:, 0], 30, 10)
        >>> result = rc.estimate(event, rc.PathImportance(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 1.0e-08
        1.0e-08
    """

    name: ClassVar[str] = "path_importance"
    supported_problems = (PathEvent,)
    size_option = "samples"
    samples: int = 10_000
    pilot: int = 1000

    def __post_init__(self) -> None:
        self._set(
            samples=validate.count("samples", self.samples, at_least=2),
            pilot=validate.count("pilot", self.pilot, at_least=20),
        )

    def memory_estimate(self, problem: PathEvent) -> int:
        """Return the numbers of one batch, whatever the number of samples."""
        return min(self.samples, BATCH_SIZE) * (problem.ndim + len(fields(Paths)))

    def init(self, run: Run[PathEvent]) -> _State:
        """Return the state with nothing learned."""
        return _State(None)

    def step(self, run: Run[PathEvent], state: _State) -> _State:
        """Run the pilots or, after them, one stage of the paths."""
        if state.learned is None:
            stream = run.stream.child("pilot")
            [(learned, cost)] = run.map_batches(_learn, 1, stream, self.pilot, self._budget)
            return _State(learned, cost)
        rows = range(state.totals.moments.count, self.samples)[:_STAGE_SIZE]
        stream = run.stream.child("samples", rows.start)
        parts = [state.totals, *run.map_batches(_sample, rows, stream, state.learned, self.samples)]
        totals = _Totals(
            sum((part.moments for part in parts), Moments()),
            keep_largest(np.concatenate([part.largest for part in parts]), self.samples),
            float(np.logaddexp.reduce([part.log_undefined for part in parts])),
            tuple(sorted({name for part in parts for name in part.plain})),
            sum(part.evaluations for part in parts),
        )
        return replace(state, totals=totals, done=rows.stop == self.samples)

    def finalize(self, run: Run[PathEvent], state: _State) -> Result:
        """Return the mean of the total weights, and say what was learned."""
        assert state.learned is not None
        totals, measure = state.totals, state.learned.measure
        bar, warnings = totals.moments.error_bar(is_probability=True)
        index = tail_index(totals.largest)
        if _has_heavy_tail(index, totals.moments):
            warnings = (Caution.HEAVY_WEIGHTS,)
        draws = {
            "learned_from": np.array(measure.proposal.name),
            "defensive_share": np.array(measure.defensive_share),
            "plain_draws": np.array(", ".join(totals.plain)),
            "undefined_probability": np.array(math.exp(totals.log_undefined) / self.samples),
            "effective_samples": np.array(totals.moments.ess),
            "tail_index": np.array(index),
            "pilot_evaluations": np.array(state.tuning_cost),
        }
        return Result(
            UNKNOWN if Caution.NO_HITS in warnings else bar,
            state.evaluations,
            (*run.problem.standing_warnings, *warnings),
            {"draws": draws},
        )

    @property
    def _budget(self) -> float:
        """The steps after which the pilots fit nothing further."""
        return math.inf


@dataclass(frozen=True, kw_only=True)
class ReusablePathImportance(PathImportance):
    """The method as `auto` runs it: within a budget, and with one pilot for several runs.

    Attributes:
        budget: The steps after which the pilots fit nothing further.
        learned: What an earlier run has learned. Without it, the pilots run.
    """

    tuned_options = ("learned",)
    budget: float = math.inf
    learned: Learned | None = None

    def init(self, run: Run[PathEvent]) -> _State:
        """Return the state with whatever is already learned."""
        return _State(self.learned)

    def with_tuning(self, state: _State) -> tuple["ReusablePathImportance", int]:
        """Return the method with what it has learned, and the cost of the pilots."""
        return replace(self, learned=state.learned), state.tuning_cost

    @property
    def _budget(self) -> float:
        return self.budget


def _has_heavy_tail(index: float, moments: Moments) -> bool:
    """Return whether weights with this tail index and these moments may give too low a mean."""
    if moments.ess < _MIN_EFFECTIVE_FRACTION * moments.count:
        return index > _MAX_FINITE_VARIANCE_INDEX
    return index > MAX_TAIL_INDEX and moments.ess < _MIN_ESS_WITH_HEAVY_TAIL


def _learn(event: PathEvent, batch: Batch, size: int, budget: float) -> tuple[Learned, int]:
    """Run the pilots, and return what they have learned and the steps that they took."""
    rng = batch.stream.generator()
    layout, cost = find_layout(event.event_spec("model"), rng)
    simulator = Simulator(event, layout, rng)
    measure = learn(simulator, size, budget)
    return Learned(layout, measure), cost + simulator.model.evaluations


def _sample(event: PathEvent, batch: Batch, learned: Learned, total: int) -> _Totals:
    """Return what is kept of one batch of a run's `total` paths."""
    simulator = Simulator(event, learned.layout, batch.stream.generator())
    found = sample(simulator, learned.measure, batch.size)
    log_totals = found.log_totals
    return _Totals(
        Moments.of(log_totals, 1.0, batch.size),
        keep_largest(log_totals, total),
        found.log_undefined,
        tuple({*learned.layout.plain, *simulator.model.plain}),
        simulator.model.evaluations,
    )
