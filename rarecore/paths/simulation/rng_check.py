"""Refuse a NumPy step that gives one random draw to all its particles, or to all its batches.

Every error bar assumes that the particles move independently, and nothing in a run shows it if they
do not. So the step is tried on batches of copies of a start, and the Kruskal-Wallis test asks
whether the batches differ from each other more than the rows within them do.
"""

import numpy as np

from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

_N_BATCHES = 12
_BATCH_ROWS = 32
# Derived: for independent rows the statistic is about chi-squared, with _N_BATCHES - 1 degrees of
# freedom, and exceeds this about once in 1e13 times. A shared draw can give up to 384.
_REJECTION_THRESHOLD = 85.0


def refuse_shared_draws(event_spec: EventSpec, start: Floats) -> None:
    """Raise `ModelError` if the step from `start` shares draws among rows, or repeats them."""
    calls = BatchFunctions(event_spec)
    rng = np.random.default_rng(0)
    x = np.tile(start, (_BATCH_ROWS, 1))
    t = np.zeros(_BATCH_ROWS, np.int64)
    try:
        with np.errstate(all="ignore"):
            moved = np.concatenate([calls.step(x, t, rng) for _ in range(_N_BATCHES)])
    except Exception:  # The run itself reports it, with its own batch.
        return
    batches = moved.reshape(_N_BATCHES, _BATCH_ROWS, -1)
    batches_repeat = (batches == batches[0]).all()
    is_random = (moved != moved[0]).any()  # A step that draws nothing repeats itself rightly.
    if batches_repeat and is_random:
        raise ModelError(
            f"{event_spec.describe('step')} repeats its random draws at every call, so no error "
            "bar would hold. Draw from its argument rng, and seed no generator inside it."
        )
    if max(map(_kruskal_wallis, moved.T)) > _REJECTION_THRESHOLD:
        raise ModelError(
            f"{event_spec.describe('step')} moves all the particles of a batch by the same random "
            "draw, so no error bar would hold. Draw one number for each, as in "
            "rng.standard_normal(x.shape) or rng.random(len(x))."
        )


def _kruskal_wallis(values: Floats) -> float:
    """Return the statistic n * var(the batches' mean ranks) / var(ranks), for one coordinate."""
    ordered = np.sort(values)
    # Up to a scale and a shift, these are the ranks, with tied values sharing their mean rank.
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")
    between = ranks.reshape(_N_BATCHES, _BATCH_ROWS).mean(axis=1).var()
    return float(len(values) * between / ranks.var()) if between else 0.0
