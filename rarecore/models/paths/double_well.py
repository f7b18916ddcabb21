"""Escape of a diffusion from one of two wells."""

import math
from typing import Any

import numpy as np

from rarecore.core.problem import Problem
from rarecore.jit.compiling import compiled
from rarecore.models.paths.linear_importance import first_coordinate
from rarecore.models.paths.questions import ask
from rarecore.paths.processes.markov import Diffusion
from rarecore.util import validate
from rarecore.util.arrays import Floats

# Points of each integral. Fewer would miss the narrow peaks at a low noise; the value is checked in
# tests/rarecore/models/test_long_runs.py.
_QUADRATURE_POINTS = 4001
_NEGLIGIBLE_EXPONENT = 40.0  # Derived: a density of exp(-40) is lost in rounding.


@compiled
def _drift(x: Floats, t: float, params: Any) -> float:
    """Return minus the slope of the potential (x^2 - 1)^2 / 4."""
    return x[0] - x[0] ** 3


def double_well(
    question: str = "mean_time",
    noise: float = 0.25,
    threshold: float = 0.5,
    dt: float = 0.01,
    horizon: float = 10.0,
) -> Problem:
    """A particle escapes from the left of two wells: dX = (X - X^3) dt + noise dW, from -1.

    The barrier is at 0. The mean time has a `reference`, which is that of continuous time. So a
    study's `relative_bias` shows what the Euler step adds.

    Args:
        question: The "mean_time" to the threshold, or the "probability" of it by the horizon.
        noise: The standard deviation of the noise over a unit of time.
        threshold: The position that counts as an escape.
        dt: The time step.
        horizon: The last time that counts, for "probability".
    """
    validate.choice("question", question, ("mean_time", "probability"))
    noise = validate.number("noise", noise, above=0)
    threshold = validate.number("threshold", threshold, above=-1)
    reference = _mean_time(noise, threshold) if question == "mean_time" else None
    process = Diffusion(start=-1.0, drift=_drift, noise=noise, dt=dt)
    return ask(question, process, first_coordinate, threshold, horizon, reference=reference)


def _mean_time(noise: float, threshold: float) -> float | None:
    """Return the mean first passage time in continuous time, or None if no float can hold it.

    With U = (x^2 - 1)^2 / (2 noise^2), it is

        2 / noise^2 * int_{-1}^{threshold} exp(U(y)) int_{-inf}^{y} exp(-U(z)) dz dy
    """
    from scipy import integrate  # Slow to load.

    far_left = -math.sqrt(1 + noise * math.sqrt(2 * _NEGLIGIBLE_EXPONENT))
    left = np.linspace(far_left, -1, _QUADRATURE_POINTS)
    right = np.linspace(-1, threshold, _QUADRATURE_POINTS)
    with np.errstate(all="ignore"):
        on_left, on_right = (((x * x - 1) / noise) ** 2 / 2 for x in (left, right))
        mass = integrate.simpson(np.exp(-on_left), x=left)
        masses = mass + integrate.cumulative_simpson(np.exp(-on_right), x=right, initial=0)
        time = float(2 * integrate.simpson(np.exp(on_right) * masses, x=right) / noise / noise)
    return time if math.isfinite(time) else None
