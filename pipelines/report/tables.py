"""The page's tables: the estimates, the variance study, and each method's figures."""

import collections
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipelines.report.data import Cell, Results, spread
from pipelines.results.event_rates import event_rates
from pipelines.results.limit import verdicts
from pipelines.results.text import (
    AGAINST_LIMIT,
    EVENT_RATE,
    EVENT_RATE_ERROR,
    number,
    percent,
    shorten,
    span,
    step_advice,
    text_rows,
)
from pipelines.stats.summary import mean_and_error
from rarecore.stats.cautions import from_bits
from storage.names import find_variable, schema_name, stored_name
from storage.reader import suggested_steps
from storage.schema import FINISHED, Status

# With more than these, a large study's page would be slow to make and too crowded to read.
_MAX_ROWS = 300
_MAX_DIAGNOSED = 20
# The runs that only tell a study how many replicates it needs. They match none of its replicates.
_PILOTS = "pilots"
_MAX_INPUTS = 12  # That are listed for the failed calls, or for a design point
_PICKS: tuple[Callable[[Any], float], ...] = (np.min, np.median, np.max)


@dataclass(frozen=True)
class Table:
    """Each row has a flag for whether it is doubtful, and its cells."""

    header: list[str]
    rows: list[tuple[bool, list[str]]]
    note: str


def _table(
    results: Results,
    cases: Sequence[Cell],
    limit: int,
    columns: Callable[[list[Cell]], Iterable[Mapping[str, str]]],
) -> Table:
    """Tabulate at most `limit` cases. Of too many, the doubtful ones get half the rows or more.

    `columns` gives the texts for the cases that are shown.
    """
    cases = sorted(cases, key=_by_point(results))
    doubtful = [case for case in cases if results.doubtful[case]]
    sound = [case for case in cases if not results.doubtful[case]]
    chosen = set(spread(doubtful, max(limit // 2, limit - len(sound))))
    chosen |= set(spread(sound, limit - len(chosen)))
    shown = [case for case in cases if case in chosen]
    texts = dict(zip(shown, columns(shown), strict=True))
    names = list(dict.fromkeys(name for text in texts.values() for name in text))
    rows = [
        (
            bool(results.doubtful[case]),
            [*map(results.name, results.labels, case), *(text.get(name, "") for name in names)],
        )
        for case, text in texts.items()
    ]
    note = f"Only {limit} of {len(cases):,} cases are listed." if len(cases) > limit else ""
    return Table([*results.labels, *names], rows, note)


def _by_point(results: Results) -> Callable[[Cell], int]:
    """Return a sort key that keeps the cases of one point together."""
    ranks = {point: rank for rank, point in enumerate(results.points)}
    return lambda case: ranks[case[1:]]


def estimates(results: Results) -> Table:
    """Return the table of means, intervals, rates of the event and warnings."""
    steps = suggested_steps(results.tree)
    rates = event_rates(results.tree)
    has_rates = np.isfinite(rates["mean"]).any()
    sides = verdicts(results.tree)

    def numbers(case: Cell) -> dict[str, Any]:
        row: dict[str, Any] = results.row(case) | {"warnings": []}
        if has_rates:
            row[EVENT_RATE] = rates["mean"][case]
            row[EVENT_RATE_ERROR] = rates["std_error"][case]
        if sides is not None:
            row[AGAINST_LIMIT] = sides.values.item(case)
        return row

    def warnings(case: Cell) -> dict[str, str]:
        bits = results.summary["warnings"].item(case)
        remarks = [caution.name.lower() for caution in from_bits(bits)]
        if advice := step_advice(steps[case]):
            remarks.append(advice)
        for status in (Status.FAILED, Status.PENDING):
            if count := np.count_nonzero(results.status[case] == status):
                remarks.append(f"{count} {status.name.lower()}")
        return {"warnings": ", ".join(remarks)} if remarks else {}

    def columns(cases: list[Cell]) -> list[dict[str, str]]:
        texts = text_rows([numbers(case) for case in cases])
        for text in texts if has_rates else ():  # On two lines, or the table outgrows the page
            text[EVENT_RATE] = text[EVENT_RATE].replace(" ±", "\n±")
        return [text | warnings(case) for case, text in zip(cases, texts, strict=True)]

    return _table(results, results.cases, _MAX_ROWS, columns)


def variance_study(results: Results) -> Table:
    """Return the table of each case's spread, bias, coverage and efficiency."""

    def columns(case: Cell) -> dict[str, str]:
        row = collections.defaultdict(lambda: math.nan, results.row(case))
        text = {"runs": str(row["replicates"]), "one run's rel. std": percent(row["relative_std"])}
        if "reference" in row:
            text["bias"] = percent(row["relative_bias"], sign="+")
            if math.isfinite(error := row["relative_bias_error"]):
                text["bias"] += f" ± {percent(error)}"
            text["coverage"] = percent(row["coverage"])
        text["work variance, s"] = number(row["work_variance"])
        if "work_variance_low" in row:
            text["its 95% interval"] = span(row["work_variance_low"], row["work_variance_high"])
        if "monte_carlo_gain" in row and not results.has_only_long_runs:
            text["gain over Monte Carlo"] = number(row["monte_carlo_gain"])
        return text

    has_spread = np.isfinite(results.summary["relative_std"]) | (results.summary["replicates"] > 1)
    cases = [case for case in results.cases if has_spread[case]]
    return _table(results, cases, _MAX_ROWS, lambda shown: map(columns, shown))


def flight_hours(results: Results) -> Table:
    """Return the table of each case's risk for a flight hour, if the model is of collisions."""
    group = stored_name("traffic", results.axes)
    schema_names = ("risk_per_flight_hour", "risk_per_flight_hour_error", "flight_hours")
    names = [stored_name(name, results.axes) for name in schema_names]
    runs = results.runs_with(group, names[0])

    def columns(case: Cell) -> dict[str, str]:
        risks, errors, hours = results.read(group, (*case, runs[case]), *names).values()
        risk, error = mean_and_error(risks, errors)
        return {
            "flight hours": number(hours[0]),
            "accidents for a flight hour": number(risk),
            "standard error": f"{error:.2g}",
        }

    return _table(results, list(runs), _MAX_ROWS, lambda shown: map(columns, shown))


def failed_calls(results: Results) -> Table:
    """Return the table of the cases in which calls failed: both means, and where the calls lie."""
    names = ("failed_count", "failed_input", "first_failure")
    found = [find_variable(results.tree, "failed_calls", name) for name in names]
    count, inputs, messages = found
    if count is None or inputs is None or messages is None:
        return Table([], [], "")
    counts = np.where(results.finished, count.values, 0).clip(0)

    def columns(case: Cell) -> dict[str, str]:
        run = (*case, counts[case].argmax())
        points = inputs.variable[run].values[:, :_MAX_INPUTS]
        ends = zip(np.fmin.reduce(points), np.fmax.reduce(points), strict=True)
        ranges = [
            f"{results.input_name(case, i)}: {span(*pair)}"
            for i, pair in enumerate(ends)
            if not np.isnan(pair[0])
        ]
        row = results.row(case)
        return {
            "counted as safe": number(row.get("mean_if_safe", math.nan)),
            "counted in the event": number(row["mean"]),
            "failed calls": f"{counts[case].sum():,}",
            "where they lie": "\n".join(ranges),
            "first failure": shorten(str(messages.variable[run].values), 200),
        }

    cases = [case for case in results.cases if counts[case].any()]
    return _table(results, cases, _MAX_DIAGNOSED, lambda shown: map(columns, shown))


def design_points(results: Results) -> Table:
    """Return the table of each case's likeliest design point, by its most important inputs."""
    group = stored_name("design_points", results.axes)
    names = [stored_name(n, results.axes) for n in ("beta", "design_input", "importance_factor")]
    runs = results.runs_with(group, names[0])

    def columns(case: Cell) -> dict[str, str]:
        betas, inputs, factors = results.read(group, (*case, runs[case][0]), *names).values()
        order = np.argsort(-factors[0], kind="stable")[:_MAX_INPUTS]
        order = order[~np.isnan(inputs[0, order])]
        shown = (" ".join(results.input_name(case, i).split()) for i in order)
        return {
            "design points": str(np.isfinite(betas).sum()),
            "beta": number(betas[0]),
            "input": "\n".join(shown),
            "its value": "\n".join(map(number, inputs[0, order])),
            "importance factor": "\n".join(map(percent, factors[0, order].round(4))),
        }

    return _table(results, list(runs), _MAX_DIAGNOSED, lambda shown: map(columns, shown))


def diagnostics(results: Results) -> Table:
    """Return the table of costs, and of the other variables that have one value for a run."""
    finished = results.finished
    run_dims = results.tree.dataset["status"].dims
    singles = {
        (group, str(name)): results.runs_with(group, str(name))
        for group, node in results.tree.children.items()
        for name, variable in node.dataset.data_vars.items()
        if variable.dims == run_dims
        and schema_name(group) != "failed_calls"
        and not str(name).startswith("log_")
    }

    def columns(case: Cell) -> dict[str, str]:
        costs = results.read("/", case, "evaluations", "cpu_seconds")
        text = {name: _typical(values[finished[case]]) for name, values in costs.items()}
        for (group, name), runs in singles.items():
            if case in runs:
                found = results.read(group, (*case, runs[case]), name, f"log_{name}")
                text[f"{group} {name}" if name in text else name] = _typical(*found.values())
        if _PILOTS in results.tree.children:
            pilots = results.read(_PILOTS, case, "status")["status"]
            text["pilot runs of the study"] = str(np.isin(pilots, FINISHED).sum())
        return {name.replace("_", " "): value for name, value in text.items()}

    cases = [case for case in results.cases if finished[case].any()]
    table = _table(results, cases, _MAX_DIAGNOSED, lambda shown: map(columns, shown))
    if len(results.order["method"]) > 1:
        return table
    # The page's heading names the method, and these tables are wide.
    return Table(table.header[1:], [(flag, cells[1:]) for flag, cells in table.rows], table.note)


def _typical(values: NDArray[Any], logs: NDArray[Any] | None = None) -> str:
    """Return the median, with the range on a second line. For text, count each value."""
    if values.dtype.kind not in "fu":
        counts = collections.Counter(values.tolist()).most_common()
        return shorten("\n".join(f"{text} ({count})" for text, count in counts), 200)
    low, middle, high = (
        _figure(pick(values), -math.inf if logs is None else pick(logs)) for pick in _PICKS
    )
    return middle if low == high else f"{middle}\n({low} to {high})"


def _figure(value: float, logarithm: float) -> str:
    """Return a number as text, written in full if it is a large count."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else number(value, logarithm)
