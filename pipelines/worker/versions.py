"""Which rarecore a process has. Two that differ could mix two methods' numbers in one store."""

import hashlib
import importlib.metadata
import platform

import rarecore
from rarecore.util.source import source_digest


def _version_with_digest() -> str:
    """Return the version with a digest of the source, since a checkout changes under one number."""
    both = source_digest("rarecore") + source_digest("pipelines")
    digest = hashlib.sha256(both.encode()).hexdigest()
    return f"{rarecore.__version__} (source {digest[:8]})"


def libraries(*names: str) -> dict[str, str]:
    """Return the installed version of each of these distributions, by its name."""
    return {name: importlib.metadata.version(name) for name in names}


# The versions in this process of all that decides a result bit for bit, apart from the machine.
# It holds only strings, so that any process can send it to any other.
HERE = {
    "rarecore": _version_with_digest(),
    "python": ".".join(platform.python_version_tuple()[:2]),
    **libraries("numpy", "scipy", "numba"),
}


def mismatch_message(who: str, theirs: str, drivers: str) -> str:
    """Return the message for a process whose rarecore differs from the driver's."""
    return (
        f"{who} has rarecore {theirs}, but the driver has {drivers}. Install the same "
        "rarecore on the scheduler and on every worker, and restart them."
    )
