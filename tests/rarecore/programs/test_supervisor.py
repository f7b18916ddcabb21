"""However a call ends, none of its processes is left."""

import contextlib
import os
import signal
import subprocess
import sys

import psutil
import pytest
from servers import until

import rarecore as rc

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lets it adopt orphans.")

# It starts a child, one in its own session, and an orphan in its own session with no environment.
FAMILY = """
sleep 600 & echo $! >> "$1"
setsid sleep 600 & echo $! >> "$1"
(env -i setsid sleep 600 & echo $! >> "$1")
echo $$ >> "$1"
trap '' TERM INT
"""


@pytest.fixture
def pids(tmp_path):
    """The file in which the program lists its processes. Any that a fault leaves are ended."""
    (path := tmp_path / "pids").touch()
    yield path
    for pid in living(path):
        os.kill(pid, signal.SIGKILL)


def living(path):
    found = []
    for pid in map(int, path.read_text().split()):
        with contextlib.suppress(psutil.NoSuchProcess):
            if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                found.append(pid)
    return found


def command(pids, ending):
    return ["sh", "-c", FAMILY + ending, "sh", str(pids), "{{x[0]}}"]


def test_a_late_call_is_ended_with_all_its_children(tmp_path, pids):
    program = rc.Program(command(pids, "echo 1; wait"), time_limit=1, folder=tmp_path)
    with pytest.raises(rc.ModelError, match="timed out after its time_limit of 1 s"):
        program([0])
    assert len(pids.read_text().split()) == 4
    assert not living(pids)


def test_a_finished_call_leaves_no_children(pids):
    assert rc.Program(command(pids, "echo $2"))([0.5]) == 0.5
    assert len(pids.read_text().split()) == 4
    assert not living(pids)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_call_ends_with_its_python(tmp_path, pids, number):
    code = (
        "import signal, rarecore; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"rarecore.Program({command(pids, 'wait')}, folder={str(tmp_path)!r})([0])"
    )
    caller = subprocess.Popen(
        [sys.executable, "-c", code], start_new_session=True, stderr=subprocess.DEVNULL
    )
    try:
        until(lambda: len(living(pids)) == 4)
    finally:
        os.killpg(caller.pid, number)
        caller.wait()
    if number == signal.SIGINT:  # Python waits for the end, and then removes the folder.
        assert not living(pids)
        assert list(tmp_path.iterdir()) == [pids]
    until(lambda: not living(pids))
