"""A store's summary and failures, as plain rows.

The columns are plain NumPy arrays. Making an xarray object from one would import `dask.array`,
which slows a small study by a twentieth. benchmarks/start_up.py measures that time.
"""

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from pipelines.results.event_rates import event_rates
from pipelines.results.limit import verdicts
from pipelines.results.rankings import named_columns
from pipelines.results.text import (
    AGAINST_LIMIT,
    EVENT_RATE,
    EVENT_RATE_ERROR,
    FAILED_RUNS,
    PENDING_RUNS,
    QUANTITY,
    SUGGESTED_STEP,
)
from rarecore.stats.cautions import from_bits
from storage.names import stored_name
from storage.reader import suggested_steps
from storage.schema import FINISHED, SUMMARY, Status

Row = dict[str, Any]
Columns = dict[str, NDArray[Any]]


class CaseResults(NamedTuple):
    """What a store holds of some cases.

    Attributes:
        summary: Their part of the store's summary.
        failures: One line for each case that has failed runs.
        rows: One row for each case, with its summary and the runs that its mean leaves out. If some
            case has a time step to try, every row has a column for that too. So it is with the rate
            of the event, the verdict on a limit, and each value of `named_columns`.
    """

    summary: xarray.Dataset
    failures: tuple[str, ...]
    rows: list[Row]


def read_cases(
    tree: xarray.DataTree,
    places: Mapping[str, list[int]] | None = None,
    replicates: int | None = None,
) -> CaseResults:
    """Return the results of a store's cases.

    Args:
        tree: The store.
        places: The positions to take along `method` and each axis, in order. By default all.
        replicates: Only so many runs of each case count as failed or pending. By default all.
    """
    places = places or {}
    runs = tree.to_dataset().isel({**places, "replicate": slice(replicates)})
    summary = summary_of(tree).isel(places)
    chosen = np.ix_(*places.values())

    columns: Columns = {}
    rates = event_rates(tree)
    if np.isfinite(rates["mean"][chosen]).any():
        columns[EVENT_RATE] = rates["mean"][chosen]
        columns[EVENT_RATE_ERROR] = rates["std_error"][chosen]
    if (sides := verdicts(tree)) is not None:
        columns[AGAINST_LIMIT] = sides.values[chosen]
    columns |= _missing_run_columns(runs, summary)
    if np.isfinite(steps := suggested_steps(tree)[chosen]).any():
        columns[SUGGESTED_STEP] = steps
    named = named_columns(tree)[chosen]
    blanks = dict.fromkeys((name for own in named.flat for name in own), np.nan)

    rows = _summary_rows(summary)
    for row, cell in zip(rows, np.ndindex(named.shape), strict=True):
        row |= {name: values.item(cell) for name, values in columns.items()}
        row |= blanks | named[cell]
    return CaseResults(summary, failure_lines(runs), rows)


def summary_of(tree: xarray.DataTree) -> xarray.Dataset:
    """Load a store's summary, without the coordinate `replicate` that it inherits."""
    return tree["summary"].to_dataset().drop_vars("replicate").load()


def summary_columns(summary: xarray.Dataset) -> Columns:
    """Return a summary's variables, in order and by their names in a row, which no axis has."""
    stored = {name: stored_name(name, summary.dims) for name in SUMMARY}
    return {
        QUANTITY if name == "quantity" else name: summary[stored[name]].values
        for name in SUMMARY
        if stored[name] in summary.data_vars
    }


def _summary_rows(summary: xarray.Dataset) -> list[Row]:
    """Return one row for each method and point: its coordinates, then its variables."""
    coordinates = {str(dim): summary[dim].values.tolist() for dim in summary["mean"].dims}
    variables = summary_columns(summary)
    rows = []
    for cell in np.ndindex(summary["mean"].shape):
        row = {dim: values[i] for (dim, values), i in zip(coordinates.items(), cell, strict=True)}
        row |= {name: values.item(cell) for name, values in variables.items()}
        row["warnings"] = [caution.name.lower() for caution in from_bits(row["warnings"])]
        rows.append(row)
    return rows


def _missing_run_columns(runs: xarray.Dataset, summary: xarray.Dataset) -> Columns:
    """Return each case's numbers of failed and of pending runs, and its first failure's message."""
    status = runs["status"].values
    has_failed = status == Status.FAILED
    first_messages = np.full(status.shape[:-1], "", object)
    if has_failed.any():  # Otherwise the messages need not be read.
        messages = runs["failure_message"].values
        for cell in map(tuple, np.argwhere(has_failed.any(axis=-1))):
            first_messages[cell] = str(messages[cell][has_failed[cell].argmax()])
    return {
        FAILED_RUNS: has_failed.sum(axis=-1),
        PENDING_RUNS: _count_pending(status, summary["replicates"].values),
        "failure_message": first_messages,
    }


def _count_pending(status: NDArray[Any], summarised: NDArray[Any]) -> NDArray[np.int64]:
    """Return each case's pending runs, with any finished ones that its summary does not yet count.

    Args:
        status: Each run's status.
        summarised: The summary's `replicates`.
    """
    uncounted = np.isin(status, FINISHED).sum(axis=-1) - summarised
    return (status == Status.PENDING).sum(axis=-1) + np.maximum(uncounted, 0)


def failure_lines(runs: xarray.Dataset) -> tuple[str, ...]:
    """Return a line for each case with failed runs: how many, and the first one's message."""
    status = runs["status"]
    failed = collections.defaultdict(list)
    for index in np.argwhere(status.values == Status.FAILED):
        failed[tuple(index[:-1])].append(index[-1])
    if not failed:
        return ()
    messages = runs["failure_message"].values
    coordinates = {dim: status[dim].values.tolist() for dim in status.dims[:-1]}
    lines = []
    for cell, replicates in failed.items():
        place = zip(coordinates.items(), cell, strict=True)
        title = ", ".join(f"{dim}={values[index]}" for (dim, values), index in place)
        message = messages[(*cell, replicates[0])]
        used = np.count_nonzero(status.values[cell] != Status.UNUSED)
        lines.append(f"{title}: {len(replicates)} of {used} runs failed. {message}")
    return tuple(lines)


def pending_runs(tree: xarray.DataTree) -> int:
    """Return the number of a store's runs that are still pending."""
    summarised = tree["summary"].dataset["replicates"].values
    return int(_count_pending(tree.dataset["status"].values, summarised).sum())
