"""The same events for OpenTURNS, as symbolic functions, and its methods at their best settings."""

import math
import time

import numpy as np
import openturns as ot

import rarecore as rc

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


def _marginal(law):
    if law.dist.name == "norm":
        return ot.Normal(law.mean(), law.std())
    if law.dist.name == "lognorm":
        return ot.LogNormal(math.log(law.kwds["scale"]), law.args[0])
    return ot.Gumbel(law.args[1], law.args[0])


def approximate(ours, is_sorm, solver_name, has_scaled_steps):
    """FORM's or Breitung's value for one of our events, and the distinct points that it called.

    It is None if the solver fails. With `has_scaled_steps`, the gradient takes forward differences
    in proportion to each input's deviation, at half the calls of the default's central ones.
    """
    is_standard = isinstance(ours.inputs, rc.StandardNormal)
    laws = [ot.Normal()] * ours.ndim if is_standard else list(map(_marginal, ours.inputs))
    distribution = ot.JointDistribution(laws)
    points = set()

    def limit_state(x):
        points.add(tuple(x))
        return ours.score_sign * (ours.threshold - ours.score(np.array([x])))

    score = ot.PythonFunction(ours.ndim, 1, limit_state)
    if has_scaled_steps:
        deviations, values = distribution.getStandardDeviation(), score.getEvaluation()
        score.setGradient(ot.NonCenteredFiniteDifferenceGradient(deviations * 1e-5, values))
        score.setHessian(ot.CenteredFiniteDifferenceHessian(deviations * 1e-3, values))
    vector = ot.CompositeRandomVector(score, ot.RandomVector(distribution))
    solver = getattr(ot, solver_name)()
    solver.setStartingPoint(distribution.getMean())
    solver.setMaximumCallsNumber(100_000)
    solver.setMaximumIterationNumber(1000)
    kind = ot.SORM if is_sorm else ot.FORM
    algorithm = kind(solver, ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0))
    try:
        algorithm.run()
        result = algorithm.getResult()
        value = result.getEventProbabilityBreitung() if is_sorm else result.getEventProbability()
    except (TypeError, RuntimeError):
        return None
    return value, len(points)
