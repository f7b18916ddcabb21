"""The error bar of a particle method, from a single run.

The final weights are grouped by first ancestor, and the groups are treated as independent
(Chan and Lai 2013; Lee and Whiteley 2018).
"""

import math

import numpy as np
from numpy.typing import NDArray

from rarecore.cautions import Caution
from rarecore.intervals import Binomial, ErrorBar, LogStudent

# With fewer effective ancestors than this, the interval covers too rarely to be trusted.
_FEW_ANCESTORS = 10.0


def error_bar(
    log_weights: NDArray[np.float64], ancestors: NDArray[np.int64], hit: NDArray[np.bool_]
) -> tuple[ErrorBar, tuple[Caution, ...]]:
    """The total weight of the particles that hit. There are as many particles as were launched."""
    size, hits = len(hit), int(hit.sum())
    if not hits:
        log_mass = min(0.0, float(np.logaddexp.reduce(log_weights)))
        return Binomial(0, size, log_mass), (Caution.EXTINCT,)
    top = float(log_weights[hit].max())
    families = np.bincount(ancestors[hit], np.exp(log_weights[hit] - top))
    total = float(families.sum())
    effective = total**2 / float(np.square(families).sum())
    warnings = (Caution.FEW_ANCESTORS,) if effective < _FEW_ANCESTORS else ()
    if np.array_equal(ancestors, np.arange(size)) and np.ptp(log_weights) == 0:
        return Binomial(hits, size), warnings  # Nothing was ever selected.
    # One particle's worth of doubt remains even if all families weigh the same.
    variance = max(size / (size - 1) * (1 / effective - 1 / size), 1 / size**2)
    bar = LogStudent(top + math.log(total), math.sqrt(variance), max(effective - 1, 1.0))
    return bar, warnings
