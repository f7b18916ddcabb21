import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from rarecore import InputError
from storage import Status, open_store
from storage.location import Location
from storage.schema import Layout
from storage.writer import Record, Writer

LAYOUT = Layout(["a", "b"], {"x": [1.0, 2.0], "on": [True, False], "plan": ["ü.csv"]}, 300)
ATTRIBUTES = {"library_versions": {"rarecore": "0"}}


def record(cell, stages):
    columns = {"level": np.arange(stages, dtype=float), "survivors": np.arange(stages)}
    return Record(cell, {"estimate": 1e-200, "status": Status.DONE}, {"stages": columns})


@pytest.fixture
def writer(tmp_path):
    return Writer(Location(tmp_path), LAYOUT, ATTRIBUTES, ["mean"])


def test_plain_xarray_reads_it_without_a_warning(tmp_path, writer):
    texts = {"auto": {"chosen_method": np.array("aloe"), "region_share": np.ones(2)}}
    writer.write_runs([record((0, 0, 0, 0, 0), 3), Record((0, 0, 0, 0, 1), {}, texts)])
    code = (
        "import sys, xarray as xr; path = sys.argv[1]; xr.open_zarr(path).load();"
        "xr.open_datatree(path, engine='zarr').load(); xr.open_zarr(path, group='summary').load();"
        "assert 'rarecore' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code, tmp_path], capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    for metadata in tmp_path.rglob("zarr.json"):
        json.loads(metadata.read_text(), parse_constant=pytest.fail)


def test_results_show_as_they_arrive_and_tables_grow(tmp_path, writer):
    writer.write_runs([record((0, 1, 0, 0, 299), 3)])
    assert open_store(tmp_path)["stages"].sizes["stage"] == 3
    writer.write_runs([record((1, 0, 1, 0, 0), 100), record((0, 1, 0, 0, 298), 1)])
    tree = open_store(tmp_path)
    assert tree["status"].dtype == np.uint8
    assert int(tree["status"].sum()) == 3
    where = {"method": "a", "x": 2, "on": True, "plan": "ü.csv", "replicate": 299}
    assert tree["estimate"].sel(where) == 1e-200
    assert tree["stages/survivors"].sel(where)[:4].values.tolist() == [0, 1, 2, -1]
    assert all("long_name" in v.attrs for node in tree.subtree for v in node.data_vars.values())


def test_tables_hold_texts_of_any_length(tmp_path, writer):
    def chose(replicate, name):
        return Record((0, 0, 0, 0, replicate), {}, {"auto": {"chosen_method": np.array(name)}})

    writer.write_runs([chose(0, "aloe"), chose(2, "mixture_importance")])
    writer.write_runs([chose(2, "splitting"), chose(3, "adaptive_splitting")])
    names = xr.open_zarr(tmp_path, group="auto")["chosen_method"].values[0, 0, 0, 0, :5]
    assert names.tolist() == ["aloe", "", "splitting", "adaptive_splitting", ""]


def test_the_status_is_written_last(tmp_path, writer, monkeypatch):
    original = zarr.Array.set_coordinate_selection

    def fail_on_messages(array, *arguments, **keywords):
        if array.basename == "failure_message":
            raise OSError("disk full")
        original(array, *arguments, **keywords)

    monkeypatch.setattr(zarr.Array, "set_coordinate_selection", fail_on_messages)
    with pytest.raises(OSError, match="disk full"):
        writer.write_runs([record((0, 0, 0, 0, 0), 3)])
    assert not xr.open_zarr(tmp_path)["status"].any()


def test_a_newer_format_is_refused(tmp_path, writer):
    zarr.open_group(tmp_path).attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        open_store(tmp_path)
