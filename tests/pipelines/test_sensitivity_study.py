"""`sensitivity = true` in a study."""

import html

import numpy as np
import pytest
import xarray as xr
from studies import WALK_STUDY, walk_study, write

import rarecore as rc
from pipelines import run_study, write_report
from pipelines.stats.sensitivity import pool_sensitivities
from storage.schema import Status

MODEL = """
    from scipy import stats

    import rarecore as rc

    def build(spares: int = 0):
        inputs = {"strength": stats.norm(5), "load": stats.uniform(0, 4)}
        inputs |= {f"spare {index}": 1.0 for index in range(spares)}
        return rc.StaticEvent(inputs, lambda x: x[:, 1] - x[:, 0], 0.0)
"""
STUDY = """
    seed = 1
    replicates = 2
    sensitivity = true
    [model]
    use = "bar.py:build"
    [methods.monte_carlo]
    samples = 20000
    [sweep]
    spares = [0]
"""
SHIFT = 1.9049  # (Phi(-1) - Phi(-5)) / (phi(1) - Phi(-1) - phi(5) + 5 Phi(-5))


def test_the_summary_pools_the_runs_and_grows_with_the_study(tmp_path, scheduler):
    write(tmp_path / "bar.py", MODEL)
    out = tmp_path / "out"
    first = run_study(write(tmp_path / "study.toml", STUDY), out, workers=0).summary
    grown = STUDY.replace("[0]", "[0, 1]").replace("replicates = 2", "replicates = 4")
    study = write(tmp_path / "study.toml", grown)
    result = run_study(study, out, scheduler=scheduler, fan_out="batches")
    local = run_study(study, tmp_path / "local", workers=0)
    np.testing.assert_equal(result.summary["shift"].values, local.summary["shift"].values)

    summary = xr.open_datatree(out, engine="zarr")["summary"]
    assert summary["shift"].dims == ("method", "spares", "coordinate")
    shifts, errors = summary["shift"].values[0], summary["shift_error"].values[0]
    assert np.isnan(shifts[:, 2]).all()
    assert (abs(shifts[:, :2] - [-SHIFT, SHIFT]) < 4 * errors[:, :2]).all()
    assert (errors[0, :2] < first["shift_error"].values[0, 0]).all()
    assert result.rows[0]["shift[load]"] == shifts[0, 1]

    write_report(out, tmp_path / "page.html")
    page = html.unescape((tmp_path / "page.html").read_text("utf-8"))
    assert "<bdi>strength</bdi>" in page
    assert page.count("There is no value for 'spare 0'.") == 3  # For each figure, at one point

    without = write(tmp_path / "study.toml", grown.replace("sensitivity = true", ""))
    with pytest.raises(rc.InputError, match="sensitivity"):
        run_study(without, out, workers=0)


def test_a_study_on_paths_is_refused_before_any_work(tmp_path):
    study = walk_study(tmp_path, "\n    sensitivity = true" + WALK_STUDY)
    with pytest.raises(rc.InputError, match="HittingEvent is none of those"):
        run_study(study, tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()


def test_derivatives_are_weighted_by_the_estimates_and_need_most_of_the_weight():
    runs = {"status": np.full(3, Status.DONE), "log_estimate": np.log([1.0, 8.0, 1.0]) - 900}
    values = np.array([[1.0, np.nan, 1.0], [2.0, 2.0, np.nan], [4.0, 11.0, 1.0]])
    table = {"shift": values, "stretch": values, "first_order": values}
    table |= {f"{kind}_error": np.full((3, 3), 5.0) for kind in table}
    pooled = pool_sensitivities(runs, table)
    np.testing.assert_allclose(pooled["shift"], [2.1, 3.0, np.nan])
    np.testing.assert_allclose(pooled["first_order"], [7 / 3, np.nan, np.nan])
    assert pooled["shift_error"][0] == pytest.approx(5 * np.sqrt(66) / 10)
