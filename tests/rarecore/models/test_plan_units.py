"""A plan in other units is refused by name, and is read once its heading states the unit."""

import numpy as np
import pytest
from flight_plans import (
    CROSSING,
    HEADER,
    assert_same_flights,
    geographic,
    load,
    random_track,
    tracked_crossing,
)

import rarecore as rc

# The factor of each column, the heading that states it, and what the message must say
UNITS = {
    "flight levels": ({"altitude": (0.01, "flight_level")}, "seems to be a flight level"),
    "metres": ({"altitude": (0.3048, "altitude_m")}, "may be in metres"),
    "seconds": ({"time": (60, "time_s")}, "seem to be seconds"),
    "kilometres": ({"x": (1.852, "x_km"), "y": (1.852, "y_km")}, "may be kilometres"),
}


def convert(rows, columns, rename):
    converted = [dict(each) for each in rows]
    for each in converted:
        for column, (factor, heading) in columns.items():
            each[heading if rename else column] = round(each.pop(column) * factor, 6)
    return converted


@pytest.mark.parametrize("every", [1, 120])
@pytest.mark.parametrize("unit", UNITS)
def test_another_unit_is_refused_until_the_heading_states_it(tmp_path, unit, every):
    rows = tracked_crossing((35_000, 39_000))
    rows = rows[:121:every] + rows[121::every]
    columns, cause = UNITS[unit]
    heading = next(iter(columns.values()))[1]
    with pytest.raises(rc.InputError, match=rf"line \d+: .*{cause}.*{heading}"):
        load(tmp_path, convert(rows, columns, rename=False))
    assert_same_flights(load(tmp_path, convert(rows, columns, rename=True)), load(tmp_path, rows))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unit", UNITS)
def test_another_unit_is_noticed_in_surveillance_data(tmp_path, unit, seed):
    rng, rows = np.random.default_rng(seed), []
    for name in "ABCD":
        rows += random_track(rng, name, rng.uniform(410, 520), 1000 * rng.integers(30, 42), 10, 7)
    columns, cause = UNITS[unit]
    with pytest.raises(rc.InputError, match=cause):
        load(tmp_path, convert(geographic(rows) if "altitude" in columns else rows, columns, False))


def pair(first, second, miles=160, minutes=20):
    """Two aircraft at these altitudes, which each fly so far in so long."""
    one = f"A,0,0,0,{first}\nA,{minutes},{miles},0,{first}\n"
    return HEADER + one + f"B,0,9,0,{second}\nB,{minutes},9,{miles},{second}\n"


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (pair(35_000, 350), "line 4: B flies at 480 kt and 350 ft, .* flight level"),
        (pair(35_000, 10_668), "line 4: .* metres"),
        (pair(10_700, 11_300), "metres"),
        (pair(914, 1219, miles=40), "metres"),
        (pair(3000, 3000, miles=40, minutes=1200), "seconds"),
        (pair(35_000, 35_000, minutes=0.333), "28,829 kt, .* check the units"),
        (pair(25_000, 26_000).replace("altitude", "baroaltitude"), "unit of baroaltitude"),
    ],
)
def test_other_mixtures_of_units_are_refused(tmp_path, plan, message):
    with pytest.raises(rc.InputError, match=message):
        load(tmp_path, plan)


@pytest.mark.parametrize(
    ("plan", "note"),
    [(pair(10_000, 11_000), "may be in metres"), (pair(35_000, 35_000, miles=2.7), "the units")],
)
def test_an_unusual_plan_runs_with_a_note(tmp_path, plan, note):
    (found,) = load(tmp_path, plan).notes
    assert note in found


@pytest.mark.parametrize(
    "plan",
    [
        pair(300, 500, miles=40),  # Helicopters
        pair(100, 300, miles=10, minutes=60),  # Drones
        pair(3500, 4500, miles=30),
        pair(55_000, 57_000, miles=385),
        pair(0, 500),  # Heights above the first aircraft
        pair(350, 350),  # The unit cannot matter.
        pair(35_000, 35_000, miles=0, minutes=100),
        pair(250, 500).replace("altitude", "altitude_ft"),
        pair(60_000, 60_000, miles=30, minutes=120).replace("time", "time_min"),  # Balloons
        CROSSING.replace("A,", "Total,"),
    ],
)
def test_slow_low_and_fast_aircraft_are_read_without_a_note(tmp_path, plan):
    read = load(tmp_path, plan)
    assert (len(read.flights), read.notes) == (2, [])
