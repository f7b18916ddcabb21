"""Overflow of the second of two queues in series."""

from typing import Any

import numpy as np

from rarecore.jit.compiling import compiled
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

_ARRIVAL_RATE = 3.0
_FIRST_SERVICE_RATE = 2.0
_SECOND_SERVICE_RATE = 6.0


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, params: Any) -> tuple[float, float]:
    """Return the two queues' lengths after the next arrival or service, drawn by their rates."""
    # The second queue needs no such test, since a path stops when it is empty.
    first_service_rate = _FIRST_SERVICE_RATE if x[0] > 0 else 0.0
    draw = rng.random() * (_ARRIVAL_RATE + first_service_rate + _SECOND_SERVICE_RATE)
    if draw < _ARRIVAL_RATE:
        return x[0] + 1, x[1]
    if draw < _ARRIVAL_RATE + first_service_rate:
        return x[0] - 1, x[1] + 1
    return x[0], x[1] - 1


@compiled
def _second_queue(x: Floats, t: int, params: Any) -> float:
    """Return the length of the second queue, which is the score."""
    return x[1]


@compiled
def _stop(x: Floats, t: int, params: Any) -> float:
    """Return a number that reaches 0 when the second queue is empty."""
    return -x[1]


def tandem_queue(capacity: int = 12) -> HittingEvent:
    """The second of two queues in series fills before it empties.

    Customers arrive at rate 3 and are served at rates 2 and 6. The chain starts at (0, 1) and
    takes one step for each arrival or service. Its score is an integer, and it has no horizon.

    Args:
        capacity: The length of the second queue that counts as full.
    """
    return HittingEvent(
        MarkovChain(start=(0, 1), step=_step),
        score=_second_queue,
        threshold=validate.count("capacity", capacity),
        stop=_stop,
    )
