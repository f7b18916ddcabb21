"""A Brownian motion that must rise against its drift.

With the drift -v, a gap a below the threshold and the time r left, its committor is

    Phi(-(a + v r) / sqrt(r)) + exp(-2 v a) * Phi((v r - a) / sqrt(r))

The first term is for the paths that end beyond the threshold. The second, from the reflection
principle, is for those that touch it and end below.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rarecore.jit.compiling import compiled, inlined
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.markov import Diffusion
from rarecore.util import validate
from rarecore.util.arrays import Floats

# Below this z, Phi(z) is under 1e-197 and nears underflow, so its logarithm is taken from a series.
_MIN_DIRECT_Z = -30.0
# With a larger exponent, its product with such a Phi could underflow, so logarithms are added.
_MAX_DIRECT_EXPONENT = 200.0
# Above this log probability the importance function is not scaled, to avoid dividing by 0.
_MAX_SCALED_LOG_PROBABILITY = -1e-9


class _Params(NamedTuple):
    """What the importance function needs.

    Attributes:
        threshold: The value to reach.
        speed: The downward drift.
        horizon: The last time that counts.
        scale: The factor on the log committor that makes the importance 0 at the start.
    """

    threshold: float
    speed: float
    horizon: float
    scale: float


@inlined
def _normal_cdf(z: float) -> float:
    """Return Phi(z), the standard normal distribution function."""
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@inlined
def _log_normal_cdf(z: float) -> float:
    """Return log Phi(z), from its asymptotic series in the far lower tail."""
    if z > _MIN_DIRECT_Z:
        return math.log(_normal_cdf(z))
    return -0.5 * z * z - math.log(-z * math.sqrt(2.0 * math.pi)) - 1.0 / (z * z)


@compiled
def _importance(x: Floats, t: float, params: _Params) -> float:
    """Return the log committor, scaled and shifted into the units of the score."""
    gap = params.threshold - x[0]
    time_left = params.horizon - t
    deviation = math.sqrt(time_left)
    mean_fall = params.speed * time_left
    beyond = -(gap + mean_fall) / deviation
    reflected = (mean_fall - gap) / deviation
    exponent = -2.0 * params.speed * gap
    if min(beyond, reflected) > _MIN_DIRECT_Z and abs(exponent) < _MAX_DIRECT_EXPONENT:
        log_committor = math.log(_normal_cdf(beyond) + math.exp(exponent) * _normal_cdf(reflected))
    else:
        log_committor = np.logaddexp(_log_normal_cdf(beyond), exponent + _log_normal_cdf(reflected))
    return params.threshold + params.scale * log_committor


def _log_probability(gap: float, speed: float, time: float) -> float:
    """Return the log committor for this gap and time left, by SciPy, for the reference value."""
    if gap <= 0:
        return 0.0
    beyond = special.log_ndtr(-(gap + speed * time) / math.sqrt(time))
    reflected = special.log_ndtr((speed * time - gap) / math.sqrt(time)) - 2 * speed * gap
    return min(float(np.logaddexp(beyond, reflected)), 0.0)


def drifted_brownian(
    threshold: float = 8.0,
    speed: float = 1.0,
    horizon: float = 5.0,
    dt: float = 0.01,
    continuous: bool = True,
) -> HittingEvent:
    """A Brownian motion from 0, drifting downward, reaches a threshold by the horizon.

    Its importance function is the logarithm of the event's probability from the present state and
    time, which has a closed form. It is scaled to run from 0 at the start to the threshold at the
    event (Jacquemart 2014, section 5.3.3).

    Args:
        threshold: The value to reach.
        speed: The downward drift.
        horizon: The last time that counts.
        dt: The Euler step.
        continuous: Count crossings between the steps too.
    """
    threshold = validate.number("threshold", threshold)
    speed = validate.number("speed", speed)
    horizon = validate.number("horizon", horizon, above=0)
    log_probability = _log_probability(threshold, speed, horizon)
    scale = -threshold / log_probability if log_probability < _MAX_SCALED_LOG_PROBABILITY else 1.0
    return HittingEvent(
        Diffusion(start=0.0, drift=-speed, noise=1.0, dt=dt),
        score=first_coordinate,
        threshold=threshold,
        horizon=horizon,
        importance=_importance,
        continuous=continuous,
        params=_Params(threshold, speed, horizon, scale),
        reference=math.exp(log_probability) if continuous else None,
    ).with_hooks(
        for_threshold=functools.partial(
            drifted_brownian, speed=speed, horizon=horizon, dt=dt, continuous=continuous
        )
    )
