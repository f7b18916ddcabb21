"""Decide what follows when a worker is lost or a run is abandoned.

Neither shows which run is at fault, since runs share tasks and processes, and workers are lost for
other reasons too. So the work is done again *in quarantine*, where each run has a subprocess to
itself, and `worker/isolation.py` fails the one that crashes, hangs or needs too much memory.
"""

import collections
from collections.abc import Iterable
from dataclasses import replace

from pipelines.cluster.backlog import Backlog

# Tuned: a case is quarantined once this many workers have been lost with it. With 1, a worker that
# leaves would slow down the sound cases that it had. With more, a crash would cost more workers.
_LOST_WORKERS_TO_QUARANTINE = 2
# Tuned: a simulator's method stays outside the subprocess, and may be at fault itself. So a run in
# quarantine fails at this many faults in a row. With fewer, a sound run could fail on a cluster
# whose workers often leave.
_FAULTS_TO_FAIL = 12
_STALL_WEIGHT = 6  # A stall counts as this many faults, since each takes the whole timeout.


class Quarantine:
    """Which of a study's cases run in subprocesses. It lasts over the study's rounds.

    Attributes:
        holds_all: Whether they all do.
    """

    def __init__(self) -> None:
        self.holds_all = False
        self._cells: set[tuple[int, ...]] = set()
        self._lost_workers: dict[tuple[int, ...], set[str]] = collections.defaultdict(set)
        self._faults: collections.Counter[tuple[int, ...]] = collections.Counter()

    def apply(self, backlogs: Iterable[Backlog]) -> None:
        """Give each backlog that is in quarantine a case that says so."""
        for backlog in backlogs:
            is_held = self.holds_all or backlog.case.cell in self._cells
            if is_held and not backlog.case.is_quarantined:
                backlog.case = replace(backlog.case, is_quarantined=True)
                backlog.cache.precompute_task = None  # Dask could run it again outside quarantine.

    def note_loss(self, backlog: Backlog, worker: str | None) -> None:
        """Note that a case had a task on a worker that was lost, or with None on several."""
        cell = backlog.case.cell
        self._lost_workers[cell].add(worker or "")
        if worker is None or len(self._lost_workers[cell]) >= _LOST_WORKERS_TO_QUARANTINE:
            self._cells.add(cell)
            self.apply([backlog])

    def blame(self, cell: tuple[int, ...], is_stall: bool) -> bool:
        """Count a fault against a run in quarantine, and return whether it has had too many."""
        self._faults[cell] += _STALL_WEIGHT if is_stall else 1
        return self._faults[cell] >= _FAULTS_TO_FAIL

    def note_progress(self, cell: tuple[int, ...]) -> None:
        """Forget the faults of a run that has returned an outcome."""
        self._faults.pop(cell, None)
