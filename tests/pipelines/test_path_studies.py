"""Targets, shared tables, users' weights and event samples, from study files."""

import numpy as np
import pytest
from scipy import stats
from studies import WALK_MODEL, run_everywhere, walk_study, write

import rarecore as rc
import storage
from pipelines import run_study
from pipelines.dry_run import try_plan
from pipelines.report.data import Results
from pipelines.report.notices import notices
from pipelines.report.tables import estimates
from pipelines.results.text import remarks
from pipelines.study.planner import plan_study

EVERYTHING = """
    seed = 1
    replicates = 3
    [model]
    use = "drifted_brownian"
    dt = 0.05
    horizon = 2
    [methods.pde]
    use = "adaptive_splitting"
    importance = "pde"
    particles = 9000
    event_samples = 4
    [methods.grid]
    use = "weighted_redistribution"
    importance = "grid"
    every = 10
    particles = 500
    [methods.weighted_splitting]
    importance = "score"
    weight = "favour.py:early"
    particles = 500
    [sweep]
    threshold = [3, 5]
"""

QUANTILES = """
    seed = 1
    replicates = {replicates}
    [model]
    use = "gaussian_walk"
    [target]
    quantity = "quantile"
    [methods.adaptive_splitting]
    particles = 1000
    [sweep]
    probability = [0.9, 1e-8]
"""


@pytest.mark.filterwarnings("error::UserWarning", "ignore:rarecore")
@pytest.mark.slow
def test_every_table_lands_in_the_store_with_the_same_bits(tmp_path, scheduler):
    write(tmp_path / "favour.py", "def early(x, t): return (1 + t) ** -0.1")
    study = write(tmp_path / "study.toml", EVERYTHING)
    tree = run_everywhere(study, scheduler)
    paid = (tree["preparation"]["evaluations"] > 0).sum("threshold")
    assert paid.values.tolist() == [[2, 0, 0], [2, 0, 0], [0, 0, 0]]
    ends = tree["tail"]["exceedance"].sel({"method": "weighted_splitting"}).min("tail_point")
    assert np.allclose(ends / tree["estimate"].sel({"method": "weighted_splitting"}), 1)
    paths = tree["event_samples"]["path_state"].sel({"method": "pde", "threshold": 5})
    assert (paths.max(["path_point", "coordinate"]) > 4.8).all()
    assert (tree["tuning"]["chosen_alpha"].sel({"method": "grid"}) > 0).all()
    assert try_plan(plan_study(study)).evaluations > 0

    write(tmp_path / "favour.py", "def early(x, t): return (1 + t) ** -0.2")
    with pytest.raises(rc.InputError, match=r"favour\.py has changed"):
        run_study(study, tmp_path / "here", workers=0)


@pytest.mark.parametrize("replicates", [2, 12])
def test_quantiles_of_either_sign_are_swept_and_summarised(tmp_path, replicates):
    study = write(tmp_path / "study.toml", QUANTILES.format(replicates=replicates))
    summary = run_study(study, tmp_path / "out", workers=0).summary.squeeze("method")
    truth = 15**0.5 * stats.norm.isf([0.9, 1e-8])
    assert (np.abs(summary["mean"] - truth) <= 4 * summary["std_error"]).all()
    assert (summary["ci_high"] - summary["ci_low"] < 0.8).all()
    assert (summary["replicates"] == replicates).all()
    assert "reference" not in summary


@pytest.mark.slow
def test_quantiles_have_the_same_bits_everywhere(tmp_path, scheduler):
    tree = run_everywhere(write(tmp_path / "study.toml", QUANTILES.format(replicates=1)), scheduler)
    assert (tree["status"] == 1).all()


def test_a_density_above_one_keeps_its_interval(tmp_path):
    text = 'replicates = 10\nseed = 1\n[model]\nuse = "walk.py:build"\nthreshold = 0.001\n'
    text += '[target]\nquantity = "density"\nwidth = 0.001\n[methods.monte_carlo]\nsamples = 1000'
    study = walk_study(tmp_path, text, WALK_MODEL.replace("x + rng", "x + 0.001 * rng"))
    summary = run_study(study, tmp_path / "out", workers=0).summary
    assert summary["ci_high"].item() > summary["mean"].item() > summary["ci_low"].item() > 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[target]\nprobability = 0.1", r"\[target\]: add the key quantity"),
        ('[target]\nquantity = "quantil"', "Did you mean 'quantile'"),
        ('[target]\nquantity = "quantile"', "needs the option 'probability'"),
        ('[target]\nquantity = "mass"\nwidth = 1', "no option 'width'"),
        ('[methods.weighted_splitting]\nweight = "early"', "my_model.py:weight"),
        ('[methods.weighted_splitting]\nweight = "none.py:f"', "does not exist"),
        ('[methods.adaptive_splitting]\nimportance = "pde"', "needs a Diffusion"),
    ],
)
def test_bad_studies(tmp_path, text, message):
    with pytest.raises(rc.InputError, match=message):
        plan_study(write(tmp_path / "study.toml", f'[model]\nuse = "gaussian_walk"\n{text}'))


COARSE_STEPS = """
    seed = 1
    replicates = 2
    [model]
    use = "walk.py:build"
    [methods.auto]
    [sweep]
    dt = [0.1, 0.004]
"""

REVERTING_MODEL = """
    import rarecore as rc

    def build(dt):
        process = rc.Diffusion(0.0, lambda x, t: -15 * x, 1.0, dt)
        return rc.TerminalEvent(process, lambda x, t: x[:, 0], 0.2, horizon=0.5)
"""


def test_a_coarse_step_is_shown_with_the_step_to_try(tmp_path, scheduler):
    study, store = walk_study(tmp_path, COARSE_STEPS, REVERTING_MODEL), tmp_path / "here"
    steps = run_everywhere(study, scheduler)["auto/suggested_dt"].squeeze("method")
    assert steps.sel(dt=0.004).isnull().all()
    step = f"dt={steps.sel(dt=0.1).min(skipna=False).item():g}"
    with pytest.warns(UserWarning, match=step):
        rows = run_study(study, store, workers=0).rows
    assert list(map(remarks, rows)) == [f"coarse_step, try {step}", ""]
    with pytest.warns(UserWarning, match=step):
        storage.open_store(store)
    results = Results.open(store)
    assert any(step in place for notice in notices(results) for place in notice.places)
    assert any(step in cells[-1] for _, cells in estimates(results).rows)
