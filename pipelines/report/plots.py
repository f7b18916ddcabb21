"""Every kind of plot, by its public name."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from pipelines.report import curves, estimates, ranked, samples
from pipelines.report.data import Results
from pipelines.report.figure import PanelFigure
from pipelines.report.pair_map import pair_map
from pipelines.results.single import as_store
from rarecore.core.result import Result
from rarecore.util import validate
from rarecore.util.errors import InputError

# How each is drawn, and what it needs
_KINDS: dict[str, tuple[Callable[..., None], str]] = {
    "estimates": (estimates.estimates, "a finished run"),
    "methods": (estimates.methods, "a finished run"),
    "replicates": (estimates.replicates, "a case with two finished runs"),
    "work_variance": (estimates.work_variance, "an estimate with a standard error"),
    "levels": (curves.levels, "a method that splits at levels"),
    "tail": (curves.tail, 'a method that gives a tail curve: on paths, importance = "score"'),
    "samples": (samples.samples, "a method with event_samples above 0"),
    "map": (samples.aircraft_map, "an aircraft model, and a method with event_samples above 0"),
    "pairs": (pair_map, "aircraft_collision or aircraft_separation, and a run that hit"),
    "shares": (ranked.shares, "a union or a system, and a method that gives their shares"),
    "sensitivity": (ranked.sensitivities, "a study with sensitivity = true"),
    "diagnostics": (curves.diagnostics, "a method that records some"),
}
_ALONG_AN_AXIS = ("estimates", "work_variance")


def plot(
    store: str | os.PathLike[str] | Result,
    kind: str = "estimates",
    *,
    along: str | None = None,
    at: Mapping[str, Any] | None = None,
) -> Figure:
    """Return one of the report's plots, as a matplotlib figure that pyplot knows nothing of.

    Args:
        store: The store's folder or URL, or a single result of `rarecore.estimate`.
        kind: "estimates", "methods", "replicates", "work_variance", "levels", "tail", "samples",
            "map", "pairs", "shares", "sensitivity" or "diagnostics". With no paths to show, "map"
            is the map of the pairs.
        along: The sweep axis, for "estimates" and "work_variance". By default the longest
            numeric one.
        at: A value, or a list of them, for "method" or any axis. By default all.

    Raises:
        InputError: For bad input, or if the store has nothing for this kind of plot.
    """
    validate.choice("kind", kind, _KINDS)
    if not isinstance(at, Mapping | None):
        raise InputError(f"at must be a dictionary, such as {{'method': 'aloe'}}, not {at!r}.")
    if not isinstance(store, str | os.PathLike | Result):
        raise InputError(
            "plot takes a store's folder or URL, or a result of rarecore.estimate, and not a value "
            f"of the type {type(store).__name__}. Give its attribute `store`, if it has one."
        )
    whole = Results.of(as_store(store)) if isinstance(store, Result) else Results.open(store)
    results = whole.at(at or {})
    if results.damage:
        warnings.warn(f"rarecore: {results.damage}", stacklevel=2)
    if along is not None:
        if kind not in _ALONG_AN_AXIS or not results.axes:
            raise InputError(f"This store's plot {kind!r} runs along no axis. Leave out along.")
        validate.choice("along", along, results.axes)
    if canvas := draw(results, kind, along):
        return canvas.figure
    if kind == "map" and (canvas := draw(results, "pairs")):
        return canvas.figure
    raise InputError(f"There is nothing to plot as {kind!r}. It needs {_KINDS[kind][1]}.")


def draw(results: Results, kind: str, along: str | None = None) -> PanelFigure | None:
    """Draw the plot of this kind, or return None if the results have nothing for it."""
    # Whatever the user's own settings are, a study's names must not reach TeX.
    with rc_context({"text.usetex": False, "text.parse_math": True}):
        canvas = PanelFigure()
        _KINDS[kind][0](canvas, results, *([] if along is None else [along]))
        if not canvas.figure.axes:
            return None
        canvas.finish()
    return canvas
