"""The distribution works away from the checkout, in a folder with names that clash with ours."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import xarray as xr
from damage import STUDY, small_study
from harness import ROOT
from studies import command, write

PACKAGES = ["flows", "pipelines", "rarecore", "storage"]


def call(*arguments, cwd=None):
    subprocess.run(list(map(str, arguments)), cwd=cwd, check=True, capture_output=True)


def wheel(folder):
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    for package in PACKAGES:
        shutil.copytree(
            ROOT / package, folder / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    call("git", "init", cwd=folder)
    call("git", "add", ".", cwd=folder)
    call(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.com",
        "commit",
        "-m",
        "test",
        cwd=folder,
    )
    return f"git+{folder.as_uri()}"


def installed(tmp_path, source):
    """Runs its command. It borrows this environment's libraries, but not the editable rarecore."""
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    libraries = next(home.glob("lib/python*/site-packages"))
    write(libraries / "libraries.pth", sysconfig.get_path("purelib"))
    python = home / "bin" / "python"
    uv = Path(sys.executable).with_name("uv")
    options = ["--python", python, "--offline", "--no-cache", "--no-deps", "--no-build-isolation"]
    call(uv, "pip", "install", "--compile-bytecode", *options, source(tmp_path / "source"))
    code = "import pipelines; print(pipelines.__file__)"
    assert str(libraries) in command("-c", code, program=python, cwd=home).stdout

    folder = tmp_path / "user"
    write(folder / "flows" / "__init__.py", "raise SystemExit('the wrong flows')")
    write(folder / "storage.py", "raise SystemExit('the wrong storage')")

    def rarecore(*arguments):
        done = command(*arguments, program=home / "bin" / "rarecore", cwd=folder)
        assert done.returncode == 0, done.stderr
        return done.stderr

    return rarecore, folder


def test_a_wheel_runs_and_reports_the_example(tmp_path):
    rarecore, folder = installed(tmp_path, wheel)
    example = (ROOT / "examples" / "crossing.toml").read_text()
    write(folder / "crossing.toml", example.replace("replicates = 10", "replicates = 1"))
    said = rarecore("run", "crossing.toml", "--out", "out.zarr", "--workers", 1)
    assert "temporary server" in said
    assert (xr.open_zarr(folder / "out.zarr")["status"] == 1).all()
    rarecore("report", "out.zarr", "--out", "out.html")
    assert "<h1>crossing</h1>" in (folder / "out.html").read_text("utf-8")


def test_an_install_from_git_runs_a_users_model(tmp_path):
    rarecore, folder = installed(tmp_path, git_url)
    study = small_study(folder, STUDY.replace(", 9]", "]"))
    said = rarecore("run", study, "--out", "out.zarr", "--workers", 1, "--no-prefect")
    assert "temporary server" not in said
    assert (xr.open_zarr(folder / "out.zarr")["status"] == 1).all()
