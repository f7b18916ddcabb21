"""The collision model against closed forms, and against plain Monte Carlo of its definition."""

import itertools
import math

import numpy as np
import pytest
from harness import assert_agrees
from scipy import stats

import rarecore as rc
from rarecore.driver import run_stages
from rarecore.models import aircraft_collision, aircraft_separation
from rarecore.models.aircraft import swept_volumes
from rarecore.models.aircraft.plan import read_plan
from rarecore.util.streams import Stream

EAST = "A,0,-240,0,35000 A,60,240,0,35000 "
OPPOSITE = EAST + "B,0,240,30,35000 B,60,-240,30,35000"
ABOVE = EAST + "B,0,240,0,36000 B,60,-240,0,36000"
CROSSING = EAST + "B,0,0,-252,35000 B,60,0,228,35000"
TURNS = """
    A,0,-40,0,35000 A,5,0,0,35000 A,10,20,35,35000
    B,0,42,3,35000 B,5.2,1,2,35000 B,8,-8,-18,35000 B,11,-30,-18,35000
"""
CLIMBS = """
    A,0,-40,0,34000 A,4,-8,0,34000 A,6,8,0,36000 A,10,40,0,36000
    B,0,-38,3,35000 B,10,38,-1,35000
    C,0,2,-40,37000 C,10,2,40,33200
"""
ABREAST = """
    A,0,0,0,35000 A,2,16,0,35000 A,4,32,0,35000 A,10,80,0,35000
    B,0,1,4,35000 B,5,41,4,35000 B,10,81,4,35000
    C,0,0,-3,35100 C,10,80,-3,35100
"""
# B enters, and C leaves, beside A. D enters in the instant in which A leaves. E flies later.
COME_AND_GO = """
    A,0,0,0,35000 A,10,80,0,35000
    B,3,25,2,35000 B,8,25,42,35000
    C,1,50,-40,35000 C,6,49,-2,35000
    D,10,82,1,35000 D,15,82,41,35000
    E,20,0,0,35000 E,25,40,0,35000
"""
LARGE = {"horizontal_error": 3, "vertical_error": 400, "diameter": 1.0, "height": 200}


@pytest.fixture
def plan(tmp_path):
    def save(rows):
        path = tmp_path / "plan.csv"
        path.write_text("\n".join(["aircraft,time,x,y,altitude", *rows.split()]))
        return path

    return save


def brute_force(path, size, tails, gross_share, gross_error):
    """Return, for each pair's name, which of `size` plain draws make `LARGE` aircraft collide."""
    rng = np.random.default_rng(0)
    law = stats.laplace if tails == "laplace" else stats.norm
    flights, errors = read_plan(path), {}
    for flight in flights:
        along, across, up = law.rvs(size=(3, size), random_state=rng) / law.ppf(0.975)
        is_gross = rng.random(size) < gross_share
        gross = rng.laplace(0, gross_error, size)
        across = np.where(is_gross, gross, LARGE["horizontal_error"] * across)
        errors[flight.name] = (
            LARGE["horizontal_error"] * along + 1j * across,
            LARGE["vertical_error"] * up,
        )

    def position(flight, time, leg_time):
        leg = min(np.searchsorted(flight.times, leg_time, "right"), len(flight.times) - 1)
        east, north, _ = flight.points[leg] - flight.points[leg - 1]
        x, y, z = (np.interp(time, flight.times, axis) for axis in flight.points.T)
        flat, up = errors[flight.name]
        return x + 1j * y + flat * np.exp(1j * math.atan2(north, east)), z + up

    found = {}
    for one, other in itertools.combinations(flights, 2):
        first, last = max(one.times[0], other.times[0]), min(one.times[-1], other.times[-1])
        if first > last:
            continue
        cuts = np.unique(np.clip(np.r_[one.times, other.times], first, last))
        collides = np.zeros(size, bool)
        for ends in itertools.pairwise(cuts) if first < last else [(first, last)]:
            (p, z), (q, w) = (
                np.subtract(
                    position(one, time, np.mean(ends)), position(other, time, np.mean(ends))
                )
                for time in ends
            )
            low, high = np.zeros(size), np.ones(size)
            for start, end, limit in ((p, q, LARGE["diameter"]), (z, w, LARGE["height"])):
                # The roots of |start + s (end - start)| = limit
                move = np.where(abs(end - start) < 1e-9, 1e-9, end - start)
                foot = start / move
                square = (limit / abs(move)) ** 2 - foot.imag**2
                half = np.where(square < 0, -np.inf, np.sqrt(abs(square)))
                low, high = np.maximum(low, -foot.real - half), np.minimum(high, -foot.real + half)
            collides |= low <= high
        found[f"{one.name} and {other.name}"] = collides
    return found


@pytest.mark.parametrize(
    ("rows", "arguments", "truth"),
    [
        (OPPOSITE, {}, 2.43993e-11),
        (OPPOSITE, {"gross_share": 1e-5}, 3.92964e-9),
        (ABOVE, {"horizontal_error": 1}, 7.57173e-10),
        (CROSSING, {"horizontal_error": 1}, 1.88028e-14),
        (CROSSING, {"horizontal_error": 1, "gross_share": 1e-5}, 1.00471e-8),
    ],
)
def test_auto_reaches_the_closed_forms(plan, rows, arguments, truth):
    problem = aircraft_collision(plan(rows), **arguments)
    result = rc.estimate(problem, rc.Auto(relative_error=0.02), rng=0)
    assert_agrees(result, truth, cap=0.02)
    assert not result.warnings
    assert result.evaluations < 30_000


@pytest.mark.parametrize(("horizontal", "vertical"), [(4, 145), (0.05, 145), (4, 0.01)])
def test_gaussian_errors_of_any_size(plan, horizontal, vertical):
    across, up = (math.sqrt(2) * error / stats.norm.ppf(0.975) for error in (horizontal, vertical))
    near, far = stats.norm.logsf(np.array([30 - 0.032, 30 + 0.032]) / across)
    log_truth = near + math.log1p(-math.exp(far - near)) + math.log(2 * stats.norm.cdf(55 / up) - 1)
    problem = aircraft_collision(plan(OPPOSITE), horizontal, vertical, tails="gaussian")
    result = rc.estimate(problem, rc.Aloe(), rng=0)
    assert abs(result.log_estimate - log_truth) < 4 * result.relative_error < 0.08


@pytest.mark.parametrize("rows", [TURNS, CLIMBS, ABREAST, COME_AND_GO])
@pytest.mark.parametrize(("tails", "gross_share"), [("laplace", 0.0), ("gaussian", 0.3)])
def test_large_aircraft_agree_with_brute_force(plan, rows, tails, gross_share):
    path, size = plan(rows), 60_000
    law = {"tails": tails, "gross_share": gross_share, "gross_error": 5}
    by_pair = brute_force(path, size, **law)
    collides = np.array(list(by_pair.values()))
    truth = collides.any(axis=0).mean()
    shares = (collides / np.maximum(collides.sum(axis=0), 1)).mean(axis=1) / truth

    problem = aircraft_collision(path, **LARGE, **law)
    assert list(problem.labels["event"]) == list(by_pair)
    for method in (rc.Aloe(samples=30_000), rc.MonteCarlo(samples=size)):
        result = rc.estimate(problem, method, rng=0)
        assert_agrees(result, truth, cap=0.03, truth_error=math.sqrt((1 - truth) / truth / size))
        share_error = math.sqrt(0.25 * (1 / truth / size + result.relative_error**2))
        assert result.tables["union"]["risk_share"] == pytest.approx(shares, abs=4 * share_error)


def test_rows_on_a_straight_track_change_nothing(plan):
    """Two aircraft abreast collide in all their stretches, and must not hide the third one."""
    third = " C,0,480,-7,35000 C,60,0,-7,35000"

    def estimate(step):
        rows = [
            f"{name},{time},{8 * time},{y},35000"
            for name, y in (("A", 0), ("B", 2))
            for time in np.arange(0, 61, step)
        ]
        return rc.estimate(aircraft_collision(plan(" ".join(rows) + third)), rc.Aloe(), rng=0)

    whole, divided = estimate(60), estimate(1)
    assert_agrees(divided, whole.estimate, cap=0.03, truth_error=whole.relative_error)


def test_what_is_pruned_is_within_its_bound(plan, monkeypatch):
    path = plan(OPPOSITE + " C,0,240,-38,35000 C,60,-240,-38,35000")
    whole = rc.estimate(aircraft_collision(path), rc.Aloe(samples=50_000), rng=0)
    assert whole.tables["traffic"]["pruned_bound"] < 1e-5 * whole.estimate
    lost = whole.tables["union"]["event_probability"][1]

    monkeypatch.setattr(swept_volumes, "_NEGLIGIBLE", 20)
    with pytest.warns(UserWarning, match="MISSED_REGION"):
        pruned = rc.estimate(aircraft_collision(path), rc.Aloe(), rng=0)
    assert pruned.tables["union"]["risk_share"].tolist() == [1, 0, 0]
    assert 0 < lost < pruned.tables["traffic"]["pruned_bound"]


def test_a_collision_is_two_accidents_in_the_hours_of_all_flights(plan):
    result = rc.estimate(aircraft_collision(plan(OPPOSITE)), rc.Auto(event_samples=20), rng=0)
    table = result.tables["traffic"]
    assert table["flight_hours"] == 2
    assert table["risk_per_flight_hour"] == result.estimate
    assert table["risk_per_flight_hour_error"] == result.std_error
    assert (table["pair_x"], table["pair_y"]) == (pytest.approx([0]), pytest.approx([15]))
    _, across, up, _, other_across, other_up = result.tables["event_samples"]["sample_input"].T
    assert abs(across + other_across - 30).max() <= 0.032
    assert abs(up - other_up).max() <= 55


def test_aircraft_that_never_fly_together_cannot_collide(plan):
    problem = aircraft_collision(plan(EAST + "B,61,240,0,35000 B,99,-60,0,35000"))
    result = rc.estimate(problem, rng=0)
    assert (result.estimate, result.std_error, result.warnings) == (0, 0, ())
    union = result.tables["union"]
    assert union["union_bound"] == 0
    assert union["risk_share"].shape == result.tables["labels"]["event_name"].shape == (0,)


def test_without_a_hit_the_pairs_have_no_shares():
    with pytest.warns(UserWarning, match="NO_HITS"):
        union = rc.estimate(aircraft_collision(), rc.MonteCarlo(samples=100), rng=0).tables["union"]
    assert np.isnan(union["risk_share"]).tolist() == [True]
    assert union["event_probability"].tolist() == [0]


def test_sensitivity_is_refused_with_what_to_do_instead():
    with pytest.raises(rc.InputError, match=r"sweep the sizes of the errors .* horizontal_error"):
        rc.estimate(aircraft_collision(), sensitivity=True)


@pytest.mark.parametrize(
    "arguments",
    [{"tails": "normal"}, {"gross_share": 2}, {"horizontal_error": 0}, {"height": -1}, {"plan": 3}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(rc.InputError, match=next(iter(arguments))):
        aircraft_collision(**arguments)


def test_methods_that_would_search_for_the_event_are_refused():
    with pytest.raises(rc.InputError, match="default options: auto, monte_carlo, aloe"):
        rc.estimate(aircraft_collision(), rc.SubsetSimulation())
    with pytest.raises(rc.InputError, match="no score"):
        rc.estimate(aircraft_collision(), target=rc.Quantile(probability=1e-6))


@pytest.mark.parametrize(
    "method", [rc.MonteCarlo(samples=20_000), rc.AdaptiveSplitting(particles=4000)]
)
def test_a_loss_of_separation_is_shared_as_the_pairs_own_risks_are(plan, method):
    """Two crossings far apart are independent, and happen in the same steps. C meets nobody."""
    path = plan("""
        A,0,-40,0,35000 A,10,40,0,35000 B,0,6,-34,35000 B,10,6,46,35000
        D,0,-40,0,39000 D,10,40,0,39000 E,0,6.5,-33.5,39000 E,10,6.5,46.5,39000
        C,0,0,0,20000 C,10,60,0,20000
    """)
    alone = [
        rc.estimate(aircraft_separation(path, aircraft=pair, dt=0.5), method, rng=1).estimate
        for pair in (["A", "B"], ["D", "E"])
    ]
    problem = aircraft_separation(path, dt=0.5)
    shares = rc.estimate(problem, method, rng=0).tables["union"]["risk_share"]
    found = {
        name: share for name, share in zip(problem.labels["event"], shares, strict=True) if share
    }
    assert list(found) == ["A and B", "D and E"]
    assert found["A and B"] == pytest.approx(alone[0] / sum(alone), abs=0.08)
    assert found["A and B"] > 0.55


def test_a_run_resumes_from_its_checkpoints(plan):
    problem = aircraft_collision(plan(CLIMBS))
    method, stream = rc.Auto(event_samples=5), Stream.from_seed(0)
    resumed = run_stages(problem, method, stream, seconds=0)
    assert isinstance(resumed, bytes)
    while isinstance(resumed, bytes):
        resumed = run_stages(problem, method, stream, checkpoint=resumed, seconds=0)
    whole = run_stages(problem, method, stream)
    assert resumed.estimate == whole.estimate
    assert (resumed.tables["union"]["risk_share"] == whole.tables["union"]["risk_share"]).all()
