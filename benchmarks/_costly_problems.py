"""Limit states from the literature on structural reliability, on which few calls are to suffice.

Each row has its event, its true value with that value's relative error, and the fewest calls that
we found in print or in another tool's tests. Failure is g <= 0.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

import rarecore as rc
from rarecore import models


class Row(NamedTuple):
    event: rc.StaticEvent
    truth: float
    truth_error: float
    published_calls: int


def lognormal(mean, variation):
    spread = math.sqrt(math.log1p(variation**2))
    return stats.lognorm(spread, scale=mean * math.exp(-(spread**2) / 2))


def gumbel(mean, deviation):
    scale = deviation * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def oscillator():
    """An undamped oscillator under a rectangular pulse."""

    def g(x):
        mass, c1, c2, yield_point, duration, force = x.T
        omega = np.sqrt((c1 + c2) / mass)
        return 3 * yield_point - abs(2 * force * np.sin(omega * duration / 2) / (mass * omega**2))

    moments = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (0.45, 0.075)]
    return rc.StaticEvent([stats.norm(*each) for each in moments], g, 0.0, below=True)


def cubic():
    def g(u):
        return 0.5 * (u[:, 0] - 2) ** 2 - 1.5 * (u[:, 1] - 5) ** 3 - 3

    return rc.StaticEvent(rc.StandardNormal(2), g, 0.0, below=True)


def truss():
    """The deflection at the middle of a truss of 23 bars, under six loads."""

    def g(x):
        (e1, e2, a1, a2), loads = x[:, :4].T, x[:, 4:]
        chords = loads @ [36, 100, 140, 140, 100, 36] / (e1 * a1)
        return 0.12 - chords - math.sqrt(2) * (loads @ [2, 6, 10, 10, 6, 2]) / (e2 * a2)

    bars = [lognormal(mean, 0.1) for mean in (2.1e11, 2.1e11, 2e-3, 1e-3)]
    return rc.StaticEvent(bars + [gumbel(5e4, 7.5e3)] * 6, g, 0.0, below=True)


def lognormal_sum():
    def g(x):
        return 40 + 0.6 * math.sqrt(40) - x.sum(axis=1)

    return rc.StaticEvent([lognormal(1, 0.2)] * 40, g, 0.0, below=True)


def damped_oscillator():
    """The force in the secondary spring of two coupled oscillators, under white noise."""

    def g(x):
        mp, ms, kp, ks, zp, zs, intensity, capacity = x.T
        wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
        wa, za = (wp + ws) / 2, (zp + zs) / 2
        tuning = (wp - ws) / wa
        coupling = zp * zs * (4 * za**2 + tuning**2) + za**2 * ms / mp
        response = math.pi * intensity * za * zs * (zp * wp**3 + zs * ws**3) * wp
        return capacity - 3 * ks * np.sqrt(response / (16 * zs * ws**3 * za * wa**4 * coupling))

    means = (1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 27.5)
    variations = (0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1)
    return rc.StaticEvent(list(map(lognormal, means, variations)), g, 0.0, below=True)


ROWS = {
    "four_branch": Row(models.four_branch(0), 2.222795e-3, 0, 103),
    "oscillator": Row(oscillator(), 1.521e-8, 0.005, 67),
    "cubic": Row(cubic(), 2.874538e-5, 0, 26),
    "truss": Row(truss(), 1.52e-3, 0.005, 222),
    "lognormal_sum": Row(lognormal_sum(), 1.9814e-3, 0, 112),
    "damped_oscillator": Row(damped_oscillator(), 3.76e-7, 0.05, 680),
}
