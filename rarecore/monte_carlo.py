"""Plain Monte Carlo."""

import math
from dataclasses import dataclass
from typing import ClassVar

from rarecore import validate
from rarecore.cautions import Caution
from rarecore.intervals import CERTAIN, Binomial
from rarecore.method import BATCH_SIZE, Method, Run, batch_slices
from rarecore.paths.events import HittingEvent
from rarecore.paths.particles import Leg
from rarecore.problem import Problem
from rarecore.result import Result
from rarecore.streams import Stream

_STAGE_SIZE = 512 * BATCH_SIZE
_FEW_HITS = 10


@dataclass(frozen=True)
class _Tally:
    remaining: int
    stage: int = 0
    hits: int = 0
    evaluations: int = 0

    @property
    def done(self) -> bool:
        return self.remaining == 0


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method[HittingEvent, _Tally]):
    """Count the independent samples that reach the event: the baseline, in constant memory.

    Unbiased, with the Clopper-Pearson interval. A relative error of 10% takes 100 / p samples.

    Attributes:
        samples: How many paths to draw.
    """

    name: ClassVar[str] = "monte_carlo"
    _size_option: ClassVar[str] = "samples"
    samples: int = 100_000

    def __post_init__(self) -> None:
        self._set(samples=validate.count("samples", self.samples))

    def _misfit(self, problem: Problem) -> str | None:
        return None

    def _start(self, run: Run[HittingEvent]) -> _Tally:
        return _Tally(remaining=self.samples)

    def _advance(self, run: Run[HittingEvent], state: _Tally) -> _Tally:
        size = min(state.remaining, _STAGE_SIZE)
        batches = [
            (part.stop - part.start, run.stream.child(state.stage, index))
            for index, part in enumerate(batch_slices(size))
        ]
        hits, evaluations = map(sum, zip(*run.map(_count_hits, batches), strict=True))
        return _Tally(
            state.remaining - size,
            state.stage + 1,
            state.hits + hits,
            state.evaluations + evaluations,
        )

    def _finish(self, run: Run[HittingEvent], state: _Tally) -> Result:
        if run.problem._is_certain(state.hits, state.evaluations):
            return Result(CERTAIN, 0)
        warnings = run.problem._warnings
        if state.hits < _FEW_HITS:
            warnings += (Caution.FEW_HITS if state.hits else Caution.NO_HITS,)
        return Result(Binomial(state.hits, self.samples), state.evaluations, warnings)


def _count_hits(event: HittingEvent, batch: tuple[int, Stream]) -> tuple[int, int]:
    size, stream = batch
    rng = stream.generator()
    moved = event._move(event._launch(size, rng), Leg(level=math.inf, guide="score"), rng)
    return int(moved.particles.hit.sum()), moved.evaluations
