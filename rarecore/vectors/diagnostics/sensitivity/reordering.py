"""Put one input of an Archimedean copula last in Rosenblatt's transform.

Only the last input moves along a single latent axis. Any other moves along several, with speeds
that grow without bound near its end and cancel only on average. These copulas are symmetric in
their inputs, so each input can take its turn as the last.
"""

import numpy as np

from rarecore.inputs.base import Inputs
from rarecore.inputs.copulas import CopulaMarginals
from rarecore.util.arrays import Floats

# Bisection starts from the normals of this size, whose tails underflow, and ends within 1e-7.
_MAX_NORMAL = 38.0
_BISECTIONS = 30


def is_exchangeable(inputs: Inputs) -> bool:
    """Return whether the inputs have an Archimedean copula. Student's has one more normal."""
    return isinstance(inputs, CopulaMarginals) and inputs.latent_ndim == inputs.ndim


def with_last(inputs: Inputs, column: int, latent: Floats) -> tuple[Inputs, Floats]:
    """Return the inputs with that one on the last latent axis, and the points in that form."""
    assert isinstance(inputs, CopulaMarginals)
    last = inputs.ndim - 1
    if column == last:
        return inputs, latent
    scores = inputs._scores
    swap = np.arange(inputs.ndim)
    swap[[column, last]] = last, column
    targets = scores(latent)[:, swap]
    latent = latent.copy()
    # A score rises with its own normal, and depends on no later one.
    for axis in range(column, inputs.ndim):
        latent[:, axis] = 0.0
        for step in _MAX_NORMAL / 2.0 ** np.arange(1, _BISECTIONS):
            latent[:, axis] += step * np.sign(targets[:, axis] - scores(latent)[:, axis])
    marginals = inputs.marginal_distributions
    return CopulaMarginals(marginals, lambda u: scores(u)[:, swap], inputs.ndim), latent
