"""The journal of `estimate`: no call is made twice, and none is served to another score."""

import contextlib
import functools
import importlib.util
import resource
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from studies import write

import rarecore as rc
from rarecore.core.journal.identity import Identity

CHECK = 6  # The calls that check a simulator
SAMPLING = rc.MonteCarlo(samples=60)

SCRIPT = """
    import os, sys
    from scipy import stats
    import rarecore as rc

    calls = []
    SOLVER = {"gain": 1.0, "names": {"a", "b", "c"}, "law": stats.norm(), "runs": 0}

    def score(x):
        calls.append(x)
        SOLVER["runs"] += 1
        if len(calls) == int(os.environ.get("LAST_CALL", 0)):
            os.kill(os.getpid(), 9)
        return SOLVER["gain"] * x[0]

    METHODS = {
        "auto": rc.Auto(relative_error=0.2),
        "costly": rc.Auto(costly=True),
        "monte_carlo": rc.MonteCarlo(samples=700),
    }

    def run(method, journal, rng=1):
        event = rc.StaticEvent(rc.StandardNormal(2), score, 1.5, vectorized=False)
        return rc.estimate(event, METHODS[method], rng=rng, journal=journal)

    if __name__ == "__main__":
        run(*sys.argv[1:3], rng=eval(sys.argv[3]))
"""


class Counted:
    def __init__(self, gain=1.0):
        self.gain = gain
        self.calls = 0

    def __call__(self, x):
        self.calls += 1
        return self.gain * x[0]


def run(score, journal, method=SAMPLING, threshold=0.0, rng=1, **options):
    event = rc.StaticEvent([stats.uniform(-2, 4)], score, threshold, vectorized=False, **options)
    return rc.estimate(event, method, rng=rng, journal=journal)


def numbers(result):
    return result.estimate, result.std_error, result.evaluations, result.warnings


def load(path):
    spec = importlib.util.spec_from_file_location("journalled", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.filterwarnings("ignore:rarecore has doubts")
@pytest.mark.parametrize(
    ("method", "rng", "last"), [("auto", 1, 500), ("costly", 1, 25), ("monte_carlo", None, 500)]
)
def test_after_kill_9_only_the_call_in_hand_is_repeated(tmp_path, monkeypatch, method, rng, last):
    script, journal = write(tmp_path / "script.py", SCRIPT), tmp_path / "calls.db"
    with monkeypatch.context() as patch:
        patch.setenv("LAST_CALL", str(last))
        killed = subprocess.run([sys.executable, script, method, journal, str(rng)], timeout=500)
    assert killed.returncode == -signal.SIGKILL
    resumed = load(script)
    result = resumed.run(method, journal, rng)
    assert len(resumed.calls) == result.evaluations + CHECK - (last - 1)
    if rng:
        assert numbers(result) == numbers(load(script).run(method, None))


def test_another_threshold_method_seed_or_budget_reuses_the_calls(tmp_path):
    score, journal = Counted(), tmp_path / "new/calls.db"

    def new_calls(*arguments, **options):
        before = score.calls
        result = run(score, journal, *arguments, **options)
        assert numbers(result) == numbers(run(Counted(), None, *arguments, **options))
        return score.calls - before

    assert new_calls() == 60 + CHECK
    assert new_calls(threshold=0.5) == 0
    assert new_calls(rng=2) == 60
    assert new_calls(rc.LipschitzBounds(budget=10), lipschitz=1, threshold=0.3) == 10
    assert new_calls(rc.LipschitzBounds(budget=16), lipschitz=1, threshold=0.3, rng=3) == 6


def test_runs_without_a_seed_stay_independent_within_a_process(tmp_path):
    score = Counted()
    for _ in range(2):
        run(score, tmp_path / "calls.db", rng=None)
    assert score.calls == 120 + CHECK


@pytest.mark.filterwarnings("ignore:rarecore has doubts")
def test_a_noisy_simulator_is_called_again_at_the_same_point(tmp_path):
    noise = np.random.default_rng(0)
    event = rc.StaticEvent([stats.bernoulli(0.5)], lambda x: noise.normal(), 0, vectorized=False)
    first, second = (rc.estimate(event, SAMPLING, rng=1, journal=tmp_path / "j") for _ in "12")
    with contextlib.closing(sqlite3.connect(tmp_path / "j")) as database:
        query = "SELECT count(DISTINCT value) FROM calls WHERE check_number IS NULL"
        assert database.execute(query).fetchone() == (60,)
    assert numbers(first) == numbers(second)


def test_a_failed_run_keeps_its_calls(tmp_path):
    broken, score = write(tmp_path / "broken", ""), Counted()

    def flaky(x):
        if score.calls >= 40 and broken.exists():
            raise OSError("no licence")
        return score(x)

    with pytest.raises(rc.ModelError, match=r"no licence.*allow_failures=True"):
        run(flaky, tmp_path / "calls.db")
    broken.unlink()
    assert numbers(run(flaky, tmp_path / "calls.db")) == numbers(run(Counted(), None))
    assert score.calls == 60 + CHECK


MODEL = """
    import functools, re, threading, types
    import numpy as np
    from scipy import stats

    GAIN, TABLE, LAW, LOCK = 1.0, np.ones(3), stats.norm(0, 1), threading.Lock()
    OPTIONS = {"tolerance": 1e-6, "count": 0, "pattern": re.compile("sag")}
    library = types.ModuleType("library")
    library.__file__, library.OFFSET = __file__, 0.0

    @functools.cache
    def helper(scale=2):
        return scale * np.sin(GAIN)

    class Solver:
        FACTOR = 3

        def __init__(self, mesh):
            self.mesh = mesh

        @property
        def size(self):
            return self.mesh + 4

        def solve(self, x):
            "Solve it."
            return [self.FACTOR * each for each in x][0] + self.size

    def make(shift, solver):
        def score(x, power):
            OPTIONS["count"] += 1  # A comment
            with LOCK:
                value = solver.solve(x) + helper() + TABLE[1] + LAW.mean() + library.OFFSET
            return value**power + shift + OPTIONS["tolerance"]
        return functools.partial(score, power=1)

    score = make(0.5, Solver(8))
"""


def parts(text):
    scope = {"__name__": "__main__", "__file__": "/somewhere/model.py"}
    exec(compile(text.replace("\n    ", "\n"), "model.py", "exec"), scope)
    return Identity({"score": scope["score"]}).parts


@pytest.mark.parametrize(
    "edit",
    [
        ("= 1.0,", "= 1.1,"),
        ("ones(3)", "arange(3.0)"),
        ("norm(0, 1)", "norm(1, 1)"),
        ("stats.norm", "stats.logistic"),
        ("1e-6", "1e-7"),
        ("sag", "stress"),
        ("__file__, 0.0", "__file__, 0.1"),
        ("scale=2", "scale=3"),
        ("np.sin", "np.cos"),
        ("FACTOR = 3", "FACTOR = 4"),
        ("mesh + 4", "mesh - 4"),
        ("* each", "/ each"),
        ("power=1", "power=2"),
        ("make(0.5", "make(0.6"),
        ("Solver(8)", "Solver(9)"),
    ],
    ids=lambda edit: edit[1],
)
def test_an_edit_shows_in_a_part_that_both_versions_have(edit):
    before, after = parts(MODEL), parts(MODEL.replace(*edit))
    assert any(after.get(name, digest) != digest for name, digest in before.items())


def test_comments_docstrings_and_lines_do_not_count():
    edited = (
        MODEL.replace("A comment", "Another").replace("Solve it.", "Else.").replace("\n\n", "\n")
    )
    assert parts(edited) == parts(MODEL)


def test_another_score_is_refused_until_the_user_vouches_for_it(tmp_path):
    journal = tmp_path / "calls.db"
    run(Counted(), journal)
    before = journal.read_bytes()
    with pytest.raises(rc.InputError, match=r"has changed: score\.gain\. Name another file"):
        run(Counted(2.0), journal)
    with pytest.raises(rc.InputError, match="another model"):
        run(lambda x: x[0], journal)
    assert journal.read_bytes() == before
    with contextlib.closing(sqlite3.connect(journal)) as database, database:
        database.execute("DELETE FROM model")
    run(score := Counted(2.0), journal)
    assert score.calls == 0


@pytest.mark.parametrize("is_named", [True, False], ids=["named", "opened"])
def test_an_edited_input_file_is_refused_and_a_log_is_not(tmp_path, is_named):
    data, log = write(tmp_path / "gain.txt", "1"), write(tmp_path / "log.txt", "")

    def opening(x):
        with log.open("a") as file:
            file.write(".")
        return x[0] * float(next(tmp_path.glob("gain.*")).read_text())

    def naming(x, path):  # As if compiled code opened it
        return x[0] * len(path.name)

    score = functools.partial(naming, path=data) if is_named else opening
    for seed in range(2):
        run(score, tmp_path / "calls.db", rng=seed)
    data.write_text("2")
    with pytest.raises(rc.InputError, match=r"has changed: the file gain\.txt\."):
        run(score, tmp_path / "calls.db")


@pytest.mark.parametrize("n_lost_bytes", [7, 4096 + 7])
def test_a_journal_that_was_cut_short_loses_only_its_end(tmp_path, n_lost_bytes):
    journal, method = tmp_path / "calls.db", rc.MonteCarlo(samples=400)
    whole = run(Counted(), journal, method)
    journal.write_bytes(journal.read_bytes()[:-n_lost_bytes])
    score = Counted()
    # Within a page, the cut spoils one call, which only its checksum shows.
    is_page_lost = n_lost_bytes > 4096
    with pytest.warns(match="was damaged") if is_page_lost else contextlib.nullcontext():
        assert numbers(run(score, journal, method)) == numbers(whole)
    assert 0 < score.calls < 200
    run(score := Counted(), journal, method)
    assert score.calls == 0


def test_a_value_that_was_altered_is_not_served(tmp_path):
    whole = run(Counted(), tmp_path / "calls.db")
    with contextlib.closing(sqlite3.connect(tmp_path / "calls.db")) as database, database:
        database.execute("UPDATE calls SET value = 5.0 WHERE call_number >= 50")
    assert numbers(run(score := Counted(), tmp_path / "calls.db")) == numbers(whole)
    assert score.calls == 10


def test_what_is_no_journal_is_refused_and_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE calls (mine)")
    for path in (tmp_path / "other.db", *(write(tmp_path / t, t) for t in ("x", "a,b" * 50))):
        before = path.read_bytes()
        with pytest.raises(rc.InputError, match="is not a rarecore journal"):
            run(Counted(), path)
        assert path.read_bytes() == before
    places = {tmp_path: "is a folder", tmp_path / "x/j": "Cannot open", True: "path of a file"}
    for place, message in places.items():
        with pytest.raises(rc.InputError, match=message):
            run(Counted(), place)
    with pytest.raises(rc.InputError, match="set vectorized=False"):
        rc.estimate(rc.models.linear(), journal=tmp_path / "calls.db")


def test_a_full_disk_stops_the_run_and_keeps_the_earlier_calls(tmp_path):
    """The limit on a file's size stands for the disk. Python ignores the signal that it raises."""
    score, method = Counted(), rc.MonteCarlo(samples=400)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (32_768, limits[1]))
    try:
        with pytest.raises(RuntimeError, match=r"Cannot write to the journal.*Free some space"):
            run(score, tmp_path / "calls.db", method)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert score.calls > 50
    assert numbers(run(score, tmp_path / "calls.db", method)) == numbers(
        run(Counted(), None, method)
    )
    assert score.calls == 400 + CHECK + 1


def test_two_writers_share_a_journal(tmp_path):
    """SQLite locks the file alike between processes, and between connections in one."""
    start = threading.Barrier(2)

    def write_calls(seed):
        start.wait()
        return numbers(run(Counted(), tmp_path / "calls.db", rng=seed))

    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(write_calls, range(2)))
    score = Counted()
    assert [numbers(run(score, tmp_path / "calls.db", rng=seed)) for seed in range(2)] == results
    assert score.calls == 0
