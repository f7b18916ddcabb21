"""Whatever dies, and whenever: the store stays true, and a resume completes it bit for bit."""

import collections
import errno
import os
import random
import signal
import threading
import time

import numpy as np
import psutil
import pytest
import xarray as xr
import zarr
from distributed import Client
from harness import ROOT
from servers import Cluster, Process, until
from studies import assert_same_bits, walk_study, write

from pipelines import StoppedError, run_study
from rarecore import InputError
from storage import location, open_store

# Each replicate logs its first draw, which names it. Trials and plain paths have other sizes.
MODEL = """
    import os, time
    import rarecore as rc

    def build(threshold: float):
        def start(n, rng):
            if n == 80:
                with open(os.path.join(LOG, str(os.getpid())), "a") as log:
                    print(threshold, rng.random(), file=log)
            return [[0.0]] * n

        def step(x, t, rng):
            time.sleep(PAUSE if os.path.exists(LOG + ".slow") else 0)
            return x + rng.standard_normal(x.shape)

        return rc.HittingEvent(rc.MarkovChain(start, step), lambda x, t: x[:, 0], threshold, 10)
"""
STUDY = """
    seed = 7
    replicates = {replicates}
    [model]
    use = "walk.py:build"
    [methods.splitting]
    particles = 80
    levels = {levels}
    [sweep]
    threshold = {thresholds}
"""


class Sweep:
    """A study, the store of an undisturbed run of it, and a log of the replicates that start."""

    def __init__(self, folder, replicates=20, levels=(2, 4), thresholds=(5, 6, 7), pause=0.004):
        self.log, self.out, self.whole = folder / "log", folder / "out", folder / "whole"
        self.log.mkdir()
        model = MODEL.replace("LOG", repr(str(self.log))).replace("PAUSE", str(pause))
        text = STUDY.format(replicates=replicates, levels=[*levels], thresholds=[*thresholds])
        self.study = walk_study(folder, text, model)
        self.rerun(self.whole)
        self.whole_tree = open_store(self.whole).load()
        # In the order of the cells
        self.names = np.array(self.started()).reshape(len(thresholds), replicates)
        self.slow = folder / "log.slow"
        self.slow.touch()

    def started(self):
        lines = [line for file in self.log.iterdir() for line in file.read_text().splitlines()]
        for file in self.log.iterdir():
            file.unlink()
        return lines

    def rerun(self, out=None, **keywords):
        assert not run_study(self.study, out or self.out, **keywords or {"workers": 0}).failures

    def driver(self, *options):
        return Process("rarecore", "run", self.study, "--out", self.out, "--no-prefect", *options)

    def done(self):
        """Which runs are, after checking that each has all its values."""
        try:
            tree = open_store(self.out)
        except InputError:
            return np.zeros(self.names.shape, bool)
        done, whole = tree["status"].values == 1, self.whole_tree
        for name in ("estimate", "ci_high", "evaluations", "stages/survivors"):
            assert not done.any() or np.array_equal(
                tree[name].values[done], whole[name].values[done]
            )
        return done[0]

    def count_done(self):
        """A cheap look at the status alone, for waiting. `done` checks the values."""
        if not (self.out / "status/c").exists():
            return 0
        return np.count_nonzero(zarr.open_array(self.out / "status", mode="r")[:] == 1)

    def assert_resumes(self):
        stored = set(self.names[self.done()])
        self.started()
        self.slow.unlink()
        self.rerun()
        assert not stored & set(self.started())
        assert_same_bits(self.out, self.whole)
        undated = {"created": None, "continued": None}
        assert xr.open_zarr(self.out).attrs | undated == xr.open_zarr(self.whole).attrs | undated
        assert files(self.out) == files(self.whole)


def files(store):
    return sorted(path.relative_to(store) for path in store.rglob("*"))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.workers = [cluster.add_worker(), cluster.add_worker()]
        yield cluster


def test_the_driver_is_killed_again_and_again(tmp_path, cluster):
    sweep, rng, stored = Sweep(tmp_path, pause=0.012), random.Random(1), set()
    # First while it makes the store, then while it fills it
    for is_under_way in (lambda: (sweep.out / "zarr.json").exists(), *[None] * 2):
        before = sweep.done().sum()
        with sweep.driver("--scheduler", cluster.address) as driver:
            driver.until(is_under_way or (lambda before=before: sweep.count_done() > before))
            time.sleep(rng.uniform(0, 0.5))
            driver.kill()
        assert not stored & set(sweep.started())
        stored = set(sweep.names[sweep.done()])
    assert 0 < len(stored) < sweep.names.size
    sweep.assert_resumes()


@pytest.mark.parametrize("fan_out", ["replicates", "batches"])
def test_a_killed_worker_costs_only_its_task(tmp_path, cluster, fan_out):
    sweep, rng = (
        Sweep(tmp_path, replicates=40 if fan_out == "replicates" else 8),
        random.Random(2),
    )
    moment, killed = rng.randrange(2, sweep.names.size // 2), []

    def kill_one(ended, total):
        if ended >= moment and not killed:
            children = psutil.Process(rng.choice(cluster.workers).pid).children()
            killed.append(max(children, key=lambda child: child.memory_info().rss))
            killed[0].kill()

    sweep.rerun(scheduler=cluster.address, fan_out=fan_out, progress=kill_one)
    assert killed
    assert_same_bits(sweep.out, sweep.whole)
    starts = collections.Counter(sweep.started())
    assert sum(starts.values()) - len(starts) <= 0.5 / (10 * 0.004)  # One task's replicates


def test_the_scheduler_is_killed(tmp_path):
    sweep = Sweep(tmp_path, pause=0.008)
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.add_worker()
        with sweep.driver("--scheduler", cluster.address) as driver:
            driver.until(sweep.count_done)
            time.sleep(random.Random(3).uniform(0, 1))
            cluster.scheduler.kill()
            assert driver.wait(200) == 1
            assert f"scheduler at {cluster.address} has gone" in driver.output
            assert "Traceback" not in driver.output
    assert not sweep.done().all()
    sweep.assert_resumes()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
def test_ctrl_c_stops_the_clusters_work(tmp_path, cluster, stop):
    sweep = Sweep(tmp_path, pause=0.02)
    with sweep.driver("--scheduler", cluster.address) as driver:
        driver.until(sweep.count_done)
        driver.send_signal(stop)
        assert driver.wait(200) == 130
        assert "Traceback" not in driver.output

    def is_quiet():
        sweep.started()
        time.sleep(1)
        return not sweep.started()

    until(is_quiet, 5)
    assert not sweep.done().all()
    sweep.assert_resumes()


@pytest.mark.parametrize("way", ["here", "replicates", "batches"])
def test_a_long_replicate_continues_from_its_last_stage(tmp_path, cluster, way):
    sweep = Sweep(tmp_path, 1, np.arange(0.25, 7, 0.25).tolist(), [7], pause=0.06)
    options = (
        ("--workers", 0) if way == "here" else ("--scheduler", cluster.address, "--fan-out", way)
    )
    with sweep.driver(*options) as driver:
        [saved] = driver.until(lambda: list(sweep.out.glob(".work/*.npz")))
        driver.kill()
    assert not sweep.done().any()
    with np.load(saved, allow_pickle=False) as arrays:
        assert any(arrays[name].shape == (80, 1) for name in arrays)
    sweep.started()
    sweep.slow.unlink()
    sweep.rerun()
    assert not sweep.started()
    assert_same_bits(sweep.out, sweep.whole)
    assert files(sweep.out) == files(sweep.whole)


@pytest.mark.parametrize("fan_out", ["replicates", "batches"])
def test_a_users_own_method_continues_after_a_kill(tmp_path, cluster, fan_out):
    log, slow, out = tmp_path / "calls", tmp_path / "slow", tmp_path / "out"
    model = f"""
        import os, time
        import rarecore as rc

        def score(x):
            with open({str(log)!r}, "a") as log:
                print(len(x), file=log)
            time.sleep(0.2 if os.path.exists({str(slow)!r}) else 0)
            return x[:, 0]

        def build():
            return rc.StaticEvent(rc.StandardNormal(2), score, 4.0)
    """
    text = """
        seed = 7
        replicates = 2
        [model]
        use = "walk.py:build"
        [methods.mine]
        use = "mine.py:CrossEntropy"
        stages = 40
    """
    write(tmp_path / "mine.py", (ROOT / "examples/cross_entropy.py").read_text())
    study = walk_study(tmp_path, text, model)
    run_study(study, tmp_path / "whole", workers=0)
    slow.touch()
    options = ("--no-prefect", "--scheduler", cluster.address, "--fan-out", fan_out)
    with Process("rarecore", "run", study, "--out", out, *options) as driver:
        driver.until(lambda: list(out.glob(".work/*.npz")))
        driver.kill()
    assert not (open_store(out)["status"] == 1).any()
    slow.unlink()
    until(lambda: has_no_tasks(cluster))
    log.unlink()
    assert not run_study(study, out, scheduler=cluster.address, fan_out=fan_out).failures
    assert_same_bits(out, tmp_path / "whole")
    assert sum(map(int, log.read_text().split())) < 2 * 40 * 10_000  # It did not begin anew.


def has_no_tasks(cluster):
    with Client(cluster.address) as client:
        return not any(client.run(lambda dask_worker: dask_worker.state.executing_count).values())


def test_a_damaged_checkpoint_is_passed_over(tmp_path):
    sweep = Sweep(tmp_path, 1, np.arange(0.25, 7, 0.25).tolist(), [7], pause=0.06)
    with sweep.driver("--workers", 0) as driver:
        [saved] = driver.until(lambda: list(sweep.out.glob(".work/*.npz")))
        driver.kill()
    data = bytearray(saved.read_bytes())
    data[len(data) // 2] ^= 1
    saved.write_bytes(data)
    sweep.assert_resumes()


def test_a_disk_that_fills_at_any_write(tmp_path, monkeypatch):
    """While the store is made, filled and extended. Each try starts from what the last one left."""
    sweep, rng = Sweep(tmp_path, replicates=4, pause=0), random.Random(4)
    write, room, lock = location._write_durably, 0, threading.Lock()

    def write_until_full(path, data):
        nonlocal room
        with lock:
            if (room := room - 1) < 0:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, data)

    monkeypatch.setattr(location, "_write_durably", write_until_full)
    stops, stored = 0, set()
    for replicates in (2, 4):
        allowed = 1
        while True:
            room = allowed = allowed + rng.randrange(1, 12)
            try:
                sweep.rerun(workers=0, replicates=replicates)
                break
            except StoppedError as error:
                assert "No space left on device" in str(error)  # noqa: PT017
                stops += 1
            assert not stored & set(sweep.started())
            if (sweep.out / "zarr.json").exists() and "consolidated_metadata" in (
                sweep.out / "zarr.json"
            ).read_text():
                tree, whole = open_store(sweep.out), sweep.whole_tree
                cells = tuple(np.argwhere(tree["status"].values == 1).T)
                assert (tree["estimate"].values[cells] == whole["estimate"].values[cells]).all()
                stored = set(sweep.names[cells[1:]])
        sweep.started()
    assert stops > 10
    room = np.inf
    sweep.assert_resumes()


def test_a_second_writer_is_refused_and_harms_nothing(tmp_path):
    sweep = Sweep(tmp_path, pause=0.02)
    with sweep.driver("--workers", 0) as driver:
        driver.until(sweep.count_done)
        with pytest.raises(InputError, match=f"Another process is writing.*process {driver.pid}"):
            sweep.rerun()
        sweep.slow.unlink()
        assert driver.wait(200) == 0
    assert_same_bits(sweep.out, sweep.whole)
