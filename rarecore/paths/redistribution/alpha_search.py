"""Choose the strength of weighted redistribution from what its pilots found.

Jacquemart (2014, algorithm 7.1) stops at a fair share of particles in the event. That share is far
too low under a good importance function, and far too high for a process that forgets its past. So
it is only the start of a climb toward the least variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

_STRIDE = 1.35
# A pilot's count of ancestors is noisy, so a smaller gain is no reason to move.
_CLEAR_FACTOR, _CLEAR_EXCESS = 1.2, 1.5
# Below this many ancestors, one stride may show nothing, so the climb looks two ahead.
_FEW = 10.0


class Trial(NamedTuple):
    """One pilot.

    Attributes:
        share: Of its particles, in the event.
        ancestors: Their effective number, which is about one over the relative variance.
        scale: An alpha that would make a difference, given the spread of the guide. It is measured
            at alpha 0 only.
    """

    alpha: float
    share: float
    ancestors: float
    evaluations: int
    scale: float

    def fits(self, shares: tuple[float, float]) -> bool:
        return self.share >= shares[0] and (self.share <= shares[1] or self.alpha == 0)


def next_alpha(trials: Sequence[Trial], shares: tuple[float, float]) -> tuple[float, bool]:
    """The alpha to go on with, and whether it is final. The first trial has alpha 0."""
    for index, trial in enumerate(trials):
        if trial.fits(shares):
            return _climb(trial, trials[index + 1 :])
    weak = max(trial.alpha for trial in trials if trial.share < shares[0])
    strong = min((trial.alpha for trial in trials if trial.share > shares[1]), default=None)
    return (2 * weak or trials[0].scale) if strong is None else (weak + strong) / 2, False


def _climb(start: Trial, later: Sequence[Trial]) -> tuple[float, bool]:
    """Stride upward while that gains, or else downward. `later` holds the strides so far."""
    best, strides = start, iter(later)
    for stride in (_STRIDE, 1 / _STRIDE):
        alpha, misses = start.alpha, 0
        while misses < (2 if best.ancestors < _FEW else 1):
            alpha = alpha * stride or (start.scale if stride > 1 else 0.0)
            if not alpha:
                break
            if (trial := next(strides, None)) is None:
                return alpha, False
            gains = trial.ancestors > _CLEAR_FACTOR * best.ancestors + _CLEAR_EXCESS
            best, misses = (trial, 0) if gains else (best, misses + 1)
        if best is not start:
            break
    return best.alpha, True
