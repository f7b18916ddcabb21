"""Bounds on a probability from a Lipschitz constant."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import Run, batch_slices
from rarecore.core.targets import Target
from rarecore.inputs.density import Density
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Bounded
from rarecore.util import validate
from rarecore.util.arrays import Floats, Integers
from rarecore.vectors.lipschitz import constant_check as contradictions
from rarecore.vectors.lipschitz import masses, metropolis
from rarecore.vectors.lipschitz.tree import Cells, Grid
from rarecore.vectors.problems.events import StaticEvent

_INSIDE, _UNCERTAIN, _OUTSIDE = 1, 0, -1
_MOST_CHILDREN = 2**19  # That are held at once
# Exact bounds are widened by this share, for the rounding of the masses.
_ROUNDING = 1e-10
# The share of the upper bound that unmixed chains may move before a run warns
_DOUBT = 0.01


@dataclass(frozen=True)
class _Search:
    """The calls so far, in order, and the cells that are still uncertain.

    Attributes:
        waiting: Those that the budget may yet reach, the next first.
        log_beyond: The mass of the others.
    """

    called: Cells
    scores: Floats
    labels: Integers
    waiting: Cells
    log_beyond: float = -math.inf

    @property
    def done(self) -> bool:
        return not len(self.waiting)


@dataclass(frozen=True, kw_only=True)
class LipschitzBounds(Method[StaticEvent, _Search]):
    """Cut the inputs' box into cubes, and prove each inside or outside the event with one call.

    The method of Bernard, Cohen, Guyader and Malrieu (2022), for a few bounded inputs and a score
    with a known `lipschitz` constant. The interval is a pair of bounds, certain for independent
    marginals, and the estimate their midpoint, with no standard error. Their gap falls as
    budget^(-1 / (d - 1)).

    Attributes:
        budget: The most calls of the score. Raising it reuses the calls that a store holds.
        order: Which cubes come first: the most "probable", or the largest, "level" by level.
        round_size: How many calls are made side by side. By default a quarter of those so far,
            and at least 2.
        samples: For a `Density`: about how many Metropolis chains weigh the cubes of each depth.
    """

    name: ClassVar[str] = "lipschitz_bounds"
    supported_problems = (StaticEvent,)
    size_option = "budget"
    reuses_calls = True
    gives_bounds = True
    budget: int = 100
    order: str = "probable"
    round_size: int | None = None
    samples: int = 100_000

    def __post_init__(self) -> None:
        size = self.round_size
        self._set(
            budget=validate.count("budget", self.budget),
            order=validate.choice("order", self.order, ("probable", "level")),
            round_size=None if size is None else validate.count("round_size", size),
            samples=validate.count("samples", self.samples, at_least=100),
        )

    def unsupported_reason(self, problem: StaticEvent, target: Target | None) -> str | None:
        if problem.lipschitz is None:
            return "it needs a StaticEvent with its lipschitz constant"
        dimension = problem.distribution.ndim
        if not (reason := masses.unfit(problem.distribution)) and self.budget < 2**dimension:
            return (
                f"a budget of {self.budget} is too small for dimension {dimension}, where one "
                f"split takes 2^{dimension} calls. Raise the budget, or use fewer inputs"
            )
        return reason

    def with_sample_size(self, size: int) -> "LipschitzBounds":
        """Neither one split nor a density's chains shrink with the budget."""
        return replace(self, budget=max(size, min(self.budget, 10_000)))

    def init(self, run: Run[StaticEvent]) -> _Search:
        whole = Cells.whole(run.problem.distribution.ndim)
        empty = _Search(whole[:0], np.empty(0), np.empty(0, np.int64), whole[:0])
        return self._split(
            run.problem, masses.grid_of(run.problem.distribution), empty, whole, np.array([-1])
        )

    def step(self, run: Run[StaticEvent], state: _Search) -> _Search:
        event, first = run.problem, len(state.called)
        assert event.lipschitz is not None
        # No round depends on the budget, so a larger one starts with the same calls.
        size, grid = self.round_size or max(first // 4, 2), masses.grid_of(event.distribution)
        cells, called = state.waiting[:size], Cells.join(state.called, state.waiting[:size])
        points = grid.at(called, 0.5)
        scores = np.append(state.scores, _scores(run, points[first:]))
        contradictions.check(points, scores, first, event.lipschitz)
        margins = event.score_sign * scores[first:] - event.signed_threshold
        slack = 2 * np.spacing(abs(points[first:]))  # For the rounding of the centres
        reach = event.lipschitz * (grid.sides(cells) / 2 + slack).max(axis=1)
        labels = np.select([margins >= reach, margins < -reach], [_INSIDE, _OUTSIDE], _UNCERTAIN)
        all_labels = np.append(state.labels, labels)
        state = _Search(called, scores, all_labels, state.waiting[size:], state.log_beyond)
        rows = np.flatnonzero(labels == _UNCERTAIN)
        return self._split(event, grid, state, cells[rows], first + rows)

    def _split(
        self, event: StaticEvent, grid: Grid, state: _Search, cells: Cells, calls: Integers
    ) -> _Search:
        """Queue the children of these uncertain cells."""
        inputs, left, waiting = event.distribution, self.budget - len(state.called), state.waiting
        split = grid.can_split(cells) & (left > 0)
        beyond = np.logaddexp.reduce(cells.log_masses[~split], initial=state.log_beyond)
        rows, step = np.flatnonzero(split), max(_MOST_CHILDREN >> inputs.ndim, 1)
        for part in (rows[start : start + step] for start in range(0, len(rows), step)):
            new = grid.children(cells[part], calls[part])
            new = replace(new, log_masses=masses.log_masses(inputs, grid, new))
            possible = (new.log_masses > -np.inf) | isinstance(inputs, Density)
            waiting = Cells.join(waiting, new[possible])
            keys = waiting.depths if self.order == "level" else -waiting.log_masses
            ranks = np.argsort(keys, kind="stable")
            beyond = np.logaddexp.reduce(waiting.log_masses[ranks[left:]], initial=beyond)
            waiting = waiting[ranks[:left]]
        return replace(state, waiting=waiting, log_beyond=float(beyond))

    def finalize(self, run: Run[StaticEvent], state: _Search) -> Result:
        grid, labels = masses.grid_of(run.problem.distribution), state.labels
        if isinstance(run.problem.distribution, Density):
            logs, bar, warnings = _estimated(run, grid, state, self.samples)
        else:
            logs, warnings = state.called.log_masses, ()
            inside = float(np.logaddexp.reduce(logs[labels == _INSIDE]))
            most = float(np.logaddexp(inside, state.log_beyond))
            bar = Bounded(min(inside, 0) - _ROUNDING, min(most + _ROUNDING, 0))
        # Each bound is a sum. Taking from 1 what is proved safe would lose a small one in rounding.
        gained, lost = (np.where(labels == label, logs, -np.inf) for label in (_INSIDE, _OUTSIDE))
        lows = np.logaddexp.accumulate(gained) - _ROUNDING
        highs = np.logaddexp.accumulate(np.append(bar.log_upper, lost[:0:-1]))[::-1]
        table = {
            "call_input": grid.at(state.called, 0.5),
            "call_score": state.scores,
            "lower_bound": np.exp(np.minimum(lows, bar.log_lower)),
            "upper_bound": np.exp(np.minimum(highs, 0)),
            "lower_bound_error": np.array(math.exp(bar.log_lower) * bar.lower_error),
            "upper_bound_error": np.array(math.exp(bar.log_upper) * bar.upper_error),
            "allowed_calls": np.array(self.budget),
        }
        return Result(bar, len(labels), warnings, {"bounds": table})


def _scores(run: Run[StaticEvent], points: Floats) -> Floats:
    """From the earlier calls, where one was made at the very same point."""
    scores = np.array([run.known_scores.get(point.tobytes(), math.nan) for point in points])
    new = points[np.isnan(scores)]
    if len(new):
        batches = [new[part] for part in batch_slices(len(new))]
        scores[np.isnan(scores)] = np.concatenate(run.map(_call, batches))
    return scores


def _call(event: StaticEvent, points: Floats) -> Floats:
    return event.evaluators[0](points)


def _estimated(
    run: Run[StaticEvent], grid: Grid, state: _Search, samples: int
) -> tuple[Floats, Bounded, tuple[Caution, ...]]:
    """The called cells' masses under a density, and the bounds with their errors."""
    inside = np.where(state.labels == _INSIDE, 0.0, -np.inf)
    possible = np.where(state.labels == _OUTSIDE, -np.inf, 0.0)
    layers = metropolis.estimate(run, grid, state.called, possible, samples)
    lower = metropolis.weigh(layers, state.called, inside, -math.inf)
    upper = metropolis.weigh(layers, state.called, possible, 0.0)
    doubt = sum(layer.doubts @ part for layer, part in zip(layers, upper.parts, strict=True))
    warnings = (Caution.UNMIXED,) * bool(doubt > _DOUBT)
    if upper.log_mass == -math.inf and np.isfinite(state.log_beyond):
        warnings += (Caution.NO_HITS,)
    bar = Bounded(lower.log_mass, upper.log_mass, lower.relative_error, upper.relative_error)
    return metropolis.log_masses(layers, state.called)[:-1], bar, warnings
