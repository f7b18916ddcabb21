"""Turn the outcome of a run into what a store holds of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pipelines.worker.work import pilot_replicate
from rarecore.core.result import Result
from rarecore.stats.cautions import to_bits
from storage.credentials import redacted
from storage.schema import TABLES, Status
from storage.writer import Cell, Record

MAX_MESSAGE_LENGTH = 2000  # Of a failure, in characters. An exception may quote a whole array.
# Derived: an unbounded interval on the log scale ends at exp(709), only since floats end there. It
# would show as a bound, and squeeze all else in its plot.
_LARGEST_BOUND = 1e307


def to_record(cell: Cell, result: Result | str) -> Record:
    """Return the record of a run, from its result or from the message of its failure."""
    if isinstance(result, Result) and (fault := fault_in_tables(result)):
        result = fault
    if isinstance(result, str):
        return Record(cell, {"status": Status.FAILED, "failure_message": _storable(result)})
    tables = {
        name: {column: np.asarray(values) for column, values in table.items()}
        for name, table in result.tables.items()
        if table
    }
    if "first_failure" in tables.get("failed_calls", ()):
        failure = _storable(tables["failed_calls"]["first_failure"].item())
        tables["failed_calls"]["first_failure"] = np.array(failure)
    if "labels" in tables:  # A name from a file's path may hold what UTF-8 cannot encode.
        tables["labels"] = {
            column: np.char.decode(np.char.encode(names.astype(str), errors="backslashreplace"))
            for column, names in tables["labels"].items()
        }
    return Record(cell, run_values(result), tables)


def run_values(result: Result) -> dict[str, Any]:
    """Return a finished run's variables in the root of a store."""
    low, high = result.interval(0.95)
    return {
        "estimate": result.estimate,
        "log_estimate": result.log_estimate,
        "std_error": result.std_error,
        "relative_error": result.relative_error,
        "ci_low": low,
        "ci_high": np.inf if high > _LARGEST_BOUND else high,
        "evaluations": result.evaluations,
        "cpu_seconds": result.cpu_seconds,
        "warnings": to_bits(result.warnings),
        "status": Status.EXTINCT if result.log_estimate == -np.inf else Status.DONE,
    }


def _storable(message: str) -> str:
    """Return a message without its credentials, and without what UTF-8 cannot encode."""
    return redacted(message)[:MAX_MESSAGE_LENGTH].encode(errors="replace").decode()


def as_pilot(record: Record) -> Record:
    """Return a pilot's record as the group "pilots" holds it: indexed from 0, with no tables."""
    return Record((*record.cell[:-1], pilot_replicate(record.cell[-1])), record.values)


def fault_in_tables(result: Result) -> str | None:
    """Say what a store cannot hold of a result's tables, or return None.

    Only a user's own method can return such tables. The writer would raise, and stop the study.
    """
    faults = "; ".join(_faults(result))
    if not faults:
        return None
    return (
        f"The method's result has tables or columns that a store cannot hold: {faults}. Correct "
        "them or leave them out of the result's `tables`, or run the method with "
        "rarecore.estimate, which returns any table."
    )


def _faults(result: Result) -> Iterator[str]:
    """Yield a phrase for each table or column that does not fit the store's schema."""
    for name, table in result.tables.items():
        if name == "pilots":
            yield "'pilots' is the name of the study's own pilot runs"
        elif not hasattr(table, "items"):
            yield f"{name!r} must map names to arrays"
        elif name not in TABLES and not table:
            yield f"{name!r} is unknown"
        else:
            for column, values in table.items():
                if fault := _fault_in_column(name, column, values):
                    yield f"'{name}/{column}' {fault}"


def _fault_in_column(table: str, column: str, values: Any) -> str | None:
    """Say how a column differs from its variable in the schema, or return None."""
    variable = TABLES.get(table, {}).get(column)
    if variable is None:
        return "is unknown"
    try:
        array = np.asarray(values)
    except ValueError:
        return "has rows of different lengths"
    if array.ndim != len(variable.dims):
        wanted = f"lie along ({', '.join(variable.dims)})" if variable.dims else "be one value"
        return f"has the shape {array.shape}, and must {wanted}"
    if variable.dtype == "str":
        return None if all(isinstance(text, str) for text in array.flat) else "must hold text"
    if array.dtype.kind not in "biuf":
        return "must hold real numbers"
    if variable.dtype != "float64" and array.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            return None if (array.astype(variable.dtype) == array).all() else "must hold integers"
    return None
