"""A figure of panels, with one legend, and a footnote that says what it leaves out."""

import base64
import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from pipelines.report.data import Cell, Item, Results, spread
from pipelines.results.text import shorten

# No red, which is kept for warnings. The first six suit colour-blind readers.
_COLOURS = "#0072b2 #e69f00 #009e73 #aa4499 #56b4e9 #332288 #999933 #8c564b".split()  # noqa: SIM905
MAX_COLOURS = len(_COLOURS)
WARNED = "#d11a2a"
GREY = "#666666"

_WIDTH = 9.0
_DOTS_AN_INCH = 130
_LETTERS_ACROSS = 108
_SMALL_LETTERS_ACROSS = 128
_MAX_NAME_LENGTH = 36  # On an axis, whose panel a longer name would squeeze
_STEPS = (1, 2, 5, 10)


def colour(place: int) -> str:
    """Return the colour of the series at this position."""
    return _COLOURS[place % MAX_COLOURS]


def plain(text: str) -> str:
    """Return the text escaped, so that matplotlib shows it and reads no mathematics in it."""
    return _legible(text).replace("$", r"\$")


def _legible(text: str) -> str:
    """Return the text with escapes for the letters that the font would show as boxes."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    letters = (c if c == "\n" or font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
    return "".join(letters)


def data_url(figure: Figure) -> str:
    """Return the figure as a PNG in a data URL. Its size hardly depends on what is drawn."""
    return f"data:image/png;base64,{base64.b64encode(_png(figure)).decode()}"


def _png(figure: Figure) -> bytes:
    """Return the content of the figure's PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_AN_INCH, metadata={"Software": None})
    return file.getvalue()


def count_along(panel: Axes, name: str) -> None:
    """Label the horizontal axis, and give it whole numbers as ticks."""
    panel.set_xlabel(name)
    panel.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS, integer=True, min_n_ticks=1))


def set_ticks(axis: Axis, limit: int) -> None:
    """Give the axis about `limit` round ticks, for its present scale and limits."""
    low, high = axis.get_view_interval()
    decades = math.log10(high) - math.log10(low) if axis.get_scale() == "log" else 0
    if decades > 0.8:
        steps = (1.0,) if decades > 2.2 else (1.0, 2.0, 5.0)
        axis.set_major_locator(LogLocator(subs=steps, numticks=limit + 2))
    else:
        axis.set_major_locator(MaxNLocator(limit, steps=_STEPS))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _: int) -> str:
    """Return a tick's label."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:.10g}"
    mantissa, exponent = f"{value:.9e}".split("e")
    return f"{float(mantissa):.10g}e{int(exponent)}"


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return _png(self)


class PanelFigure:
    """A figure that is being drawn, with the legend's entries and the footnotes so far."""

    def __init__(self) -> None:
        self.figure: Figure = _NotebookFigure(layout="constrained")
        self.notes: list[str] = []
        self.altered_names: dict[str, str] = {}
        self._keys: dict[str, Line2D] = {}
        self.n_columns = 1

    def at_most(self, items: Sequence[Item], limit: int, nouns: str) -> list[Item]:
        """Return at most `limit` of the items, and note it if some are left out."""
        if len(items) > limit:
            self.note(f"Only {limit} of {len(items):,} {nouns} are shown.")
        return spread(items, limit)

    def note(self, text: str) -> None:
        """Add a sentence to the footnote, once."""
        if text not in self.notes:
            self.notes.append(text)

    def name(self, name: str) -> str:
        """Return a user's name as a label, and record it if that has to cut or escape it."""
        line = " ".join(name.split())
        shown = shorten(_legible(line), _MAX_NAME_LENGTH)
        if shown != line:
            self.altered_names[name] = shown
        return shown.replace("$", r"\$")

    def key(self, name: str, color: str = GREY, **style: Any) -> None:
        """Add an entry to the legend."""
        style.setdefault("linestyle", "none")
        self._keys[name] = Line2D([], [], color=color, **style)

    def panels(self, count: int, height: float = 2.7, across: int = 3) -> list[Axes]:
        """Make `count` panels, in rows of at most `across` that are `height` inches high."""
        rows = max(1, math.ceil(count / across))
        self.n_columns = math.ceil(count / rows)
        self.figure.set_size_inches(_WIDTH, rows * height)
        panels = [self.figure.add_subplot(rows, self.n_columns, i + 1) for i in range(count)]
        for panel in panels:
            panel.spines[["top", "right"]].set_visible(False)
            panel.grid(color="#e8e8e8")
            panel.set_axisbelow(True)
            panel.tick_params(which="both", labelsize=8)
        return panels

    def title(self, panel: Axes, text: str, is_doubtful: bool = False) -> None:
        """Give a panel a title that fits its width, in red if its case is doubtful."""
        width = _LETTERS_ACROSS // self.n_columns - 6
        lines = [
            line
            for part in text.split("\n", 1)
            for line in textwrap.wrap(shorten(_legible(part), 2 * width), width)
        ]
        lines += ["(warned, or runs failed)"] if is_doubtful else []
        panel.set_title(plain("\n".join(lines)), size=9, color=WARNED if is_doubtful else "black")

    def case_panels(
        self, results: Results, cases: Sequence[Cell], limit: int, **layout: Any
    ) -> Iterator[tuple[Cell, Axes]]:
        """Yield at most `limit` of the cases, each with a titled panel."""
        shown = self.at_most(cases, limit, "cases")
        for case, panel in zip(shown, self.panels(len(shown), **layout), strict=True):
            self.title(panel, results.case_title(case, "\n"), results.doubtful[case])
            yield case, panel

    def finish(self) -> Figure:
        """Add the legend and the footnote, and room for them."""
        extra = 0.0
        for panel in self.figure.axes:
            panel.xaxis.label.set_fontsize(9)
            panel.yaxis.label.set_fontsize(9)
        if self._keys:
            across = max(1, min(5, _SMALL_LETTERS_ACROSS // (max(map(len, self._keys)) + 6)))
            blanks = [" "] * len(self._keys)  # A label that starts with "_" would be dropped.
            style: dict[str, Any] = {"ncols": across, "frameon": False, "fontsize": 9}
            legend = self.figure.legend(
                self._keys.values(), blanks, loc="outside upper center", **style
            )
            for text, name in zip(legend.get_texts(), self._keys, strict=True):
                text.set_text(plain(name))
            extra += 0.22 * math.ceil(len(self._keys) / across)
        if self.notes:
            lines = textwrap.wrap(" ".join(self.notes), _SMALL_LETTERS_ACROSS)
            self.figure.supxlabel(plain("\n".join(lines)), size=8, color=GREY)
            extra += 0.16 * len(lines)
        self.figure.set_figheight(self.figure.get_figheight() + extra)
        return self.figure
