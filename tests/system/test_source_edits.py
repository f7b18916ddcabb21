"""An edit in any subfolder must be noticed by numba's disk cache and by the check of workers."""

import os
import shutil
import subprocess
import sys

import pytest
from harness import ROOT

PROBE = """
from pipelines.worker import versions
from rarecore.jit.compiling import kernel
print(kernel(lambda: 0, "key").py_func.__qualname__, versions.HERE["rarecore"], sep="\\n")
"""


@pytest.fixture
def copy(tmp_path):
    for package in ("rarecore", "pipelines"):
        ignored = shutil.ignore_patterns("*.nbi", "*.nbc")
        shutil.copytree(ROOT / package, tmp_path / package, ignore=ignored)
    return tmp_path


def run(folder, script):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).splitlines()


def append_a_comment(path):
    assert path.is_file()
    path.write_text(path.read_text() + "# An edit\n")


def test_an_edit_renames_the_kernels_and_changes_what_workers_must_have(copy):
    kernel, code = run(copy, PROBE)
    assert run(copy, PROBE) == [kernel, code]
    for name in ("models/aircraft/motion.py", "paths/processes/numba_steps.py"):
        append_a_comment(copy / "rarecore" / name)
        new_kernel, new_code = run(copy, PROBE)
        assert new_kernel != kernel
        assert new_code != code
        kernel, code = new_kernel, new_code
    append_a_comment(copy / "pipelines/cluster/task.py")
    assert run(copy, PROBE)[1] != code
