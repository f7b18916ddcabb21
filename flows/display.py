"""What the command prints: results on standard output, progress and errors on standard error."""

import collections
import contextlib
import csv
import json
import math
import re
import string
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from pipelines.results.text import (
    AGAINST_LIMIT,
    FAILED_RUNS,
    PENDING_RUNS,
    Row,
    advice_on_runs,
    limit_counts,
    plural,
    text_rows,
    title,
)

if TYPE_CHECKING:
    from pipelines.results.rankings import Ranking
    from pipelines.study.plan import Plan
    from pipelines.study.settings import Settings
    from pipelines.study.spec import Use

_LISTED_FAILURES = 10
_LISTED_NOTES = 30
_RANKED_CASES = 10
_RANKED_VALUES = 3
_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e[+-]?\d+)?")  # On an axis that mixes numbers and text
_ORDINARY = re.compile(r"-|(?!.*www\.|\d+\. )-?[^\W_]+((_|[ .,+-]+)[^\W_]+)*%?")
_MARKUP = re.compile(f"[{re.escape(string.punctuation)}]")


def say(message: str) -> None:
    """Print a message on standard error."""
    print(message, file=sys.stderr, flush=True)


def say_waiting(settings: "Settings", cluster: "Use | None") -> None:
    """Say which cluster the study is about to wait for."""
    if settings.scheduler:
        say(f"Waiting for the Dask scheduler at {settings.scheduler}, and for a worker")
    elif cluster and settings.workers is None:
        say(f"Starting {cluster.name}, and waiting for a worker")
    elif settings.workers != 0:
        say(f"Starting Dask workers on this machine ({settings.workers or 'one a core'})")


def say_dashboard(link: str) -> None:
    """Say where the Dask dashboard is."""
    say(f"Dask dashboard: {link}")


def say_failures(failures: Sequence[str]) -> None:
    """Print the first failures, and the number of the others."""
    for line in failures[:_LISTED_FAILURES]:
        say(line)
    if len(failures) > _LISTED_FAILURES:
        say(f"Runs failed at {len(failures) - _LISTED_FAILURES} more points: see failure_message.")


def listed_notes(notes: Sequence[str]) -> list[str]:
    """Return the first of a model's notes, without credentials, and the number of the others."""
    from storage.credentials import redacted

    lines = [redacted(note) for note in notes[:_LISTED_NOTES]]
    if more := len(notes) - len(lines):
        lines.append(f"And {plural(more, 'more note')}: see the store's attribute model_notes.")
    return lines


def say_notes(notes: Sequence[str]) -> None:
    """Print what a model has read and cleaned."""
    for line in listed_notes(notes):
        say(line)


def say_warned(rows: Sequence[Row]) -> None:
    """Print how many estimates warned, if any did. It is seen even if the table goes to a file."""
    if line := describe_warnings(rows):
        say(f"Warning: {line}")


def warning_names(rows: Sequence[Row]) -> list[str]:
    """Return the name of each warning that some row has, in alphabetical order."""
    return sorted({name for row in rows for name in row["warnings"]})


def describe_warnings(rows: Sequence[Row]) -> str:
    """Return a sentence such as "2 of 6 estimates came with warnings: few_hits.", or else ""."""
    count = sum(bool(row["warnings"]) for row in rows)
    names = ", ".join(warning_names(rows))
    return f"{count:,} of {len(rows):,} estimates came with warnings: {names}." if count else ""


def describe_verdicts(rows: Sequence[Row]) -> str:
    """Return a sentence on how many estimates lie on each side of the study's limit, or else ""."""
    counts = collections.Counter(row[AGAINST_LIMIT] for row in rows if AGAINST_LIMIT in row)
    return f"Against the limit: {limit_counts(counts, 'estimate')}." if counts else ""


def extent(plan: "Plan") -> str:
    """Describe a plan's size, as in "2 methods x 3 points x 10 replicates = 60 runs"."""
    methods, *axes, replicates = plan.layout.shape
    cases = f"{plural(methods, 'method')} x {plural(math.prod(axes), 'point')}"
    if precision := plan.study.precision:
        return (
            f"{cases}, each to a relative error of {precision.relative_error:g} "
            f"in at most {plural(precision.max_replicates, 'replicate')}"
        )
    return f"{cases} x {plural(replicates, 'replicate')} = {plural(plan.runs, 'run')}"


@contextlib.contextmanager
def progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that draws a bar, given the runs that have ended and their total."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    bar = Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True))
    task = bar.add_task(name, total=None)

    def show(ended: int, total: int) -> None:
        bar.update(task, completed=ended, total=total)
        bar.start()  # Not before: nothing should be drawn above an error in the input.

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def print_table(rows: Sequence[Row]) -> None:
    """Print a summary's rows as a table, and explain each warning in it."""
    texts = text_rows(rows)
    table = Table(
        *texts[0], box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    for text in texts:
        table.add_row(*text.values())
    # Wider than any terminal, since a number cut short to fit would be a wrong number.
    Console(width=10_000, markup=False, highlight=False, emoji=False).print(table)
    for name in warning_names(rows):
        print(f"\n{name}: {advice_on_runs(name)}")


def print_rankings(
    rows: Sequence[Row], shape: tuple[int, ...], rankings: Mapping[tuple[int, ...], list["Ranking"]]
) -> None:
    """Print the greatest shares and sensitivities of the first cases. `shape` is that of `rows`."""
    import numpy as np

    for case, own in list(rankings.items())[:_RANKED_CASES]:
        print(f"\n{title(rows[int(np.ravel_multi_index(case, shape))])}")
        for ranking in own:
            top = ranking.top(_RANKED_VALUES)
            names = (name if name.isprintable() else repr(name) for name in top.names)
            parts = [f"{name} {text}" for name, text in zip(names, top.texts(), strict=True)]
            parts += [top.missing_text] if top.missing else []
            print(f"  {top.variable.column}: {'; '.join(parts)}")
    if len(rankings) > _RANKED_CASES:
        print(f"\nAnd {plural(len(rankings) - _RANKED_CASES, 'more case')}: see --csv.")


def print_json(rows: Sequence[Row]) -> None:
    """Print a summary's rows as JSON, with null for a number that is not finite."""

    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps([{k: plain(v) for k, v in row.items()} for row in rows], indent=2))


def print_csv(rows: Sequence[Row]) -> None:
    """Print a summary's rows as CSV. The column of warnings also marks a mean that lacks runs."""
    lines = [list(rows[0])]
    lines += [list({**row, "warnings": _warning_words(row)}.values()) for row in rows]
    # Before Python 3.13 a carriage return goes unquoted, and what follows it would start a row.
    has_return = any("\r" in str(cell) for line in lines for cell in line)
    quoting: Any = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=quoting)
    writer.writerows(map(_not_a_formula, line) for line in lines)


def _warning_words(row: Row) -> str:
    """Return a row's warnings, with "failed" and "pending" if it has such runs."""
    counts = {"failed": row.get(FAILED_RUNS), "pending": row.get(PENDING_RUNS)}
    return " ".join([*row["warnings"], *(word for word, count in counts.items() if count)])


def _not_a_formula(cell: Any) -> Any:
    """Put an apostrophe before a text that a spreadsheet would run as a formula."""
    is_risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell)
    return f"'{cell}" if is_risky else cell


def not_markdown(text: str) -> str:
    """Return the text as one line that Markdown shows as it is."""
    return text if _ORDINARY.fullmatch(text) else _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
