"""The state of the search for all of an event's design points, in plain arrays and numbers."""

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.vectors.design_points.curvature import DesignPoint
from rarecore.vectors.design_points.directions import unit
from rarecore.vectors.design_points.limit_state import ScoredEvent
from rarecore.vectors.design_points.local_state import Corner, LocalSearch, Status
from rarecore.vectors.design_points.probes import Probe
from rarecore.vectors.problems.events import Union

# Tuned: nearer to the origin than this, a point's direction is noise, and its normal is used.
_MIN_DISTANCE = 0.1


class Task(enum.Enum):
    """A step of the search that waits its turn, for one score."""

    FROM_ORIGIN = enum.auto()
    SCREEN = enum.auto()
    PROBE_OPPOSITE = enum.auto()
    PROBE_AXES = enum.auto()
    PROBE_FAR = enum.auto()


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
        hits: The latent points of the event that probes and local searches have met.
        searched: For each local search from a probe or a saddle, the index of its score.
        fruitless: The same, for the searches since that score's last new design point.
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
    hits: tuple[Floats, ...] = ()
    searched: tuple[int, ...] = ()
    fruitless: tuple[int, ...] = ()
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

    def side(self, index: int) -> float:
        """Return -1 if the origin is within a score's event, and otherwise 1."""
        return -1.0 if self.origin_margins[index] > 0 else 1.0

    def with_tasks(self, index: int, *tasks: Task) -> "Search":
        """Return the search with those of the tasks that are not already waiting."""
        added = [(task, index) for task in tasks]
        return replace(self, tasks=tuple(dict.fromkeys([*self.tasks, *added])))


def count_scores(event: ScoredEvent) -> int:
    """Return the number of scores that get a search of their own."""
    return event.n_events if isinstance(event, Union) else 1


def design_point_of(local: LocalSearch, index: int, side: float) -> DesignPoint:
    """Return where a local search on the surface has ended, as yet without curvatures."""
    has_converged = local.status is Status.CONVERGED
    point = local.best.point if local.tangents and not has_converged else local.point
    distance = math.hypot(*point)
    direction = local.best.normal if local.tangents and distance < _MIN_DISTANCE else unit(point)
    normals = np.array([direction, *(tangent.normal for tangent in local.tangents)])
    slopes = [local.best.slope] if local.tangents else [plane.slope for plane in local.planes]
    return DesignPoint(
        index=index,
        side=side,
        direction=direction,
        distance=distance,
        slope=slopes[-1] if slopes else 0.0,
        difference_step=local.difference_step,
        is_used=np.any(normals, axis=0),
        has_converged=has_converged,
        is_corner=local.corner is Corner.FOUND and (local.has_stalled or len(local.tangents) == 1),
        curvatures=np.empty(0),
        axes=np.empty((0, len(point))),
    )
