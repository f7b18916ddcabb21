"""A voting system: a reactor trips when two of its three sensors call for it.

The trip fails on demand if two sensors read too low. They measure unlike things, and all drift with
the temperature of the cabinet that they share.
"""

from scipy import stats

import rarecore as rc

INPUTS = {
    "cabinet temperature": stats.gumbel_r(25, 2),  # degrees Celsius
    "pressure error": stats.norm(0, 4e4),  # pascals
    "flow error": stats.norm(0, 2e-3),  # cubic metres a second
    "level gain": stats.lognorm(0.03),
}
READINGS = {
    "pressure": lambda x: 1.62e6 + x[:, 1] - 2500 * (x[:, 0] - 25),
    "flow": lambda x: 0.058 + x[:, 2] - 1e-4 * (x[:, 0] - 25),
    "level": lambda x: 4.5 * x[:, 3] - 0.005 * (x[:, 0] - 25),
}
SET_POINTS = {"pressure": 1.46e6, "flow": 0.05, "level": 4.0}


def build(blind_sensors: int = 2) -> rc.SystemEvent:
    """The event that so many sensors read under their set points."""
    return rc.SystemEvent(INPUTS, READINGS, SET_POINTS, below=True, at_least=blind_sensors)
