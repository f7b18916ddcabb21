"""Plots of the summary and of the runs: along an axis, by method, and by replicate."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from pipelines.report.bars import Bars, Scale
from pipelines.report.data import Cell, Results, spread
from pipelines.report.figure import GREY, MOST_COLOURS, Sheet, colour, count_along, plain
from pipelines.results.text import shortened
from rarecore.util.arrays import Floats

_MOST_PANELS, _MOST_CASES, _MOST_RUNS, _MOST_ROWS, _MOST_TICKS = 6, 12, 100, 30, 12
_TRUTH = "true value"
_RUN_COLUMNS = ("estimate", "log_estimate", "ci_low", "ci_high", "relative_error", "warnings")

Measure = Callable[[Results, Sequence[Cell]], Bars]


def means(results: Results, cases: Sequence[Cell]) -> Bars:
    index = tuple(np.transpose(cases))
    columns = {name: values[index] for name, values in results.summary.items()}
    return Bars.of_estimates(columns, "mean", results.doubtful[index])


def _work_variances(results: Results, cases: Sequence[Cell]) -> Bars:
    names = ("work_variance", "work_variance_low", "work_variance_high")
    value, low, high = (_column(results, name, cases) for name in names)
    value[~np.isfinite(value) | (value == 0)] = np.nan
    low[np.isnan(value)] = np.nan
    return Bars.of(value, low, high, results.doubtful[tuple(np.transpose(cases))])


def _column(results: Results, name: str, cases: Sequence[Cell]) -> Floats:
    if name not in results.summary:
        return np.full(len(cases), np.nan)
    return results.summary[name][tuple(np.transpose(cases))]


def _truths(results: Results, cases: Sequence[Cell], measure: Measure = means) -> Bars:
    """A true value that has underflowed to 0 has no place beside estimates that have not."""
    values = _column(results, "reference", cases)
    return Bars.of(np.where((values != 0) & (measure is means), values, np.nan))


def estimates(sheet: Sheet, results: Results, along: str | None = None) -> None:
    _compare(sheet, results, means, results.quantity, along)


def methods(sheet: Sheet, results: Results) -> None:
    _by_method(sheet, results, means, results.quantity)


def work_variance(sheet: Sheet, results: Results, along: str | None = None) -> None:
    _compare(sheet, results, _work_variances, "work variance, s", along)


def _compare(
    sheet: Sheet, results: Results, measure: Measure, name: str, along: str | None
) -> None:
    along = along or next(iter(results.swept_axes), None)
    if along is None:
        _by_method(sheet, results, measure, name)
    else:
        _by_axis(sheet, results, measure, name, along)


def _note_gaps(sheet: Sheet, results: Results, measure: Measure) -> bool:
    """Says whether there is anything to draw."""
    missing = np.isnan(measure(results, results.cases).values[0])
    if missing.any():
        sheet.note(f"No value for {missing.sum():,} of {missing.size:,} cases.")
    return not missing.all()


def _by_axis(sheet: Sheet, results: Results, measure: Measure, name: str, axis: str) -> None:
    if not _note_gaps(sheet, results, measure):
        return
    slot, places = results.axes.index(axis), results.order[axis]
    shown = sheet.some(results.order["method"], MOST_COLOURS, "methods")
    for rank, method in enumerate(shown):
        sheet.key(results.name("method", method), _colour(results, method, rank), marker="o")
    starts = [point for point in results.points if point[slot] == places[0]]
    starts = sheet.some(starts, _MOST_PANELS, "combinations of the other axes")
    panels = sheet.panels(len(starts), height=4 if len(starts) == 1 else 3)
    for start, panel in zip(starts, panels, strict=True):
        sheet.title(panel, results.point_title(start, without=axis))
        points = [(*start[:slot], place, *start[slot + 1 :]) for place in places]
        series = [measure(results, [(method, *point) for point in points]) for method in shown]
        truths = _truths(results, [(shown[0], *point) for point in points], measure)
        scale = Scale(sheet, panel, [*series, truths], name)
        across = _lay_axis(panel, results, axis, _MOST_TICKS // min(len(starts), 2))
        for rank, (method, bars) in enumerate(zip(shown, series, strict=True)):
            shift = (rank - (len(shown) - 1) / 2) * min(5, 40 / len(places))
            color = _colour(results, method, rank)
            scale.draw(bars, across, color, shift, is_joined=results.is_numeric(axis))
        if not np.isnan(truths.values[0]).all():
            size = min(22, 200 / len(places))
            panel.plot(across, scale.places(truths)[0], "k_", markersize=size, zorder=1.5)
            sheet.key(_TRUTH, "black", marker="_", markersize=14)


def _colour(results: Results, method: int, rank: int) -> str:
    """A method keeps its colour from plot to plot, while there are enough."""
    return colour(method if len(results.labels["method"]) <= MOST_COLOURS else rank)


def _lay_axis(panel: Axes, results: Results, axis: str, most_ticks: int) -> Floats:
    """Where each of the axis's values is drawn."""
    places = results.order[axis]
    panel.set_xlabel(plain(shortened(axis, 40)))
    if results.is_numeric(axis):
        across = np.array([results.labels[axis][place] for place in places])
        if across[0] > 0 and across[-1] >= 30 * across[0] and _is_geometric(across):
            panel.set_xscale("log")
        reach = panel.xaxis.get_transform().transform(across[[0, -1]])
        margin = 0.06 * np.ptp(reach) or 0.1 * abs(reach[0]) or 1
        ends = reach + np.array([-margin, margin])
        panel.set_xlim(*panel.xaxis.get_transform().inverted().transform(ends))
        return across
    ticks = spread(range(len(places)), most_ticks)
    names = [plain(shortened(results.name(axis, places[tick]), 24)) for tick in ticks]
    is_crowded = len(names) * max(map(len, names)) > 6 * most_ticks
    panel.set_xticks(ticks, names, rotation=30 * is_crowded, ha="right" if is_crowded else "center")
    panel.set_xlim(-0.5, len(places) - 0.5)
    return np.arange(len(places), dtype=float)


def _is_geometric(values: Floats) -> bool:
    """Whether they are more evenly spaced on a logarithmic axis."""
    logs = np.log(values)
    return bool(np.diff(logs).max() / np.ptp(logs) <= np.diff(values).max() / np.ptp(values))


def _by_method(sheet: Sheet, results: Results, measure: Measure, name: str) -> None:
    if not _note_gaps(sheet, results, measure):
        return
    shown = sheet.some(results.order["method"], _MOST_ROWS, "methods")
    points = sheet.some(results.points, _MOST_PANELS, "points")
    panels = sheet.panels(len(points), height=1.1 + 0.3 * len(shown), across=2)
    names = [plain(shortened(results.name("method", method), 30)) for method in shown]
    for point, panel in zip(points, panels, strict=True):
        sheet.title(panel, results.point_title(point))
        series = [measure(results, [(method, *point)]) for method in shown]
        truth = _truths(results, [(shown[0], *point)], measure)
        scale = Scale(sheet, panel, [*series, truth], name, is_upright=False)
        scale.rule(truth, _TRUTH, "black", "--")
        for row, (method, bars) in enumerate(zip(shown, series, strict=True)):
            scale.draw(bars, [row], _colour(results, method, row))
        panel.set_yticks(range(len(shown)), names)
        panel.set_ylim(len(shown) - 0.5, -0.5)


def replicates(sheet: Sheet, results: Results) -> None:
    finished = results.finished
    cases = [case for case in results.cases if finished[case].sum() > 1]
    for case, panel in sheet.case_panels(results, cases, _MOST_CASES, height=2.4):
        runs = results.read("/", case, *_RUN_COLUMNS)
        ranked = np.lexsort((runs["log_estimate"], runs["estimate"]))
        ranked = ranked[finished[case][ranked]]
        ranks = np.array(spread(range(len(ranked)), _MOST_RUNS))
        if len(ranks) < len(ranked):
            sheet.note(f"Only {_MOST_RUNS} runs of a case are shown, with its least and greatest.")
        runs = {name: values[ranked[ranks]] for name, values in runs.items()}
        bars = Bars.of_estimates(runs, "estimate", runs["warnings"] != 0)
        mean, truth = means(results, [case]), _truths(results, [case])
        scale = Scale(sheet, panel, [bars, mean, truth], results.quantity)
        scale.rule(mean, "mean and its interval", GREY, "-")
        scale.rule(truth, _TRUTH, "black", "--")
        scale.draw(bars, ranks + 1, colour(case[0]))
        margin = 0.5 + 0.03 * len(ranked)
        panel.set_xlim(1 - margin, len(ranked) + margin)
        count_along(panel, "runs, from the least")
