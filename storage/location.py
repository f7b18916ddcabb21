"""Where a store is: a folder, or an fsspec URL."""

import asyncio
import contextlib
import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore

from rarecore.util.errors import InputError, RarecoreError
from storage.credentials import redacted, refuse_credentials

PARTIAL = ".partial"  # Ends the name of a file that is still being written
_CONCURRENT_REQUESTS = 16  # At a URL, one at a time would take a round trip for each file.
_NO_LISTING_CACHE = {"use_listings_cache": False}
# If it may split a read, s3fs first asks for the size: two or three requests for each small file.
_UNSPLIT_READS = {"max_concurrency": 1}
# fsspec's caches are passed over. A store's files change, and an old copy of its lock or its status
# would let in a second writer, or show a stale result.
_CACHES = re.compile(r"^(?:(?:filecache|simplecache|blockcache|cached)::)+")


class Location:
    """The place of a store. Its files are named relative to it, with slashes.

    Attributes:
        given: As the user wrote it: a `Path` for a folder, and a text for a URL.
        folder: Its absolute path, if it is on this machine.
    """

    def __init__(self, place: str | os.PathLike[str]) -> None:
        if not isinstance(place, str | os.PathLike):
            hint = " Give its attribute `store`." if hasattr(place, "store") else ""
            raise InputError(
                "A store or a report is named by a path or a URL, such as 'results.zarr', and not "
                f"by a value of the type {type(place).__name__}.{hint}"
            )
        text = os.fspath(place)
        squeezed = re.match(r"(\w\w+):/(?!/)", text)  # As Path leaves a URL
        if squeezed and squeezed[1] in fsspec.available_protocols():
            text = text.replace(":/", ":///" if squeezed[1] == "file" else "://", 1)
        refuse_credentials(text)
        is_url = "://" in text
        self.given: Path | str = text.rstrip("/") if is_url else Path(text)
        self._url = _CACHES.sub("", text) if is_url else "file://"
        is_s3 = self._url.startswith(("s3://", "s3a://"))
        self._options = _NO_LISTING_CACHE | _UNSPLIT_READS if is_s3 else _NO_LISTING_CACHE
        try:
            self._files, self._root = fsspec.url_to_fs(self._url, **self._options)
        except Exception as error:
            fix = "Install rarecore's extra s3" if is_s3 else "Check the URL"
            raise InputError(redacted(f"{text} cannot be opened ({error}). {fix}.")) from None
        self.folder = None
        if isinstance(self._files, LocalFileSystem):
            self.folder = Path(self._root if is_url else text).expanduser().absolute()
            self._root = self.folder.as_posix()
        self._root = self._root.rstrip("/")

    def __str__(self) -> str:
        return str(self.given)

    def zarr_store(self, read_only: bool = False) -> Store:
        """Return the place as Zarr opens it."""
        if self.folder:
            return _DurableStore(self.folder, read_only=read_only)
        url = self._url.rstrip("/")
        return FsspecStore.from_url(url, storage_options=self._options, read_only=read_only)

    def names(self, folder: str = "") -> list[str]:
        """Return the names of the files and folders directly in a folder."""
        path = self._path(folder)
        try:
            found = [name.rstrip("/") for name in self._files.ls(path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [name.rpartition("/")[2] for name in found if name != path]

    def ignores_case(self) -> bool:
        """Tell whether the place is on a disk that takes "T" and "t" for one name."""
        if not self.folder:
            return False
        existing = next(place for place in (self.folder, *self.folder.parents) if place.is_dir())
        with tempfile.NamedTemporaryFile(prefix=".a", suffix=PARTIAL, dir=existing) as probe:
            return (existing / Path(probe.name).name.upper()).exists()

    def is_file(self, name: str = "") -> bool:
        """Tell whether the name, or by default the place itself, is a file."""
        return self._files.isfile(self._path(name))

    def read(self, name: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        try:
            return self._files.cat_file(self._path(name))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_many(self, names: Sequence[str]) -> list[bytes | None]:
        """Return what `read` does for each of these files."""
        if self.folder:
            return list(map(self.read, names))
        with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as threads:
            return list(threads.map(self.read, names))

    def write(self, name: str, data: bytes) -> None:
        """Write a file atomically: a reader finds the old content or the new, never a part."""
        if self.folder:
            _write_durably(self.folder / name, data)
        else:
            self._files.pipe_file(self._path(name), data)

    def files(self, folder: str = "") -> list[str]:
        """Return the names of the files in a folder, at any depth."""
        return [path[len(self._root) + 1 :] for path in self._files.find(self._path(folder))]

    def sizes(self, folder: str = "") -> dict[str, int]:
        """Return the length of each file in a folder, at any depth, while files come and go."""
        if not self.folder:
            found = self._files.find(self._path(folder), detail=True)
            return {path[len(self._root) + 1 :]: info["size"] for path, info in found.items()}
        sizes = {}
        for parent, _, names in os.walk(self.folder / folder, followlinks=True):
            for path in map(Path(parent).joinpath, names):
                with contextlib.suppress(FileNotFoundError):
                    sizes[path.as_posix()[len(self._root) + 1 :]] = path.stat().st_size
        return sizes

    def remove(self, name: str) -> None:
        """Remove a file, if it exists."""
        with contextlib.suppress(FileNotFoundError):
            self._files.rm_file(self._path(name))

    def remove_folder(self, folder: str) -> None:
        """Remove a folder. Zarr's metadata goes last, so what is left is still known as ours."""
        for name in sorted(self.files(folder), key=lambda n: (n.endswith(".json"), -len(n))):
            self.remove(name)
        for path, _, _ in os.walk(self.folder / folder, topdown=False) if self.folder else ():
            Path(path).rmdir()

    @contextlib.contextmanager
    def failing_as(self, kind: type[RarecoreError], verb: str, fix: str) -> Iterator[None]:
        """Turn any failure into an error of that kind: "Cannot <verb> <place>: <cause>. <fix>".

        Each file system has errors of its own, and some of them quote credentials.
        """
        try:
            yield
        except RarecoreError:
            raise
        except Exception as error:
            cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
            raise kind(redacted(f"Cannot {verb} {self}: {cause.rstrip('.')}. {fix}")) from None

    def _path(self, name: str) -> str:
        """Return the name as the file system takes it."""
        return f"{self._root}/{name}" if name else self._root


class _DurableStore(LocalStore):
    """A local Zarr store whose writes reach the disk in order, even across a power cut."""

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread(_write_durably, self.root / key, value.to_bytes())


def _write_durably(path: Path, data: bytes) -> None:
    """Write to a partial file, force it to the disk, and then rename it."""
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
