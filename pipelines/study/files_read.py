"""The files that a study's code read, as a store records them, and whether they have changed.

A store names each by its path from the study's folder, so that the two can be moved together. A
file with a known digest is the same file under any name, as after an install elsewhere.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pipelines.study.plan import Plan
from pipelines.worker.work import Outcome
from rarecore.core.file_reads import CHANGED, WRITTEN, absolute, digest_of, merge
from rarecore.util.errors import StoppedError

# The attributes that hold the digests: of what imports and builders read, and of what runs did
AT_START = "files_read"
IN_RUNS = "files_read_in_runs"
# A simulator may leave a file for each call. More than this many would swell the store's metadata.
_MAX_FILES_IN_RUNS = 1000


def files_of(plan: Plan) -> dict[str, str]:
    """Return the digest of each file that the plan's imports and builders have read, by name."""
    files: dict[str, str] = {}
    for read in plan.files_by_point.values():
        merge(files, read)
    for _, home, _ in plan.method_code():
        merge(files, home.expected.digests if home.expected else {})
    return by_name(plan, files)


def changes(
    plan: Plan, stored: Mapping[str, Any], had_runs: Iterable[Mapping[str, str]], has_all: bool
) -> Iterator[str]:
    """Yield a sentence for each file that is not as it was for the stored runs.

    Args:
        plan: The study.
        stored: The store's attributes.
        had_runs: The files that the plan reads for the points and methods that have stored runs.
        has_all: Whether the plan has every point of the store.
    """
    now = files_of(plan)
    at_start = stored.get(AT_START, {})
    old = dict(at_start)
    merge(old, stored.get(IN_RUNS, {}))
    known_before = set(old.values())
    known_now = set(now.values())
    for name, digest in old.items():
        if digest == WRITTEN or (name not in now and digest in known_now):
            continue
        current = now.get(name) or digest_of(Path(absolute(plan.study.path.parent / name)))
        if current not in (None, WRITTEN, digest):
            yield f"{name}, which the model reads, has changed"
        elif current is None and has_all and name in at_start:
            yield f"{name}, which the model read, has gone"
    files = {path: digest for read in had_runs for path, digest in read.items()}
    for name, digest in by_name(plan, files).items():
        if name not in old and digest != WRITTEN and digest not in known_before:
            yield f"the model now reads {name}, which it did not"


def after_runs(
    plan: Plan, stored: Mapping[str, Any], outcomes: Iterable[Outcome], written: set[str]
) -> dict[str, Any]:
    """Return the attributes that must change before these outcomes are stored, if any.

    Args:
        plan: The study.
        stored: The store's attributes.
        outcomes: Those that are about to be stored.
        written: The files that earlier outcomes wrote, to which this adds. A store leaves them out,
            since the names of logs and scratch files change from one process to the next.

    Raises:
        StoppedError: If a run has read a file that is not as it was for the other runs.
    """
    before = stored.get(IN_RUNS, {})
    files = dict(before)
    for outcome in outcomes:
        for name, digest in by_name(plan, outcome.files_read).items():
            earlier = files.get(name) or stored.get(AT_START, {}).get(name)
            if not earlier and (digest == WRITTEN or name in written):
                written.add(name)
                continue
            if digest == CHANGED and name not in files:
                # No run has found it at rest, so a program of the model's writes it.
                digest = WRITTEN
            if digest != WRITTEN and earlier not in (None, WRITTEN, digest):
                raise StoppedError(
                    f"{name}, which the model reads, has changed since the other runs, or differs "
                    "between workers. No run that read the change is stored. Restore the file, or "
                    "choose another --out."
                )
            if name in files or len(files) < _MAX_FILES_IN_RUNS:
                merge(files, {name: WRITTEN if earlier == WRITTEN else digest})
    return {} if files == before else {IN_RUNS: files}


def by_name(plan: Plan, files: Mapping[str, str]) -> dict[str, str]:
    """Return digests by their files' names in a store, in place of their absolute paths."""
    return {plan.name_of(path): digest for path, digest in sorted(files.items())}
