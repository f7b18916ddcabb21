"""A single result of `estimate`: its plots, its xarray form, and how it shows itself."""

import io
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import pipelines
import rarecore as rc
from rarecore.util import progress

pytestmark = pytest.mark.filterwarnings("ignore:rarecore")

EVENT = rc.StaticEvent({"a": stats.norm(), "b": stats.norm()}, lambda x: x[:, 0] - x[:, 1], 4.0)


@pytest.fixture(scope="module")
def result():
    method = rc.SubsetSimulation(event_samples=20)
    return rc.estimate(EVENT, method, rng=0, sensitivity=True)


def test_the_xarray_form_has_the_numbers_under_the_names_of_a_store(result):
    tree = pipelines.to_xarray(result)
    assert (tree["estimate"].item(), tree["ci_high"].item()) == (
        result.estimate,
        result.interval()[1],
    )
    assert set(tree.children) == set(result.tables)
    shift = tree["sensitivity"]["shift"].sel(coordinate="b")
    assert shift.item() == result.tables["sensitivity"]["shift"][1]
    np.testing.assert_equal(tree["stages"]["level"].values, result.tables["stages"]["level"])


def test_a_table_of_ones_own_converts_too(result):
    own = rc.Result(result.error_bar, 1, tables={"mine": {"grid": np.eye(2), "count": 3}})
    assert pipelines.to_xarray(own)["mine"]["grid"].dims == ("grid_0", "grid_1")


@pytest.mark.parametrize(
    "kind", ["estimates", "tail", "levels", "samples", "sensitivity", "diagnostics"]
)
def test_it_is_plotted_as_a_store_is(result, kind):
    figure = pipelines.plot(result, kind)
    assert any(panel.has_data() for panel in figure.axes)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_what_is_no_result_is_refused():
    with pytest.raises(rc.InputError, match="or a result of rarecore"):
        pipelines.plot(3)
    with pytest.raises(rc.InputError, match="open_store"):
        pipelines.to_xarray("out.zarr")


def test_a_notebook_shows_the_figures_and_each_warning(result):
    assert f"{result.estimate:.4g}" in result._repr_html_()
    warned = rc.estimate(EVENT, rc.MonteCarlo(samples=10), rng=0)
    assert "No sample reached the event" in warned._repr_html_()


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_count = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "evaluations" in text:
            self.has_count.set()
        return super().write(text)


def test_a_long_run_shows_its_progress_on_a_terminal_and_erases_it(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_UPDATES", 0.001)
    n_points = 0

    def score(x):
        nonlocal n_points
        n_points += len(x)
        if n_points > 10_000:  # By now a stage has ended.
            terminal.has_count.wait(30)
        return x[:, 0]

    event = rc.StaticEvent(rc.StandardNormal(1), score, 5.0)
    shown = rc.estimate(event, rng=0)
    *_, line, erased, end = terminal.getvalue().split("\r")
    assert terminal.has_count.is_set()
    assert line.startswith("rarecore: auto, ")
    assert (erased, end) == (" " * len(line), "")

    before = terminal.getvalue()
    assert rc.estimate(event, rng=0, progress=False).estimate == shown.estimate
    assert terminal.getvalue() == before


def test_a_numpy_function_that_wants_params_is_told_whose_they_are():
    with pytest.raises(rc.InputError, match=r"marked @rarecore\.compiled gets params"):
        rc.MarkovChain(0.0, lambda x, t, rng, params: x)
