"""Ranked bars with their names: shares of the risk, and sensitivities.

The page draws them in HTML, so that the browser's fonts show any name, and it can be searched for
and copied. `plot` draws the same with matplotlib.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from pipelines.report.data import Cell, Results, spread
from pipelines.report.figure import PanelFigure, colour, set_ticks
from pipelines.results.rankings import SENSITIVITIES, SHARES, Ranked, Ranking, rankings
from pipelines.results.text import percent
from rarecore.util.arrays import Floats

# With more than these, a large study's bars would be too many to read.
_MAX_CASES = 12
_MAX_BARS = 12
_INCHES_A_BAR = 0.22
_WHISKER = 2.0  # In standard errors, on each side


@dataclass(frozen=True)
class Bar:
    """One row of a chart. `body` and `whisker` are a left end and a width, in percent."""

    name: str
    text: str
    is_negative: bool
    body: tuple[float, float]
    whisker: tuple[float, float] | None


@dataclass(frozen=True)
class Chart:
    """One ranking as the page shows it, with a note on the values that it leaves out."""

    title: str
    bars: list[Bar]
    note: str


@dataclass(frozen=True)
class Charts:
    """The charts of some cases, each with its title and whether it is doubtful."""

    cases: list[tuple[str, bool, list[Chart]]]
    note: str


def shares(canvas: PanelFigure, results: Results) -> None:
    """Plot the greatest shares of a union's events, or of a system's parts and cut sets."""
    _plot(canvas, results, SHARES)


def sensitivities(canvas: PanelFigure, results: Results) -> None:
    """Plot the inputs to which the estimate is the most sensitive."""
    _plot(canvas, results, SENSITIVITIES)


def charts(results: Results, variables: Sequence[Ranked]) -> Charts:
    """Return the page's charts of these variables."""
    found = _by_case(results, variables)
    cases = [
        (results.case_title(case), bool(results.doubtful[case]), list(map(_chart, found[case])))
        for case in spread(list(found), _MAX_CASES)
    ]
    is_cut = len(found) > _MAX_CASES
    return Charts(cases, f"Only {_MAX_CASES} of {len(found):,} cases are shown." if is_cut else "")


def draw_ranking(canvas: PanelFigure, panel: Axes, ranking: Ranking) -> None:
    """Draw a ranking's greatest values as horizontal bars, the greatest at the top."""
    top = ranking.top(_MAX_BARS)
    if len(ranking.names) > _MAX_BARS:
        canvas.note(f"Only the greatest {_MAX_BARS} of {len(ranking.names):,} values are shown.")
    if ranking.missing:
        canvas.note(f"{ranking.variable.column} has {ranking.missing_text}.")
    rows = np.arange(len(top.names))
    panel.barh(rows, top.values, color=[colour(int(value < 0)) for value in top.values])
    low, high = _whiskers(top)
    if not np.isnan(low).all():
        panel.hlines(rows, low, high, color="black", linewidth=1)
        canvas.note("Lines reach two standard errors to each side.")
    panel.set_yticks(rows, list(map(canvas.name, top.names)))
    panel.set(xlabel=ranking.variable.title, ylim=(len(rows) - 0.4, -0.6))
    panel.grid(axis="y", visible=False)
    set_ticks(panel.xaxis, 4)


def _by_case(results: Results, variables: Sequence[Ranked]) -> dict[Cell, list[Ranking]]:
    """Return the rankings of each case that is to be shown, if it has any."""
    found = [rankings(results.tree, variable) for variable in variables]
    by_case = {case: [each[case] for each in found if case in each] for case in results.cases}
    return {case: own for case, own in by_case.items() if own}


def _plot(canvas: PanelFigure, results: Results, variables: Sequence[Ranked]) -> None:
    """Draw a panel for each of these variables in each case."""
    found = _by_case(results, variables)
    shown = [(c, r) for c in canvas.at_most(list(found), _MAX_CASES, "cases") for r in found[c]]
    most_bars = max((min(len(ranking.names), _MAX_BARS) for _, ranking in shown), default=0)
    panels = canvas.panels(len(shown), 1.1 + _INCHES_A_BAR * most_bars, across=2)
    for (case, ranking), panel in zip(shown, panels, strict=True):
        canvas.title(panel, results.case_title(case, "\n"), results.doubtful[case])
        draw_ranking(canvas, panel, ranking)


def _whiskers(ranking: Ranking) -> Floats:
    """Return the lower and the upper end of each value's line, or NaN where it has none."""
    errors = np.where(np.isfinite(ranking.errors), ranking.errors, np.nan)
    ends = ranking.values + _WHISKER * np.array([-errors, errors])
    return ends.clip(0, 1) if ranking.variable.is_share else ends


def _chart(ranking: Ranking) -> Chart:
    """Return the chart of a ranking's greatest values, on a scale that holds 0 and all of them."""
    top = ranking.top(_MAX_BARS)
    whiskers = _whiskers(top)
    ends = np.r_[0.0, top.values, whiskers.ravel()]
    ends = ends[np.isfinite(ends)]
    least, extent = ends.min(), np.ptp(ends) or 1.0

    def place(*pair: float) -> tuple[float, float]:
        left, right = np.clip(100 * (np.sort(pair) - least) / extent, 0, 100).tolist()
        return round(left, 2), round(right - left, 2)

    bars = [
        Bar(name, text, value < 0, place(0, value), None if math.isnan(low) else place(low, high))
        for name, text, value, low, high in zip(
            top.names, top.texts(), top.values, *whiskers, strict=True
        )
    ]
    note = ""
    if others := len(ranking.names) - len(bars):
        note = f"And {others:,} more"
        if ranking.variable.is_share and math.isclose(ranking.values.sum(), 1, rel_tol=1e-6):
            note += f", with {percent(max(1 - top.values.sum(), 0))} together"
        note += "."
    if ranking.missing:
        note = f"{note} There is {ranking.missing_text}.".lstrip()
    return Chart(ranking.variable.title, bars, note)
