"""Particles that stay on the workers that propagated them.

The run's own process holds their weights and ancestors, and selects among them just as it does when
it holds the particles too. So the numbers are the same bit for bit. A selection only notes each
copy's parent. The next stage's batches then name those rows, and each worker makes its own copies.
Parents are sorted, so most are on that worker already. The others, the *migrants*, come to it
straight from their workers.
"""

import bisect
import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarecore.core.keeping import Gatherable, Kept
from rarecore.core.run import Map
from rarecore.paths.simulation.particles import JumpParticles, Particles
from rarecore.util.arrays import Floats, Integers

# A particle's fate says in one byte whether it has died, is alive or has hit the event.
_DEAD, _ALIVE, _HIT = range(3)
_HEIGHT_BY_FATE = np.array([-np.inf, 0.0, np.inf])


@dataclass(frozen=True)
class Parcel:
    """Some particles on their way to a batch's function, with no copies among them made yet.

    Attributes:
        parts: Particles, or what stands for them until the map has brought the parcel to a worker.
        rows: Which of the joined parts' rows are meant, or None for all of them in order.
    """

    parts: Sequence[Any]
    rows: NDArray[Any] | None = None

    @staticmethod
    def of(particles: Particles) -> "Parcel":
        """Return a parcel that holds each run of equal particles once, as selection makes many."""
        is_new = np.zeros(len(particles), np.bool_)
        is_new[:1] = True
        for column in particles.columns:
            # Their bits are compared, since a height of NaN would differ from itself.
            bits = column.reshape(len(column), -1).view(np.int64)
            is_new[1:] |= (bits[1:] != bits[:-1]).any(axis=1)
        return Parcel([particles[is_new]], _narrowed(np.cumsum(is_new) - 1))

    def open(self) -> Particles:
        """Return the particles."""
        joined = Particles.join(self.parts)
        return joined if self.rows is None else joined[self.rows]


@dataclass(frozen=True)
class Extract:
    """What comes back of a batch of particles that stays on its worker.

    Attributes:
        fates: Each particle's.
        columns: Some of their arrays, by the names of the fields.
    """

    fates: NDArray[np.uint8]
    columns: dict[str, NDArray[Any]]

    @staticmethod
    def of(particles: Particles, names: Sequence[str]) -> "Extract":
        """Return the fates of the particles, and the columns with these names."""
        heights = particles.heights
        fates = (heights > -np.inf).astype(np.uint8) + (heights == np.inf)
        return Extract(fates, {name: _narrowed(getattr(particles, name)) for name in names})


class KeptBatches:
    """The outputs of one propagation, on their workers. Its rows are those of all in turn.

    Attributes:
        fates: Each particle's.
        columns: The arrays that have been fetched, by the names of the fields.
    """

    def __init__(self, map: Map, outputs: Sequence[tuple[Kept, Extract]]) -> None:
        self.map = map
        self._batches, extracts = zip(*outputs, strict=True)
        sizes = [len(extract.fates) for extract in extracts]
        self._starts = list(itertools.accumulate(sizes, initial=0))
        self._row_type = np.min_scalar_type(max(sizes))
        self.fates = np.concatenate([extract.fates for extract in extracts])
        self.columns = _join_columns(extracts)

    def column(self, name: str) -> NDArray[Any]:
        """Return one array of all the particles, which is fetched once."""
        if name not in self.columns:
            extracts = self.map(_extract, [(batch, [name]) for batch in self._batches])
            self.columns |= _join_columns(extracts)
        return self.columns[name]

    def parts(self, rows: Integers) -> list[Kept]:
        """Return what stands for these sorted rows, in each batch that has some of them."""
        first, last = (bisect.bisect(self._starts, int(rows[end])) - 1 for end in (0, -1))
        cuts = itertools.pairwise(rows.searchsorted(self._starts[first : last + 2]).tolist())
        return [
            self._batches[index][(rows[start:stop] - self._starts[index]).astype(self._row_type)]
            for index, (start, stop) in enumerate(cuts, first)
            if start < stop
        ]

    def no_rows(self) -> Kept:
        """Return what stands for no particle at all."""
        return self._batches[0][np.empty(0, np.int64)]


class KeptParticles(Particles, Gatherable):
    """Some rows of `KeptBatches`, which can be read as any particles are.

    `alive` and `hit` cost nothing. Indexing fetches the chosen particles whole. Reading a column
    fetches that for all particles, and from then on it comes back with every propagation.
    """

    _batches: KeptBatches
    _rows: Integers | None  # None stands for all, in order.

    def __init__(self, batches: KeptBatches, rows: Integers | None = None) -> None:
        vars(self).update(_batches=batches, _rows=rows)

    def __len__(self) -> int:
        return len(self._batches.fates if self._rows is None else self._rows)

    def __repr__(self) -> str:
        return f"<{len(self)} particles on workers>"

    def __getattr__(self, name: str) -> NDArray[Any]:
        """Return the column of this name, and cache it."""
        if name not in (field.name for field in dataclasses.fields(self)):
            raise AttributeError(name)
        return vars(self).setdefault(name, self._own_rows(self._batches.column(name)))

    def __getitem__(self, index: Any) -> Any:
        """Fetch the particles that a slice, a mask or an array of rows picks, each of them once."""
        distinct, rows = np.unique(self._batch_rows(index), return_inverse=True)
        parts = self._batches.parts(distinct) if len(rows) else [self._batches.no_rows()]
        return Parcel(self._batches.map(_return_batch, parts), rows).open()

    def gather(self) -> Particles:
        """Fetch all the particles."""
        return self[:]

    def take(self, rows: Integers) -> "KeptParticles":
        """Return the particles in these rows, which may repeat, and leave them where they are."""
        return type(self)(self._batches, rows if self._rows is None else self._rows[rows])

    def parcel(self, part: slice) -> Parcel:
        """Return the parcel of some of the particles."""
        rows = self._batch_rows(part)
        if (rows[1:] >= rows[:-1]).all():
            return Parcel(self._batches.parts(rows))
        distinct, rows = np.unique(rows, return_inverse=True)
        return Parcel(self._batches.parts(distinct), _narrowed(rows))

    @property
    def fetched_columns(self) -> list[str]:
        """The names of the columns that have been read."""
        return list(self._batches.columns)

    @property
    def fates(self) -> NDArray[np.uint8]:
        """Each particle's fate."""
        return self._own_rows(self._batches.fates)

    @property
    def alive(self) -> NDArray[np.bool_]:
        """Which particles have neither hit the event nor died."""
        return self.fates == _ALIVE

    @property
    def hit(self) -> NDArray[np.bool_]:
        """Which particles have hit the event."""
        return self.fates == _HIT

    def _own_rows(self, column: NDArray[Any]) -> NDArray[Any]:
        """Return these particles' part of an array that has all the batches' rows."""
        return column if self._rows is None else column[self._rows]

    def _batch_rows(self, index: Any) -> Integers:
        """Return the rows that the chosen particles have among all the batches'."""
        return (np.arange(len(self)) if self._rows is None else self._rows)[index]


class KeptJumpParticles(KeptParticles, JumpParticles):
    """The same for a jump process, with its further columns."""


def survived(particles: Particles) -> NDArray[np.bool_]:
    """Return which particles are alive or have hit the event."""
    if isinstance(particles, KeptParticles):
        return particles.fates != _DEAD
    return particles.heights > -np.inf


def coarse_heights(particles: Particles) -> Floats:
    """Return heights that are right for the dead and the hits, and finite for the living."""
    if isinstance(particles, KeptParticles):
        return _HEIGHT_BY_FATE.take(particles.fates)
    return particles.heights


def _narrowed(column: NDArray[Any]) -> NDArray[Any]:
    """Return counts or rows in the smallest type that holds them, and floats as they are."""
    if column.dtype.kind == "f":
        return column
    return column.astype(np.min_scalar_type(column.max(initial=0)))


def _join_columns(extracts: Sequence[Extract]) -> dict[str, NDArray[Any]]:
    """Concatenate each of the extracts' columns, and undo `_narrowed`."""
    return {
        name: np.concatenate(
            [extract.columns[name] for extract in extracts],
            dtype=first.dtype if first.dtype.kind == "f" else np.int64,
        )
        for name, first in extracts[0].columns.items()
    }


def _extract(event: object, batch: tuple[Particles, Sequence[str]]) -> Extract:
    """Return some columns of a kept batch. This runs on a worker."""
    return Extract.of(*batch)


def _return_batch(event: object, particles: Any) -> Particles:
    """Return kept particles as an ordinary output, which comes back. This runs on a worker."""
    return particles
