"""Find all the design points of an event, in stages between which the run can be saved.

Each score is first searched from the origin. Then probes look for its further design points, and
each one that is found leads to more probes. The search does not depend on the run's seed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.inputs.elliptical import Elliptical
from rarecore.stats.cautions import Caution
from rarecore.vectors.design_points import probes
from rarecore.vectors.design_points.curvature import DesignPoint, measure_curvatures
from rarecore.vectors.design_points.directions import generic_direction
from rarecore.vectors.design_points.limit_state import (
    Calls,
    LimitState,
    OutOfCallsError,
    ScoredEvent,
)
from rarecore.vectors.design_points.local_search import iterate, return_along_ray
from rarecore.vectors.design_points.local_state import LocalSearch, Status
from rarecore.vectors.design_points.probes import Probe
from rarecore.vectors.design_points.search_state import (
    Search,
    Settings,
    Task,
    count_scores,
    design_point_of,
)
from rarecore.vectors.problems.base import reason_to_refuse_density
from rarecore.vectors.problems.system_event import SystemEvent

# Tuned: up to this dimension, probes on all the axes cost so little that every search has them.
# benchmarks/form.py checks the calls.
_MAX_CHEAP_DIMENSION = 4
# Tuned: where no gradient leads to the event, the axes are probed at these radii in turn. The last
# has a tail of 1e-33.
_BLIND_RADII = (2.0, 4.0, 6.0, 8.0, 12.0)
# Tuned: the searches from a saddle start this far to either side of it.
_SADDLE_STEP = 1.0
# Tuned: a score gets at most this many searches for each design point that is allowed.
_SEARCHES_PER_POINT = 2
# Tuned: it gets none after so many have failed to converge. On a sum of discrete inputs, they would
# otherwise take tens of thousands of calls.
_MAX_FAILURES = 3
# Tuned: a thorough search follows no unpromising probe after so many local searches in a row found
# nothing new. benchmarks/line_sampling.py checks the coverage, and benchmarks/form.py the calls.
_MAX_FRUITLESS = 2
# Derived: the calls with which `measure_curvatures` decides what to measure.
_SPARE_CALLS = 7


def unsupported_inputs(event: ScoredEvent) -> str | None:
    """Say why the search cannot find the event's design points, or return None."""
    if isinstance(event, SystemEvent) and not event.structure.is_series:
        return "it takes a system only in series, since other cut sets have corners"
    if isinstance(event.distribution, Elliptical):
        return "Elliptical inputs are undefined at the origin, where its search starts"
    return reason_to_refuse_density(event)


def begin(event: ScoredEvent) -> Search:
    """Return the search before its first call."""
    return Search(tuple((Task.FROM_ORIGIN, index) for index in range(count_scores(event))))


def advance(event: ScoredEvent, search: Search, settings: Settings) -> Search:
    """Return the search after one iteration of a local search, or one round of probes."""
    stage = _Stage(event, settings, Calls(search.evaluations, settings.max_evaluations))
    try:
        search = stage.run(search)
    except OutOfCallsError:
        if search.local and search.local[0].is_on_surface:
            local, index = search.local
            design = design_point_of(local, index, search.side(index))
            search = replace(search, points=(*search.points, design))
        search = replace(search, is_out_of_calls=True)
    return replace(search, evaluations=stage.calls.count)


def find_warnings(event: ScoredEvent, search: Search) -> list[Caution]:
    """Return the reasons to think that a search has left out design points."""
    warnings = []
    if search.is_out_of_calls or not search.points:
        warnings.append(Caution.SHORT_PILOT)
    elif len({design.index for design in search.points}) < count_scores(event):
        warnings.append(Caution.LOST_EVENT)
    if search.has_left_points:
        warnings.append(Caution.MISSED_REGION)
    return warnings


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
        if not (found or search.points_of(index)) and search.side(index) < 0:
            # No safe point was seen. A plane far behind the origin keeps this event in the result.
            point = _BLIND_RADII[-1] * generic_direction(self.event.normal_dimension)
            stand_in = design_point_of(LocalSearch(point, 0.0, 0.0), index, -1.0)
            search = replace(search, points=(*search.points, stand_in))
        probed = (*search.probed, index) if task is Task.PROBE_AXES else search.probed
        hits = [probe.point for probe in found if probe.margin >= 0 and search.side(index) > 0]
        return replace(search, waiting=found, hits=(*search.hits, *hits), probed=probed)

    def _limit(self, search: Search, index: int) -> LimitState:
        """Return a score's margin, signed so that the origin is not beyond its surface."""
        return LimitState(self.event, index, self.calls, search.side(index))

    def _start_from_origin(self, search: Search, index: int) -> Search:
        """Call the score at the origin, and start its first local search there."""
        origin = np.zeros(self.event.normal_dimension)
        margin = LimitState(self.event, index, self.calls).at(origin)
        search = replace(search, origin_margins=(*search.origin_margins, margin))
        limit = self._limit(search, index)
        limit.check_gradient(origin)
        local = LocalSearch(origin, -abs(margin), limit.difference_step)
        return replace(search, local=(local, index))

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
        seen = [tangent.point for tangent in local.tangents] if limit.side > 0 else []
        search = replace(search, local=None, hits=(*search.hits, *seen))
        if is_same:
            return search
        if not local.is_on_surface:
            return search if index in search.probed else search.with_tasks(index, Task.PROBE_AXES)
        design = design_point_of(local, index, limit.side)
        limit.check_gradient(design.point)
        nearest = min(each.distance for each in (design, *search.points))
        matters = design.has_converged and design.distance < probes.probe_radius(nearest)
        if matters and self.settings.curvature_calls:
            left = self.calls.limit - self.calls.count - _SPARE_CALLS
            design = measure_curvatures(limit, design, min(self.settings.curvature_calls, left))
        if design.is_saddle and self._may_search(search, index):
            return self._leave_saddle(search, design)
        return self._record(search, design)

    def _record(self, search: Search, design: DesignPoint) -> Search:
        """Add a design point in place of any in its direction, and plan the next probes."""
        index = design.index
        others = [
            each
            for each in search.points
            if each.index != index or not probes.is_known(each.direction, [design])
        ]
        is_first = not search.points_of(index)
        fruitless = tuple(each for each in search.fruitless if each != index)
        search = replace(search, points=(*others, design), fruitless=fruitless)
        if self.settings.max_points == 1:
            return search
        tasks = [Task.SCREEN, Task.PROBE_OPPOSITE] if is_first else [Task.PROBE_OPPOSITE]
        is_cheap = len(design.direction) <= _MAX_CHEAP_DIMENSION
        if index not in search.probed and (self.settings.is_thorough or is_cheap or not is_first):
            tasks.append(Task.PROBE_AXES)
        if self.settings.is_thorough:
            tasks.append(Task.PROBE_FAR)
        return search.with_tasks(index, *tasks)

    def _leave_saddle(self, search: Search, saddle: DesignPoint) -> Search:
        """Start a search on either side of a point from which the surface falls away."""
        sides = [1, -1][: self.settings.max_points - len(search.points_of(saddle.index))]
        points = saddle.point + _SADDLE_STEP * np.outer(sides, saddle.axes[0])
        margins = self._limit(search, saddle.index)(points)
        starts = [
            (LocalSearch(point, float(margin), saddle.difference_step), saddle.index)
            for point, margin in zip(points, margins, strict=True)
        ]
        searched = (*search.searched, saddle.index)
        return replace(search, starts=(*search.starts, *starts), searched=searched)

    def _may_search(self, search: Search, index: int) -> bool:
        """Return whether the limits allow another local search on this score."""
        max_points = self.settings.max_points
        known = search.points_of(index)
        failures = sum(not design.has_converged for design in known)
        has_room = len(known) + len(search.starts) < max_points and failures < _MAX_FAILURES
        return has_room and search.searched.count(index) < _SEARCHES_PER_POINT * max_points

    def _follow(self, search: Search, probe: Probe) -> Search:
        """Start a local search from a probe, if it promises another design point.

        A thorough search also follows probes that promise nothing, until that proves fruitless.
        """
        index = probe.index
        limit = self._limit(search, index)
        known = search.points_of(index)
        if self.settings.is_thorough:
            may_lead_elsewhere = probe.margin < 0 or not probes.is_explained(probe.point, known)
        else:
            may_lead_elsewhere = probe.margin < 0 and probes.is_remote(probe.point, known)
        is_worth_a_try = may_lead_elsewhere and search.fruitless.count(index) < _MAX_FRUITLESS
        is_near_hit = probe.margin >= 0 and not probe.is_far
        is_spent = search.has_left_points and not self._may_search(search, index)
        if is_spent or probes.is_known(probe.point, known) or not (is_near_hit or is_worth_a_try):
            return search
        local = LocalSearch(probe.point, probe.margin, limit.difference_step)
        if probe.margin >= 0:
            local = return_along_ray(limit, local, -abs(search.origin_margins[index]))
        is_promising = is_near_hit and (
            not known or probes.is_behind_ridge(limit, local.point, known)
        )
        if not self._may_search(search, index):
            return replace(search, has_left_points=search.has_left_points or is_promising)
        if not (is_promising or is_worth_a_try):
            return search
        return replace(
            search,
            local=(local, index),
            searched=(*search.searched, index),
            fruitless=(*search.fruitless, index),
        )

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
        if task is Task.PROBE_FAR:
            return probes.far_probes(limit, known, radius)
        return probes.axis_probes(limit, known, radius)
