"""How a study is to be run, and the callbacks that report on it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from pipelines.defaults import STALL_TIMEOUT, WORKER_TIMEOUT
from pipelines.study.spec import check_seed
from rarecore.util import validate
from rarecore.util.errors import InputError
from storage.credentials import refuse_credentials

FAN_OUTS = ("auto", "replicates", "batches")

# Called with the number of runs that have ended, and their total
Progress = Callable[[int, int], None]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `run_study` that say how to run. Bad ones raise `InputError`.

    Attributes:
        workers: The number of worker processes to start here. With 0 it works in this process.
        scheduler: The address of a running Dask scheduler to use instead.
        fan_out: What workers get: "replicates", each stage's "batches", or by "auto" either.
        seed: Overrides the study file's.
        replicates: Overrides the study file's, or its `relative_error`.
        add_replicates: If the store exists, give each point this many more than it has.
        worker_timeout: Stop after this many seconds without a worker.
        stall_timeout: A run fails if no batch, stage or call of it ends for this many seconds.
    """

    workers: int | None = None
    scheduler: str | None = None
    fan_out: str = "auto"
    seed: int | None = None
    replicates: int | None = None
    add_replicates: int = 0
    worker_timeout: float = WORKER_TIMEOUT
    stall_timeout: float = STALL_TIMEOUT

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """Pick the settings from a caller's own arguments, which must include them all."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def __post_init__(self) -> None:
        refuse_credentials(self.scheduler or "")
        if self.workers is not None:
            validate.count("workers", self.workers, at_least=0)
            if self.scheduler is not None:
                raise InputError(
                    "Give either workers or scheduler: a running cluster has its own size."
                )
        validate.choice("fan_out", self.fan_out, FAN_OUTS)
        check_seed(self.seed)
        if self.replicates is not None:
            validate.count("replicates", self.replicates)
        validate.count("add_replicates", self.add_replicates, at_least=0)
        validate.number("worker_timeout", self.worker_timeout, above=0)
        validate.number("stall_timeout", self.stall_timeout, above=0)


def _ignore(*_: object) -> None:
    """Do nothing, as the default of a callback."""


@dataclass(frozen=True)
class Observer:
    """A study's callbacks. Each is called in the study's thread, and may stop it by raising.

    Attributes:
        progress: With the number of runs that have ended and their total, when that changes.
        dashboard: With the address of Dask's dashboard.
        note: With what the operator should know, though the study goes on.
        tick: At least once a second while runs are under way.
    """

    progress: Progress = _ignore
    dashboard: Callable[[str], None] = _ignore
    note: Callable[[str], None] = logging.getLogger("rarecore").warning
    tick: Callable[[], None] = _ignore
