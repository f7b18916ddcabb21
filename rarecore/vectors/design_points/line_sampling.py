"""Line sampling: the search for design points, then lines toward them, then a check."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rarecore.core.method import Method, keeps_hits
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.stats import weight_tail
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import UNKNOWN, BarAndWarnings, LogStudent
from rarecore.stats.moments import Moments
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.design_points import search as searching
from rarecore.vectors.design_points.limit_state import Calls, ScoredEvent
from rarecore.vectors.design_points.lines import LineDesign, max_calls_per_line, sample_lines
from rarecore.vectors.design_points.search_state import Search, Settings, count_scores
from rarecore.vectors.design_points.series import design_table
from rarecore.vectors.diagnostics.event_samples import EventSummary
from rarecore.vectors.diagnostics.missed_regions import BOUND_CONFIDENCE, check_missed_regions
from rarecore.vectors.problems.events import StaticEvent, UnionEvent
from rarecore.vectors.problems.system_event import SystemEvent

# Tuned: the most design points of one score. A sum of heavy-tailed inputs has one for each input.
MAX_DESIGN_POINTS = 32
# Tuned: the lines of one stage. More would hold too much memory with thousands of inputs.
_STAGE_SIZE = 2000
# Tuned: a point's curvatures are measured if they take at most this many calls for each line,
# which is about what the lines take. benchmarks/line_sampling.py checks the calls.
_CURVATURE_CALLS_PER_LINE = 4
# Tuned: under `max_evaluations`, the search may take this share, and one point's curvatures that.
_SEARCH_SHARE = 0.75
_CURVATURE_SHARE = 0.2
# Derived: the least size of the test for a missed region, in points.
_TEST_POINTS = 100
# Tuned: under `max_evaluations`, that test is made if it takes at most this share of what the
# search has left.
_TEST_SHARE = 0.25
# Tuned: with a smaller effective number of lines, the interval covers too rarely and the run warns.
# benchmarks/line_sampling.py checks the coverage of the others.
_MIN_EFFECTIVE_LINES = 20
# Derived: lines that agree do not prove a variance of zero. By the rule of three, 3 in n others
# might differ, which is two standard errors of this many lines.
_UNSEEN_LINES = 1.5
# Tuned: it also warns if the second moment's density is this much greater, in its logarithm, at
# some point of the event than at the design points. Spheres about the origin need that.
_MAX_LOG_EXCESS = 1.0


@dataclass(frozen=True)
class LineState:
    """A run of line sampling between two stages.

    Attributes:
        search: The search for design points.
        evaluations: The calls so far, the search's included.
        log_values: The logarithm of the value of each line so far.
        warnings: Those of the test for a missed region.
        done: Whether no stage is left.
        event_summary: The lines' hits, if sensitivities are wanted.
    """

    search: Search
    evaluations: int = 0
    log_values: Floats = field(default_factory=lambda: np.empty(0))
    warnings: tuple[Caution, ...] = ()
    done: bool = False
    event_summary: EventSummary = field(default_factory=EventSummary)


@dataclass(frozen=True, kw_only=True)
class LineSampling(Method[ScoredEvent, LineState]):
    """Line sampling (Koutsourelakis, Pradlwarter and Schueller, 2004), toward the design points.

    In the space of standard normals, it draws lines parallel to the direction of a design point,
    and finds the distance c_i at which each enters the event:

        P = mean of Phi(-c_i)

    Several design points divide the space and the lines among them. Two more calls on each line, at
    random places before and beyond the root, make the estimate unbiased even if a line has several
    roots or none. A line takes about four calls, and the search about ten for each input.

    Use it for a smooth and costly score with few design points, in any number of dimensions. It
    warns if a few lines carry the estimate, if it meets a part of the event that its lines would
    rarely reach, or if a design point is a corner.

    Attributes:
        lines: The number of lines.
        max_evaluations: A limit on the calls, the search's included, which is never passed. A run
            that it cuts short warns.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0] - x[:, 1] ** 2 / 9, 4.0)
        >>> result = rc.estimate(event, rc.LineSampling(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 2.3e-05
        2.3e-05
    """

    supported_problems = (StaticEvent, UnionEvent, SystemEvent)
    size_option = "lines"
    _gives_hits = True

    lines: int = 100
    max_evaluations: int | None = None

    def __post_init__(self) -> None:
        self._set(lines=validate.count("lines", self.lines, at_least=2))
        if self.max_evaluations is not None:
            self._set(max_evaluations=validate.count("max_evaluations", self.max_evaluations))

    def unsupported_reason(self, problem: ScoredEvent, target: Target | None) -> str | None:
        return searching.unsupported_inputs(problem)

    @property
    def has_many_batches(self) -> bool:
        """False: only a simulator's calls are spread over workers."""
        return False

    def memory_estimate(self, problem: ScoredEvent) -> int:
        """Return the size of a stage's lines, and of the search's square matrices."""
        return (min(self.lines, _STAGE_SIZE) + problem.ndim) * problem.ndim + self.lines

    def init(self, run: Run[ScoredEvent]) -> LineState:
        return LineState(searching.begin(run.problem))

    def step(self, run: Run[ScoredEvent], state: LineState) -> LineState:
        """Take the next stage: of the search, of the lines, or the test for a missed region."""
        event = run.problem
        limit = self.max_evaluations or math.inf
        if not state.search.done:
            settings = Settings(
                MAX_DESIGN_POINTS,
                is_thorough=True,
                curvature_calls=min(
                    _CURVATURE_CALLS_PER_LINE * self.lines, _CURVATURE_SHARE * limit
                ),
                max_evaluations=_SEARCH_SHARE * limit,
            )
            search = searching.advance(event, state.search, settings)
            return LineState(search, search.evaluations)
        if not state.search.points:
            return replace(state, done=True)
        # The test calls all of a system's scores, even those of parts that are in no cut set.
        test_calls = _TEST_POINTS * max(count_scores(event), event.calls_per_point("score"))
        has_test = test_calls <= _TEST_SHARE * (limit - state.search.evaluations)
        calls_left = limit - state.evaluations - (test_calls if has_test else 0)
        lines_left = self.lines - len(state.log_values)
        if size := int(min(lines_left, _STAGE_SIZE, calls_left / max_calls_per_line(event))):
            return _add_lines(run, state, size)
        return replace(self._test_estimate(run, state) if has_test else state, done=True)

    def _test_estimate(self, run: Run[Any], state: LineState) -> LineState:
        """Return the state after the test for a missed region, if some line has met the event."""
        bar, _ = self.error_bar(run.problem, state)
        if not isinstance(bar, LogStudent):
            return state
        spent = 0 if self.max_evaluations else state.evaluations  # With 0 it has its least size.
        log_bound = bar.log_high(BOUND_CONFIDENCE)
        level = run.problem.signed_threshold
        warnings, cost = check_missed_regions(run, "score", level, log_bound, spent)
        return replace(state, warnings=warnings, evaluations=state.evaluations + cost)

    def finalize(self, run: Run[ScoredEvent], state: LineState) -> Result:
        event = run.problem
        bar, warnings = self.error_bar(event, state)
        points = [design for design in state.search.points if design.has_converged]
        tables = {"design_points": design_table(event.distribution, points)} if points else {}
        tables |= state.event_summary.hits_table()
        warnings = tuple(dict.fromkeys([*event.standing_warnings, *warnings, *state.warnings]))
        return Result(bar, state.evaluations, warnings, tables)

    def error_bar(self, event: ScoredEvent, state: LineState) -> BarAndWarnings:
        """Return the mean of the lines so far, and the reasons to distrust its error."""
        search = state.search
        count = len(state.log_values)
        warnings = searching.find_warnings(event, search)
        if search.points and count < self.lines:
            warnings.append(Caution.IMPRECISE)
        moments = Moments.of(state.log_values, 1.0, count)
        if count < 2 or not moments.size:
            return UNKNOWN, (Caution.NO_HITS, *warnings)
        bar, _ = moments.error_bar(is_probability=True, min_error=_UNSEEN_LINES / count)
        index = weight_tail.tail_index(weight_tail.keep_largest(state.log_values, count))
        is_heavy = index > weight_tail.MAX_TAIL_INDEX and moments.ess < count / 2
        is_small = moments.ess < _MIN_EFFECTIVE_LINES
        if is_heavy or is_small or _has_undrawn_lines(search) or _has_corner(search):
            warnings.append(Caution.HEAVY_WEIGHTS)
        return bar, tuple(warnings)


def _add_lines(run: Run[ScoredEvent], state: LineState, size: int) -> LineState:
    """Return the state with the values of so many more lines, and their hits if those are kept."""
    event = run.problem
    n_drawn = len(state.log_values)
    calls = Calls(state.evaluations)
    rng = run.stream.child("lines", n_drawn).generator()
    values, hits = sample_lines(event, LineDesign.of(state.search.points), size, rng, calls)
    summary = state.event_summary
    if keeps_hits(event) and len(hits.points):
        new = EventSummary(hits=replace(hits, origins=n_drawn + hits.origins))
        summary = EventSummary.join([summary, new], 0, run.stream.child(n_drawn))
    log_values = np.concatenate([state.log_values, values])
    return replace(state, log_values=log_values, evaluations=calls.count, event_summary=summary)


def _has_corner(search: Search) -> bool:
    """Return whether a design point is a corner in more than two inputs.

    If k of n parts must fail, there is a corner for every choice of parts. Probes seldom meet the
    others, and the lines then give a fraction of the probability with a narrow error bar.
    """
    return any(design.is_corner and design.is_used.sum() > 2 for design in search.points)


def _has_undrawn_lines(search: Search) -> bool:
    """Return whether the search has met points of the event whose lines would rule the variance."""
    if not search.hits:
        return False
    design = LineDesign.of(search.points)
    usual = design.log_second_moments(np.array([each.point for each in design.points])).max()
    return bool(design.log_second_moments(np.array(search.hits)).max() > usual + _MAX_LOG_EXCESS)
