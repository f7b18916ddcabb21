"""Draw values with intervals, also those that are 0, infinite or too small for a float."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from numpy.typing import NDArray

from pipelines.report.figure import WARNED, PanelFigure, plain, set_ticks
from pipelines.results.text import log_interval, shorten
from rarecore.util.arrays import Floats

# Matplotlib's logarithmic axis holds, with its margins, within e to the plus or minus this.
_FLOAT_RANGE = 550.0
_MIN_POINTS_FOR_SMALL_MARKS = 25


@dataclass(frozen=True)
class Bars:
    """Values with error bars.

    Attributes:
        values: Three rows: the values, and their intervals' lower and upper ends.
        logs: Their natural logarithms, which stay finite where a value has underflowed to 0.
        doubtful: Whether each value comes with a warning or a failed run.
    """

    values: Floats
    logs: Floats
    doubtful: NDArray[np.bool_]

    @classmethod
    def of(cls, value: Any, low: Any = np.nan, high: Any = np.nan, doubtful: Any = False) -> Self:
        """Return the bars of these values and interval ends, broadcast together."""
        values = np.array(np.broadcast_arrays(np.atleast_1d(value), low, high), dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(values, np.log(values), np.broadcast_to(doubtful, values.shape[1:]))

    @classmethod
    def of_estimates(cls, columns: dict[str, Any], name: str, doubtful: Any) -> Self:
        """Return the bars of a store's variable "mean", "estimate" or "exceedance"."""
        bars = cls.of(columns[name], columns["ci_low"], columns["ci_high"], doubtful)
        logs, errors = columns[f"log_{name}"], columns["relative_error"]
        runs = np.broadcast_to(columns.get("replicates", 1), logs.shape)
        for i in np.flatnonzero((bars.values[0] == 0) & np.isfinite(logs)):
            bars.logs[0, i] = logs[i]
            if bars.values[2, i] == 0:
                bars.logs[1:, i] = log_interval(logs[i], errors[i], runs[i])
        return bars


class Scale:
    """The axis of a panel that the values run along: logarithmic, unless they cannot be."""

    def __init__(
        self,
        canvas: PanelFigure,
        panel: Axes,
        everything: Sequence[Bars],
        name: str,
        is_upright: bool = True,
        units: str = "",
    ) -> None:
        self._canvas = canvas
        self._panel = panel
        self._is_upright = is_upright
        values = np.hstack([bars.values for bars in everything])
        logs = np.hstack([bars.logs for bars in everything])
        logs = logs[np.isfinite(logs)]
        self._is_linear = name == "quantile" or bool((values < 0).any()) or not logs.size
        self._is_exponent = not self._is_linear and np.abs(logs).max() > _FLOAT_RANGE
        shown = values[np.isfinite(values)] if self._is_linear else logs
        low, high = (shown.min(), shown.max()) if shown.size else (0.0, 0.0)
        margin = 0.08 * (high - low)
        if margin <= 1e-12 * abs(high):
            margin = 0.1 * (abs(high) or 1) if self._is_linear else 0.1
        ends = np.array([low - margin, high + margin])
        if not self._is_linear and high <= 0:  # No room for probabilities far above 1
            ends[1] = min(ends[1], 1.0)
        self._ends = ends if self._is_linear else self._from_logs(ends)
        self._set_axis(f"{name}, {plain(shorten(units, 30))}" if units else name)
        if np.isnan(values).all():
            (panel.set_yticks if is_upright else panel.set_xticks)([])
            panel.text(0.5, 0.5, "no value", ha="center", va="center", transform=panel.transAxes)

    def _from_logs(self, logs: Floats) -> Floats:
        """Return the axis's coordinates for these natural logarithms."""
        return logs / math.log(10) if self._is_exponent else np.exp(np.clip(logs, -700, 700))

    def _set_axis(self, name: str) -> None:
        """Set the axis's scale, limits, label and ticks."""
        letter = "y" if self._is_upright else "x"
        is_log = not (self._is_linear or self._is_exponent)
        settings: dict[str, Any] = {
            f"{letter}scale": "log" if is_log else "linear",
            f"{letter}lim": self._ends,
            f"{letter}label": f"log10 of {name}" if self._is_exponent else name,
        }
        self._panel.set(**settings)
        axis = self._panel.yaxis if self._is_upright else self._panel.xaxis
        set_ticks(axis, 6 if self._is_upright else 4)

    def places(self, bars: Bars) -> Floats:
        """Return the three rows in the axis's coordinates. What lies beyond it is at its end."""
        return np.clip(bars.values if self._is_linear else self._from_logs(bars.logs), *self._ends)

    def draw(
        self, bars: Bars, across: Any, color: str, shift: float = 0, is_joined: bool = False
    ) -> None:
        """Draw the bars at the positions `across` on the other axis.

        `shift` moves them aside by so many points, clear of another method's.
        """
        panel = self._panel
        across = np.asarray(across, dtype=float)
        value, low, high = self.places(bars)
        moved = offset_copy(panel.transData, self._canvas.figure, x=shift, units="points")
        style: dict[str, Any] = {"color": color, "transform": moved, "clip_on": False}
        size = 5.0 if len(across) < _MIN_POINTS_FOR_SMALL_MARKS else 3.0

        def mark(where: Any, places: Floats, key: str = "", **look: Any) -> None:
            if where.any():
                pair = (across[where], places[where])[:: 1 if self._is_upright else -1]
                look.setdefault("markersize", size)
                panel.plot(*pair, linestyle="none", **style | look)
                if key:
                    look["markersize"] = 7
                    self._canvas.key(key, **look)

        is_zero = (bars.logs[0] == -np.inf) & (not self._is_linear or bars.values[2] > 0)
        is_zero &= not self._is_linear or not (bars.values[1] < 0).any()
        is_bound = is_zero & (bars.values[2] > 0)
        is_infinite = bars.values[0] == np.inf
        is_plain = ~is_zero & ~is_infinite & ~np.isnan(value)
        lines = panel.vlines if self._is_upright else panel.hlines
        lines(across, low, high, linewidth=size / 4, **style)
        if is_joined:
            panel.plot(across, np.where(is_plain, value, np.nan), linewidth=0.8, alpha=0.6, **style)
        down, up = ("v", "^") if self._is_upright else ("<", ">")
        mark(is_plain & ~bars.doubtful, value, marker="o")
        mark(is_plain & bars.doubtful, value, marker="o", markerfacecolor="white")
        mark(is_bound, high, "0, with its upper bound", marker=down, markerfacecolor="white")
        mark(is_zero & ~is_bound, value, "0", marker="s", markerfacecolor="white")
        mark(
            is_infinite,
            value,
            "infinite",
            marker=r"$\infty$",
            markersize=2 * size,
            markeredgewidth=0,
        )
        mark(
            bars.doubtful & np.isnan(value),
            np.full(len(value), self._ends[0]),
            "no value: warned, or runs failed",
            marker="x",
            color=WARNED,
            markersize=1.6 * size,
        )
        mark(is_plain & (low == self._ends[0]), low, "interval runs on", marker=down)
        mark(is_plain & (high == self._ends[1]), high, "interval runs on", marker=up)
        mark(
            bars.doubtful & ~np.isnan(value),
            np.where(is_bound, high, value),
            "warned, or runs failed",
            marker="o",
            color=WARNED,
            markerfacecolor="none",
            markersize=2.3 * size,
        )

    def rule(self, bars: Bars, key: str, color: str, linestyle: str) -> None:
        """Draw one value as a line right across the panel, with its interval as a band."""
        value, low, high = self.places(bars)[:, 0]
        panel = self._panel
        if not np.isnan(value):
            line = panel.axhline if self._is_upright else panel.axvline
            line(value, color=color, linestyle=linestyle, linewidth=1)
            self._canvas.key(key, color, linestyle=linestyle)
        if not np.isnan(low + high):
            band = panel.axhspan if self._is_upright else panel.axvspan
            band(low, high, color=color, alpha=0.15, linewidth=0)
