"""The first-order and second-order reliability methods, FORM and SORM."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Approximate
from rarecore.util import validate
from rarecore.util.errors import InputError, ModelError
from rarecore.vectors.design_points import search as searching
from rarecore.vectors.design_points.curvature import DesignPoint
from rarecore.vectors.design_points.limit_state import ScoredEvent
from rarecore.vectors.design_points.line_sampling import MAX_DESIGN_POINTS, LineSampling, LineState
from rarecore.vectors.design_points.probes import probe_radius
from rarecore.vectors.design_points.search_state import Search, Settings
from rarecore.vectors.design_points.series import design_table, log_system_probability
from rarecore.vectors.problems.events import StaticEvent, UnionEvent
from rarecore.vectors.problems.system_event import SystemEvent

# Tuned: Breitung's formula is refused if some 1 + beta * curvature is below this. It has a pole at
# 0, where its value would be set by the noise of the differences. test_form.py has such a sphere.
_MIN_PRECISION = 0.02


@dataclass(frozen=True, kw_only=True)
class _Approximation(Method[ScoredEvent, LineState]):
    """What FORM and SORM share: the search, the series system, and the check by lines."""

    supported_problems = (StaticEvent, UnionEvent, SystemEvent)
    gives_bounds = True  # Replicates would all give the same number.
    _has_curvatures: ClassVar[bool]

    max_design_points: int = MAX_DESIGN_POINTS
    lines: int = 0

    def __post_init__(self) -> None:
        self._set(
            max_design_points=validate.count("max_design_points", self.max_design_points),
            lines=validate.count("lines", self.lines, at_least=0),
        )
        if self.lines == 1:
            raise InputError("lines must be 0, or at least 2 for an error bar. Try 50.")

    def unsupported_reason(self, problem: ScoredEvent, target: Target | None) -> str | None:
        if problem.distribution.has_discrete_input:
            return "it needs a gradient, which a discrete input does not have"
        return searching.unsupported_inputs(problem)

    def memory_estimate(self, problem: ScoredEvent) -> int:
        """Return the size of the largest batch of differences."""
        return problem.ndim ** (3 if self._has_curvatures else 2) + self.lines * problem.ndim

    def init(self, run: Run[ScoredEvent]) -> LineState:
        return LineState(searching.begin(run.problem))

    def step(self, run: Run[ScoredEvent], state: LineState) -> LineState:
        if state.search.done:
            return LineSampling(lines=self.lines).step(run, state)
        is_thorough = self._has_curvatures or self.lines > 0
        curvature_calls = math.inf if self._has_curvatures else 0
        settings = Settings(
            self.max_design_points, is_thorough, curvature_calls, max_evaluations=math.inf
        )
        search = searching.advance(run.problem, state.search, settings)
        if search.done:
            self._check(run.problem, search)
        return LineState(search, search.evaluations, done=search.done and not self.lines)

    def finalize(self, run: Run[ScoredEvent], state: LineState) -> Result:
        event = run.problem
        search = state.search
        points = [design for design in search.points if design.has_converged]
        log_tails = np.array([_log_tail(design) for design in points])
        bar = Approximate(log_system_probability(points, log_tails))
        table = design_table(event.distribution, points)
        warnings = [
            *event.standing_warnings,
            Caution.APPROXIMATE,
            *searching.find_warnings(event, search),
        ]
        if any(not design.has_converged for design in _points_that_count(search)):
            warnings.append(Caution.MISSED_REGION)
        if self.lines:
            check = LineSampling(lines=self.lines).finalize(run, state)
            bar = replace(bar, check=check.error_bar)
            warnings.extend(check.warnings)
            table = {
                **table,
                "line_estimate": np.array(check.estimate),
                "line_std_error": np.array(check.std_error),
            }
        return Result(
            bar, state.evaluations, tuple(dict.fromkeys(warnings)), {"design_points": table}
        )

    def _check(self, event: ScoredEvent, search: Search) -> None:
        """Raise `ModelError` unless the search has found points at which the formula holds."""
        nearest = min(search.points, key=lambda design: design.beta, default=None)
        if nearest is None or (nearest.side < 0 and not nearest.slope):
            raise ModelError(
                f"{self.name} found no design point in {search.evaluations} calls: neither the "
                "gradient nor probes along the inputs' axes led to the threshold. The event may be "
                "impossible or certain, or the score flat. Check the threshold and `below`, or use "
                "subset_simulation."
            )
        if not nearest.has_converged:
            raise ModelError(
                f"{self.name} did not converge to a design point. It stopped at "
                f"x={_inputs_at(event, nearest)}, with beta={nearest.beta:.3g}, where the score "
                "may jump or be too noisy for a gradient. Make it smooth, or use line_sampling or "
                "subset_simulation."
            )
        for design in _points_that_count(search):
            if (design.precisions > _MIN_PRECISION).all():
                continue
            least = design.precisions.min()
            reason = (
                "has a corner, and so no curvature. Use form, or line_sampling"
                if math.isnan(least)
                else f"bends around the origin: 1 + beta * curvature is {least:.2g}, and must be "
                "well above 0. Use subset_simulation or auto"
            )
            raise ModelError(
                f"Breitung's formula does not hold at x={_inputs_at(event, design)}, where the "
                f"event's boundary {reason}."
            )


@dataclass(frozen=True, kw_only=True)
class Form(_Approximation):
    """The first-order reliability method, FORM (Hasofer and Lind, 1974).

    In the space of standard normals, it finds the point of the event's boundary that is nearest to
    the origin, at the distance beta, and replaces the event by the half-space beyond it:

        P = Phi(-beta)

    It looks for further design points (after Der Kiureghian and Dakessian, 1998), and joins their
    half-spaces as a series system. The table "design_points" has the index beta, the inputs and
    their importance factors for each.

    Use it for a first answer from a smooth score, in three to forty calls for each input. It is an
    approximation, which a curved boundary puts off by a large factor. So it has no standard error,
    its interval is from 0 to 1, and it warns `APPROXIMATE`.

    Attributes:
        max_design_points: The most design points of one score. With 1, it looks for no other.
        lines: The number of lines with which line sampling checks the result, at about four calls
            each. The interval then spans the estimate and the interval of the lines.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: 3 * x[:, 0] + 4 * x[:, 1], 20.0)
        >>> table = rc.estimate(event, rc.Form()).tables["design_points"]
        >>> print(table["beta"].round(2), table["importance_factor"].round(2))
        [4.] [[0.36 0.64]]
    """

    _has_curvatures = False


@dataclass(frozen=True, kw_only=True)
class Sorm(_Approximation):
    """The second-order reliability method, SORM, by the formula of Breitung (1984).

    It finds the design points as `Form` does, and corrects each one's probability by the principal
    curvatures kappa_i of the event's boundary there:

        P = Phi(-beta) * prod_i (1 + beta * kappa_i)^(-1/2)

    For d inputs, the curvatures of a design point take about d^2 calls, or 2 d of a user's
    gradient. Use it for a smooth score with a large beta. It is still an approximation: it has no
    standard error, its interval is from 0 to 1, and it warns `APPROXIMATE`.

    Attributes:
        max_design_points: The most design points of one score. With 1, it looks for no other.
        lines: The number of lines with which line sampling checks the result, at about four calls
            each. The interval then spans the estimate and the interval of the lines.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0] - x[:, 1] ** 2 / 9, 4.0)
        >>> print(f"{rc.estimate(event, rc.Sorm()).estimate:.1e}")  # the exact value is 2.3e-05
        2.3e-05
    """

    _has_curvatures = True


def _log_tail(design: DesignPoint) -> float:
    """Return the log probability beyond a design point, by Breitung's formula if it is curved."""
    precisions = design.precisions[design.precisions > _MIN_PRECISION]
    return min(float(special.log_ndtr(-design.distance) - np.log(precisions).sum() / 2), 0.0)


def _points_that_count(search: Search) -> list[DesignPoint]:
    """Return the design points that are not negligible beside the nearest."""
    radius = probe_radius(min(design.distance for design in search.points))
    return [design for design in search.points if design.distance < radius]


def _inputs_at(event: ScoredEvent, design: DesignPoint) -> list[float]:
    """Return a design point in the user's units, for a message."""
    return event.distribution.from_latent(design.point[np.newaxis])[0].tolist()
