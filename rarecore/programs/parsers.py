"""Read one number from a program's output. One that is missing or ambiguous is a failure."""

import codecs
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rarecore.core.user_functions import check_function, real_array
from rarecore.util.errors import InputError, ModelError

Parser = str | re.Pattern[str] | Callable[..., Any] | None

# Fortran writes 1.0D-3 in double precision, and drops the letter in 1.0-100.
_NUMBER = re.compile(
    r"""
    (?P<mantissa> [+-]? (?: [0-9]+ \.? [0-9]* | (?<!\.) \. [0-9]+ ) )
    (?: [eEdDqQ] (?P<exponent> [+-]? [0-9]+ )
      | (?<= [0-9] ) (?P<bare> [+-] [0-9]{3} ) (?! [0-9.] ) )?
    """,
    re.VERBOSE,
)
_DIGITS_AND_COMMAS = re.compile(r"[+-]?[0-9]+(?:,[0-9]+)+")


def check_parser(parser: Any) -> None:
    """Raise `InputError` unless it is None, a function of one argument or a suitable pattern."""
    if parser is None:
        return
    if not isinstance(parser, str | re.Pattern):
        check_function("parser", parser, "text")
        return
    try:
        pattern = _compile(parser)
    except re.error as error:
        raise InputError(f"parser is no regular expression: {error}.") from None
    if pattern.groups != 1 or not isinstance(pattern.pattern, str):
        raise InputError(
            f"parser must be a text with one group, about the number, but {pattern.pattern!r} has "
            rf'{pattern.groups}. Write it like r"stress = (\S+)", and other groups as (?:...).'
        )


def read_output(parser: Parser, path: Path, name: str) -> float:
    """Return the number in the output at that path, which messages call `name`.

    Raises:
        ModelError: If there is no such file, or no single number.
    """
    if callable(parser) and path.is_dir():
        return _call(parser, path, name)
    if not path.is_file():
        raise ModelError(f"it wrote no file {name}")
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    text = re.sub(r"\r\n?", "\n", text).replace("\N{MINUS SIGN}", "-")
    if parser is None:
        return _to_number(text, f"without a parser, all of {name}")
    if callable(parser):
        return _call(parser, text, name)

    values = [_matched_number(match, name) for match in _compile(parser).finditer(text)]
    if not values:
        raise ModelError(f"the parser matches nothing in {name}")
    if len(set(values)) > 1:
        raise ModelError(
            f"the parser matches {len(values)} numbers in {name}, from {values[0]!r} to "
            f"{values[-1]!r}. Make it match only the answer, or give a function that picks it"
        )
    return values[0]


def _compile(parser: str | re.Pattern[str]) -> re.Pattern[str]:
    """Return the pattern. In a string, ^ and $ stand for the ends of a line."""
    return re.compile(parser, re.MULTILINE) if isinstance(parser, str) else parser


def _call(parser: Callable[..., Any], output: str | Path, name: str) -> float:
    """Return the number that the user's function gives, itself or as text."""
    try:
        returned = parser(output)
    except Exception as error:
        raise ModelError(f"on {name}, the parser raised {type(error).__name__}: {error}") from error
    if isinstance(returned, str):
        return _to_number(returned, "what the parser returned")
    values = real_array(returned, "parser", parser)
    if values.size != 1 or math.isnan(values.item()):
        raise ModelError(f"the parser returned {returned!r:.60}, but must return one number")
    return float(values.item())


def _to_number(text: str, what: str) -> float:
    """Return the finite number that is all of the text, but for white space about it."""
    value = _value_of(_NUMBER.fullmatch(text.strip()))
    if not math.isfinite(value):
        raise ModelError(f"{what} must be one finite number, but is {text.strip()[:60]!r}")
    return value


def _value_of(number: re.Match[str] | None) -> float:
    """Return the value of a match of `_NUMBER`, or NaN if it is none, as 12-345 is not."""
    if number is None or (number["bare"] and "." not in number["mantissa"]):
        return math.nan
    return float(f"{number['mantissa']}e{number['exponent'] or number['bare'] or 0}")


def _matched_number(match: re.Match[str], name: str) -> float:
    """Return the number in a pattern's group, unless the group has cut it out of a longer one."""
    value = _to_number(match[1] or "", f"the parser's match in {name}")
    text = match.string
    start, end = match.span(1)
    line_start = text.rfind("\n", 0, start) + 1
    longer = None
    for number in _NUMBER.finditer(text, line_start):
        if number.start() >= end:
            break
        if number.end() > start and _value_of(number) != value:
            longer = number[0]
    # A comma may be a decimal one, unless the pattern itself takes it for a separator.
    if "," not in match.re.pattern and (with_comma := _DIGITS_AND_COMMAS.match(text, start)):
        longer = with_comma[0]
    if longer:
        raise ModelError(
            f"the parser matches {match[1].strip()} in {name}, which is only a part of {longer}. "
            r"Let its group take the whole number, as (\S+) does"
        )
    return value
