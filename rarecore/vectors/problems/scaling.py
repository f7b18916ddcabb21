"""Put the margins of a system's parts on one scale, so that no method depends on their units.

A pilot measures each margin's spread, once in a run. The scales are then part of the run's state,
and travel with its batches, so every worker has the same ones. They only rank the points: which
points are in the event does not depend on them, and so a rough scale causes no bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rarecore.core.independence.subject import spread
from rarecore.core.method import Stepper
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.system_event import SystemEvent

# Tuned: the most points of the pilot, which give a spread to 5%. With far fewer, the particles of
# one run on the whole system would favour some parts. benchmarks/systems.py checks the cost.
_MAX_PILOT_POINTS = 500
# Tuned: the least, with which a spread is seldom off by a factor of 3.
_MIN_PILOT_POINTS = 16
# Derived: the median distance of a normal from its median, in standard deviations.
_NORMAL_MEDIAN_DISTANCE = 0.6745
# Derived: a normal tail beyond this many standard deviations is less than the least float. No part
# starts further from failing, so a flat one has a scale too, and lies below all the others.
_MAX_DISTANCE = 40.0


def measure_scales(run: Run[SystemEvent], size: int) -> tuple[Floats, int]:
    """Return each part's scale, from a fixed sample of about `size` points, and its cost."""
    size = min(max(size, _MIN_PILOT_POINTS), _MAX_PILOT_POINTS)
    event = run.problem
    [margins] = run.map(_pilot_margins, [size])
    with np.errstate(over="ignore"):
        medians, distances = spread(margins)
        scales = np.maximum(distances / _NORMAL_MEDIAN_DISTANCE, abs(medians) / _MAX_DISTANCE)
    return np.where((scales > 0) & np.isfinite(scales), scales, 1.0), event.evaluation_cost(size)


def _pilot_margins(event: SystemEvent, size: int) -> Floats:
    """Return the parts' margins at points that are the same in every run."""
    return event.part_margins(event.distribution.draw_latent(size, np.random.default_rng(0)))


def with_scales(run: Run[SystemEvent], scales: Floats) -> Run[SystemEvent]:
    """Return the run on the system with those scales, here and wherever its batches go."""

    def map_scaled(function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
        return run.map(_ScaledBatch(function, scales), batches)

    return replace(run, problem=run.problem.with_scales(scales), map=map_scaled)


@dataclass(frozen=True)
class _ScaledBatch:
    """Computes a batch on the system with scales. Two are equal if their functions are."""

    function: Callable[[Any, Any], Any]
    scales: Floats = field(compare=False)

    def __call__(self, event: SystemEvent, batch: Any) -> Any:
        return self.function(event.with_scales(self.scales), batch)


@dataclass(frozen=True)
class _State:
    """The pilot's scales and its cost, and the method's own state."""

    scales: Floats
    pilot_evaluations: int
    running: Any

    @property
    def done(self) -> Any:
        """Whether the method has ended, or None if its state does not say."""
        return getattr(self.running, "done", None)


@dataclass(frozen=True)
class OnCommonScale(Stepper[SystemEvent, _State]):
    """The stages of one run of a method on a system, after the pilot that measures the scales.

    Attributes:
        method: The method's own stages.
        size: The most points of the pilot, so that it stays a small part of a small run.
    """

    method: Stepper[Any, Any]
    size: int

    def init(self, run: Run[SystemEvent]) -> _State:
        scales, cost = measure_scales(run, self.size)
        return _State(scales, cost, self.method.init(with_scales(run, scales)))

    def step(self, run: Run[SystemEvent], state: _State) -> _State:
        running = self.method.step(with_scales(run, state.scales), state.running)
        return replace(state, running=running)

    def finalize(self, run: Run[SystemEvent], state: _State) -> Result:
        """Return the method's result, with the pilot's cost added."""
        result = self.method.finalize(with_scales(run, state.scales), state.running)
        if not isinstance(result, Result):  # The driver reports that fault of a user's method.
            return result
        return replace(result, evaluations=result.evaluations + state.pilot_evaluations)
