"""Plots of what runs record as they go: levels, tail curves and each method's diagnostics."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from pipelines.report.bars import Bars, Scale
from pipelines.report.data import Cell, Results, spread
from pipelines.report.figure import GREY, Sheet, colour, count_along, set_ticks

_MOST_CASES, _MOST_RUNS, _MOST_POINTS, _MOST_MARKS = 6, 10, 3, 40
_MOST_DIAGNOSTICS = 12
_TAIL = ("level", "exceedance", "log_exceedance", "ci_low", "ci_high", "relative_error", "warnings")


@dataclass(frozen=True)
class _Curve:
    """Columns of a group, against the column `against` or else the row's number."""

    group: str
    columns: tuple[str, ...]
    name: str
    across: str
    against: str | None = None
    is_log: bool = False
    is_joined: bool = True


_LEVELS = _Curve("stages", ("level",), "level", "stage")
_DIAGNOSTICS = (
    _Curve("stages", ("success_rate",), "success rate", "stage"),
    _Curve("stages", ("ancestors",), "ancestors left", "stage", is_log=True),
    _Curve("stages", ("move_acceptance",), "moves accepted", "stage"),
    _Curve("union", ("risk_share",), "share of the risk", "event", is_joined=False),
    _Curve("proposal", ("eigenvalue",), "eigenvalue", "rank", is_log=True, is_joined=False),
    _Curve("proposal", ("proposal_mean",), "proposal's mean", "input", is_joined=False),
    _Curve("bounds", ("upper_bound", "lower_bound"), "bounds", "call", is_log=True),
    _Curve("tuning", ("share_in_event",), "share in event", "alpha", "tried_alpha", False, False),
    _Curve("auto", ("region_share",), "share of the answer", "region", is_joined=False),
)


def levels(sheet: Sheet, results: Results) -> None:
    runs = results.runs_with("stages", "level")
    for case, panel in sheet.case_panels(results, list(runs), _MOST_CASES):
        _draw(panel, results, _LEVELS, case, _first(sheet, runs[case]))


def diagnostics(sheet: Sheet, results: Results) -> None:
    found = []
    for curve in _DIAGNOSTICS:
        runs = results.runs_with(curve.group, curve.columns[0])
        found += [
            (curve, case, runs[case]) for case in sheet.some(list(runs), _MOST_POINTS, "cases")
        ]
    found = sheet.some(found, _MOST_DIAGNOSTICS, "panels")
    for (curve, case, replicates), panel in zip(found, sheet.panels(len(found), 2.3), strict=True):
        sheet.title(panel, results.case_title(case, "\n"), results.doubtful[case])
        _draw(panel, results, curve, case, _first(sheet, replicates))


def _first(sheet: Sheet, replicates: list[int]) -> list[int]:
    if len(replicates) > _MOST_RUNS:
        sheet.note(f"Only the first {_MOST_RUNS} runs of a case are shown.")
    return replicates[:_MOST_RUNS]


def _draw(panel: Axes, results: Results, curve: _Curve, case: Cell, runs: list[int]) -> None:
    table = results.read(curve.group, (*case, runs), *curve.columns, curve.against or "")
    for column in curve.columns:
        values = table[column].T
        rows = np.arange(1, len(values) + 1)
        if curve.is_log and (values > 0).any():
            panel.set_yscale("log", nonpositive="mask")
        is_sparse = np.isfinite(values).sum(axis=0).max() <= _MOST_MARKS
        panel.plot(
            table[curve.against].T if curve.against else rows,
            values,
            color=colour(case[0]),
            alpha=max(0.4, 1 / len(runs)),
            linewidth=1 if curve.is_joined else 0,
            marker="." if is_sparse or not curve.is_joined else "",
        )
    panel.set(xlabel=curve.across, ylabel=curve.name)
    set_ticks(panel.yaxis, 6)
    if not curve.against:
        count_along(panel, curve.across)


def tail(sheet: Sheet, results: Results) -> None:
    runs = results.runs_with("tail", "level")
    for case, panel in sheet.case_panels(results, list(runs), _MOST_CASES):
        table = results.read("tail", (*case, _first(sheet, runs[case])), *_TAIL)
        scores, curves = [], []
        for run, level in enumerate(table["level"]):
            rows = spread(np.flatnonzero(np.isfinite(level)).tolist(), _MOST_MARKS)
            columns = {name: values[run, rows] for name, values in table.items()}
            scores.append(columns["level"])
            curves.append(Bars.of_estimates(columns, "exceedance", columns["warnings"] != 0))
        scale = Scale(sheet, panel, curves, "probability of reaching it")
        for score, curve in zip(scores[1:], curves[1:], strict=True):
            panel.plot(score, scale.places(curve)[0], color=GREY, alpha=0.5, linewidth=0.7)
            sheet.key("other runs", linestyle="-")
        scale.draw(curves[0], scores[0], colour(case[0]), is_joined=True)
        # Matplotlib leaves what is drawn with a shift out of the limits that it finds.
        panel.update_datalim([(score, 1) for score in scores[0]], updatey=False)
        panel.autoscale(axis="x")
        panel.set_xlabel("score")
