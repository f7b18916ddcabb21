"""What the event looks like: its paths, a map of them for aircraft, or its inputs."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pipelines.report.data import Cell, Results
from pipelines.report.figure import GREY, MAX_COLOURS, PanelFigure, colour
from pipelines.results.rows import Columns
from rarecore.util.arrays import Floats

_GROUP = "event_samples"
# With more than these, a large study's plots would be slow to make and too crowded to read.
_MAX_CASES = 4
_MAX_PATHS = 40
_MAX_VECTORS = 500
_MAX_COORDINATES = 3
_AIRCRAFT_MODELS = ("aircraft_separation", "aircraft_conflict")
_ENTRANCE: dict[str, Any] = {"marker": "o", "markersize": 3.5, "mec": "black", "mew": 0.4}


def is_of_aircraft(results: Results) -> bool:
    """Tell whether the study's model is one of the built-in aircraft models."""
    return results.study["model"]["use"] in _AIRCRAFT_MODELS


def samples(canvas: PanelFigure, results: Results) -> None:
    """Plot the event's samples: their paths against time, or two of their inputs."""
    if results.runs_with(_GROUP, "entrance_time"):
        for _, panel, table in _panels(canvas, results, _MAX_PATHS, height=3):
            _draw_paths(canvas, panel, table)
    else:
        for case, panel, table in _panels(canvas, results, _MAX_VECTORS, height=3):
            _draw_inputs(canvas, panel, table["sample_input"], partial(results.input_name, case))


def aircraft_map(canvas: PanelFigure, results: Results) -> None:
    """Plot the event's paths on a map. A state holds each aircraft's x, y and altitude."""
    has_paths = results.runs_with(_GROUP, "entrance_time")
    if has_paths and not results.tree[_GROUP].sizes["coordinate"] % 3:
        for case, panel, table in _panels(canvas, results, _MAX_PATHS, height=4):
            _draw_map(canvas, panel, table, results.names("flight", case))


def _panels(
    canvas: PanelFigure, results: Results, limit: int, height: float
) -> Iterator[tuple[Cell, Axes, Columns]]:
    """Yield a panel for each case, with samples of its first run, resampled to equal weights."""
    runs = results.runs_with(_GROUP, "sample_weight")
    for case, panel in canvas.case_panels(results, list(runs), _MAX_CASES, height=height, across=2):
        run = (*case, runs[case][0])
        weights = np.nancumsum(results.read(_GROUP, run, "sample_weight")["sample_weight"])
        rows = np.searchsorted(weights, (np.arange(limit) + 0.5) / limit * weights[-1])
        rows = np.unique(rows)
        canvas.note(f"Up to {limit} samples from one run of each case, picked by weight.")
        names = ("sample_input", "entrance_time", "entrance_state", "path_time", "path_state")
        yield case, panel, results.read(_GROUP, (*run, rows), *names)


def _coordinates(canvas: PanelFigure, values: Floats, limit: int, nouns: str) -> list[int]:
    """Return the first columns that have values, and note it if some are left out."""
    present = np.flatnonzero(np.isfinite(values).any(axis=0)).tolist()
    if len(present) > limit:
        canvas.note(f"Only the first {limit} of {len(present):,} {nouns} are shown.")
    return present[:limit]


def _draw_inputs(
    canvas: PanelFigure, panel: Axes, inputs: Floats, name_of: Callable[[int], str]
) -> None:
    """Draw the first two inputs that vary against each other, or the ranks of a single one."""
    varies = np.fmax.reduce(inputs) > np.fmin.reduce(inputs)
    shown = _coordinates(canvas, np.where(varies, inputs, np.nan), 2, "inputs that vary")
    shown = shown or _coordinates(canvas, inputs, 2, "inputs")
    names = [canvas.name(name_of(i)) for i in shown]
    if len(shown) == 1:
        panel.plot(np.sort(inputs[:, shown[0]]), np.arange(len(inputs)) + 1, ".", color=colour(0))
        panel.set(xlabel=names[0], ylabel="samples, from the least")
    else:
        panel.plot(*inputs[:, shown].T, ".", color=colour(0), alpha=0.6)
        panel.set(xlabel=names[0], ylabel=names[1])


def _draw_paths(canvas: PanelFigure, panel: Axes, table: Columns) -> None:
    """Draw the paths' first coordinates against time, and where they enter the event."""
    for i in _coordinates(canvas, table["entrance_state"], _MAX_COORDINATES, "coordinates"):
        if "path_state" in table:
            paths = table["path_time"].T, table["path_state"][..., i].T
            panel.plot(*paths, color=colour(i), alpha=0.35, linewidth=0.7)
        ends = table["entrance_time"], table["entrance_state"][:, i]
        panel.plot(*ends, color=colour(i), linestyle="none", **_ENTRANCE)
        canvas.key(f"x[{i}]", colour(i), linestyle="-")
    canvas.key("enters the event", **_ENTRANCE)
    panel.set(xlabel="time", ylabel="state")


def _draw_map(canvas: PanelFigure, panel: Axes, table: Columns, flights: Sequence[str]) -> None:
    """Draw the aircraft's tracks, with colours and names for those that matter most."""
    count = len(table["entrance_time"])
    ends = table["entrance_state"].reshape(count, -1, 3)
    paths = table.get("path_state", table["entrance_state"]).reshape(count, -1, *ends.shape[1:])
    flying = np.flatnonzero(np.isfinite(paths).any(axis=(0, 1, 3)) | np.isfinite(ends).any((0, 2)))
    named = flying if len(flying) <= MAX_COLOURS else _nearest(ends)
    others = paths[0][:, np.setdiff1d(flying, named)]
    if others.size:
        panel.plot(others[..., 0], others[..., 1], color=GREY, alpha=0.4, linewidth=0.5)
        canvas.key("other aircraft", linestyle="-")
    starts = []
    for rank, i in enumerate(named):
        color, (x, y, _) = colour(rank), paths[:, :, i].T
        panel.plot(x, y, color=color, alpha=0.35, linewidth=0.7)
        panel.plot(*ends[:, i, :2].T, color=color, linestyle="none", zorder=3, **_ENTRANCE)
        start = paths[0, np.isfinite(paths[0, :, i, 0]), i, :2][:1]
        starts += panel.plot(*start.T, "s", color=color, markersize=5)
    names = [canvas.name(flights[i]) if flights else f"aircraft {i + 1}" for i in named.tolist()]
    panel.legend(starts, names, fontsize=8, loc="best")
    canvas.key("start", marker="s")
    canvas.key("where each aircraft is as the event begins", **_ENTRANCE)
    if not flights:  # The model is a user's own, or an earlier release wrote the store.
        canvas.note("Aircraft are numbered in the order of their names.")
    panel.set(xlabel="x, nmi", ylabel="y, nmi")
    panel.set_aspect("equal", adjustable="datalim")


def _nearest(ends: Floats) -> Any:
    """Return the aircraft most often in the closest pair, with 1,000 feet as far as 5 nmi."""
    pairs: list[int] = []
    for positions in ends * [1, 1, 5 / 1000]:
        gaps = np.linalg.norm(positions[:, np.newaxis] - positions, axis=-1)
        gaps[np.isnan(gaps) | np.eye(len(gaps), dtype=bool)] = np.inf
        pairs += divmod(int(gaps.argmin()), len(gaps))
    aircraft, counts = np.unique(pairs, return_counts=True)
    return np.sort(aircraft[np.argsort(-counts)[:MAX_COLOURS]])
