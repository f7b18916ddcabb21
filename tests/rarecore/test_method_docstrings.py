"""`help()` on a method explains it: every option, and an example that prints what it shows."""

import dataclasses
import doctest
import inspect

import numpy as np
import pytest

import rarecore as rc
from rarecore.catalog import METHODS


@pytest.mark.parametrize("name", METHODS)
def test_the_docstring_lists_every_option_and_its_example_runs(name):
    text = inspect.getdoc(METHODS[name])
    for option in dataclasses.fields(METHODS[name]):
        assert f"\n    {option.name}: " in text
    example = doctest.DocTestParser().get_doctest(text, {"rc": rc, "np": np}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0
