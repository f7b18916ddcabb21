"""The flow, against real Prefect servers on loopback."""

import base64
import importlib
import json
import socket
import sys
import time
from pathlib import Path

import fsspec
import httpx
import psutil
import pytest
import xarray as xr
from damage import STUDY, rarecore, small_study
from harness import ROOT
from servers import Process, Relay, http, prefect_server, until
from studies import (
    SECRET,
    WALK_MODEL,
    WALK_STUDY,
    assert_same_bits,
    command,
    walk_study,
    write,
)

from pipelines import run_study

SLOW_MODEL = WALK_MODEL.replace("x + rng", "__import__('time').sleep(0.005) or x + rng")
# The variable would keep `python sim.py` from importing the modules beside it.
SAFE_PATH_CHECK = "\n    assert 'PYTHONSAFEPATH' not in __import__('os').environ"


@pytest.fixture(scope="module")
def api():
    with prefect_server("--no-ui") as url:
        yield url


def request(method, url, body=None):
    """Prefect answers 503 while its database is locked, and expects its clients to ask again."""

    def answer():
        response = http().request(method, url, json=body)
        return response.status_code != httpx.codes.SERVICE_UNAVAILABLE and response

    return until(answer)


def post(api, path, **body):
    return request("POST", f"{api}/{path}", body)


def search(api, what, **body):
    return post(api, f"{what}/filter", **body).json()


def flow_run(api, name):
    (found,) = search(api, "flow_runs", flow_runs={"name": {"any_": [name]}})
    return found


def test_a_configured_server_and_scheduler_are_used(tmp_path, api, scheduler):
    study = walk_study(tmp_path).rename(tmp_path / "Nightly Walk.toml")
    done = command(
        "run",
        study,
        "--out",
        tmp_path / "out",
        "--scheduler",
        scheduler,
        env={"PREFECT_API_URL": api},
    )
    assert done.returncode == 0, done.stderr
    assert "temporary" not in done.stderr
    run = flow_run(api, "Nightly Walk")
    assert run["state_type"] == "COMPLETED"
    found = search(api, "artifacts", artifacts={"flow_run_id": {"any_": [run["id"]]}})
    artifacts = {artifact["type"]: artifact["data"] for artifact in found}
    assert artifacts["progress"] == 100
    assert "adaptive_splitting" in artifacts["table"]
    header, picture = artifacts["image"].split(",")
    assert header == "data:image/png;base64"
    assert base64.b64decode(picture).startswith(b"\x89PNG")
    assert "[Dask dashboard](http://127.0.0.1:" in artifacts["markdown"]
    tasks = search(api, "task_runs", task_runs={"flow_run_id": {"any_": [run["id"]]}})
    assert {"Check and plan", "Estimate"} <= {task["name"] for task in tasks}
    run_study(study, tmp_path / "plain", workers=0)
    assert_same_bits(tmp_path / "out", tmp_path / "plain")


def test_a_sweep_of_a_failure_rate_resumes_to_the_same_numbers(tmp_path, api, scheduler):
    text = (ROOT / "examples/failure_rates.toml").read_text().replace("1e-3, 1e-4, ", "")
    study = write(tmp_path / "rates.toml", text.replace(", 1e-5", ""))
    options = {"scheduler": scheduler, "replicates": 1}
    assert not run_study(study, tmp_path / "out", **options).failures
    write(study, text)
    flags = ("--out", tmp_path / "out", "--scheduler", scheduler, "--replicates", 2)
    done = command("run", study, *flags, env={"PREFECT_API_URL": api})
    assert done.returncode == 0, done.stderr
    assert flow_run(api, "rates")["state_name"] == "Completed"
    [table] = search(api, "artifacts", artifacts={"key": {"any_": ["rates-summary"]}})
    assert json.loads(table["data"])[0]["estimate of"] == "mean time"
    whole = run_study(study, tmp_path / "whole", workers=0, replicates=2)
    assert_same_bits(tmp_path / "out", tmp_path / "whole")
    for row in whole.rows:
        assert abs(row["relative_bias"]) < 4 * row["relative_bias_error"] < 0.2


def test_failed_runs_fail_the_flow_and_exit_with_1(tmp_path, api):
    model = WALK_MODEL.replace("x[:, 0], threshold", "x[:, int(threshold == 9)], threshold")
    model += SAFE_PATH_CHECK
    text = WALK_STUDY.replace("adaptive_splitting]", '"<b>"]\nuse = "adaptive_splitting"')
    study = walk_study(tmp_path, text, model).rename(tmp_path / "broken.toml")
    write(tmp_path / "signal.py", "raise SystemExit('the wrong signal')")
    options = ("--out", tmp_path / "out", "--workers", 1)
    done = command("run", study, *options, cwd=tmp_path, env={"PREFECT_API_URL": api})
    assert done.returncode == 1
    assert "3 of 3 runs failed" in done.stderr
    assert "Traceback" not in done.stderr
    assert flow_run(api, "broken")["state_type"] == "FAILED"
    [table] = search(api, "artifacts", artifacts={"key": {"any_": ["broken-summary"]}})
    assert json.loads(table["data"])[0]["method"] == r"\<b\>"
    assert json.loads(table["data"])[0]["warnings"] == "3 failed"
    assert "xarray.Dataset" not in everything(api)
    assert search(api, "artifacts", artifacts={"key": {"any_": ["broken-estimates"]}})


def test_a_run_that_warned_completes_under_a_name_of_its_own(tmp_path, api):
    study = small_study(tmp_path, STUDY.replace(", 9]", "]")).rename(tmp_path / "doubtful.toml")
    options = ("--out", tmp_path / "out", "--workers", 0)
    done = command("run", study, *options, env={"PREFECT_API_URL": api})
    assert done.returncode == 0, done.stderr
    assert "few_hits" in done.stdout
    run = flow_run(api, "doubtful")
    assert (run["state_type"], run["state_name"]) == ("COMPLETED", "Warned")
    assert run["state"]["message"] == "1 of 2 estimates came with warnings: few_hits."
    logs = search(api, "logs", logs={"flow_run_id": {"any_": [run["id"]]}})
    lines = {(log["level"], log["message"]) for log in logs}
    assert {(30, "method=monte_carlo, threshold=3: few_hits"), (20, "Read <b>1</b>.")} <= lines
    [table] = search(api, "artifacts", artifacts={"key": {"any_": ["doubtful-summary"]}})
    assert next(iter(json.loads(table["data"])[0].items())) == ("warnings", "few_hits")


def test_a_server_that_does_not_answer_is_bad_input(tmp_path):
    with socket.socket() as closed:  # Ours, and not listening.
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/api"
        arguments = ("run", walk_study(tmp_path), "--out", tmp_path / "out", "--workers", 0)
        done = command(*arguments, env={"PREFECT_API_URL": url})
    assert done.returncode == 2
    assert "--no-prefect" in done.stderr
    assert not (tmp_path / "out").exists()


def ended(api, run_id):
    [run] = search(api, "flow_runs", flow_runs={"id": {"any_": [run_id]}})
    return run["state_type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and run


def cancel(api, run_id):
    """As the UI's button does."""
    assert post(api, f"flow_runs/{run_id}/set_state", state={"type": "CANCELLING"}).is_success


def has_results(store):
    return (store / "status" / "c").exists()


def test_cancelling_in_prefect_stops_the_command(tmp_path, api, scheduler):
    study = walk_study(tmp_path, model=SLOW_MODEL).rename(tmp_path / "endless.toml")
    options = ("--out", tmp_path / "out", "--scheduler", scheduler, "--replicates", 10_000)
    with Process("rarecore", "run", study, *options, env={"PREFECT_API_URL": api}) as driver:
        driver.until(lambda: has_results(tmp_path / "out"))
        cancel(api, flow_run(api, "endless")["id"])
        assert driver.wait(200) == 1
        assert "cancelled in Prefect" in driver.output
    assert flow_run(api, "endless")["state_type"] == "CANCELLED"
    assert not run_study(study, tmp_path / "out", workers=0).failures


def test_a_schedule_fires_and_its_deployment_takes_other_parameters(tmp_path, api, scheduler, s3):
    """From a folder whose own modules have our packages' names, and through an outage."""
    walk_study(tmp_path, "name = 'Every *Minute*'" + WALK_STUDY, SLOW_MODEL + SAFE_PATH_CHECK)
    write(tmp_path / "flows" / "__init__.py", "raise SystemExit('the wrong flows')")
    write(tmp_path / "storage.py", "raise SystemExit('the wrong storage')")
    relay = Relay(httpx.URL(api).port)
    env = {
        "PREFECT_API_URL": f"http://127.0.0.1:{relay.port}/api",
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        # Prefect's runner then gives up after 10 s, and not after minutes.
        "PREFECT_CLIENT_MAX_RETRIES": "1",
    }
    every_five_seconds = "* * * * * */5"
    options = ("--cron", every_five_seconds, "--scheduler", scheduler, "--name", "often")
    with (
        relay,
        Process("rarecore", "serve", "study.toml", *options, cwd=tmp_path, env=env) as server,
    ):
        states = {"name": {"any_": ["Every *Minute*"]}}
        first = server.until(lambda: search(api, "flow_runs", flow_runs=states))[0]
        deployment = f"deployments/{first['deployment_id']}"
        described = request("GET", f"{api}/{deployment}").json()["description"]
        assert described == r"The study Every \*Minute\*"
        [schedule] = request("GET", f"{api}/{deployment}/schedules").json()
        request("DELETE", f"{api}/{deployment}/schedules/{schedule['id']}").raise_for_status()
        assert first["auto_scheduled"]
        assert until(lambda: ended(api, first["id"]))["state_type"] == "COMPLETED", server.output
        stamp = first["expected_start_time"][:19].replace(":", "")
        store = tmp_path / "results" / f"every-minute-{stamp}Z.zarr"
        assert (xr.open_zarr(store)["status"] == 1).all()

        def start(**parameters):
            return post(api, f"{deployment}/create_flow_run", parameters=parameters)

        assert "does not match" in start(out=f"s3://key:{SECRET}@results/x").text
        added = start(out=str(store), dated=False, add_replicates=2).raise_for_status().json()["id"]
        server.until(lambda: (store / ".work").exists())
        relay.close()
        began = time.monotonic()
        server.until(lambda: "Waiting to tell it" in server.output)
        time.sleep(max(0, began + 12 - time.monotonic()))
        relay.__enter__()
        assert server.until(lambda: ended(api, added))["state_type"] == "COMPLETED"
        assert xr.open_zarr(store)["status"].values.tolist() == [[[1] * 5] * 2]

        url = f"{s3}/endless"
        endless = start(out=url, dated=False, replicates=10_000).json()["id"]
        files = fsspec.filesystem("s3", use_listings_cache=False)
        server.until(lambda: files.exists(f"{url}/status/c"))
        cancel(api, endless)
        assert until(lambda: ended(api, endless))["state_type"] == "CANCELLED"
        until(lambda: not files.exists(f"{url}/.work"), 60)
        assert SECRET not in server.output + everything(api)


def test_studies_of_one_name_get_deployments_of_their_own(tmp_path, api):
    import flows  # noqa: F401, I001 (it turns Prefect's reporting off)
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from flows.schedule import free_name

    flow = post(api, "flows/", name="rarecore-study").json()["id"]

    def deploy(name, path, paused=False):
        body = {"flow_id": flow, "parameters": {"study": str(path)}, "paused": paused}
        post(api, "deployments/", name=name, **body).raise_for_status()

    north, south, other = (write(tmp_path / at / "study.toml", "") for at in ("n", "s", "old/s"))
    with temporary_settings({PREFECT_API_URL: api}):
        assert free_name("Север", north) == "север"
        deploy("study", north, paused=True)  # As the first release named it
        assert free_name("Север", north) == free_name("study", north) == "study"
        assert free_name("study", south) == "study-s"
        deploy("study-s", south)
        assert free_name("study", other).startswith("study-s-")
        north.unlink()
        assert free_name("study", south) == "study-s"
        assert free_name("study", other) == "study"  # North's file may have moved there.


def test_the_temporary_server_ends_with_a_killed_command(tmp_path):
    def uvicorns():
        children = psutil.Process(driver.pid).children()
        return len(children) > 1 and [child for child in children if "uvicorn" in child.cmdline()]

    options = ("--out", tmp_path / "out", "--workers", 0)
    with Process("rarecore", "run", walk_study(tmp_path), *options) as driver:
        [server] = driver.until(uvicorns)
        driver.kill()
        until(lambda: not server.is_running() or server.status() == psutil.STATUS_ZOMBIE, 100)


def everything(api):
    kinds = ("flow_runs", "task_runs", "logs", "artifacts", "deployments")
    return json.dumps([search(api, kind) for kind in kinds])


def test_credentials_in_a_call_reach_no_record(tmp_path, api):
    walk_study(tmp_path).rename(tmp_path / "careless.toml")
    code = "import flows, sys; flows.study_flow('careless.toml', sys.argv[1])"
    out, env = f"s3://key:{SECRET}@bucket/out", {"PREFECT_API_URL": api}
    done = command("-c", code, out, program=sys.executable, cwd=tmp_path, env=env)
    assert "holds credentials" in done.stderr
    assert flow_run(api, "careless")["parameters"]["out"] == "s3://***@bucket/out"
    assert SECRET not in done.stderr + everything(api)


def test_the_work_pool_example_runs(tmp_path, api):
    small_study(tmp_path, STUDY.replace(", 3, 9]", "]")).rename(tmp_path / "crossing.toml")
    text = (ROOT / "examples/prefect.yaml").read_text().replace("/srv/studies", str(tmp_path))
    write(tmp_path / "prefect.yaml", text.replace("add_replicates: 10", "workers: 0"))
    assert post(
        api, "work_pools/", name="sweeps", type="process", base_job_template=template()
    ).is_success
    place = {"program": Path(sys.executable).with_name("prefect"), "cwd": tmp_path}
    env = {"PREFECT_API_URL": api, "DO_NOT_TRACK": "1"}
    done = command("--no-prompt", "deploy", "--all", env=env, **place)
    assert done.returncode == 0, done.stdout + done.stderr
    [deployment] = search(api, "deployments", deployments={"name": {"any_": ["crossing-nightly"]}})
    run = post(api, f"deployments/{deployment['id']}/create_flow_run").json()
    with Process("prefect", "worker", "start", "--pool", "sweeps", env=env) as worker:
        assert worker.until(lambda: ended(api, run["id"]))["state_type"] == "COMPLETED"
    assert (xr.open_zarr(tmp_path / "results/crossing.zarr")["status"] == 1).all()


def template():
    import flows  # noqa: F401 (it turns Prefect's reporting off)

    return importlib.import_module(
        "prefect.workers.process"
    ).ProcessWorker.get_default_base_job_template()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--cron", "every night"], "Write --cron like"),
        (["--cron", "0 2 * * *", "--timezone", "Mars/Olympus"], "no time zone"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused(tmp_path, options, message):
    code, _, error = rarecore("serve", walk_study(tmp_path), *options)
    assert code == 2
    assert message in error


def test_a_schedule_needs_a_server(tmp_path):
    done = command("serve", walk_study(tmp_path), "--cron", "0 2 * * *", cwd=tmp_path)
    assert done.returncode == 2
    assert "A schedule needs a Prefect server" in done.stderr
