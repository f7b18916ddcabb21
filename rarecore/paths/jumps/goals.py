"""What a path of a jump process earns, and where it ends."""

import functools
import math
from typing import cast

import numpy as np

from rarecore.paths.events import PathEvent
from rarecore.paths.processes.jump import JumpProcess
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.util.arrays import Flags, Floats, Integers

# A value is taken as constant within a period. With fewer periods, an event that needs many jumps
# in a short time gets uneven weights. benchmarks/jump_references.py checks the cost.
_N_PERIODS = 64
# Only the last moments decide a terminal event, so its periods are halved toward the horizon, this
# many at a time, until they are this fraction of the shortest mean holding time near the start.
_PERIODS_PER_HALVING = 8
_SHORTEST_PERIOD = 0.1
_MAX_HALVINGS = 24
_MAX_NUMBERS = 4_000_000  # In the destinations of the states whose moves are found together


class Goal:
    """A path earns 1 if it hits the event. A subclass may end paths elsewhere, or pay by the time.

    Attributes:
        event: Holds the process and the user's functions.
        changes: What each jump adds to the state.
        is_probability: Whether no path earns more than 1.
        evaluations: The number of states whose rates have been asked for so far.
    """

    is_probability = True

    def __init__(self, event: PathEvent) -> None:
        self.event = event
        self.changes: Floats = cast(JumpProcess, event.process).changes
        self.evaluations = 0
        event_spec = event.event_spec("model")
        self._strict = BatchFunctions(event_spec)
        self._lenient = BatchFunctions(event_spec, lenient=True)

    def count_parts(self, size: int) -> int:
        """Return into how many parts so many states must be cut, for their moves to fit memory."""
        return min(math.ceil(size * self.changes.size / _MAX_NUMBERS), size)

    def rates(self, x: Floats, t: Floats, *, strict: bool = False) -> Floats:
        """Return the rates of the jumps. Unless `strict`, a row with a bad rate is all NaN.

        A pilot looks at states that no path may ever need, and a model is free to fail there.
        """
        self.evaluations += len(x)
        if strict:
            return self._strict.rates(x, t)
        rates = self._lenient.rates(x, t)
        is_valid = (rates >= 0).all(axis=1) & np.isfinite(rates.sum(axis=1))
        return np.where(is_valid[:, np.newaxis], rates, np.nan)

    def log_payoffs(self, x: Floats, t: Floats, *, strict: bool = False) -> Floats:
        """Return the log of what a path earns as it ends in each state, or NaN if it goes on."""
        event = self.event
        calls = self._strict if strict else self._lenient
        at_horizon = t >= (event.horizon or math.inf)
        log_payoffs = np.where(at_horizon, -np.inf, np.nan)
        is_inside = self.is_inside(x, t, strict=strict)
        hits = is_inside & at_horizon if event.is_terminal else is_inside
        log_payoffs[hits] = 0.0
        if event.stop is not None:
            log_payoffs[calls.numbers("stop", x, t) >= 0] = -np.inf
        return log_payoffs

    def first_log_payoffs(self, x: Floats) -> Floats:
        """Return `log_payoffs` for paths that start in these states."""
        return self.log_payoffs(x, np.zeros(len(x)), strict=True)

    def reward_rates(self, x: Floats, rates: Floats) -> Floats:
        """Return what a path earns in a unit of time, as long as it stays in each state."""
        return np.zeros(len(x))

    def is_inside(self, x: Floats, t: Floats, *, strict: bool = False) -> Flags:
        """Return in which states the score is at or past the threshold."""
        scores = (self._strict if strict else self._lenient).numbers("score", x, t)
        return self.event.score_sign * scores >= self.event.signed_threshold

    def heights(self, x: Floats, t: Floats) -> Floats:
        """Return the importance function, or else the signed score up to the threshold."""
        if self.event.importance is not None:
            return self._lenient.numbers("importance", x, t)
        scores = self.event.score_sign * self._lenient.numbers("score", x, t)
        return np.minimum(scores, self.event.signed_threshold)

    @functools.cached_property
    def edges(self) -> Floats:
        """The times at which the periods begin, and the horizon. With none, one period is all."""
        horizon = self.event.horizon
        if horizon is None:
            return np.array([0.0, math.inf])
        widths = np.ones(_N_PERIODS)
        if self.event.is_terminal:
            ratio = horizon / _N_PERIODS * self._typical_rate / _SHORTEST_PERIOD
            for _ in range(min(math.ceil(math.log2(max(ratio, 1))), _MAX_HALVINGS)):
                halves = np.full(2 * _PERIODS_PER_HALVING, widths[-1] / 2)
                widths = np.concatenate([widths[:-_PERIODS_PER_HALVING], halves])
        return np.concatenate([[0.0], np.cumsum(widths) / _N_PERIODS * horizon])

    @property
    def n_periods(self) -> int:
        """The number of periods. As the index of a period, it stands for the horizon itself."""
        return len(self.edges) - 1

    @functools.cached_property
    def period_rates(self) -> Floats:
        """One over the length of each period."""
        return 1 / np.diff(self.edges)

    def times_in(self, periods: Integers) -> Floats:
        """Return a time that stands for each of these periods."""
        if self.event.horizon is None:
            return np.full(len(periods), 1 / self._typical_rate)
        edges = self.edges
        return np.append((edges[:-1] + edges[1:]) / 2, edges[-1])[periods]

    @functools.cached_property
    def _typical_rate(self) -> float:
        """The greatest total rate at a start or one jump from it, or 1 if nothing can happen."""
        start = self.event.process.draw_starts(1, np.random.default_rng(0))
        is_possible = self.rates(start, np.zeros(1))[0] > 0
        near = np.concatenate([start, start + self.changes[is_possible]])
        totals = self.rates(near, np.zeros(len(near))).sum(axis=1)
        return float(np.nan_to_num(totals).max()) or 1.0
