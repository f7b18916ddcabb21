"""Check a Lipschitz constant against the calls that were made."""

import numpy as np

from rarecore.core.user_functions import format_point
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

# Tuned. With more pairs than this in a round, comparing them all would take too much time and
# memory, so each new point is compared with its nearest neighbours alone.
_MAX_PAIRS = 2**21
_NEIGHBOURS = 24
# The relative error that is allowed for rounding, so that an exactly tight constant passes
_ROUNDING = 16 * np.finfo(float).eps


def check_constant(points: Floats, scores: Floats, first_new: int, constant: float) -> None:
    """Raise `ModelError` if two calls break |score(x) - score(y)| <= constant * max |x - y|.

    Passing does not prove the constant, since a spike between the calls cannot show.

    Args:
        points: All the points that were called, in order.
        scores: The score at each.
        first_new: The index of the first point that has not been checked yet.
        constant: The Lipschitz constant, for the sup norm.
    """
    if not np.isfinite(scores).all():
        point = points[np.isinf(scores)][0]
        raise ModelError(
            f"The score is infinite at x={format_point(point)}, which contradicts "
            "any Lipschitz constant. Cap it at a finite value."
        )
    new = np.arange(first_new, len(points))[:, np.newaxis]
    if len(new) * len(points) <= _MAX_PAIRS:
        others = np.broadcast_to(np.arange(len(points)), (len(new), len(points)))
    else:
        from scipy.spatial import KDTree  # Slow to load.

        others = KDTree(points).query(points[first_new:], _NEIGHBOURS, p=np.inf)[1]
    # The sup norm, one input at a time, so that no array has a number for each pair and input
    distances = np.zeros(others.shape)
    for column in points.T:
        np.maximum(distances, abs(column[new] - column[others]), out=distances)
    changes = abs(scores[new] - scores[others])
    slack = _ROUNDING * (abs(scores).max() + constant * abs(points).max())
    broken = changes > constant * distances + slack
    if broken.any():
        slopes = np.divide(changes, distances, out=np.zeros(changes.shape), where=broken)
        row, column = np.unravel_index(slopes.argmax(), slopes.shape)
        one = first_new + row
        other = others[row, column]
        raise ModelError(
            f"Two calls contradict lipschitz={constant:g}: the score is {scores[one]:.12g} at "
            f"x={format_point(points[one])} and {scores[other]:.12g} at "
            f"x={format_point(points[other])}, a slope "
            f"of {slopes.max():.6g} in the sup norm. Raise the constant to the greatest sum of the "
            "absolute partial derivatives. Or the score is noisy, rounded, or not that of reuse."
        )
