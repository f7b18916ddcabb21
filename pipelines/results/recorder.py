"""Take outcomes as they arrive, and write them and their summary to the store."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from pipelines.results.placement import Placement
from pipelines.stats.efficiency import Runs
from pipelines.stats.summary import REFERENCE_VARIABLES, summarise
from pipelines.study.planner import Plan
from pipelines.worker import versions
from pipelines.worker.jobs import Case, Outcome, pilot_replicate
from rarecore.core.result import Result
from rarecore.stats.cautions import Caution, to_bits
from rarecore.util.errors import StoppedError
from storage.checkpoints import Checkpoints
from storage.credentials import redacted
from storage.destination import clear, remove_drafts
from storage.location import Location
from storage.schema import FINISHED, RUNS, SUMMARY, TABLES, Status
from storage.writer import Cell, Record, Writer

# A write costs much the same for few results as for many. So the next waits until this many times
# its duration has passed, but not longer than a crash may lose or memory can hold.
_PAUSE = 25.0
_LONGEST_PAUSE = 20.0
_MOST_WAITING_BYTES = 100e6
_LONGEST_MESSAGE = 2000


class Recorder:
    """It writes in a thread of its own, so that the workers are fed meanwhile.

    `check_lock` raises if this process may no longer write.
    """

    def __init__(
        self, plan: Plan, placement: Placement, out: Location, check_lock: Callable[[], None]
    ) -> None:
        self._out, self._check_lock, self._placement = out, check_lock, placement
        cases = [replace(case, cell=placement.cell(case.cell)) for case in plan.cases]
        self._cases = {case.cell: case for case in cases}
        self._precision = plan.study.precision
        self._references = {placement.cell(cell): true for cell, true in plan.references.items()}
        variables = [name for name in SUMMARY if plan.references or name not in REFERENCE_VARIABLES]
        with self._writing():
            remove_drafts(out)
            if not placement.continues:
                clear(out)
            self._writer = Writer(
                out, placement.layout, placement.attributes, variables, bool(self._precision)
            )
            self._checkpoints = Checkpoints(out)
            self._read_runs()
            self._summary = self._writer.read("summary")
            steps = self._writer.read("plain_paths").get("evaluations")
            self._sample_costs = {
                cell: case.sample_cost
                if steps is None
                else np.fmax(case.sample_cost, steps[cell][0])
                for cell, case in self._cases.items()
            }
            self._summarise(self._cases)  # The last writer may have died just before its summary.
        self._waiting: dict[Cell, Outcome] = {}
        self._waiting_bytes, self._next_write = 0, 0.0
        self._thread = ThreadPoolExecutor(1)
        self._write: Future[None] = self._thread.submit(lambda: None)

    @property
    def cases(self) -> list[Case]:
        """The plan's, with their cells in the store."""
        return list(self._cases.values())

    def runs(self, case: Case) -> Runs:
        return {name: values[case.cell] for name, values in self._runs.items()}

    def pilots(self, case: Case) -> Runs:
        return {name: values[case.cell] for name, values in self._pilots.items()}

    def pilot_failure(self, case: Case) -> str:
        """The message of the first that failed."""
        with self._reading():
            pilots = self._writer.read("pilots", case.cell)
        return str(pilots["failure_message"][pilots["status"] == Status.FAILED][0])

    def allot(self, numbers: Mapping[Cell, int], pilots: int = 0) -> None:
        """Give these cases so many replicates, and room for so many pilots. Nothing may wait."""
        with self._writing():
            self._check_lock()
            if (width := max(pilots, *numbers.values())) > self._runs["status"].shape[-1]:
                self._writer.widen(width)
                self._read_runs()
            status, changed = self._runs["status"], []
            for cell, number in numbers.items():
                row, before = status[cell], status[cell].copy()
                row[:number][row[:number] == Status.UNUSED] = Status.PENDING
                if self._precision:
                    row[number:][row[number:] == Status.PENDING] = Status.UNUSED
                if (row != before).any():
                    changed.append(cell)
            if changed:
                self._writer.write_status(status)
                self._summarise(changed)

    def unfinished(self, case: Case, replicates: range) -> tuple[Case, list[int]]:
        """Those that are pending, failed, or had a smaller budget than the case's.

        The case comes with the calls that they can reuse.
        """
        left = ~np.isin(self._runs["status"][case.cell], FINISHED)
        if stored := case.method.reuses_calls and self._writer.read("bounds", case.cell):
            left |= stored["allowed_calls"] < case.method.sample_size
            longest = np.isfinite(stored["call_score"]).sum(axis=1).argmax()
            case = replace(case, calls={name: rows[longest] for name, rows in stored.items()})
        return case, [index for index in replicates if left[index]]

    def checkpoint(self, case: Case, replicate: int) -> bytes | None:
        if not self._checkpoints:
            return None
        with self._reading():
            return self._checkpoints.read(self._key((*case.cell, replicate)))

    def add(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            self._waiting[outcome.cell] = outcome
            self._waiting_bytes += _bytes(outcome)
        is_due = self._write.done() and time.monotonic() >= self._next_write
        if is_due or self._waiting_bytes > _MOST_WAITING_BYTES:
            self._start_writing()

    def flush(self) -> None:
        """Store what still waits."""
        self._start_writing()
        self._write.result()

    def close(self) -> None:
        with self._thread:
            self.flush()
        if np.isin(self._runs["status"], (*FINISHED, Status.UNUSED)).all():
            with self._writing():
                self._checkpoints.clear()  # Any left are from another version or budget.

    def _read_runs(self) -> None:
        self._runs = self._writer.read("", leave_out="failure_message")
        self._pilots = self._writer.read("pilots", leave_out="failure_message")

    def _start_writing(self) -> None:
        self._write.result()
        if self._waiting:
            self._write = self._thread.submit(self._store, list(self._waiting.values()))
            self._waiting, self._waiting_bytes = {}, 0

    def _store(self, outcomes: list[Outcome]) -> None:
        started = time.monotonic()
        records = [_record(o.cell, o.result) for o in outcomes if not isinstance(o.result, bytes)]
        with self._writing():
            self._check_lock()
            self._keep([_as_pilot(r) for r in records if r.cell[-1] < 0], "pilots", self._pilots)
            self._keep([r for r in records if r.cell[-1] >= 0], "", self._runs)
            if records:
                self._summarise({record.cell[:-1] for record in records})
            if self._checkpoints:
                done = [r.cell for r in records if r.values["status"] in FINISHED]
                self._checkpoints.remove(map(self._key, done))
            for outcome in outcomes:
                if isinstance(outcome.result, bytes):
                    self._checkpoints.write(self._key(outcome.cell), outcome.result)
        self._next_write = started + min(_PAUSE * (time.monotonic() - started), _LONGEST_PAUSE)

    def _keep(self, records: list[Record], group: str, copy: Runs) -> None:
        if records:
            self._writer.write_runs(records, group)
        for record in records:
            for name, values in copy.items():
                values[record.cell] = record.values.get(name, RUNS[name].fill)
            if plain := record.tables.get("plain_paths"):
                self._sample_costs[record.cell[:-1]] = float(plain["evaluations"])

    def _summarise(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            reference, case = self._references.get(cell), self._cases[cell]
            runs, pilots = self.runs(case), self.pilots(case)
            spent = (
                pilots["evaluations"][np.isin(pilots["status"], FINISHED)].sum() if pilots else 0
            )
            costs = self._sample_costs[cell], float(spent)
            found = summarise(runs, reference, case.target, case.ceiling, *costs)
            is_over = "mean" in found and Status.PENDING not in runs["status"]
            if self._precision and is_over and not self._precision.is_met(found):
                found["warnings"] = int(found["warnings"]) | Caution.IMPRECISE.bit
            for name, values in self._summary.items():
                values[cell] = found.get(name, SUMMARY[name].fill)
        self._writer.write_summary(self._summary)

    def _key(self, cell: Cell) -> str:
        """The store refuses any other change that would bear on a state."""
        case, seed = self._cases[cell[:-1]], self._placement.attributes["seed"]
        return repr((seed, case.key, cell[-1], case.method.sample_size, versions.HERE))

    def _reading(self) -> AbstractContextManager[None]:
        return self._out.failing_as(StoppedError, "read", "Mend that.")

    def _writing(self) -> AbstractContextManager[None]:
        return self._out.failing_as(
            StoppedError, "write to", "Free some space, or mend the access."
        )


def _bytes(outcome: Outcome) -> int:
    if not isinstance(outcome.result, Result):
        return len(outcome.result)
    tables = outcome.result.tables.values()
    return 3000 + sum([column.nbytes for table in tables for column in table.values()])


def _as_pilot(record: Record) -> Record:
    return Record((*record.cell[:-1], pilot_replicate(record.cell[-1])), record.values)


def _unknown_columns(result: Result) -> list[str]:
    """Return, as "table/column", what the result's tables hold that a store has no place for."""
    unknown = []
    for name, table in result.tables.items():
        if name not in TABLES and not table:
            unknown.append(name)
        unknown += [f"{name}/{column}" for column in table if column not in TABLES.get(name, {})]
    return unknown


def _record(cell: Cell, result: Result | str) -> Record:
    # Only a user's own method can return these. The writer would raise, and so stop the study.
    if isinstance(result, Result) and (unknown := _unknown_columns(result)):
        result = (
            f"The method's result has tables or columns that a store cannot hold: "
            f"{', '.join(map(repr, unknown))}. Leave them out of the result's `tables`, or run the "
            "method with rarecore.estimate, which returns any table."
        )
    if isinstance(result, str):
        message = redacted(result)[:_LONGEST_MESSAGE].encode(errors="replace").decode()
        return Record(cell, {"status": Status.FAILED, "failure_message": message})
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
    return Record(cell, values, result.tables)
