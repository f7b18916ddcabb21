"""Names for the kinds of array."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
# Named arrays, such as the diagnostics of a result
Table = Mapping[str, NDArray[Any]]


def log_sum(logs: Floats) -> float:
    """The logarithm of the sum of the exponentials: ten times as fast as `logaddexp.reduce`."""
    top = float(logs.max(initial=-np.inf))
    return top + math.log(np.exp(logs - top).sum()) if math.isfinite(top) else top
