"""Find all the design points of an event, in stages between which the run can be saved.

Each score is first searched from the origin. Then probes look for its further design points, and
each one that is found leads to more probes. The search draws no random numbers.
"""

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.inputs.copulas import JoinedMarginals
from rarecore.inputs.elliptical import Elliptical
from rarecore.vectors.design_points import probes
from rarecore.vectors.design_points.curvature import DesignPoint, measure_curvatures
from rarecore.vectors.design_points.limit_state import (
    DIFFERENCE_STEP,
    Calls,
    LimitState,
    OutOfCallsError,
    ScoredEvent,
    unit,
)
from rarecore.vectors.design_points.local_search import LocalSearch, Status, iterate, start_on_ray
from rarecore.vectors.design_points.probes import Probe
from rarecore.vectors.problems.events import UnionEvent

# Tuned: up to this dimension, probes on all the axes cost so little that every search has them.
# benchmarks/form.py checks the calls.
_MAX_CHEAP_DIMENSION = 4
# Tuned: where no gradient leads to the event, the axes are probed at these radii in turn. The last
# has a tail of 1e-33.
_BLIND_RADII = (2.0, 4.0, 6.0, 8.0, 12.0)
# Tuned: a point is a saddle if some 1 + beta * curvature is below this. On a sphere about the
# origin they are all 0 but for noise, and searches from either side would never end.
_SADDLE_PRECISION = -0.05
# Tuned: the searches from a saddle start this far to either side of it.
_SADDLE_STEP = 1.0
# Tuned: a score gets at most this many searches for each design point that is allowed.
_SEARCHES_PER_POINT = 2
# Tuned: the step of the differences if an input is discrete, so that it changes its value.
_DISCRETE_STEP = 1.0
# Tuned: nearer to the origin than this, a point's direction is noise, and its normal is used.
_MIN_DISTANCE = 0.1


class Task(enum.Enum):
    """A step of the search that waits its turn, for one score."""

    FROM_ORIGIN = enum.auto()
    SCREEN = enum.auto()
    PROBE_OPPOSITE = enum.auto()
    PROBE_AXES = enum.auto()


@dataclass(frozen=True)
class Settings:
    """What a method asks of the search.

    Attributes:
        max_points: The most design points of one score. With 1 there are no probes.
        is_thorough: Whether all the axes are probed even if nothing suggests a second point.
        curvature_calls: The most calls that one point's curvatures may take.
        max_evaluations: The most calls in all.
    """

    max_points: int
    is_thorough: bool
    curvature_calls: float
    max_evaluations: float


@dataclass(frozen=True)
class Search:
    """The search between two stages.

    Attributes:
        tasks: What is left to do, each with the index of its score.
        origin_margins: The margin at the origin of each score that has been started.
        points: The design points so far.
        local: The local search that is under way, with the index of its score.
        starts: Local searches that wait, likewise.
        waiting: The probes that hit, and have not been followed.
        hits: All the probes that hit.
        searched: For each local search from a probe or a saddle, the index of its score.
        probed: The scores whose axes have been probed.
        evaluations: The calls so far.
        is_out_of_calls: Whether `max_evaluations` ended it.
        has_left_points: Whether `max_points` kept it from following a probe or a saddle.
    """

    tasks: tuple[tuple[Task, int], ...]
    origin_margins: tuple[float, ...] = ()
    points: tuple[DesignPoint, ...] = ()
    local: tuple[LocalSearch, int] | None = None
    starts: tuple[tuple[LocalSearch, int], ...] = ()
    waiting: tuple[Probe, ...] = ()
    hits: tuple[Probe, ...] = ()
    searched: tuple[int, ...] = ()
    probed: tuple[int, ...] = ()
    evaluations: int = 0
    is_out_of_calls: bool = False
    has_left_points: bool = False

    @property
    def done(self) -> bool:
        """Whether no stage is left."""
        return self.is_out_of_calls or not (self.tasks or self.local or self.starts or self.waiting)

    def points_of(self, index: int) -> list[DesignPoint]:
        """Return the design points of one score."""
        return [design for design in self.points if design.index == index]


def count_scores(event: ScoredEvent) -> int:
    """Return the number of scores that get a search of their own."""
    return event.n_events if isinstance(event, UnionEvent) else 1


def has_discrete_input(event: ScoredEvent) -> bool:
    """Return whether the score is a step function of some latent coordinate."""
    inputs = event.distribution
    return isinstance(inputs, JoinedMarginals) and any(
        marginal.discrete for marginal in inputs.marginal_distributions
    )


def unsupported_inputs(event: ScoredEvent) -> str | None:
    """Say why the inputs have no design point, or return None."""
    if not event.distribution.is_normal:
        return "it needs inputs that are a function of standard normals, which a Density is not"
    if isinstance(event.distribution, Elliptical):
        return "Elliptical inputs are undefined at the origin, where its search starts"
    return None


def begin(event: ScoredEvent) -> Search:
    """Return the search before its first call."""
    return Search(tuple((Task.FROM_ORIGIN, index) for index in range(count_scores(event))))


def advance(event: ScoredEvent, search: Search, settings: Settings) -> Search:
    """Return the search after one iteration of a local search, or one round of probes."""
    stage = _Stage(event, settings, Calls(search.evaluations, settings.max_evaluations))
    try:
        search = stage.run(search)
    except OutOfCallsError:
        if search.local and search.local[0].tangents:
            local, index = search.local
            design = _design_point(local, index, _side(search, index))
            search = replace(search, points=(*search.points, design))
        search = replace(search, is_out_of_calls=True)
    return replace(search, evaluations=stage.calls.count)


@dataclass(frozen=True)
class _Stage:
    """The work of one stage, with what all its parts need."""

    event: ScoredEvent
    settings: Settings
    calls: Calls

    def run(self, search: Search) -> Search:
        """Do the most urgent thing that is left."""
        if search.local:
            return self._iterate(search, *search.local)
        if search.starts:
            return replace(search, local=search.starts[0], starts=search.starts[1:])
        if search.waiting:
            return self._follow(replace(search, waiting=search.waiting[1:]), search.waiting[0])
        task, index = search.tasks[0]
        search = replace(search, tasks=search.tasks[1:])
        if task is Task.FROM_ORIGIN:
            return self._start_from_origin(search, index)
        found = self._probe(search, task, index)
        probed = (*search.probed, index) if task is Task.PROBE_AXES else search.probed
        return replace(search, waiting=found, hits=(*search.hits, *found), probed=probed)

    def _limit(self, search: Search, index: int) -> LimitState:
        """Return a score's margin, signed so that the origin is not beyond its surface."""
        return LimitState(self.event, index, self.calls, _side(search, index))

    @property
    def _difference_step(self) -> float:
        """The step with which a local search starts."""
        return _DISCRETE_STEP if has_discrete_input(self.event) else DIFFERENCE_STEP

    def _start_from_origin(self, search: Search, index: int) -> Search:
        """Call the score at the origin, and start its first local search there."""
        origin = np.zeros(self.event.normal_dimension)
        margin = LimitState(self.event, index, self.calls).at(origin)
        search = replace(search, origin_margins=(*search.origin_margins, margin))
        self._limit(search, index).check_gradient(origin)
        return replace(
            search, local=(LocalSearch(origin, -abs(margin), self._difference_step), index)
        )

    def _iterate(self, search: Search, local: LocalSearch, index: int) -> Search:
        """Take one iteration of the local search, and record its design point if it ends."""
        limit = self._limit(search, index)
        known = search.points_of(index)
        local = iterate(limit, local)
        is_same = local.is_on_surface and any(
            probes.is_known(local.point, [design])
            and math.hypot(*local.point) > probes.SAME_COSINE * design.distance
            for design in known
        )
        if local.status is Status.RUNNING and not is_same:
            return replace(search, local=(local, index))
        search = replace(search, local=None)
        if is_same:
            return search
        if not local.is_on_surface:
            return search if index in search.probed else _add_tasks(search, index, Task.PROBE_AXES)
        design = _design_point(local, index, limit.side)
        limit.check_gradient(design.point)
        if design.has_converged and self.settings.curvature_calls:
            calls = min(self.settings.curvature_calls, self.calls.limit - self.calls.count - 3)
            design = measure_curvatures(limit, design, calls)
        if (design.precisions < _SADDLE_PRECISION).any() and self._may_search(search, index):
            return self._leave_saddle(search, design)
        return self._record(search, design)

    def _record(self, search: Search, design: DesignPoint) -> Search:
        """Add a design point in place of any in its direction, and plan the next probes."""
        index = design.index
        others = [
            each
            for each in search.points
            if each.index != index or not probes.is_known(each.point, [design])
        ]
        is_first = not search.points_of(index)
        search = replace(search, points=(*others, design))
        if self.settings.max_points == 1:
            return search
        tasks = [Task.SCREEN, Task.PROBE_OPPOSITE] if is_first else [Task.PROBE_OPPOSITE]
        is_cheap = len(design.direction) <= _MAX_CHEAP_DIMENSION
        if index not in search.probed and (self.settings.is_thorough or is_cheap or not is_first):
            tasks.append(Task.PROBE_AXES)
        return _add_tasks(search, index, *tasks)

    def _leave_saddle(self, search: Search, saddle: DesignPoint) -> Search:
        """Start a search on either side of a point from which the surface falls away."""
        points = saddle.point + _SADDLE_STEP * np.outer([1, -1], saddle.axes[0])
        margins = self._limit(search, saddle.index)(points)
        starts = [
            (LocalSearch(point, float(margin), saddle.difference_step), saddle.index)
            for point, margin in zip(points, margins, strict=True)
        ]
        searched = (*search.searched, saddle.index)
        return replace(search, starts=(*search.starts, *starts), searched=searched)

    def _may_search(self, search: Search, index: int) -> bool:
        """Return whether the limits allow another local search on this score."""
        most = self.settings.max_points
        has_room = len(search.points_of(index)) + len(search.starts) < most
        return has_room and search.searched.count(index) < _SEARCHES_PER_POINT * most

    def _follow(self, search: Search, probe: Probe) -> Search:
        """Start a local search from a probe, if it promises another design point."""
        index = probe.index
        limit = self._limit(search, index)
        if search.has_left_points and not self._may_search(search, index):
            return search
        if not probes.leads_elsewhere(limit, probe, search.points_of(index)):
            return search
        if not self._may_search(search, index):
            return replace(search, has_left_points=True)
        origin_margin = -abs(search.origin_margins[index])
        local = start_on_ray(limit, probe.point, probe.margin, origin_margin, self._difference_step)
        return replace(search, local=(local, index), searched=(*search.searched, index))

    def _probe(self, search: Search, task: Task, index: int) -> tuple[Probe, ...]:
        """Return the probes of one kind that are beyond a score's surface."""
        limit = self._limit(search, index)
        known = search.points_of(index)
        if not known:
            rounds = (probes.axis_probes(limit, known, radius) for radius in _BLIND_RADII)
            return next(filter(None, rounds), ())
        radius = probes.probe_radius(min(design.distance for design in search.points))
        if task is Task.SCREEN:
            return probes.screening_probes(limit, known[0], radius)
        if task is Task.PROBE_OPPOSITE:
            return probes.opposite_probes(limit, known, radius)
        return probes.axis_probes(limit, known, radius)


def _side(search: Search, index: int) -> float:
    """Return -1 if the origin is within a score's event, and otherwise 1."""
    return -1.0 if search.origin_margins[index] > 0 else 1.0


def _add_tasks(search: Search, index: int, *tasks: Task) -> Search:
    """Return the search with those of the tasks that are not already waiting."""
    added = [(task, index) for task in tasks]
    return replace(search, tasks=tuple(dict.fromkeys([*search.tasks, *added])))


def _design_point(local: LocalSearch, index: int, side: float) -> DesignPoint:
    """Return where a local search on the surface has ended, as yet without curvatures."""
    has_converged = local.status is Status.CONVERGED
    point = local.best.point if local.tangents and not has_converged else local.point
    distance = math.hypot(*point)
    direction = local.best.normal if local.tangents and distance < _MIN_DISTANCE else unit(point)
    normals = np.array([direction, *(tangent.normal for tangent in local.tangents)])
    return DesignPoint(
        index=index,
        side=side,
        direction=direction,
        distance=distance,
        slope=local.best.slope if local.tangents else 0.0,
        difference_step=local.difference_step,
        is_used=np.any(normals, axis=0),
        has_converged=has_converged,
        curvatures=np.empty(0),
        axes=np.empty((0, len(point))),
    )
