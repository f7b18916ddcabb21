"""Half-spaces in random directions, all equally likely."""

import math

from scipy import special

from rarecore.inputs.elliptical import StandardNormal, unit_rows
from rarecore.util import validate
from rarecore.util.streams import Stream
from rarecore.vectors.problems.half_spaces import HalfSpaceUnion


def random_half_spaces(
    dimension: int = 20, count: int = 2000, log10_union_bound: float = -6.0
) -> HalfSpaceUnion:
    """Standard normals fall in one of many random half-spaces (Le Bail 2022, section 2.4.2).

    The directions depend on `dimension` and `count` alone. The probability is at most the union
    bound, and tends to it as that falls.

    Args:
        dimension: The number of inputs.
        count: The number of half-spaces.
        log10_union_bound: The decimal logarithm of the sum of their probabilities.
    """
    inputs = StandardNormal(dimension)
    count = validate.count("count", count)
    log10 = validate.number("log10_union_bound", log10_union_bound, below=math.log10(count))
    rng = Stream.from_seed(0).child("random_half_spaces").generator()
    # Each half-space has the probability union bound / count.
    offset = -special.ndtri_exp(log10 * math.log(10) - math.log(count))
    return HalfSpaceUnion(inputs, unit_rows(inputs.draw_latent(count, rng)), offset)
