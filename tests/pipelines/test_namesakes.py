"""A model's file and a weight function's may have one name, in two folders."""

import json

import pytest
from studies import WALK_MODEL, write

from pipelines import run_study
from rarecore import InputError
from storage import open_store

STUDY = """
    seed = 1
    [model]
    use = "model/walk.py:build"
    threshold = 4
    [methods.weighted_splitting]
    particles = 200
    weight = "weights/walk.py:weight"
"""
WEIGHT = """
    def weight(x, t):
        return 1 + 0 * t
"""


@pytest.fixture
def study(tmp_path):
    """The study's file, after one run into the store `out` beside it."""
    write(tmp_path / "model/walk.py", WALK_MODEL)
    write(tmp_path / "weights/walk.py", WEIGHT)
    path = write(tmp_path / "study.toml", STUDY)
    run_study(path, tmp_path / "out", workers=0)
    return path


def test_an_edit_to_the_model_is_refused(study, tmp_path):
    write(tmp_path / "model/walk.py", WALK_MODEL.replace("x + rng", "x + 2 * rng"))
    with pytest.raises(InputError, match=r"model/walk\.py.* has changed"):
        run_study(study, tmp_path / "out", workers=0, add_replicates=1)


def test_a_store_that_knows_only_the_last_of_them_still_resumes(study, tmp_path):
    root = tmp_path / "out/zarr.json"
    metadata = json.loads(root.read_text())
    recorded = metadata["attributes"]["fingerprints"]
    metadata["attributes"]["fingerprints"] = {"walk.py": recorded["walk.py"]}
    root.write_text(json.dumps(metadata))
    run_study(study, tmp_path / "out", workers=0, add_replicates=1)
    tree = open_store(tmp_path / "out")
    assert tree["summary"]["replicates"].item() == 2
    assert tree.attrs["fingerprints"] == recorded
