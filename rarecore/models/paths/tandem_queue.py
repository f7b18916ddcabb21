"""Overflow of the second of two queues in series."""

from typing import Any

import numpy as np

from rarecore.jit.compiling import compiled
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

_ARRIVAL, _FIRST_SERVICE, _SECOND_SERVICE = 3.0, 2.0, 6.0


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, params: Any) -> tuple[float, float]:
    first_service = _FIRST_SERVICE if x[0] > 0 else 0.0
    draw = rng.random() * (_ARRIVAL + first_service + _SECOND_SERVICE)
    if draw < _ARRIVAL:
        return x[0] + 1, x[1]
    if draw < _ARRIVAL + first_service:
        return x[0] - 1, x[1] + 1
    return x[0], x[1] - 1


@compiled
def _second_queue(x: Floats, t: int, params: Any) -> float:
    return x[1]


@compiled
def _emptied(x: Floats, t: int, params: Any) -> float:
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
        stop=_emptied,
    )
