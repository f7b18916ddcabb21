"""The outside of a regular polygon."""

import math

import numpy as np

from rarecore.inputs.elliptical import StandardNormal, Student
from rarecore.util import validate
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion


def polygon(sides: int = 360, radius: float = 6.0, df: float | None = None) -> HalfSpaceUnion:
    """A point in the plane falls outside a regular polygon (Le Bail 2022, section 3.5.1).

    Args:
        sides: How many half-spaces bound it.
        radius: The distance from the centre to each side.
        df: The degrees of freedom of a Student-t point. By default it is standard normal.
    """
    from scipy import integrate  # Slow to load.

    sides = validate.count("sides", sides, at_least=3)
    radius = validate.number("radius", radius, above=0)
    df = None if df is None else validate.number("df", df, above=0)

    def beyond_a_side(angle: float) -> float:
        """Return the probability of passing a side, given the angle from that side's normal."""
        square = (radius / math.cos(angle)) ** 2
        return math.exp(-square / 2 if df is None else -df / 2 * math.log1p(square / df))

    # The angle is uniform, and by symmetry half of one side's sector stands for them all.
    sector = integrate.quad(beyond_a_side, 0, math.pi / sides, epsabs=0, epsrel=1e-12)[0]
    angles = 2 * math.pi * np.arange(1, sides + 1) / sides
    return HalfSpaceUnion(
        StandardNormal(2) if df is None else Student(np.zeros(2), np.ones(2), df),
        normals=np.column_stack([np.sin(angles), np.cos(angles)]),
        offsets=radius,
        reference=sector * sides / math.pi or None,  # It may underflow.
    )
