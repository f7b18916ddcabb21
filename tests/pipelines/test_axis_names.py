"""Any name that a sweep axis could take at the release works, whatever the store has gained."""

import json
import shutil

import pytest
from damage import delete, rarecore
from harness import ROOT
from studies import WALK_MODEL, WALK_STUDY, assert_same_bits, walk_study, write

from pipelines import run_study
from pipelines.report import tables
from pipelines.report.data import Results
from pipelines.runner import prepare
from pipelines.study.settings import Settings
from rarecore import InputError
from storage import open_store
from storage.location import Location
from storage.names import RESERVED_NAMES, same_but_for_case, stored_name
from storage.schema import GROUPS

# Table by table, so that a run of these names concerns few tables
NAMES = dict.fromkeys(
    each
    for group, table in GROUPS.items()
    for name, column in table.items()
    for each in (group, name, *column.dims)
)
LATER = [name for name in NAMES if name and name not in RESERVED_NAMES]
LATER_VARIABLES = [name for name in LATER if name not in GROUPS]
# Axes that are named as groups, and then as their variables, so that each meets the other
# unchanged. NumPy broadcasts at most 32 dimensions.
AXES = {
    "groups": [name for name in LATER if name in GROUPS],
    **{
        f"variables from {i}": LATER_VARIABLES[i : i + 24]
        for i in range(0, len(LATER_VARIABLES), 24)
    },
}

# Its method fills the COLUMNS that a test adds with 7.
CODE = """
    from dataclasses import dataclass
    import numpy as np
    import rarecore as rc
    from rarecore.stats.intervals import LogStudent

    def build(**axes):
        chain = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.random(x.shape))
        return rc.MeanHittingTime(chain, lambda x, t: x[:, 0], 5.0)

    @dataclass
    class State:
        done: bool = True

    class Sevens(rc.Method):
        supported_problems = (rc.MeanHittingTime,)

        def init(self, run):
            return State()

        def step(self, run, state):
            return state

        def finalize(self, run, state):
            tables = {
                group: {name: np.full([2] * dims, seven) for name, (dims, seven) in table.items()}
                for group, table in COLUMNS.items()
            }
            return rc.Result(LogStudent(3.0, 0.1, ceiling=np.inf), 1, tables=tables)
"""


def columns_named_like(axes):
    """The later columns of each table in which something has an axis's name."""
    names = {*axes, "cycles", "suggested_dt"}  # The summary's rows read these.
    return {
        group: {
            name: (len(column.dims), "7" if column.dtype == "str" else 7)
            for name, column in table.items()
            if {group, name, *column.dims} & set(LATER)
        }
        for group, table in GROUPS.items()
        if group not in ("", "summary", "pilots")
        and any({group, name, *column.dims} & names for name, column in table.items())
    }


def test_no_name_is_reserved_that_the_release_did_not_use(tmp_path):
    for name in ("format1.zip", "format1_every_table.tar.xz"):
        shutil.unpack_archive(ROOT / "tests/fixtures" / name, tmp_path)
    used = {"region", "region_share", "partial_divergence"}  # Which none of these stores needed
    for store in tmp_path.glob("*.zarr"):
        for node in open_store(store).subtree:
            used |= {node.name, *node.variables, *node.dims}
    assert used >= RESERVED_NAMES


@pytest.mark.parametrize("axes", AXES.values(), ids=AXES)
def test_axes_may_have_the_names_of_later_results(tmp_path, axes):
    filled = columns_named_like(axes)
    write(tmp_path / "mine.py", f"{CODE}\n    COLUMNS = {filled}")
    text = (
        "seed = 1\n[model]\nuse = 'mine.py:build'\n[methods.m]\nuse = 'mine.py:Sevens'\n[sweep]\n"
    )
    study = write(tmp_path / "study.toml", text + "".join(f"{name} = [0.5]\n" for name in axes))
    result = run_study(study, tmp_path / "out", workers=0)
    assert not result.failures
    store = result.store

    def stored(name):
        return f"result.{name}" if name in axes else name

    tree = open_store(store)
    assert all(tree[name].values.tolist() == [0.5] for name in axes)
    for group, columns in filled.items():
        for name, (_, seven) in columns.items():
            assert (tree[stored(group)][stored(name)].values == seven).all()
    [row] = json.loads(rarecore("show", store, "--json")[1])
    assert all(row[name] == 0.5 for name in axes)
    assert (row["estimate of"], row["event rate"], row["suggested dt"]) == ("mean time", 7, 7)
    diagnostics = tables.diagnostics(Results.open(store))
    assert (
        diagnostics.rows[0][1][diagnostics.header.index(stored("cycle_length").replace("_", " "))]
        == "7"
    )

    if not {"cycles", "rate"} & set(axes):  # The damage below is to the table of these names.
        return
    copy = shutil.copytree(store, tmp_path / "copy")
    delete(
        next(p for p in (copy / stored("cycles") / stored("rate") / "c").rglob("*") if p.is_file())
    )
    with pytest.warns(UserWarning, match="cycles is left out"):
        open_store(copy)
    run_study(study, copy, workers=0)
    assert_same_bits(store, copy)


def test_names_that_differ_only_in_case_are_found_or_give_way():
    assert same_but_for_case(["T", "x", "t"]) == ("t", "T")
    assert same_but_for_case(["Level"]) == ("Level", "level")
    assert same_but_for_case(["T", "model.t", "Event", "Beta"]) is None
    assert stored_name("beta", ["Beta"]) == "result.beta"


def test_axes_that_differ_only_in_case_are_refused_where_they_collide(
    tmp_path, monkeypatch, caplog
):
    model = WALK_MODEL.replace("steps: int", "T=0, t=0, steps: int")
    study = walk_study(tmp_path, WALK_STUDY + "T = [1]\n    t = [2]", model)
    if not Location(tmp_path).ignores_case():
        prepare(study, Location(tmp_path / "out"), Settings())
        assert "would be damaged on a disk that ignores case" in caplog.text
    monkeypatch.setattr(Location, "ignores_case", lambda _: True)
    with pytest.raises(InputError, match=r"'t' and the name 'T' differ only in case.*model\.t"):
        run_study(study, tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()
