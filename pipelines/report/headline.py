"""The report's first sentences: what was estimated, its value, when, and whether to trust it."""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from pipelines.defaults import MEAN_TIME, PROBABILITY, SHARE
from pipelines.report.data import Cell, Results
from pipelines.results import limit
from pipelines.results.provenance import CONTINUED, CREATED, ESTIMAND
from pipelines.results.text import label, limit_counts, number, plural, span, text_rows
from rarecore.stats.cautions import Caution

_MAX_NAMED_POINTS = 5  # On each side of the limit. The table of estimates has the others.
# For any other quantity, such as a quantile, either side of a limit may be the unsafe one.
_UNSAFE_SIDES = {PROBABILITY: (limit.OVER,), SHARE: (limit.OVER,), MEAN_TIME: (limit.UNDER,)}
# These take the place of words about a score, if the study has described its event.
_OF_THE_EVENT = {
    PROBABILITY: "the probability of the event",
    SHARE: "the long-run share of time in the event",
    MEAN_TIME: "the mean time until the event",
}


@dataclass(frozen=True)
class Headline:
    """The sentences that open the report.

    Attributes:
        finding: What was estimated, with its value and interval.
        verdict: How that stands to the study's limit, or "".
        trust: Whether the figures can be relied on.
        date: When they were computed.
        is_doubtful: Whether `trust` gives a reason not to.
    """

    finding: str
    verdict: str
    trust: str
    date: str
    is_doubtful: bool


def headline(results: Results, n_notices: int) -> Headline:
    """Return the headline of a report that has so many reasons for distrust."""
    warnings = "warning" if n_notices == 1 else plural(n_notices, "warning")
    trust = (
        f"Do not rely on this before you have read the {warnings} below."
        if n_notices
        else "No run warned or failed. A narrow way to the event can still have been missed."
    )
    return Headline(_finding(results), _verdict(results), trust, _date(results), n_notices > 0)


def _finding(results: Results) -> str:
    """Return the sentences on the one point's value, or on the least and greatest of a sweep."""
    estimand = _estimand(results)
    cases = _best_cases(results)
    if not cases:
        return f"The study is to estimate {estimand}, but no run has finished."
    n_points = len(results.points)
    if n_points == 1:
        return f"{estimand[0].upper()}{estimand[1:]} is {_value(results, cases[0])}."
    if len(quantities := results.quantities(cases)) > 1:
        sentences = [f"The study estimates {estimand}, at {plural(n_points, 'point')}."]
        for quantity in sorted(quantities):
            own = [case for case in cases if results.quantities([case]) == {quantity}]
            sentences.append(f"The {quantity} is {_extremes(results, own)}.")
        return " ".join(sentences)
    if len(cases) == 1:
        place = _place_and_value(results, cases[0])
        return f"Of {n_points:,} points only one has a value for {estimand}: that {place}."
    extent = f"the {n_points:,} points of the sweep"
    if len(cases) < n_points:
        extent = f"the {len(cases):,} of its {n_points:,} points that have a result"
    return f"Over {extent}, {estimand} is {_extremes(results, cases)}."


def _estimand(results: Results) -> str:
    """Return the words for what is estimated."""
    quantity = results.quantity(results.cases)
    # A store of an earlier release does not say so in words.
    estimand = results.tree.attrs.get(ESTIMAND) or f"the {quantity}"
    if "description" in results.study and "the score" in estimand:
        return _OF_THE_EVENT.get(quantity, estimand)
    return estimand


def _extremes(results: Results, cases: list[Cell]) -> str:
    """Return the words on where these cases' value is greatest and least, to follow "it is"."""
    if len(cases) == 1:
        return f"{_value(results, cases[0])} at {results.point_title(cases[0][1:])}"

    def size(case: Cell) -> tuple[float, float]:
        return results.summary["mean"][case], results.summary["log_mean"][case]

    greatest = _place_and_value(results, max(cases, key=size))
    least = _place_and_value(results, min(cases, key=size))
    return f"greatest {greatest}. It is least {least}"


def _place_and_value(results: Results, case: Cell) -> str:
    """Return a phrase such as "at span = 7, where it is 1.248e-04", with the interval."""
    return f"at {results.point_title(case[1:])}, where it is {_value(results, case)}"


def _best_cases(results: Results) -> list[Cell]:
    """Return the case to quote at each point that has a value: trusted, and then most precise."""
    trusted = limit.is_trusted(results.tree).values
    errors = np.nan_to_num(results.summary["relative_error"], nan=np.inf, posinf=np.inf)
    best = []
    for point in results.points:
        cases = [(method, *point) for method in results.order["method"]]
        if cases := [case for case in cases if not np.isnan(results.summary["mean"][case])]:
            best.append(min(cases, key=lambda case: (not trusted[case], errors[case])))
    return best


def _value(results: Results, case: Cell) -> str:
    """Return a case's mean with its units and its interval, and any risk for a flight hour."""
    row = results.row(case)
    [texts] = text_rows([row | {"warnings": []}])
    units = f" {results.units}" if results.units else ""
    value = f"{number(row['mean'], row['log_mean'])}{units}"
    interval = texts["95% interval"]
    if math.isinf(row["mean"]):
        return "infinite"
    if row["warnings"] & Caution.APPROXIMATE.bit:
        return f"about {value} (an approximation, with no error bar)"
    if math.isnan(row["std_error"]) and "bounds" in results.tree.children:
        return f"within the bounds {interval}{units}"
    if row["warnings"] & Caution.FAILED_CALLS.bit and "mean_if_safe" in row:
        value = f"{number(row['mean_if_safe'])} to {value}, as its failed calls are counted"
    text = f"{value} ({'with no error bar' if interval == '-' else f'95% interval {interval}'})"
    factors = limit.flight_hour_factors(results.tree)
    if factors is not None and math.isfinite(factor := factors.values[case]):
        ends = span(factor * row["ci_low"], factor * row["ci_high"])
        text += f", or {number(factor * row['mean'])} accidents for a flight hour ({ends})"
    return text


def _verdict(results: Results) -> str:
    """Return the sentence on how many points lie on each side of the limit."""
    verdicts = limit.verdicts(results.tree)
    if verdicts is None:
        return ""
    units = results.units
    if limit.flight_hour_factors(results.tree) is not None:
        units = "accidents for a flight hour"
    named = f"the limit of {label(limit.stated_limit(results.tree))} {units}".rstrip()
    sides = _by_point(results, verdicts.values)
    counts = collections.Counter(sides)
    if len(sides) > 1:
        sentence = f"Against {named}: {limit_counts(counts, 'point')}."
    elif counts[limit.UNDECIDED]:
        sentence = f"Whether that is under {named} is undecided."
    else:
        sentence = f"That is {sides[0]} {named}."
    # Or a point that is far over the limit, but has a warning, would hide among the undecided.
    apparent = _by_point(results, limit.interval_sides(results.tree).values)
    pairs = collections.Counter(zip(sides, apparent, strict=True))
    for side in (limit.OVER, limit.UNDER):
        if count := pairs[limit.UNDECIDED, side]:
            sentence += f" At {plural(count, 'undecided point')} the interval is {side} it, but"
            sentence += " runs are missing or have warned."
    quantity = results.quantity(results.cases)
    if quantity == MEAN_TIME:
        sentence += " Under means that the event comes sooner."
    if len(sides) > 1:
        unsafe = _UNSAFE_SIDES.get(quantity, (limit.OVER, limit.UNDER))
        sentence += _name_points(results, sides, (*unsafe, limit.UNDECIDED))
    return sentence


def _name_points(results: Results, sides: list[str], named_sides: Sequence[str]) -> str:
    """Return the sentences that name the points on some sides of the limit."""
    text = ""
    for side in named_sides:
        points = [point for point, own in zip(results.points, sides, strict=True) if own == side]
        titles = [results.point_title(point) for point in points[:_MAX_NAMED_POINTS]]
        if others := len(points) - len(titles):
            titles.append(f"and {others:,} more")
        if titles:
            text += f" {side.capitalize()}: {'; '.join(titles)}."
    return text


def _by_point(results: Results, sides: NDArray[np.str_]) -> list[str]:
    """Return the side of each point. Methods that contradict each other leave it undecided."""
    of_methods = np.moveaxis(sides, 0, -1)
    decided = (set(of_methods[point]) - {limit.UNDECIDED} for point in results.points)
    return [str(each.pop()) if len(each) == 1 else limit.UNDECIDED for each in decided]


def _date(results: Results) -> str:
    """Return the sentence on when the runs were made."""
    attributes = results.tree.attrs
    created, continued = (
        f"{datetime.fromisoformat(attributes[key]):%Y-%m-%d at %H:%M} UTC"
        if key in attributes
        else ""
        for key in (CREATED, CONTINUED)
    )
    if created and continued:
        return f"The study was first run on {created}, and last on {continued}."
    if continued:
        return f"The study was last run on {continued}."
    return f"The study was run on {created}." if created else "The store records no date."
