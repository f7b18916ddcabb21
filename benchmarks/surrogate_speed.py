"""The own work of `active_learning`, and its Gaussian process beside scikit-learn's."""

import math
import time
import warnings

import numpy as np
from _costly_problems import ROWS
from _report import aim, finish, target
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as peer
from threadpoolctl import threadpool_limits

import rarecore as rc
from rarecore.core.run import in_process
from rarecore.util.streams import Stream
from rarecore.vectors.surrogates import kernels, likelihood
from rarecore.vectors.surrogates.gaussian_process import GaussianProcess
from rarecore.vectors.surrogates.warping import Warp

SIZE = 300
warnings.simplefilter("ignore")
threadpool_limits(1)


def seconds(function):
    started = time.process_time()
    function()
    return time.process_time() - started


def seconds_for_a_call(event):
    """Over the calls from 270 to 330 of a run to 0.5%, with its fits and integrals."""
    method = rc.ActiveLearning(relative_error=0.005)
    run = rc.Run(event, Stream.from_seed(0), in_process(event))
    state, times = method.init(run), {}
    while state.evaluations < SIZE + 30:
        state = method.step(run, state)
        assert not state.done
        times[state.evaluations] = time.process_time()
    return (times[SIZE + 30] - times[SIZE - 30]) / 60


def rough_sum(dimension):
    def score(x):
        return x.sum(axis=1) / math.sqrt(dimension) + np.sin(x[:, 0] * x[:, 1]) / 2

    return rc.StaticEvent(rc.StandardNormal(dimension), score, 4.0)


def beside_scikit_learn(dimension):
    """With one Matern kernel and a nugget, which is as much of our prior as it has."""
    latent, fresh = np.random.default_rng(0).standard_normal((2, SIZE, dimension))
    margins = rough_sum(dimension).score(latent)
    points, length, nugget = kernels.Points(latent, latent), math.sqrt(dimension), 1e-4
    kernel = 1.0 * peer.Matern([length] * dimension, nu=1.5) + peer.WhiteKernel(nugget) + 1.0
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(latent, margins)

    off = -100.0
    values = np.r_[
        0, 0, [off] * 4, 0, off, math.log(nugget), [math.log(length / 3**0.5)] * dimension
    ]
    identity = Warp(1e12, 1e12)
    ours = GaussianProcess(points, margins, likelihood.Hyperparameters(values, identity))
    means = ours.predict(kernels.Points(fresh, fresh))[0] / identity(np.ones(1))
    difference = abs(means - theirs.predict(fresh)).max()
    target(f"{dimension} inputs: the greatest difference of the predictions", difference, 1e-6)

    fit = seconds(lambda: GaussianProcessRegressor(kernel).fit(latent, margins))
    own_fit = seconds(lambda: likelihood.fit_hyperparameters(points, margins, None, True))
    print(
        f"{dimension} inputs: a fit takes {fit:.2f} s, and ours of the whole prior {own_fit:.2f} s"
    )


for name, event in [
    ("damped_oscillator", ROWS["damped_oscillator"].event),
    ("40 inputs", rough_sum(40)),
]:
    aim(f"{name}: seconds for a call at {SIZE} calls", seconds_for_a_call(event), 1)
for dimension in (8, 40):
    beside_scikit_learn(dimension)
for likelihood._MAX_VECTORS, name in ((4, "a fitted metric"), (0, "scikit-learn's lengths alone")):
    result = rc.estimate(ROWS["damped_oscillator"].event, rc.ActiveLearning(batch=4), rng=0)
    print(f"damped_oscillator, {name}: {result.relative_error:.1%} in {result.evaluations} calls")
finish()
