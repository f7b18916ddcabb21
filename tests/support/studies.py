"""Small studies, and ways to run and compare them."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import fsspec
import xarray as xr

from pipelines import run_study

SECRET = "made-up-secret-of-the-local-s3-server"
TIMINGS = ["cpu_seconds", "work_variance", "work_variance_low", "work_variance_high"]

WALK_MODEL = """
    import rarecore as rc

    def build(threshold: float = 9.0, steps: int = 10):
        chain = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_normal(x.shape))
        return rc.HittingEvent(chain, lambda x, t: x[:, 0], threshold, horizon=steps)
"""

WALK_STUDY = """
    seed = 3
    replicates = 3
    [model]
    use = "walk.py:build"
    [methods.adaptive_splitting]
    particles = 300
    [sweep]
    threshold = [6, 9]
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text))
    return path


def walk_study(folder, text=WALK_STUDY, model=WALK_MODEL):
    write(folder / "walk.py", model)
    return write(folder / "study.toml", text)


def numbers(store):
    """Every group of a store, without its timings."""
    tree = xr.open_datatree(store, engine="zarr")
    return {n.path: n.to_dataset().drop_vars(TIMINGS, errors="ignore").load() for n in tree.subtree}


def _arrays_as_stored(store):
    """The metadata that readers go by and the chunks' bytes, without the timings."""
    files, root = fsspec.url_to_fs(store, use_listings_cache=False)
    nodes = json.loads(files.cat_file(f"{root}/zarr.json"))["consolidated_metadata"]["metadata"]
    paths = [path for path in files.find(root) if "/c/" in path.removeprefix(root)]
    kept = [path for path in paths if not any(f"/{name}/c/" in path for name in TIMINGS)]
    assert kept
    return nodes, {path.removeprefix(root): data for path, data in files.cat(kept).items()}


def assert_same_bits(one, other):
    if _arrays_as_stored(one) == _arrays_as_stored(other):
        return  # Decoding takes far longer. It is needed only if they are laid out differently.
    one, other = numbers(one), numbers(other)
    assert one.keys() == other.keys()
    for group in one:
        xr.testing.assert_equal(one[group], other[group])


def run_everywhere(study, scheduler):
    folder = study.parent
    assert not run_study(study, folder / "here", workers=0).failures
    for fan_out in ("replicates", "batches"):
        run_study(study, folder / fan_out, scheduler=scheduler, fan_out=fan_out)
        assert_same_bits(folder / "here", folder / fan_out)
    return xr.open_datatree(folder / "here", engine="zarr")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def command(*arguments, cwd=None, env=None, program=None):
    program = program or Path(sys.executable).with_name("rarecore")
    return subprocess.run(
        [program, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | (env or {}),
        timeout=500,
    )
