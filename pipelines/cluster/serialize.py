"""Send a stage's batches through Dask as one block of memory.

Dask would hash each of their hundreds of arrays, and copy them into a pickle and out again.
"""

import itertools
import pickle
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from distributed.protocol import dask_deserialize, dask_serialize
from distributed.protocol.pickle import dumps
from numpy.typing import NDArray

_ALIGNMENT = 16


@dataclass(frozen=True, eq=False)
class Parcel:
    """A pickle without its arrays' data, which lie in `block` and have these sizes."""

    outline: bytes = field(repr=False)
    sizes: Sequence[int] = field(repr=False)
    block: NDArray[np.uint8] = field(repr=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    def of(value: Any) -> "Parcel":
        buffers: list[pickle.PickleBuffer] = []
        outline = dumps(value, buffer_callback=buffers.append, protocol=5)
        sizes = [buffer.raw().nbytes for buffer in buffers]
        block = np.zeros(sum(map(_padded, sizes)), np.uint8)
        for place, buffer in zip(_places(block, sizes), buffers, strict=True):
            place[:] = buffer.raw()
        return Parcel(outline, sizes, block)

    def open(self) -> Any:
        # A frame may be read-only, and start at any byte. Kernels need it writable and aligned.
        words = np.require(self.block.view(np.float64), requirements=["WRITEABLE", "ALIGNED"])
        places = _places(words.view(np.uint8), self.sizes)
        return pickle.loads(self.outline, buffers=places)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __sizeof__(self) -> int:
        return len(self.outline) + self.block.nbytes


def _places(block: NDArray[np.uint8], sizes: Sequence[int]) -> list[memoryview]:
    starts = itertools.accumulate(map(_padded, sizes), initial=0)
    return [block.data[start : start + size] for start, size in zip(starts, sizes, strict=False)]


def _padded(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


@dask_serialize.register(Parcel)
def _to_frames(parcel: Parcel) -> tuple[dict[str, Any], list[Any]]:
    return {"sizes": parcel.sizes}, [parcel.outline, parcel.block.data]


@dask_deserialize.register(Parcel)
def _from_frames(header: dict[str, Any], frames: list[Any]) -> Parcel:
    return Parcel(bytes(frames[0]), header["sizes"], np.frombuffer(frames[1], np.uint8))
