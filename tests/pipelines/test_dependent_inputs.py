"""Dependent inputs, from study files."""

import xarray as xr
from studies import write

from pipelines import run_study

MODEL = """
    from scipy import stats
    import rarecore as rc

    def build(kind: str):
        law = stats.norm()
        laws = {"load": law, "dead weight": 1.0, "wind": law}
        # Under each, the last input is standard normal.
        inputs = {
            "copula": rc.Copula(laws, "gumbel", 2),
            "conditional": rc.Conditional([law, lambda x: stats.norm(0.6 * x[:, 0], 0.8)]),
            "transformed": rc.Transformed(4, lambda z: z.cumsum(axis=1) / 2),
        }
        return rc.StaticEvent(inputs[kind], lambda x: x[:, -1], law.isf(0.1))
"""

STUDY = """
    seed = 1
    replicates = 1
    [model]
    use = "loads.py:build"
    [methods.monte_carlo]
    samples = 2000
    [sweep]
    kind = ["copula", "conditional", "transformed"]
"""


def test_workers_take_each_kind(tmp_path, scheduler):
    write(tmp_path / "loads.py", MODEL)
    study = write(tmp_path / "study.toml", STUDY)
    assert not run_study(study, tmp_path / "out", scheduler=scheduler, fan_out="batches").failures
    runs = xr.open_datatree(tmp_path / "out", engine="zarr")["runs"]
    assert (abs(runs["estimate"] - 0.1) < 4 * runs["std_error"]).all()
    assert (runs["relative_error"] < 0.1).all()
