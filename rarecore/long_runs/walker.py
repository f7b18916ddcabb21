"""One plain step of a batch of paths, in the same form for every kind of process."""

import numpy as np

from rarecore.paths.events import HittingEvent
from rarecore.paths.jumps.moves import choose
from rarecore.paths.processes.base import SteppedProcess, Times
from rarecore.paths.processes.jump import JumpProcess
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.heights import evaluate
from rarecore.paths.simulation.particles import MAX_HEIGHT
from rarecore.util.arrays import Flags, Floats


class Walker:
    """Moves paths plainly, and says where they stand. A step of a jump process is one jump.

    Times may be left out where the model does not depend on them. They are then 0.

    Attributes:
        event_spec: The process and the event, without the importance function.
        calls: The model's functions.
        has_jumps: Whether the process is a `JumpProcess`.
    """

    def __init__(self, event: HittingEvent, *, lenient: bool = False) -> None:
        self.event_spec = event.event_spec("score")
        self.calls = BatchFunctions(event.event_spec("model"), lenient=lenient)
        self.has_jumps = isinstance(event.process, JumpProcess)
        self._has_importance = event.importance is not None
        self._time_type = np.float64 if self.has_jumps else type(self.event_spec.dt)

    def start(self, size: int, rng: np.random.Generator) -> tuple[Floats, Times]:
        """Return the first states of `size` paths, and their times."""
        x = self.event_spec.process.draw_starts(size, rng)
        t = self.times(x)
        with np.errstate(all="ignore"):
            self.calls.check_coefficients(x, t)
        return x, t

    def times(self, x: Floats, t: Times | None = None) -> Times:
        """Return `t`, or else the time 0 for each state, in the type that the process has."""
        return np.zeros(len(x), self._time_type) if t is None else t

    @np.errstate(all="ignore")  # A bad value raises an error that names its function.
    def step(self, x: Floats, t: Times | None, rng: np.random.Generator) -> tuple[Floats, Times]:
        """Return the next states, and the mean time for which each path stays where it was.

        A state of a jump process that has no way out is held for one unit of time, again and again.
        """
        process, dt = self.event_spec.process, self.event_spec.dt
        t = self.times(x, t)
        if isinstance(process, SteppedProcess):
            return process.batch_step(self.calls, x, t, dt, rng), np.full(len(x), dt)
        rates = self.calls.rates(x, t)
        totals = rates.sum(axis=1)
        chosen = choose(rates, rng)
        can_leave = totals > 0
        moved = np.where(can_leave[:, np.newaxis], x + self.event_spec.changes[chosen], x)
        return moved, np.where(can_leave, 1 / totals, 1.0)

    @np.errstate(all="ignore")
    def is_absorbed(self, x: Floats) -> Flags:
        """Return which states are known to have no way out. Only a jump process shows that."""
        if not self.has_jumps or not len(x):
            return np.zeros(len(x), np.bool_)
        return self.calls.rates(x, self.times(x)).sum(axis=1) == 0

    @np.errstate(all="ignore")
    def scores(self, x: Floats, t: Times | None = None, *, at_start: bool = False) -> Floats:
        """Return the signed scores, with any correction for crossings since the last step."""
        event_spec = self.event_spec
        t = self.times(x, t)
        if at_start or not event_spec.continuous:
            return event_spec.sign * self.calls.numbers("score", x, t)
        steps = np.rint(t / event_spec.dt).astype(np.int64)
        return evaluate(event_spec, self.calls, x, steps, event_spec.threshold, True)[2]

    def is_in_event(self, x: Floats, t: Times | None = None, *, at_start: bool = False) -> Flags:
        """Return which states are in the event."""
        return self.scores(x, t, at_start=at_start) >= self.event_spec.threshold

    @np.errstate(all="ignore")
    def heights(self, x: Floats) -> Floats:
        """Return the importance, or else the signed score, of states outside the event."""
        if self._has_importance:
            values = self.calls.numbers("importance", x, self.times(x))
        else:
            values = self.scores(x, at_start=True)
        return values.clip(-MAX_HEIGHT, MAX_HEIGHT)
