"""The user's names stay text in the store, the CSV, the terminal and the report."""

import csv
import html
import io
import re

import numpy as np
import pytest
import xarray as xr
from studies import write

import storage
from flows import cli
from pipelines import plot, run_study, write_report
from pipelines.report import ranked, tables
from pipelines.report.data import Results
from pipelines.results.rankings import SENSITIVITIES, SHARES, Ranking, rankings

pytestmark = pytest.mark.filterwarnings("ignore:rarecore")

INPUTS = ["=1+1", '強度 "R"', r"$\frac{a$ <b>&amp;", "it's, a load"]
EVENTS = ["<script>x</script>", "=SUM(A1)", "пара $1$\nи 2"]
MODEL = f"""
    import numpy as np
    from scipy import stats
    import rarecore as rc

    def build(events: int):
        inputs = dict(zip({INPUTS!r}, [2.0, stats.norm(), stats.norm(), stats.norm()]))
        scores = [lambda x, i=i: x[:, i + 1] for i in range(events)]
        union = rc.UnionEvent(inputs, scores, [2.5, 1.5, 2.0][:events])
        return union.with_labels(event={EVENTS!r}[:events])

    def failing(events: int):
        inputs = dict(zip({INPUTS!r}, [2.0, stats.norm()]))
        score = lambda x: np.where(x[:, 1] > 2, np.nan, -x[:, 1])
        return rc.StaticEvent(inputs, score, 2, allow_failures=True)
"""
STUDY = """
    seed = 1
    replicates = 2
    [model]
    use = "model.py:build"
    [methods.aloe_splitting]
    particles = 200
    event_samples = 30
    [sweep]
    events = [2, 3]
"""


def run(folder, text=STUDY):
    write(folder / "model.py", MODEL)
    result = run_study(write(folder / "study.toml", text), folder / "store", workers=0)
    assert not result.failures
    return result


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    run(folder, STUDY.replace("[2, 3]", "[2]"))
    run(folder)  # The tables of names must grow.
    return folder / "store"


def test_plain_xarray_reads_names_that_differ_between_points(store):
    labels = xr.open_zarr(store, group="labels").isel(method=0, replicate=1)
    assert labels["event_name"].values.tolist() == [[*EVENTS[:2], ""], EVENTS]
    assert labels["coordinate_name"].values.tolist() == [INPUTS, INPUTS]


def test_open_store_indexes_by_the_names_that_all_points_share(store):
    tree = storage.open_store(store)
    constant = tree["event_samples"]["sample_input"].sel(coordinate="=1+1").values
    assert set(constant[~np.isnan(constant)]) == {2.0}
    shares = tree["union"]["risk_share"]
    assert "event" not in shares.indexes
    assert shares.sel(events=3)["event_name"].values.tolist() == [EVENTS]


def test_the_csv_has_each_pooled_share_under_its_name(store, capsys):
    cli.show(str(store), as_csv=True)
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    tree = storage.open_store(store)
    pooled = tree["union"]["risk_share"].weighted(tree["estimate"]).mean("replicate").values[0]
    shown = [[float(row[f"risk_share[{name}]"]) for name in EVENTS] for row in rows]
    np.testing.assert_allclose(shown, pooled, rtol=1e-12)
    assert np.isnan(shown[0][2])


def test_the_terminal_lists_the_greatest_shares_on_one_line(store, capsys):
    cli.show(str(store))
    line = capsys.readouterr().out.splitlines()[-1]
    assert re.sub(r" [\d.]+%", "", line) == f"  risk_share: {EVENTS[1]}; {EVENTS[2]!r}; {EVENTS[0]}"


def test_the_report_ranks_the_names_as_text(store):
    write_report(store, f"{store}.html")
    page = store.with_suffix(".html").read_text()
    names = [html.unescape(name) for name in re.findall("<bdi>(.*?)</bdi>", page, re.DOTALL)]
    # The last is on an axis, whose font lacks its letters.
    assert names == [EVENTS[1], EVENTS[0], EVENTS[1], EVENTS[2], EVENTS[0], INPUTS[1]]
    assert "<script" not in page


def test_plots_name_their_axes_and_pass_over_a_constant(store):
    figure = plot(store, "shares", at={"events": 3})
    figure.savefig(io.BytesIO())
    ticks = [tick.get_text() for tick in figure.axes[0].get_yticklabels()]
    assert ticks == [EVENTS[1], r"пара \$1\$ и 2", EVENTS[0]]
    panel = plot(store, "samples").axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == (
        r'\u5f37\u5ea6 "R"',
        r"\$\frac{a\$ <b>&amp;",
    )


def test_names_come_from_later_runs_if_the_first_have_none(store):
    tree = xr.open_datatree(store, engine="zarr").load()
    tree["labels"]["event_name"].values[:, :, 0] = ""
    assert rankings(tree, SHARES[0])[0, 1].names == EVENTS
    del tree["labels"]
    assert rankings(tree, SHARES[0])[0, 1].names == ["event 0", "event 1", "event 2"]


def test_design_points_and_failed_calls_go_by_name(tmp_path):
    text = STUDY.replace(":build", ":failing").split("[methods")[0]
    run(
        tmp_path,
        f"{text}events = 1\n[methods.line_sampling]\n[methods.monte_carlo]\nsamples = 2000",
    )
    results = Results.open(tmp_path / "store")
    _, cells = tables.failed_calls(results).rows[-1]
    assert cells[-2].startswith(f"{INPUTS[0]}: 2 to 2\n{INPUTS[1]}: 2.")
    _, cells = tables.design_points(results).rows[0]
    assert cells[-3:] == [f"{INPUTS[1]}\n{INPUTS[0]}", "-2\n2", "100.0%\n0.0%"]


def test_bars_of_either_sign_start_at_one_zero():
    ranking = Ranking(SENSITIVITIES[0], ["a", "b"], np.array([1.0, -2.0]), np.array([0.5, np.nan]))
    negative, positive = ranked._chart(ranking).bars
    assert (negative.name, negative.body, negative.whisker) == ("b", (0, 50), None)
    assert (positive.text, positive.body, positive.whisker) == ("1 ± 0.5", (50, 25), (50, 50))
