"""Say in words what a study estimates, for the first sentence of its report."""

from rarecore.core.problem import Problem
from rarecore.core.targets import Quantile, TailDensity, Target
from rarecore.long_runs.problems import LongRun, MeanHittingTime
from rarecore.paths.events.base import PathEvent
from rarecore.vectors.problems.events import Union
from rarecore.vectors.problems.expectation import Expectation
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion
from rarecore.vectors.problems.sampled_union import SampledUnion
from rarecore.vectors.problems.system_event import SystemEvent

# The scores of these built-in models would mean nothing to a reader, nor a horizon in steps.
_AIRCRAFT_EVENTS = {
    "aircraft_separation": "some two aircraft lose separation",
    "aircraft_conflict": "some two aircraft come into conflict",
    "aircraft_collision": "some two aircraft collide",
}


class Estimands:
    """Collects the words for the points of one model's sweep."""

    def __init__(self, model: str) -> None:
        self._model = model
        self._specific: set[str] = set()
        self._general: set[str] = set()

    def add(self, problem: Problem, target: Target | None) -> None:
        """Take in one point."""
        self._specific.add(_describe(problem, target, self._model, has_numbers=True))
        self._general.add(_describe(problem, target, self._model, has_numbers=False))

    @property
    def general(self) -> str:
        """The words without the numbers that a sweep may change."""
        return ", or ".join(sorted(self._general))

    @property
    def specific(self) -> str:
        """The words with their numbers, if those are the same at all the points."""
        return min(self._specific) if len(self._specific) == 1 else self.general


def _describe(problem: Problem, target: Target | None, model: str, *, has_numbers: bool) -> str:
    """Return a phrase such as "the probability that the score is at least 4".

    Args:
        problem: What is estimated.
        target: What is asked about it, if not its probability or its expectation.
        model: The name of its builder.
        has_numbers: Whether to quote the threshold and the like, which a sweep may change.
    """
    if isinstance(target, Quantile):
        given = f"probability {target.probability:.6g}" if has_numbers else "the given probability"
        return f"the level that the score reaches with {given}"
    threshold = getattr(problem, "threshold", None)
    level = f"{threshold:.6g}" if has_numbers and isinstance(threshold, float) else "its threshold"
    if isinstance(target, TailDensity):
        return f"the density of the score at {level}"
    if target:
        return f"the probability that the score is exactly {level}"
    if isinstance(problem, Expectation):
        return "the expectation of the integrand"

    side = "at most" if getattr(problem, "below", False) is True else "at least"
    event = "the system is down" if model == "repairable_system" else f"the score is {side} {level}"
    if isinstance(problem, MeanHittingTime):
        return f"the mean time until {event}"
    if isinstance(problem, LongRun):
        return f"the long-run share of time in which {event}"
    if model in _AIRCRAFT_EVENTS:
        event = _AIRCRAFT_EVENTS[model]
    elif isinstance(problem, SystemEvent):
        event = "the system fails"
    elif isinstance(problem, HalfSpaceUnion):
        event = "at least one of the linear limits is reached"
    elif isinstance(problem, Union | SampledUnion):
        event = "at least one of several events occurs"
    elif isinstance(problem, PathEvent):
        event += _when(problem, has_numbers)
    if problem.is_probability:
        return f"the probability that {event}"
    return f"the expectation of the payoff, which counts where {event}"


def _when(event: PathEvent, has_numbers: bool) -> str:
    """Return the words on when a path's score counts, with a space before them."""
    if event.horizon is None:
        return " at some time" + (" before the path stops" if event.stop else "")
    horizon = f"time {event.horizon:.6g}" if has_numbers else "the horizon"
    if event.is_terminal:
        return f" at {horizon}"
    return f" at some time up to {horizon}" + (", before the path stops" if event.stop else "")
