"""The files that go into a call's folder: templates that are filled in, and copies of others."""

import codecs
import hashlib
import os
import shutil
import stat
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from rarecore.programs.templates import Template
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError
from rarecore.util.textfiles import read_bytes, read_text

# With this, bytes in any code page come back as they were, and a deck's columns stay in place.
_ENCODING = ("utf-8", "surrogateescape")
# Tuned: a mesh may be part of a deck, but a larger template would fill the memory.
_MAX_TEMPLATE_BYTES = 1_000_000_000


@dataclass(frozen=True)
class Copy:
    """A file or a folder of which each call gets a copy.

    Attributes:
        name: Its path within the call's folder.
        digest: The SHA-256 of a file's content, or None for a folder.
        source: The original, whose place may differ between machines.
    """

    name: str
    digest: str | None
    source: Path = field(compare=False, repr=False)

    def write(self, folder: Path) -> None:
        """Make the copy, or raise `InputError` if the original has changed."""
        path = folder / self.name
        (path.parent if self.digest else path).mkdir(parents=True, exist_ok=True)
        if not self.digest:
            return
        if self.source.is_file():
            shutil.copyfile(self.source, path)
            path.chmod(self.source.stat().st_mode | stat.S_IWUSR)
        if not path.exists() or digest_of(path) != self.digest:
            raise InputError(
                f"{self.source} has changed or gone since the Program was made. Restore it, or "
                "make the Program again."
            )


def digest_of(path: Path) -> str:
    """Return the SHA-256 of a file, or raise `InputError` if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def check_name(option: str, name: object) -> str:
    """Return a path within the call's folder, or raise `InputError` if it would lead out of it."""
    path = PurePath(name) if isinstance(name, str | PurePath) and name != "" else None
    if path is None or path.anchor or ".." in path.parts:
        raise InputError(
            f'{option} must name a file within the call\'s own folder, such as "beam.txt", not '
            f"{name!r}. Calls that run side by side would share any other."
        )
    return path.as_posix()


def read_templates(given: Any) -> tuple[dict[str, Template], dict[Path, str]]:
    """Return the template for each name in the call's folder, and the name for each file read."""
    templates = {}
    names = {}
    for name, source in _by_name("templates", given).items():
        is_text = isinstance(given, Mapping) and isinstance(source, str) and "{" in source
        text = str(source) if is_text else _read_template(Path(source))
        templates[name] = Template.parse(f"The template {name}", text)
        if not is_text:
            names[Path(source).absolute()] = name
    return templates, names


def write_template(template: Template, path: Path, x: Floats) -> None:
    """Write the template's text at one point."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(template.fill(x).encode(*_ENCODING))


def list_copies(given: Any) -> tuple[Copy, ...]:
    """Return a copy for each file and folder in the option `files`, and for all that those hold."""
    named = _by_name("files", given).items()
    return tuple(copy for name, path in named for copy in _copies(name, Path(path).absolute()))


def _copies(name: str, source: Path) -> list[Copy]:
    """Return the copies for one file, or for a folder and all that it holds."""
    if source.is_file():
        return [Copy(name, digest_of(source), source)]
    if not source.is_dir():
        raise InputError(f"files has {source}, which is no file or folder. Check the path.")
    copies = [Copy(name, None, source)]
    for path in sorted(source.iterdir()):
        copies += _copies(PurePath(name, path.name).as_posix(), path)
    return copies


def _by_name(option: str, given: Any) -> dict[str, str | os.PathLike[str]]:
    """Return one path, a list of them or a dict, as a dict by the names in the call's folder."""
    is_named = isinstance(given, Mapping)
    sources = list(given.values()) if is_named else given
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        raise InputError(
            f"{option} must be a list of paths, or a dict of them by their names in the call's "
            f"folder, not {given!r:.80}."
        )
    if not is_named and any("{{" in str(source) for source in sources):
        raise InputError('A template\'s text needs a name, as in templates={"input.txt": text}.')
    names = list(given) if is_named else [Path(source).absolute().name for source in sources]
    names = [check_name(f"Each name in {option}", name) for name in names]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{option} has two files called {name}. Name them in a dict.")
    return dict(zip(names, sources, strict=True))


def _read_template(path: Path) -> str:
    """Return a file's text. Solvers read neither UTF-16 nor a byte-order mark, so those go."""
    data = read_bytes(path, "template", _MAX_TEMPLATE_BYTES)
    if b"\0" in data:
        return read_text(path, "template", _MAX_TEMPLATE_BYTES)
    return data.removeprefix(codecs.BOM_UTF8).decode(*_ENCODING)
