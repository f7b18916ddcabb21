"""Values that stay on their workers, as the results of Dask tasks: see `rarecore.core.keeping`.

A task that needs such a value depends on the task that made it. So Dask frees the value when
nothing needs it, and computes it again if its worker is lost. That chain of dependencies goes back
to the run's last checkpoint, since a job that resumes from one starts from plain data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distributed import Future, get_worker
from numpy.typing import NDArray

from pipelines.cluster.bundles import WorkerLost
from pipelines.cluster.graph import Call
from pipelines.cluster.serialize import PackedBatches

# The result of a task that keeps values: those values, its reply to the driver, and the values'
# checksum.
Holding = tuple[PackedBatches, PackedBatches, int]


class NotRepeated(WorkerLost):
    """A lost value was computed again, and came out otherwise than the first time.

    That happens on a processor that rounds differently, and with a model that draws from a
    generator of its own. To go on would give some particles the weights of others. So the
    dispatcher starts the job again, from its checkpoint.
    """


@dataclass(frozen=True, eq=False)
class Holder:
    """A task that has kept values.

    Attributes:
        task: Its future, whose result is a `Holding`.
        worker: The address of the worker that ran it.
        checksum: That of the values about which the driver has been told.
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
        return KeptValue(self.holder, self.index, rows if self.rows is None else self.rows[rows])


def pack_batches(batches: Sequence[Any], worker: str | None) -> tuple[Any, ...]:
    """Return the arguments from which a task on this worker gets the batches, by `unpack_batches`.

    They are the packed batches, a request for each holder whose values those need, and then each
    holder's task. For a holder on another worker, a task there first cuts out what is requested,
    so that only that moves. It stands in for the holder, and its request is None.
    """
    wanted: dict[Holder, tuple[int, list[tuple[int, NDArray[Any] | None]]]] = {}

    def refer_to(value: Any) -> tuple[int, int] | None:
        if not isinstance(value, KeptValue):
            return None
        number, items = wanted.setdefault(value.holder, (len(wanted), []))
        items.append((value.index, value.rows))
        return number, len(items) - 1

    packed = PackedBatches.pack(batches, refer_to)
    requests: list[PackedBatches | None] = []
    sources: list[Future | Call] = []
    for holder, (_, items) in wanted.items():
        request = PackedBatches.pack((holder.checksum, items))
        if holder.worker == worker:
            requests.append(request)
            sources.append(holder.task)
        else:
            requests.append(None)
            sources.append(Call("hand_over", _hand_over, (holder.task, request), is_urgent=True))
    return packed, requests, *sources


def unpack_batches(
    batches: PackedBatches, requests: Sequence[PackedBatches | None], *sources: Any
) -> Sequence[Any]:
    """Undo `pack_batches` on a worker, which has the result of each task among the sources."""
    values = [
        source.unpack() if request is None else _take(source, request)
        for source, request in zip(sources, requests, strict=True)
    ]
    return batches.unpack(lambda reference: values[reference[0]][reference[1]])


def hold(values: Sequence[Any], reply: Any) -> Holding:
    """Return the result of a task that keeps these values."""
    packed = PackedBatches.pack(values)
    return packed, PackedBatches.pack(reply), packed.checksum()


def reply_of(holder: Call) -> Call:
    """Return the call that gives a holder's reply, worker and checksum, for the driver to fetch."""
    return Call("reply", _reply, (holder,), is_urgent=True)


def _reply(holding: Holding) -> tuple[PackedBatches, str, int]:
    """Return all of a holding but its values, with the address of this worker."""
    _, reply, checksum = holding
    return reply, get_worker().address, checksum


def _hand_over(holding: Holding, request: PackedBatches) -> PackedBatches:
    """Return what another worker requests of a holding, packed."""
    return PackedBatches.pack(_take(holding, request))


def _take(holding: Holding, request: PackedBatches) -> list[Any]:
    """Return the values, or the rows of them, that a request names."""
    packed, _, checksum = holding
    expected, items = request.unpack()
    if checksum != expected:
        raise NotRepeated
    values = packed.unpack()
    return [values[index] if rows is None else values[index][rows] for index, rows in items]
