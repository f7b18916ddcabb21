"""Give each number that a NumPy function draws the latent variable of its own row and slot.

A *site* is a place in the user's code that draws. It keeps its slots whether or not other sites
are reached. A slot serves at most once in a call, so each draw is independent of all before it.
"""

import enum
import math
import sys
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarecore.paths.draws.generator import Shape
from rarecore.paths.processes.base import Process
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import ModelError

# The generator's method, the line in each function on the way to it, and how often this call of
# the user's function has been there before
Key = tuple[str, tuple[int, ...], int]

_CALLERS = (BatchFunctions.raw.__code__, Process.draw_starts.__code__)
# Each subset site that a step reaches costs two more calls, so any further ones are drawn plainly.
MAX_SUBSET_SITES = 4
# Extreme draws can make a model ask for numbers without end. A probe is given up beyond these.
_MAX_PROBE_CALLS = 20_000
_MAX_PROBE_ELEMENTS = 10_000_000
# A probe's stand-in for a plain draw changes after this many calls, so that a rejection loop ends.
# It exceeds the rows of a trial in `trials.py`, so that a loop over rows gets one stand-in.
_CALLS_PER_STAND_IN = 48
# The laws that are drawn plainly, element by element. 1 lies in the range of each.
_ELEMENTWISE = ("hypergeometric", "logseries", "noncentral_f", "vonmises", "zipf")


class Pattern(enum.Enum):
    """How the entries along one axis of a draw belong to the n rows of a batch."""

    REPEATED = enum.auto()  # As in `np.repeat(rows, k)`. With k = 1, it is the usual case.
    TILED = enum.auto()  # As in `np.tile(rows, k)`
    COUNTED = enum.auto()  # As in `np.repeat(rows, counts)`, where an earlier draw gave the counts
    SUBSET = enum.auto()  # As in `rows[mask]`, where probes find the mask


class Site(NamedTuple):
    """A site, and how its draws belong to rows.

    Attributes:
        key: What identifies it, in every process.
        pattern: How the entries along `axis` belong to rows.
        ndim: The number of axes of its draws.
        axis: The axis that runs over rows.
        width: The number of its slots. A row that draws more there draws the rest plainly.
        repeats: The k of `pattern`.
        counted_by: The site that draws the counts of `Pattern.COUNTED`.
    """

    key: Key
    pattern: Pattern
    ndim: int
    axis: int
    width: int
    repeats: int = 1
    counted_by: Key | None = None


class RefusedDrawError(ModelError):
    """NumPy would refuse the parameters of a draw."""


class EndlessProbeError(Exception):
    """A probe has drawn too much to be worth finishing."""


@dataclass(eq=False)
class SlotSource:
    """The `Source` for one call of a user's function.

    A *probe* is a call whose result serves only to be compared with another's. In it, all elements
    of a plain draw get one stand-in, so that no row's value depends on how many others draw.

    Attributes:
        sites: For each key, the site and its first slot.
        z: The latent variables.
        rng: The generator for plain draws.
        owners: The rows that own the draws of each subset site, or None if they cannot be found.
        probe_value: The first subset site without an entry in `owners` gets this latent variable,
            and the rest of the call is a probe.
        is_probe: Whether the call is a probe by now.
        probed: That site and the length of its draw along the axis of rows, once it is met.
        steered: The sites that took their slots.
        plain: The names of the draws that were made plainly.
        refused: For each draw with invalid parameters, its rows at fault and the message.
        counts: The integers that each site drew, if it drew one for each row.
    """

    sites: Mapping[Key, tuple[Site, int]]
    z: Floats
    rng: np.random.Generator
    owners: Mapping[Key, Integers | None] = field(default_factory=dict)
    probe_value: float = 0.0
    is_probe: bool = False
    probed: tuple[Key, int] | None = None
    steered: set[Key] = field(default_factory=set)
    plain: set[str] = field(default_factory=set)
    refused: list[tuple[Integers, str]] = field(default_factory=list)
    counts: dict[Key, Integers] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._visits: dict[tuple[str, tuple[int, ...]], int] = {}
        self._key: Key = ("", (), 0)  # Of the latest draw
        self._rows: Integers | None = None  # Its owners, if it is of a subset or counted

    def latent(self, name: str, shape: Shape) -> Floats:
        """Return the latent variables for a draw: its rows' own if it is known whose they are."""
        key = self._key = self._identify(name)
        if self.is_probe and math.prod(shape) > _MAX_PROBE_ELEMENTS:
            raise EndlessProbeError
        if 0 in shape:
            return np.empty(shape)
        site, first = self.sites.get(key, (None, 0))
        if site is None or site.ndim != len(shape):
            return self._plain_latent(shape)
        z = self.z[:, first : first + site.width]
        length = shape[site.axis]
        if site.pattern is Pattern.COUNTED:
            counts = self.counts.get(site.counted_by or key)
            if counts is not None and counts.min() >= 0 and counts.sum() == length:
                return self._for_rows(site, z, shape, np.repeat(np.arange(len(z)), counts))
        elif site.pattern is not Pattern.SUBSET and length == site.repeats * len(z):
            self._rows = None
            return self._for_all_rows(site, z, shape)
        elif len(z) == 1:
            return self._for_rows(site, z, shape, np.zeros(length, np.int64))
        elif key in self.owners:
            rows = self.owners[key]
            if rows is not None and len(rows) == length:
                return self._for_rows(site, z, shape, rows)
        elif self.probed is None and length <= len(z) and len(self.owners) < MAX_SUBSET_SITES:
            # A site whose mask held for all rows in the trials comes here too, once it does not.
            self.probed = key, length
            self.is_probe = True
            return np.full(shape, self.probe_value)
        return self._plain_latent(shape)

    def refuse(self, invalid: NDArray[np.bool_], message: str) -> None:
        """Note the rows whose parameters in the latest draw NumPy would refuse."""
        if self._key not in self.steered:
            if self.is_probe:
                return
            raise RefusedDrawError(message)
        site, _ = self.sites[self._key]
        rows = self._rows
        if rows is None:
            spread = np.tile if site.pattern is Pattern.TILED else np.repeat
            rows = spread(np.arange(len(self.z)), site.repeats)
        self.refused.append((rows[np.nonzero(invalid)[site.axis]], message))

    def note_counts(self, counts: NDArray[Any]) -> None:
        """Keep the integers of the latest draw, if there is one for each row."""
        if counts.shape == (len(self.z),) and counts.dtype.kind == "i":
            self.counts[self._key] = counts.copy()

    def plainly(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Return what an ordinary generator's method or attribute of this name gives."""
        self.plain.add(name)
        rng = self.rng
        if self.is_probe:
            rng = np.random.Generator(np.random.SFC64(_stand_in_seed(self._identify(name))))
        if name == "bit_generator":
            return rng.bit_generator
        if name == "spawn":  # The generator's own `spawn` does not depend on its state.
            return np.random.default_rng(rng.integers(2**63, size=4)).spawn(*arguments, **keywords)
        values = getattr(rng, name)(*arguments, **keywords)
        return values * 0 + 1 if self.is_probe and name in _ELEMENTWISE else values

    def _identify(self, name: str) -> Key:
        """Return the key of the draw that is being made, and count the visit."""
        lines = []
        frame: Any = sys._getframe(1)
        while frame.f_globals.get("__package__") == __package__:
            frame = frame.f_back
        while frame is not None and frame.f_code not in _CALLERS:
            lines.append(frame.f_lineno - frame.f_code.co_firstlineno)
            frame = frame.f_back
        place = name, tuple(lines)
        visits = self._visits.get(place, 0)
        self._visits[place] = visits + 1
        if self.is_probe and visits > _MAX_PROBE_CALLS:
            raise EndlessProbeError
        return name, place[1], visits

    def _plain_latent(self, shape: Shape) -> Floats:
        """Return fresh latent variables for the latest draw, or in a probe their stand-in."""
        self.plain.add(self._key[0])
        if self.is_probe:
            return np.full(shape, _stand_in_seed(self._key) / 2**30 - 2)  # Between -2 and 2
        return self.rng.standard_normal(shape)

    def _widened(self, z: Floats, width: int) -> Floats:
        """Return this many columns: those of `z`, and then plain ones."""
        if width <= z.shape[1]:
            return z[:, :width]
        return np.hstack([z, self._plain_latent((len(z), width - z.shape[1]))])

    def _for_all_rows(self, site: Site, z: Floats, shape: Shape) -> Floats:
        """Return the latent variables of a draw in which all rows have equally many."""
        self.steered.add(site.key)
        before = math.prod(shape[: site.axis])
        if site.pattern is Pattern.TILED:
            before *= site.repeats
        z = self._widened(z, math.prod(shape) // len(z))
        if before == 1:
            return z.copy().reshape(shape)
        return z.reshape(len(z), before, -1).transpose(1, 0, 2).copy().reshape(shape)

    def _for_rows(self, site: Site, z: Floats, shape: Shape, rows: Integers) -> Floats:
        """Return the latent variables of a draw whose entries belong to these ascending rows."""
        self.steered.add(site.key)
        self._rows = rows
        others = shape[: site.axis] + shape[site.axis + 1 :]
        each = math.prod(others)
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        slots = ranks[:, np.newaxis] * each + np.arange(each)
        values = z[rows[:, np.newaxis], np.minimum(slots, site.width - 1)]
        beyond = slots >= site.width
        if beyond.any():
            values[beyond] = self._plain_latent((int(beyond.sum()),))
        return np.moveaxis(values.reshape(len(rows), *others), 0, site.axis).copy()


def _stand_in_seed(key: Key) -> int:
    """Return 32 bits that depend on a site alone, and are the same in every process."""
    name, lines, visits = key
    return zlib.crc32(repr((name, lines, visits // _CALLS_PER_STAND_IN)).encode())
