"""A Brownian motion that must climb against its drift."""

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


class _Params(NamedTuple):
    threshold: float
    speed: float
    horizon: float
    scale: float


@inlined
def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@inlined
def _log_normal_cdf(z: float) -> float:
    if z > -30.0:
        return math.log(_normal_cdf(z))
    return -0.5 * z * z - math.log(-z * math.sqrt(2.0 * math.pi)) - 1.0 / (z * z)


@compiled
def _importance(x: Floats, t: float, params: _Params) -> float:
    gap, left = params.threshold - x[0], params.horizon - t
    root, drifted = math.sqrt(left), params.speed * left
    beyond, reflected = -(gap + drifted) / root, (drifted - gap) / root
    tilt = -2.0 * params.speed * gap
    if min(beyond, reflected) > -30.0 and abs(tilt) < 200.0:
        log_committor = math.log(_normal_cdf(beyond) + math.exp(tilt) * _normal_cdf(reflected))
    else:
        log_committor = np.logaddexp(_log_normal_cdf(beyond), tilt + _log_normal_cdf(reflected))
    return params.threshold + params.scale * log_committor


def _log_probability(gap: float, speed: float, time: float) -> float:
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

    Its importance is the logarithm of the closed-form chance from the present state, scaled to
    run from 0 at the start to the threshold at the event (Jacquemart 2014, section 5.3.3).

    Args:
        threshold: The height to reach.
        speed: The downward drift.
        horizon: The last time that counts.
        dt: The Euler step.
        continuous: Count crossings between the steps too.
    """
    threshold = validate.number("threshold", threshold)
    speed = validate.number("speed", speed)
    horizon = validate.number("horizon", horizon, above=0)
    log_probability = _log_probability(threshold, speed, horizon)
    scale = -threshold / log_probability if log_probability < -1e-9 else 1.0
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
        aim=functools.partial(
            drifted_brownian, speed=speed, horizon=horizon, dt=dt, continuous=continuous
        )
    )
