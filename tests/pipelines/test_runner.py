import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from studies import WALK_MODEL, WALK_STUDY, assert_same_bits, walk_study, write

from pipelines import run_study
from pipelines.study.planner import plan_study

LARGE = """
    seed = 5
    replicates = 2
    [model]
    use = "{use}"
    [methods.adaptive_splitting]
    particles = 20_000
    [methods.fixed]
    use = "splitting"
    levels = [2, 3]
    particles = 20_000
    [methods.monte_carlo]
    samples = 40_000
    [sweep]
    {axis} = [4, 6]
"""


@pytest.mark.parametrize(
    ("use", "axis"), [("walk.py:build", "threshold"), ("tandem_queue", "capacity")]
)
@pytest.mark.slow
def test_the_same_bits_on_any_workers_with_either_fan_out(tmp_path, scheduler, use, axis):
    study = walk_study(tmp_path, LARGE.format(use=use, axis=axis))
    assert not run_study(study, tmp_path / "here", workers=0).failures
    ways = {
        "replicates": {"scheduler": scheduler, "fan_out": "replicates"},
        "batches": {"scheduler": scheduler, "fan_out": "batches"},
    }
    if use == "walk.py:build":  # A cluster of its own takes seconds to start.
        ways["one"] = {"workers": 1}
    for name, way in ways.items():
        run_study(study, tmp_path / name, **way)
        assert_same_bits(tmp_path / "here", tmp_path / name)
    estimates = xr.open_zarr(tmp_path / "here")["estimate"].sel({"method": "fixed"}).values
    assert len(np.unique(estimates)) == estimates.size == 4


def test_more_replicates_and_values_leave_the_numbers_as_they_were(tmp_path):
    run_study(walk_study(tmp_path), tmp_path / "small", workers=0)
    longer = WALK_STUDY.replace("[6, 9]", "[9.0, 7, 6.0]").replace(
        "replicates = 3", "replicates = 5"
    )
    run_study(walk_study(tmp_path, longer), tmp_path / "large", workers=0)
    small, large = (xr.open_zarr(tmp_path / name)["estimate"] for name in ("small", "large"))
    xr.testing.assert_equal(small, large.sel(threshold=[6, 9], replicate=[0, 1, 2]))


def test_an_interrupted_study_keeps_its_results_and_its_drawn_seed(tmp_path):
    study = walk_study(tmp_path, WALK_STUDY.replace("seed = 3", ""))

    def interrupt(ended, total):
        if ended == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(study, tmp_path / "out", workers=0, progress=interrupt)
    seen = []
    run_study(study, tmp_path / "out", workers=0, progress=lambda ended, total: seen.append(ended))
    assert seen == [4, 5, 6]
    seed = xr.open_zarr(tmp_path / "out").attrs["seed"]
    again = walk_study(tmp_path, WALK_STUDY.replace("seed = 3", f"seed = {seed}"))
    run_study(again, tmp_path / "whole", workers=0)
    assert_same_bits(tmp_path / "out", tmp_path / "whole")


@pytest.mark.parametrize("fan_out", ["replicates", "batches"])
def test_a_point_that_fails_leaves_the_others(tmp_path, scheduler, fan_out):
    model = WALK_MODEL.replace("x[:, 0], threshold", "x[:, int(threshold == 9)], threshold")
    study = walk_study(tmp_path, model=model)
    result = run_study(study, tmp_path / "out", scheduler=scheduler, fan_out=fan_out)
    assert xr.open_zarr(result.store)["status"].values.tolist() == [[[1, 1, 1], [3, 3, 3]]]
    (line,) = result.failures
    assert "threshold=9.0: 3 of 3 runs failed. IndexError" in line
    assert "walk.py, line 6" in line


def test_a_store_without_one_result_gives_way_to_the_corrected_model(tmp_path):
    broken = walk_study(tmp_path, model=WALK_MODEL.replace("x[:, 0]", "x[:, 5]"))
    assert run_study(broken, tmp_path / "out", workers=0).failures
    notes = write(tmp_path / "out" / "notes.txt", "mine")
    assert not run_study(walk_study(tmp_path), tmp_path / "out", workers=0).failures
    assert notes.read_text() == "mine"


def test_a_model_travels_with_its_modules_and_its_data(tmp_path):
    model = """
        from pathlib import Path
        import storage
        from flows.walks import build as walk

        def build(data: Path, threshold: float):
            return walk(threshold, steps=storage.read(data))
    """
    folder = tmp_path / "driver"
    write(folder / "storage.py", "def read(path): return int(path.read_text())")
    write(folder / "flows" / "__init__.py", "")
    write(folder / "flows" / "walks.py", WALK_MODEL)
    write(folder / "steps.txt", "7")
    plan = plan_study(
        walk_study(folder, WALK_STUDY.replace("[model]", '[model]\ndata = "steps.txt"'), model)
    )
    assert {
        "steps.txt",
        "storage.py",
        "flows/walks.py",
        "walk.py",
    } <= plan.model.fingerprints.keys()
    folder.rename(tmp_path / "gone")
    code = "import pickle, sys; m, a = pickle.load(sys.stdin.buffer); print(m.problem(a).horizon)"
    sent = pickle.dumps((plan.model, plan.cases[0].arguments))
    assert subprocess.check_output([sys.executable, "-c", code], input=sent).strip() == b"7"


@pytest.mark.slow
def test_axes_of_every_kind_and_references(tmp_path):
    text = """
        [model]
        use = "drifted_brownian"
        threshold = 1
        dt = 0.1
        [methods.splitting]
        [sweep]
        model.continuous = [true, false]
        levels = [[0.5], [0.3, 0.6]]
        "method.particles" = [100, 2e2]
    """
    summary = run_study(write(tmp_path / "s.toml", text), tmp_path / "out", workers=0).summary
    assert summary["mean"].dims == ("method", "model.continuous", "levels", "method.particles")
    assert summary["levels"].values.tolist() == ["[0.5]", "[0.3, 0.6]"]
    assert summary["method.particles"].dtype == np.float64
    assert summary["reference"].notnull().values.ravel().tolist() == [True] * 4 + [False] * 4
