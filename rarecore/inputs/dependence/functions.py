"""Check a user's function that defines inputs, as a score is checked."""

from collections.abc import Callable

import numpy as np

from rarecore.core.independence import check
from rarecore.core.independence.subject import Subject
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

# A fault may show only in the tails, so half of the rows are spread over this many standard
# deviations on either side. Much further out, sound models begin to fail.
_REACH = 4.0


def trial_normals(dimension: int) -> Floats:
    """Return rows for a check: samples first, and then a Latin hypercube that reaches the tails.

    They are never a square, on which a function that mixes up rows and columns would pass.
    """
    rng = np.random.default_rng(0)
    half = check.N_ROWS // 2
    n_samples = half + 1 if dimension == check.N_ROWS else half
    samples = rng.standard_normal((n_samples, dimension))
    spread = np.tile(np.linspace(-_REACH, _REACH, half)[:, np.newaxis], dimension)
    return np.vstack([samples, rng.permuted(spread, axis=0)])


def check_rows(
    name: str, function: object, call: Callable[[Floats], Floats], rows: Floats
) -> set[Caution]:
    """Return the warnings for a user's `function`, which `call` wraps.

    Raises:
        ModelError: If its rows depend on each other, or it draws noise. A score may do that, with
            a warning, but the methods map one point to its inputs many times.
    """
    found = check.check_code(function)
    with check.unobtrusively():
        found |= check.check_batches(Subject(name, call), rows)[0]
    if Caution.OWN_RANDOMNESS in found:
        raise ModelError(
            f"{name} gives other values each time that it is called, so it draws noise of its "
            "own. Make that noise one more input, and draw nothing in the function."
        )
    return found
