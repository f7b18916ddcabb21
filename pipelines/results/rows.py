"""A store's summary and failures, as plain rows."""

import collections
from collections.abc import Mapping
from typing import Any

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


def summary_of(tree: xarray.DataTree) -> xarray.Dataset:
    """Load a store's summary, without the coordinate `replicate` that it inherits."""
    return tree["summary"].to_dataset().drop_vars("replicate").load()


def summary_columns(summary: xarray.Dataset) -> dict[str, NDArray[Any]]:
    """Return a summary's variables, in order and by their names in a row, which no axis has."""
    stored = {name: stored_name(name, summary.dims) for name in SUMMARY}
    return {
        QUANTITY if name == "quantity" else name: summary[stored[name]].values
        for name in SUMMARY
        if stored[name] in summary.data_vars
    }


def summary_rows(summary: xarray.Dataset) -> list[Row]:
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


def case_rows(
    tree: xarray.DataTree,
    places: Mapping[str, list[int]] | None = None,
    replicates: int | None = None,
) -> list[Row]:
    """Return the rows of `summary_rows`, each with the runs that its mean leaves out.

    If some case has a time step to try, every row has a column for that too. So it is with the rate
    of the event, the verdict on a limit, and each value of `named_columns`.

    Args:
        tree: The store.
        places: The positions to take along `method` and each axis. By default all.
        replicates: Only so many runs of each case count as failed or pending. By default all.
    """
    places = places or {}
    runs = tree.to_dataset().isel({**places, "replicate": slice(replicates)})
    summary = summary_of(tree).isel(places)
    steps = suggested_steps(tree).isel(places)
    rates = event_rates(tree).isel(places)
    named = named_columns(tree).isel(places)
    all_sides = verdicts(tree)
    sides = None if all_sides is None else all_sides.isel(places).values
    status = runs["status"].load().values
    has_failed = status == Status.FAILED
    messages = runs["failure_message"].values if has_failed.any() else None
    failed = has_failed.sum(axis=-1)
    pending = count_pending(status, summary["replicates"].values)
    rows = summary_rows(summary)
    has_steps = np.isfinite(steps.values).any()
    has_rates = np.isfinite(rates["mean"].values).any()
    names = dict.fromkeys((name for own in named.values.flat for name in own), np.nan)
    for row, cell in zip(rows, np.ndindex(failed.shape), strict=True):
        if has_rates:
            row[EVENT_RATE] = rates["mean"].values.item(cell)
            row[EVENT_RATE_ERROR] = rates["std_error"].values.item(cell)
        if sides is not None:
            row[AGAINST_LIMIT] = sides.item(cell)
        row[FAILED_RUNS] = int(failed[cell])
        row[PENDING_RUNS] = int(pending[cell])
        row["failure_message"] = (
            "" if messages is None else _first(messages[cell], has_failed[cell])
        )
        if has_steps:
            row[SUGGESTED_STEP] = float(steps.values[cell])
        row |= names | named.values[cell]
    return rows


def _first(messages: NDArray[Any], has_failed: NDArray[np.bool_]) -> str:
    """Return the message of a case's first failed run, or else ""."""
    return str(messages[has_failed.argmax()]) if has_failed.any() else ""


def count_pending(status: NDArray[Any], summarised: NDArray[Any]) -> NDArray[np.int64]:
    """Return each case's pending runs, with any finished ones that its summary does not yet count.

    Args:
        status: Each run's status.
        summarised: The summary's `replicates`.
    """
    uncounted = np.isin(status, FINISHED).sum(axis=-1) - summarised
    return (status == Status.PENDING).sum(axis=-1) + np.maximum(uncounted, 0)


def failure_lines(runs: xarray.Dataset) -> tuple[str, ...]:
    """Return a line for each case with failed runs: how many, and the first one's message."""
    status = runs["status"].load()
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
    return int(count_pending(tree.dataset["status"].values, summarised).sum())
