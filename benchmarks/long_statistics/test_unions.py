"""The methods for unions, on a real grid and over many runs."""

import runpy

import numpy as np
from harness import ROOT, assert_agrees, replicates

import rarecore as rc
from rarecore import models


def test_aloe_splitting_and_its_error_bar():
    results = replicates(models.parabolas(), rc.AloeSplitting(particles=100, moves=10), 30)
    assert_agrees(results, 1.622890e-4, cap=0.03)
    spread = np.std([result.estimate for result in results], ddof=1)
    assert 0.65 < np.mean([result.std_error for result in results]) / spread < 1.5
    polygon = models.polygon(sides=6)
    assert_agrees(rc.estimate(polygon, rc.AloeSplitting(), rng=0), 5.917190e-9, cap=0.15)


def test_the_european_grid(capsys):
    example = runpy.run_path(str(ROOT / "examples" / "power_grid.py"))
    for divisor, truth in ((7, 6.138e-8), (6, 1.332e-13)):
        grid = example["build"](divisor=divisor)
        assert grid.normals.shape == (3420, 673)
        result = rc.estimate(grid, rc.Aloe(samples=10_000), rng=0)
        assert_agrees(result, truth, cap=0.0025, truth_error=3e-4)
    example["main"]()
    assert capsys.readouterr().out.count("of the risk") >= 2
