"""The score and the importance of models whose first coordinate is a sum of like steps.

If the steps have the cumulant function K, and the tilt s makes their mean just enough to reach the
threshold, then near that likeliest path the event's log chance goes as s x + K(s) (steps left). So
a step that is left is worth K(s) / s of the score. At a fixed time that credit is the same for all
particles, so `weighted_redistribution` selects just as it would by the score.
"""

from typing import Any

from rarecore.jit.compiling import compiled
from rarecore.util.arrays import Floats


@compiled
def first_coordinate(x: Floats, t: float, params: Any) -> float:
    return x[0]


@compiled
def with_time_left(x: Floats, t: int, params: Any) -> float:
    """`params` begins with a step's credit and the number of steps."""
    return x[0] + params[0] * (params[1] - t)
