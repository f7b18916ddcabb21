"""The maximum of a Brownian bridge."""

import functools
import math

from rarecore.jit.compiling import compiled
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import Diffusion
from rarecore.util import validate
from rarecore.util.arrays import Floats


@compiled
def _drift(x: Floats, t: float, threshold: float) -> float:
    """Return the drift that brings the path back to 0 at time 1."""
    return -x[0] / (1.0 - t)


@compiled
def _importance(x: Floats, t: float, threshold: float) -> float:
    """Return where a path at time 0 would have to stand to have the same committor.

    For the threshold b, the committor is exp(-2 b (b - x) / (1 - t)).
    """
    return threshold - (threshold - x[0]) / (1.0 - t)


def brownian_bridge(
    threshold: float = 3.0, dt: float = 0.001, continuous: bool = True
) -> HittingEvent:
    """A Brownian bridge from 0 at time 0 to 0 at time 1 reaches a threshold.

    The reference, exp(-2 threshold^2), is for the process itself. Euler steps of its drift
    -x / (1 - t) come out higher: by 3% at the defaults, and by 32% with `dt=0.01`.

    Args:
        threshold: The value to reach.
        dt: The Euler step.
        continuous: Count crossings between the steps too.
    """
    threshold = validate.number("threshold", threshold)
    return HittingEvent(
        Diffusion(start=0.0, drift=_drift, noise=1.0, dt=dt, params=threshold),
        score=first_coordinate,
        threshold=threshold,
        horizon=1.0,
        importance=_importance,
        continuous=continuous,
        reference=math.exp(-2 * max(threshold, 0.0) ** 2) if continuous else None,
    ).with_hooks(for_threshold=functools.partial(brownian_bridge, dt=dt, continuous=continuous))
