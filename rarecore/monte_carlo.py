"""Plain Monte Carlo."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from rarecore import tail, validate
from rarecore.arrays import Floats
from rarecore.cautions import Caution
from rarecore.intervals import CERTAIN, RISKS, Binomial
from rarecore.method import BATCH_SIZE, Method, Run, batch_slices
from rarecore.paths.events import PathEvent
from rarecore.paths.particles import Leg
from rarecore.problem import Problem
from rarecore.result import Result
from rarecore.streams import Stream
from rarecore.targets import Band, Quantile, Target

_STAGE_SIZE = 512 * BATCH_SIZE
_FEW_HITS = 10


@dataclass(frozen=True)
class _Tally:
    """`furthest` holds the greatest outcomes in falling order, as many as a quantile needs."""

    remaining: int
    stage: int = 0
    hits: int = 0
    evaluations: int = 0
    furthest: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def done(self) -> bool:
        return self.remaining == 0


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method[PathEvent, _Tally]):
    """Count the independent samples that reach the event: the baseline, in constant memory.

    Unbiased, with the Clopper-Pearson interval. A relative error of 10% takes 100 / p samples. For
    a quantile it keeps the samples beyond it, and the interval is that of their order statistics.

    Attributes:
        samples: How many paths to draw.
    """

    name: ClassVar[str] = "monte_carlo"
    _size_option: ClassVar[str] = "samples"
    samples: int = 100_000

    def __post_init__(self) -> None:
        self._set(samples=validate.count("samples", self.samples))

    def _misfit(self, problem: Problem, target: Target | None) -> str | None:
        return None

    def _start(self, run: Run[PathEvent]) -> _Tally:
        return _Tally(remaining=self.samples)

    def _advance(self, run: Run[PathEvent], state: _Tally) -> _Tally:
        size, kept = min(state.remaining, _STAGE_SIZE), 0
        if isinstance(run.target, Quantile):
            expected = self.samples * run.target.probability
            kept = int(expected + 7 * math.sqrt(expected) + 30)  # Past the last of RISKS
        batches = [
            (part.stop - part.start, run.target, kept, run.stream.child(state.stage, index))
            for index, part in enumerate(batch_slices(size))
        ]
        hits, evaluations, furthest = zip(*run.map(_sample, batches), strict=True)
        return _Tally(
            state.remaining - size,
            state.stage + 1,
            state.hits + sum(hits),
            state.evaluations + sum(evaluations),
            _greatest(np.concatenate([state.furthest, *furthest]), kept),
        )

    def _finish(self, run: Run[PathEvent], state: _Tally) -> Result:
        event, target = run.problem, run.target
        if isinstance(target, Quantile):
            return self._quantile(event, state, target.probability)
        if target is None and event._is_certain(state.hits, state.evaluations):
            return Result(CERTAIN, 0)
        warnings = event._warnings
        if state.hits < _FEW_HITS:
            warnings += (Caution.FEW_HITS if state.hits else Caution.NO_HITS,)
        log_factor = target._log_factor if isinstance(target, Band) else 0.0
        return Result(Binomial(state.hits, self.samples, log_factor), state.evaluations, warnings)

    def _quantile(self, event: PathEvent, state: _Tally, probability: float) -> Result:
        # The k-th greatest outcome lies beyond the quantile if a binomial count reaches k.
        ranked = np.concatenate([[np.inf], state.furthest, [-np.inf]])
        at_most = special.bdtr(np.arange(len(state.furthest) + 1), self.samples, probability)
        highs = ranked[np.searchsorted(at_most, RISKS)]
        lows = ranked[np.minimum(np.searchsorted(at_most, 1 - RISKS) + 1, len(ranked) - 1)]
        estimate = float(ranked[math.ceil(self.samples * probability)])
        few = (Caution.FEW_HITS,) if self.samples * probability < _FEW_HITS else ()
        bar, warnings = tail.bracket(estimate, lows, highs, np.inf, few)
        return Result(bar.signed(event._sign), state.evaluations, event._warnings + warnings)


def _greatest(scores: Floats, count: int) -> Floats:
    return np.sort(scores)[::-1][:count].copy() if count else np.empty(0)


def _sample(
    event: PathEvent, batch: tuple[int, Target | None, int, Stream]
) -> tuple[int, int, Floats]:
    """The number in the event or its band, the steps taken, and the `kept` greatest outcomes."""
    size, target, kept, stream = batch
    rng, threshold = stream.generator(), math.inf if kept else event._height
    if isinstance(target, Band):
        threshold = target._end(threshold)
    moved = event._move(event._launch(size, rng), Leg(math.inf, "score", threshold=threshold), rng)
    inside = moved.particles.scores >= event._height
    if isinstance(target, Band):
        inside &= ~moved.particles.hit
    return int(inside.sum()), moved.evaluations, _greatest(moved.particles.scores, kept)
