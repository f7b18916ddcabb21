"""One score as a function of standard normals: its margins, its gradient, and what they cost."""

import math
from dataclasses import dataclass

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError
from rarecore.vectors.design_points.directions import beside, generic_direction
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import StaticEvent, UnionEvent
from rarecore.vectors.problems.system_event import SystemEvent

ScoredEvent = StaticEvent | UnionEvent | SystemEvent

# Tuned: the step of a forward difference, in standard deviations. The usual 1e-6 gives a gradient
# of zeros from a solver that prints 6 digits. The error from curvature moves a design point along
# the surface, which changes beta only to second order. test_form.py checks both.
_DIFFERENCE_STEP = 0.01
# Tuned: the step of the differences if an input is discrete, so that it changes its value.
_DISCRETE_STEP = 1.0
# Derived: the rounding of a score that is printed with 6 digits, as a fraction of it.
_ROUNDING = 5e-6
# Tuned: the step by which the inputs' transform is differentiated. Its tables hold to 1e-7.
_TRANSFORM_STEP = 1e-3
# Tuned: a user's gradient is refused if it is off by this fraction of its length. With less, an
# adjoint solver's discretisation error would be refused. test_gradients.py checks both sides.
_GRADIENT_TOLERANCE = 0.05
# Tuned: it is compared at both of these steps, since a coarse score hides its slope at the first.
_CHECK_STEPS = (_DIFFERENCE_STEP, 10 * _DIFFERENCE_STEP)


class OutOfCallsError(Exception):
    """The next batch would pass the limit on evaluations. It never reaches the user."""


@dataclass
class Calls:
    """The count of a run's evaluations during one stage, and the most that it may reach."""

    count: int
    limit: float = math.inf

    def spend(self, calls: int) -> None:
        """Count calls that are about to be made, or raise `OutOfCallsError`."""
        if self.count + calls > self.limit:
            raise OutOfCallsError
        self.count += calls


@dataclass(frozen=True)
class LimitState:
    """The margin of one score, which is at least 0 in its event.

    Attributes:
        event: The problem.
        index: Which of a union's scores it is. It is 0 for an event of one score.
        calls: Where the evaluations are counted.
        side: With -1 the margin is negated, so that a search from within the event looks for the
            nearest safe point.
    """

    event: ScoredEvent
    index: int
    calls: Calls
    side: float = 1.0

    def __call__(self, latent: Floats) -> Floats:
        """Return the margin at each row, from one batch of calls."""
        kind: ScoreKind = "score" if isinstance(self.event, StaticEvent) else self.index
        self.calls.spend(len(latent) * self.event.calls_per_point(kind))
        if not len(latent):
            return np.empty(0)
        return self.side * (self.event.heights(latent, kind) - self.event.signed_threshold)

    def at(self, point: Floats) -> float:
        """Return the margin at one point."""
        return float(self(point[np.newaxis])[0])

    @property
    def has_gradient(self) -> bool:
        """Whether the user has given the score's gradient."""
        return isinstance(self.event, StaticEvent) and self.event.gradient is not None

    @property
    def difference_step(self) -> float:
        """The step of the finite differences, unless a search has to widen it."""
        return _DISCRETE_STEP if self.event.distribution.has_discrete_input else _DIFFERENCE_STEP

    @property
    def rounding(self) -> float:
        """How far a score near its threshold is off, if it is printed with 6 digits."""
        if isinstance(self.event, StaticEvent):
            return _ROUNDING * abs(self.event.threshold)
        index = self.index
        if isinstance(self.event, SystemEvent):
            [index] = self.event.structure.cut_sets[index]
        return _ROUNDING * abs(float(self.event.thresholds[index]))

    def gradient(
        self, point: Floats, margin: float, step: float, is_central: bool = False
    ) -> Floats:
        """Return the gradient at a point of known margin: the user's, or by finite differences."""
        if self.has_gradient:
            return self.given_gradients(point[np.newaxis])[0]
        moves = step * np.eye(len(point))
        margins = self(point + (np.vstack([moves, -moves]) if is_central else moves))
        ahead, behind = np.split(margins, 2) if is_central else (margins, margin)
        with np.errstate(invalid="ignore"):  # Infinite scores are legal.
            return (ahead - behind) / (2 * step if is_central else step)

    def given_gradients(self, latent: Floats) -> Floats:
        """Return the user's gradient at each row, by the chain rule. Each counts as one call."""
        assert isinstance(self.event, StaticEvent)
        self.calls.spend(len(latent))
        inputs = self.event.distribution
        gradients = self.event.score_gradients(inputs.from_latent(latent))
        chained = [row @ jacobian(inputs, u) for row, u in zip(gradients, latent, strict=True)]
        return self.side * self.event.score_sign * np.array(chained)

    def check_gradient(self, point: Floats) -> None:
        """Raise `ModelError` if the user's gradient is not that of the score near this point.

        It costs four calls: differences in one direction, beside the point, where a kink is
        unlikely. Only if those disagree is every coordinate compared.
        """
        if not self.has_gradient:
            return
        direction = generic_direction(len(point))
        point = beside(point)
        margin = self.at(point)
        given = self.given_gradients(point[np.newaxis])[0]
        allowed = _GRADIENT_TOLERANCE * math.hypot(*given)
        slopes = self._nearest_slopes(point, margin, given, direction[np.newaxis], _DIFFERENCE_STEP)
        # One direction sees about 1 / sqrt(d) of an error.
        if not abs(slopes[0] - given @ direction) > allowed / len(point):
            return
        for step in _CHECK_STEPS:
            slopes = self._nearest_slopes(point, margin, given, np.eye(len(point)), step)
            if not math.hypot(*(slopes - given)) > allowed:
                return
        worst = int(abs(slopes - given).argmax())
        sign = self.side * self.event.score_sign
        x = self.event.distribution.from_latent(point[np.newaxis])[0]
        raise ModelError(
            f"gradient does not agree with the score at x={x.tolist()}. For one standard deviation "
            f"of input {_input_of(self.event.distribution, worst)}, it gives a change of "
            f"{sign * given[worst]:.4g}, but differences of the score give "
            f"{sign * slopes[worst]:.4g}. It must be the derivative of the score "
            "itself, whatever `below` is, in the inputs' own units. Correct it, or leave it out."
        )

    def _nearest_slopes(
        self, point: Floats, margin: float, given: Floats, directions: Floats, step: float
    ) -> Floats:
        """Return the slopes nearest to the given ones that differences allow, in each direction.

        Those lie between the backward and the forward difference, which holds at a kink too.
        """
        ahead, behind = np.split(self(point + step * np.vstack([directions, -directions])), 2)
        with np.errstate(invalid="ignore"):
            low, high = np.sort([ahead - margin, margin - behind], axis=0) / step
        noise = 2 * (self.rounding + _ROUNDING * abs(margin)) / step
        return np.clip(directions @ given, low - noise, high + noise)


def _input_of(inputs: Inputs, coordinate: int) -> str:
    """Return the name or the column of the input that a latent coordinate stands for."""
    if coordinate >= len(inputs.random_columns):
        return str(coordinate)
    column = inputs.random_columns[coordinate]
    return repr(inputs.names[column]) if inputs.names else str(column)


def jacobian(inputs: Inputs, point: Floats) -> Floats:
    """Return the derivative of each input (a row) by each latent coordinate. It calls no score."""
    steps = _TRANSFORM_STEP * np.eye(len(point))
    differences = inputs.from_latent(point + steps) - inputs.from_latent(point - steps)
    return differences.T / (2 * _TRANSFORM_STEP)
