"""The state of a search for one design point, and the moves that all its phases share."""

import enum
from dataclasses import dataclass, replace

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.vectors.design_points.limit_state import LimitState
from rarecore.vectors.design_points.roots import Roots, find_roots
from rarecore.vectors.design_points.tangents import Tangent

# Tuned: the longest step along the surface. A longer one may leave for another design point.
MAX_STEP = 3.0
# Tuned: noise in the gradient promises a gain that no step can realise. Up to this much is accepted
# when the steps fail. Without it, a solver that prints few digits would never converge.
NOISY_TOLERANCE = 0.02
# Tuned: central differences resolve this fraction of their step. With 1, a search would stall
# sooner on a sharply bent surface, such as the damped oscillator's in test_form.py.
_CENTRAL_RESOLUTION = 0.1
# Tuned: the limits on a root's tolerance, which follows the gain that its step promises.
FINE_ROOT_TOLERANCE = 1e-3
ROUGH_ROOT_TOLERANCE = 0.03
# Tuned: enough calls to walk out to where a normal tail underflows, and then bisect.
_MAX_ROOT_CALLS = 24


class Status(enum.Enum):
    """Where a local search stands."""

    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    FAILED = enum.auto()


class Corner(enum.Enum):
    """Whether a local search has tried cutting planes, and what came of it."""

    UNTRIED = enum.auto()
    CUTTING = enum.auto()
    FOUND = enum.auto()
    NOT_FOUND = enum.auto()


@dataclass(frozen=True)
class LocalSearch:
    """A search between two iterations.

    Attributes:
        point: Where the next gradient is taken. Once converged, the design point.
        margin: The margin there.
        difference_step: The step of the finite differences.
        is_central: Whether those are central ones, which cost twice as much as forward ones.
        is_on_surface: Whether the point is a root, to the tolerance.
        planes: The linearisations at points off the surface.
        tangents: Those of the iterations on the surface.
        hessian: The BFGS estimate of the Lagrangian's Hessian, or None for the identity.
        max_step: The longest step that the next iteration may take.
        setbacks: The number of steps that had to be shortened.
        corner: Whether cutting planes have been tried.
        cuts: The number of those.
        iterations: The number of gradients so far.
        status: Whether it goes on.
    """

    point: Floats
    margin: float
    difference_step: float
    is_central: bool = False
    is_on_surface: bool = False
    planes: tuple[Tangent, ...] = ()
    tangents: tuple[Tangent, ...] = ()
    hessian: Floats | None = None
    max_step: float = MAX_STEP
    setbacks: int = 0
    corner: Corner = Corner.UNTRIED
    cuts: int = 0
    iterations: int = 0
    status: Status = Status.RUNNING

    @property
    def resolution(self) -> float:
        """The shortest move over which the differences show a true change of the normal."""
        return self.difference_step * (_CENTRAL_RESOLUTION if self.is_central else 1.0)

    @property
    def has_stalled(self) -> bool:
        """Whether the steps have become too short to go on."""
        return self.max_step < self.resolution

    @property
    def best(self) -> Tangent:
        """The tangent that is nearest to the origin."""
        return min(self.tangents, key=lambda tangent: tangent.cost)


def restart(limit: LimitState, search: LocalSearch) -> LocalSearch:
    """Return the search at its best point, without the tangents that earlier differences gave."""
    if search.tangents:
        search = replace(search, point=search.best.point, margin=limit.at(search.best.point))
    corner = Corner.NOT_FOUND if search.corner is Corner.CUTTING else search.corner
    return replace(search, tangents=(), max_step=MAX_STEP, corner=corner)


def root_on_line(
    limit: LimitState,
    point: Floats,
    direction: Floats,
    slope: float,
    limits: tuple[float, float],
    tolerance: float,
    margin: float | None,
    max_calls: int = _MAX_ROOT_CALLS,
) -> Roots:
    """Find the root on one line, starting from a point whose margin may be known."""
    return find_roots(
        lambda _, positions: limit(point + positions[:, np.newaxis] * direction),
        np.zeros(1),
        slope,
        limits,
        tolerance,
        max_calls,
        None if margin is None else np.array([margin]),
    )
