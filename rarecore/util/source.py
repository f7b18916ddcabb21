"""The digest of a package's source, by which a process tells that the code has changed."""

import hashlib
import sys
from pathlib import Path


def package_folder(package: str) -> Path:
    """Return the root folder of an imported top-level package, such as "rarecore"."""
    return Path(sys.modules[package].__path__[0])


def source_digest(package: str) -> str:
    """Return the SHA-256 of the names and texts of a package's Python files, in every subfolder.

    It is the same for a checkout on Windows, whose separators and line ends differ.
    """
    root = package_folder(package)
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        text = (root / name).read_bytes().replace(b"\r", b"")
        digest.update(f"{name} {len(text)}\n".encode() + text)
    return digest.hexdigest()
