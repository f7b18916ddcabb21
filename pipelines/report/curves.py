"""Plots of what runs record as they go: levels, tail curves and each method's diagnostics."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from pipelines.report.bars import Bars, Scale
from pipelines.report.data import Cell, Results, spread
from pipelines.report.figure import GREY, PanelFigure, colour, count_along, set_ticks

# With more than these, a large study's plots would be slow to make and too crowded to read.
_MAX_CASES = 6
_MAX_RUNS = 10
_MAX_POINTS = 3
_MAX_MARKS = 40
_MAX_DIAGNOSTICS = 12
_TAIL = ("level", "exceedance", "log_exceedance", "ci_low", "ci_high", "relative_error", "warnings")


@dataclass(frozen=True)
class _Curve:
    """How to plot some columns of a table.

    Attributes:
        group, columns: Where the values are in the store.
        name, across: The labels of the vertical and the horizontal axis.
        against: The column along the horizontal axis. By default, the row's number.
        is_log: Whether the vertical axis is logarithmic.
        is_joined: Whether a line joins the points.
        first_row: The number of the first row. Events and inputs count from 0, as in the tables.
    """

    group: str
    columns: tuple[str, ...]
    name: str
    across: str
    against: str | None = None
    is_log: bool = False
    is_joined: bool = True
    first_row: int = 1


_LEVELS = _Curve("stages", ("level",), "level", "stage")
_DIAGNOSTICS = (
    _Curve("stages", ("success_rate",), "success rate", "stage"),
    _Curve("stages", ("ancestors",), "ancestors left", "stage", is_log=True),
    _Curve("stages", ("move_acceptance",), "moves accepted", "stage"),
    _Curve("union", ("risk_share",), "share of the risk", "event", is_joined=False, first_row=0),
    _Curve("proposal", ("eigenvalue",), "eigenvalue", "rank", is_log=True, is_joined=False),
    _Curve(
        "proposal", ("proposal_mean",), "proposal's mean", "input", is_joined=False, first_row=0
    ),
    _Curve("bounds", ("upper_bound", "lower_bound"), "bounds", "call", is_log=True),
    _Curve("tuning", ("share_in_event",), "share in event", "alpha", "tried_alpha", False, False),
    _Curve("auto", ("region_share",), "share of the answer", "region", is_joined=False),
)


def levels(canvas: PanelFigure, results: Results) -> None:
    """Plot each case's levels against the stage."""
    runs = results.runs_with("stages", "level")
    for case, panel in canvas.case_panels(results, list(runs), _MAX_CASES):
        _draw(panel, results, _LEVELS, case, _first(canvas, runs[case]))


def diagnostics(canvas: PanelFigure, results: Results) -> None:
    """Plot each diagnostic curve that the runs have recorded."""
    found = []
    for curve in _DIAGNOSTICS:
        runs = results.runs_with(curve.group, curve.columns[0])
        found += [
            (curve, case, runs[case]) for case in canvas.at_most(list(runs), _MAX_POINTS, "cases")
        ]
    found = canvas.at_most(found, _MAX_DIAGNOSTICS, "panels")
    for (curve, case, replicates), panel in zip(found, canvas.panels(len(found), 2.3), strict=True):
        canvas.title(panel, results.case_title(case, "\n"), results.doubtful[case])
        _draw(panel, results, curve, case, _first(canvas, replicates))


def _first(canvas: PanelFigure, replicates: list[int]) -> list[int]:
    """Return the first few replicates, and note it if some are left out."""
    if len(replicates) > _MAX_RUNS:
        canvas.note(f"Only the first {_MAX_RUNS} runs of a case are shown.")
    return replicates[:_MAX_RUNS]


def _draw(panel: Axes, results: Results, curve: _Curve, case: Cell, runs: list[int]) -> None:
    """Draw a curve for each of these runs of a case."""
    table = results.read(curve.group, (*case, runs), *curve.columns, curve.against or "")
    for column in curve.columns:
        values = table[column].T
        rows = curve.first_row + np.arange(len(values))
        if curve.is_log and (values > 0).any():
            panel.set_yscale("log", nonpositive="mask")
        is_sparse = np.isfinite(values).sum(axis=0).max() <= _MAX_MARKS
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


def tail(canvas: PanelFigure, results: Results) -> None:
    """Plot each case's tail curve: its first run with intervals, and the others as lines."""
    runs = results.runs_with("tail", "level")
    for case, panel in canvas.case_panels(results, list(runs), _MAX_CASES):
        table = results.read("tail", (*case, _first(canvas, runs[case])), *_TAIL)
        scores, curves = [], []
        for run, level in enumerate(table["level"]):
            rows = spread(np.flatnonzero(np.isfinite(level)).tolist(), _MAX_MARKS)
            columns = {name: values[run, rows] for name, values in table.items()}
            scores.append(columns["level"])
            curves.append(Bars.of_estimates(columns, "exceedance", columns["warnings"] != 0))
        scale = Scale(canvas, panel, curves, "probability of reaching it")
        for score, curve in zip(scores[1:], curves[1:], strict=True):
            panel.plot(score, scale.places(curve)[0], color=GREY, alpha=0.5, linewidth=0.7)
            canvas.key("other runs", linestyle="-")
        scale.draw(curves[0], scores[0], colour(case[0]), is_joined=True)
        # Matplotlib leaves what is drawn with a shift out of the limits that it finds.
        panel.update_datalim([(score, 1) for score in scores[0]], updatey=False)
        panel.autoscale(axis="x")
        panel.set_xlabel("score")
