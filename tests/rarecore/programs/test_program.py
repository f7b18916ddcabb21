"""`Program`: what reaches the program, what is read back, and what becomes of a failed call."""

import dataclasses
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rarecore as rc
from rarecore.programs.parsers import read_output
from rarecore.programs.templates import Template

ECHO = ["echo", "{{x[0]}}"]


def shell(script, **options):
    """A program that runs a script, which gets the first input as $1."""
    return rc.Program(["sh", "-c", script, "sh", "{{x[0]}}"], **options)


def fill(text, *x):
    return Template.parse("deck", text).fill(np.array(x))


def parse(folder, parser, data):
    (folder / "out").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_output(parser, folder / "out", "out")


@settings(derandomize=True, max_examples=200, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_value_keeps_every_bit_and_has_a_decimal_point(value):
    text = fill("{{x[0]}}", value)
    assert float(text).hex() == value.hex()
    assert "." in text


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("R1 {r*{{ x[1] }}} $ ${HOME} {% {#", "R1 {r*-2.0} $ ${HOME} {% {#"),
        ("{{{x[0]}}}", "{1.5}"),
        ('{{1, 2}, {3, 4}} {"a": {"b": {{x[0]}}}}', '{{1, 2}, {3, 4}} {"a": {"b": 1.5}}'),
        ("{{x[0]:8.2f}}{{x[1]:.0f}}", "    1.50-2"),
        ("{{x}}", "1.5 -2.0"),
        ('{{"{{"}}name}}', "{{name}}"),
    ],
)
def test_only_placeholders_change(text, filled):
    assert fill(text, 1.5, -2) == filled


@pytest.mark.parametrize(
    "text",
    "{{x[-1]}} {{x(1)}} {{0}} {{}} {{x[0]} {x[0]}} {{x[0]:d}}".split(),  # noqa: SIM905
)
def test_a_misspelt_placeholder_is_refused_with_its_line(text):
    with pytest.raises(rc.InputError, match=f"deck has {re.escape(text)} in line 2"):
        rc.Program("cat", templates={"deck": "{{x[0]}}\n" + text + "\n"})


def test_the_command_may_not_name_the_template_in_place_of_its_result(tmp_path):
    (deck := tmp_path / "deck.in").write_text("{{x[0]}}")
    with pytest.raises(rc.InputError, match="Write 'deck'"):
        rc.Program(["cat", str(deck)], templates={"deck": deck})


def test_a_value_may_not_shift_a_decks_columns():
    with pytest.raises(rc.ModelError, match="does not fit the width"):
        fill("{{x[0]:6.3f}}", -100.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "solver -b 'my deck'"}, r"Write \['solver', '-b', 'my deck'\]"),
        ({"command": []}, "must be a list"),
        ({"command": [*ECHO, 3]}, "string or a Path, not 3"),
        ({"command": [*ECHO, ">", "out"]}, "no shell"),
        ({"command": ["echo"]}, "No input would reach"),
        ({"command": [*ECHO, "{x[1]}"]}, r"has \{x\[1\]\}"),
        ({"templates": ["absent.inp"]}, "does not exist"),
        ({"templates": "{{x[0]}}"}, "needs a name"),
        ({"templates": {"../deck": "{{x[0]}}"}}, "within the call's own folder"),
        ({"templates": {"deck": "{a}"}}, "has no placeholder"),
        ({"templates": {"deck": "{{x[0]}}"}, "output": "deck"}, "both a template and an output"),
        ({"files": ["absent.msh"]}, "no file or folder"),
        ({"files": ["a/mesh", "b/mesh"]}, "two files called mesh"),
        ({"output": "/tmp/out"}, "within the call's own folder"),
        ({"output": "."}, "needs a function"),
        ({"stdin": "deck"}, "not in templates or files"),
        ({"parser": "sag"}, "one group"),
        ({"parser": "(sag"}, "no regular expression"),
        ({"parser": lambda: 1}, r"must take \(text\)"),
        ({"time_limit": 0}, "above 0"),
        ({"timelimit": 1}, "Did you mean 'time_limit'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(rc.InputError, match=message):
        rc.Program(**{"command": ECHO} | options)


@pytest.mark.parametrize(
    ("parser", "text", "value"),
    [
        (None, " 1.0D-3\r\n", 1e-3),
        (None, "-0.25-101", -0.25e-101),
        (None, "2.5\n".encode("utf-16"), 2.5),
        (r"^s = (\S+)$", b"\xb5m\r\ns = +.5d+1\r\ns = 5\r\n", 5),
        (r"s\.*(\d+)", "s.....15", 15),
        (r"^(\d+),", "3,4", 3),
        (r"s=(.{9})", "s=1.500E+01-2.000E+00", 15),
        (lambda text: text.split()[-1], "1 2 3D0", 3),
        (lambda text: -np.inf, "", -np.inf),
    ],
)
def test_numbers_are_read(tmp_path, parser, text, value):
    assert parse(tmp_path, parser, text) == value


@pytest.mark.parametrize(
    ("parser", "text", "message"),
    [
        *[(None, text, "one finite") for text in ("", "1 2", "NaN", "1e999", "***", "1,5", "2k")],
        (None, "12-345", "one finite"),
        (r"s = (\S+)", "t = 1", "matches nothing"),
        (r"s = (\S+)", "s = 1\ns = 2", "matches 2 numbers"),
        (r"s = (\S+)", "s = 1\ns = NaN", "one finite"),
        (r"s = ([\d.eE+-]+)", "s = 1.0D-3", "only a part of 1.0D-3"),
        (r"([\d.]+)", "s = \N{MINUS SIGN}1.5", "only a part of -1.5"),
        (r"s.*(\d+\.\d+)", "s = 15.5", "only a part of 15.5"),
        (r"s = ([\d.]+)", "s = 1,5", "only a part of 1,5"),
        (lambda text: None, "", "real numbers"),
        (lambda text: np.nan, "", "one number"),
        (float, "", "raised ValueError"),
    ],
)
def test_a_missing_or_ambiguous_number_is_a_failure(tmp_path, parser, text, message):
    with pytest.raises(rc.ModelError, match=message):
        parse(tmp_path, parser, text)


@pytest.mark.parametrize(
    ("saved", "written"),
    [
        (b"\xb5m {{x[0]}}\r\n", b"\xb5m 0.1\r\n"),
        ("µm {{x[0]}}\n".encode("utf-8-sig"), "µm 0.1\n".encode()),
        ("µm {{x[0]}}\n".encode("utf-16"), "µm 0.1\n".encode()),
    ],
)
def test_a_template_keeps_its_bytes_but_for_those_that_no_solver_reads(tmp_path, saved, written):
    (tmp_path / "deck").write_bytes(saved)
    program = rc.Program(
        "true",
        templates=[tmp_path / "deck"],
        output=".",
        parser=lambda folder: (folder / "deck").read_bytes() == written,
    )
    assert program([0.1]) == 1


def test_inputs_arrive_by_every_route_and_the_folder_goes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case").mkdir()
    Path("case/factor").write_text("1000")
    Path("solve.py").write_text(
        "import sys\n"
        "assert sys.argv[1] == '$HOME; *'\n"
        "values = [*sys.argv[2:], input(), open('case/factor').read()]\n"
        "open('case/factor', 'w').write('spoilt')\n"
        "print('sum =', sum(map(float, values)))"
    )
    program = rc.Program(
        [sys.executable, "-S", "solve.py", "$HOME; *", "{{x}}"],
        templates={"case/in": "{{x[1]}}"},
        files=["case"],
        stdin="case/in",
        parser="sum = (.*)",
        folder="my calls",
    )
    assert program([[1, 20], [2, 30]]).tolist() == [1041, 1062]
    assert not list(Path("my calls").iterdir())
    Path("case/factor").write_text("2000")
    with pytest.raises(rc.InputError, match="factor has changed"):
        program([1, 2])


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo 1 > out; echo diverged >&2; exit 3", "exit status 3: diverged"),
        ("echo 1 > out; kill -9 $$", "signal 9"),
        ("true", "wrote no file out"),
    ],
)
def test_a_failed_call_keeps_its_folder_and_never_reads_an_old_answer(tmp_path, script, message):
    (tmp_path / "out").write_text("7")
    program = shell(f"echo $1; {script}", files=[tmp_path / "out"], output="out", folder=tmp_path)
    with pytest.raises(rc.ModelError, match=message) as caught:
        program([0.5])
    [kept] = tmp_path.glob("rarecore-call-*")
    assert str(kept) in str(caught.value)
    assert (kept / "stdout.log").read_text() == "0.5\n"
    assert "x = [0.5]" in (kept / "failure.log").read_text()


def test_it_is_a_simulator_whose_failed_calls_are_retried(tmp_path):
    flaky = shell(f"mkdir {tmp_path}/seen$1 && exit 1; echo $1", folder=tmp_path / "calls")
    event = rc.StaticEvent([stats.uniform()], flaky, 0.7, lipschitz=1)
    same = dataclasses.replace(event, score=lambda x: x[:, 0])
    method = rc.LipschitzBounds(budget=4)
    assert event.is_simulator
    assert rc.estimate(event, method).interval() == rc.estimate(same, method).interval()
    assert len(list(tmp_path.glob("calls/*"))) == len(list(tmp_path.glob("seen*"))) >= 4


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["no-such-solver", "{{x[0]}}"], "no-such-solver cannot be started"),
        (["echo", "{{x[1]}}"], r"the last input is x\[0\]"),
    ],
)
def test_a_program_that_can_never_work_is_no_failed_call(tmp_path, command, message):
    event = rc.StaticEvent([stats.norm()], rc.Program(command, folder=tmp_path), 3)
    with pytest.raises(rc.InputError, match=message):
        rc.estimate(event, rc.MonteCarlo(samples=10), rng=0)
    assert not list(tmp_path.iterdir())


def test_a_journal_keeps_its_calls_under_another_time_limit(tmp_path):
    def bounds(script="echo $1", **options):
        program = shell(f"echo >> {tmp_path}/count; {script}", **options)
        event = rc.StaticEvent([stats.uniform()], program, 0.7, lipschitz=1)
        return rc.estimate(event, rc.LipschitzBounds(budget=3), journal=tmp_path / "j").interval()

    first = bounds(time_limit=60)
    calls = (tmp_path / "count").read_text()
    assert bounds(time_limit=600) == first
    assert (tmp_path / "count").read_text() == calls
    with pytest.raises(rc.InputError, match="changed"):
        bounds("echo 0.$1")


def test_the_content_of_its_files_identifies_it(tmp_path):
    def make(place, deck="{{x[0]}}", mesh="1", script="", **options):
        (folder := tmp_path / place).mkdir(exist_ok=True)
        for name, text in {"deck": deck, "mesh": mesh, "script": script}.items():
            (folder / name).write_text(text)
        command = ["sh", folder / "script"]
        return rc.Program(command, templates=folder / "deck", files=folder / "mesh", **options)

    first = make("a")
    assert len({first, make("b", time_limit=5), pickle.loads(pickle.dumps(first))}) == 1
    edits = [{"deck": "{{x[0]}} "}, {"mesh": "2"}, {"script": "#"}, {"output": "out"}]
    assert all(make("a", **edit) != first for edit in edits)
