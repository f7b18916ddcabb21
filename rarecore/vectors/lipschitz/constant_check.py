"""Hold a Lipschitz constant against the calls that were made."""

import numpy as np

from rarecore.core.user_functions import format_point
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

# Beyond this many pairs in a round, each new point is held against its nearest neighbours alone.
_ALL_PAIRS = 2**21
_NEIGHBOURS = 24
_ROUNDING = 16 * np.finfo(float).eps


def check(points: Floats, scores: Floats, first_new: int, constant: float) -> None:
    if not np.isfinite(scores).all():
        raise ModelError(
            f"The score is infinite at x={format_point(points[np.isinf(scores)][0])}, which contradicts "
            "any Lipschitz constant. Cap it at a finite value."
        )
    new = np.arange(first_new, len(points))[:, np.newaxis]
    if len(new) * len(points) <= _ALL_PAIRS:
        others = np.broadcast_to(np.arange(len(points)), (len(new), len(points)))
    else:
        from scipy.spatial import KDTree  # Slow to load.

        others = KDTree(points).query(points[first_new:], _NEIGHBOURS, p=np.inf)[1]
    distances = np.zeros(others.shape)
    for column in points.T:
        np.maximum(distances, abs(column[new] - column[others]), out=distances)
    changes = abs(scores[new] - scores[others])
    slack = _ROUNDING * (abs(scores).max() + constant * abs(points).max())
    broken = changes > constant * distances + slack
    if broken.any():
        slopes = np.divide(changes, distances, out=np.zeros(changes.shape), where=broken)
        row, column = np.unravel_index(slopes.argmax(), slopes.shape)
        one, other = first_new + row, others[row, column]
        raise ModelError(
            f"Two calls contradict lipschitz={constant:g}: the score is {scores[one]:.12g} at "
            f"x={format_point(points[one])} and {scores[other]:.12g} at x={format_point(points[other])}, a slope "
            f"of {slopes.max():.6g} in the sup norm. Raise the constant to the greatest sum of the "
            "absolute partial derivatives. Or the score is noisy, rounded, or not that of reuse."
        )
