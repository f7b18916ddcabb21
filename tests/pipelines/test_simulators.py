"""Models that take one point: their calls go to the workers, are retried, and are not repeated."""

import os
import runpy
import shutil

import numpy as np
import pytest
import xarray as xr
from damage import rarecore
from harness import ROOT
from scipy import stats
from studies import assert_same_bits, run_everywhere, write

import rarecore as rc
from pipelines import run_study

MODELS = """
    import os
    from pathlib import Path
    from scipy import stats
    import rarecore as rc

    def build(log: str, kind: str = "event"):
        def simulate(x):
            with Path(log, str(os.getpid())).open("a") as file:
                file.write(".")
            if Path(log + ".broken").exists() and x[0] > 0.5:
                raise OSError("no licence")
            return x[0] + x[1]

        laws = [stats.uniform()] * 2
        if kind == "union":
            return rc.UnionEvent(laws, [simulate, simulate], [1.5, 1.4], vectorized=False)
        if kind == "mean":
            return rc.Expectation(laws, simulate, vectorized=False)
        return rc.StaticEvent(laws, simulate, 1.5, vectorized=False, lipschitz=2, reference=0.125)
"""


def study(folder, methods, kind="event", replicates=1):
    (folder / "log").mkdir(exist_ok=True)
    write(folder / "own.py", MODELS)
    model = f'use = "own.py:build"\nlog = "{folder / "log"}"\nkind = "{kind}"'
    return write(
        folder / "s.toml", f"seed = 1\nreplicates = {replicates}\n[model]\n{model}\n{methods}"
    )


def calls(folder):
    """By process, since the last time that this was asked."""
    counts = {int(path.name): path.stat().st_size for path in (folder / "log").iterdir()}
    for process in counts:
        (folder / "log" / str(process)).unlink()
    return counts


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("event", "monte_carlo]\nsamples = 100"),
        ("event", "subset_simulation]\nparticles = 100\nsuccess = 0.3"),
        ("event", "last_particle]\nparticles = 50\nmoves = 2\nkill = 25"),
        ("event", "lipschitz_bounds]"),
        ("union", "aloe_splitting]\nparticles = 40\nmoves = 2"),
        ("mean", "projected_importance]\npilot = 30\nsamples = 100\nsource = 'mcmc'"),
    ],
    ids=lambda value: value.split("]")[0],
)
@pytest.mark.slow
def test_every_method_spreads_its_calls(tmp_path, scheduler, kind, method):
    path = study(tmp_path, f"[methods.{method}", kind)
    assert not run_study(path, tmp_path / "spread", scheduler=scheduler).failures
    counts = calls(tmp_path)
    assert len(counts) == 2
    assert os.getpid() not in counts
    checks = 8 if kind == "union" else 6  # The calls that check the simulators
    assert sum(counts.values()) == xr.open_zarr(tmp_path / "spread")["evaluations"].sum() + checks
    run_study(path, tmp_path / "here", workers=0)
    assert_same_bits(tmp_path / "here", tmp_path / "spread")


@pytest.mark.slow
def test_a_raised_budget_reuses_the_stored_calls_even_after_a_failure(tmp_path, scheduler):
    def run(budget, out="store"):
        path = study(tmp_path, f"[methods.lipschitz_bounds]\nbudget = {budget}")
        return run_study(path, tmp_path / out, scheduler=scheduler)

    run(30)
    assert sum(calls(tmp_path).values()) == 30 + 6  # With the simulator's check
    broken = write(tmp_path / "log.broken", "")
    [failure] = run(80).failures
    assert "failed 3 times at x=[0." in failure
    assert "OSError: no licence" in failure
    broken.unlink()
    run(80, "fresh")  # By its end the workers have dropped what was left of the failed run.
    calls(tmp_path)
    assert not run(80).failures
    assert sum(calls(tmp_path).values()) in (50, 50 + 6)  # A process checks a problem once.
    assert_same_bits(tmp_path / "store", tmp_path / "fresh")
    run(80)
    assert not calls(tmp_path)
    with pytest.raises(rc.InputError, match="budget was 80, and is now 40"):
        run(40)


def test_replicates_do_not_narrow_bounds(tmp_path):
    path = study(tmp_path, "[methods.lipschitz_bounds]", replicates=12)
    summary = run_study(path, tmp_path / "store", workers=0).summary.squeeze()
    one = xr.open_zarr(tmp_path / "store").isel({"method": 0, "replicate": 0})
    assert np.allclose([summary["ci_low"], summary["ci_high"]], [one["ci_low"], one["ci_high"]])
    assert summary["coverage"] == 1
    assert np.isnan(summary["std_error"])


def test_check_makes_one_call(tmp_path):
    _, out, _ = rarecore("check", study(tmp_path, "[methods.subset_simulation]"))
    assert "One call of the simulator took" in out
    assert sum(calls(tmp_path).values()) == 1


def test_a_users_sampler_and_matrices_travel(tmp_path, scheduler):
    shutil.copy(ROOT / "examples/banana_sampler.py", tmp_path)
    text = (ROOT / "examples/banana_covariances.toml").read_text().replace("= 50\n", "= 1\n")
    tree = run_everywhere(write(tmp_path / "study.toml", text), scheduler)
    found = tree["proposal"]["partial_divergence"].values.ravel()
    assert np.allclose(found, [96.8, 106.8, 110.8], atol=3)
    assert tree["proposal"]["eigenvalue"].shape[-1] == 100


@pytest.mark.parametrize("fault", [ZeroDivisionError, SystemExit, np.nan, np.ma.masked])
def test_a_failed_call_is_made_again_and_never_counts_as_safe(fault):
    tried = []

    def flaky(x):
        tried.append(x[0])
        if len(tried) % 3 and isinstance(fault, type):
            raise fault
        return fault if len(tried) % 3 else x[0]

    def estimate(score, **keywords):
        event = rc.StaticEvent(stats.norm(), score, 0, vectorized=False, **keywords)
        return rc.estimate(event, rc.MonteCarlo(samples=50), rng=0).estimate

    assert estimate(flaky) == estimate(lambda x: x[0])
    with pytest.raises(rc.ModelError, match="failed 2 times") as caught:
        estimate(flaky, retries=1)
    assert f"x=[{tried[-1]}]" in str(caught.value)


def test_the_external_program(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))  # Failed calls keep their folders.
    build = runpy.run_path(str(ROOT / "examples/external_program.py"))["build"]
    event, method = build(ROOT / "examples/beam_solver.py"), rc.LipschitzBounds(budget=20)
    same = rc.StaticEvent(event.inputs, lambda x: x[:, 0] / x[:, 1], 1.6, lipschitz=4)
    assert rc.estimate(event, method).interval() == rc.estimate(same, method).interval()
    faults = {
        "raise SystemExit('diverged')": (60, "exit status 1: diverged"),
        "pass": (60, "output.txt"),
        "import time; time.sleep(1000)": (0.2, "timed out"),
    }
    for code, (limit, message) in faults.items():
        with pytest.raises(rc.ModelError, match=rf"failed 3 times at x=\[.*{message}"):
            rc.estimate(build(write(tmp_path / "program.py", code), time_limit=limit), method)
