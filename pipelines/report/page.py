"""Write the report: one HTML page that holds its own pictures."""

import html
import json
import math
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources

import jinja2

from pipelines.report import ranked, tables
from pipelines.report.data import Results
from pipelines.report.figure import data_url
from pipelines.report.headline import headline
from pipelines.report.notices import notices
from pipelines.report.plots import draw
from pipelines.report.samples import is_of_aircraft
from pipelines.results.provenance import ESTIMAND
from pipelines.results.rankings import SENSITIVITIES, SHARES
from pipelines.results.text import plural, shorten
from rarecore.util.errors import InputError
from storage.credentials import redacted
from storage.location import Location
from storage.reader import READ_FIX

# With more than these, a large study's page would be slow to make and too crowded to read.
_MAX_AXES = 4
_MAX_METHODS = 8
_MAX_RECORD_LENGTH = 20_000


@dataclass(frozen=True)
class _Picture:
    """A plot as a data URL, with its alternative text and the names that it could not show."""

    url: str
    description: str
    altered_names: dict[str, str]


def write_report(store: str | os.PathLike[str], out: str | os.PathLike[str]) -> None:
    """Write a store's results, plots and warnings as one HTML page that needs no network.

    Args:
        store: The store's folder or URL. Its study may be unfinished.
        out: The page's file or URL. An earlier page is replaced.

    Raises:
        InputError: If the store cannot be read, or the page cannot be written there.

    Warns:
        UserWarning: If the store is damaged, though its estimates are whole.
    """
    source, target = Location(store), Location(out)
    with source.failing_as(InputError, "read", READ_FIX):
        results = Results.open(store)
    fix = "Give --out a file in a folder that you may write to."
    with target.failing_as(InputError, "write", fix):
        _check_target(source, target)
    page = _page(results).encode(errors="backslashreplace")
    with target.failing_as(InputError, "write", fix):
        target.write("", page)
    if results.damage:
        warnings.warn(f"rarecore: {results.damage}", stacklevel=2)


def _check_target(store: Location, out: Location) -> None:
    """Raise `InputError` if writing the page there would fail, or destroy something."""
    if store.folder and out.folder:
        is_inside = out.folder.resolve().is_relative_to(store.folder.resolve())
    else:
        is_inside = f"{out}/".startswith(f"{store}/")
    if is_inside:
        raise InputError(f"{out} is inside the store. Give --out a file beside it.")
    if out.folder.is_dir() if out.folder else out.names():
        raise InputError(f"{out} is a folder. Give --out a file, such as {out}/report.html.")
    exists = out.folder.exists() if out.folder else out.is_file()
    if exists and not str(out).lower().endswith((".html", ".htm")):
        raise InputError(f"{out} exists, and is no page. Give --out a name that ends in .html.")
    for parent in out.folder.parents if out.folder else ():
        if parent.is_file():
            raise InputError(f"{parent} is a file, so it cannot hold {out}. Give another --out.")


def _pictures(results: Results, kind: str, along: str | None = None) -> Iterator[_Picture]:
    """Yield the plot of this kind, if the results have one."""
    if canvas := draw(results, kind, along):
        title = f"Plot of {kind.replace('_', ' ')}{f' along {along}' if along else ''}."
        description = " ".join([title, *canvas.notes])
        yield _Picture(data_url(canvas.figure), description, canvas.altered_names)


def _with_whole_numbers(text: str) -> str:
    """Return a text as HTML in which no line breaks at the sign of an exponent."""
    return re.sub(r"[\d.]+e-\d+", r'<span class="number">\g<0></span>', html.escape(text))


def _page(results: Results) -> str:
    """Return the page's HTML."""
    axes, labels = results.swept_axes, results.labels["method"]
    by_method = {label: results.at({"method": label}) for label in labels[:_MAX_METHODS]}
    counts = {
        "method": len(labels),
        "point": math.prod(results.status.shape[1:-1]),
        "finished run": int(results.finished.sum()),
    }
    kinds = ["replicates", "levels", "tail", "pairs"]
    kinds += ["map" if is_of_aircraft(results) else "samples"]
    kinds += ["work_variance"] if len(labels) > 1 else []
    kinds += ["methods"] if len(labels) > 1 and axes else []  # Or else it is that of the estimates
    pictures = {kind: list(_pictures(results, kind)) for kind in kinds}
    pictures["estimates"] = [
        picture
        for axis in axes[:_MAX_AXES] or [""]
        for picture in _pictures(results, "estimates", axis or None)
    ]
    record = json.dumps(dict(results.tree.attrs), indent=2, ensure_ascii=False, default=str)
    all_notices = list(notices(results))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["whole_numbers"] = _with_whole_numbers
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        study=results.study,
        estimand=results.tree.attrs.get(ESTIMAND),
        units=results.units,
        extent=", ".join(plural(count, noun) for noun, count in counts.items()),
        model_notes=results.tree.attrs.get("model_notes", ()),
        notices=all_notices,
        headline=headline(results, len(all_notices)),
        has_finished=results.finished.any(),
        quantities=results.quantities(results.cases),
        has_only_long_runs=results.has_only_long_runs,
        has_bounds="bounds" in results.tree.children,
        pictures=pictures,
        axes_left_out=axes[_MAX_AXES:],
        estimates=tables.estimates(results),
        failed_calls=tables.failed_calls(results),
        design_points=tables.design_points(results),
        shares=ranked.charts(results, SHARES),
        sensitivities=ranked.charts(results, SENSITIVITIES),
        flight_hours=tables.flight_hours(results),
        variance_study=tables.variance_study(results),
        diagnostics=[
            (label, tables.diagnostics(part), list(_pictures(part, "diagnostics")))
            for label, part in by_method.items()
        ],
        methods_left_out=len(labels) - len(by_method),
        record=shorten(redacted(record), _MAX_RECORD_LENGTH),
    )
