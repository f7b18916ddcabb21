"""Outputs of a map that stay where they were made, to be the inputs of later batches.

A map that works on a cluster may have a second map as its attribute `keeping`. That one takes a
function that returns a pair. The second item comes back as any output does. The first stays on its
worker, and a `Kept` comes back in its place. A later batch of either map may hold that `Kept` at
any depth, and its function then finds the value there.

A lost worker's values are computed again, so the function must depend on its arguments alone. A
method's numbers must not depend on whether its map can keep values.
"""

import abc
from typing import Any, Protocol

from numpy.typing import NDArray


class Kept(Protocol):
    """Stands for a value on a worker, which stays there for as long as this is in use."""

    def __getitem__(self, rows: NDArray[Any]) -> "Kept":
        """Return what stands for `value[rows]`. Only those rows will move between workers."""


class Gatherable(abc.ABC):
    """A part of a method's state that holds `Kept` values. A checkpoint saves it gathered."""

    @abc.abstractmethod
    def gather(self) -> Any:
        """Fetch the values, and return the plain data that this stands for."""
