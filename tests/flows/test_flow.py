"""The flow, against real Prefect servers on loopback."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest
from studies import WALK_MODEL, assert_same_bits, command, walk_study

from pipelines import run_study


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}/api"
    prefect = Path(sys.executable).with_name("prefect")
    quiet = {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    server = subprocess.Popen(
        [prefect, "server", "start", "--host", "127.0.0.1", "--port", str(port), "--no-ui"],
        env=os.environ | quiet,
        stdout=subprocess.DEVNULL,
    )
    try:
        deadline = time.monotonic() + 300
        while not answers(url):
            assert server.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.5)
        yield url
    finally:
        server.terminate()
        server.wait(60)


def answers(url):
    try:
        return httpx.get(f"{url}/health", trust_env=False).is_success
    except httpx.TransportError:
        return False


def search(api, what, **body):
    return httpx.post(f"{api}/{what}/filter", json=body, trust_env=False, timeout=60).json()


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
    run_study(study, tmp_path / "plain", workers=0)
    assert_same_bits(tmp_path / "out", tmp_path / "plain")


def test_failed_runs_fail_the_flow_and_exit_with_1(tmp_path, api):
    model = WALK_MODEL.replace("x[:, 0], threshold", "x[:, int(threshold == 9)], threshold")
    study = walk_study(tmp_path, model=model).rename(tmp_path / "broken.toml")
    done = command(
        "run", study, "--out", tmp_path / "out", "--workers", 0, env={"PREFECT_API_URL": api}
    )
    assert done.returncode == 1
    assert "3 of 3 runs failed" in done.stderr
    assert "Traceback" not in done.stderr
    assert flow_run(api, "broken")["state_type"] == "FAILED"


def test_a_server_that_does_not_answer_is_bad_input(tmp_path):
    with socket.socket() as closed:  # Ours, and not listening.
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/api"
        arguments = ("run", walk_study(tmp_path), "--out", tmp_path / "out", "--workers", 0)
        done = command(*arguments, env={"PREFECT_API_URL": url})
    assert done.returncode == 2
    assert "--no-prefect" in done.stderr
    assert not (tmp_path / "out").exists()
