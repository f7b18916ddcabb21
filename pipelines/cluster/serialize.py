"""Send a stage's batches, or their outputs, through Dask as one block of memory.

Dask would hash each of their hundreds of arrays, and copy them into a pickle and out again. With
pickle's protocol 5, the arrays' data stay outside the pickle, and travel as a single frame.
"""

import io
import itertools
import pickle
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
from distributed.protocol import dask_deserialize, dask_serialize
from numpy.typing import NDArray

_ALIGNMENT = 16  # Each array starts at a multiple of this many bytes within the block.


@dataclass(frozen=True, eq=False)
class PackedBatches:
    """A pickled value, with the data of all its arrays in one block.

    Attributes:
        pickled: The pickle, without the arrays' data.
        sizes: The number of bytes of each array.
        block: The arrays' data in turn, each padded to a multiple of `_ALIGNMENT`.
        token: A random name, which Dask takes in place of a hash of the content.
    """

    pickled: bytes = field(repr=False)
    sizes: Sequence[int] = field(repr=False)
    block: NDArray[np.uint8] = field(repr=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    def pack(value: Any, refer_to: Callable[[Any], Any] | None = None) -> "PackedBatches":
        """Pickle a value, and copy the data of its arrays into a new block.

        Args:
            value: What to pack.
            refer_to: Pickle's `persistent_id`. It returns a reference for each object that is to be
                left out, and None for the others.
        """
        buffers: list[pickle.PickleBuffer] = []
        pickler = cloudpickle.Pickler(file := io.BytesIO(), 5, buffer_callback=buffers.append)
        if refer_to:
            pickler.persistent_id = refer_to
        pickler.dump(value)
        sizes = [buffer.raw().nbytes for buffer in buffers]
        block = np.zeros(sum(map(_padded_size, sizes)), np.uint8)
        for view, buffer in zip(_array_views(block, sizes), buffers, strict=True):
            view[:] = buffer.raw()
        return PackedBatches(file.getvalue(), sizes, block)

    def unpack(self, look_up: Callable[[Any], Any] | None = None) -> Any:
        """Return the value. Its arrays share the block's memory, unless that has to be copied.

        Args:
            look_up: Pickle's `persistent_load`. It returns the object that a reference stands for.
        """
        # A frame may be read-only, and start at any byte. Kernels need it writable and aligned.
        words = np.require(self.block.view(np.float64), requirements=["WRITEABLE", "ALIGNED"])
        views = _array_views(words.view(np.uint8), self.sizes)
        unpickler = pickle.Unpickler(io.BytesIO(self.pickled), buffers=views)
        if look_up:
            unpickler.persistent_load = look_up  # type: ignore[method-assign]
        return unpickler.load()

    def checksum(self) -> int:
        """Return the sum of the block's words, which almost any change to an array alters.

        The pickle is left out, since equal values may give different ones. So are strided arrays,
        which NumPy puts in the pickle.
        """
        return int(self.block.view(np.uint64).sum())

    def __dask_tokenize__(self) -> str:
        return self.token

    def __sizeof__(self) -> int:
        return len(self.pickled) + self.block.nbytes


def _array_views(block: NDArray[np.uint8], sizes: Sequence[int]) -> list[memoryview]:
    """Return the part of the block that holds each array."""
    starts = itertools.accumulate(map(_padded_size, sizes), initial=0)
    return [block.data[start : start + size] for start, size in zip(starts, sizes, strict=False)]


def _padded_size(size: int) -> int:
    """Round a number of bytes up to a multiple of `_ALIGNMENT`."""
    return -(-size // _ALIGNMENT) * _ALIGNMENT


@dask_serialize.register(PackedBatches)
def _to_frames(packed: PackedBatches) -> tuple[dict[str, Any], list[Any]]:
    """Return the header and the frames that Dask is to send."""
    return {"sizes": packed.sizes}, [packed.pickled, packed.block.data]


@dask_deserialize.register(PackedBatches)
def _from_frames(header: dict[str, Any], frames: list[Any]) -> PackedBatches:
    """Rebuild what `_to_frames` took apart, without copying the block."""
    return PackedBatches(bytes(frames[0]), header["sizes"], np.frombuffer(frames[1], np.uint8))
