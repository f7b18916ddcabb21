"""The end of a Gaussian random walk."""

import functools
import math

import numpy as np
from scipy import special

from rarecore.jit.compiling import compiled
from rarecore.models.paths.linear_importance import first_coordinate, with_time_left
from rarecore.paths.events import TerminalEvent
from rarecore.paths.processes.markov import MarkovChain
from rarecore.util import validate
from rarecore.util.arrays import Floats


@compiled
def _step(x: Floats, t: int, rng: np.random.Generator, params: tuple[float, int]) -> float:
    """Add a standard normal to the position."""
    return x[0] + rng.standard_normal()


def gaussian_walk(threshold: float = 15.0, steps: int = 15) -> TerminalEvent:
    """The sum of standard normal steps is at least a threshold (Jacquemart 2014, section 7.4.1).

    Its importance function is the position, plus a credit for each step that is left.

    Args:
        threshold: What the sum must reach.
        steps: How many are summed.
    """
    threshold = validate.number("threshold", threshold)
    steps = validate.count("steps", steps)
    # The credit K(s) / s of `linear_importance.py`, with K(s) = s^2 / 2 and s = threshold / steps.
    credit = max(threshold, 0.0) / steps / 2
    return TerminalEvent(
        MarkovChain(start=0.0, step=_step, params=(credit, steps)),
        score=first_coordinate,
        threshold=threshold,
        horizon=steps,
        importance=with_time_left,
        reference=float(special.ndtr(-threshold / math.sqrt(steps))),
    ).with_hooks(for_threshold=functools.partial(gaussian_walk, steps=steps))
