"""What a store accepts from a changed study, and what it refuses."""

import shutil

import pytest
import xarray as xr
import zarr
from studies import WALK_MODEL, WALK_STUDY, numbers, snapshot, walk_study, write

from pipelines import run_study
from rarecore import InputError

DATA_MODEL = (
    WALK_MODEL.replace("steps: int = 10", "steps: Path = 'a.txt'")
    .replace("=steps", "=int(steps.read_text())")
    .replace("import rarecore", "from pathlib import Path; import rarecore")
)


def run(folder, text=WALK_STUDY, model=WALK_MODEL, out="out", **keywords):
    """The result, and how many runs it took."""
    seen = []
    study = walk_study(folder, text, model)
    result = run_study(
        study, folder / out, workers=0, progress=lambda n, _: seen.append(n), **keywords
    )
    return result, seen[-1] - seen[0]


@pytest.fixture(scope="module")
def walk_store(tmp_path_factory):
    return run(tmp_path_factory.mktemp("walk"))[0].store


@pytest.fixture
def first_run(walk_store, tmp_path):
    """Leaves the store that `run(tmp_path)` would."""
    shutil.copytree(walk_store, tmp_path / "out")


@pytest.mark.slow
@pytest.mark.usefixtures("first_run")
def test_more_replicates_values_and_methods_extend_a_store(tmp_path):
    reader = xr.open_zarr(tmp_path / "out")
    before = reader["estimate"].values
    longer = WALK_STUDY.replace("[6, 9]", "[9.0, 7, 6]").replace(
        "replicates = 3", "replicates = 40"
    )
    longer = longer.replace("[methods.", "[methods.monte_carlo]\nsamples = 50\n[methods.")
    extended, count = run(tmp_path, longer)
    assert count == 2 * 3 * 40 - 6
    fresh, _ = run(tmp_path, longer, out="fresh")
    xr.testing.assert_equal(extended.summary["mean"], fresh.summary["mean"])
    ours, theirs = numbers(tmp_path / "out"), numbers(tmp_path / "fresh")
    assert ours["/"]["threshold"].values.tolist() == [6, 9, 7]
    order = {dim: ours["/"][dim] for dim in ("method", "threshold")}
    for name, group in theirs.items():
        xr.testing.assert_equal(ours[name], group.sel(order))
    assert (reader["estimate"].values == before).all()  # No cell has moved under an open reader.
    assert run(tmp_path, longer)[1] == 0


@pytest.mark.usefixtures("first_run")
def test_a_shorter_study_loses_nothing(tmp_path):
    before = xr.open_zarr(tmp_path / "out")["estimate"].load()
    result, count = run(tmp_path, WALK_STUDY.replace("[6, 9]", "[7, 9]"), replicates=2)
    assert count == 2
    assert result.summary["replicates"].values.tolist() == [[2, 3]]
    xr.testing.assert_equal(
        xr.open_zarr(tmp_path / "out")["estimate"].sel(threshold=[6, 9]), before
    )


def test_added_replicates_finish_the_unfinished_first(tmp_path):
    assert [run(tmp_path, add_replicates=2)[1] for _ in range(2)] == [6, 4]

    def interrupt(ended, total):
        if ended == 11:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(
            tmp_path / "study.toml",
            tmp_path / "out",
            workers=0,
            add_replicates=2,
            progress=interrupt,
        )
    assert run(tmp_path, add_replicates=2)[1] == 3
    assert xr.open_zarr(tmp_path / "out")["status"].values.tolist() == [[[1] * 7] * 2]


def test_a_swept_data_file_may_be_added_but_not_changed(tmp_path):
    for name, steps in {"a": 10, "b": 11}.items():
        write(tmp_path / f"{name}.txt", str(steps))
    run(tmp_path, WALK_STUDY + "steps = ['a.txt']", DATA_MODEL)
    assert run(tmp_path, WALK_STUDY + "steps = ['b.txt']", DATA_MODEL)[1] == 6
    write(tmp_path / "a.txt", "12")
    with pytest.raises(InputError, match=r"a\.txt has changed"):
        run(tmp_path, WALK_STUDY + "steps = ['a.txt', 'b.txt']", DATA_MODEL)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("300", "400", "particles was 300, and is now 400"),
        ("seed = 3", "seed = 4", "seed was 3"),
        ("x + ", "x - ", "walk.py has changed"),
        ("[model]", "[model]\nsteps = 11", "model.steps was 10, and is now 11"),
        ("[model]", "[target]\nquantity = 'mass'\n[model]", "target was absent"),
        ("[sweep]", "[sweep]\nsteps = [10]", "the sweep's axes was"),
        ("adaptive_splitting]", "other]\nuse = 'adaptive_splitting'", "is now absent"),
        ("particles = 300", "use = 'monte_carlo'", "use was 'adaptive_splitting'"),
    ],
)
@pytest.mark.usefixtures("first_run")
def test_another_study_is_never_mixed_in(tmp_path, old, new, message):
    before = snapshot(tmp_path / "out")
    with pytest.raises(InputError, match=message):
        run(tmp_path, WALK_STUDY.replace(old, new), WALK_MODEL.replace(old, new))
    assert snapshot(tmp_path / "out") == before


@pytest.mark.usefixtures("first_run")
def test_a_store_from_before_an_option_was_added_continues(tmp_path):
    root = zarr.open_group(tmp_path / "out")
    attributes = root.attrs.asdict()
    del attributes["study"]["methods"]["adaptive_splitting"]["path_points"]
    attributes["library_versions"]["rarecore"] = "0.0.1"
    root.attrs.put(attributes)
    with pytest.raises(InputError, match="path_points was absent, and is now 7"):
        run(tmp_path, WALK_STUDY.replace("= 300", "= 300\npath_points = 7"))
    assert run(tmp_path, replicates=4)[1] == 2
    [later] = xr.open_zarr(tmp_path / "out").attrs["later_library_versions"]
    assert later["rarecore"] != "0.0.1"
