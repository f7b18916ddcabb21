"""With `allow_failures`, the interval spans both ways to count the calls that fail."""

import numpy as np
import pytest
from harness import assert_agrees
from scipy import stats

import rarecore as rc
from rarecore.driver import run_stages
from rarecore.util.streams import Stream

pytestmark = pytest.mark.filterwarnings("ignore:rarecore has doubts")

TAIL = stats.norm.sf


class Solver:
    """x[0], but it raises where x[1] is under a limit."""

    def __init__(self, limit=-4.2):
        self.limit = limit
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        if x[1] < self.limit:
            raise ArithmeticError("diverged")
        return x[0]


def event_of(score, threshold=4.0, **options):
    return rc.StaticEvent(rc.StandardNormal(2), score, threshold, allow_failures=True, **options)


def assert_spans(result, safe, either, *, cap):
    table = result.tables["failed_calls"]
    assert_agrees(result, either, cap=cap)
    assert table["probability_if_event"] == result.estimate
    error = table["probability_if_safe_error"]
    assert abs(table["probability_if_safe"] - safe) <= 4 * error <= 4 * cap * safe
    low, high = result.interval(0.999)
    assert safe * (1 - 6 * cap) < low <= safe
    assert either <= high < either * (1 + 8 * cap)
    assert rc.Caution.FAILED_CALLS in result.warnings


@pytest.mark.parametrize(
    ("method", "cap"),
    [
        (rc.Auto(), 0.05),
        (rc.SubsetSimulation(particles=2000), 0.2),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_failing_region_to_which_the_score_does_not_lead(method, cap):
    solver = Solver()
    result = rc.estimate(event_of(solver, vectorized=False, retries=0), method, rng=0)
    assert_spans(result, TAIL(4), TAIL(4) + TAIL(4.2), cap=cap)  # 3.2e-5 to 4.5e-5
    table = result.tables["failed_calls"]
    assert len(table["failed_input"]) == min(table["failed_count"], 1000)
    assert (table["failed_input"][:, 1] < -4.2).all()
    assert table["first_failure"] == "ArithmeticError: diverged"
    assert solver.calls == result.evaluations + 6  # With the simulator's check


def test_without_the_request_the_error_names_it():
    for score, vectorized in ((Solver(-1), False), (lambda x: np.sqrt(x[:, 0]), True)):
        event = rc.StaticEvent(rc.StandardNormal(2), score, 4, vectorized=vectorized)
        with pytest.raises(rc.ModelError, match="allow_failures=True"), np.errstate(all="ignore"):
            rc.estimate(event, rng=0)


def test_the_second_count_reuses_the_first_ones_calls_across_checkpoints():
    """A `Density` has no search for the failing region, so the two counts are all the calls."""
    solver = Solver(-1.0)
    inputs = rc.Density(lambda x: -(x**2).sum(axis=1) / 2, bounds=[(-6, 6)] * 2)
    event = rc.StaticEvent(inputs, solver, 1, vectorized=False, retries=0, allow_failures=True)
    arguments = (event, rc.MonteCarlo(samples=1000), Stream.from_seed(0))
    whole, resumed = run_stages(*arguments), run_stages(*arguments, seconds=0)
    while isinstance(resumed, bytes):
        resumed = run_stages(*arguments, checkpoint=resumed, seconds=0)
    assert (resumed.interval(), resumed.evaluations) == (whole.interval(), 1000)
    assert solver.calls == 2 * 1000 + 6
    assert_spans(whole, TAIL(1) * TAIL(-1), 1 - TAIL(-1) ** 2, cap=0.1)


@pytest.mark.parametrize("is_union", [False, True])
def test_nan_from_a_vectorised_score_below_its_threshold(is_union):
    def score(x):
        return np.where(x[:, 0] > 3.3, np.nan, -x[:, 0])  # It fails within the event.

    event = event_of(score, -3.0, below=True)
    if is_union:
        scores = [lambda x: x[:, 1], score]
        event = rc.UnionEvent(
            event.inputs, scores, [9, -3], below=[False, True], allow_failures=True
        )
    result = rc.estimate(event, rng=0)
    assert_spans(result, TAIL(3) - TAIL(3.3), TAIL(3), cap=0.05)


def test_a_failure_far_out_leaves_the_interval_as_it_was():
    far = rc.estimate(event_of(lambda x: np.where(abs(x).sum(1) > 9.5, np.nan, x[:, 0])), rng=0)
    assert far.warnings == (rc.Caution.FAILED_CALLS,)
    assert_spans(far, TAIL(4), TAIL(4), cap=0.05)


def test_without_a_failure_the_result_is_the_methods_own():
    allowed = rc.estimate(event_of(lambda x: x[:, 0]), rng=0)
    plain = rc.estimate(rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0], 4), rng=0)
    assert (allowed.interval(), allowed.warnings) == (plain.interval(), ())
    assert allowed.tables["failed_calls"]["failed_count"] == 0
    assert plain.evaluations < allowed.evaluations < 1.1 * plain.evaluations


def test_a_score_that_always_fails_proves_nothing():
    event = event_of(Solver(np.inf), vectorized=False)
    assert rc.estimate(event, rc.MonteCarlo(samples=100), rng=0).interval() == (0, 1)


def test_lipschitz_bounds_split_a_cell_whose_call_fails():
    def score(x):
        return np.where(abs(x[:, 0] - 0.75) < 0.01, np.nan, x[:, 0])

    event = rc.StaticEvent([stats.uniform()], score, 0.9, lipschitz=1, allow_failures=True)
    result = rc.estimate(event, rc.LipschitzBounds(budget=200), rng=0)
    low, high = result.interval()
    assert 0.099 < low <= 0.1
    # The call at 0.75 fails, and its cell's halves decide it. The failing region is then added.
    assert -np.inf in result.tables["bounds"]["call_score"]
    assert 0.1 <= result.tables["bounds"]["upper_bound"][-1] < 0.101
    assert high >= 0.1 + 0.02


def test_bad_requests_are_refused():
    with pytest.raises(rc.InputError, match="none on a quantile"):
        rc.estimate(event_of(lambda x: x[:, 0]), target=rc.Quantile(probability=1e-3))
    with pytest.raises(rc.InputError, match="allow_failures must be"):
        rc.StaticEvent(rc.StandardNormal(1), lambda x: x[:, 0], 4, allow_failures="yes")
