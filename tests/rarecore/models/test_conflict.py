import numpy as np
import pytest
from harness import ROOT, assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st

import rarecore as rc
from rarecore.models import aircraft_conflict
from rarecore.models.aircraft.zones import NOWHERE, conflict_level

pytestmark = pytest.mark.slow

# B meets A head on, 6 nmi to the side, and climbs through its level as they pass.
CLIMBING = ROOT / "tests/fixtures/climbing.csv"
LEVELS = [-1000, 0, 1, 2, 3, 4, 5]
SIZES = {
    "distance": [25 + 1000 * 20.5, 25, 4.5, 4.5, 4.5, 1.25, 0.054],
    "height": [900, 900, 900, 900, 900, 500, 131],
    "look_ahead": [8, 8, 8, 2.5, 0, 0, 0],
}


def in_zone(level, position, velocity, slack=0.0):
    """Search the look-ahead times for one that meets both conditions. Positions may be a batch."""
    distance, height, look_ahead = (np.interp(level, LEVELS, sizes) for sizes in SIZES.values())
    times = np.linspace(0, look_ahead, 20_001 if slack else 41)[:, np.newaxis]
    ahead = np.asarray(position)[..., np.newaxis, :] + times * velocity
    near = np.hypot(ahead[..., 0], ahead[..., 1]) <= distance + slack * 0.01
    return (near & (np.abs(ahead[..., 2]) <= height + slack)).any(axis=-1)


@settings(max_examples=400)
@given(
    miss=st.tuples(*[st.floats(-1, 1)] * 3),
    scale=st.sampled_from([0.05, 1.0, 5.0, 40.0]),
    velocity=st.tuples(st.floats(-15, 15), st.floats(-15, 15), st.floats(-4000, 4000)),
    minutes=st.just(0.0) | st.floats(-1, 10),
)
def test_the_level_equals_a_search_over_look_ahead_times(miss, scale, velocity, minutes):
    position = np.multiply(miss, [scale, scale, 1100]) - minutes * np.array(velocity)
    level = conflict_level(tuple(position), velocity)
    # The slack, a foot and a hundredth of a mile, covers the gaps between the searched times.
    if level == NOWHERE:
        assert not in_zone(-1000, position, velocity, slack=-0.001)
    else:
        assert in_zone(level, position, velocity, slack=1.0)
        assert level == 5 or not in_zone(level + 1e-3, position, velocity, slack=-0.001)


def test_distance_and_height_must_be_broken_at_the_same_time():
    # They pass overhead after one minute, and are level after five.
    assert conflict_level((8.0, 0.0, 5000.0), (-8.0, 0.0, -1000.0)) < 0.1
    assert conflict_level((40.0, 0.0, 5000.0), (-8.0, 0.0, -1000.0)) > 1


@given(st.floats(-5, 5))
def test_zone_sizes_are_interpolated(level):
    for name, sizes in SIZES.items():
        assert np.isclose(getattr(rc.zone_size(level), name), np.interp(level, LEVELS, sizes))


@pytest.mark.parametrize("zone", [0.99, 2.2, 3.6])
def test_a_climbing_pair_against_a_plain_simulation(zone):
    rng, velocity = np.random.default_rng(0), np.array([-8.0, 0, 1000])
    errors, entered = np.zeros((8000, 3)), np.zeros(8000, bool)
    for t in np.arange(1, 33) * 0.25:
        spread = np.sqrt(2 * (t**2 - (t - 0.25) ** 2)) * np.array([0.25, 0.2, 0])
        errors += spread * rng.standard_normal(errors.shape)
        entered |= in_zone(zone, [48, 6, -5700] + t * velocity + errors, velocity)
    event = aircraft_conflict(CLIMBING, zone, dt=0.25, continuous=False)
    error = entered.std() / entered.mean() / np.sqrt(len(entered))
    assert_agrees(
        rc.estimate(event, rc.AdaptiveSplitting(), rng=0),
        entered.mean(),
        cap=0.06,
        truth_error=error,
    )


def test_the_zone_that_has_a_given_probability():
    method = rc.AdaptiveSplitting(particles=3000)
    result = rc.estimate(aircraft_conflict(), method, target=rc.Quantile(9.85e-9), rng=0)
    assert abs(result.estimate - 4) <= 4 * result.std_error < 0.2


def test_samples_show_positions_and_minutes():
    method = rc.AdaptiveSplitting(particles=300, event_samples=5)
    samples = rc.estimate(aircraft_conflict(), method, rng=0).tables["event_samples"]
    assert (samples["path_state"][:, 0] == [-80, 0, 35000, 14, -66, 35000]).all()
    apart = samples["entrance_state"][:, :2] - samples["entrance_state"][:, 3:5]
    assert (np.abs(np.hypot(*apart.T) - 4.5) < 1.5).all()
    assert ((samples["entrance_time"] > 8) & (samples["entrance_time"] < 14)).all()


def test_a_zone_out_of_range_is_refused():
    with pytest.raises(rc.InputError, match=r"zone must be .* at most 5"):
        aircraft_conflict(zone=6)
