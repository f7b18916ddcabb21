"""A simply supported steel beam under a uniform load, with named inputs in kN and m."""

import numpy as np
from scipy import stats

import rarecore as rc


def utilisation(x):
    """The bending moment at midspan over the plastic moment."""
    strength, modulus, dead_load, live_load, span = x.T  # In the order of the inputs
    return (dead_load + live_load) * span**2 / 8 / (strength * modulus)


def build(span: float = 6.0):
    """The event that the beam yields under the greatest live load of its life."""
    gumbel_scale = 2.5 * np.sqrt(6) / np.pi  # For a standard deviation of 2.5
    inputs = {
        "yield strength": stats.lognorm(0.07, scale=400e3),
        "section modulus": stats.lognorm(0.04, scale=6.3e-4),
        "dead load": stats.norm(12, 1.2),
        "live load": stats.gumbel_r(10 - np.euler_gamma * gumbel_scale, gumbel_scale),
        "span": span,  # A plain number is a constant.
    }
    return rc.StaticEvent(inputs, utilisation, threshold=1.0)
