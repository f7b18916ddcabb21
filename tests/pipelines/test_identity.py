"""A stored number belongs to one model: its code, its arguments and the files that it read."""

import dataclasses
import json
import pickle
import shutil
import sys

import pytest
from distributed import Client
from studies import write

from pipelines import StoppedError, run_study
from pipelines.results.placement import place
from pipelines.study.planner import plan_study
from pipelines.worker.jobs import run_job
from pipelines.worker.work import Job
from rarecore import InputError, ModelError
from storage.location import Location

# The mean of a constant, which shows exactly which value a run has used
MODEL = """
from pathlib import Path
import numpy as np
import rarecore as rc

HERE = Path(__file__).parent
{top}

def build(x: float = 0.0):
    {builder}
    return rc.Expectation(rc.StandardNormal(1), lambda u: np.full(len(u), float({value})))
"""
STUDY = """
seed = 1
[model]
use = "{use}"
[methods.monte_carlo]
samples = 4
{rest}
"""
READS = {"builder": "load = np.loadtxt(HERE / 'load.txt')", "value": "load"}


def study_in(folder, top="", builder="pass", value="x", rest="", file="model.py", use=None):
    write(folder / file, MODEL.format(top=top, builder=builder, value=value))
    return write(folder / "study.toml", STUDY.format(use=use or "model.py:build", rest=rest))


def values_of(plan, model=None):
    """Each case's estimate, without the cost of a store."""
    jobs = [Job(case, 1, [1]) for case in plan.cases]
    results = [next(run_job(model or plan.model, job, None)).result for job in jobs]
    return [getattr(result, "estimate", result) for result in results]


def values(study):
    return values_of(plan_study(study))


def exactly(*numbers):
    return pytest.approx(list(numbers), rel=1e-12, abs=0)


def on_a_new_worker(plan):
    return dataclasses.replace(pickle.loads(pickle.dumps(plan.model)), study=plan.study.token * 2)


def may_continue(study, out):
    return place(plan_study(study), Location(out)).continues


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder on Python's path, as an editable install has."""
    (tmp_path / "site").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield tmp_path / "site"
    for name in [name for name in sys.modules if name.startswith("mylib")]:
        del sys.modules[name]


def installed_study(site):
    write(site / "mylib/__init__.py", "from .model import build")
    write(site / "mylib/loads.py", "LOAD = 2")
    top = "from .loads import LOAD"
    return study_in(site.parent, top, value="LOAD", file="site/mylib/model.py", use="mylib:build")


def test_workers_that_stay_up_run_an_installed_model_as_it_is_now(tmp_path, site, scheduler):
    study = installed_study(site)
    with Client(scheduler, set_as_default=False) as client:
        client.run(exec, f"import sys; sys.path.append({str(site)!r})", {})
    assert run_study(study, tmp_path / "old", scheduler=scheduler).summary["mean"].item() == 2
    write(site / "mylib/loads.py", "LOAD = 4")
    assert run_study(study, tmp_path / "new", scheduler=scheduler).summary["mean"].item() == 4
    with pytest.raises(InputError, match=r"mylib/loads\.py, which the model reads, has changed"):
        may_continue(study, tmp_path / "old")
    write(site / "mylib/plots.py", "# The model does not import this.")
    assert may_continue(study, tmp_path / "new")


def test_a_model_that_the_caller_imported_before_an_edit_is_imported_anew(site):
    study = installed_study(site)
    assert __import__("mylib").loads.LOAD == 2
    write(site / "mylib/loads.py", "LOAD = 3")
    assert values(study) == exactly(3)


def test_a_current_model_keeps_what_the_caller_has_set_in_it(site, monkeypatch):
    study = installed_study(site)
    monkeypatch.setattr("pipelines.worker.installed._START_MARGIN_SECONDS", -1e6)
    __import__("mylib").model.LOAD = 5
    assert values(study) == exactly(5)


@pytest.mark.parametrize(
    "parts",
    [
        READS,
        {"top": "LOAD = np.loadtxt(HERE / 'load.txt')", "value": "LOAD"},
        {
            "top": "import sys; sys.path.insert(0, str(HERE / 'lib')); import a_load",
            "value": "a_load.X",
        },
    ],
)
def test_the_same_model_in_two_folders_reads_its_own_files(tmp_path, parts, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    plans = []
    for load in (2, 3):
        write(tmp_path / f"{load}/load.txt", str(load))
        write(tmp_path / f"{load}/lib/a_load.py", f"X = {load}")
        plans.append(plan_study(study_in(tmp_path / str(load), **parts)))
    assert [values_of(plan)[0] for plan in plans] == exactly(2, 3)


def test_a_store_is_held_to_the_files_that_the_builder_read(tmp_path):
    folder = tmp_path / "project"
    builder = (
        "load = sum(np.loadtxt(file) for file in HERE.glob('*.txt')); "
        "print(load, file=open(HERE / 'builds.log', 'a'))"
    )
    study = study_in(folder, builder=builder, value="load")
    write(folder / "a.txt", "2")
    write(folder / "b.txt", "3")
    run_study(study, tmp_path / "out", workers=0)
    study = shutil.move(folder, tmp_path / "moved") / "study.toml"
    for name, text, message in [
        ("a.txt", "4", "a.txt, which the model reads, has changed"),
        ("c.txt", "5", "the model now reads c.txt"),
    ]:
        write(study.with_name("a.txt"), "2")
        assert may_continue(study, tmp_path / "out")
        write(study.with_name(name), text)
        with pytest.raises(InputError, match=message):
            run_study(study, tmp_path / "out", workers=0, add_replicates=1)
    study.with_name("b.txt").unlink()
    with pytest.raises(InputError, match=r"b\.txt, which the model read, has gone"):
        may_continue(study, tmp_path / "out")


def test_files_may_come_and_go_with_the_sweep_and_with_a_cache(tmp_path):
    top = """
def load(x):
    cache = HERE / f"{x}.npy"
    if not cache.exists():
        np.save(cache, np.loadtxt(HERE / f"{x}.txt"))
    return np.load(cache)
"""

    def study(points):
        return study_in(tmp_path, top, "y = load(x)", "y", f"[sweep]\nx = {points}")

    for x in (1.0, 2.0, 3.0):
        write(tmp_path / f"{x}.txt", str(10 * x))
    plan = plan_study(study([1, 2]))
    assert values_of(plan, on_a_new_worker(plan)) == exactly(10, 20)
    (tmp_path / "2.0.npy").unlink()
    run_study(study([1, 2]), tmp_path / "out", workers=0)
    for points in ([1, 2], [2], [3, 1]):
        assert may_continue(study(points), tmp_path / "out")


@pytest.mark.parametrize(
    "builder",
    [
        READS["builder"],
        "load = ThreadPoolExecutor(1).submit(np.loadtxt, HERE / 'load.txt').result()",
        "load = subprocess.check_output(['cat', 'load.txt'], cwd=HERE)",
        "load = np.loadtxt(HERE / 'load.txt') if (HERE / 'load.txt').exists() else 0",
    ],
)
def test_a_worker_with_another_file_gives_no_number(tmp_path, builder):
    file = write(tmp_path / "load.txt", "2")
    top = "import subprocess; from concurrent.futures import ThreadPoolExecutor"
    plan = plan_study(study_in(tmp_path, top, builder, "load"))
    file.unlink() if "exists" in builder else write(file, "3")
    with pytest.raises(ModelError, match=r"load\.txt (has changed|is missing).*the same files"):
        on_a_new_worker(plan).problem({})


@pytest.mark.parametrize(
    ("top", "builder", "value"),
    [
        ("X = 1.0", "global X; X = x", "X"),
        ("X = {'x': [1.0]}", "X['x'][0] = x", "X['x'][0]"),
        ("X = np.ones(3)", "X[1] = x", "X[1]"),
        ("class X: x = 1.0", "X.x = x", "X.x"),
        ("import types; X = types.SimpleNamespace(x=1.0)", "X.x = x", "X.x"),
        ("import config", "config.X = x", "__import__('config').X"),
        ("X = 1.0", "global X; X *= x", "X"),
        ("import os", "os.environ['A_LOAD'] = str(x)", "os.environ['A_LOAD']"),
    ],
)
def test_each_point_has_the_globals_that_its_builder_set(
    tmp_path, monkeypatch, top, builder, value
):
    monkeypatch.setenv("A_LOAD", "0")
    write(tmp_path / "config.py", "X = 1.0")
    plan = plan_study(study_in(tmp_path, top, builder, value, "[sweep]\nx = [1, 2, 3]"))
    worker = on_a_new_worker(plan)
    for model in (plan.model, worker, worker):
        assert values_of(plan, model) == exactly(1, 2, 3)


def test_a_method_in_the_models_file_sees_the_globals_of_its_point(tmp_path):
    top = """
class Doubled(rc.MonteCarlo):
    def stepper_for(self, target): return self
    def finalize(self, run, state): return run.result(2 * X, 0.0, evaluations=1)
"""
    rest = "[methods.doubled]\nuse = 'model.py:Doubled'\nsamples = 4\n[sweep]\nx = [1, 3]"
    study = study_in(tmp_path, top, "global X; X = x", "X", rest)
    assert values(study) == exactly(1, 2, 3, 6)


def test_a_builder_that_sets_nothing_is_imported_once(tmp_path):
    top = """
import logging, threading
from scipy import stats
LAW, LOCK, TABLE = stats.norm(), threading.Lock(), np.ones((5, 5))[::2]
class Part: pass
PART = Part()
print("imported", file=open(HERE / "imports.log", "a"), flush=True)
"""
    study = study_in(tmp_path, top, "LAW.ppf(0.1)", rest="[sweep]\nx = [1, 2, 3]")
    assert values(study) == exactly(1, 2, 3)
    assert (tmp_path / "imports.log").read_text() == "imported\n"


def test_numbas_own_cache_serves_no_old_helper(tmp_path):
    top = "import numba, helper\n@numba.njit(cache=True)\ndef load(): return helper.LOAD"
    study = study_in(tmp_path, top, value="load()")
    for load in (2, 3):
        write(tmp_path / "helper.py", f"LOAD = {load}")
        assert values(study) == exactly(load)


def test_a_users_method_is_held_to_its_files_too(tmp_path):
    method = """
        from pathlib import Path
        import rarecore as rc
        SIZE = int(Path(__file__).with_name("size.txt").read_text())
        class Mine(rc.MonteCarlo): pass
    """
    write(tmp_path / "mine.py", method)
    write(tmp_path / "size.txt", "4")
    study = study_in(tmp_path, rest="[methods.mine]\nuse = 'mine.py:Mine'\nsamples = 4")
    run_study(study, tmp_path / "out", workers=0)
    home = plan_study(study).cases[1].method.home
    write(tmp_path / "size.txt", "5")
    with pytest.raises(InputError, match=r"size\.txt, which the model reads, has changed"):
        may_continue(study, tmp_path / "out")
    with pytest.raises(ModelError, match=r"size\.txt has changed"):
        dataclasses.replace(home, study="another process").load()


def test_masked_arguments_keep_their_identity_in_new_and_released_stores(tmp_path, caplog):
    def study(query, password="made-up-password"):
        path = study_in(tmp_path, **READS)
        write(
            tmp_path / "model.py", (tmp_path / "model.py").read_text().replace("x: f", "url, x: f")
        )
        url = f"https://me:{password}@example.org/loads?{query}"
        return write(path, path.read_text().replace("[model]", f"[model]\nurl = '{url}'"))

    write(tmp_path / "load.txt", "2")
    out, first = tmp_path / "out", "design=A&key=A&pwd=made-up-pwd"
    run_study(study(first), out, workers=0)
    assert "made-up" not in (out / "zarr.json").read_text()
    assert may_continue(study(first, password="renewed-password"), out)
    with pytest.raises(InputError, match=r"model\.url was .*design=A.* and is now .*design=B"):
        may_continue(study(first.replace("design=A", "design=B")), out)
    with pytest.raises(InputError, match=r"model\.url has changed in a part that is masked"):
        may_continue(study(first.replace("key=A", "key=B")), out)

    # The attributes as the release wrote them
    root = json.loads((out / "zarr.json").read_text())
    del root["attributes"]["files_read"], root["attributes"]["masked_digests"]
    url = "https://***@example.org/loads?***&***&pwd=made-up-pwd"
    root["attributes"]["study"]["model"]["url"] = url
    (out / "zarr.json").write_text(json.dumps(root))
    result = run_study(study(first), out, workers=0, add_replicates=1)
    assert result.summary["replicates"].item() == 2
    assert "did not record load.txt, model.url" in caplog.text
    assert "made-up" not in (out / "zarr.json").read_text()
    write(tmp_path / "load.txt", "3")
    with pytest.raises(InputError, match=r"load\.txt, which the model reads, has changed"):
        may_continue(study(first), out)


def test_a_store_is_held_to_the_files_that_its_runs_read(tmp_path, scheduler):
    top = """
import subprocess
def solve():
    subprocess.run("cat load.txt > output.txt", shell=True, cwd=HERE)
    return np.loadtxt(HERE / "output.txt")
"""
    study, out = study_in(tmp_path, top, value="solve()"), tmp_path / "out"
    write(tmp_path / "load.txt", "2")
    run_study(study, out, scheduler=scheduler, fan_out="batches")
    write(tmp_path / "output.txt", "What the model writes does not count.")
    assert may_continue(study, out)
    write(tmp_path / "load.txt", "3")
    with pytest.raises(InputError, match=r"load\.txt, which the model reads, has changed"):
        may_continue(study, out)

    load = write(tmp_path / "load.txt", "2")
    with pytest.raises(StoppedError, match=r"load\.txt, which the model reads, has changed since"):
        run_study(study, out, workers=0, replicates=2, progress=lambda *_: write(load, "3"))
