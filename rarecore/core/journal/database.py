"""Open a journal's SQLite file, and read and write its calls.

SQLite commits each call whole or not at all, and lets several processes share the file. It has no
checksums, so each call has its own: a copy that was cut short could otherwise give a wrong value.
"""

import contextlib
import json
import math
import secrets
import shutil
import sqlite3
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rarecore.core.journal.calls import Call
from rarecore.util.errors import InputError

_APPLICATION_ID = 0x72617265  # The letters "rare", by which a file is known as a journal
_VERSION = 1
_LOCK_SECONDS = 600.0  # The longest wait for another process, which holds the lock for one commit
_HEADER = b"SQLite format 3\0"
_APPLICATION_ID_BYTES = slice(68, 72)  # Its place in the file, by SQLite's format
_TABLES = {
    "calls": "score, input, check_number, call_number, value, failure, generators, checksum",
    "model": "kind, name, digest, path, PRIMARY KEY (kind, name)",
    "seed": "seed",
}


def connect(path: Path) -> sqlite3.Connection:
    """Open a journal, or make one. A damaged one is rebuilt from what can be read of it.

    Raises:
        InputError: If the file is anything else. It is left alone.
    """
    if path.is_dir():
        raise InputError(f"The journal {path} is a folder. Name a file, such as {path}/calls.db.")
    path.parent.mkdir(parents=True, exist_ok=True)
    database = sqlite3.connect(path, timeout=_LOCK_SECONDS, isolation_level=None)
    try:
        try:
            _prepare(database, path)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise
            _rebuild(database, path)
    except BaseException:
        database.close()
        raise
    return database


@contextlib.contextmanager
def transaction(database: sqlite3.Connection, waits_for_disk: bool = True) -> Iterator[None]:
    """Hold the file's lock within the block, and commit all its changes or none."""
    database.execute(f"PRAGMA synchronous = {'FULL' if waits_for_disk else 'OFF'}")
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield


def add_call(database: sqlite3.Connection, call: Call) -> None:
    """Add a call to the table "calls"."""
    value: str | float | None
    if isinstance(call.value, tuple):
        value = json.dumps(call.value)
    else:
        value = None if math.isnan(call.value) else call.value
    failure = call.failure.encode(errors="replace").decode()
    point = json.dumps(call.point)
    row = (call.score, point, call.check, call.order, value, failure, call.generators)
    _insert(database, "calls", (*row, _checksum(row)))


def read_calls(database: sqlite3.Connection) -> Iterator[Call]:
    """Yield the calls that match their checksums."""
    for *row, checksum in database.execute("SELECT * FROM calls"):
        if checksum == _checksum(row):
            score, point, check, order, value, *texts = row
            value = math.nan if value is None else value
            value = tuple(json.loads(value)) if isinstance(value, str) else value
            yield Call(score, tuple(json.loads(point)), check, order, value, *texts)


def _checksum(row: Any) -> int:
    """Return the CRC-32 of a row."""
    return zlib.crc32(ascii(list(row)).encode())


def _insert(database: sqlite3.Connection, table: str, row: Any) -> None:
    """Add a row to a table."""
    database.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def _prepare(database: sqlite3.Connection, path: Path) -> None:
    """Give an empty file the tables of a journal, or check that the file is a sound one."""
    database.text_factory = lambda data: data.decode(errors="replace")
    with transaction(database):
        if not path.stat().st_size:
            _create_tables(database)
        if database.execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise _no_journal(path)
        if database.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
            raise InputError(f"The journal {path} is of a later release. Upgrade rarecore.")
        is_sound = database.execute("PRAGMA quick_check").fetchone() == ("ok",)
    if not is_sound:
        _rebuild(database, path)


def _create_tables(database: sqlite3.Connection) -> None:
    """Make a new journal, with a seed for the runs that have none."""
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {_VERSION}")
    for name, columns in _TABLES.items():
        database.execute(f"CREATE TABLE {name} ({columns})")
    _insert(database, "seed", [secrets.randbits(63)])


def _rebuild(database: sqlite3.Connection, path: Path) -> None:
    """Replace a damaged journal's content by the rows that can be read, and keep a copy of it."""
    with path.open("rb") as file:
        header = file.read(100)
    application_id = int.from_bytes(header[_APPLICATION_ID_BYTES])
    if not header.startswith(_HEADER) or application_id != _APPLICATION_ID:
        raise _no_journal(path)
    database.execute("PRAGMA writable_schema = ON")  # It lets SQLite read a file that is too short.
    try:
        # Without these, nothing would say whose calls they are.
        model = database.execute("SELECT * FROM model").fetchall()
        [seed] = database.execute("SELECT * FROM seed").fetchall()
        is_known = bool(model) and all(kind in ("file", "value") for kind, *_ in model)
    except (sqlite3.DatabaseError, ValueError):
        is_known = False
    if not is_known:
        raise InputError(
            f"The journal {path} is damaged beyond repair. Restore it from a backup, or name "
            "another file."
        )
    calls = []
    with contextlib.suppress(sqlite3.DatabaseError):
        for call in read_calls(database):
            calls.append(call)
    copy = shutil.copyfile(path, f"{path}.damaged")
    with contextlib.closing(sqlite3.connect(":memory:")) as sound:
        _create_tables(sound)
        sound.execute("UPDATE seed SET seed = ?", seed)
        for row in model:
            _insert(sound, "model", row)
        for call in calls:
            add_call(sound, call)
        sound.commit()
        sound.backup(database)
    warnings.warn(
        f"rarecore: The journal {path} was damaged. {len(calls):,} calls could be read, and any "
        f"others are made again. The damaged file is now {copy}.",
        stacklevel=2,
    )


def _no_journal(path: Path) -> InputError:
    """Return the error for a file that something else has written."""
    return InputError(
        f"{path} is not a rarecore journal, and has been left alone. Give journal a new file, or "
        "one that an earlier run wrote."
    )
