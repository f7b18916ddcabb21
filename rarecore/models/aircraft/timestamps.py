"""Read a column of timestamps, in their usual spellings. Only their differences matter."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone

import numpy as np
from dateutil import parser

from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

ErrorForRow = Callable[[int, str], InputError]

_EXAMPLE = "2018-08-01 15:00:00"
_NUMBER = re.compile(r"\d+([.,]\d*)?(e\+?\d+)?", re.IGNORECASE)
_COMPACT = re.compile(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d([0-5]\d)?")
_DATE = re.compile(r"(?<![\d:./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
_CLOCK = re.compile(r"\d:\d\d|\dT\d{4}|^\d{12}")
_NO_DAY = datetime(1600, 1, 1)
_DAY_SECONDS = 86_400


def minutes(cells: Sequence[str], error_for_row: ErrorForRow) -> Floats:
    """Return the minutes since the earliest timestamp. `error_for_row` makes a row's error."""
    if _NUMBER.fullmatch(cells[0]) and not all(map(_COMPACT.fullmatch, cells)):
        return _minutes_from_unix_times(cells, error_for_row)
    texts = list(dict.fromkeys(cells))  # The aircraft mostly share their timestamps.

    def error_for_text(index: int, message: str) -> InputError:
        return error_for_row(cells.index(texts[index]), f"timestamp {texts[index]!r} {message}")

    readings, errors = [], []
    for day_first in _day_first_options(texts):
        try:
            readings.append(_seconds(texts, day_first, error_for_text))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if (readings[0] != readings[-1]).any():
        dates = [_DATE.search(text) for text in texts]
        other = next(i for i, date in enumerate(dates) if date and date[1] != date[3])
        raise error_for_text(
            other, f"may have the day or the month first. Write it like {_EXAMPLE}"
        )
    seconds = dict(zip(texts, readings[0], strict=True))
    return np.array([seconds[cell] for cell in cells]) / 60


def _minutes_from_unix_times(cells: Sequence[str], error_for_row: ErrorForRow) -> Floats:
    """Return the minutes since the earliest, from seconds to nanoseconds since 1970."""
    counts = np.array([float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else 0 for c in cells])
    # The unit shows in the size, for any date from 1973 to 2286.
    unit = 1000.0 ** np.clip(np.floor(np.log10(max(counts[0], 1) / 1e8) / 3), 0, 3)
    rounded = [bool(re.fullmatch(r"\d[.,]\d{0,8}e\+?\d+", cell, re.IGNORECASE)) for cell in cells]
    # Smaller numbers may be a spreadsheet's days, or the seconds of one day.
    bad = (counts < 1e8 * unit) | (counts > 1e10 * unit) | all(rounded)
    if bad.any():
        raise error_for_row(
            int(bad.argmax()),
            f"write timestamps like {_EXAMPLE}, or in full as (milli)seconds since 1970, "
            f"not {cells[bad.argmax()]!r}",
        )
    return (counts - counts.min()) / (60 * unit)


def _day_first_options(texts: Sequence[str]) -> list[bool]:
    """Return the values of `day_first` to try. In a date with dots, the day is always first."""
    marks = {date[2] for text in texts if (date := _DATE.search(text))}
    return [True, False] if marks - {"."} else [True]


def _seconds(texts: Sequence[str], day_first: bool, error_for_text: ErrorForRow) -> Floats:
    """Return the seconds since the earliest, or raise `InputError` where they are unclear."""
    stamps = []
    for index, text in enumerate(texts):
        try:
            stamps.append(_parse(text, day_first))
        except (ValueError, OverflowError):
            raise error_for_text(index, f"is no date and time. Write it like {_EXAMPLE}") from None
    dateless = [stamp.year == _NO_DAY.year for stamp in stamps]
    for lacks, what in (([s.tzinfo is None for s in stamps], "time zone"), (dateless, "date")):
        if any(lacks) and not all(lacks):
            raise error_for_text(lacks.index(True), f"has no {what}, but others do")
    zones = [stamp.tzname() or "" for stamp in stamps]
    if len(set(named := [zone if zone.endswith("?") else "" for zone in zones])) > 1:
        index = next(i for i, zone in enumerate(named) if zone != named[0])
        raise error_for_text(
            index, "has another time zone. Write each zone as an offset, such as +02:00"
        )
    first = min(stamps)
    seconds = np.array([(stamp - first).total_seconds() for stamp in stamps])
    if all(dateless) and seconds.max() > _DAY_SECONDS / 2:
        raise error_for_text(int(seconds.argmax()), "may be from the day before. Add the dates")
    return seconds


def _parse(text: str, day_first: bool) -> datetime:
    """Return the text's date and time, or raise `ValueError`. A time alone gets `_NO_DAY`."""
    if not _CLOCK.search(text):
        raise ValueError(text)
    if date := _DATE.search(text):  # dateutil would swap a day and a month wherever that fits.
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        year = int(date[4]) + 2000 * (len(date[4]) == 2)
        text = text.replace(date[0], datetime(year, int(month), int(day)).date().isoformat())
    # dateutil reads UTC+2 as two hours behind.
    text = re.sub(r"\b(?:UTC|GMT)(?=[+-]\d)", "", text)
    return parser.parse(text, default=_NO_DAY, tzinfos=_zone)


def _zone(name: str | None, offset: int | None) -> timezone | None:
    """Return a time zone for dateutil, marking one that has only a name with a question mark.

    A name such as IST has several meanings, so it serves only where all rows share it.
    """
    if offset is not None:
        return timezone(timedelta(seconds=offset))
    return timezone(timedelta(0), f"{name}?") if name else None
