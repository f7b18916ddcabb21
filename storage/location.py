"""Where a store is: a folder, or an fsspec URL."""

import asyncio
import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

import fsspec
from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore

from rarecore.util.errors import InputError, RarecoreError
from storage.credentials import redacted, refuse_credentials

PARTIAL = ".partial"  # Ends the name of a file that is still being written
_FRESH = {"use_listings_cache": False}
# If it may split a read, s3fs first asks for the size: two or three requests for each small file.
_WHOLE = {"max_concurrency": 1}


class Location:
    """Its files go by their names within it, with slashes.

    Attributes:
        given: As the user wrote it: a `Path` for a folder, and a text for a URL.
        folder: Its absolute path, if it is on this machine.
    """

    def __init__(self, place: str | os.PathLike[str]) -> None:
        text = os.fspath(place)
        squeezed = re.match(r"(\w\w+):/(?!/)", text)  # As Path leaves a URL
        if squeezed and squeezed[1] in fsspec.available_protocols():
            text = text.replace(":/", ":///" if squeezed[1] == "file" else "://", 1)
        refuse_credentials(text)
        is_url = "://" in text
        self.given: Path | str = text.rstrip("/") if is_url else Path(text)
        is_s3 = text.startswith(("s3://", "s3a://"))
        self._options = _FRESH | _WHOLE if is_s3 else _FRESH
        try:
            url = text if is_url else "file://"
            self._files, self._root = fsspec.url_to_fs(url, **self._options)
        except Exception as error:
            fix = "Install rarecore's extra s3" if is_s3 else "Check the URL"
            raise InputError(redacted(f"{text} cannot be opened ({error}). {fix}.")) from None
        self.folder = None
        if "file" in self._files.protocol:
            self.folder = Path(self._root if is_url else text).expanduser().absolute()
            self._root = self.folder.as_posix()
        self._root = self._root.rstrip("/")

    def __str__(self) -> str:
        return str(self.given)

    def zarr_store(self, read_only: bool = False) -> Store:
        if self.folder:
            return _DurableStore(self.folder, read_only=read_only)
        return FsspecStore.from_url(str(self), storage_options=self._options, read_only=read_only)

    def names(self, folder: str = "") -> list[str]:
        """Of the files and folders directly in it."""
        path = self._path(folder)
        try:
            found = [name.rstrip("/") for name in self._files.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [name.rpartition("/")[2] for name in found if name != path]

    def is_file(self, name: str = "") -> bool:
        return self._files.isfile(self._path(name))

    def read(self, name: str) -> bytes | None:
        try:
            return self._files.cat_file(self._path(name))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, name: str, data: bytes) -> None:
        """A reader finds the old file or the new one, never a part."""
        if self.folder:
            _write_durably(self.folder / name, data)
        else:
            self._files.pipe_file(self._path(name), data)

    def files(self, folder: str = "") -> list[str]:
        """At any depth."""
        return [path[len(self._root) + 1 :] for path in self._files.find(self._path(folder))]

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._files.rm_file(self._path(name))

    def remove_folder(self, folder: str) -> None:
        """Zarr's outlines go last, so that a folder left half removed is still known as ours."""
        for name in sorted(self.files(folder), key=lambda n: (n.endswith(".json"), -len(n))):
            self.remove(name)
        for path, _, _ in os.walk(self.folder / folder, topdown=False) if self.folder else ():
            Path(path).rmdir()

    @contextlib.contextmanager
    def failing_as(self, kind: type[RarecoreError], verb: str, fix: str) -> Iterator[None]:
        """Each file system has errors of its own, and some of them quote credentials."""
        try:
            yield
        except RarecoreError:
            raise
        except Exception as error:
            cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
            raise kind(redacted(f"Cannot {verb} {self}: {cause.rstrip('.')}. {fix}")) from None

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}" if name else self._root


class _DurableStore(LocalStore):
    """Zarr's own leaves the order of writes to the system, which a power cut would show."""

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(_write_durably, self.root / key, value.to_bytes())


def _write_durably(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)
        raise
