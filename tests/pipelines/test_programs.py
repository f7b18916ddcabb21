"""A `Program` in a study: workers share its calls, and its template is a part of the model."""

import pytest
import xarray as xr
from scipy import stats
from studies import assert_same_bits, write

import rarecore as rc
from pipelines import run_study

MODEL = """
    from scipy import stats
    import rarecore as rc

    def build(deck: str):
        score = rc.Program(["cat", "in"], templates={"in": deck}, parser="a = (.*)")
        return rc.StaticEvent([stats.uniform()], score, 0.7, lipschitz=1)
"""


def study(folder):
    write(folder / "own.py", MODEL)
    deck = write(folder / "deck", "a = {{x[0]}}")
    model = f'[model]\nuse = "own.py:build"\ndeck = "{deck}"'
    return write(folder / "s.toml", f"seed = 1\n{model}\n[methods.lipschitz_bounds]\nbudget = 6")


def test_workers_give_the_same_numbers(tmp_path, scheduler):
    path = study(tmp_path)
    run_study(path, tmp_path / "here.zarr", workers=0)
    run_study(path, tmp_path / "there.zarr", scheduler=scheduler)
    assert_same_bits(tmp_path / "here.zarr", tmp_path / "there.zarr")
    runs = xr.open_zarr(tmp_path / "there.zarr")
    same = rc.StaticEvent([stats.uniform()], lambda x: x[:, 0], 0.7, lipschitz=1)
    bounds = runs["ci_low"].values.item(), runs["ci_high"].values.item()
    assert bounds == rc.estimate(same, rc.LipschitzBounds(budget=6)).interval()


def test_an_edited_template_is_another_model(tmp_path):
    path = study(tmp_path)
    for _ in range(2):
        run_study(path, tmp_path / "s.zarr", workers=0)
    write(tmp_path / "deck", "a = -{{x[0]}}")
    with pytest.raises(rc.RarecoreError, match="deck, which the model reads, has changed"):
        run_study(path, tmp_path / "s.zarr", workers=0)
