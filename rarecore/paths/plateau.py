"""Notice a guide that is flat across part of the way to the event.

Selection cannot tell the particles on such a plateau apart, so it neglects those near its far edge.
They may carry much of the probability, and the paths that do arrive show no sign of it.
"""

import numpy as np

from rarecore.paths.particles import Particles

_LOOKED_AT = 1000
_SHARE = 0.05
_MANY = 20


def on_a_plateau(particles: Particles) -> bool:
    """Whether many different states share one height, between lower and higher ones.

    Most lower heights must be seen once only: a count ties everywhere, and that hides nothing.
    """
    heights = particles.heights
    rows = np.flatnonzero(particles.alive)
    rows = rows[:: max(1, len(rows) // _LOOKED_AT)]
    if len(rows) < 2 * _MANY:
        return False
    values, counts = np.unique(heights[rows], return_counts=True)
    mode = int(counts.argmax())
    if counts[mode] < _SHARE * len(rows) or (counts[:mode] == 1).sum() < max(_MANY, 0.9 * mode):
        return False
    states = particles.states[rows[heights[rows] == values[mode]]]
    return bool(heights.max() > values[mode]) and len(np.unique(states, axis=0)) >= _MANY
