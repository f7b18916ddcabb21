"""Runs that hang or fill the memory fail alone, and work leaves a worker that is frozen."""

import logging
import os
import signal

import psutil
import pytest
import xarray as xr
from distributed import Client
from servers import Cluster, until
from studies import WALK_STUDY, assert_same_bits, walk_study, write

from pipelines import run_study

MODEL = """
    import multiprocessing, os, subprocess, threading, time
    import rarecore as rc

    LOCK = threading.Lock()
    HOARD = []

    def double(x):
        return 2 * x

    def use_a_pool():
        with multiprocessing.Pool(1) as pool:
            assert pool.map(double, [1]) == [2]

    def run_a_program():
        program = subprocess.Popen(["sleep", "1000"])
        with open(__file__ + ".pids", "a") as pids:
            print(program.pid, file=pids)
        program.wait()

    def build(threshold: float):
        def step(x, t, rng):
            with LOCK:  # A run that hangs keeps it from the other point's.
                if threshold == 6 and not os.path.exists(__file__ + ".mended"):
                    {fault}
            return x + rng.standard_normal(x.shape)

        return rc.HittingEvent(rc.MarkovChain(0.0, step), lambda x, t: x[:, 0], threshold, 10)
"""
STUDY = WALK_STUDY.replace("replicates = 3", "replicates = 1")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """One worker of two threads, which no nanny would restart."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker("--no-nanny", "--memory-limit", "1GB", threads=2)
        yield cluster


def faulty_study(folder, fault, text=STUDY):
    return walk_study(folder, text, MODEL.format(fault=fault))


def assert_as_undisturbed(study, out):
    write(study.with_name("walk.py.mended"), "")
    assert not run_study(study, out, workers=0).failures
    run_study(study, out.with_name("whole"), workers=0)
    assert_same_bits(out, out.with_name("whole"))


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("way", "fault"),
    [
        ("here", "time.sleep(1e6)"),
        ("replicates", "run_a_program()"),
        ("batches", "run_a_program()"),
    ],
)
def test_a_run_that_hangs_fails_alone(tmp_path, cluster, way, fault):
    study, out = faulty_study(tmp_path, fault), tmp_path / "out"
    place = {"workers": 0} if way == "here" else {"scheduler": cluster.address, "fan_out": way}
    [line] = run_study(study, out, stall_timeout=2, **place).failures
    assert (
        "threshold=6.0: 1 of 1 runs failed. The run made no progress for 2 s (walk.py, li" in line
    )
    assert xr.open_zarr(out)["status"].values.tolist() == [[[3], [1]]]
    if way != "here":
        pids = [int(pid) for pid in (tmp_path / "walk.py.pids").read_text().split()]
        until(lambda: all(map(has_ended, pids)), 30)
    assert_as_undisturbed(study, out)


def test_a_worker_that_dask_pauses_goes_on_and_is_left_as_it_was(tmp_path, cluster, caplog):
    fault = "HOARD or HOARD.append(b'.' * (9 * 10**8 - psutil.Process().memory_info().rss))"
    text = STUDY.replace("replicates = 1", "replicates = 8")
    study = faulty_study(tmp_path, f"import psutil; {fault}; time.sleep(0.002)", text)
    with caplog.at_level(logging.WARNING, "rarecore"):
        assert not run_study(study, tmp_path / "out", scheduler=cluster.address).failures
    assert "of its 1 GB of memory" in caplog.text

    def is_as_it_was(dask_worker):
        memory = psutil.Process().memory_info().rss
        return dask_worker.memory_manager.memory_pause_fraction == 0.8 and memory < 7e8

    with Client(cluster.address, set_as_default=False) as client:
        until(lambda: all(client.run(is_as_it_was).values()), 60)


def test_a_run_that_fills_a_worker_without_a_nanny_fails_alone(tmp_path, cluster):
    study = faulty_study(tmp_path, "hoard = b'.' * 10**9; [time.sleep(0.1) for _ in range(999)]")
    [line] = run_study(study, tmp_path / "out", scheduler=cluster.address).failures
    assert "threshold=6.0" in line
    assert "more than the worker's 1 GB of memory" in line


def test_a_pool_works_on_our_own_workers_and_names_its_fix_on_others(tmp_path, scheduler):
    study = faulty_study(tmp_path, "t[0] or use_a_pool()")
    [line] = run_study(study, tmp_path / "theirs", scheduler=scheduler).failures
    assert "DASK_DISTRIBUTED__WORKER__DAEMON=False" in line
    assert not run_study(study, tmp_path / "ours", workers=1, stall_timeout=60).failures


def test_work_leaves_a_frozen_worker(tmp_path, cluster, caplog):
    text = STUDY.replace("replicates = 1", "replicates = 12")
    study, out = faulty_study(tmp_path, "time.sleep(0.002)", text), tmp_path / "out"
    frozen = cluster.add_worker("--no-nanny")

    def freeze(ended, total):
        if ended:
            os.kill(frozen.pid, signal.SIGSTOP)

    with caplog.at_level(logging.WARNING, "rarecore"):
        assert not run_study(study, out, scheduler=cluster.address, progress=freeze).failures
    assert "is frozen. Its work goes elsewhere" in caplog.text
    assert_as_undisturbed(study, out)
