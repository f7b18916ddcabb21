"""The models of the soak benchmark. Each call leaves a mark, and may take its time.

The benchmark copies this file into each study's folder. A call adds one byte to the file
`calls/<process id>` there, and sleeps a microsecond for each byte of the file `pause`.
"""

import contextlib
import functools
import os
import time
from pathlib import Path

import numpy as np
from scipy import stats

import rarecore as rc

HERE = Path(__file__).parent


def _marked(value):
    with (HERE / "calls" / str(os.getpid())).open("a") as marks:
        marks.write(".")
    with contextlib.suppress(FileNotFoundError):
        time.sleep((HERE / "pause").stat().st_size * 1e-6)
    return value


def _first(x, t=None):
    return x[:, 0]


def walk(threshold: float = 10.0):
    chain = rc.MarkovChain(0.0, lambda x, t, rng: _marked(x + rng.standard_normal(x.shape)))
    return rc.HittingEvent(chain, _first, threshold, horizon=10)


def queue(threshold: float = 10.0):
    def rates(x, t):
        return _marked(np.column_stack([0.3 + 0 * t, x[:, 0] > 0]))

    return rc.MeanHittingTime(rc.JumpProcess(0, [1, -1], rates), _first, threshold)


def total(threshold: float = 14.0):
    return rc.StaticEvent([stats.expon()] * 3, lambda x: _marked(x.sum(axis=1)), threshold)


def simulator(threshold: float = 1.9):
    inputs = [stats.uniform()] * 2
    return rc.StaticEvent(
        inputs, lambda x: _marked(x[0] + x[1]), threshold, lipschitz=2, vectorized=False
    )


def planes(threshold: float = 4.0):
    inputs, offsets = rc.StandardNormal(3), [threshold] * 3
    return rc.HalfSpaceUnion(inputs, np.eye(3), offsets, payoff=lambda x: _marked(x[:, 0] ** 2))


def parabolas(threshold: float = 4.0):
    def score(axis, x):
        return _marked(x[:, axis] - 0.1 * x[:, 1 - axis] ** 2)

    scores = [functools.partial(score, axis) for axis in range(2)]
    return rc.UnionEvent(rc.StandardNormal(2), scores, threshold)
