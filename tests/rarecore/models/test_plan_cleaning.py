"""Dirty flight plans give the clean plan's flights and a note, or an error with the line."""

import re
import warnings

import numpy as np
import pytest
from flight_plans import (
    CROSSING,
    EPOCH,
    assert_same_flights,
    geographic,
    load,
    random_track,
    row,
    save,
    tracked_crossing,
)
from harness import assert_agrees

import rarecore as rc
from pipelines.study.planner import plan_study
from rarecore.models import aircraft_conflict, aircraft_separation
from rarecore.models.aircraft.traffic import Traffic


def changed(indices, **cells):
    rows = tracked_crossing()
    for index in indices:
        rows[index] |= cells
    return rows


def stale(first, count):
    return changed(range(first + 1, first + 1 + count), x=tracked_crossing()[first]["x"])


def notes_of(plan):
    return " ".join(plan.notes)


DIRTY = {
    "stale for 120 s": (stale(55, 12), r"lines 58, .* and 7 more \(A\): Dropped stale"),
    "stale once": (stale(60, 1), r"line 63 \(A\): Dropped stale"),
    "stale from the start": (stale(0, 8), "stale"),
    "stale to the end": (stale(117, 3), "stale"),
    "beside the other": (changed([60], x=14, y=15), r"line 62 \(A\): Dropped outlying pos"),
    "slightly outlying": (changed([60], y=2), "outlying pos"),
    "outlying for a minute": (changed(range(60, 66), y=12), "outlying pos"),
    "outlying first row": (changed([0], y=30), "line 2 .* outlying pos"),
    "outlying last rows": (changed([240, 241], x=50), "outlying pos"),
    "another level": (changed([60], altitude=36_000), "outlying alt"),
    "in orbit": (changed([60], altitude=126_700), "altitudes at which no aircraft flies"),
    "an empty cell": (changed([60], x=""), r"line 62 \(A\): Ignored empty cells"),
    "no first altitude": (changed([0], altitude="NaN"), "empty cells"),
    "no time": (changed([60], time=""), "without a time"),
    "no name": (changed([0, 1, 60, 61, 180], aircraft=""), "Joined"),
    "renamed": (changed(range(50, 121), aircraft="Z"), r"line 52 \(A and Z\): Joined"),
    "renamed and back": (changed(range(50, 70), aircraft="Z"), "Joined"),
    "mistyped": (changed([150, 170], aircraft="B."), "Joined"),
    "repeated": (tracked_crossing() + tracked_crossing()[5:9], "repeated rows"),
    "in two places": ([*tracked_crossing(), row("A", 10, 14, 15, 35_000)], "two places"),
    "totals": ([*tracked_crossing(), row("Total", 2420, 1694, 1694, 8_470_000)], "244: .* totals"),
}


@pytest.mark.parametrize("case", DIRTY)
def test_a_dirty_track_is_cleaned_and_noted(tmp_path, case):
    rows, note = DIRTY[case]
    plan = load(tmp_path, rows)
    assert_same_flights(plan, load(tmp_path, tracked_crossing()), nmi=1e-9)
    assert re.search(note, notes_of(plan))


def test_a_cleaned_plan_gives_the_clean_probability_and_one_warning(tmp_path):
    rows = stale(55, 12)
    rows[30] |= {"x": 14, "y": -25}
    with pytest.warns(UserWarning, match="(?s)stale.*outlying") as caught:
        event = aircraft_separation(save(tmp_path, rows))
    assert [warning.filename for warning in caught] == [__file__]
    result = rc.estimate(event, rc.AdaptiveSplitting(particles=4000), rng=0)
    assert_agrees(result, 4.92e-6, cap=0.15, truth_error=0.01)


def test_a_clean_plan_is_described_without_a_warning(tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        event = aircraft_conflict(save(tmp_path, CROSSING))
    assert event.notes == (
        "plan.csv has 2 aircraft over 20 minutes, at 35,000 ft and mean speeds of 480 kt.",
    )


def test_a_study_gets_the_notes(tmp_path):
    save(tmp_path, CROSSING + "Total,40,28,28,140000\n")
    study = tmp_path / "study.toml"
    study.write_text("[model]\nuse = 'aircraft_separation'\nplan = 'plan.csv'\n")
    summary, note = plan_study(study).notes
    assert "2 aircraft" in summary
    assert note == "plan.csv, line 6: Dropped a row of totals."


THIRD = "C,0,-80,-45,35000\nC,20,80,-45,35000\n"


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (CROSSING.replace("B,20", "B.,20") + THIRD, r"line 5: B\. may be B,"),
        (CROSSING.replace("B,20", "N,20") + THIRD, "line 5: N has only this row, .* of B"),
        (CROSSING + "BB,30,14,174,35000\n", "line 6: BB has only this row, .* of B"),
        (CROSSING + ",30,14,174,35000\n", "line 6: aircraft is empty"),
        (CROSSING + "B,,14,174,35000\n", "line 6: time is empty"),
        (CROSSING + "A,10,,30,35000\n", "line 6: x is empty"),
        (CROSSING + "A,10,900,0,35000\n", "line 6: .* since line 2, a speed of 5,880 kt"),
        (CROSSING.replace("94,35000", "94,350000"), "line 5: B is at 350,000 ft"),
        (changed(range(60, 121), y=40), "line 62: the position of A changes by 40 nmi in 10 s"),
        (changed(range(60, 121), altitude=20_000), "line 62: the altitude of A"),
        (changed(range(121, 242), aircraft="A") + tracked_crossing()[121:], "somewhere else"),
    ],
)
def test_what_the_rows_do_not_settle_is_refused(tmp_path, plan, message):
    with pytest.raises(rc.InputError, match=message):
        load(tmp_path, plan)


@pytest.mark.parametrize("extra", ["A,10,,0,35000", "A,10,0,0,", "Total,,,,", "Sum:,40,28,28,0"])
def test_waypoints_that_leave_no_doubt_are_cleaned(tmp_path, extra):
    plan = load(tmp_path, CROSSING + extra)
    assert_same_flights(plan, load(tmp_path, CROSSING))
    assert "line 6" in notes_of(plan)


def turning_track():
    return [row("A", i / 6, min(i, 60) * 4 / 3, max(i - 60, 0) * 4 / 3, 35_000) for i in range(121)]


@pytest.mark.parametrize(
    ("plan", "note"),
    [
        (changed(range(60, 121), y=3), "line 62 .* position jumps and stays"),
        (CROSSING + "A,5,14,-20,35000\n", r"line 6 \(A\): A supersonic leg"),
        (CROSSING + "Z,22,96,0,35000\nZ,30,160,0,35000\n", r"line 6 \(Z after A\)"),
        (stale(60, 60), "Left out the start, the end"),
        (turning_track()[:50] + turning_track()[70:] + tracked_crossing()[121:], "turned in it"),
        (CROSSING + "Q,5,0,0,30000\n", r"line 6 \(Q\): An aircraft with one row"),
        (CROSSING + "H,0,0,0,900\nH,10,20,0,900\nH,99,21,0,900\nH,109,41,0,900\n", "long and slow"),
    ],
)
def test_what_is_doubtful_is_pointed_out(tmp_path, plan, note):
    assert re.search(note, notes_of(load(tmp_path, plan)))


@pytest.mark.parametrize("every", [1, 120])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_reused_callsign_is_two_flights(tmp_path, every, direction):
    first = tracked_crossing()[:121:every]
    second = [each | {"time": each["time"] + 180, "x": direction * each["x"]} for each in first]
    between = [each | {"time": each["time"] + 90} for each in tracked_crossing()[121::every]]
    with pytest.warns(UserWarning, match="Began another flight"):
        traffic = Traffic(save(tmp_path, first + second + between), "A", 0.25, 0.2, 0.05, True)
    assert [(t.first, t.last) for t in traffic.tracks] == [(0, 20), (180, 200), (90, 110)]
    assert traffic.n_watched == 3  # The name selects both of its flights.


def test_an_address_keeps_an_aircraft_whole_under_both_callsigns(tmp_path):
    rows = geographic(changed(range(50, 121), aircraft="A2"), with_address=True)
    del rows[40:60]  # Too long a hole to join the two by their positions
    plan = load(tmp_path, rows)
    assert_same_flights(plan, load(tmp_path, geographic(tracked_crossing())))
    assert "A becomes A2" in notes_of(plan)
    with pytest.warns(UserWarning, match="callsign changes"):
        traffic = Traffic(save(tmp_path, rows), ["A2", "4b1842"], 1, 1, 1, True)
    assert traffic.pairs.aircraft.tolist() == [[0, 1]]
    with pytest.raises(rc.InputError, match="A and A2 are one aircraft"):
        aircraft_separation(save(tmp_path, rows), aircraft=["A", "A2"])


@pytest.mark.parametrize(
    ("cells", "names"), [({"icao24": "000000"}, ["A", "B"]), ({"callsign": "A"}, ["A", "A (2)"])]
)
def test_two_aircraft_that_share_an_address_or_a_callsign_stay_two(tmp_path, cells, names):
    plan = load(tmp_path, [each | cells for each in geographic(tracked_crossing(), True)])
    assert [(f.name, len(f.times)) for f in plan.flights] == [(name, 121) for name in names]


def test_a_position_off_the_map_does_not_move_the_map(tmp_path):
    rows = geographic(tracked_crossing())
    clean = load(tmp_path, rows)
    rows[60] |= {"latitude": 0, "longitude": 0}
    assert_same_flights(load(tmp_path, [*rows, rows[60]]), clean)


def test_the_export_of_opensky(tmp_path):
    clean = geographic(tracked_crossing((35_000, 36_000)), with_address=True)
    rows = [
        {
            "time": int(each["timestamp"].timestamp()),
            "icao24": each["icao24"],
            "lat": each["latitude"],
            "lon": each["longitude"],
            "callsign": each["callsign"].ljust(8) if index % 9 else "",
            "onground": False,
            "baroaltitude": round(each["altitude"] * 0.3048, 2),
            "geoaltitude": 11_000,
            "lastposupdate": each["timestamp"].timestamp() - 0.3,
        }
        for index, each in enumerate(clean)
    ]
    bare = [{k: each[k] for k in ("time", "icao24", "lat", "lon", "baroaltitude")} for each in rows]
    for step in range(1, 31):  # OpenSky repeats the last state for five minutes.
        rows.append(rows[120] | {"time": rows[120]["time"] + 10 * step})
        rows.append(rows[0] | {"time": EPOCH + step, "icao24": "aaaaaa", "onground": True})
        rows.append(rows[0] | {"time": EPOCH + step, "icao24": "bbbbbb", "lat": "", "lon": ""})
    plan = load(tmp_path, rows)
    assert_same_flights(plan, load(tmp_path, clean))
    assert re.search("on the ground.*stale", notes_of(plan))
    assert [flight.name for flight in load(tmp_path, bare).flights] == ["4b1841", "4b1842"]


def test_the_export_of_traffic_shows_when_a_slow_aircraft_was_last_seen(tmp_path):
    slow = [each | {"x": each["x"] / 5, "y": each["y"] / 5} for each in tracked_crossing()]
    clean = geographic(slow, with_address=True)
    rows = [{"": i, **each, "last_position": each["timestamp"]} for i, each in enumerate(clean)]
    later = geographic([row("A", 20 + step / 6, 0, 0, 0) for step in range(1, 31)])
    rows += [rows[120] | {"timestamp": each["timestamp"]} for each in later]
    assert_same_flights(load(tmp_path, rows), load(tmp_path, clean))


def circling(name, knots, degrees_a_second, step):
    radius = knots / 3600 / np.radians(degrees_a_second)
    angles = np.radians(degrees_a_second) * step * np.arange(40)
    return [
        row(name, index * step / 60, radius * np.cos(angle), radius * np.sin(angle), 20_000)
        for index, angle in enumerate(angles)
    ]


SOUND = {
    "a right angle": turning_track(),
    "a helicopter that hovers": [
        row("A", i / 6, (min(i, 20) + np.clip(i - 50, 0, 20)) / 3, 0, 500) for i in range(100)
    ],
    "a holding pattern": circling("A", 230, 3, 30),
    "a tight turn": circling("A", 450, 10, 10),
    "supersonic": [row("A", i / 6, i * 3.2, 0, 55_000) for i in range(100)],
    "a wait at a waypoint": [
        row("A", t, x, 0, 35_000) for t, x in [(0, 0), (9, 72), (24, 72), (33, 144)]
    ],
    "a hole in the coverage": [
        row("A", i / 6, i * 4 / 3, 0, 35_000) for i in [*range(9), *range(200, 209)]
    ],
    "in formation": [each | {"aircraft": "B'", "x": 14.1} for each in tracked_crossing()[121:]],
    "next in trail": [
        each | {"aircraft": "A", "time": each["time"] + 20.5, "y": each["y"] + 159}
        for each in tracked_crossing()[121:]
    ],
    "taking over one level up": [
        each
        | {"aircraft": "A", "time": each["time"] + 20, "y": each["y"] + 160, "altitude": 36_000}
        for each in tracked_crossing()[121:]
    ],
}


@pytest.mark.parametrize("case", SOUND)
def test_a_sound_track_is_left_as_it_is(tmp_path, case):
    rows = SOUND[case]
    plan = load(tmp_path, rows + tracked_crossing()[121:])
    (flight,) = [flight for flight in plan.flights if flight.name != "B"]
    assert plan.notes == []
    assert flight.points.tolist() == [[each["x"], each["y"], each["altitude"]] for each in rows]


@pytest.mark.parametrize("seed", range(20))
def test_no_clean_traffic_is_changed(tmp_path, seed):
    rng = np.random.default_rng(seed)
    step, rows = int(rng.choice([1, 4, 10, 30, 60, 300])), []
    for name, knots, altitude in [("J", 470, 37_000), ("P", 250, 19_000), ("H", 90, 1000)]:
        lateness = min(0.7 * step, 7)
        rows += random_track(rng, name, knots / max(step / 30, 1), altitude, step, lateness, 3)
    plan = load(tmp_path, rows)
    assert plan.notes == []
    assert sum(len(flight.times) for flight in plan.flights) == len(rows)


def soil(rng, track):
    """Return the rows of a track with one kind of dirt, and a word of the note that it needs."""
    at, count = int(rng.integers(5, 45)), int(rng.integers(2, 5))
    span, place = track[at : at + count], ("latitude", "longitude")
    kind = rng.choice(["stale", "outlying", "repeated", "empty", "missing", "renamed"])
    if kind == "stale":
        span = [each | {key: track[at - 1][key] for key in place} for each in span]
    elif kind == "outlying":
        key, size = [("latitude", 0.2), ("longitude", 0.3), ("altitude", 2000)][rng.integers(3)]
        shift = size * rng.choice([-1, 1]) * rng.uniform(1, 9)
        span = [each | {key: each[key] + shift} for each in span[:3]] + span[3:]
    elif kind == "repeated":
        span = span * 2
    elif kind == "empty":
        span = [each | {str(rng.choice([*place, "altitude", "callsign"])): ""} for each in span]
    elif kind == "missing":
        span, kind = [], ""
    else:
        name = track[0]["callsign"]
        return track[:at] + [each | {"callsign": f"{name}X"} for each in track[at:]], f"{name}X"
    return track[:at] + span + track[at + count :], "" if kind == "empty" else kind


@pytest.mark.parametrize("seed", range(30))
def test_dirty_surveillance_data_gives_the_clean_flights(tmp_path, seed):
    rng = np.random.default_rng(seed)
    tracks = [
        geographic(
            random_track(rng, name, rng.uniform(380, 520), 1000 * rng.integers(33, 40), 10, 3, 0.5),
            with_address=bool(seed % 2),
        )
        for name in "ABCD"
    ]
    soiled = [soil(rng, track) for track in tracks]
    rows = [each for track, _ in soiled for each in track]
    plan = load(tmp_path, [rows[index] for index in rng.permutation(len(rows))])
    # The line across a hole of 50 s misses a turn by 0.4 nmi, the reports are up to 0.3 nmi late,
    # and it misses the start of a climb at 1,500 ft a minute by 310 ft.
    clean = load(tmp_path, [each for track in tracks for each in track])
    assert_same_flights(plan, clean, nmi=0.7, feet=350)
    assert all(word in notes_of(plan) for _, word in soiled)
