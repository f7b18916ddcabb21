"""Which rarecore a process has. Two that differ could mix two methods' numbers in one store."""

import hashlib
import importlib.metadata
import platform

import rarecore
from rarecore.util.source import source_digest


def _code() -> str:
    """The version, and a digest of the source: a checkout changes under one version number."""
    both = source_digest("rarecore") + source_digest("pipelines")
    digest = hashlib.sha256(both.encode()).hexdigest()
    return f"{rarecore.__version__} (source {digest[:8]})"


def libraries(*names: str) -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in names}


# All that decides the bits, beside the machine. Plain, so that any process can send it to another.
HERE = {
    "rarecore": _code(),
    "python": ".".join(platform.python_version_tuple()[:2]),
    **libraries("numpy", "scipy", "numba"),
}


def mismatch(who: str, theirs: str, drivers: str) -> str:
    return (
        f"{who} has rarecore {theirs}, but the driver has {drivers}. Install the same "
        "rarecore on the scheduler and on every worker, and restart them."
    )
