"""Outage of an optical fibre by polarisation mode dispersion."""

import functools
import math

import numpy as np

from rarecore.jit.compiling import compiled
from rarecore.models.paths.linear_importance import first_coordinate, with_time_left
from rarecore.paths.events import TerminalEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats

# The mean cosine that the event needs is clipped to these. At 0 and 1 the credit is not defined.
_MIN_MEAN_COSINE = 0.01
_MAX_MEAN_COSINE = 0.99


@compiled
def _step(
    x: Floats, t: int, rng: np.random.Generator, params: tuple[float, int, float]
) -> tuple[float, float, float, float]:
    """Turn the dispersion vector about a random axis in the plane, and add the delay along it."""
    _, _, delay = params
    heading = 2 * math.pi * rng.random()  # The direction of the axis
    turn = 2 * math.pi * rng.random()  # The angle of the rotation about it
    east, north = math.cos(heading), math.sin(heading)
    along = east * x[1] + north * x[2] + delay
    across = east * x[2] - north * x[1]
    up = math.sin(turn) * across + math.cos(turn) * x[3]
    across = math.cos(turn) * across - math.sin(turn) * x[3]
    length = math.sqrt(along * along + across * across + up * up)
    return length, east * along - north * across, north * along + east * across, up


def optical_fibre(threshold: float = 6.0, segments: int = 15, delay: float = 0.5) -> TerminalEvent:
    """The differential group delay at the end of a fibre is at least a threshold.

    The model of Jacquemart (2014), section 7.4.2. The state is the delay, then the dispersion
    vector whose length it is. The importance function is the delay, plus a credit for each segment
    that is left.

    Args:
        threshold: The delay that causes an outage.
        segments: The number of birefringent segments.
        delay: The delay of one segment.
    """
    threshold = validate.number("threshold", threshold)
    segments = validate.count("segments", segments)
    delay = validate.number("delay", delay, above=0)
    # For the credit of `linear_importance.py`, take a segment to add the delay times a uniform
    # cosine, whose K(s) is log(sinh(s) / s). The tilt that gives the cosine a certain mean is then
    # the inverse of Langevin's function, here in Cohen's approximation.
    mean = min(max(threshold / (segments * delay), _MIN_MEAN_COSINE), _MAX_MEAN_COSINE)
    tilt = mean * (3 - mean**2) / (1 - mean**2)
    credit = delay * math.log(math.sinh(tilt) / tilt) / tilt
    return TerminalEvent(
        MarkovChain(start=np.zeros(4), step=_step, params=(credit, segments, delay)),
        score=first_coordinate,
        threshold=threshold,
        horizon=segments,
        importance=with_time_left,
    ).with_hooks(for_threshold=functools.partial(optical_fibre, segments=segments, delay=delay))
