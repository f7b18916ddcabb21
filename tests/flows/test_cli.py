import csv
import json
import sys

import pytest
from harness import ROOT
from studies import WALK_MODEL, WALK_STUDY, snapshot, walk_study, write

from flows import cli, launch
from flows.listing import options
from rarecore import models
from rarecore.catalog import METHODS


@pytest.fixture
def rarecore(monkeypatch, capsys, tmp_path):
    """The command in this process, where starting any server fails the test."""
    monkeypatch.setattr(launch, "run_flow", lambda *_: pytest.fail("It went on to the servers."))
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["rarecore", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return call


QUEUE = '[model]\nuse = "tandem_queue"\n'
BAD_STUDIES = [
    ("replicate = 3\n" + QUEUE, "no key 'replicate'. Did you mean 'replicates'?"),
    ("replicates = 0\n" + QUEUE, "replicates must be a whole number of at least 1, not 0"),
    ("replicates = 1e9\n" + QUEUE, "the limits are"),
    ("seed = 1\nseed =", "line 2"),
    ("", "[model] needs a key"),
    (QUEUE + "relative_error = 0.1", "'relative_error'. Move it above the first [table]."),
    (QUEUE + "[methods.auto]\nseed = 1", "auto has no option 'seed'. Move it above the first"),
    (QUEUE + "capasity = 3", "[model]: tandem_queue has no argument 'capasity'. Did you mean"),
    (QUEUE + 'capacity = "3"', "[model]: capacity should be a valid integer, not '3'"),
    (QUEUE + "[sweep]\ncapacity = [3, -1]", "[model] at capacity=-1: capacity must be"),
    (QUEUE + "[sweep]\ncapacity = [3, 3.0]", "[sweep]: capacity lists a value twice"),
    (QUEUE + "[sweep]\ncapacity = 3", "[sweep]: capacity must be a list"),
    (QUEUE + "[methods.splitting]\n[sweep]\nparticle = [3]", "Did you mean 'particles'?"),
    (QUEUE.replace("queue", "que"), "no built-in model 'tandem_que'. Did you mean"),
    (QUEUE + "[methods.adaptive]", "[methods.adaptive]: there is no method 'adaptive'"),
    (QUEUE + "[methods]\nparticles = 3", "under a method's own table"),
    (QUEUE + "[methods.splitting]", "[methods.splitting]: splitting needs the option 'levels'"),
    (QUEUE + "[methods.splitting]\nlevels = [3, 2]", "does not fit this problem"),
    (QUEUE + "[methods.adaptive_splitting]\nsuccess = 2", "success must be a finite number above"),
    ('[model]\nuse = "aircraft_separation"\nplan = "no.csv"', "no.csv does not exist"),
    ('[model]\nuse = "no.py:build"', "no.py does not exist"),
    ('[model]\nuse = "no.such:build"', "No module named"),
    ('[model]\nuse = "odd.py:biuld"', "Did you mean 'build'?"),
    ('[model]\nuse = "odd.py:build"', "must return a problem"),
    (
        '[model]\nuse = "odd.py:build"\nstatus = 0',
        "ZeroDivisionError: division by zero (odd.py, line 1)",
    ),
    ('[model]\nuse = "odd.py:build"\n[sweep]\nstatus = [1]', 'Write "model.status"'),
    (
        '[model]\nuse = "odd.py:build"\n[methods.adaptive_splitting]\n[sweep]\npilot = [1]',
        '"model.pilot" or "method.pilot"',
    ),
]


@pytest.mark.parametrize(("text", "message"), BAD_STUDIES)
def test_a_bad_study_gets_one_line_and_writes_nothing(rarecore, tmp_path, text, message):
    write(tmp_path / "odd.py", "def build(status=1, pilot=1): return 1 / status")
    write(tmp_path / "study.toml", text)
    status, out, error = rarecore("run", "study.toml", "--out", "out")
    assert (status, out, len(error.splitlines())) == (2, "", 1)
    assert error.startswith("rarecore: study.toml: ")
    assert message in error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run no.toml --out out", "no.toml does not exist"),
        ("run study.toml --out .", "something other than a rarecore store"),
        ("run study.toml --out walk.py/out", "walk.py is a file"),
        ("run study.toml --out out --workers -1", "workers must be"),
        ("run study.toml --out out --fan-out batch", "Did you mean 'batches'?"),
        ("show .", "not a rarecore store"),
    ],
)
def test_bad_arguments_leave_everything_alone(rarecore, tmp_path, arguments, message):
    walk_study(tmp_path)
    before = snapshot(tmp_path)
    status, _, error = rarecore(*arguments.split())
    assert status == 2
    assert message in error
    assert snapshot(tmp_path) == before


def test_show_prints_what_run_did_in_three_forms(rarecore, tmp_path):
    walk_study(tmp_path)
    status, table, _ = rarecore("run", "study.toml", "--out", "out", "--no-prefect", "--workers", 0)
    assert status == 0
    assert rarecore("show", "out")[1] == table
    rows = json.loads(rarecore("show", "out", "--json")[1])
    assert [(row["threshold"], row["replicates"]) for row in rows] == [(6, 3), (9, 3)]
    assert f"{rows[1]['mean']:.3e}" in table
    sheet = csv.DictReader(rarecore("show", "out", "--csv")[1].splitlines())
    assert [float(row["mean"]) for row in sheet] == [row["mean"] for row in rows]


def test_check_tries_the_model(rarecore, tmp_path):
    walk_study(tmp_path)
    status, out, _ = rarecore("check", "study.toml")
    assert status == 0
    assert "6 runs" in out
    walk_study(tmp_path, WALK_STUDY, WALK_MODEL.replace("x[:, 0]", "x[:, 0] ** 0.5"))
    status, _, error = rarecore("check", "study.toml")
    assert status == 2
    assert "score returned NaN" in error


@pytest.mark.parametrize(
    "study",
    [path for path in sorted(ROOT.glob("examples/*.toml")) if ".py:" in path.read_text()],
    ids=lambda path: path.name,
)
@pytest.mark.slow
def test_the_examples_own_models_pass_a_trial(rarecore, study):
    assert rarecore("check", study)[0] == 0


def test_list_describes_every_option(rarecore):
    text = rarecore("list")[1]
    for name, owner in {
        **METHODS,
        **{name: getattr(models, name) for name in models.__all__},
    }.items():
        assert f"  {name}: " in text
        assert all(description and description in text for _, _, description in options(owner))
