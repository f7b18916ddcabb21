"""Warnings, failures and a model's notes cannot be overlooked, on any screen."""

import csv
import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from damage import STUDY, rarecore, small_study

from flows import RunsFailedError
from pipelines import plot, run_study, write_report
from pipelines.results.records import to_record
from rarecore import InputError, MonteCarlo, Result, StandardNormal, StaticEvent, estimate
from storage import Status, open_store


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doubts")
    with pytest.warns(UserWarning, match="1 of 3 estimates came with warnings.\nfew_hits: "):
        return run_study(small_study(folder), folder / "out", workers=0)


def test_opening_a_store_warns_the_calling_line(result):
    with pytest.warns(UserWarning, match="(?s)few_hits.*2 of the runs failed") as caught:
        open_store(result.store)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_sound_study_is_quiet_and_its_notes_stay_current(tmp_path):
    study, out = small_study(tmp_path, STUDY.replace("1, 3, 9", "1")), tmp_path / "out"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        run_study(study, out, workers=0)
        assert open_store(out).attrs["model_notes"] == ["Read <b>1</b>."]
    small_study(tmp_path, STUDY.replace("1, 3, 9", "1, 2"))
    assert (
        "Read <b>2</b>." in rarecore("run", study, "--out", out, "--no-prefect", "--workers=0")[2]
    )
    assert "Read <b>2</b>." in rarecore("check", study)[1]
    assert "Read <b>1</b>.\nRead <b>2</b>." in rarecore("show", out)[2]


def test_the_report_has_the_notes_and_names_a_damaged_file(result, tmp_path):
    store = shutil.copytree(result.store, tmp_path / "out")
    (store / "tail/level/c/0/0/0/0").unlink()
    code, _, error = rarecore("report", store, "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert code == 0
    assert all("tail/level/c/0/0/0/0 is missing" in text for text in (error, page))
    assert "<li>Read &lt;b&gt;3&lt;/b&gt;.</li>" in page


def test_every_form_of_the_summary_marks_warnings_and_failures(result):
    code, table, error = rarecore("show", result.store)
    assert code == 0
    assert table.splitlines()[4].split()[2:] == ["failed", "-", "-", "0", "2", "failed"]
    assert "1 of 3 estimates came with warnings: few_hits." in error
    sheet = list(csv.DictReader(rarecore("show", result.store, "--csv")[1].splitlines()))
    assert [row["warnings"] for row in sheet] == ["", "few_hits", "failed"]
    assert sheet[2]["failure_message"].startswith("IndexError")
    rows = json.loads(rarecore("show", result.store, "--json")[1])
    assert [row["failed runs"] for row in rows] == [0, 0, 2]


def test_the_flows_error_prints_no_dataset(result):
    assert repr(RunsFailedError(result)) == f"RunsFailedError({result.failures[0]!r})"


def test_a_method_is_selected_by_its_second_name(result):
    for group in (None, "summary", "tail"):
        data = xr.open_zarr(result.store, group=group)
        assert "method_name" in data.coords
        assert data.sel(method_name="monte_carlo").equals(data.isel(method=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: run_study({"model": {}}, "out"), "path of a TOML file.*type dict"),
        (lambda _: run_study(STUDY, "out"), "not as its text"),
        (lambda _: run_study("study.toml", None), "a path or a URL"),
        (lambda _: run_study("study.toml", "out", scheduler=object()), "scheduler.address"),
        (lambda _: run_study("study.toml", "out", progress=True), "must be a function"),
        (open_store, "Give its attribute `store`"),
        (plot, "Give its attribute `store`"),
        (lambda result: write_report(result.summary, "page.html"), "type Dataset"),
    ],
)
def test_an_argument_of_the_wrong_kind_gets_the_fix(result, call, message):
    with pytest.raises(InputError, match=message):
        call(result)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"stages": {"level": np.ones((2, 2))}}, "shape (2, 2), and must lie along (stage)"),
        ({"auto": {"final_samples": np.ones(2)}}, "must be one value"),
        ({"pilots": {"estimate": np.array(0.5)}}, "the study's own pilot runs"),
        ({"stages": {"level": np.array(["high"])}}, "real numbers"),
        ({"stages": {"survivors": np.array([np.nan])}}, "integers"),
        ({"stages": {"level": [[1], []]}}, "different lengths"),
        ({"stages": np.ones(2)}, "must map names to arrays"),
    ],
)
def test_a_table_that_does_not_fit_fails_its_run_alone(tables, message):
    event = StaticEvent(StandardNormal(1), lambda x: x[:, 0], 0.0)
    bar = estimate(event, MonteCarlo(samples=100), rng=1).error_bar
    record = to_record((0, 0), Result(bar, 100, tables=tables))
    assert (record.values["status"], record.tables) == (Status.FAILED, {})
    assert message in record.values["failure_message"]
