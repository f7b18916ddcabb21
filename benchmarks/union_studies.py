"""The example studies of unions: ALOE beside directional sampling, and the kinds of splitting."""

import tempfile
from pathlib import Path

import xarray as xr
from _report import finish, target

from pipelines import run_study

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name: str) -> tuple[xr.Dataset, xr.Dataset]:
    with tempfile.TemporaryDirectory() as folder:
        done = run_study(EXAMPLES / f"{name}.toml", Path(folder, "store"), workers=0)
        return done.summary, xr.open_zarr(done.store).load()


summary, runs = run("half_spaces")
aloe = summary.sel({"method": "aloe"})
ratios = (runs["log_estimate"] - aloe["log_mean"].drop_vars("method")).pipe(xr.ufuncs.exp)
warned = runs["warnings"] > 0
missed = (runs["ci_high"] < aloe["ci_low"]) | (runs["ci_low"] > aloe["ci_high"])
for title, values in {
    "own relative error": runs["relative_error"].median("replicate"),
    "median over ALOE's mean": ratios.median("replicate"),
    "share that warns": warned.mean("replicate"),
}.items():
    print(title, values.to_pandas().T, sep="\n")
silent = (missed & ~warned).sel({"method": "directional"}).mean()
target("directional runs that miss without a warning", float(silent), 0.05)

for name in ("polygon_splitting", "parabolas_splitting"):
    summary, runs = run(name)
    summary["calls"] = runs["evaluations"].mean("replicate")
    summary["variance x calls"] = summary["relative_std"] ** 2 * summary["calls"]
    columns = ["mean", "relative_error", "relative_std", "work_variance", "variance x calls"]
    print(name, summary[[*columns, "warnings"]].to_pandas().to_string(), sep="\n")
finish()
