"""The same events for OpenTURNS, as symbolic functions, and its methods at their best settings."""

import math
import time

import openturns as ot

ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)


def event(distribution, formula, threshold):
    score = ot.SymbolicFunction([f"x{i}" for i in range(distribution.getDimension())], [formula])
    vector = ot.CompositeRandomVector(score, ot.RandomVector(distribution))
    return ot.ThresholdEvent(vector, ot.GreaterOrEqual(), threshold)


def linear(dimension, threshold):
    total = "+".join(f"x{i}" for i in range(dimension))
    return event(ot.Normal(dimension), f"({total}) / {math.sqrt(dimension)}", threshold)


def quadratic():
    return event(ot.Normal(100), "x0 - 25 * x1^2 - 30 * x2^2", 1.0)


def four_branch(margin):
    formula = "max(abs(x0 + x1) / sqrt(2) - 3 - 0.1 * (x0 - x1)^2, abs(x0 - x1) / sqrt(2) - 3.5)"
    return event(ot.Normal(2), formula, margin)


def portfolio_loss():
    """The shock is a gamma input, since a formula has no inverse of its distribution."""
    distribution = ot.JointDistribution([ot.Normal(), ot.Gamma(6.0, 6.0), *[ot.Normal()] * 100])
    barrier = f"(5 * sqrt(x1) - x0 / 4) / {3 * math.sqrt(15 / 16)}"
    return event(distribution, "+".join(f"(x{i} >= {barrier})" for i in range(2, 102)), 25.5)


def lognormal_product():
    distribution = ot.JointDistribution([ot.LogNormal(0.0, 0.5)] * 6)
    return event(distribution, "*".join(f"x{i}" for i in range(6)), 400.0)


def settings(event):
    """By name: a constructor, its second argument, the samples a level and the block."""
    entropy = ot.StandardSpaceCrossEntropyImportanceSampling
    found = {
        "subset, blocks of 100": (ot.SubsetSampling, 2.0, 10_000, 100),
        "subset, blocks of 1,000": (ot.SubsetSampling, 2.0, 10_000, 1000),
        "cross-entropy, quantile 0.1": (entropy, 0.1, 10_000, 100),
        "cross-entropy, quantile 0.25": (entropy, 0.25, 10_000, 100),
    }
    # NAIS's time grows as the samples squared, and its kernels fail beyond a few inputs, and it
    # refuses bounded ones.
    distribution = event.getAntecedent().getDistribution()
    if distribution.getDimension() < 10 and not any(distribution.getRange().getFiniteLowerBound()):
        found |= {f"NAIS, {size} samples": (ot.NAIS, 0.1, size, 100) for size in (300, 1000)}
    return found


def run(event, kind, argument, samples, block):
    """The estimate, which is 0 if the method gives up, and its seconds."""
    algorithm = kind(event, argument)
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(samples // block)
    algorithm.setMaximumTimeDuration(10.0)
    started = time.process_time()
    try:
        algorithm.run()
        estimate = algorithm.getResult().getProbabilityEstimate()
    except (TypeError, RuntimeError):
        estimate = 0.0
    return estimate, time.process_time() - started
