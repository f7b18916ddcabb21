"""Plots of the summary and of the runs: along an axis, by method, and by replicate."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator

from pipelines.report.bars import Bars, Scale
from pipelines.report.data import Cell, Results, spread
from pipelines.report.figure import (
    GREY,
    MAX_COLOURS,
    PanelFigure,
    colour,
    count_along,
    plain,
    set_ticks,
)
from pipelines.results.limit import flight_hour_factors, stated_limit
from pipelines.results.text import shorten
from rarecore.util.arrays import Floats

# With more than these, a large study's plots would be slow to make and too crowded to read.
_MAX_PANELS = 6
_MAX_CASES = 12
_MAX_RUNS = 100
_MAX_ROWS = 30
_MAX_TICKS = 12
_TRUTH = "true value"
_LIMIT = "limit"
_RUN_COLUMNS = ("estimate", "log_estimate", "ci_low", "ci_high", "relative_error", "warnings")

Measure = Callable[[Results, Sequence[Cell]], Bars]
Name = Callable[[Sequence[Cell]], str]  # The label of the axis along which these cases are drawn


def means(results: Results, cases: Sequence[Cell]) -> Bars:
    """Return the cases' means, with their intervals."""
    index = tuple(np.transpose(cases))
    columns = {name: values[index] for name, values in results.summary.items()}
    return Bars.of_estimates(columns, "mean", results.doubtful[index])


def _work_variances(results: Results, cases: Sequence[Cell]) -> Bars:
    """Return the cases' work-normalised variances, with their intervals."""
    names = ("work_variance", "work_variance_low", "work_variance_high")
    value, low, high = (_column(results, name, cases) for name in names)
    value[~np.isfinite(value) | (value == 0)] = np.nan
    low[np.isnan(value)] = np.nan
    return Bars.of(value, low, high, results.doubtful[tuple(np.transpose(cases))])


def _column(results: Results, name: str, cases: Sequence[Cell]) -> Floats:
    """Return a variable of the summary for the cases, or NaN if the store lacks it."""
    if name not in results.summary:
        return np.full(len(cases), np.nan)
    return results.summary[name][tuple(np.transpose(cases))]


def _truths(results: Results, cases: Sequence[Cell], measure: Measure = means) -> Bars:
    """Return the true values to draw beside means. One that has underflowed to 0 is left out."""
    values = _column(results, "reference", cases)
    return Bars.of(np.where((values != 0) & (measure is means), values, np.nan))


def _limits(results: Results, cases: Sequence[Cell], measure: Measure) -> Bars:
    """Return the study's limit on each of these means, or NaN if there is none."""
    limit = stated_limit(results.tree)
    values = np.full(len(cases), np.nan if limit is None or measure is not means else limit)
    if limit is not None and (factors := flight_hour_factors(results.tree)) is not None:
        values /= np.fmax.reduce(factors.values)[tuple(np.transpose(cases))[1:]]
    return Bars.of(values)


def _units(results: Results, measure: Measure) -> str:
    """Return the units that the study states, if they are those of this measure."""
    return results.units if measure is means else ""


def estimates(canvas: PanelFigure, results: Results, along: str | None = None) -> None:
    """Plot the means along an axis, or by method if nothing is swept."""
    _compare(canvas, results, means, results.quantity, along)


def methods(canvas: PanelFigure, results: Results) -> None:
    """Plot the methods' means side by side, with a panel for each point."""
    _by_method(canvas, results, means, results.quantity)


def work_variance(canvas: PanelFigure, results: Results, along: str | None = None) -> None:
    """Plot the work-normalised variances along an axis, or by method if nothing is swept."""
    _compare(canvas, results, _work_variances, lambda cases: "work variance, s", along)


def _compare(
    canvas: PanelFigure, results: Results, measure: Measure, name: Name, along: str | None
) -> None:
    """Plot a measure along the given axis, or the longest, or else by method."""
    along = along or next(iter(results.swept_axes), None)
    if along is None:
        _by_method(canvas, results, measure, name)
    else:
        _by_axis(canvas, results, measure, name, along)


def _note_gaps(canvas: PanelFigure, results: Results, measure: Measure) -> bool:
    """Note how many cases have no value, and return whether there is anything to draw."""
    missing = np.isnan(measure(results, results.cases).values[0])
    if missing.any():
        canvas.note(f"No value for {missing.sum():,} of {missing.size:,} cases.")
    return not missing.all()


def _by_axis(
    canvas: PanelFigure, results: Results, measure: Measure, name: Name, axis: str
) -> None:
    """Plot a measure along an axis, with a panel for each combination of the other axes."""
    if not _note_gaps(canvas, results, measure):
        return
    slot, places = results.axes.index(axis), results.order[axis]
    shown = canvas.at_most(results.order["method"], MAX_COLOURS, "methods")
    for rank, method in enumerate(shown):
        canvas.key(results.name("method", method), _colour(results, method, rank), marker="o")
    starts = [point for point in results.points if point[slot] == places[0]]
    starts = canvas.at_most(starts, _MAX_PANELS, "combinations of the other axes")
    panels = canvas.panels(len(starts), height=4 if len(starts) == 1 else 3)
    contents = []
    for start in starts:
        points = [(*start[:slot], place, *start[slot + 1 :]) for place in places]
        series = [measure(results, [(method, *point) for point in points]) for method in shown]
        cases = [(shown[0], *point) for point in points]
        drawn = [*series, _truths(results, cases, measure), _limits(results, cases, measure)]
        contents.append((name(cases), drawn))
    for start, panel, (quantity, drawn) in zip(starts, panels, contents, strict=True):
        canvas.title(panel, results.point_title(start, without=axis))
        *series, truths, limits = drawn
        # Panels of one quantity share a scale, so that they can be compared by eye.
        alike = [bars for other, own in contents if other == quantity for bars in own]
        scale = Scale(canvas, panel, alike, quantity, units=_units(results, measure))
        across = _lay_axis(panel, results, axis, _MAX_TICKS // canvas.n_columns)
        for rank, (method, bars) in enumerate(zip(shown, series, strict=True)):
            shift = (rank - (len(shown) - 1) / 2) * min(5, 40 / len(places))
            color = _colour(results, method, rank)
            scale.draw(bars, across, color, shift, is_joined=results.is_numeric(axis))
        if not np.isnan(truths.values[0]).all():
            size = min(22, 200 / len(places))
            panel.plot(across, scale.places(truths)[0], "k_", markersize=size, zorder=1.5)
            canvas.key(_TRUTH, "black", marker="_", markersize=14)
        if not np.isnan(limits.values[0]).all():
            panel.plot(across, scale.places(limits)[0], color=GREY, linestyle=":", marker="_")
            canvas.key(_LIMIT, GREY, linestyle=":")


def _colour(results: Results, method: int, rank: int) -> str:
    """Return a method's colour, which it keeps from plot to plot while there are enough."""
    return colour(method if len(results.labels["method"]) <= MAX_COLOURS else rank)


def _lay_axis(panel: Axes, results: Results, axis: str, max_ticks: int) -> Floats:
    """Set the horizontal axis up for a sweep axis, and return where its values are drawn."""
    places = results.order[axis]
    panel.set_xlabel(plain(shorten(axis, 40)))
    if results.is_numeric(axis):
        across = np.array([results.labels[axis][place] for place in places])
        if across[0] > 0 and across[-1] >= 30 * across[0] and _is_geometric(across):
            panel.set_xscale("log")
        reach = panel.xaxis.get_transform().transform(across[[0, -1]])
        margin = 0.06 * np.ptp(reach) or 0.1 * abs(reach[0]) or 1
        ends = reach + np.array([-margin, margin])
        panel.set_xlim(*panel.xaxis.get_transform().inverted().transform(ends))
        set_ticks(panel.xaxis, max_ticks)
        gaps = np.diff(panel.xaxis.get_transform().transform(across))
        if (max_ticks * gaps >= np.ptp(reach)).all():  # Each value has room for its own label.
            panel.xaxis.set_major_locator(FixedLocator(across.tolist()))
        return across
    ticks = spread(range(len(places)), max_ticks)
    names = [plain(shorten(results.name(axis, places[tick]), 24)) for tick in ticks]
    is_crowded = len(names) * max(map(len, names)) > 6 * max_ticks
    panel.set_xticks(ticks, names, rotation=30 * is_crowded, ha="right" if is_crowded else "center")
    panel.set_xlim(-0.5, len(places) - 0.5)
    return np.arange(len(places), dtype=float)


def _is_geometric(values: Floats) -> bool:
    """Tell whether the values are more evenly spaced on a logarithmic axis."""
    logs = np.log(values)
    return bool(np.diff(logs).max() / np.ptp(logs) <= np.diff(values).max() / np.ptp(values))


def _by_method(canvas: PanelFigure, results: Results, measure: Measure, name: Name) -> None:
    """Plot a measure with a row for each method, and a panel for each point."""
    if not _note_gaps(canvas, results, measure):
        return
    shown = canvas.at_most(results.order["method"], _MAX_ROWS, "methods")
    points = canvas.at_most(results.points, _MAX_PANELS, "points")
    panels = canvas.panels(len(points), height=1.1 + 0.3 * len(shown), across=2)
    names = [plain(shorten(results.name("method", method), 30)) for method in shown]
    for point, panel in zip(points, panels, strict=True):
        canvas.title(panel, results.point_title(point))
        series = [measure(results, [(method, *point)]) for method in shown]
        cases = [(shown[0], *point)]
        truth = _truths(results, cases, measure)
        limit = _limits(results, cases, measure)
        everything = [*series, truth, limit]
        scale = Scale(canvas, panel, everything, name(cases), False, _units(results, measure))
        scale.rule(limit, _LIMIT, GREY, ":")
        scale.rule(truth, _TRUTH, "black", "--")
        for row, (method, bars) in enumerate(zip(shown, series, strict=True)):
            scale.draw(bars, [row], _colour(results, method, row))
        panel.set_yticks(range(len(shown)), names)
        panel.set_ylim(len(shown) - 0.5, -0.5)


def replicates(canvas: PanelFigure, results: Results) -> None:
    """Plot each case's runs in order of size, beside their mean."""
    finished = results.finished
    cases = [case for case in results.cases if finished[case].sum() > 1]
    for case, panel in canvas.case_panels(results, cases, _MAX_CASES, height=2.4):
        runs = results.read("/", case, *_RUN_COLUMNS)
        ranked = np.lexsort((runs["log_estimate"], runs["estimate"]))
        ranked = ranked[finished[case][ranked]]
        ranks = np.array(spread(range(len(ranked)), _MAX_RUNS))
        if len(ranks) < len(ranked):
            canvas.note(f"Only {_MAX_RUNS} runs of a case are shown, with its least and greatest.")
        runs = {name: values[ranked[ranks]] for name, values in runs.items()}
        bars = Bars.of_estimates(runs, "estimate", runs["warnings"] != 0)
        mean, truth = means(results, [case]), _truths(results, [case])
        scale = Scale(canvas, panel, [bars, mean, truth], results.quantity([case]))
        scale.rule(mean, "mean and its interval", GREY, "-")
        scale.rule(truth, _TRUTH, "black", "--")
        scale.draw(bars, ranks + 1, colour(case[0]))
        margin = 0.5 + 0.03 * len(ranked)
        panel.set_xlim(1 - margin, len(ranked) + margin)
        count_along(panel, "runs, from the least")
