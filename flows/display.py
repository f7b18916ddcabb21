"""What the command prints: results on standard output, progress and errors on standard error."""

import contextlib
import csv
import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

if TYPE_CHECKING:
    from pipelines.planner import Plan
    from pipelines.settings import Settings
    from pipelines.study import Use

Row = dict[str, Any]

_LISTED_FAILURES = 10


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_waiting(settings: "Settings", cluster: "Use | None") -> None:
    if settings.scheduler:
        say(f"Waiting for the Dask scheduler at {settings.scheduler}, and for a worker")
    elif cluster and settings.workers is None:
        say(f"Starting {cluster.name}, and waiting for a worker")
    elif settings.workers != 0:
        say(f"Starting Dask workers on this machine ({settings.workers or 'one a core'})")


def say_dashboard(link: str) -> None:
    say(f"Dask dashboard: {link}")


def say_failures(failures: Sequence[str]) -> None:
    for line in failures[:_LISTED_FAILURES]:
        say(line)
    if len(failures) > _LISTED_FAILURES:
        say(f"Runs failed at {len(failures) - _LISTED_FAILURES} more points: see failure_message.")


def extent(plan: "Plan") -> str:
    methods, *axes, replicates = plan.layout.shape
    counts = {"method": methods, "point": math.prod(axes), "replicate": replicates}
    product = " x ".join(plural(count, noun) for noun, count in counts.items())
    return f"{product} = {plural(plan.runs, 'run')}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    bar = Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True))
    task = bar.add_task(title, total=None)

    def show(ended: int, total: int) -> None:
        bar.update(task, completed=ended, total=total)
        bar.start()  # Not before: nothing should be drawn above an error in the input.

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def text_rows(rows: Sequence[Row]) -> list[dict[str, str]]:
    """The columns that a reader wants first, as text."""
    texts = []
    for row in rows:
        coordinates = list(row)[: list(row).index("mean")]
        text = {name: _label(row[name]) for name in coordinates}
        text |= {
            "mean": _number(row["mean"], row["log_mean"]),
            "95% interval": f"{_number(row['ci_low'])} to {_number(row['ci_high'])}",
            "rel. error": f"{row['relative_error']:.1%}"
            if row["relative_error"] < math.inf
            else "-",
            "finished runs": str(row["replicates"]),
        }
        if "reference" in row:
            text["reference"] = _number(row["reference"])
        if any(other["warnings"] for other in rows):
            text["warnings"] = " ".join(row["warnings"])
        texts.append(text)
    return texts


def print_table(rows: Sequence[Row]) -> None:
    from rarecore.cautions import Caution

    texts = text_rows(rows)
    table = Table(
        *texts[0], box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    for text in texts:
        table.add_row(*text.values())
    # Wider than any terminal, since a number cut short to fit would be a wrong number.
    Console(width=10_000, markup=False, highlight=False, emoji=False).print(table)
    for name in sorted({name for row in rows for name in row["warnings"]}):
        print(f"\n{name}: {Caution[name.upper()]}")


def print_json(rows: Sequence[Row]) -> None:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps([{k: plain(v) for k, v in row.items()} for row in rows], indent=2))


def print_csv(rows: Sequence[Row]) -> None:
    writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"warnings": " ".join(row["warnings"])} for row in rows)


def _label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _number(value: float, logarithm: float = -math.inf) -> str:
    if value == 0 and math.isfinite(logarithm):  # Too small for a float.
        exponent, fraction = divmod(logarithm / math.log(10), 1)
        return f"{10**fraction:.3f}e{exponent:.0f}"
    if math.isnan(value):
        return "-"
    return f"{value:.4g}" if value == 0 or abs(value) >= 0.01 else f"{value:.3e}"
