"""Notice a guide that is flat across part of the way to the event.

Selection cannot tell the particles on such a plateau apart, so it neglects those near its far edge.
They may carry much of the probability, and the paths that do arrive show no sign of it.
"""

import numpy as np

from rarecore.paths.simulation.particles import Propagated, StageSpec

_LOOKED_AT = 1000
_SHARE = 0.05
_MANY = 50


def on_a_plateau(moved: Propagated, leg: StageSpec) -> bool:
    """Whether many different states share one height, above many lower ones.

    A count ties everywhere, which hides nothing, and it has too few lower values to pass for this.
    """
    rows = slice(None, None, max(1, len(moved.peaks) // _LOOKED_AT))
    particles = moved.particles[rows]
    values, counts = np.unique(particles.heights.compress(particles.alive), return_counts=True)
    if counts.max(initial=0) < max(_MANY, _SHARE * len(particles)):
        return False
    mode = values[counts.argmax()]
    seen = np.where(particles.alive, particles.heights, moved.peaks[rows])
    if leg.threshold == np.inf and mode == moved.peaks.max():
        return False  # A quantile's search has met the score's bound, with nothing beyond it.
    flat = particles[particles.heights == mode]
    return min(len(np.unique(seen[seen < mode])), len(np.unique(flat.states, axis=0))) >= _MANY
