"""What a study states in words, its limit, and the sentences that open its report."""

import html
import re
from datetime import UTC, datetime

import pytest
import xarray as xr
from scipy import stats
from studies import snapshot, write

import rarecore as rc
from pipelines import plot, run_study, write_report
from pipelines.study.estimand import Estimands
from storage import open_store

pytestmark = pytest.mark.filterwarnings("ignore:rarecore")

MODEL = """
    import rarecore as rc

    def build(threshold: float = 2.0):
        def score(x):
            if threshold == 1.5:
                raise ValueError("no convergence")
            return x[:, 0]

        return rc.StaticEvent(rc.StandardNormal(1), score, threshold)
"""
STUDY = """
    description = "The <dyke> overtops in a year."
    units = "a year"
    limit = 0.02275
    seed = 1
    [model]
    use = "dyke.py:build"
    [methods.monte_carlo]
    samples = 20000
"""


def run(folder, text):
    write(folder / "dyke.py", MODEL)
    return run_study(write(folder / "study.toml", text), folder / "out", workers=0)


def opening(store):
    write_report(store, store.with_name("page.html"))
    page = store.with_name("page.html").read_text()
    box = re.search(r'<div class="headline.*?</div>', page, re.DOTALL)[0]
    return " ".join(html.unescape(re.sub("<.*?>", "", box)).split())


def test_one_point_is_stated_with_its_event_units_date_and_trust(tmp_path):
    before = datetime.now(UTC).replace(microsecond=0)
    result = run(tmp_path, STUDY.replace("0.02275", "0.1"))
    [row] = result.rows
    root = xr.open_dataset(result.store, engine="zarr")
    created = datetime.fromisoformat(root.attrs["created"])
    assert before <= created <= datetime.now(UTC)
    assert (root["estimate"].attrs["units"], root["cpu_seconds"].attrs["units"]) == ("a year", "s")
    assert opening(result.store) == (
        "The <dyke> overtops in a year. The probability of the event is "
        f"{row['mean']:.4g} a year (95% interval {row['ci_low']:.4g} to {row['ci_high']:.4g}). "
        f"That is under the limit of 0.1 a year. The study was run on {created:%Y-%m-%d at %H:%M} "
        "UTC. No run warned or failed. A narrow way to the event can still have been missed."
    )
    page = result.store.with_name("page.html").read_text()
    assert "the study estimates the probability that the score is at least 2." in page


def test_only_a_trusted_interval_on_one_side_decides(tmp_path):
    result = run(tmp_path, STUDY + "    [sweep]\n    threshold = [1, 1.5, 2, 3, 6]")
    sides = [row["against limit"] for row in result.rows]
    # The second fails, the third's true value is the limit, and the last has no hit.
    assert sides == ["over", "undecided", "undecided", "under", "undecided"]
    text = opening(result.store)
    assert "the probability of the event is greatest at threshold = 1, where it is" in text
    assert "It is least at threshold = 6, where it is 0 a year" in text
    assert "1 point under, 1 over, 3 undecided." in text
    assert "At 1 undecided point the interval is under it" in text
    assert "Over: threshold = 1. Undecided: threshold = 1.5; threshold = 2; threshold = 6." in text
    assert "Do not rely on this" in text
    keys = {each.get_text() for each in plot(result.store).legends[0].get_texts()}
    assert {"limit", "no value: warned, or runs failed"} <= keys


def test_the_statements_may_change_and_only_new_runs_change_the_date(tmp_path):
    sweep = "    [sweep]\n    threshold = [1, 3]"
    store = run(tmp_path, STUDY + sweep).store
    files = snapshot(store)
    run(tmp_path, STUDY + sweep)
    assert snapshot(store) == files

    changed = STUDY.replace("0.02275", "0.5").replace('"a year"', '"hours"')
    result = run(tmp_path, changed + sweep.replace("1, 3", "2"))
    assert [row["against limit"] for row in result.rows] == ["under"]
    root = xr.open_dataset(store, engine="zarr", decode_timedelta=True)
    assert (root["estimate"].dtype, root["estimate"].attrs["units"]) == (float, "h")
    assert root.attrs["continued"] >= root.attrs["created"]
    # The store has other thresholds than this study's one.
    assert root.attrs["estimand"].endswith("at least its threshold")


def test_a_limit_on_collisions_is_for_a_flight_hour(tmp_path, pytestconfig):
    plan = pytestconfig.rootpath / "examples/sector.csv"
    study = f'seed = 1\n[model]\nuse = "aircraft_collision"\nplan = "{plan.as_posix()}"'
    store = run(tmp_path, study).store
    tree = xr.open_datatree(store, engine="zarr")
    probability = tree["estimate"].item()
    risk = tree["traffic"]["risk_per_flight_hour"].item()
    between = (probability * risk) ** 0.5
    [row] = run(tmp_path, f"limit = {between}\n{study}").rows
    assert row["against limit"] == ("under" if risk < probability else "over")
    assert f"or {risk:.3e} accidents for a flight hour" in opening(store)


def test_a_point_over_the_limit_does_not_hide_when_it_lacks_runs(tmp_path):
    run(tmp_path, STUDY + "    [sweep]\n    threshold = [1]")
    store = run(tmp_path, "    replicates = 2" + STUDY + "    [sweep]\n    threshold = [3]").store
    assert "0 over, 1 undecided. At 1 undecided point the interval is over it" in opening(store)


@pytest.mark.parametrize(
    ("model", "method", "words"),
    [
        ("lipschitz_toy", "lipschitz_bounds", "is within the bounds 2.0"),
        ("linear", "form", "(an approximation, with no error bar)"),
    ],
)
def test_bounds_and_approximations_are_not_called_intervals(tmp_path, model, method, words):
    text = opening(run(tmp_path, f'[model]\nuse = "{model}"\n[methods.{method}]').store)
    assert words in text
    assert "95%" not in text


def test_one_limit_is_refused_for_unlike_quantities(tmp_path):
    study = 'limit = 1\n[model]\nuse = "repairable_system"\n[sweep]\n'
    with pytest.raises(rc.InputError, match="both a long-run share and a mean time"):
        run(tmp_path, study + 'question = ["mean_time", "share"]')


def test_the_points_that_are_named_for_a_mean_time_are_those_that_fail_sooner(tmp_path):
    study = 'limit = 1e8\n[model]\nuse = "repairable_system"\n[sweep]\nspares = [1, 3]'
    text = opening(run(tmp_path, study).store)
    assert (
        "1 over, 0 undecided. Under means that the event comes sooner. Under: spares = 1." in text
    )
    assert "Over:" not in text


def test_unlike_quantities_are_each_quoted_and_get_no_units(tmp_path):
    study = '[model]\nuse = "repairable_system"\n[sweep]\nquestion = '
    [share] = run(tmp_path, study + '["share"]').rows
    result = run(tmp_path, 'units = "hours"\n' + study + '["mean_time"]')
    text = opening(result.store)
    assert "the mean time until the system is down" in text
    assert f"The long-run share is {share['mean']:.3e} (95% interval" in text
    assert f"The mean time is {result.rows[0]['mean']:.3e} (95% interval" in text


def test_a_store_can_be_written_as_netcdf(tmp_path):
    store = run(tmp_path, STUDY + "    [sweep]\n    threshold = [1.5, 2]").store
    tree = open_store(store, for_netcdf=True)
    tree.to_netcdf(tmp_path / "out.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "out.nc", engine="h5netcdf") as copy:
        xr.testing.assert_equal(copy, tree)
        assert "no convergence" in copy["failure_message"].values[0, 0, 0]
        assert '"limit": 0.02275' in copy.attrs["study"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('limit = "5e-9"', "limit must be"),
        ("limit = nan", "limit must be"),
        ("description = 3", "description must be a text"),
        ('units = "hours since 2020"', "read the estimates as dates"),
    ],
)
def test_a_bad_statement_is_refused(tmp_path, line, message):
    with pytest.raises(rc.InputError, match=message):
        run(tmp_path, f'{line}\n[model]\nuse = "dyke.py:build"')


WALK = rc.MarkovChain(0.0, lambda x, t, rng: x + rng.standard_normal(x.shape))
STATIC = rc.StaticEvent([stats.norm()], lambda x: x[:, 0], -3, below=True)


def first(x, t):
    return x[:, 0]


@pytest.mark.parametrize(
    ("problem", "target", "words"),
    [
        (STATIC, None, "the probability that the score is at most -3"),
        (STATIC, rc.Quantile(1e-6), "the level that the score reaches with probability 1e-06"),
        (STATIC, rc.TailDensity(0.1), "the density of the score at -3"),
        (rc.HittingEvent(WALK, first, 9, 20), None, "at least 9 at some time up to time 20"),
        (rc.HittingEvent(WALK, first, 9, stop=first), None, "at some time before the path stops"),
        (rc.TerminalEvent(WALK, first, 9, 20), None, "the score is at least 9 at time 20"),
        (rc.MeanHittingTime(WALK, first, 9), None, "the mean time until the score is at least 9"),
        (rc.LongRunShare(WALK, first, 9), None, "share of time in which the score is at least 9"),
        (rc.SystemEvent([stats.norm()] * 2, abs, 3), None, "the probability that the system fails"),
        (rc.Expectation([stats.norm()], abs), None, "the expectation of the integrand"),
    ],
)
def test_each_kind_of_problem_has_its_words(problem, target, words):
    estimands = Estimands("model.py:build")
    estimands.add(problem, target)
    assert estimands.specific.endswith(words)
