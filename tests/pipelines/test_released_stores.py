"""A store that a release wrote opens whole, and takes more replicates.

Never write these fixtures again: they stand for the stores that users have.
"""

import shutil

import numpy as np
import pytest
import xarray as xr
from harness import ROOT
from studies import numbers

from pipelines import run_study
from storage import open_store
from storage.schema import FINISHED

pytestmark = pytest.mark.slow

# Between them, the stores of the second fixture hold every table of format 1.
GROUPS = {
    "vectors": {"auto", "event_samples", "proposal", "tail", "union"},
    "bounds": {"bounds"},
    "paths": {"pilots", "plain_paths", "preparation", "tuning"},
}


@pytest.fixture
def released(tmp_path):
    for name in ("format1.zip", "format1_every_table.tar.xz"):
        shutil.unpack_archive(ROOT / "tests/fixtures" / name, tmp_path / name.partition(".")[0])
    return tmp_path


@pytest.mark.parametrize("name", GROUPS)
def test_every_table_opens_and_outlasts_more_replicates(released, name):
    study = released / f"format1_every_table/{name}.toml"
    store = study.with_suffix(".zarr")
    written = xr.open_datatree(store, engine="zarr").load()
    assert set(written.children) == {"summary", "stages", *GROUPS[name]}
    xr.testing.assert_identical(open_store(store).load(), written)

    count = written.sizes["replicate"] + 1
    assert not run_study(study, store, workers=0, replicates=count).failures
    later = open_store(store).load()
    assert np.isin(later["status"], FINISHED).all()
    assert later.sizes["replicate"] == count
    was_finished = np.isin(written["status"], FINISHED)
    for node in written.subtree:
        for variable, old in node.to_dataset().items() if node.name != "summary" else ():
            kept = later[node.path][variable][{d: slice(n) for d, n in old.sizes.items()}]
            np.testing.assert_array_equal(kept.values[was_finished], old.values[was_finished])

    # The old runs and the new ones are together what one study would give today.
    run_study(study, released / "new", workers=0, replicates=count)
    continued, new = numbers(store)["/"], numbers(released / "new")["/"]
    np.testing.assert_allclose(continued["estimate"], new["estimate"], rtol=1e-6, atol=0)


def test_a_store_with_failed_runs_opens_whole_and_continues(released):
    folder = released / "format1"
    tree = open_store(folder / "store.zarr").load()
    assert tree.attrs["format_version"] == 1
    assert set(tree.children) == {"summary", "stages", "tail", "event_samples"}
    assert tree["status"].values.tolist() == [[[1, 1], [3, 3]]]
    assert tree["estimate"].values[0, 0].tolist() == [0.005339052606750732, 0.005869769744292267]
    assert "no such wall" in tree["failure_message"].values[0, 1, 0]
    run_study(folder / "study.toml", folder / "store.zarr", workers=0, replicates=3)
    later = open_store(folder / "store.zarr")
    assert later["status"].values.tolist() == [[[1, 1, 1], [3, 3, 3]]]
    assert np.array_equal(later["estimate"][0, 0, :2], tree["estimate"][0, 0])
    assert later["status"].attrs["flag_meanings"].endswith("unused")
    assert later["summary/work_variance_high"][0, 0] > later["summary/work_variance"][0, 0]
