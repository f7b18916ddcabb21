import math

import numpy as np
import pyproj
import pytest
from harness import assert_agrees, assert_same_mean, replicates
from scipy import stats

import rarecore as rc
from rarecore.models import aircraft_separation
from rarecore.models.aircraft.plan import Flight, read_plan
from rarecore.models.aircraft.traffic import Track

HEADER = "aircraft,time,x,y,altitude\n"
CROSSING = HEADER + "A,0,-80,0,35000\nA,20,80,0,35000\nB,0,14,-66,35000\nB,20,14,94,35000\n"


@pytest.fixture
def plan(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "plan.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("arguments", "truth", "error"),
    [
        ({"separation": 10}, 2.21e-3, 0.007),
        ({"separation": 0.054, "dt": 0.2}, 4.0e-10, 0.024),
    ],
)
@pytest.mark.slow
def test_the_default_plan(arguments, truth, error):
    result = rc.estimate(
        aircraft_separation(**arguments), rc.AdaptiveSplitting(particles=20_000), rng=0
    )
    assert_agrees(result, truth, cap=0.08, truth_error=error)


def test_the_answer_does_not_depend_on_the_step_when_errors_are_small(plan):
    path = plan(CROSSING.replace(",14,", ",7.9,").replace("-66", "-80").replace("94", "80"))
    coarse, fine = (
        rc.estimate(
            aircraft_separation(path, along=0.02, cross=0.02, dt=dt),
            rc.MonteCarlo(samples=100_000),
            rng=0,
        )
        for dt in (1.0, 0.1)
    )
    assert_same_mean(coarse, fine, cap=0.03)


@pytest.mark.slow
def test_parallel_tracks_against_the_reflection_principle(plan):
    path = plan(HEADER + "A,0,0,0,0\nA,10,80,0,0\nB,0,0,20,0\nB,10,80,20,0\n")
    results = replicates(aircraft_separation(path, along=0, dt=0.2), rc.AdaptiveSplitting(), 4)
    assert_agrees(results, 2 * stats.norm.sf(15 / (0.2 * 10 * math.sqrt(2))), cap=0.05)


@pytest.mark.slow
def test_a_climb_counts_only_while_it_is_within_the_vertical_minimum(plan):
    # B leaves the 900 ft band at 6.03 minutes, between two steps.
    path = plan(HEADER + f"A,0,0,0,0\nA,10,80,0,0\nB,0,0,12,0\nB,10,80,12,{9000 / 6.03}\n")
    results = replicates(
        aircraft_separation(path, along=0, dt=0.5), rc.MonteCarlo(samples=500_000), 4
    )
    assert_agrees(results, 2 * stats.norm.sf(7 / (0.2 * 6.03 * math.sqrt(2))), cap=0.13)


@pytest.mark.slow
def test_pairs_add_up_and_distant_ones_are_dropped(plan):
    rows = "C,5,-80,0,20000\nC,25,80,0,20000\nD,5,14,-66,20000\nD,25,14,94,20000\n"
    path = plan(CROSSING + rows + "E,0,0,300,35000\nE,20,160,300,35000\n")
    method = rc.AdaptiveSplitting(particles=4000)
    everyone = aircraft_separation(path, separation=10, dt=0.2)
    assert everyone.process.params.factors.shape[1] == 4
    assert_agrees(rc.estimate(everyone, method, rng=0), 2 * 2.21e-3, cap=0.07)
    for chosen in ("C", ["D", "C"]):
        some = aircraft_separation(path, separation=10, dt=0.2, aircraft=chosen)
        assert_agrees(rc.estimate(some, method, rng=0), 2.21e-3, cap=0.07)
    apart = rc.estimate(aircraft_separation(path, aircraft=["A", "C"]), method, rng=0)
    assert (apart.estimate, apart.warnings) == (0, (rc.Caution.EXTINCT,))


@pytest.mark.parametrize("continuous", [True, False])
def test_aircraft_that_overlap_for_one_instant(plan, continuous):
    path = plan(HEADER + "A,0,0,0,0\nA,10,80,0,0\nB,10,80,9,0\nB,20,80,90,0\n")
    event = aircraft_separation(path, along=0.2, dt=0.5, continuous=continuous)
    truth = stats.ncx2.cdf(25 / 4, 2, 81 / 4)
    assert_agrees(rc.estimate(event, rc.MonteCarlo(), rng=0), truth, cap=0.03)


def test_the_error_turns_with_the_track():
    points = np.array([[0.0, 0, 0], [8, 0, 0], [8, 8, 0]])
    track = Track(Flight("A", np.array([5.0, 6, 7]), points), along=2, cross=1)
    np.testing.assert_allclose(track.covariance(np.array([7.0])), [[4 + 3, 0, 1 + 12]], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text.upper(), "utf-16"),
        (lambda text: "Zürich\n" + text.replace(",", ";").replace("-80", "-80,0"), "cp1252"),
        (lambda text: HEADER + "\n\n".join(text.split()[:0:-1]), "utf-8"),
    ],
)
def test_plans_as_people_save_them(plan, change, encoding):
    clean = [(f.name, f.times.tolist(), f.points.tolist()) for f in read_plan(plan(CROSSING))]
    saved = read_plan(plan(change(CROSSING), encoding))
    assert [(f.name, f.times.tolist(), f.points.tolist()) for f in saved] == clean


def test_latitudes_and_longitudes_keep_their_distances_across_the_date_line(plan):
    text = "timestamp,callsign,latitude,longitude,altitude,track\n"
    text += "2018-08-01T15:00:00Z,A,50,179.5,100,1\n2018-08-01 16:01:30+01:00,B,50.5,-179.5,100,1\n"
    one, other = read_plan(plan(text))
    metres = pyproj.Geod(ellps="WGS84").inv(179.5, 50, -179.5, 50.5)[2]
    assert math.isclose(math.dist(one.points[0], other.points[0]), metres / 1852, rel_tol=1e-6)
    assert other.times.tolist() == [1.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CROSSING.replace("altitude", "height"), "no column altitude"),
        (CROSSING.replace("-66", "abc"), "line 4: y must be a number"),
        (CROSSING.replace("-66", ""), "line 4: y is empty"),
        (CROSSING.replace("-66", "-66,5"), "line 4: 6 cells"),
        (CROSSING.replace(",", ";").replace("35000", "35.000"), "line 2: .* ambiguous"),
        (CROSSING + "A,20,81,0,35000\n", "line 6: A is somewhere else .* line 3"),
        (HEADER + "A,0,0,0,0\n", "at least two"),
        (HEADER, "no rows"),
        ("callsign,timestamp,latitude,longitude,altitude\nA,43313.6,0,0,0", "line 2: write time"),
    ],
)
def test_a_bad_plan_is_refused_with_its_line(plan, text, message):
    with pytest.raises(rc.InputError, match=message):
        aircraft_separation(plan(text))


def test_a_stray_byte_never_splits_an_aircraft_in_two(tmp_path):
    path = tmp_path / "plan.csv"
    path.write_bytes(CROSSING.replace("A", "É").encode().replace("É".encode(), b"\xc9", 1))
    with pytest.raises(rc.InputError, match="Save it as UTF-8"):
        read_plan(path)


def test_an_unknown_aircraft_is_refused():
    with pytest.raises(rc.InputError, match="no aircraft 'Z'"):
        aircraft_separation(aircraft="Z")
