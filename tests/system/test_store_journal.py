"""A study's journal: whatever is killed or fails, only the calls in hand are made again."""

import errno
import time

import numpy as np
import pytest
from distributed import Client
from scipy import stats
from servers import Process, until
from simulator_study import CHECK, MODEL, Study
from studies import write

import rarecore as rc
from pipelines import StoppedError, write_report
from storage import location, open_calls, open_store

pytestmark = pytest.mark.filterwarnings("ignore:rarecore")


@pytest.mark.parametrize("fan_out", ["replicates", "batches"])
def test_a_killed_worker_repeats_only_its_call_in_hand(tmp_path, scheduler, fan_out):
    study = Study(tmp_path)
    write(tmp_path / "kill", "")
    assert not study.run(scheduler=scheduler, fan_out=fan_out).failures
    assert (tmp_path / "killed").exists()
    study.assert_repeats(at_most=1)
    with Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2)


def test_a_killed_driver_repeats_only_the_calls_in_hand(tmp_path, scheduler):
    study = Study(tmp_path, "monte_carlo]\nsamples = 120")
    options = ("--no-prefect", "--scheduler", scheduler)
    with Process("rarecore", "run", study.path, "--out", study.out, *options) as driver:
        while not (study.log.exists() and study.log.stat().st_size > 1000):
            assert driver.poll() is None, driver.output
            time.sleep(0.01)
        driver.kill()
    with Client(scheduler, set_as_default=False) as client:
        until(
            lambda: not any(client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())
        )
    assert 0 < open_calls(study.out).sizes["call"] < 120
    study.run()
    study.assert_repeats(at_most=2)  # One for each worker


@pytest.mark.parametrize("name", ["own.py", "gain.txt"])
def test_the_calls_of_an_edited_model_are_not_reused(tmp_path, name):
    study = Study(tmp_path)
    broken = write(tmp_path / "broken", "")
    assert study.run().failures
    broken.unlink()
    edited = "-1" if name == "gain.txt" else MODEL.replace("return x[0]", "return -x[0]")
    write(tmp_path / name, edited)
    study.calls()
    assert not study.run().failures
    assert study.calls().total() == 80 + CHECK


def test_a_damaged_segment_costs_only_its_calls(tmp_path):
    study = Study(tmp_path, model="pause = 0")
    broken = write(tmp_path / "broken", "")
    study.run()
    broken.unlink()
    largest = max((study.out / ".journal").iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-9])
    study.calls()
    assert not study.run().failures
    assert study.calls().total() == 80  # Those of the check are in another.


def test_a_full_disk_stops_the_study_at_once(tmp_path, monkeypatch):
    study, write_durably, written = Study(tmp_path), location._write_durably, []

    def fill_up(path, data):
        written.extend([path] if path.parent.name == ".journal" else [])
        if len(written) > 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_durably(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(location, "_write_durably", fill_up)
        with pytest.raises(StoppedError, match="No space left on device"):
            study.run()
    study.run()
    study.assert_repeats(at_most=1)


def test_a_raised_budget_reuses_the_journal(tmp_path, scheduler):
    method = "active_learning]\nbatch = 2\nmax_evaluations = "
    first = Study(tmp_path, f"{method}17", model="pause = 0")
    first.run()
    earlier = first.calls()
    study = Study(tmp_path, f"{method}100", model="pause = 0")
    for _ in range(2):
        study.run(scheduler=scheduler)
    later, store = study.calls(), open_store(study.out)
    assert later.total() <= store["evaluations"] - 9  # The first design is the same.
    assert not later.keys() & earlier.keys()
    assert abs(store["estimate"] - stats.norm.sf(1)) < 4 * store["std_error"] < 0.04
    assert store["surrogate"]["rounds"] < store["evaluations"]


def test_failed_calls_reach_the_store_the_summary_and_the_report(tmp_path):
    method, model = "monte_carlo]\nsamples = 300", "pause = 0\nlimit = -1.5"
    [failure] = Study(tmp_path, method, model=model).run().failures
    assert "allow_failures" in failure
    study = Study(tmp_path, method, "seed = 1\nreplicates = 10\nallow_failures = true", model)
    summary = study.run().summary.squeeze()
    safe = stats.norm.sf(1) * stats.norm.sf(-1.5)
    either = safe + stats.norm.sf(1.5)
    # Replicates narrow the sampling error at each end, and not the gap.
    assert 0.8 * safe < summary["ci_low"] < summary["mean_if_safe"] < 1.15 * safe
    assert 0.85 * either < summary["mean"] < summary["ci_high"] < 1.15 * either
    table, calls = open_store(study.out)["failed_calls"], open_calls(study.out)
    assert np.nanmax(table["failed_input"][..., 1]) < -1.5
    assert table["failed_count"].sum() == calls["call_score"].isnull().sum()
    write_report(study.out, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "counted as safe" in page
    assert "diverged at postgres://***@db/x" in page
    assert (
        "hunter22" not in f"{table['first_failure'].values}{set(calls['failure_message'].values)}"
    )
    with pytest.raises(rc.InputError, match="allow_failures was True, and is now False"):
        Study(tmp_path, method, model=model).run()
