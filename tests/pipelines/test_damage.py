"""A damaged store is noticed, its file is named, and a rerun gives back what it held.

benchmarks/damaged_stores.py does the same to every file.
"""

import shutil

import numpy as np
import pytest
from damage import STUDY, delete, rarecore, small_study, truncate
from harness import ROOT
from studies import assert_same_bits, numbers, snapshot, write

from pipelines import run_study
from rarecore import InputError
from storage import contents, open_store
from storage.damage import find_damage
from storage.location import Location
from storage.manifest import MANIFEST, Manifest


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return run_study(small_study(folder), folder / "out", workers=0).store


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "out")


def damaged(store):
    return list(find_damage(Location(store)).files)


def rerun(whole, store):
    return rarecore(
        "run", whole.parent / "study.toml", "--out", store, "--no-prefect", "--workers=0"
    )


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-3] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("harm", [delete, truncate, flip_a_bit])
@pytest.mark.parametrize("name", ["estimate/c/0/0/0", "summary/warnings/c/0/0", "threshold/c/0"])
def test_a_lost_result_is_never_shown(copy, tmp_path, name, harm):
    harm(copy / name)
    for command in (["show", copy], ["report", copy, "--out", tmp_path / "page.html"]):
        code, out, error = rarecore(*command)
        assert (code, out) == (2, "")
        assert name in error
        assert "Run its study again" in error
    with pytest.raises(InputError, match=name):
        open_store(copy)


@pytest.mark.parametrize(
    ("harms", "has_manifest"),
    [
        ({"warnings/c/0/0/0": delete}, True),
        ({"estimate/c/0/0/0": delete}, False),
        (
            {"status/c/0/0/0": truncate, "status/zarr.json": delete, "tail/zarr.json": truncate},
            True,
        ),
        ({"threshold/c/0": delete, "summary/mean/c/0/0": truncate, MANIFEST: truncate}, True),
    ],
)
def test_a_rerun_names_the_files_and_restores_the_store(whole, copy, harms, has_manifest):
    if not has_manifest:
        delete(copy / MANIFEST)
    for name, harm in harms.items():
        harm(copy / name)
    _, out, error = rerun(whole, copy)
    assert all(name in error for name in harms)
    assert "few_hits" in out
    assert_same_bits(copy, whole)
    assert not damaged(copy)


def test_a_damaged_table_is_left_out_and_the_estimates_stand(whole, copy):
    truncate(copy / "tail/threshold/c/0")
    shutil.rmtree(copy / "tail/exceedance")
    code, out, error = rarecore("show", copy)
    assert (code, out) == (0, rarecore("show", whole)[1])
    assert "tail/exceedance/c/0/0/0/0 is missing" in error
    with pytest.warns(UserWarning, match="the table tail is left out"):
        assert set(open_store(copy).children) == {"summary", "stages"}
    rerun(whole, copy)
    assert_same_bits(copy, whole)


def test_a_table_too_large_to_read_is_checked_by_its_size(copy, monkeypatch):
    monkeypatch.setattr(contents, "_MAX_TABLE_BYTES", 0)
    assert not damaged(copy)
    truncate(copy / "tail/level/c/0/0/0/0")
    assert damaged(copy) == ["tail/level/c/0/0/0/0"]


@pytest.mark.parametrize("harm", [delete, truncate])
def test_a_store_that_has_lost_its_study_is_left_alone(whole, copy, harm):
    harm(copy / "zarr.json")
    before = snapshot(copy)
    for code, _, error in (rerun(whole, copy), rarecore("show", copy)):
        assert code == 2
        assert "damaged: zarr.json" in error
        assert "another --out" in error
    assert snapshot(copy) == before


def test_an_outdated_chunk_is_noticed_and_added_replicates_come_back(whole, copy):
    study, chunk = whole.parent / "study.toml", copy / "estimate/c/0/0/0"
    old = chunk.read_bytes()
    run_study(study, copy, workers=0, add_replicates=1)
    before = numbers(copy)
    chunk.write_bytes(old)
    assert damaged(copy) == ["estimate/c/0/0/0"]
    # As in a copy that was made while the study was writing
    manifest = Manifest.parse((copy / MANIFEST).read_bytes())
    (copy / MANIFEST).write_bytes(Manifest(manifest.chunks, writing=True).to_bytes())
    assert damaged(copy) == ["estimate/c/0/0/0"]
    assert run_study(study, copy, workers=0).summary["replicates"].values.tolist() == [[3, 3, 0]]
    assert numbers(copy)["/"].equals(before["/"])


def test_lost_points_that_the_study_lacks_are_pending(copy, tmp_path, caplog):
    delete(copy / "ci_low/c/0/0/0")
    run_study(small_study(tmp_path, STUDY.replace("1, 3, 9", "1")), copy, workers=0)
    assert "points that this study lacks" in caplog.text
    assert "4 runs pending" in rarecore("show", copy)[2]
    tree = open_store(copy)
    assert np.isnan(tree["summary/mean"].values).tolist() == [[False, True, True]]
    assert len(tree.attrs["model_notes"]) == 3  # Those of the other points stay.


def test_calls_that_are_half_lost_are_not_reused(tmp_path):
    text = 'seed = 1\n[model]\nuse = "lipschitz_toy"\n[methods.lipschitz_bounds]\nbudget = 6'
    study, out = write(tmp_path / "study.toml", text), tmp_path / "out"
    run_study(study, out, workers=0)
    before = numbers(out)
    delete(out / "bounds/call_input/c/0/0/0/0")
    run_study(study, out, workers=0)
    assert all(group.equals(before[path]) for path, group in numbers(out).items())


def test_released_stores_are_checked_without_a_manifest(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format1_every_table.tar.xz", tmp_path)
    store = tmp_path / "paths.zarr"
    assert not damaged(store)
    for names in (
        ["pilots/status/c/0/0/0", "method/c/0", "summary/ci_low/c/0/0"],
        ["summary/warnings/c/0/0", "stages/survivors/c/0/0/1/0", "std_error/c/0/0/1"],
        ["status/c/0/0/1"],
        ["warnings/c/0/0/0"],
    ):
        files = {store / name: (store / name).read_bytes() for name in names}
        for path in files:
            delete(path)
        # The summary cannot tell which of a case's two chunks held its warning.
        assert set(damaged(store)) - {"warnings/c/0/0/1"} == set(names)
        for path, data in files.items():
            path.write_bytes(data)
