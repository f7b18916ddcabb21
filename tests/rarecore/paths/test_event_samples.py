import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarecore as rc
from rarecore.models import drifted_brownian
from rarecore.paths.smc.genealogy import Genealogy


def remembering(compiled):
    """A walk whose state holds its previous position too, so that a wrong link would show."""
    if compiled:
        step = rc.compiled(lambda x, t, rng, params: (x[0] + rng.standard_normal(), x[0]))
        return rc.MarkovChain([0, 0], step), rc.compiled(lambda x, t, params: x[0])

    def step(x, t, rng):
        return np.column_stack([x[:, 0] + rng.standard_normal(len(x)), x[:, 0]])

    return rc.MarkovChain([0, 0], step), lambda x, t: x[:, 0]


@pytest.mark.parametrize("event", [rc.HittingEvent(*remembering(f), 14, 20) for f in (0, 1)])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (rc.Splitting, {"levels": [3, 6, 9, 12]}),
        (rc.AdaptiveSplitting, {}),
        (rc.WeightedSplitting, {}),
        (rc.WeightedRedistribution, {"every": 3}),  # Compiled, such short legs are one batch.
        (rc.WeightedRedistribution, {"every": 15, "alpha": 0.7}),
    ],
)
def test_paths_are_unbroken_from_the_start_to_the_event(event, kind, options):
    plain = rc.estimate(event, kind(particles=9000, **options), rng=0)  # Two batches
    result = rc.estimate(event, kind(particles=9000, event_samples=30, **options), rng=0)
    assert result.estimate == plain.estimate
    assert plain.evaluations < result.evaluations <= 2 * plain.evaluations
    samples = result.tables["event_samples"]
    assert 20 < len(samples["sample_weight"]) <= 30
    assert np.isclose(samples["sample_weight"].sum(), 1)
    for row, end in enumerate(samples["entrance_time"].astype(int)):
        path = samples["path_state"][row, : end + 1]
        assert samples["path_time"][row, : end + 1].tolist() == list(range(end + 1))
        assert np.isnan(samples["path_time"][row, end + 1 :]).all()
        assert path[:, 1].tolist() == [0, *path[:-1, 0]]
        assert path[:-1, 0].max() < 14 <= path[-1, 0] == samples["entrance_state"][row, 0]


def test_long_paths_are_thinned_and_paths_can_be_left_out():
    def samples(points):
        method = rc.AdaptiveSplitting(particles=500, event_samples=5, path_points=points)
        return rc.estimate(drifted_brownian(), method, rng=0).tables["event_samples"]

    whole, thin, none = samples(1000), samples(20), samples(0)
    assert thin["path_time"].shape[1] <= 20
    assert "path_time" not in none
    assert np.array_equal(np.nanmax(thin["path_time"], axis=1), none["entrance_time"])
    steps = np.round(thin["path_time"][0, :5] / 0.01).astype(int)
    assert np.array_equal(thin["path_state"][0, :5], whole["path_state"][0, steps])


def test_a_model_with_its_own_generator_is_caught():
    own = np.random.default_rng(0)
    chain = rc.MarkovChain(0.0, lambda x, t, rng: x + own.standard_normal(x.shape))
    event = rc.HittingEvent(chain, lambda x, t: x[:, 0], 6, 10)
    with pytest.raises(rc.ModelError, match="Draw only from the rng"):
        rc.estimate(event, rc.AdaptiveSplitting(event_samples=3), rng=0)


@given(st.lists(st.lists(st.integers(0, 5), min_size=6, max_size=6), max_size=12))
def test_a_pruned_genealogy_keeps_every_living_line_and_no_other(selections):
    genealogy, lines = Genealogy(), np.arange(6)[np.newaxis]
    for parents in map(np.sort, selections):
        genealogy, lines = genealogy.extended(parents), np.vstack([lines[:, parents], np.arange(6)])
    assert np.array_equal(genealogy.lines(np.arange(6)), lines)
    assert [len(rows) for rows, _ in genealogy.selections] == [len(set(line)) for line in lines[1:]]
