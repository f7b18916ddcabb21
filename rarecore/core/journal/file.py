"""The journal of `estimate`: a file that holds one model's calls, and refuses any other model."""

import collections
import contextlib
import functools
import os
import sqlite3
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rarecore.core.evaluator import Evaluator
from rarecore.core.file_reads import WRITTEN, absolute, digest_of
from rarecore.core.journal import database
from rarecore.core.journal.calls import Call, ReusingMap, watch_call
from rarecore.core.journal.identity import Identity
from rarecore.core.run import Map
from rarecore.util.errors import InputError, RarecoreError, StoppedError
from rarecore.util.streams import Stream

# The kinds of row in the table "model"
_VALUE = "value"
_FILE = "file"
_MAX_NAMED_CHANGES = 3  # In one message
# Tuned: the commit of a call this long waits for the disk, and so outlasts a power cut. That takes
# up to 15 ms, which would be much of a quicker call's time. Any commit outlasts a killed process.
_SECONDS_TO_SYNCHRONISE = 0.1

# How many runs without a seed this process has finished, by their journal and their question
_n_unseeded: collections.Counter[Hashable] = collections.Counter()


class JournalFile:
    """An open journal, which is known to be of these functions. Close it after the run.

    Raises:
        InputError: If the file cannot be opened, is no journal, or has another model's calls.
    """

    def __init__(self, path: str | os.PathLike[str], functions: Sequence[Evaluator]) -> None:
        if not isinstance(path, str | os.PathLike) or "://" in str(path) or not str(path):
            raise InputError(
                f"journal must be the path of a file, such as 'calls.db', not {path!r}."
            )
        self._path = Path(absolute(Path(path).expanduser()))
        self._functions: dict[str, Any] = {each.role: each.function for each in functions}
        self._functions["the list of functions"] = " ".join(self._functions)
        self._identity = Identity(self._functions)
        self._files: dict[str, str] = {}  # Those that this run has recorded
        self._has_called = False
        self._is_new = False  # Whether it had no call of this model
        with self._failing_as(InputError, "open", "Fix that, or name another file."):
            self._database = database.connect(self._path)
            try:
                with database.transaction(self._database):
                    self._claim()
                    self._calls = list(database.read_calls(self._database))
                    [self._seed] = self._database.execute("SELECT seed FROM seed").fetchone()
            except BaseException:
                self._database.close()
                raise

    def map(self, problem: Any) -> Map:
        """Return the map that reuses the journal's calls, and makes and keeps the others."""

        def call_and_keep(function: Callable[[Any, Any], Any], batches: Sequence[Any]) -> list[Any]:
            make = functools.partial(function, problem)
            return [self._call(make, call, problem.allow_failures) for call in batches]

        return ReusingMap(call_and_keep, lambda _: self._calls, problem.allow_failures)

    @contextlib.contextmanager
    def unseeded_stream(self, question: Hashable) -> Iterator[Stream]:
        """Yield the random numbers of a run without a seed, which come from the journal's own.

        A run that is resumed gets the same again. One that this process repeats after it has
        finished gets others, so that a loop still gives independent replicates.
        """
        key = self._seed, question
        yield Stream.from_seed(self._seed).child(_n_unseeded[key])
        _n_unseeded[key] += 1

    def close(self) -> None:
        """Note what the calls have changed, and close the file."""
        with (
            contextlib.closing(self._database),
            contextlib.suppress(sqlite3.Error),  # It would hide the run's result, or its error.
            database.transaction(self._database),
        ):
            self._set_aside(Identity(self._functions))

    def _claim(self) -> None:
        """Record the model in a journal that has none, or check it against the recorded one."""
        rows = self._database.execute("SELECT kind, name, digest, path FROM model").fetchall()
        changed = []
        for kind, name, digest, path in rows:
            if kind == _FILE:  # A copy of the journal's folder has its own copies of the files.
                now = digest_of(self._path.parent / name) or digest_of(Path(path))
            else:
                now = self._identity.parts.get(name)
            if digest != WRITTEN and now not in (None, digest):
                changed.append(f"the file {name}" if kind == _FILE else name)
        has_calls = self._database.execute("SELECT 1 FROM calls").fetchone()
        if changed and has_calls:
            raise InputError(
                f"The journal {self._path} holds the calls of another model, and has been left "
                f"alone. What has changed: {'; '.join(changed[:_MAX_NAMED_CHANGES])}. Name another "
                "file. Or, if the change cannot alter a value that it holds, give it the SQL "
                "command DELETE FROM model, after which it accepts the next model."
            )
        if changed or not rows:
            self._database.execute("DELETE FROM model")
            self._record(_VALUE, self._identity.parts)
            self._record(_FILE, self._identity.files)
        self._is_new = bool(changed or not rows or not has_calls)

    def _call(self, make: Callable[[Call], Call], call: Call, allow_failures: bool) -> Call:
        """Make a call, and commit it with what it shows of the model."""
        started = time.monotonic()
        call, files = watch_call(make, call)
        is_costly = time.monotonic() - started >= _SECONDS_TO_SYNCHRONISE
        fix = "Free some space, or fix the access, and run it again. The earlier calls are kept."
        with (
            self._failing_as(StoppedError, "write to", fix),
            database.transaction(self._database, waits_for_disk=is_costly or not self._has_called),
        ):
            if not self._has_called:  # At once, since a killed run does not reach `close`.
                now = Identity(self._functions)
                self._set_aside(now)
                if self._is_new:
                    outputs = _changed(self._identity.files, now.files)
                    self._record(_FILE, dict.fromkeys(outputs, WRITTEN))
            self._record(_FILE, dict(files.items() - self._files.items()))
            if allow_failures or not call.failure:
                database.add_call(self._database, call)
        self._files.update(files)
        self._has_called = True
        return call

    def _set_aside(self, now: Identity) -> None:
        """Stop comparing the parts that the calls have changed, such as a counter or a cache."""
        self._record(_VALUE, dict.fromkeys(_changed(self._identity.parts, now.parts), WRITTEN))

    def _record(self, kind: str, digests: Mapping[str, str]) -> None:
        """Add digests to the table "model". The first of each stays, unless the model writes it."""
        for key, digest in digests.items():
            name = key
            with contextlib.suppress(ValueError):  # On Windows, it may be on another drive.
                name = os.path.relpath(key, self._path.parent) if kind == _FILE else key
            conflict = "REPLACE" if digest == WRITTEN else "IGNORE"
            row = (kind, name, digest, key if kind == _FILE else None)
            self._database.execute(f"INSERT OR {conflict} INTO model VALUES (?, ?, ?, ?)", row)

    @contextlib.contextmanager
    def _failing_as(self, kind: type[RarecoreError], verb: str, fix: str) -> Iterator[None]:
        """Turn a failure of the file into an error of that kind."""
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:  # The last is from damage.
            raise kind(f"Cannot {verb} the journal {self._path}: {error}. {fix}") from None


def _changed(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    """Return the names whose digests are no longer what they were."""
    return [name for name, digest in before.items() if after.get(name) != digest]
