"""An exact sampler of the banana's optimal density."""

import numpy as np


def sample(n: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.standard_normal((n, 100))
    x[:, 0] *= 0.05
    x[:, 1] -= 800 * (x[:, 0] ** 2 - 0.0025)
    return x
