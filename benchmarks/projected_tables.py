"""Projected importance sampling beside tables 2 to 7 of El Masri et al. (2024)."""

import math
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from _report import finish, target

import rarecore as rc
from rarecore import models

RUNS = 200
banana = runpy.run_path(str(Path(__file__).parents[1] / "examples/banana_sampler.py"))["sample"]

# The true value and its error, the source, then the paper's D' and deviation by column.
COLUMNS = ("optimal", "mean", "full", "known directions", "known covariance", "vmfn")
NONE = math.nan
TABLES = {
    "2": (models.linear(), 1.349898e-3, 0, "rejection"),
    "3": (models.quadratic(), 1.508610e-3, 0, "rejection"),
    "4": (models.banana(), 1.0, 0, banana),
    "5": (models.portfolio_loss(), 1.824160e-3, 0, "rejection"),
    "6": (models.asian_option(), 1.877e-2, 1e-3, None),
    "7": (models.linear(), 1.349898e-3, 0, "mcmc"),
}
PAPER = {
    "2": [(97.7, 5.8), (97.5, 5.2), (111.9, 149), (97.4, 3.5), (97.3, 2.7), (NONE, 4.5)],
    "3": [(90.4, 7), (96.8, 34), (103.6, 396), (89.7, 3.6), (89.1, 3.5), (NONE, 31.9)],
    "4": [(96.8, 16.6), (106.8, 36), (110.8, 593), (96.2, 6.7), (96.2, 8.6), (NONE, NONE)],
    "5": [(108, 18), (107.7, 8.8), (122.5, 370), (107.6, 7.6), (107.3, 6.5), (NONE, 6.5)],
    "6": [(99.5, 19.1), (98.5, 3), (127.9, 559), (98.3, 3.1), (98.3, 2.2), (NONE, NONE)],
    "7": [(100.6, 39.9), (98.6, 97.6), (445.7, 100), (97.4, 19.1), (97.3, 24.2), (NONE, 41.3)],
}


def optimal_density(problem, narrow: list[int]):
    """Its covariance and a sampler, from a large weighted sample of a shifted, pinched normal."""
    rng = np.random.default_rng(0)
    mean = rc.estimate(problem, rc.ProjectedImportance(), rng=0).tables["proposal"]["proposal_mean"]
    points, weights = [], []
    for _ in range(100):
        noise = rng.standard_normal((10_000, len(mean)))
        x = mean + noise
        x[:, narrow] = 0.2 * noise[:, narrow]
        is_event = isinstance(problem, rc.StaticEvent)
        worth = problem.score(x) >= problem.threshold if is_event else problem.integrand(x)
        weight = worth * np.exp((noise**2 - x**2).sum(axis=1) / 2)
        points.append(x[weight > 0].astype(np.float32))
        weights.append(weight[weight > 0])
    points, weights = np.concatenate(points), np.concatenate(weights)
    ends = weights.cumsum() / weights.sum()

    def sample(n, rng):
        return points[np.searchsorted(ends, rng.random(n))]

    return np.cov(sample(300_000, rng).T), sample


def compare(table: str) -> None:
    problem, *_, source = TABLES[table]
    if source is banana:
        true, pooled = np.diag([0.0025, 9, *[1] * 98]), banana
    else:
        true, pooled = optimal_density(problem, [1, 2] if table == "3" else [])
    variances, vectors = np.linalg.eigh(true)
    known = vectors.T[np.argsort(np.log(variances) - variances)][: 2 if table in "34" else 1]
    options = {"known directions": {"directions": known}, "known covariance": {"covariance": true}}
    for column, paper in zip(COLUMNS, PAPER[table], strict=True):
        judged = column in ("optimal", "mean")
        method = rc.ProjectedImportance(
            pilot=1000 if source == "mcmc" else 500,
            samples=2000,
            source=source if source and (judged or source == "mcmc") else pooled,
            defensive=0,
            true_covariance=true,
            **options.get(column, {"covariance": column}),
        )
        judge(f"table {table}, {column}", table, method, *paper, judged)
        if column in ("optimal", "mean", "full"):  # The pool spares the cost of rejection.
            method = replace(method, defensive=0.25, source=source if table == "7" else pooled)
            judge(f"table {table}, {column}, defended", table, method, *paper, judged)


def judge(name, table, method, divergence, deviation, judged) -> None:
    problem, truth, truth_error, _ = TABLES[table]
    results = [rc.estimate(problem, method, rng=seed) for seed in range(RUNS)]
    ratios = np.array([result.estimate / truth for result in results])
    found = np.mean([r.tables["proposal"].get("partial_divergence", NONE) for r in results])
    quiet = np.array([not result.warnings for result in results])
    missed = np.array([not r.interval()[0] < truth < r.interval()[1] for r in results])
    # Heavy tails let a run or two decide a deviation, the paper's as well.
    error, trimmed = ratios.std(ddof=1) / math.sqrt(RUNS), np.sort(ratios)[:-2].std()
    print(
        f"{name}: {ratios.mean():.3f} ± {error:.3f} of the truth; D' {found:.1f} ({divergence}); "
        f"one run {ratios.std():.1%}, or {trimmed:.1%} without the highest two ({deviation}%); "
        f"{1 - quiet.mean():.0%} warned, {(quiet & missed).mean():.0%} missed without a warning"
    )
    if method.covariance == "full" and not method.defensive:
        target(f"{name}: share that misses without a warning", (quiet & missed).mean(), 0.1)
    if judged:
        target(f"{name}: D' off by", abs(found - divergence), 1)
        if method.defensive:  # Otherwise the variance is infinite, and `error` no standard error.
            distance = abs(ratios.mean() - 1) / math.hypot(error, truth_error)
            target(f"{name}: standard errors", distance, 4)


for chosen in sys.argv[1:] or TABLES:
    compare(chosen)
finish()
