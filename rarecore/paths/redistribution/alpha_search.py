"""Choose alpha, the strength of weighted redistribution, from what its pilots have found.

The search has two phases. The first doubles and then bisects alpha until a given fraction of a
pilot's particles reach the event (Jacquemart 2014, algorithm 7.1). That fraction is far too low
under a good importance function, and far too high for a process that forgets its past. So the
second phase moves from there toward the least variance, by multiplying or dividing alpha.

The search keeps no state: each call retraces it from the list of the pilots so far.

Its constants are tuned, and affect only the variance and the cost. After a change, rerun
benchmarks/thesis.py and benchmarks/path_references.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

# The factor between two values of alpha in the second phase. A smaller one changes the variance by
# less than a pilot can measure, and a larger one steps over the best value.
_STEP_FACTOR = 1.35
# A pilot's effective number of ancestors is noisy. So it counts as better only if that exceeds
#     _MIN_GAIN_FACTOR * best + _MIN_GAIN_OFFSET
_MIN_GAIN_FACTOR = 1.2
_MIN_GAIN_OFFSET = 1.5
# Below this many effective ancestors one step may show nothing, so the search tries a second.
_FEW_ANCESTORS = 10.0


class Pilot(NamedTuple):
    """What one pilot has found.

    Attributes:
        alpha: The strength with which it ran.
        hit_fraction: The fraction of its final particles that are in the event.
        effective_ancestors: The effective sample size of their lineages, which is about one over
            the estimate's relative variance.
        evaluations: Its cost.
        alpha_scale: An alpha that would make a difference, given the spread of the importance
            function. It is measured at alpha 0 only.
    """

    alpha: float
    hit_fraction: float
    effective_ancestors: float
    evaluations: int
    alpha_scale: float

    def is_acceptable(self, hit_range: tuple[float, float]) -> bool:
        """Return whether the hit fraction is in the range, or above it with no selection at all."""
        low, high = hit_range
        return self.hit_fraction >= low and (self.hit_fraction <= high or self.alpha == 0)


def next_alpha(pilots: Sequence[Pilot], hit_range: tuple[float, float]) -> tuple[float, bool]:
    """Return the alpha to go on with, and whether it is final.

    Args:
        pilots: All so far, in order. The first has alpha 0.
        hit_range: The lowest and highest hit fractions that end the first phase.
    """
    for index, pilot in enumerate(pilots):
        if pilot.is_acceptable(hit_range):
            return _hill_climb(pilot, pilots[index + 1 :])
    low, high = hit_range
    too_weak = max(pilot.alpha for pilot in pilots if pilot.hit_fraction < low)
    too_strong = min((pilot.alpha for pilot in pilots if pilot.hit_fraction > high), default=None)
    if too_strong is not None:
        return (too_weak + too_strong) / 2, False
    if too_weak == 0:
        return pilots[0].alpha_scale, False
    return 2 * too_weak, False


def _hill_climb(start: Pilot, later: Sequence[Pilot]) -> tuple[float, bool]:
    """Raise alpha while that clearly gains or, if it never does, lower it likewise.

    Args:
        start: The pilot that ended the first phase.
        later: The pilots of this phase so far, in order.

    Returns:
        The next alpha to try and False, or the best alpha and True.
    """
    best = start
    remaining = iter(later)
    for factor in (_STEP_FACTOR, 1 / _STEP_FACTOR):
        alpha = start.alpha
        failures = 0
        while failures < (2 if best.effective_ancestors < _FEW_ANCESTORS else 1):
            alpha *= factor
            if alpha == 0 and factor > 1:  # No factor leads up from 0.
                alpha = start.alpha_scale
            if alpha == 0:
                break
            pilot = next(remaining, None)
            if pilot is None:
                return alpha, False
            to_beat = _MIN_GAIN_FACTOR * best.effective_ancestors + _MIN_GAIN_OFFSET
            if pilot.effective_ancestors > to_beat:
                best = pilot
                failures = 0
            else:
                failures += 1
        if best is not start:
            break
    return best.alpha, True
