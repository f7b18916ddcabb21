"""Runs at a fixed seed, whose numbers `tests/fixtures/seeded_results.json` records.

It uses public names only, so it runs on any release. To record new cases, or a deliberate change
to a method's numbers, run this file and review the difference.
"""

import json
from pathlib import Path

import numpy as np
from scipy import stats

import rarecore as rc
from rarecore import models

RECORD = Path(__file__).parents[1] / "fixtures" / "seeded_results.json"
SEED = 1


def _first(x, t):
    return x[:, 0]


@rc.compiled
def _compiled_first(x, t, params):
    return x[0]


@rc.compiled
def _compiled_step(x, t, rng, params):
    return x[0] + rng.standard_normal()


def _path_cases(kind, step, score):
    chain = rc.MarkovChain(0.0, step)
    hitting = rc.HittingEvent(chain, score, 10.0, horizon=10)
    terminal = rc.TerminalEvent(chain, score, 10.0, horizon=10)
    diffusion = rc.HittingEvent(rc.Diffusion(0.0, -1.0, 1.0, 0.05), score, 3.0, horizon=2.0)
    quantile, density = rc.Quantile(probability=1e-3), rc.TailDensity(width=1.0)
    adaptive = rc.AdaptiveSplitting(particles=300)
    cases = {
        "monte_carlo": (hitting, rc.MonteCarlo(samples=20_000), None),
        "monte_carlo quantile": (hitting, rc.MonteCarlo(samples=20_000), quantile),
        "monte_carlo density": (diffusion, rc.MonteCarlo(samples=20_000), density),
        "splitting": (diffusion, rc.Splitting(particles=300, levels=[1, 2]), None),
        "splitting density": (hitting, rc.Splitting(particles=300, levels=[3, 6]), density),
        "adaptive_splitting": (diffusion, adaptive, None),
        "adaptive_splitting quantile": (hitting, adaptive, quantile),
        "adaptive_splitting samples": (
            hitting,
            rc.AdaptiveSplitting(particles=300, event_samples=5),
            None,
        ),
        "adaptive_splitting grid": (
            hitting,
            rc.AdaptiveSplitting(particles=300, importance="grid"),
            None,
        ),
        "weighted_splitting": (hitting, rc.WeightedSplitting(particles=300), None),
        "weighted_splitting levels": (
            terminal,
            rc.WeightedSplitting(particles=300, levels=[3, 6]),
            None,
        ),
        "weighted_redistribution": (terminal, rc.WeightedRedistribution(particles=300), None),
        "weighted_redistribution hitting": (
            hitting,
            rc.WeightedRedistribution(particles=300, alpha=1.0),
            None,
        ),
        "path_importance": (hitting, rc.PathImportance(samples=1000, pilot=100), None),
        "auto hitting": (hitting, rc.Auto(relative_error=0.1, event_samples=5), None),
        "auto terminal": (terminal, rc.Auto(relative_error=0.1), None),
        "auto quantile": (hitting, rc.Auto(), quantile),
    }
    if kind == "numpy":
        pde = rc.AdaptiveSplitting(particles=300, importance="pde")
        cases["adaptive_splitting pde"] = (diffusion, pde, None)
    return {f"{kind} paths: {name}": case for name, case in cases.items()}


def _vector_cases():
    total = rc.StaticEvent([stats.expon()] * 3, lambda x: x.sum(axis=1), 14.0)
    counts = rc.StaticEvent([stats.poisson(2)] * 3, lambda x: x.sum(axis=1), 18.0)
    inputs = rc.Density(lambda x: -0.5 * (x**2).sum(axis=1), bounds=[(-6, 6)] * 2)
    box = rc.StaticEvent(inputs, lambda x: x.sum(axis=1), 4.0, lipschitz=2)
    planes = rc.HalfSpaceUnion(rc.StandardNormal(3), np.eye(3), [4, 4, 5])
    payoff = rc.HalfSpaceUnion(planes.inputs, np.eye(3), [4, 4, 5], payoff=lambda x: x[:, 0])
    quantile, density = rc.Quantile(probability=1e-4), rc.TailDensity(width=1.0)
    subset = rc.SubsetSimulation(particles=500)
    projected = rc.ProjectedImportance(pilot=200, samples=1000)
    cases = {
        "monte_carlo": (total, rc.MonteCarlo(samples=100_000), None),
        "monte_carlo quantile": (total, rc.MonteCarlo(samples=100_000), quantile),
        "monte_carlo expectation": (models.asian_option(5), rc.MonteCarlo(samples=5000), None),
        "subset_simulation": (total, subset, None),
        "subset_simulation linear": (models.linear(20, 4.0), subset, None),
        "subset_simulation quantile": (total, subset, quantile),
        "subset_simulation density": (total, subset, density),
        "subset_simulation mass": (counts, subset, rc.TailMass()),
        "subset_simulation of a Density": (box, subset, None),
        "last_particle": (total, rc.LastParticle(particles=50), None),
        "aloe": (planes, rc.Aloe(samples=2000), None),
        "aloe payoff": (payoff, rc.Aloe(samples=2000), None),
        "aloe student": (models.polygon(12, df=5.0), rc.Aloe(samples=2000), None),
        "directional": (planes, rc.Directional(samples=2000), None),
        "aloe_splitting": (models.parabolas(), rc.AloeSplitting(particles=100), None),
        "projected_importance": (total, projected, None),
        "projected_importance expectation": (models.asian_option(5), projected, None),
        "projected_importance vmfn": (
            models.linear(10),
            rc.ProjectedImportance(pilot=200, samples=1000, covariance="vmfn", source="mcmc"),
            None,
        ),
        "lipschitz_bounds": (models.lipschitz_toy(), rc.LipschitzBounds(budget=20), None),
        "lipschitz_bounds of a Density": (box, rc.LipschitzBounds(budget=30, samples=1000), None),
        "form": (models.four_branch(), rc.Form(), None),
        "sorm": (total, rc.Sorm(), None),
        "line_sampling": (total, rc.LineSampling(), None),
        "auto": (total, rc.Auto(), None),
        "auto regions": (models.four_branch(margin=2), rc.Auto(), None),
        "auto quantile": (models.linear(5), rc.Auto(), quantile),
        "auto density": (total, rc.Auto(), density),
        "auto expectation": (models.banana(3), rc.Auto(relative_error=0.2), None),
        "auto half-spaces": (payoff, rc.Auto(), None),
        "auto union": (models.parabolas(), rc.Auto(), None),
        "auto of a Density": (box, rc.Auto(relative_error=0.1), None),
    }
    return {f"vectors: {name}": case for name, case in cases.items()}


def _jump_cases():
    queue = rc.JumpProcess(0, [1, -1], lambda x, t: np.column_stack([0.3 + 0 * t, x[:, 0] > 0]))
    hitting = rc.HittingEvent(queue, _first, 10, horizon=20.0)
    cases = {
        "adaptive_splitting": (hitting, rc.AdaptiveSplitting(particles=300), None),
        "path_importance": (hitting, rc.PathImportance(samples=500), None),
        "auto mean time": (rc.MeanHittingTime(queue, _first, 10), rc.Auto(), None),
        "auto share": (rc.LongRunShare(queue, _first, 10), rc.Auto(), None),
    }
    return {f"jumps: {name}": case for name, case in cases.items()}


CASES = {
    **_vector_cases(),
    **_path_cases("numpy", lambda x, t, rng: x + rng.standard_normal(x.shape), _first),
    **_path_cases("compiled", _compiled_step, _compiled_first),
    **_jump_cases(),
}


def numbers_of(name):
    """The case's numbers. JSON has no NaN, so a missing standard error is None."""
    problem, method, target = CASES[name]
    result = rc.estimate(problem, method, target=target, rng=SEED)
    return {
        "estimate": result.estimate,
        "std_error": None if np.isnan(result.std_error) else result.std_error,
        "evaluations": int(result.evaluations),
    }


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(numbers_of(name))}" for name in CASES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
