"""Decide which replicates to run next, by what the store holds.

A *round* is a set of runs that do not depend on each other. A study with a fixed number of
replicates has one. A study that asks for a relative error has several: its pilots, then the
replicates that those call for, then more if the error is still too large. The rule that gives the
numbers is in `stats/stopping_rule.py`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipelines.cluster.dispatcher import Work
from pipelines.results.recorder import Recorder
from pipelines.stats.efficiency import Runs
from pipelines.stats.stopping_rule import Precision
from pipelines.stats.summary import summarise
from pipelines.worker.work import Case, pilot_replicate
from storage.schema import FINISHED


class Round(NamedTuple):
    """Runs that do not depend on each other, and the study's progress before them.

    Attributes:
        work: The cases, each with the replicates that are to be run.
        ended: The number of the study's runs that have ended before this round.
        total: The number of its runs, as far as that is known, with the pilots.
    """

    work: Work
    ended: int
    total: int


def fixed_round(recorder: Recorder, replicates: int) -> Round:
    """Return the one round that brings every case to this many finished replicates.

    It also has any further replicates that a case had been given, and has lost to damage.
    """
    numbers = {c.cell: max(replicates, recorder.lost.get(c.cell, 0)) for c in recorder.cases}
    recorder.allot(numbers)
    work = [recorder.unfinished(case, range(numbers[case.cell])) for case in recorder.cases]
    return _make_round(work, sum(numbers.values()))


def rounds_to_precision(recorder: Recorder, precision: Precision) -> Iterator[Round]:
    """Yield the rounds that bring every case to a precision. The final one has no work.

    Each follows from the outcomes of the one before, which the recorder must have been given.
    """
    schedules = [_CaseSchedule(case, recorder, precision) for case in recorder.cases]
    active = schedules
    while active:
        recorder.flush()
        for schedule in active:
            schedule.update()
        replicates = {schedule.case.cell: schedule.replicates for schedule in active}
        recorder.allot(replicates, max(schedule.pilots for schedule in active))
        work = [schedule.take_work() for schedule in active]
        active = [schedule for schedule, (_, left) in zip(active, work, strict=True) if left]
        total = sum(schedule.pilots + schedule.replicates for schedule in schedules)
        yield _make_round(work, total, sum(schedule.deferred for schedule in active))


def _make_round(work: Work, total: int, deferred: int = 0) -> Round:
    """Return the round, in which a run counts as ended unless it is in the work or is deferred."""
    work = [(case, replicates) for case, replicates in work if replicates]
    return Round(work, total - deferred - sum(len(replicates) for _, replicates in work), total)


class _CaseSchedule:
    """The runs of one case on its way to a precision. Each is handed out once, even if it fails.

    Attributes:
        case: The case.
        pilots: The number of pilots that it needs, as far as that is known.
        replicates: The same for its replicates.
        deferred: The number of unfinished replicates that wait for the pilots.
    """

    def __init__(self, case: Case, recorder: Recorder, precision: Precision) -> None:
        self.case = case
        self._recorder = recorder
        self._precision = precision
        self.pilots = 0
        self.replicates = 0
        self.deferred = 0
        self._taken_pilots = 0
        self._taken_replicates = 0
        self._has_reported_failure = False
        # The number of replicates that the pilots call for, once they have all finished. Bounds
        # need no pilots, since more replicates do not narrow them.
        self._planned: int | None = 1 if case.gives_bounds else None

    def update(self) -> None:
        """Set the numbers of pilots and replicates by the runs that the recorder has stored."""
        case = self.case
        precision = self._precision
        runs = self._recorder.runs(case)

        def combine(runs: Runs) -> dict[str, float]:
            return summarise(
                runs, None, case.target, case.ceiling, averages_inverses=case.averages_inverses
            )

        if self._planned is None:
            self.pilots, self._planned = precision.plan(self._recorder.pilots(case), combine)
        if self._planned is None:
            # One replicate stays pending, so that the case does not look finished to a reader.
            self.replicates = max(precision.count_stored(runs), self._first_unfinished() + 1)
            self.replicates = min(self.replicates, precision.max_replicates)
            self.deferred = self.replicates - int(self._is_finished()[: self.replicates].sum())
        else:
            self.replicates = precision.replicates(runs, self._planned, combine)
            self.deferred = 0

    def take_work(self) -> tuple[Case, list[int]]:
        """Return the case with those of its unfinished runs that have not been handed out."""
        if self._planned is not None:
            start = self._taken_replicates
            self._taken_replicates = self.replicates
            return self._recorder.unfinished(self.case, range(start, self.replicates))
        status = self._recorder.pilots(self.case)["status"]
        start = self._taken_pilots
        self._taken_pilots = self.pilots
        left = [index for index in range(start, self.pilots) if status[index] not in FINISHED]
        if not left and self.deferred and not self._has_reported_failure:
            # Every pilot has run and there is no plan, so one has failed. The others are no fair
            # sample. The failure is stored as a replicate's, which is where users look for it.
            self._has_reported_failure = True
            self.deferred -= 1
            message = f"A pilot failed: {self._recorder.pilot_failure(self.case)}"
            return replace(self.case, failure=message), [self._first_unfinished()]
        return self.case, [pilot_replicate(index) for index in left]

    def _is_finished(self) -> NDArray[np.bool_]:
        """Return, for each replicate that the store has room for, whether it has finished."""
        return np.isin(self._recorder.runs(self.case)["status"], FINISHED)

    def _first_unfinished(self) -> int:
        """Return the index of the first unfinished replicate, which may be past the store's end."""
        return int(np.append(self._is_finished(), False).argmin())
