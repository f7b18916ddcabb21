"""An approximation has no standard error, and no summary of a study may give it one."""

import numpy as np
import pytest
import xarray as xr
from damage import rarecore
from studies import write

from pipelines import write_report

STUDY = """
    seed = 1
    {size}
    [model]
    use = "four_branch"
    [methods.form]
    [methods.sorm]
    lines = 40
    [methods.line_sampling]
"""


@pytest.mark.parametrize("size", ["replicates = 3", "relative_error = 0.05"])
def test_a_study_stores_prints_and_reports_design_points(size, tmp_path):
    study, store = write(tmp_path / "study.toml", STUDY.format(size=size)), tmp_path / "out.zarr"
    assert rarecore("check", study)[0] == 0
    _, table, _ = rarecore("run", study, "--out", store, "--no-prefect", "--workers=0")
    assert "approximate" in table
    write_report(store, tmp_path / "report.html")
    assert "most likely points" in (tmp_path / "report.html").read_text()
    tree = xr.open_datatree(store, engine="zarr")
    form, sorm, lines = (tree["summary"].dataset.isel(method=index) for index in range(3))
    assert np.isnan([form["std_error"], sorm["std_error"]]).all()
    assert (form["ci_low"], form["ci_high"]) == (0, 1)
    assert 0 < sorm["ci_low"] < sorm["mean"] < sorm["ci_high"] < 2 * sorm["mean"]
    assert abs(lines["relative_bias"]) < 4 * lines["relative_bias_error"] < 0.2
    betas = tree["design_points"]["beta"].isel(replicate=0)
    np.testing.assert_allclose(betas, [[3, 3, 3.5, 3.5]] * 3, atol=1e-3)
