"""A map of the planned tracks, on which the pairs of aircraft with the most risk are marked."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from pipelines.report.data import Cell, Results
from pipelines.report.figure import GREY, PanelFigure, colour
from pipelines.results.rankings import SHARES, Ranking, rankings
from pipelines.results.rows import Columns
from pipelines.results.text import percent
from storage.names import stored_name

# With more than these, the maps would be too crowded to read.
_MAX_CASES = 4
_MAX_PAIRS = 5
_MIN_SHARE = 0.001
# The diameters of the marks for shares of 0 and 1, in points. The smaller still holds a digit.
_SMALLEST_MARK = 11
_LARGEST_MARK = 24
_TRACKS = ("track_flight", "track_x", "track_y", "first_flight", "second_flight")
_PLACES = ("pair_x", "pair_y")


def pair_map(canvas: PanelFigure, results: Results) -> None:
    """Plot each case's tracks, and mark where its riskiest pairs come closest."""
    group = stored_name("traffic", results.axes)
    runs = results.runs_with(group, stored_name("first_flight", results.axes))
    if not runs:
        return
    shares = rankings(results.tree, SHARES[0])
    cases = [case for case in runs if case in shares]

    def read(index: tuple[int | list[int], ...], names: Sequence[str]) -> Columns:
        """Return columns of the table "traffic", by the schema's names."""
        found = results.read(group, index, *(stored_name(name, results.axes) for name in names))
        return dict(zip(names, found.values(), strict=True))

    def table(case: Cell) -> Columns:
        """Return a case's tracks, and the place of each pair that any of its runs has found."""
        places = read((*case, runs[case]), _PLACES)
        pooled = {name: np.fmax.reduce(values) for name, values in places.items()}
        return read((*case, runs[case][0]), _TRACKS) | pooled

    height = 5.5 if len(cases) == 1 else 4.8
    for case, panel in canvas.case_panels(results, cases, _MAX_CASES, height=height, across=2):
        _draw(canvas, panel, table(case), shares[case])
    canvas.key("planned track", linestyle="-")
    canvas.key("start of a marked flight", marker="s")
    canvas.note(f"Up to {_MAX_PAIRS} pairs are marked, at their closest planned approach.")


def _draw(canvas: PanelFigure, panel: Axes, table: Columns, ranking: Ranking) -> None:
    """Draw all tracks in grey, and each of the first pairs with its own colour and its rank."""
    flights = table["track_flight"]
    points = np.column_stack([table["track_x"], table["track_y"]])
    tracks = [points[flights == flight] for flight in range(int(np.nanmax(flights)) + 1)]
    panel.add_collection(LineCollection(tracks, colors=GREY, alpha=0.35, linewidths=0.6))

    order = np.argsort(-ranking.values, kind="stable")[:_MAX_PAIRS]
    order = order[ranking.values[order] >= min(_MIN_SHARE, ranking.values.max())]
    for rank, pair in enumerate(order):
        color, share = colour(rank), ranking.values[pair]
        for column in ("first_flight", "second_flight"):
            # A flight may be in several pairs, so each later pair's line is thinner and on top.
            track = tracks[int(table[column][pair])]
            panel.plot(*track.T, color=color, linewidth=2.6 * 0.75**rank)
            panel.plot(*track[0], "s", color=color, markersize=6 - 0.7 * rank)
        place = table["pair_x"][pair], table["pair_y"][pair]
        size = _SMALLEST_MARK + (_LARGEST_MARK - _SMALLEST_MARK) * np.sqrt(share)
        layer = 4 + rank
        panel.plot(*place, "o", markersize=size, mfc="white", mec=color, mew=2, zorder=layer)
        panel.text(*place, str(rank + 1), size=8, ha="center", va="center_baseline", zorder=layer)

    panel.legend(
        [Line2D([], [], color=colour(rank), linewidth=2.6) for rank in range(len(order))],
        [
            f"{rank + 1}. {canvas.name(ranking.names[pair])}: {percent(ranking.values[pair])}"
            for rank, pair in enumerate(order)
        ],
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        fontsize=8,
        frameon=False,
    )
    panel.set(xlabel="x, nmi", ylabel="y, nmi")
    panel.set_aspect("equal", adjustable="datalim")
