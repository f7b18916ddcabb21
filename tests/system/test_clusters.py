"""Clusters that others run: faults, versions, TLS, a batch queue, and no disk in common."""

import os
import shutil

import dask
import pytest
import xarray as xr
from distributed import Client, Security
from harness import ROOT
from servers import Cluster, until
from studies import WALK_MODEL, WALK_STUDY, assert_same_bits, run_everywhere, walk_study, write

from pipelines import StoppedError, run_study
from pipelines.runner import prepare, run_plan
from pipelines.study.settings import Observer, Settings
from rarecore import InputError
from storage.location import Location


def model_that(fault):
    """At threshold 9 alone, in every step."""
    return f"""
        import os, signal, time
        import rarecore as rc

        def build(threshold: float):
            def step(x, t, rng):
                if threshold == 9 and not os.path.exists(__file__ + ".mended"):
                    {fault}
                return x + rng.standard_normal(x.shape)

            return rc.HittingEvent(rc.MarkovChain(0.0, step), lambda x, t: x[:, 0], threshold, 10)
    """


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """One worker of two threads, so that whatever kills it has a bystander."""
    env = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with Cluster(tmp_path_factory.mktemp("cluster"), env) as cluster:
        cluster.add_worker("--memory-limit", "1GB", threads=2)
        yield cluster


@pytest.mark.parametrize(
    ("fan_out", "fault", "message"),
    [
        ("replicates", "os.kill(os.getpid(), signal.SIGSEGV)", "signal SIGSEGV"),
        ("batches", "print('bye'); os._exit(7)", "exit status 7"),
        ("replicates", "hoard = b'.' * 10**9; time.sleep(60)", "1 GB of memory"),
    ],
    ids=["crash", "exit", "memory"],
)
def test_a_point_that_kills_its_worker_fails_alone(tmp_path, cluster, fan_out, fault, message):
    text = WALK_STUDY.replace("[6, 9]", "[6, 9, 7]").replace("replicates = 3", "replicates = 2")
    study, out = walk_study(tmp_path, text, model_that(fault)), tmp_path / "out"
    [line] = run_study(study, out, scheduler=cluster.address, fan_out=fan_out).failures
    assert "threshold=9.0: 2 of 2 runs failed" in line
    assert message in line
    assert xr.open_zarr(out)["status"].values.tolist() == [[[1, 1], [3, 3], [1, 1]]]
    write(tmp_path / "walk.py.mended", "")
    assert not run_study(study, out, workers=0).failures
    run_study(study, tmp_path / "whole", workers=0)
    assert_same_bits(out, tmp_path / "whole")


def test_a_simulator_that_kills_its_worker_has_its_input_named(tmp_path, cluster):
    model = """
        import os
        from scipy import stats
        import rarecore as rc

        def build():
            score = lambda x: x[0] if x[0] < 0.9 else os.abort()
            return rc.StaticEvent([stats.uniform()], score, 0.5, vectorized=False)
    """
    text = "seed = 1\n[model]\nuse = 'walk.py:build'\n[methods.monte_carlo]\nsamples = 100"
    study = walk_study(tmp_path, text, model)
    [line] = run_study(study, tmp_path / "out", scheduler=cluster.address).failures
    assert "killed its worker at x=[0.9" in line


def test_a_builder_that_raises_fails_its_point_alone(tmp_path):
    model = WALK_MODEL.replace("horizon=steps", "horizon=steps + 0 // int(threshold - 6)")
    study = walk_study(
        tmp_path, WALK_STUDY.replace("[methods.adaptive_splitting]\n    p", "#"), model
    )
    [line] = run_study(study, tmp_path / "out", workers=0).failures
    assert "threshold=6.0: 3 of 3 runs failed. ZeroDivisionError" in line
    assert xr.open_zarr(tmp_path / "out")["status"].values.tolist() == [[[3, 3, 3], [1, 1, 1]]]


SLOW_CALLS = """
    import time
    from scipy import stats
    import rarecore as rc

    def build():
        score = lambda x: time.sleep(0.1) or x[0]
        return rc.StaticEvent([stats.uniform()], score, 0.5, vectorized=False)
"""
ONE_STAGE = "[model]\nuse = 'walk.py:build'\n[methods.monte_carlo]\nsamples = {}"


def test_a_long_stage_is_no_stall(tmp_path, cluster):
    study = walk_study(tmp_path, ONE_STAGE.format(80), SLOW_CALLS)
    way = {"scheduler": cluster.address, "fan_out": "replicates", "stall_timeout": 5}
    assert not run_study(study, tmp_path / "out", **way).failures


@pytest.mark.parametrize("fan_out", ["replicates", "batches"])
def test_a_stopped_study_frees_its_workers_within_a_stage(tmp_path, cluster, fan_out):
    study, out = (
        walk_study(tmp_path, ONE_STAGE.format(8000), SLOW_CALLS),
        Location(tmp_path / "out"),
    )
    settings = Settings(scheduler=cluster.address, fan_out=fan_out)
    with Client(cluster.address, set_as_default=False) as client:

        def tasks():
            return "".join(*client.run(lambda dask_worker: list(dask_worker.active_keys)).values())

        def interrupt():
            if "run_" in tasks():
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            run_plan(prepare(study, out, settings), out, settings, Observer(tick=interrupt))
        until(lambda: not tasks(), 60)  # The stage would take 400 s or more.


def test_workers_see_neither_the_model_nor_its_data(tmp_path, cluster):
    model = """
        from pathlib import Path
        from walks import build as walk

        def build(data: Path, threshold: float):
            return walk(threshold, steps=int(data.read_text()))
    """
    folder = tmp_path / "driver"
    write(folder / "walks.py", WALK_MODEL)
    write(folder / "steps.txt", "7")
    study = walk_study(folder, WALK_STUDY.replace("[model]", '[model]\ndata = "steps.txt"'), model)
    run_study(study, tmp_path / "here", workers=0)

    def hide(ended, total):
        if not ended:  # Before any task is sent
            shutil.rmtree(folder)

    assert not run_study(study, tmp_path / "out", scheduler=cluster.address, progress=hide).failures
    assert not folder.exists()
    assert_same_bits(tmp_path / "here", tmp_path / "out")


def test_no_workers_and_then_workers_of_another_version(tmp_path):
    other, study, out = tmp_path / "other", walk_study(tmp_path), tmp_path / "out"
    for package in ("rarecore", "pipelines"):
        shutil.copytree(ROOT / package, other / package)
    write(other / "rarecore" / "_version.py", "__version__ = '0.0.1'")
    with Cluster(tmp_path / "cluster") as cluster:
        with pytest.raises(StoppedError, match="had no worker for 1 s"):
            run_study(study, out, scheduler=cluster.address, worker_timeout=1)

        def join_late(ended, total):
            cluster.add_worker(env={"PYTHONPATH": str(other)})

        with pytest.raises(StoppedError, match=r"worker tcp://127.* has rarecore 0\.0\.1"):
            run_study(study, out, scheduler=cluster.address, progress=join_late)
        assert not xr.open_zarr(out)["status"].any()
        with pytest.raises(InputError, match=r"worker tcp://127.* has rarecore 0\.0\.1"):
            run_study(study, tmp_path / "new", scheduler=cluster.address)
        assert not (tmp_path / "new").exists()


def test_tls_comes_from_dasks_settings(tmp_path):
    made, study = Security.temporary(), walk_study(tmp_path)
    cert, key = (
        write(tmp_path / "cert", made.tls_ca_file),
        write(tmp_path / "key", made.tls_client_key),
    )
    settings = {"require-encryption": True, "tls.ca-file": str(cert)}
    for role in ("client", "scheduler", "worker"):
        settings |= {f"tls.{role}.cert": str(cert), f"tls.{role}.key": str(key)}
    settings = {f"distributed.comm.{name}": value for name, value in settings.items()}
    env = {
        "DASK_" + name.upper().replace(".", "__").replace("-", "_"): str(value)
        for name, value in settings.items()
    }
    with Cluster(tmp_path / "cluster", env, "tls") as cluster:
        cluster.add_worker()
        with pytest.raises(InputError, match="certificates"):
            run_study(study, tmp_path / "out", scheduler=cluster.address)
        with dask.config.set(settings):
            assert not run_study(study, tmp_path / "out", scheduler=cluster.address).failures


def test_the_slurm_example_submits_its_jobs_and_cancels_them(tmp_path, monkeypatch):
    """SLURM's two commands are stand-ins, which run the job's script on this machine."""
    programs = {
        "sbatch": f'cp "$1" {tmp_path}/job; setsid bash {tmp_path}/job >/dev/null 2>&1 & echo $!',
        "scancel": f'kill -- -"$1"; touch {tmp_path}/cancelled',
    }
    for name, script in programs.items():
        write(tmp_path / "bin" / name, f"#!/bin/bash\n{script}\n").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    table = "[cluster]" + (ROOT / "examples/slurm.toml").read_text().split("[cluster]")[1]
    table = table.replace("= 32", "= 1").replace("= 8", "= 1").replace('"~"', f'"{tmp_path}"')
    table = table.replace(':8787" }', ':0", host = "127.0.0.1" }')
    table = table.replace('["--no-dashboard"', '["--host", "127.0.0.1", "--no-dashboard"')
    study = walk_study(tmp_path, WALK_STUDY + table)
    assert not run_study(study, tmp_path / "out").failures
    for part in ("#SBATCH -p batch", "tls://127.0.0.1", "--tls-key", "address 127.0.0.1:0"):
        assert part in (tmp_path / "job").read_text()
    assert (tmp_path / "cancelled").exists()
    run_study(study, tmp_path / "here", workers=0)
    assert_same_bits(tmp_path / "here", tmp_path / "out")
    assert "cluster" not in xr.open_zarr(tmp_path / "out").attrs["study"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("cores = 2", "needs a key such as"),
        ("use = 'dask_jobqueue:SlurmCluster'", "there is no class"),
        ("use = 'distributed:LocalCluster'\nscale = 0", "scale must be"),
        ("use = 'fractions:Fraction'\nnumerator = {token = 'x'}", "did not start"),
    ],
)
def test_a_bad_cluster_writes_nothing(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        run_study(walk_study(tmp_path, f"{WALK_STUDY}\n[cluster]\n{table}"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_steered_draws_give_the_same_store_on_workers(tmp_path, cluster):
    model = """
        import rarecore as rc

        def step(x, t, rng):
            moved = x + rng.standard_normal(x.shape)
            shocked = rng.random(x.shape) < 1e-8
            moved[shocked] += rng.exponential(20, shocked.sum())
            return moved

        def build():
            return rc.TerminalEvent(rc.MarkovChain(0.0, step), lambda x, t: x[:, 0], 10, 3)
    """
    text = """
        seed = 7
        replicates = 2
        [model]
        use = "walk.py:build"
        [methods.auto]
        [methods.path_importance]
        samples = 20000
        pilot = 200
    """
    tree = run_everywhere(walk_study(tmp_path, text, model), cluster.address)
    assert (tree["draws/learned_from"] == "grid").all()
