"""Take outcomes as they arrive, and write them and their summary to the store."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pipelines.planner import Plan
from pipelines.summary import REFERENCE_VARIABLES, summarise
from pipelines.worker import Case, Outcome
from rarecore.cautions import to_bits
from storage.schema import FINISHED, RUNS, SUMMARY, Status
from storage.writer import Cell, Record, Writer

# Wait this many times as long as a write took, so that writing takes a tenth of the driver's time.
_PAUSE = 10.0


def summary_variables(plan: Plan) -> list[str]:
    return [name for name in SUMMARY if plan.references or name not in REFERENCE_VARIABLES]


class Recorder:
    def __init__(self, plan: Plan, writer: Writer) -> None:
        self._plan, self._writer = plan, writer
        self._cases = {case.cell: case for case in plan.cases}
        self._runs = writer.read_runs()
        self._summary = {
            name: np.full(plan.layout.shape[:-1], SUMMARY[name].fill, SUMMARY[name].dtype)
            for name in summary_variables(plan)
        }
        self._waiting: list[Record] = []
        self._next_write = 0.0
        # The last writer may have died between the runs and their summary.
        self._summarise(case.cell for case in plan.cases)

    def unfinished(self, case: Case) -> tuple[Case, list[int]]:
        """The replicates that are pending, failed, or had a smaller budget than the case's.

        The case comes back with the calls that they can reuse.
        """
        left = ~np.isin(self._runs["status"][case.cell], FINISHED)
        stored = self._writer.read_table("bounds", case.cell) if case.method._reuses_calls else {}
        if stored:
            left |= stored["allowed_calls"] < case.method._size
            longest = stored["allowed_calls"].argmax()
            case = replace(case, calls={name: values[longest] for name, values in stored.items()})
        return case, np.flatnonzero(left).tolist()

    def add(self, outcomes: Iterable[Outcome]) -> None:
        self._waiting += map(_record, outcomes)
        if time.monotonic() >= self._next_write:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        started = time.monotonic()
        self._writer.write_runs(self._waiting)
        for record in self._waiting:
            for name, values in self._runs.items():
                values[record.cell] = record.values.get(name, RUNS[name].fill)
        self._summarise({record.cell[:-1] for record in self._waiting})
        self._waiting = []
        self._next_write = started + _PAUSE * (time.monotonic() - started)

    def _summarise(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            runs = {name: values[cell] for name, values in self._runs.items()}
            reference, case = self._plan.references.get(cell), self._cases[cell]
            for name, value in summarise(runs, reference, case.target, case.ceiling).items():
                self._summary[name][cell] = value
        self._writer.write_summary(self._summary)


def _record(outcome: Outcome) -> Record:
    result = outcome.result
    if isinstance(result, str):
        return Record(outcome.cell, {"status": Status.FAILED, "failure_message": result})
    low, high = result.interval(0.95)
    values: dict[str, Any] = {
        "estimate": result.estimate,
        "log_estimate": result.log_estimate,
        "std_error": result.std_error,
        "relative_error": result.relative_error,
        "ci_low": low,
        "ci_high": high,
        "evaluations": result.evaluations,
        "cpu_seconds": result.cpu_seconds,
        "warnings": to_bits(result.warnings),
        "status": Status.EXTINCT if result.log_estimate == -np.inf else Status.DONE,
    }
    return Record(outcome.cell, values, result.tables)
