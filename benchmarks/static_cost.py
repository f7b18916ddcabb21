"""ALOE beside its bare matrix product, and subset simulation beside OpenTURNS's, on one core."""

import resource
import time

import numpy as np
from _report import aim, finish, interleaved, ratio_target
from threadpoolctl import threadpool_limits

import rarecore as rc

threadpool_limits(1)
SAMPLES, BLOCK = 100_000, 1000
union = rc.models.random_half_spaces(dimension=300, count=5000)


def aloe() -> float:
    return rc.estimate(union, rc.Aloe(samples=SAMPLES)).cpu_seconds


def bare_product() -> float:
    points, out = np.ones((BLOCK, 300)), np.empty((BLOCK, 5000))
    started = time.thread_time()
    for _ in range(SAMPLES // BLOCK):
        np.matmul(points, union.normals.T, out=out)
    return time.thread_time() - started


aloe()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts kilobytes.
aim("ALOE: the whole process's peak memory, in MB", peak, 500)
seconds = interleaved({"aloe": aloe, "bare": bare_product}, rounds=3)
ratio_target("ALOE over the bare matrix product", seconds["aloe"] / seconds["bare"], 2)

linear = rc.models.linear(threshold=5)


def ours() -> float:
    return rc.estimate(linear, rc.SubsetSimulation(particles=10_000)).cpu_seconds


def theirs() -> float:
    """At its best settings: a symbolic function, and blocks of 1,000."""
    import openturns as ot  # Only now, since it would count in the memory above.

    ot.TBB.Disable()
    names = [f"x{index}" for index in range(100)]
    score = ot.SymbolicFunction(names, [f"({'+'.join(names)}) / 10"])
    vector = ot.CompositeRandomVector(score, ot.RandomVector(ot.Normal(100)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(vector, ot.Greater(), 5.0))
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(10)
    started = time.process_time()
    algorithm.run()
    spent = time.process_time() - started
    assert 0.3 < algorithm.getResult().getProbabilityEstimate() / linear.reference < 3
    return spent


seconds = interleaved({"ours": ours, "theirs": theirs}, rounds=15)
ratio_target("subset simulation over OpenTURNS's time", seconds["ours"] / seconds["theirs"], 1 / 3)
results = [rc.estimate(linear, rc.SubsetSimulation(), rng=seed) for seed in range(400)]
squares = np.array([(result.estimate / linear.reference - 1) ** 2 for result in results])
squares *= np.mean([result.evaluations for result in results])
note = f"± {squares.std() / np.sqrt(len(squares)):.0f} "
aim("subset simulation: relative variance times calls", squares.mean(), 1100, note)
finish()
