"""Bounds on a probability from a Lipschitz constant.

The run is a best-first search on a tree of cells. Each stage calls the score at the centres of the
first cells in a queue, and puts the children of those that stay uncertain into the queue.
"""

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
from rarecore.vectors.lipschitz import masses, metropolis
from rarecore.vectors.lipschitz.constant_check import check_constant
from rarecore.vectors.lipschitz.layers import called_log_masses, sum_leaves
from rarecore.vectors.lipschitz.tree import Cells, Grid
from rarecore.vectors.problems.events import StaticEvent

# What the call at a cell's centre proves of the whole cell
_INSIDE = 1
_UNCERTAIN = 0
_OUTSIDE = -1

_MAX_CHILDREN = 2**19  # Children are made this many at a time, which bounds the memory.
# Exact bounds are widened by this fraction, or the rounding of the masses could make them false.
_ROUNDING = 1e-10
# Tuned. The run warns if chains that have not mixed could move the upper bound by this fraction.
_MAX_MIXING_ERROR = 0.01
# Tuned. A default round is the calls so far over this divisor. Larger rounds occupy more workers,
# but follow the order of the queue less closely.
_ROUND_DIVISOR = 4
_MIN_ROUND_SIZE = 2
# `with_sample_size` keeps this much of the budget, which is enough for a split in 13 dimensions.
_MIN_RESIZED_BUDGET = 10_000


@dataclass(frozen=True)
class _SearchState:
    """The calls so far, and the cells that are still to be decided.

    Attributes:
        called: The cells at whose centres the score was called, in the order of the calls.
        scores: The score at each of those centres.
        labels: For each called cell, `_INSIDE`, `_UNCERTAIN` or `_OUTSIDE`.
        queue: The cells that the budget may yet reach, the next first.
        log_undecided: The log mass of the cells that will never be decided, because they lie
            beyond the budget or are too small to split.
    """

    called: Cells
    scores: Floats
    labels: Integers
    queue: Cells
    log_undecided: float = -math.inf

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or no cell is left to call."""
        return not len(self.queue)


@dataclass(frozen=True, kw_only=True)
class LipschitzBounds(Method[StaticEvent, _SearchState]):
    """Certain bounds from a Lipschitz constant (Bernard, Cohen, Guyader and Malrieu, 2022).

    It cuts the box of the inputs into cubes. If the score has the constant L in the sup norm, one
    call at the centre c of a cube of side h decides the whole cube when

        abs(score(c) - threshold) > L * h / 2

    Other cubes stay uncertain, and are halved. Then

        P(cubes inside) <= p <= P(cubes inside) + P(uncertain cubes)

    The interval is this pair of bounds, whose gap falls as budget^(-1 / (d - 1)) for d > 1 inputs
    and a regular boundary. The estimate is their midpoint, which is biased by up to half the gap
    and has no standard error. For independent marginals the bounds are certain if the event's
    `lipschitz` constant is true. For a `Density` the cubes' probabilities are estimated, and the
    interval is widened by their errors.

    Use it when calls are very expensive, and there are up to about four inputs, all bounded.

    Attributes:
        budget: The most calls of the score. Raising it reuses the calls that a store holds.
        order: Which cubes come first: the most "probable", or the largest, "level" by level.
        round_size: How many calls are made side by side. By default a quarter of those so far,
            and at least 2.
        samples: For a `Density`: about how many Metropolis chains estimate the probabilities of
            the cubes of each depth.

    Example:
        >>> result = rc.estimate(rc.models.lipschitz_toy(), rc.LipschitzBounds(budget=40), rng=1)
        >>> low, high = result.interval()
        >>> print(f"{low:.4e} {high:.4e}")  # the exact value is 2.0809e-03
        2.0809e-03 2.0810e-03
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
        """Require a Lipschitz constant, cells with known masses, and a budget for one split."""
        if problem.lipschitz is None:
            return "it needs a StaticEvent with its lipschitz constant"
        if reason := masses.unsupported_reason(problem.distribution.random_part):
            return reason
        dimension = problem.distribution.random_part.ndim
        if self.budget < 2**dimension:
            return (
                f"a budget of {self.budget} is too small for dimension {dimension}, where one "
                f"split takes 2^{dimension} calls. Raise the budget, or use fewer inputs"
            )
        return None

    def with_sample_size(self, size: int) -> "LipschitzBounds":
        """Return the method with that budget, but do not lower it below `_MIN_RESIZED_BUDGET`.

        Neither the calls of one split nor the chains of a `Density` shrink with the budget.
        """
        return replace(self, budget=max(size, min(self.budget, _MIN_RESIZED_BUDGET)))

    def init(self, run: Run[StaticEvent]) -> _SearchState:
        """Queue the children of the whole box, whose own centre is never called."""
        grid = masses.grid_of(run.problem.distribution.random_part)
        box = Cells.whole(run.problem.distribution.random_part.ndim)
        no_cells = box[:0]
        empty = _SearchState(no_cells, np.empty(0), np.empty(0, np.int64), no_cells)
        return self._split(run.problem, grid, empty, box, calls=np.array([-1]))

    def step(self, run: Run[StaticEvent], state: _SearchState) -> _SearchState:
        """Call the score on one round of cells, label them, and split the uncertain ones."""
        event = run.problem
        assert event.lipschitz is not None
        grid = masses.grid_of(event.distribution.random_part)
        first_new = len(state.called)
        # No round depends on the budget, so a larger budget starts with the same calls.
        size = self.round_size or max(first_new // _ROUND_DIVISOR, _MIN_ROUND_SIZE)
        cells = state.queue[:size]
        called = Cells.join(state.called, cells)
        centres = grid.at(called, 0.5)
        points = event.distribution.insert_constants(centres)
        scores = np.append(state.scores, _score_points(run, points[first_new:]))
        # A call that is allowed to fail has an infinite score, and leaves its cell uncertain.
        is_sound = ~(np.isinf(scores) & event.allow_failures)
        if is_sound[first_new:].any():
            n_checked = int(is_sound[:first_new].sum())
            check_constant(points[is_sound], scores[is_sound], n_checked, event.lipschitz)

        margins = event.score_sign * scores[first_new:] - event.signed_threshold
        margins[~is_sound[first_new:]] = 0.0
        slack = 2 * np.spacing(abs(centres[first_new:]))  # For the rounding of the centres
        max_change = event.lipschitz * (grid.sides(cells) / 2 + slack).max(axis=1)
        labels = np.select(
            [margins >= max_change, margins < -max_change], [_INSIDE, _OUTSIDE], _UNCERTAIN
        )
        all_labels = np.append(state.labels, labels)
        state = _SearchState(called, scores, all_labels, state.queue[size:], state.log_undecided)
        uncertain = np.flatnonzero(labels == _UNCERTAIN)
        return self._split(event, grid, state, cells[uncertain], first_new + uncertain)

    def _split(
        self, event: StaticEvent, grid: Grid, state: _SearchState, cells: Cells, calls: Integers
    ) -> _SearchState:
        """Queue the children of uncertain cells, which `calls` gives the call indices of.

        The queue is cut to the calls that are left. The mass of what is cut stays undecided.
        """
        inputs = event.distribution.random_part
        calls_left = self.budget - len(state.called)
        is_split = grid.can_split(cells) & (calls_left > 0)
        log_undecided = np.logaddexp.reduce(
            cells.log_masses[~is_split], initial=state.log_undecided
        )
        queue = state.queue
        rows = np.flatnonzero(is_split)
        chunk_size = max(_MAX_CHILDREN >> inputs.ndim, 1)  # A cell has up to 2^ndim children.
        for start in range(0, len(rows), chunk_size):
            chunk = rows[start : start + chunk_size]
            children = grid.children(cells[chunk], calls[chunk])
            children = replace(children, log_masses=masses.log_masses(inputs, grid, children))
            if not isinstance(inputs, Density):  # Only an exact mass of 0 proves a cell empty.
                children = children[children.log_masses > -np.inf]
            queue = Cells.join(queue, children)
            keys = queue.depths if self.order == "level" else -queue.log_masses
            order = np.argsort(keys, kind="stable")
            cut = order[calls_left:]
            log_undecided = np.logaddexp.reduce(queue.log_masses[cut], initial=log_undecided)
            queue = queue[order[:calls_left]]
        return replace(state, queue=queue, log_undecided=float(log_undecided))

    def finalize(self, run: Run[StaticEvent], state: _SearchState) -> Result:
        """Return the bounds, with a table of what they were after each call."""
        grid = masses.grid_of(run.problem.distribution.random_part)
        if isinstance(run.problem.distribution, Density):
            log_masses, bounds, warnings = _estimate_bounds(run, grid, state, self.samples)
        else:
            log_masses = state.called.log_masses
            bounds = _exact_bounds(state)
            warnings = ()
        # Each bound is a sum of masses. Subtracting the cells outside the event from 1 would lose a
        # small upper bound in rounding, so they are added to the last one, going back in time.
        log_inside = np.where(state.labels == _INSIDE, log_masses, -np.inf)
        log_outside = np.where(state.labels == _OUTSIDE, log_masses, -np.inf)
        log_lows = np.logaddexp.accumulate(log_inside) - _ROUNDING
        log_highs = np.logaddexp.accumulate(np.append(bounds.log_upper, log_outside[:0:-1]))[::-1]
        table = {
            "call_input": run.problem.distribution.insert_constants(grid.at(state.called, 0.5)),
            "call_score": state.scores,
            "lower_bound": np.exp(np.minimum(log_lows, bounds.log_lower)),
            "upper_bound": np.exp(np.minimum(log_highs, 0)),
            "lower_bound_error": np.array(math.exp(bounds.log_lower) * bounds.lower_error),
            "upper_bound_error": np.array(math.exp(bounds.log_upper) * bounds.upper_error),
            "allowed_calls": np.array(self.budget),
        }
        return Result(bounds, len(state.called), warnings, {"bounds": table})


def _score_points(run: Run[StaticEvent], points: Floats) -> Floats:
    """Return the score at each point."""
    batches = [points[part] for part in batch_slices(len(points))]
    return np.concatenate(run.map(_call_score, batches))


def _call_score(event: StaticEvent, points: Floats) -> Floats:
    """Call the user's score on points in the user's own space."""
    return event.evaluators[0](points)


def _exact_bounds(state: _SearchState) -> Bounded:
    """Return the bounds for independent marginals, whose cells carry their exact masses."""
    log_lower = float(np.logaddexp.reduce(state.called.log_masses[state.labels == _INSIDE]))
    log_upper = float(np.logaddexp(log_lower, state.log_undecided))
    return Bounded(min(log_lower, 0) - _ROUNDING, min(log_upper + _ROUNDING, 0))


def _estimate_bounds(
    run: Run[StaticEvent], grid: Grid, state: _SearchState, samples: int
) -> tuple[Floats, Bounded, tuple[Caution, ...]]:
    """Return the called cells' log masses under a `Density`, the bounds, and any warnings."""
    # The logarithms of the indicators of the leaves that count toward each bound
    in_lower = np.where(state.labels == _INSIDE, 0.0, -np.inf)
    in_upper = np.where(state.labels == _OUTSIDE, -np.inf, 0.0)
    layers = metropolis.estimate_layers(run, grid, state.called, in_upper, samples)
    lower = sum_leaves(layers, state.called, in_lower, log_uncalled=-math.inf)
    upper = sum_leaves(layers, state.called, in_upper, log_uncalled=0.0)
    mixing_error = sum(
        layer.mixing_errors @ contributions
        for layer, contributions in zip(layers, upper.contributions, strict=True)
    )
    warnings: tuple[Caution, ...] = ()
    if mixing_error > _MAX_MIXING_ERROR:
        warnings += (Caution.UNMIXED,)
    no_chain_in_undecided_cells = upper.log_mass == -math.inf and np.isfinite(state.log_undecided)
    if no_chain_in_undecided_cells:
        warnings += (Caution.NO_HITS,)
    bounds = Bounded(lower.log_mass, upper.log_mass, lower.relative_error, upper.relative_error)
    return called_log_masses(layers, state.called)[:-1], bounds, warnings
