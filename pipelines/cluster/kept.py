"""Values that stay on their workers, as the results of Dask tasks: see `rarecore.core.keeping`.

A task that needs such a value depends on the task that made it. So Dask frees the value when
nothing needs it, and computes it again if its worker is lost. That chain of dependencies goes back
to the run's last checkpoint, since a job that resumes from one starts from plain data.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from distributed import Future, get_worker
from numpy.typing import NDArray

from pipelines.cluster.serialize import PackedBatches

# The result of a task that keeps values: those values, its reply to the driver, and a checksum of
# the arrays in that reply.
Holding = tuple[PackedBatches, PackedBatches, int]


class NotRepeated(Exception):
    """A lost value was computed again, and came out otherwise than the driver had been told.

    That happens on a processor that rounds differently, and with a model that draws from a
    generator of its own. To go on would give some particles the weights of others.
    """


@dataclass(frozen=True, eq=False)
class Holder:
    """A task that has kept values.

    Attributes:
        task: Its future, whose result is a `Holding`.
        worker: The address of the worker that ran it.
        checksum: That of the reply which the driver has seen.
    """

    task: Future
    worker: str
    checksum: int


@dataclass(frozen=True, eq=False)
class KeptValue:
    """The `Kept` of a Dask cluster.

    Attributes:
        holder: The task that has the value.
        index: Its place among that task's values.
        rows: The rows of it that are meant, or None for the value itself.
    """

    holder: Holder
    index: int
    rows: NDArray[Any] | None = None

    def __getitem__(self, rows: NDArray[Any]) -> "KeptValue":
        return replace(self, rows=rows if self.rows is None else self.rows[rows])


def pack_batches(batches: Sequence[Any]) -> tuple[PackedBatches, dict[Holder, PackedBatches]]:
    """Pack a task's batches. Return them, and a request to each holder whose values they need."""
    wanted: dict[Holder, list[tuple[int, NDArray[Any] | None]]] = {}
    numbers: dict[Holder, int] = {}

    def refer_to(value: Any) -> tuple[int, int] | None:
        if not isinstance(value, KeptValue):
            return None
        items = wanted.setdefault(value.holder, [])
        items.append((value.index, value.rows))
        return numbers.setdefault(value.holder, len(numbers)), len(items) - 1

    packed = PackedBatches.pack(batches, refer_to)
    return packed, {
        holder: PackedBatches.pack((holder.checksum, items)) for holder, items in wanted.items()
    }


def unpack_batches(batches: PackedBatches, inputs: Sequence[Any]) -> Sequence[Any]:
    """Undo `pack_batches` on a worker.

    Args:
        batches: The first item that it returned.
        inputs: For each of its requests in turn, either the `Holding` and the request, or what
            `hand_over` has made of those.
    """
    values = [each.unpack() if isinstance(each, PackedBatches) else _take(*each) for each in inputs]
    return batches.unpack(lambda reference: values[reference[0]][reference[1]])


def hold(values: Sequence[Any], reply: Any) -> Holding:
    """Return the result of a task that keeps these values."""
    packed = PackedBatches.pack(reply)
    return PackedBatches.pack(values), packed, zlib.crc32(packed.block.data)


def reply_of(model: object, holding: Holding) -> tuple[PackedBatches, str, int]:
    """Return a holder's reply, worker and checksum. This is a task, which the driver can fetch."""
    _, reply, checksum = holding
    return reply, get_worker().address, checksum


def hand_over(model: object, wanted: tuple[Holding, PackedBatches]) -> PackedBatches:
    """Return what another worker requests of a holding. This is a task, so that only that moves."""
    return PackedBatches.pack(_take(*wanted))


def _take(holding: Holding, request: PackedBatches) -> list[Any]:
    """Return the values, or the rows of them, that a request names."""
    packed, _, checksum = holding
    expected, items = request.unpack()
    if checksum != expected:
        raise NotRepeated
    values = packed.unpack()
    return [values[index] if rows is None else values[index][rows] for index, rows in items]
