"""Take outcomes as they arrive, and write them and their summary to the store."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from pipelines.results import provenance
from pipelines.results.placement import Placement
from pipelines.results.records import as_pilot, to_record
from pipelines.results.store_summary import StoreSummary, summary_variables
from pipelines.stats.efficiency import Runs
from pipelines.study import files_read
from pipelines.study.plan import Plan
from pipelines.worker import versions
from pipelines.worker.work import Case, Outcome
from rarecore.core.result import Result
from rarecore.util.errors import StoppedError
from storage.checkpoints import Checkpoints
from storage.credentials import redacted
from storage.damage import find_damage
from storage.destination import clear, remove_drafts
from storage.location import Location
from storage.repair import repair
from storage.schema import FINISHED, RUNS, Status
from storage.writer import Cell, Record, Writer

# Tuned: a write costs much the same for few results as for many. So the next starts only after this
# many times its duration, which keeps writing to about 4% of the time.
# benchmarks/sweep_overhead.py measures what a write costs.
_WRITE_INTERVAL_FACTOR = 25.0
_MAX_WRITE_INTERVAL = 20.0  # Tuned, in seconds: bounds the work that a crash of the driver loses.
# Tuned: after a write of this many runs, the next waits the longest. Or writing would cost the
# driver of a large cluster more than all else.
_MANY_RUNS = 200
_MAX_WAITING_BYTES = 100e6  # Tuned: beyond this a write starts early, to spare the driver's memory.
_RESULT_BYTES = 3000  # Roughly the memory of a result, without the data of its tables


class Recorder:
    """Writes a study's outcomes to its store, and says which runs the store still lacks.

    Making one creates the store, or repairs it and extends it. Outcomes wait in memory, and are
    written many at a time by a thread of its own, so that the workers get new jobs meanwhile. That
    thread also updates a copy of the runs in memory: call `flush` before anything that reads or
    changes it, which is `runs`, `pilots`, `pilot_failure`, `allot` and `unfinished`.

    Args:
        plan: The study.
        placement: Where its cases go in the store.
        out: The store's location, whose lock this process must hold.
        check_lock: Raises if this process may no longer write.

    Attributes:
        repairs: A message on the damage that was found in the store, or else "".
        lost: For each case that has lost runs to it, the number of replicates up to the last.
    """

    def __init__(
        self, plan: Plan, placement: Placement, out: Location, check_lock: Callable[[], None]
    ) -> None:
        self._plan = plan
        self._lacks_date = placement.continues  # A run that adds nothing leaves the store as it is.
        self._files_written: set[str] = set()
        self._out = out
        self._check_lock = check_lock
        self._placement = placement
        cases = [replace(case, cell=placement.cell(case.cell)) for case in plan.cases]
        self._cases = {case.cell: case for case in cases}
        self._precision = plan.study.precision
        self.repairs = ""
        self.lost: dict[Cell, int] = {}
        with self._writing():
            remove_drafts(out)
            if placement.continues:
                self._repair()
            else:
                clear(out)
            attributes = _with_notes(placement, plan)
            variables = summary_variables(plan)
            self._writer = Writer(
                out, placement.layout, attributes, variables, bool(self._precision)
            )
            self._checkpoints = Checkpoints(out)
            self._read_runs()
            self._summary = StoreSummary(plan, placement, self._writer)
            # The last writer may have died just before its summary.
            self._update_summary(self._cases)
        self._waiting: dict[Cell, Outcome] = {}
        self._waiting_bytes = 0
        self._next_write_time = 0.0
        self._thread = ThreadPoolExecutor(1)
        self._current_write: Future[None] = self._thread.submit(lambda: None)

    @property
    def cases(self) -> list[Case]:
        """The plan's cases, with their cells in the store."""
        return list(self._cases.values())

    def runs(self, case: Case) -> Runs:
        """Return the stored values of a case's replicates, without their failure messages."""
        return {name: values[case.cell] for name, values in self._runs.items()}

    def pilots(self, case: Case) -> Runs:
        """Return the same as `runs` for the case's pilots. It is empty if the store has none."""
        return {name: values[case.cell] for name, values in self._pilots.items()}

    def pilot_failure(self, case: Case) -> str:
        """Return the message of the case's first failed pilot. There must be one."""
        with self._reading():
            pilots = self._writer.read("pilots", case.cell)
        return str(pilots["failure_message"][pilots["status"] == Status.FAILED][0])

    def allot(self, numbers: Mapping[Cell, int], pilots: int = 0) -> None:
        """Mark the replicates that are to be run as pending, and widen the store if need be.

        No outcome may be waiting to be written.

        Args:
            numbers: The number of replicates of each case, by its cell. With a precision, pending
                replicates beyond that number become unused.
            pilots: The number of pilots to make room for.
        """
        with self._writing():
            self._check_lock()
            if (width := max(pilots, *numbers.values())) > self._runs["status"].shape[-1]:
                self._writer.widen(width)
                self._read_runs()
            status = self._runs["status"]
            changed = []
            for cell, number in numbers.items():
                row = status[cell]  # A view, so that changes reach `status`
                before = row.copy()
                row[:number][row[:number] == Status.UNUSED] = Status.PENDING
                if self._precision:
                    row[number:][row[number:] == Status.PENDING] = Status.UNUSED
                if (row != before).any():
                    changed.append(cell)
            if changed:
                self._writer.write_status(status)
                self._update_summary(changed)

    def unfinished(self, case: Case, replicates: range) -> tuple[Case, list[int]]:
        """Return the case, and those of these replicates that are still to be run.

        They are those that are pending, have failed, or had a smaller budget than the case's. A
        case of bounds comes with the calls of the stored run that made the most, since a journal
        has none of a vectorised score, or of an earlier release.
        """
        left = ~np.isin(self._runs["status"][case.cell], FINISHED)
        group = "bounds" if case.gives_bounds else "budget"
        if stored := case.method.reuses_calls and self._writer.read(group, case.cell):
            left |= stored["allowed_calls"] < case.method.sample_size
            if case.gives_bounds:
                longest = np.isfinite(stored["call_score"]).sum(axis=1).argmax()
                case = replace(case, calls={name: rows[longest] for name, rows in stored.items()})
        return case, [index for index in replicates if left[index]]

    def checkpoint(self, case: Case, replicate: int) -> bytes | None:
        """Return the stored checkpoint of a replicate, or None if it has none."""
        if not self._checkpoints:
            return None
        with self._reading():
            return self._checkpoints.read(self._checkpoint_key((*case.cell, replicate)))

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """Take outcomes, and start a write if one is due. Call it often, even with none.

        An outcome replaces a checkpoint of the same run that still waits. This blocks only if too
        much waits while a write is under way.
        """
        for outcome in outcomes:
            self._waiting[outcome.cell] = outcome
            self._waiting_bytes += _size_in_bytes(outcome)
        is_due = self._current_write.done() and time.monotonic() >= self._next_write_time
        if is_due or self._waiting_bytes > _MAX_WAITING_BYTES:
            self._start_writing()

    def flush(self) -> None:
        """Store the outcomes that still wait, and return once they are written."""
        self._start_writing()
        self._current_write.result()

    def close(self) -> None:
        """Flush and end the writing thread. Clear the checkpoints if every run has finished."""
        with self._thread:
            self.flush()
        if np.isin(self._runs["status"], (*FINISHED, Status.UNUSED)).all():
            with self._writing():
                self._checkpoints.clear()  # Any left are from another version or budget.

    def _repair(self) -> None:
        """Drop what is damaged in the store, so that the runs that it has lost are pending."""
        with self._reading():
            damage = find_damage(self._out)
        lost = np.argwhere(damage.runs_to_repeat).tolist()
        repair(self._out, damage)
        self.lost = {tuple(cell): replicate + 1 for *cell, replicate in lost}
        if damage:
            self.repairs = f"{self._out} was damaged: {damage}. It has been repaired"
            self.repairs += ", and the lost runs are computed again." if self.lost else "."
        cases = np.argwhere(damage.lost_summaries).tolist()
        if not self._cases.keys() >= set(map(tuple, cases)):
            self.repairs += " For the points that this study lacks, run one that has them."

    def _read_runs(self) -> None:
        """Copy the replicates and the pilots from the store into memory."""
        self._runs = self._writer.read("", leave_out="failure_message")
        self._pilots = self._writer.read("pilots", leave_out="failure_message")

    def _start_writing(self) -> None:
        """Wait for the current write and raise its error, if any. Then start the next."""
        self._current_write.result()
        if self._waiting:
            self._current_write = self._thread.submit(self._store, list(self._waiting.values()))
            self._waiting = {}
            self._waiting_bytes = 0

    def _store(self, outcomes: list[Outcome]) -> None:
        """Write the ended runs, then their summary, then the checkpoints, in the writing thread.

        A run's checkpoint is removed only after its result is stored, so a crash cannot lose both.
        """
        started = time.monotonic()
        records = [to_record(o.cell, o.result) for o in outcomes if not isinstance(o.result, bytes)]
        pilots = [as_pilot(record) for record in records if record.cell[-1] < 0]
        replicates = [record for record in records if record.cell[-1] >= 0]
        with self._writing():
            self._check_lock()
            stored = self._writer.attributes
            changed = files_read.after_runs(self._plan, stored, outcomes, self._files_written)
            if records and self._lacks_date:
                changed = {**changed, provenance.CONTINUED: provenance.now()}
                self._lacks_date = False
            if changed:
                self._writer.write_attributes(changed)
            if records:
                with self._writer.writing():
                    self._write_records(pilots, "pilots", self._pilots)
                    self._write_records(replicates, "", self._runs)
                    self._update_summary({record.cell[:-1] for record in records})
            if self._checkpoints:
                done = [r.cell for r in records if r.values["status"] in FINISHED]
                self._checkpoints.remove(map(self._checkpoint_key, done))
            for outcome in outcomes:
                if isinstance(outcome.result, bytes):
                    self._checkpoints.write(self._checkpoint_key(outcome.cell), outcome.result)
        interval = _WRITE_INTERVAL_FACTOR * (time.monotonic() - started)
        if len(records) >= _MANY_RUNS:
            interval = _MAX_WRITE_INTERVAL
        self._next_write_time = started + min(interval, _MAX_WRITE_INTERVAL)

    def _write_records(self, records: list[Record], group: str, copy: Runs) -> None:
        """Write records to a group of the store, and to that group's copy in memory."""
        if records:
            self._writer.write_runs(records, group)
        for record in records:
            for name, values in copy.items():
                values[record.cell] = record.values.get(name, RUNS[name].fill)
            self._summary.note_sample_cost(record)

    def _update_summary(self, cells: Iterable[Cell]) -> None:
        """Summarise these cases anew, and write the whole summary."""
        for cell in cells:
            case = self._cases[cell]
            self._summary.update(case, self.runs(case), self.pilots(case))
        self._summary.write()

    def _checkpoint_key(self, cell: Cell) -> str:
        """Return the key of a run's checkpoint, which changes with the budget and the versions.

        The store refuses any other change that would make a saved state invalid.
        """
        case = self._cases[cell[:-1]]
        seed = self._placement.attributes["seed"]
        return repr((seed, case.key, cell[-1], case.method.sample_size, versions.HERE))

    def _reading(self) -> AbstractContextManager[None]:
        """Return a context in which a failure to read the store becomes a `StoppedError`."""
        return self._out.failing_as(StoppedError, "read", "Fix that.")

    def _writing(self) -> AbstractContextManager[None]:
        """Return a context in which a failure to write the store becomes a `StoppedError`."""
        return self._out.failing_as(StoppedError, "write to", "Free some space, or fix the access.")


def _size_in_bytes(outcome: Outcome) -> int:
    """Return roughly the memory that an outcome holds while it waits."""
    if not isinstance(outcome.result, Result):
        return len(outcome.result)
    # A user's method may have put anything there, which fails its run when that is stored.
    tables = [table for table in outcome.result.tables.values() if isinstance(table, Mapping)]
    return _RESULT_BYTES + sum([getattr(c, "nbytes", 0) for t in tables for c in t.values()])


def _with_notes(placement: Placement, plan: Plan) -> dict[str, Any]:
    """Return the store's attributes with the plan's notes.

    The stored notes stay only if the store has points that the plan lacks, which they may concern.
    """
    attributes = dict(placement.attributes)
    stored = attributes.pop("model_notes", [])
    has_other_points = placement.layout.shape[1:-1] != plan.layout.shape[1:-1]
    notes = [*stored, *plan.notes] if has_other_points else plan.notes
    if notes:
        attributes["model_notes"] = list(dict.fromkeys(map(redacted, notes)))
    return attributes
