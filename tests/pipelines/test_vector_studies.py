"""Random vectors and unions, from study files."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from studies import run_everywhere, write

import rarecore as rc
from pipelines import run_study
from pipelines.dry_run import try_plan
from pipelines.study.planner import plan_study

MODELS = """
    import numpy as np
    from scipy import stats
    import rarecore as rc

    def corner(factor: float = 1.0, depth: float = 2.5):
        truth = factor * stats.norm.pdf(depth) * stats.norm.cdf(depth)
        return rc.HalfSpaceUnion(
            [stats.norm()] * 2, np.eye(2), depth, payoff=lambda x: factor * x[:, 0], reference=truth
        )

    def loads(kind: str):
        laws = [stats.gamma(2), stats.poisson(3)]
        density = rc.Density(lambda x: -x.sum(axis=1), bounds=[(0, np.inf)] * 2)
        return rc.StaticEvent(laws if kind == "laws" else density, lambda x: x.sum(axis=1), 8)
"""

EVERY_METHOD = """
    seed = 1
    replicates = 2
    [model]
    use = "polygon"
    sides = 5
    radius = 3.5
    [methods.monte_carlo]
    [methods.subset_simulation]
    [methods.last_particle]
    particles = 17000
    kill = 8500
    moves = 3
    [methods.aloe]
    [methods.directional]
    [methods.aloe_splitting]
    [sweep]
    "method.event_samples" = [7]
"""


@pytest.mark.slow
def test_every_method_fans_out_to_the_same_bits(tmp_path, scheduler):
    study = write(tmp_path / "study.toml", EVERY_METHOD)
    assert try_plan(plan_study(study)).evaluations > 0
    tree = run_everywhere(study, scheduler)
    summary = tree["summary"].to_dataset()
    assert (abs(summary["relative_bias"]) < 4 * summary["relative_error"]).all()
    assert np.allclose(tree["union"]["risk_share"].sum("event"), 1)
    assert np.allclose(tree["union"]["union_bound"], 5 * stats.norm.sf(3.5), 1e-9, 0)
    assert tree["event_samples"]["sample_input"].shape[-2:] == (7, 2)


@pytest.mark.slow
def test_a_users_inputs_travel_and_get_the_default_method(tmp_path, scheduler):
    write(tmp_path / "own.py", MODELS)
    text = 'seed = 1\n[model]\nuse = "own.py:loads"\n[sweep]\nkind = ["laws", "density"]'
    tree = run_everywhere(write(tmp_path / "study.toml", text), scheduler)
    assert tree["method"].values.tolist() == ["auto"]
    assert tree["auto"]["chosen_method"].values[0, 1, 0] == "subset_simulation"


def test_a_payoffs_summary_may_be_huge_negative_or_tiny(tmp_path):
    write(tmp_path / "own.py", MODELS)
    text = 'seed = 1\nreplicates = 12\n[model]\nuse = "own.py:corner"\n[methods.aloe]\n'
    study = write(tmp_path / "study.toml", text + "[sweep]\nfactor = [-1e-200, -5, 1e9]")
    summary = run_study(study, tmp_path / "out", workers=0).summary
    assert (abs(summary["relative_bias"]) < 4 * summary["relative_error"]).all()
    assert (summary["relative_error"] < 0.01).all()
    assert ((summary["ci_low"] < summary["mean"]) & (summary["mean"] < summary["ci_high"])).all()
    assert (xr.open_zarr(tmp_path / "out")["status"] == 1).all()


@pytest.mark.parametrize(("asked", "of_one_run"), [(0.1, 0.05), (0.002, 0.01)])
def test_auto_follows_its_studys_precision_and_is_gauged_by_a_whole_run(
    tmp_path, asked, of_one_run
):
    text = f'relative_error = {asked}\n[model]\nuse = "four_branch"'
    plan = plan_study(write(tmp_path / "study.toml", text))
    assert plan.cases[0].method.relative_error == pytest.approx(of_one_run)
    cost = try_plan(plan)
    spent = rc.estimate(rc.models.four_branch(), plan.cases[0].method, rng=0).evaluations
    assert cost.runs < 100
    assert 1 / 2 < cost.evaluations / cost.runs / spent < 2


def test_a_nearly_certain_point_is_noted(tmp_path, caplog):
    text = '[model]\nuse = "linear"\n[methods.monte_carlo]\nsamples = 2000\n[sweep]\n'
    study = write(tmp_path / "study.toml", "seed = 1\n" + text + "threshold = [0, -5]")
    assert not run_study(study, tmp_path / "out", workers=0).summary["warnings"].any()
    assert "monte_carlo at threshold=-5, the event is nearly certain" in caplog.text
    assert "below=True" in caplog.text
