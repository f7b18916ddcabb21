"""A union of events with curved boundaries."""

import functools
import math

from rarecore.inputs.elliptical import StandardNormal
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.vectors.problems.events import UnionEvent

_COUNT = 16  # The number of parabolas, as in Le Bail (2022)


def _score(curvature: float, angle: float, x: Floats) -> Floats:
    """Return u + curvature * v^2, where u and v are the inputs rotated by the angle."""
    cos, sin = math.cos(angle), math.sin(angle)
    return curvature * (x[:, 0] * sin + x[:, 1] * cos) ** 2 + x[:, 0] * cos - x[:, 1] * sin


def parabolas(curvature: float = -1.0, offset: float = 4.0) -> UnionEvent:
    """Two standard normals pass one of 16 parabolas about the origin (Le Bail 2022, section 3.5.2).

    Args:
        curvature: Negative bends each parabola away from the origin.
        offset: The distance from the origin to each vertex.
    """
    curvature = validate.number("curvature", curvature)
    offset = validate.number("offset", offset)
    angles = [2 * math.pi * index / _COUNT for index in range(_COUNT)]
    scores = [functools.partial(_score, curvature, angle) for angle in angles]
    return UnionEvent(StandardNormal(2), scores, offset)
