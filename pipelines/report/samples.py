"""What the event looks like: its paths, a map of them for aircraft, or its inputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pipelines.report.data import Columns, Results
from pipelines.report.figure import GREY, MOST_COLOURS, Sheet, colour
from rarecore.util.arrays import Floats

_GROUP = "event_samples"
_MOST_CASES, _MOST_PATHS, _MOST_VECTORS, _MOST_COORDINATES = 4, 40, 500, 3
_AIRCRAFT_MODELS = ("aircraft_separation", "aircraft_conflict")
_ENTRANCE: dict[str, Any] = {"marker": "o", "markersize": 3.5, "mec": "black", "mew": 0.4}


def is_of_aircraft(results: Results) -> bool:
    return results.study["model"]["use"] in _AIRCRAFT_MODELS


def samples(sheet: Sheet, results: Results) -> None:
    if results.runs_with(_GROUP, "entrance_time"):
        for panel, table in _panels(sheet, results, _MOST_PATHS, height=3):
            _draw_paths(sheet, panel, table)
    else:
        for panel, table in _panels(sheet, results, _MOST_VECTORS, height=3):
            _draw_inputs(sheet, panel, table["sample_input"])


def aircraft_map(sheet: Sheet, results: Results) -> None:
    """A state holds the x, y and altitude of each aircraft in turn."""
    has_paths = results.runs_with(_GROUP, "entrance_time")
    if has_paths and not results.tree[_GROUP].sizes["coordinate"] % 3:
        for panel, table in _panels(sheet, results, _MOST_PATHS, height=4):
            _draw_map(sheet, panel, table)


def _panels(
    sheet: Sheet, results: Results, most: int, height: float
) -> Iterator[tuple[Axes, Columns]]:
    """The samples of each case's first run, drawn by weight so that all may look alike."""
    runs = results.runs_with(_GROUP, "sample_weight")
    for case, panel in sheet.case_panels(results, list(runs), _MOST_CASES, height=height, across=2):
        run = (*case, runs[case][0])
        weights = np.nancumsum(results.read(_GROUP, run, "sample_weight")["sample_weight"])
        rows = np.searchsorted(weights, (np.arange(most) + 0.5) / most * weights[-1])
        rows = np.unique(rows)
        sheet.note(f"Up to {most} samples from one run of each case, picked by weight.")
        names = ("sample_input", "entrance_time", "entrance_state", "path_time", "path_state")
        yield panel, results.read(_GROUP, (*run, rows), *names)


def _coordinates(sheet: Sheet, values: Floats, most: int, nouns: str) -> list[int]:
    present = np.flatnonzero(np.isfinite(values).any(axis=0)).tolist()
    if len(present) > most:
        sheet.note(f"Only the first {most} of {len(present):,} {nouns} are shown.")
    return present[:most]


def _draw_inputs(sheet: Sheet, panel: Axes, inputs: Floats) -> None:
    shown = _coordinates(sheet, inputs, 2, "inputs")
    if len(shown) == 1:
        panel.plot(np.sort(inputs[:, 0]), np.arange(len(inputs)) + 1, ".", color=colour(0))
        panel.set(xlabel="x[0]", ylabel="samples, from the least")
    else:
        panel.plot(inputs[:, 0], inputs[:, 1], ".", color=colour(0), alpha=0.6)
        panel.set(xlabel="x[0]", ylabel="x[1]")


def _draw_paths(sheet: Sheet, panel: Axes, table: Columns) -> None:
    for i in _coordinates(sheet, table["entrance_state"], _MOST_COORDINATES, "coordinates"):
        if "path_state" in table:
            paths = table["path_time"].T, table["path_state"][..., i].T
            panel.plot(*paths, color=colour(i), alpha=0.35, linewidth=0.7)
        ends = table["entrance_time"], table["entrance_state"][:, i]
        panel.plot(*ends, color=colour(i), linestyle="none", **_ENTRANCE)
        sheet.key(f"x[{i}]", colour(i), linestyle="-")
    sheet.key("enters the event", **_ENTRANCE)
    panel.set(xlabel="time", ylabel="state")


def _draw_map(sheet: Sheet, panel: Axes, table: Columns) -> None:
    count = len(table["entrance_time"])
    ends = table["entrance_state"].reshape(count, -1, 3)
    paths = table.get("path_state", table["entrance_state"]).reshape(count, -1, *ends.shape[1:])
    flying = np.flatnonzero(np.isfinite(paths).any(axis=(0, 1, 3)) | np.isfinite(ends).any((0, 2)))
    named = flying if len(flying) <= MOST_COLOURS else _nearest(ends)
    others = paths[0][:, np.setdiff1d(flying, named)]
    if others.size:
        panel.plot(others[..., 0], others[..., 1], color=GREY, alpha=0.4, linewidth=0.5)
        sheet.key("other aircraft", linestyle="-")
    for rank, i in enumerate(named):
        color, (x, y, _) = colour(rank), paths[:, :, i].T
        panel.plot(x, y, color=color, alpha=0.35, linewidth=0.7)
        panel.plot(*ends[:, i, :2].T, color=color, linestyle="none", zorder=3, **_ENTRANCE)
        start = paths[0, np.isfinite(paths[0, :, i, 0]), i, :2][:1]
        panel.plot(*start.T, "s", color=color, markersize=5, label=f"aircraft {i + 1}")
    panel.legend(fontsize=8, loc="best")
    sheet.key("start", marker="s")
    sheet.key("where each aircraft is as the event begins", **_ENTRANCE)
    sheet.note("Aircraft are numbered in the order of their names.")
    panel.set(xlabel="x, nmi", ylabel="y, nmi")
    panel.set_aspect("equal", adjustable="datalim")


def _nearest(ends: Floats) -> Any:
    """The aircraft that are most often in the closest pair, with 1,000 feet as far as 5 nmi."""
    pairs: list[int] = []
    for positions in ends * [1, 1, 5 / 1000]:
        gaps = np.linalg.norm(positions[:, np.newaxis] - positions, axis=-1)
        gaps[np.isnan(gaps) | np.eye(len(gaps), dtype=bool)] = np.inf
        pairs += divmod(int(gaps.argmin()), len(gaps))
    aircraft, counts = np.unique(pairs, return_counts=True)
    return np.sort(aircraft[np.argsort(-counts)[:MOST_COLOURS]])
