"""A model of one's own: a particle escapes from the left well of (x^2 - 1)^2 / 4.

`build` is written with NumPy, for batches. `build_compiled` is its twin for one particle, which
numba compiles into the loop.
"""

import rarecore as rc


def build(noise: float = 0.2, horizon: float = 5.0) -> rc.HittingEvent:
    process = rc.Diffusion(start=-1.0, drift=lambda x, t: x - x * x * x, noise=noise, dt=0.02)
    return rc.HittingEvent(process, score=lambda x, t: x[:, 0], threshold=0.5, horizon=horizon)


@rc.compiled
def drift(x, t, params):
    return x[0] - x[0] ** 3


@rc.compiled
def position(x, t, params):
    return x[0]


def build_compiled(noise: float = 0.2, horizon: float = 5.0) -> rc.HittingEvent:
    process = rc.Diffusion(start=-1.0, drift=drift, noise=noise, dt=0.02)
    return rc.HittingEvent(process, score=position, threshold=0.5, horizon=horizon)
