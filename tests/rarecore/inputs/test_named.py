"""Inputs by name, and constants among them."""

import pickle

import numpy as np
import pytest
from scipy import stats

import rarecore as rc

pytestmark = pytest.mark.filterwarnings("ignore:rarecore has doubts")

NORMALS = [stats.norm(1, 2), stats.norm(0, 0.5)]
SKEWED = [stats.gumbel_r(1, 1), stats.norm(0, 0.5)]
BOUNDED = [stats.uniform(0, 7.5), stats.uniform(0, 1)]
NAMES = ("first", "a", "middle", "b")


def with_constants(laws):
    return dict(zip(NAMES, [3, laws[0], -2.5, laws[1]], strict=True))


def score_with_constants(x):
    assert (x[..., [0, 2]] == [3, -2.5]).all()
    return x[..., 1] + x[..., 3]


def assert_alike(named, plain):
    """A constant has no latent coordinate, so a seed gives the same run with it as without it."""
    assert named.estimate > 0
    assert named.estimate / plain.estimate == pytest.approx(1, rel=1e-6)
    assert (named.evaluations, named.warnings) == (plain.evaluations, plain.warnings)
    assert named.tables["labels"]["coordinate_name"].tolist() == list(NAMES)
    assert "labels" not in plain.tables


@pytest.mark.parametrize(
    ("laws", "method"),
    [
        (SKEWED, rc.MonteCarlo(samples=20_000)),
        (SKEWED, rc.SubsetSimulation(particles=200)),
        (SKEWED, rc.Auto(relative_error=0.2)),
        (NORMALS, rc.ProjectedImportance(samples=300)),
        (NORMALS, rc.Form()),
        (SKEWED, rc.Sorm()),
        (SKEWED, rc.LineSampling(lines=20)),
        (SKEWED, rc.ActiveLearning(relative_error=0.3)),
        (BOUNDED, rc.LipschitzBounds(budget=60)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_constants_change_nothing_for_a_score(laws, method):
    named = rc.StaticEvent(with_constants(laws), score_with_constants, 7.5, lipschitz=2)
    plain = rc.StaticEvent(laws, lambda x: x[:, 0] + x[:, 1], 7.5, lipschitz=2)
    assert_alike(rc.estimate(named, method, rng=1), rc.estimate(plain, method, rng=1))


@pytest.mark.parametrize(
    ("laws", "method"),
    [
        (NORMALS, rc.Aloe(samples=200, event_samples=5)),
        (NORMALS, rc.Directional(samples=500, event_samples=5)),
        (SKEWED, rc.SubsetSimulation(particles=200, event_samples=5)),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_constants_move_the_offsets_of_half_spaces(laws, method):
    rows = [[1, 1, 0, 1], [0, 0, 2, -1], [1, 0, 0, 0]]  # The last has a constant alone, and fails.
    named = rc.HalfSpaceUnion(with_constants(laws), rows, [11, -3, 3.5])
    plain = rc.HalfSpaceUnion(laws, [[1, 1], [0, -1], [0, 0]], [8, 2, 0.5])
    assert named.possible.tolist() == [True, True, False]
    result = rc.estimate(named, method, rng=1)
    assert_alike(result, rc.estimate(plain, method, rng=1))
    assert (result.tables["event_samples"]["sample_input"][:, [0, 2]] == [3, -2.5]).all()


def test_a_constant_has_its_value_and_no_importance_at_the_design_point():
    def gradient(x):
        return np.tile([5.0, 1, 7, 1], (len(x), 1))

    event = rc.StaticEvent(with_constants(NORMALS), score_with_constants, 9.5, gradient=gradient)
    table = rc.estimate(event, rc.Form(), rng=1).tables["design_points"]
    assert table["design_input"][0] == pytest.approx([3, 9, -2.5, 0.5], rel=1e-4)
    assert table["importance_factor"][0] == pytest.approx([0, 16 / 17, 0, 1 / 17], abs=1e-5)


def test_lipschitz_bounds_record_and_reuse_whole_points():
    event = rc.StaticEvent(with_constants(BOUNDED), score_with_constants, 7.5, lipschitz=2)
    first = rc.estimate(event, rc.LipschitzBounds(budget=30))
    calls = first.tables["bounds"]
    assert (score_with_constants(calls["call_input"]) == calls["call_score"]).all()
    never_called = rc.StaticEvent(event.inputs, lambda x: x[:, 1] * 0, 7.5, lipschitz=2)
    again = rc.estimate(never_called, rc.LipschitzBounds(budget=30), reuse=first)
    assert again.interval() == first.interval()


def test_a_list_takes_constants_and_survives_a_pickle():
    event = rc.StaticEvent([np.float32(2), stats.expon(), np.array(1)], np.ravel, 1)
    inputs = pickle.loads(pickle.dumps(event.distribution))
    assert inputs.from_latent(np.zeros((1, 1)))[0] == pytest.approx([2, np.log(2), 1])
    assert (event.ndim, event.normal_dimension, event.labels) == (3, 1, {})


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, "a dict of them by name"),
        ({"a": 1, "b": 2.0}, "only constants"),
        ({1: stats.norm()}, "name must be a string"),
        ({" ": stats.norm()}, "not blank"),
        ({"a": stats.norm(), "b": np.nan}, r"inputs\['b'\]"),
        ({"a": stats.norm(), "b": True}, r"inputs\['b'\]"),
        ([1.0, stats.norm(), "3"], r"inputs\[2\]"),
    ],
)
def test_bad_inputs_are_refused_by_their_name(inputs, message):
    with pytest.raises(rc.InputError, match=message):
        rc.StaticEvent(inputs, np.ravel, 1)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_score_that_indexes_by_name_is_told_to_use_the_place(vectorized):
    event = rc.StaticEvent({"load": stats.norm()}, lambda x: x["load"], 3, vectorized=vectorized)
    with pytest.raises(rc.ModelError, match="by name, use the input's place"):
        rc.estimate(event, rc.MonteCarlo(samples=10), rng=0)
