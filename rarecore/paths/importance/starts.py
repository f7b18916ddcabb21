"""A random start, drawn so that its rare values come up too, for the methods on jump processes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarecore.paths.draws.model import DrawLayout, find_layout
from rarecore.paths.events import PathEvent, TerminalEvent
from rarecore.paths.importance.sampler import MAX_UNDEFINED_WEIGHT
from rarecore.paths.importance.simulator import START, Simulator
from rarecore.paths.importance.tails import Tails
from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.moves import choose, normalise
from rarecore.paths.jumps.values import Values
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util.arrays import Floats

# A path picks its start from this many, by their weights and values. With fewer, a rare start that
# decides the answer would seldom be among them.
_CANDIDATES = 32
# This share of the picks goes by the weights alone, in case the values are wrong.
_PLAIN_CHOICE_SHARE = 0.1


@dataclass(frozen=True)
class StartLaw:
    """The law from which a random start is drawn: plain, but for about one draw from a tail."""

    layout: DrawLayout
    tails: Tails

    @staticmethod
    def of(event: PathEvent, rng: np.random.Generator) -> "StartLaw":
        """Find the draws that the start makes."""
        stand_in = _start_alone(event)
        layout, _ = find_layout(stand_in.event_spec("model"), rng)
        return StartLaw(layout, Tails.even(Simulator(stand_in, layout, rng)).for_paths_of(0))

    def draw(self, event: PathEvent, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return some starts, and their log weights.

        A draw from far in a tail may take the start out of its domain. That row gets an ordinary
        start and the weight 0, unless plain sampling might meet such a draw, which is an error.
        """
        simulator = Simulator(_start_alone(event), self.layout, rng)
        z = simulator.normals(size, START)
        log_weights = np.zeros(size)
        if z.shape[1]:
            self.tails.redraw(START, z, np.ones(size, np.bool_), rng)
            log_weights -= self.tails.log_ratios(START, z)[0]
        x = simulator.model.start(z, rng)
        is_undefined = np.isnan(x).any(axis=1)
        if is_undefined.any():
            at_fault = is_undefined & (log_weights > math.log(MAX_UNDEFINED_WEIGHT))
            if at_fault.any():
                simulator.raise_model_error(x[at_fault], START, z[at_fault])
            x[is_undefined] = event.process.draw_starts(size, rng)[is_undefined]
            log_weights[is_undefined] = -np.inf
        return x, log_weights


@np.errstate(all="ignore")  # A value may be 0.
def draw_starts(
    law: StartLaw | None, goal: Goal, values: Values, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return a start for each path, and its log weight. With no law, the start is fixed."""
    if law is None:
        return goal.event.process.draw_starts(size, rng), np.zeros(size)
    x, log_weights = law.draw(goal.event, size * _CANDIDATES, rng)
    by_value = normalise((log_weights + values.at_starts(goal, x)).reshape(size, -1))[0]
    by_weight = normalise(log_weights.reshape(size, -1))[0]
    probabilities = (1 - _PLAIN_CHOICE_SHARE) * by_value + _PLAIN_CHOICE_SHARE * by_weight
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    rows = np.arange(size) * _CANDIDATES + choose(probabilities, rng)
    return x[rows], log_weights[rows] - np.log(probabilities.ravel()[rows]) - math.log(_CANDIDATES)


def _start_alone(event: PathEvent) -> PathEvent:
    """Return an event with the same start and no other draw, for `paths/draws/` to examine."""
    return TerminalEvent(MarkovChain(event.process.start, _stay), _no_score, 1.0, horizon=1)


def _stay(x: Floats, t: Any, rng: np.random.Generator) -> Floats:
    """The step of that event."""
    return x


def _no_score(x: Floats, t: Any) -> Floats:
    """The score of that event."""
    return np.zeros(len(x))
