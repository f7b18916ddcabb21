"""The page and its plots, from real stores."""

import base64
import html.parser
import io
import math
import shutil
import sys

import matplotlib
import numpy as np
import pytest
import zarr
from harness import ROOT
from matplotlib.text import Text
from studies import WALK_MODEL, command, snapshot, walk_study, write

import rarecore as rc
from pipelines import plot, run_study, write_report
from pipelines.report import tables
from pipelines.report.data import Results
from pipelines.report.notices import notices
from storage import open_store
from storage.location import Location
from storage.schema import Layout, Status
from storage.writer import Record, Writer

ODD = r"_$\nope$ <script>"
ODD_STUDY = f"""
    name = "<img src=x>"
    seed = 1
    replicates = 2
    [model]
    use = "walk.py:build"
    [methods.'{ODD}']
    use = "adaptive_splitting"
    particles = 300
    event_samples = 5
    [methods.plain]
    use = "monte_carlo"
    samples = 500
    [sweep]
    threshold = [14, 4, 7]
"""
FAILS_AT_7 = WALK_MODEL.replace("x[:, 0], threshold", "x[:, int(threshold == 7)], threshold")


class Page(html.parser.HTMLParser):
    def __init__(self, store, out):
        super().__init__()
        self.tags, self.texts = [], []
        write_report(store, out)
        self.feed(out.read_text("utf-8"))
        self.sections = {tag.get("id") for name, tag in self.tags if name == "h2"}

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def run(folder, text):
    return run_study(write(folder / "study.toml", "seed = 1\n" + text), folder / "out", workers=0)


def marks(figure, marker):
    """The points that the first panel draws with this marker, without the warnings' rings."""
    lines = [line for line in figure.axes[0].lines if line.get_marker() == marker]
    return np.vstack([line.get_xydata() for line in lines if line.get_markerfacecolor() != "none"])


def rows(table):
    return [dict(zip(table.header, cells, strict=True)) for _, cells in table.rows]


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    return run_study(walk_study(folder, ODD_STUDY, FAILS_AT_7), folder / "out", workers=0).store


@pytest.fixture(scope="module")
def page(odd, tmp_path_factory):
    return Page(odd, tmp_path_factory.mktemp("page") / "new" / "page.html")


@pytest.fixture
def copy(odd, tmp_path):
    return shutil.copytree(odd, tmp_path / "copy")


def test_the_page_holds_all_that_it_shows(page):
    assert page.sections >= {
        *("warnings", "estimates", "methods", "replicates", "variance"),
        *("levels", "tail", "samples", "diagnostics"),
    }
    for name, tag in page.tags:
        assert name not in ("script", "link", "a")
        if name == "img":
            picture = base64.b64decode(tag["src"].removeprefix("data:image/png;base64,"))
            assert picture.startswith(b"\x89PNG")
    assert {"<img src=x>", ODD} <= set(page.texts)


def test_the_page_gives_warnings_and_failures_in_words(page):
    assert any(rc.Caution.NO_HITS in text and "mean of a case" in text for text in page.texts)
    assert "plain at threshold = 14: 2 of 2 runs" in page.texts
    assert sum("2 of 2 runs failed. IndexError" in text for text in page.texts) == 2


def test_the_estimates_are_drawn_where_they_are(odd):
    summary = open_store(odd)["summary"].to_dataset().sel({"method": "plain"})
    figure = plot(odd, at={"method": "plain"})
    found, zero = summary.sel(threshold=4), summary.sel(threshold=14)
    np.testing.assert_allclose(marks(figure, "o"), [[4, found["mean"]]])
    np.testing.assert_allclose(marks(figure, "v"), [[14, zero["ci_high"]]])
    bar = figure.axes[0].collections[0].get_segments()[0]
    np.testing.assert_allclose(bar[:, 1], [found["ci_low"], found["ci_high"]])
    assert figure.get_supxlabel() == "No value for 1 of 3 cases."


@pytest.mark.parametrize("kind", ["estimates", "methods", "levels"])
def test_names_are_not_read_as_mathematics_or_by_tex(odd, kind):
    with matplotlib.rc_context({"text.usetex": True}):
        figure = plot(odd, kind, at={"threshold": [4, 14]})
    figure.savefig(io.BytesIO(), dpi=20)
    named = [text for text in figure.findobj(Text) if r"_\$\nope\$ <script>" in text.get_text()]
    assert named
    assert not any(text.get_usetex() for text in named)


def test_a_single_tail_curve_lies_within_its_panel(tmp_path):
    text = '[model]\nuse = "four_branch"\n[methods.subset_simulation]\nevent_samples = 20'
    store = run(tmp_path, text).store
    figure = plot(store, "tail")
    (left, right), scores = figure.axes[0].get_xlim(), marks(figure, "o")[:, 0]
    assert left < scores.min() < scores.max() < right < left + 1.5 * np.ptp(scores)
    assert (rc.models.four_branch().score(marks(plot(store, "samples"), ".")) >= 0).all()


def test_an_estimate_too_small_for_a_float_is_drawn_by_its_logarithm(tmp_path):
    done = run(tmp_path, '[model]\nuse = "polygon"\nradius = 50\n[methods.aloe]\nsamples = 200')
    exponent = done.summary["log_mean"].item() / math.log(10)
    np.testing.assert_allclose(marks(plot(done.store), "o"), [[exponent, 0]])
    results = Results.open(done.store)
    assert rows(tables.estimates(results))[0]["mean"].endswith(f"e{math.floor(exponent)}")
    assert rows(tables.diagnostics(results))[0]["union bound"].endswith("e-543")


def test_the_map_shows_the_aircraft_where_they_meet(tmp_path):
    model = """
        import rarecore as rc

        def build():
            def step(x, t, rng):
                return x + [1, 0, 0, 0, 1, 0] + rng.normal(0, [1, 1, 0, 1, 1, 0], x.shape)

            def distance(x, t):
                return ((x[:, :2] - x[:, 3:5]) ** 2).sum(axis=1) ** 0.5

            chain = rc.MarkovChain([-9, 0, 900, 0, -20, 900], step)
            return rc.HittingEvent(chain, distance, 2, horizon=15, below=True)
    """
    write(tmp_path / "fly.py", model)
    text = '[model]\nuse = "fly.py:build"\n[methods.adaptive_splitting]\nevent_samples = 9'
    figure = plot(run(tmp_path, text).store, "map")
    assert marks(figure, "s").tolist() == [[-9, 0], [0, -20]]
    first, second = np.split(marks(figure, "o"), 2)
    assert 0 < np.linalg.norm(first - second, axis=1).max() <= 2


def test_the_kept_store_of_format_1_has_a_report(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format1.zip", tmp_path)
    texts = Page(tmp_path / "store.zarr", tmp_path / "page.html").texts
    assert {"5.604e-03", "2 failed"} <= set(texts)


def test_a_store_without_a_finished_run_has_a_page_but_no_plot(odd, tmp_path):
    layout, out = Layout(["a"], {}, 3), tmp_path / "out"
    Writer(Location(out), layout, open_store(odd).attrs, list(open_store(odd)["summary"]))
    assert "3 runs pending" in Page(out, tmp_path / "page.html").texts
    with pytest.raises(rc.InputError, match="needs a finished run"):
        plot(out)


def test_notices_cover_the_summary_later_releases_and_disagreement(copy):
    root = zarr.open_group(copy, use_consolidated=False)
    root["status"][1, 1] = [Status.PENDING, 4]  # 4 is a replicate that was not needed.
    root["summary/warnings"][0, 1] = rc.Caution.IMPRECISE.bit | 1 << 31
    root["summary/ci_low"][1, 1], root["summary/ci_high"][1, 1] = 1e-4, 1e-3
    found = {notice.title: notice.places for notice in notices(Results.open(copy))}
    place = f"{ODD} at threshold = 4"
    assert "1 run pending" in found
    assert found["Warning imprecise, in 1 case"] == found["Warning unknown, in 1 case"] == [place]
    assert found["The methods disagree at 1 point"] == [f"plain is below {place}"]


def test_diagnostics_count_text_and_give_the_median_of_numbers(odd, tmp_path):
    layout, out = Layout(["a"], {}, 3), tmp_path / "out"
    writer = Writer(Location(out), layout, open_store(odd).attrs, list(open_store(odd)["summary"]))
    chosen = [("aloe", 10), ("mixture", 60), ("mixture", 20)]
    writer.write_runs(
        [
            Record(
                (0, i),
                {"status": Status.DONE, "cpu_seconds": 1.0},
                {
                    "auto": {
                        "chosen_method": np.array(name),
                        "chosen_guide": np.array(""),
                        "final_samples": np.array(samples),
                        "region_share": np.array([0.75, 0.25]),
                    }
                },
            )
            for i, (name, samples) in enumerate(chosen)
        ]
    )
    [row] = rows(tables.diagnostics(Results.open(out)))
    assert row["chosen method"] == "mixture (2)\naloe (1)"
    assert row["final samples"] == "20\n(10 to 60)"
    assert "chosen guide" not in row
    assert marks(plot(out, "diagnostics"), ".").tolist() == [[1, 0.75], [2, 0.25]] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "tails"}, "'tail'"),
        ({"kind": "map"}, "needs an aircraft model"),
        ({"along": "treshold"}, "'threshold'"),
        ({"kind": "tail", "along": "threshold"}, "Leave out along"),
        ({"at": {"threshold": 5}}, "Choose among 14.0, 4.0, 7.0"),
        ({"at": "plain"}, "must be a dictionary"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(odd, arguments, message):
    with pytest.raises(rc.InputError, match=message):
        plot(odd, **arguments)


@pytest.mark.parametrize("out", ["copy/page.html", "notes.txt", "notes.txt/page.html", "."])
def test_a_report_overwrites_nothing_but_a_page(copy, tmp_path, out):
    write(tmp_path / "notes.txt", "mine")
    before = snapshot(tmp_path)
    with pytest.raises(rc.InputError, match="--out"):
        write_report(copy, tmp_path / out)
    assert snapshot(tmp_path) == before


def test_only_a_plot_loads_matplotlib():
    code = "import sys, flows.cli, flows.display, pipelines.runner; print(*sys.modules)"
    modules = command("-c", code, program=sys.executable).stdout.split()
    assert "pipelines.runner" in modules
    assert "matplotlib" not in modules
