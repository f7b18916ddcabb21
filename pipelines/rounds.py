"""Say what to run next, by what the store holds."""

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
from pipelines.worker.jobs import Case, pilot_replicate
from storage.schema import FINISHED


class Round(NamedTuple):
    """Runs that do not depend on each other, and the study's progress before them."""

    work: Work
    ended: int
    total: int


def fixed_round(recorder: Recorder, replicates: int) -> Round:
    recorder.allot({case.cell: replicates for case in recorder.cases})
    work = [recorder.unfinished(case, range(replicates)) for case in recorder.cases]
    return _round(work, len(recorder.cases) * replicates)


def precise_rounds(recorder: Recorder, precision: Precision) -> Iterator[Round]:
    """Each follows from the outcomes of the last. The final one has no work."""
    tracks = active = [_Track(case, recorder, precision) for case in recorder.cases]
    while active:
        recorder.flush()
        for track in active:
            track.decide()
        numbers = {track.case.cell: track.replicates for track in active}
        recorder.allot(numbers, max(track.pilots for track in active))
        work = [track.take() for track in active]
        active = [track for track, (_, left) in zip(active, work, strict=True) if left]
        total = sum(track.pilots + track.replicates for track in tracks)
        yield _round(work, total, sum(track.unplanned for track in active))


def _round(work: Work, total: int, later: int = 0) -> Round:
    work = [(case, replicates) for case, replicates in work if replicates]
    return Round(work, total - later - sum(len(replicates) for _, replicates in work), total)


class _Track:
    """One case on its way to a precision. Each run is handed out once, even if it fails.

    Attributes:
        unplanned: Replicates that stand pending while the pilots run, and wait for them.
    """

    def __init__(self, case: Case, recorder: Recorder, precision: Precision) -> None:
        self.case, self._recorder, self._precision = case, recorder, precision
        self.pilots = self.replicates = self.unplanned = 0
        self._taken_pilots = self._taken_replicates = 0
        self._has_failed = False
        self._planned: int | None = 1 if case.gives_bounds else None

    def decide(self) -> None:
        case, precision = self.case, self._precision
        runs = self._recorder.runs(case)

        def combine(runs: Runs) -> dict[str, float]:
            return summarise(runs, None, case.target, case.ceiling)

        if self._planned is None:
            self.pilots, self._planned = precision.plan(self._recorder.pilots(case), combine)
        if self._planned is None:  # One stands pending, so that the case does not look finished.
            self.replicates = max(precision.held(runs), self._first_unfinished() + 1)
            self.replicates = min(self.replicates, precision.max_replicates)
            self.unplanned = self.replicates - int(self._finished()[: self.replicates].sum())
        else:
            self.replicates = precision.replicates(runs, self._planned, combine)
            self.unplanned = 0

    def take(self) -> tuple[Case, list[int]]:
        if self._planned is not None:
            start, self._taken_replicates = self._taken_replicates, self.replicates
            return self._recorder.unfinished(self.case, range(start, self.replicates))
        status = self._recorder.pilots(self.case)["status"]
        start, self._taken_pilots = self._taken_pilots, self.pilots
        left = [index for index in range(start, self.pilots) if status[index] not in FINISHED]
        if not left and self.unplanned and not self._has_failed:
            # The pilots that survive are no fair sample. The failure goes where users look for it.
            self._has_failed, self.unplanned = True, self.unplanned - 1
            message = f"A pilot failed: {self._recorder.pilot_failure(self.case)}"
            return replace(self.case, failure=message), [self._first_unfinished()]
        return self.case, [pilot_replicate(index) for index in left]

    def _finished(self) -> NDArray[np.bool_]:
        return np.isin(self._recorder.runs(self.case)["status"], FINISHED)

    def _first_unfinished(self) -> int:
        return int(np.append(self._finished(), False).argmin())
