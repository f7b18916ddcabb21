"""The driver's side of the journal: answer the runs' requests from the store, and write to it.

Calls are filed under their model and their run. So those of an edited model are never reused,
even in a store that was replaced because it had no result yet.
"""

import hashlib
import json
import logging
import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pipelines.results.placement import Placement
from pipelines.results.records import MAX_MESSAGE_LENGTH
from pipelines.study import files_read, masking
from pipelines.study.plan import Plan
from pipelines.worker.journal import Keep, Recall
from pipelines.worker.work import Case, Outcome
from rarecore.core.file_reads import WRITTEN, absolute, digest_of, merge
from rarecore.core.journal.calls import Call
from rarecore.util.errors import StoppedError
from storage.credentials import redacted
from storage.journal import Segment, Segments
from storage.location import Location

_THREADS = 8  # Tuned: with one, each worker would wait for the others' writes to a URL.
# Tuned: a run's segments are merged once there are this many, or a store would hold a file for
# each call. The limit grows with the run, so that merging stays a small part of the writing.
_MIN_SEGMENTS_TO_MERGE = 200
_CALLS_PER_SEGMENT_TO_MERGE = 200


@dataclass
class _Kept:
    """What the journal holds of one run, or of the check at one point.

    Attributes:
        name: What its segments' names begin with.
        header: A segment that says whose calls they are.
        calls: The calls, each once, or None until they are read from the store.
        files: The digests of the files that they read, by their names in the store.
        segments: The names of the segments that hold them.
        lock: Guards the last three.
    """

    name: str
    header: Segment
    calls: dict[Any, Call] | None = None
    files: dict[str, str] = field(default_factory=dict)
    segments: set[str] = field(default_factory=set)
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def inputs(self) -> dict[str, str]:
        """Its files, without those that the model writes."""
        return {name: digest for name, digest in self.files.items() if digest != WRITTEN}


class StoreJournal:
    """The journal of a study's store, whose lock this process must hold. Close it at the end."""

    def __init__(self, plan: Plan, placement: Placement, out: Location) -> None:
        self._plan = plan
        self._out = out
        simulated = [case for case in plan.cases if case.is_simulator]
        self._cases = {placement.cell(case.cell): case for case in simulated}
        self._model = (plan.resolved["model"], plan.model.fingerprints)
        self._masked = masking.digests({"model": plan.unmasked["model"]}) if simulated else {}
        with out.failing_as(StoppedError, "read", "Fix that."):
            self._segments = Segments(out)
        self._kept: dict[Any, _Kept] = {}
        self._threads = ThreadPoolExecutor(_THREADS)
        self._error: BaseException | None = None

    def ask(self, request: Recall | Keep) -> Future[Any]:
        """Return the future of the answer to a request. Any thread may call it."""
        answer: Future[Any] = Future()

        def serve() -> None:
            if isinstance(request, Recall):
                answer.set_result(self._recall(request))
            else:
                self._keep(request)
                answer.set_result(None)

        self._submit(serve)
        return answer

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """Merge the segments of the runs that have ended. Call it often, even with no outcome.

        Raises:
            StoppedError: If the store has failed.
        """
        for outcome in outcomes:
            if outcome.has_ended and (kept := self._kept.pop(outcome.cell, None)):
                self._submit(self._merge, kept)
        if self._error:
            raise self._error

    def close(self) -> None:
        """Finish the writes that are under way, and merge the segments of all the other runs."""
        for kept in list(self._kept.values()):
            self._submit(self._merge, kept)
        self._threads.shutdown()

    def _submit(self, function: Any, *arguments: Any) -> None:
        """Have a thread call a function, and note its failure for `add`."""

        def guarded() -> None:
            try:
                fix = "Free some space, or fix the access."
                with self._out.failing_as(StoppedError, "keep the calls in", fix):
                    function(*arguments)
            except BaseException as error:
                self._error = self._error or error

        try:
            self._threads.submit(guarded)
        except RuntimeError:  # It is closed, and the request is from work that has been cancelled.
            return

    def _recall(self, request: Recall) -> tuple[list[Call], dict[str, str]]:
        """Return the calls that a request asks for, and the files that they read."""
        kept = self._open(request.cell, request.is_check)
        with kept.lock:
            all_calls = self._calls(kept).values()
            calls = [call for call in all_calls if request.first <= call.order <= request.last]
            files = kept.inputs
        return calls, {self._path(name): digest for name, digest in files.items() if calls}

    def _keep(self, request: Keep) -> None:
        """Write a request's calls as a segment."""
        kept = self._open(request.cell, request.calls[0].check is not None)
        calls = list(map(_without_credentials, request.calls))
        files = files_read.by_name(self._plan, request.files)
        with kept.lock:
            self._calls(kept)  # Reads the stored segments, if that is yet to be done
            if _differing(kept.files, files):  # An edit: the earlier calls are another model's.
                kept.calls = {}
                kept.files = {}
                kept.segments = set()
            merge(kept.files, files)
            # Each segment names all the inputs, since the model may have read them only once.
            files |= kept.inputs
            into = kept.segments
        name = self._segments.write(kept.name, replace(kept.header, files=files, calls=calls))
        with kept.lock:
            if into is kept.segments:  # No other thread has seen an edit meanwhile.
                self._calls(kept).update({_identify(call): call for call in calls})
                kept.segments.add(name)
            n_calls = len(self._calls(kept))
        if len(kept.segments) > max(n_calls // _CALLS_PER_SEGMENT_TO_MERGE, _MIN_SEGMENTS_TO_MERGE):
            self._merge(kept)

    def _merge(self, kept: _Kept) -> None:
        """Replace a run's segments by one. That is written first, so a crash loses nothing."""
        with kept.lock:
            if len(kept.segments) < 2:
                return
            calls = [call for _, call in sorted(self._calls(kept).items())]
            files = kept.inputs
            name = self._segments.write(kept.name, replace(kept.header, files=files, calls=calls))
            self._segments.remove(kept.name, kept.segments - {name})
            kept.segments.clear()
            kept.segments.add(name)

    def _open(self, cell: tuple[int, ...], is_check: bool) -> _Kept:
        """Return what is kept of a run, or of the check that all the runs at its point share."""
        key = ("check", cell[1:-1]) if is_check else cell
        if kept := self._kept.get(key):
            return kept
        case = self._cases[cell[:-1]]
        model = self._model_digest(case)
        replicate = None if is_check else cell[-1]
        name = _digest([model, None if is_check else case.key, replicate])
        header = Segment(model, "" if is_check else case.title, replicate, {}, ())
        return self._kept.setdefault(key, _Kept(name, header))

    def _model_digest(self, case: Case) -> str:
        """Return a digest of the model's code and arguments, and of what its builder read."""
        _, point = json.loads(case.key)
        swept = {name: value for name, value in point.items() if name.startswith("model.")}
        read = sorted(set(self._plan.files_by_point[case.cell[1:]].values()) - {WRITTEN})
        return _digest([self._model, self._masked, swept, read])

    def _calls(self, kept: _Kept) -> dict[Any, Call]:
        """Return a run's calls, and first read them if need be. The caller holds its lock.

        A segment whose calls read a file that has changed since is left as it is, and not used.
        """
        if kept.calls is not None:
            return kept.calls
        segments = self._segments.read(kept.name)
        files: dict[str, str] = {}
        for segment in segments.values():
            merge(files, segment.files)
        now = {n: d if d == WRITTEN else digest_of(Path(self._path(n))) for n, d in files.items()}
        kept.calls = {}
        changed = set()
        for name, segment in segments.items():
            if differing := _differing(segment.files, now):
                changed |= differing
                continue
            calls = (Call(score, tuple(point), *rest) for score, point, *rest in segment.calls)
            kept.calls |= {_identify(call): call for call in calls}
            merge(kept.files, segment.files)
            kept.segments.add(name)
        if changed and kept.header.case:
            logging.getLogger("rarecore").warning(
                f"Some calls of {kept.header.case} are made again: {min(changed)}, which they "
                "read, has changed or is not on the driver's machine."
            )
        return kept.calls

    def _path(self, name: str) -> str:
        """Return the absolute path of a file that the store names."""
        return absolute(self._plan.study.path.parent / name)


def _without_credentials(call: Call) -> Call:
    """Return the call with the message of its failure, if any, masked and cut short."""
    if not call.failure:
        return call
    return call._replace(failure=redacted(call.failure)[:MAX_MESSAGE_LENGTH])


def _identify(call: Call) -> tuple[Any, ...]:
    """Return what tells a call from a run's others, and orders them."""
    return call.order, call.score, call.point, call.check or 0, bool(call.failure)


def _differing(one: Mapping[str, Any], other: Mapping[str, Any]) -> set[str]:
    """Return the files whose digests differ, apart from those that the model writes."""
    shared = one.keys() & other.keys()
    return {n for n in shared if one[n] != other[n] and WRITTEN not in (one[n], other[n])}


def _digest(value: Any) -> str:
    """Return a digest of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]
