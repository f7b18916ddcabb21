"""Studies that ask for a relative error."""

import math
import shutil

import numpy as np
import pytest
import xarray as xr
from studies import WALK_MODEL, assert_same_bits, snapshot, walk_study
from typer.testing import CliRunner

from flows.cli import app
from pipelines import run_study
from pipelines.dry_run import try_plan
from pipelines.results.rows import pending_runs
from pipelines.study.planner import plan_study
from rarecore import Caution, InputError
from storage import Status, open_store
from storage.writer import Writer

MODEL = """
    import os
    import rarecore as rc
    from scipy import stats

    def score(x):
        if "BROKEN_MODEL" in os.environ:
            raise ValueError("no licence")
        return x[:, 0]

    def build(threshold: float = 1.0):
        reference = stats.norm.sf(threshold)
        return rc.StaticEvent([stats.norm()], score, threshold, lipschitz=1, reference=reference)
"""
STUDY = """
    seed = 1
    relative_error = 0.05
    [model]
    use = "walk.py:build"
    [methods.monte_carlo]
    samples = 1000
    [sweep]
    threshold = [0, 2]
"""


def run(folder, text=STUDY, model=MODEL, out="out", **keywords):
    """The result, and how many runs it took."""
    seen = []
    study = walk_study(folder, text, model)
    result = run_study(
        study, folder / out, workers=0, progress=lambda *both: seen.append(both), **keywords
    )
    assert seen[-1][0] == seen[-1][1]
    return result, seen[-1][0] - seen[0][0]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    run(folder)
    return folder / "out"


def test_each_point_gets_what_it_needs_and_the_rest_is_unused(whole):
    tree = open_store(whole).load()
    summary, status = tree["summary"], tree["status"].values[0]
    few, many = summary["replicates"].values[0]
    assert few < 10 < many == status.shape[1]
    assert status[0].tolist() == [Status.DONE] * few + [Status.UNUSED] * (many - few)
    assert pending_runs(tree) == 0
    assert (summary["relative_error"] <= 0.05).all()
    assert not summary["warnings"].any()
    assert (abs(summary["relative_bias"]) < 4 * summary["relative_bias_error"]).all()
    assert np.allclose(summary["mean"] / tree["estimate"].mean("replicate"), 1, rtol=1e-12)
    assert not np.array_equal(tree["pilots/estimate"][0, 1, :4], tree["estimate"][0, 1, :4])
    # Few runs go by their own bars, so that plain Monte Carlo loses just its pilots' share.
    pilots = int((tree["pilots/status"][0, 0] == Status.DONE).sum())
    assert math.isclose(summary["monte_carlo_gain"][0, 0], few / (few + pilots), rel_tol=0.01)
    assert not (whole / ".work").exists()


def test_the_command_names_the_precision_and_shows_nothing_pending(whole):
    checked = CliRunner().invoke(app, ["check", str(whole.with_name("study.toml"))]).output
    assert "2 points, each to a relative error of 0.05 in at most 1,000 replicates" in checked
    assert "runs, pilots included" in checked
    shown = CliRunner().invoke(app, ["show", str(whole)]).output
    assert "monte_carlo" in shown
    assert "pending" not in shown


@pytest.mark.slow
def test_the_bits_are_the_same_on_a_cluster(tmp_path, whole, scheduler):
    run_study(walk_study(tmp_path, STUDY, MODEL), tmp_path / "out", scheduler=scheduler)
    assert_same_bits(tmp_path / "out", whole)


def test_interruptions_repeat_nothing_and_change_nothing(tmp_path, whole):
    study, starts = walk_study(tmp_path, STUDY.replace("seed = 1", ""), MODEL), []
    for stop in (3, 30):

        def interrupt(ended, total, stop=stop):
            starts.append(ended)
            if ended >= stop:
                raise KeyboardInterrupt

        reached = starts[-1] if starts else 0
        starts.clear()
        with pytest.raises(KeyboardInterrupt):
            run_study(study, tmp_path / "out", workers=0, seed=1, progress=interrupt)
        assert starts[0] == reached
        assert pending_runs(open_store(tmp_path / "out"))
    run(tmp_path)
    assert_same_bits(tmp_path / "out", whole)


@pytest.mark.slow
def test_a_failed_pilot_and_a_death_while_widening_lose_nothing(tmp_path, whole, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("BROKEN_MODEL", "1")
        result, _ = run(tmp_path)
    assert len(result.failures) == 2
    assert "1 of 1 runs failed. A pilot failed: " in result.failures[0]
    assert "no licence" in result.failures[0]
    assert pending_runs(open_store(tmp_path / "out")) == 0
    consolidate = Writer._consolidate

    def die(writer, attributes=None):
        if attributes and attributes["study"]["replicates"] > 16:
            raise KeyboardInterrupt
        consolidate(writer, attributes)

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "_consolidate", die)
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path)
    run(tmp_path)
    assert_same_bits(tmp_path / "out", whole)


@pytest.mark.slow
def test_a_smaller_error_more_values_and_a_higher_limit_extend_a_store(tmp_path, whole):
    run(tmp_path, STUDY.replace("0.05", "0.2").replace("[0, 2]", "[0]"))
    result, _ = run(tmp_path, "max_replicates = 3\n" + STUDY)
    assert result.summary["warnings"].values.tolist() == [[0, Caution.IMPRECISE.bit]]
    assert result.summary["replicates"][0, 1] == 3
    run(tmp_path)
    assert_same_bits(tmp_path / "out", whole)
    assert run(tmp_path, STUDY.replace("0.05", "0.2"))[1] == 0


def test_the_option_replicates_overrules_it(tmp_path, whole):
    shutil.copytree(whole, tmp_path / "out")
    few, many = open_store(whole)["summary/replicates"].values[0]
    result, count = run(tmp_path, replicates=12)
    assert (result.summary["replicates"].values.tolist(), count) == ([[12, many]], 12 - few)
    assert run(tmp_path)[0].summary["replicates"][0, 0] == 12
    before = snapshot(tmp_path / "out")
    with pytest.raises(InputError, match="Lower relative_error"):
        run(tmp_path, add_replicates=1)
    assert snapshot(tmp_path / "out") == before


def test_bounds_run_once_and_are_judged_by_their_gap(tmp_path):
    text = STUDY.replace("monte_carlo]\n    samples = 1000", "lipschitz_bounds]\nbudget = 3")
    model = MODEL.replace("[stats.norm()]", "[stats.uniform(-3, 6)]")
    for budget, is_short in (("3", True), ("40", False)):
        result, count = run(tmp_path, text.replace("= 3", f"= {budget}"), model)
        assert count == 2
        assert bool(result.summary["warnings"][0, 1] & Caution.IMPRECISE.bit) == is_short


def test_a_quantile_is_made_precise_or_given_up_at_once(tmp_path):
    text = STUDY.replace("threshold = [0, 2]", "probability = [0.3, 1e-9]")
    summary = run(tmp_path, text + "[target]\nquantity = 'quantile'")[0].summary.squeeze()
    assert summary["relative_error"][0] <= 0.05
    assert abs(summary["mean"][0] - 0.5244) < 4 * summary["std_error"][0]
    assert summary["replicates"][1] == 2
    assert summary["warnings"][1] & Caution.IMPRECISE.bit
    assert summary["monte_carlo_gain"].isnull().all()


def test_check_gauges_the_runs(tmp_path, whole):
    tree = open_store(whole)
    made = int(tree["evaluations"].sum() + tree["pilots/evaluations"].sum())
    cost = try_plan(plan_study(walk_study(tmp_path, STUDY, MODEL)))
    assert 1 / 3 < cost.evaluations / made < 3
    assert math.isclose(cost.runs, cost.evaluations / 1000)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("relative_error = 0.1\nreplicates = 3", "Remove one"),
        ("max_replicates = 3", "Add relative_error"),
        ("relative_error = 5", "above 0 and below 1"),
        ("relative_error = 0.1\nmax_replicates = 0", "max_replicates must be"),
        ("relative_error = 0.1\nmax_replicates = 1e7", "lower max_replicates"),
    ],
)
def test_bad_keys_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        plan_study(walk_study(tmp_path, STUDY.replace("relative_error = 0.05", keys), MODEL))


def test_the_gain_on_paths_counts_a_plain_path_by_its_steps(tmp_path):
    text = STUDY.replace("relative_error = 0.05", "").replace("[0, 2]", "[2, 15]")
    text += "[methods.adaptive_splitting]\nparticles = 1000"
    run(tmp_path, text, WALK_MODEL)
    gain = run(tmp_path, text, WALK_MODEL, replicates=2)[0].summary["monte_carlo_gain"].values
    steps = xr.open_zarr(tmp_path / "out", group="plain_paths")["evaluations"].values[1, :, 0]
    assert steps[0] < 8 < steps[1] == 10
    assert math.isclose(gain[0, 0], 1, rel_tol=0.05)
    assert gain[1, 1] > 100


def test_the_gain_on_a_union_counts_each_score(tmp_path):
    model = MODEL[: MODEL.index("return rc.")] + (
        "return rc.UnionEvent([stats.norm()], [score, lambda x: -x[:, 0]], 1 + threshold / 4)"
    )
    gain = run(tmp_path, STUDY, model, replicates=1)[0].summary["monte_carlo_gain"]
    evaluations = open_store(tmp_path / "out")["evaluations"][..., 0]
    assert np.allclose(gain * evaluations / 2000, 1)
