"""Systems of parts: their structure, their units, their shares, and their calls."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rarecore as rc
from rarecore.driver import run_stages
from rarecore.util.streams import Stream
from rarecore.vectors.problems import system_shares
from rarecore.vectors.problems.structures import as_structure
from tests.support.harness import assert_agrees

LIMITS = np.array([1.8, 2.0, 2.3])


def beyond(z):
    return special.ndtr(-np.asarray(z, float))


def columns(count):
    return [lambda x, i=i: x[..., i] for i in range(count)]


def two_of_three(scores=lambda x: x, limits=LIMITS, **options):
    return rc.SystemEvent(rc.StandardNormal(3), scores, limits, at_least=2, **options)


def exact_two_of_three(limits=LIMITS):
    """The probability, the parts' shares and the cut sets' shares."""
    all_three = beyond(limits).prod()
    only_pairs = all_three / beyond(limits)[::-1] - all_three
    total = only_pairs.sum() + all_three
    return total, 1 - only_pairs[::-1] / total, (only_pairs + all_three / 3) / total


def counting(function, calls):
    def counted(x):
        calls.append(len(np.atleast_2d(x)))
        return function(x)

    return counted


@pytest.mark.parametrize(
    ("count", "structure"),
    [
        (4, {}),
        (4, {"at_least": 4}),
        (5, {"at_least": 3}),
        (12, {"at_least": 6}),  # Too many cut sets to list
        (5, {"cut_sets": [[0, 1], [1, 2, 3], [3, 0]]}),
        (12, {"cut_sets": list(itertools.combinations(range(11), 4))}),  # Too many to search
    ],
)
def test_every_height_marks_the_event_whatever_the_scales(count, structure):
    rng = np.random.default_rng(count)
    below = rng.random(count) < 0.5
    values = [-np.inf, -1e300, -1.0, -5e-324, 0.0, 5e-324, 1.0, 1e300, np.inf]
    scores = rng.choice(values, (300, count))
    has_failed = np.where(below, scores <= 0, scores >= 0)
    if "cut_sets" in structure:
        expected = np.any([has_failed[:, c].all(axis=1) for c in structure["cut_sets"]], axis=0)
    else:
        expected = has_failed.sum(axis=1) >= structure.get("at_least", 1)
    assert 0 < expected.sum() < len(expected)

    rows = np.arange(300.0)[:, np.newaxis]
    plain = rc.SystemEvent(
        rc.StandardNormal(1), lambda x: scores[x[:, 0].astype(int)], 0, below=below, **structure
    )
    for event in (plain, plain.with_scales(10 ** rng.uniform(-200, 200, count))):
        for kind in ("score", "guide"):
            assert np.array_equal(event.heights(rows, kind) >= 0, expected)
        by_event = np.column_stack([event.heights(rows, i) >= 0 for i in range(event.n_events)])
        assert np.array_equal(by_event, event.which_hold(rows))
        assert np.array_equal(by_event.any(axis=1), expected)


@pytest.mark.parametrize(
    ("correlation", "needed", "limit", "truth"),
    [(0.25, 3, 4, 2.947790e-9), (0.5, 5, 3, 1.899168e-6)],
)
def test_auto_on_correlated_parts(correlation, needed, limit, truth):
    inputs = stats.multivariate_normal(np.zeros(5), correlation + (1 - correlation) * np.eye(5))
    event = rc.SystemEvent(inputs, lambda x: x, limit, at_least=needed)
    result = rc.estimate(event, rc.Auto(relative_error=0.02), rng=1)
    assert not result.warnings
    assert_agrees(result, truth, cap=0.02)


@pytest.mark.parametrize(
    "method",
    [
        rc.Auto(),
        rc.MonteCarlo(samples=1_000_000),
        rc.SubsetSimulation(),
        rc.LastParticle(particles=2000, kill=500),
        rc.AloeSplitting(particles=1000),
        rc.ProjectedImportance(),
    ],
    ids=lambda method: method.name,
)
@pytest.mark.parametrize("is_one_function", [True, False])
def test_shares_are_right_and_every_call_is_counted(method, is_one_function):
    calls = []
    scores = [counting(each, calls) for each in columns(3)]
    event = two_of_three(counting(lambda x: x, calls) if is_one_function else scores)
    rc.estimate(event, rc.MonteCarlo(samples=50_000), rng=0)  # It checks the functions, uncounted.
    calls.clear()
    result = rc.estimate(event, method, rng=1)

    assert result.evaluations == sum(calls)
    truth, *shares = exact_two_of_three()
    assert_agrees(result, truth, cap=0.1)
    table = result.tables["system"]
    for kind, exact in zip(("part", "cut_set"), shares, strict=True):
        errors = table[f"{kind}_share_error"]
        assert (errors < 0.06).all()
        assert (abs(table[f"{kind}_share"] - exact) < 4 * errors).all()
    assert math.isclose(table["cut_set_share"].sum(), 1)


def test_shares_in_blocks_are_those_of_the_whole(monkeypatch):
    rng = np.random.default_rng(0)
    structure = as_structure(3, (), None, 1)
    hits = rng.random((200, 3)) < 0.8, rng.normal(-700, 1, 200), rng.integers(30, size=200)
    whole = system_shares.SystemShares.from_hits(structure, *hits).table(structure)
    monkeypatch.setattr(system_shares, "_NUMBERS_PER_BLOCK", 100)
    for name, values in (
        system_shares.SystemShares.from_hits(structure, *hits).table(structure).items()
    ):
        np.testing.assert_allclose(values, whole[name], rtol=1e-9)


@pytest.mark.parametrize("method", [rc.Auto(), rc.SubsetSimulation()], ids=lambda m: m.name)
def test_units_change_nothing(method):
    units = 2.0 ** np.array([-10, 0, 20])  # Powers of 2 round nothing.
    equal = rc.estimate(two_of_three(), method, rng=1)
    unlike = rc.estimate(two_of_three(lambda x: units * x, units * LIMITS), method, rng=1)
    assert (unlike.estimate, unlike.evaluations) == (equal.estimate, equal.evaluations)


@pytest.mark.parametrize("method", [rc.Auto(), rc.SubsetSimulation()], ids=lambda m: m.name)
def test_flat_infinite_and_impossible_parts_hide_nothing(method):
    scores = {
        "load": lambda x: 1e6 * x[:, 0],
        "constant": lambda x: np.zeros(len(x)),
        "bounded": lambda x: np.tanh(x[:, 1]),
        "never": lambda x: np.full(len(x), -np.inf),
        "always": lambda x: np.full(len(x), np.inf),
        "leak": lambda x: 1e-6 * x[:, 2],
    }
    cut_sets = [["load"], ["constant"], ["bounded", "load"], ["never"], ["always", "leak"]]
    thresholds = [4e6, 1e-9, 2, 0, 0, 4e-6]
    event = rc.SystemEvent(rc.StandardNormal(3), scores, thresholds, cut_sets=cut_sets)
    result = rc.estimate(event, method, rng=1)
    assert set(result.warnings) <= {rc.Caution.LOST_EVENT}
    assert_agrees(result, 2 * beyond(4), cap=0.12)
    assert not result.tables["system"]["cut_set_share"][1:4].any()


def test_auto_warns_of_a_part_that_it_never_saw_fail():
    def window(x):
        return (abs(x[:, :2] - 3) < 0.005).all(axis=1)

    event = rc.SystemEvent(rc.StandardNormal(3), [window, lambda x: x[:, 2]], [0.5, 6])
    assert rc.Caution.LOST_EVENT in rc.estimate(event, rng=0).warnings


def test_a_series_of_thresholds_goes_by_its_labels():
    scores = {"A": lambda x: x[:, 0], "B": lambda x: x[:, 1]}
    event = rc.SystemEvent(rc.StandardNormal(2), scores, pd.Series({"B": 9.0, "A": 4.0}))
    assert event.thresholds.tolist() == [4, 9]


def test_auto_finds_a_cut_set_of_parts_that_only_pass_or_fail():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 5)))[0]
    hidden = beyond(2.5) ** 4
    scores = [lambda x, axis=axis: x @ axis > 2.5 for axis in axes.T[:4]]
    event = rc.SystemEvent(
        rc.StandardNormal(30),
        [*scores, lambda x: x @ axes[:, 4]],
        [1, 1, 1, 1, -special.ndtri(hidden)],
        cut_sets=[range(4), [4]],
    )
    assert_agrees(rc.estimate(event, rng=1), 2 * hidden, cap=0.05)


@pytest.mark.filterwarnings("ignore:rarecore")
def test_auto_keeps_a_small_budget():
    def run(scores):
        event = rc.SystemEvent(rc.StandardNormal(10), scores, 3.5)
        result = rc.estimate(event, rc.Auto(max_evaluations=20_000), rng=1)
        assert result.evaluations <= 20_000
        return result

    assert_agrees(run(lambda x: x), 10 * beyond(3.5), cap=0.05)
    assert rc.Caution.IMPRECISE in run(columns(10)).warnings  # That pays for only 2,000 points.


@pytest.mark.parametrize("method", [rc.Auto(), rc.SubsetSimulation()], ids=lambda m: m.name)
def test_a_resumed_run_keeps_its_scales(method):
    def build():
        return two_of_three(lambda x: x * [1, 1e3, 1e-3], LIMITS * [1, 1e3, 1e-3])

    stream = Stream.from_seed(1)
    resumed = None
    while not isinstance(resumed, rc.Result):
        resumed = run_stages(build(), method, stream, checkpoint=resumed, seconds=0)
    whole = run_stages(build(), method, stream)
    assert (resumed.estimate, resumed.evaluations) == (whole.estimate, whole.evaluations)


@pytest.mark.filterwarnings("ignore:rarecore")
@pytest.mark.parametrize("method", [rc.Form(), rc.Sorm(), rc.LineSampling()], ids=lambda m: m.name)
def test_design_points_serve_a_series_and_refuse_the_rest(method):
    event = rc.SystemEvent(rc.StandardNormal(3), lambda x: x, [9, 4, 4], cut_sets=[[2], [1]])
    assert rc.estimate(event, method, rng=1).estimate / beyond(4) == pytest.approx(2, rel=0.05)
    with pytest.raises(rc.InputError, match=r"only in series.*subset_simulation"):
        rc.estimate(two_of_three(), method)


CALLS = []


def simulate(x):
    CALLS.append(1)
    return [x[0], 1e3 * x[1], x[2]]


def test_a_journal_keeps_all_the_scores_of_one_call(tmp_path):
    def run(scores, **options):
        event = two_of_three(scores, [1, 1e3, 1], vectorized=bool(not options))
        return rc.estimate(event, rc.SubsetSimulation(particles=200), rng=1, **options)

    first = run(simulate, journal=tmp_path / "calls.db")
    assert first.estimate == run(lambda x: x * [1, 1e3, 1]).estimate
    CALLS.clear()
    assert run(simulate, journal=tmp_path / "calls.db").estimate == first.estimate
    assert not CALLS


@pytest.mark.filterwarnings("ignore:rarecore")
@pytest.mark.parametrize("vectorized", [True, False])
def test_failed_calls_are_counted_each_way(vectorized):
    def scores(x):
        return np.where(x[..., :1] < -2, np.nan, x * [1, -1, 1])

    options = {"below": [False, True, False], "vectorized": vectorized}
    method = rc.SubsetSimulation(particles=1000)
    with pytest.raises(rc.ModelError, match="allow_failures"):
        rc.estimate(two_of_three(scores, [1.5, -1.5, 1.5], **options), method, rng=1)
    event = two_of_three(scores, [1.5, -1.5, 1.5], allow_failures=True, **options)
    result = rc.estimate(event, method, rng=1)
    safe = exact_two_of_three(np.full(3, 1.5))[0] - beyond(2) * beyond(1.5) ** 2
    assert rc.Caution.FAILED_CALLS in result.warnings
    assert_agrees(result, safe + beyond(2), cap=0.15)
    assert result.interval()[0] < safe


def test_names_label_the_parts_and_the_cut_sets():
    scores = dict(zip("abc", columns(3), strict=True))
    event = two_of_three(scores, {"c": 3, "a": 1, "b": 2})
    assert event.thresholds.tolist() == [1, 2, 3]
    assert event.labels["event"] == ("a", "b", "c")
    assert event.labels["cut_set"] == ("a & b", "a & c", "b & c")
    assert two_of_three(limits={"x": 1, "y": 2, "z": 3}).labels["event"] == ("x", "y", "z")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scores": []}, "scores must be a list or a dict"),
        ({"scores": {1: abs}}, "name must be text"),
        ({"thresholds": [1, 2]}, "there are 3 parts"),
        ({"below": [True]}, "there are 3 parts"),
        ({"below": {"a": True}}, "has the keys"),
        ({"at_least": 4}, "the number of parts is 3"),
        ({"at_least": 0}, "at least 1"),
        ({"at_least": 2, "cut_sets": [[0]]}, "not both"),
        ({"cut_sets": []}, "one or more cut sets"),
        ({"cut_sets": [0, 1]}, r"cut_sets\[0\] must be a list"),
        ({"cut_sets": [[0], []]}, r"cut_sets\[1\] must be a list"),
        ({"cut_sets": [[3]]}, "indices from 0 to 2"),
        ({"cut_sets": [[-1]]}, "indices from 0 to 2"),
        ({"cut_sets": [[True, False]]}, "no part"),
        ({"cut_sets": [[0, 0]]}, "twice"),
        ({"scores": {"pump": abs}, "cut_sets": [["pmup"]]}, "pump"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(rc.InputError, match=message):
        rc.SystemEvent(rc.StandardNormal(3), **{"scores": columns(3), "thresholds": 3} | changes)


def test_wrong_shapes_and_targets_are_refused():
    with pytest.raises(rc.ModelError, match="column_stack"):
        two_of_three(lambda x: [x[:, 0], x[:, 1]], 3)
    with pytest.raises(rc.ModelError, match=r"must return \(\d+, 2\)"):
        rc.estimate(two_of_three(limits=[3, 3]), rng=1)
    with pytest.raises(rc.InputError, match="has no quantile"):
        rc.estimate(two_of_three(), target=rc.Quantile(1e-3))
