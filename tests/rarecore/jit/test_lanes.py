"""Lanes give the bits that single-precision NumPy does."""

import numba
import numpy as np

from rarecore.jit import lanes
from rarecore.jit.intrinsics import is_finite


def test_lanes_agree_with_numpy():
    @numba.njit
    def compute(values, at):
        a, b = lanes.load(values, 0, at), lanes.load(values, 1, at)
        mixed = lanes.sqrt(lanes.absolute(a - b)) * lanes.minimum(a, b) / lanes.maximum(a, b)
        return lanes.greatest(mixed + lanes.filled(0.1))

    values = np.random.default_rng(0).standard_normal((2, 100), np.float32)
    a, b = values
    expected = np.sqrt(abs(a - b)) * np.minimum(a, b) / np.maximum(a, b) + np.float32(0.1)
    for at in range(100 - lanes.WIDTH + 1):
        assert compute(values, at) == expected[at : at + lanes.WIDTH].max()


def test_only_nan_and_the_infinities_are_not_finite():
    for value in (0.0, 5e-324, np.finfo(float).max, np.inf, np.nan):
        assert is_finite(value) == is_finite(-value) == np.isfinite(value)
