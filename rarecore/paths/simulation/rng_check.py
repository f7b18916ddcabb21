"""Refuse a NumPy step that gives one random draw to all its particles, or to all its batches.

Every error bar takes the particles for independent, and nothing in a run shows that they are not.
So the step is tried on batches of copies of a start, and Kruskal and Wallis's test asks whether
the batches differ more than their rows do.
"""

import numpy as np

from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

_BATCHES, _ROWS = 12, 32
# Independent rows pass this about once in 1e13 times.
_ALARM = 85.0


def refuse_shared_draws(event_spec: EventSpec, start: Floats) -> None:
    call, rng = BatchFunctions(event_spec), np.random.default_rng(0)
    x, t = np.tile(start, (_ROWS, 1)), np.zeros(_ROWS, np.int64)
    try:
        with np.errstate(all="ignore"):
            moved = np.concatenate([call.step(x, t, rng) for _ in range(_BATCHES)])
    except Exception:  # The run itself reports it, with its own batch.
        return
    batches = moved.reshape(_BATCHES, _ROWS, -1)
    if (batches == batches[0]).all() and (moved != moved[0]).any():
        raise ModelError(
            f"{event_spec.describe('step')} repeats its random draws at every call, so no error bar "
            "would hold. Draw from its argument rng, and seed no generator inside it."
        )
    if max(map(_kruskal_wallis, moved.T)) > _ALARM:
        raise ModelError(
            f"{event_spec.describe('step')} moves all the particles of a batch by the same random "
            "draw, so no error bar would hold. Draw one number for each, as in "
            "rng.standard_normal(x.shape) or rng.random(len(x))."
        )


def _kruskal_wallis(values: Floats) -> float:
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")
    between = ranks.reshape(_BATCHES, _ROWS).mean(axis=1).var()
    return float(len(values) * between / ranks.var()) if between else 0.0
