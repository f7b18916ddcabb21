"""Placeholders that name the inputs."""

import numpy as np
import pytest
from scipy import stats

import rarecore as rc

LAW = stats.norm()


def echo(text):
    return rc.Program("cat", templates={"deck": text}, stdin="deck")


def score_at_median(inputs, program):
    event = rc.StaticEvent(inputs, program, 0)
    return event.heights(np.zeros((1, event.normal_dimension))).item()


@pytest.mark.parametrize("name", ["load", "yield strength", "強度", "x1", "E: steel", "x"])
def test_a_name_stands_for_its_input_wherever_that_is(name):
    program = echo("{{ " + name + ":.2f }}")
    assert score_at_median({"other": LAW, name: 1.234}, program) == 1.23
    assert score_at_median({name: 5.678, "other": LAW}, program) == 5.68
    assert program({"other": 0, name: 9.871}) == 9.87


def test_the_command_takes_names_beside_indices():
    program = rc.Program(["echo", "{{b:.0f}}{{x[2]}}"])
    assert score_at_median({"a": LAW, "b": 4, "c": 2.5}, program) == 42.5


def test_a_journal_tells_apart_two_orders_of_the_names(tmp_path):
    def run(inputs):
        event = rc.Expectation(inputs, echo("{{a}}"))
        return rc.estimate(event, rc.MonteCarlo(samples=10), rng=1, journal=tmp_path / "calls")

    with pytest.warns(UserWarning, match="rarecore"):
        run({"a": stats.expon(), "b": stats.expon()})
    with pytest.raises(rc.InputError, match="journal"):
        run({"b": stats.expon(), "a": stats.expon()})


@pytest.mark.parametrize(
    ("text", "inputs", "message"),
    [
        ("{{laod}}", {"load": LAW}, "deck has {{laod}}, but no input .* Did you mean 'load'"),
        ("{{load:d}}", {"load": LAW}, "deck has {{load:d}}"),
        ("{{load}}", [LAW], "the inputs have no names"),
        ("{{X[0]}}", [LAW], r"deck has {{X\[0\]}}"),
        ("{{x[0]}} {{load}", {"load": LAW}, "ends with two braces"),
        ("{{x[0]}} {{2nd}}", {"1st": LAW, "2nd": LAW}, r"write {{x\[1\]}}"),
    ],
)
def test_a_name_that_cannot_be_filled_in_is_refused_with_the_problem(text, inputs, message):
    with pytest.raises(rc.InputError, match=message):
        rc.UnionEvent(inputs, [echo(text)], 0)


def test_a_program_called_on_bare_numbers_refuses_names():
    with pytest.raises(rc.InputError, match="call the Program with a dict"):
        echo("{{load}}")([1.0])
