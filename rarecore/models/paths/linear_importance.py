"""The score and the importance function of models whose first coordinate x is a random walk.

Let K be the cumulant generating function of a step, and s the exponential tilt under which the mean
step is just enough to reach the threshold. Near that likeliest path to the event,

    log committor = s * x + K(s) * (steps left) + constant

So each step that is left is worth a *credit* of K(s) / s in x. At a fixed time the credit is the
same for all particles, so `weighted_redistribution` selects just as it would by the score.
"""

from typing import Any

from rarecore.jit.compiling import compiled
from rarecore.util.arrays import Floats


@compiled
def first_coordinate(x: Floats, t: float, params: Any) -> float:
    """Return the state's first coordinate, as a score."""
    return x[0]


@compiled
def with_time_left(x: Floats, t: int, params: Any) -> float:
    """Return x plus the credit for the steps left. `params` begins with the credit and horizon."""
    credit = params[0]
    steps_left = params[1] - t
    return x[0] + credit * steps_left
