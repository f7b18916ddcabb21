"""Systems of parts: reference values, the cost of unlike units, flat parts, and the shares' errors.

`drawn.py system` calibrates `auto` on systems that are drawn at random.
"""

import math
import sys
import warnings

import numpy as np
from _drawn_exact import beyond, rotation
from _drawn_systems import probability
from _report import aim, finish, verdict
from scipy import special, stats

import rarecore as rc

AUTO = rc.Auto(relative_error=0.02, max_evaluations=20_000_000)


def check(name, event, truth, runs=3, may_warn=False, method=AUTO):
    """Hold a few runs of `auto` against the truth."""
    for seed in range(runs):
        result = rc.estimate(event, method, rng=seed)
        distance = (result.estimate - truth) / result.std_error
        names = [warning.name.lower() for warning in result.warnings]
        verdict(
            f"{name}: {result.estimate / truth:.3f} of the truth, error {result.relative_error:.1%}"
            f", {distance:+.1f} standard errors, {result.evaluations:.2g} calls {names or ''}",
            may_warn if names else abs(distance) <= 4,
        )


def references():
    """k of 5 correlated normals pass a limit."""
    for correlation, needed, limit, truth in ((0.25, 3, 4, 2.947790e-9), (0.5, 5, 3, 1.899168e-6)):
        covariance = correlation + (1 - correlation) * np.eye(5)
        inputs = stats.multivariate_normal(np.zeros(5), covariance)
        event = rc.SystemEvent(inputs, lambda x: x, limit, at_least=needed)
        check(f"{needed} of 5", event, truth, runs=5)


def units():
    """Twenty parts in series cost no more in unlike units than in equal ones."""

    def series(scales):
        scores = [lambda x, i=i: scales[i] * x[:, i] for i in range(20)]
        return rc.SystemEvent(rc.StandardNormal(20), scores, 4.5 * scales)

    truth = -math.expm1(20 * special.log_ndtr(4.5))
    for method in (AUTO, rc.SubsetSimulation()):
        calls = []
        for scales in (np.ones(20), np.geomspace(1e-3, 1e6, 20)):
            results = [rc.estimate(series(scales), method, rng=seed) for seed in range(3)]
            calls.append(np.mean([result.evaluations for result in results]))
            ratios = ", ".join(f"{result.estimate / truth:.3f}" for result in results)
            print(f"{method.name}, scales to {scales[-1]:g}: {calls[-1]:.3g} calls; {ratios}")
        aim(f"{method.name}, calls in unlike units over equal ones", calls[1] / calls[0], 2)


def flat():
    """A quarter of the risk lies in a cut set with parts that only pass or fail, in 30 inputs."""
    axes = rotation(np.random.default_rng(0), 30)
    for own_limits, n_flat in (([4, 4], 1), ([4, 3, 3], 1), ([3, 3, 3], 3), ([2] * 6, 6)):
        hidden = beyond(np.array(own_limits)).prod()
        limits = np.array([*own_limits, -special.ndtri(3 * hidden)])
        is_flat = np.arange(len(limits)) < n_flat

        def scores(x, limits=limits, is_flat=is_flat):
            normals = x @ axes[:, : len(limits)]
            return np.where(is_flat, normals >= limits, normals)

        cut_sets = [range(len(own_limits)), [len(own_limits)]]
        thresholds = np.where(is_flat, 1, limits)
        event = rc.SystemEvent(rc.StandardNormal(30), scores, thresholds, cut_sets=cut_sets)
        check(f"{n_flat} flat of {len(own_limits)}", event, 4 * hidden - 3 * hidden**2)


def large():
    """Systems with too many cut sets for a search in each."""
    method = rc.Auto(max_evaluations=2_000_000)
    for count, needed, limit in ((30, 2, 4.0), (12, 5, 2.5)):
        event = rc.SystemEvent(rc.StandardNormal(count), lambda x: x, limit, at_least=needed)
        truth = probability(np.full(count, limit), np.zeros(count), at_least=needed)
        check(f"{needed} of {count}", event, truth, runs=1, may_warn=True, method=method)


def shares():
    """The share of intervals of 1.96 standard errors that cover, on 2 of 3 independent parts."""
    limits = np.array([2.5, 3.0, 3.3])
    chances = beyond(limits)
    all_three = chances.prod()
    only_pairs = all_three / chances[::-1] - all_three  # Without part 2, 1 and 0 in turn
    total = only_pairs.sum() + all_three
    truths = {"part": 1 - only_pairs[::-1] / total, "cut_set": (only_pairs + all_three / 3) / total}
    event = rc.SystemEvent(rc.StandardNormal(3), lambda x: x, limits, at_least=2)
    for method in (
        rc.Auto(),
        rc.SubsetSimulation(),
        rc.AloeSplitting(),
        rc.ProjectedImportance(),
    ):
        results = [rc.estimate(event, method, rng=seed) for seed in range(60)]
        tables = [result.tables["system"] for result in results if not result.warnings]
        coverage = np.mean(
            [
                abs(table[f"{kind}_share"] - truth) <= 1.96 * table[f"{kind}_share_error"]
                for table in tables
                for kind, truth in truths.items()
            ]
        )
        line = f"{method.name}, {len(tables)} runs with no warning: {coverage:.1%} of shares cover"
        verdict(f"{line} (at least 90%)", coverage >= 0.9)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rarecore")
    parts = {part.__name__: part for part in (references, units, flat, large, shares)}
    for name in sys.argv[1:] or parts:
        parts[name]()
    finish()
