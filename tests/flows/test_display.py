"""Names stay text, and numbers stay readable, in whatever is printed."""

import csv
import io
import math

import pytest

from flows.display import not_markdown, print_csv
from pipelines.results.text import number, percent, span


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-1+A1", "@SUM(A1)", " =1", "\t1", "\r=1"])
def test_a_spreadsheet_gets_no_formula(capsys, name):
    print_csv([{name: name, "label": "-2.5", "other": "a\r=1", "mean": -1.5, "warnings": []}])
    header, row = csv.reader(io.StringIO(capsys.readouterr().out, newline=""))
    assert header[0] == f"'{name}"
    assert row == [f"'{name}", "-2.5", "a\r=1", "-1.5", ""]


def test_markdown_gets_escapes_only_where_it_needs_them():
    for text in ("adaptive_splitting", "-1.2e-05 to -0.5", "3.1%", "-", ""):
        assert not_markdown(text) == text
    assert not_markdown("![a](b)\n# <i>") == r"\!\[a\]\(b\) \# \<i\>"
    assert not_markdown("a _b_ c") == r"a \_b\_ c"
    assert not_markdown("www.example.com") == r"www\.example\.com"


def test_rounding_hides_nothing():
    assert span(2.08074e-3, 2.08112e-3) == "2.0807e-03 to 2.0811e-03"
    assert span(math.nan, math.nan) == "-"
    assert percent(6e-5) == "0.006%"
    assert number(0, math.log(9.9999) - 500 * math.log(10)) == "1.000e-499"
