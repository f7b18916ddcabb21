"""Which parts of a system must fail for it to fail, and how far a point is from that.

The functions here take *margins*: a row for each point and a column for each part, at least 0 where
the part has failed. A NaN among the margins that they use gives NaN.
"""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError

# Tuned: up to this many cut sets each get a search of their own, and those of a voting system are
# listed. Each search takes some thousands of points. benchmarks/systems.py has systems beyond it.
MAX_CUT_SETS = 256

CutSet = tuple[int, ...]
# Gives a cut set's height from the margins of its parts. It is at least 0 where all of those are.
Join = Callable[[Floats], Floats]


def least_margin(margins: Floats) -> Floats:
    """Return the margin of the part that is furthest from failing."""
    return margins.min(axis=1)


def distance_to_failure(margins: Floats) -> Floats:
    """Return minus the distance to where all the margins are at least 0, or there their least.

    Unlike the least margin, it keeps rising with the other parts while one part is flat.
    """
    least = least_margin(margins)
    with np.errstate(over="ignore"):
        distances = np.linalg.norm(np.minimum(margins, 0), axis=1)
    # The square of a tiny margin is 0, which must not put a point in the event.
    return np.where(least < 0, np.minimum(-distances, least), least)


@dataclass(frozen=True)
class Structure:
    """A system's cut sets.

    Attributes:
        n_parts: The number of parts.
        cut_sets: The indices of each one's parts. Empty if `at_least` makes too many to list.
        at_least: The number of failed parts that fail the system, or None if only `cut_sets` say.
    """

    n_parts: int
    cut_sets: tuple[CutSet, ...]
    at_least: int | None = None

    @property
    def is_series(self) -> bool:
        """Whether every cut set is a single part."""
        return bool(self.cut_sets) and all(len(parts) == 1 for parts in self.cut_sets)

    @property
    def has_few_cut_sets(self) -> bool:
        """Whether the cut sets are listed, and are few enough to be pursued one by one."""
        return 0 < len(self.cut_sets) <= max(MAX_CUT_SETS, self.n_parts)

    @functools.cached_property
    def used_parts(self) -> tuple[int, ...]:
        """The parts that are in some cut set."""
        if self.at_least:
            return tuple(range(self.n_parts))
        return tuple(sorted({part for parts in self.cut_sets for part in parts}))

    def heights(self, margins: Floats, join: Join = least_margin) -> Floats:
        """Return the greatest height of any cut set, which is at least 0 where the system fails."""
        if self.at_least:  # The sort puts NaN last, so that it is among those taken.
            return join(np.sort(margins, axis=1)[:, -self.at_least :])
        return _greatest(margins, self.cut_sets, join)

    def heights_through(self, part: int, margins: Floats, join: Join = least_margin) -> Floats:
        """Return the greatest height among the cut sets that hold this part."""
        if not self.at_least:
            return _greatest(margins, [parts for parts in self.cut_sets if part in parts], join)
        others = np.sort(np.delete(margins, part, axis=1), axis=1)
        return join(np.column_stack([margins[:, part], others[:, self.n_parts - self.at_least :]]))

    def failed_cut_sets(self, has_failed: Flags) -> Flags:
        """Return a column for each listed cut set, from a column of flags for each part."""
        flags = np.empty((len(has_failed), len(self.cut_sets)), np.bool_)
        for index, parts in enumerate(self.cut_sets):
            flags[:, index] = has_failed[:, parts].all(axis=1)
        return flags


def _greatest(margins: Floats, cut_sets: Sequence[CutSet], join: Join) -> Floats:
    """Return the greatest of these cut sets' heights."""
    return functools.reduce(np.maximum, (join(margins[:, parts]) for parts in cut_sets))


def as_structure(
    n_parts: int, names: Sequence[str], cut_sets: object, at_least: object
) -> Structure:
    """Return the structure that a user's arguments state, or raise `InputError`."""
    if cut_sets is not None and at_least is not None:
        raise InputError("Give cut_sets or at_least, but not both. With neither, any part will do.")
    if cut_sets is not None:
        listed = _as_list("cut_sets", cut_sets, "cut sets, such as [[0, 1], [2]]")
        checked = [_as_cut_set(index, each, n_parts, names) for index, each in enumerate(listed)]
        return Structure(n_parts, tuple(checked))
    needed = 1 if at_least is None else validate.count("at_least", at_least)
    if needed > n_parts:
        raise InputError(
            f"at_least is {needed}, but the number of parts is {n_parts}. Give 1 for a system in "
            f"series, and up to {n_parts} for one in parallel."
        )
    if math.comb(n_parts, needed) > max(MAX_CUT_SETS, n_parts):
        return Structure(n_parts, (), needed)
    return Structure(n_parts, tuple(itertools.combinations(range(n_parts), needed)), needed)


def _as_list(name: str, value: object, items: str) -> list[object]:
    """Return the items of a collection that is not empty. A set's come in a fixed order."""
    is_collection = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    listed = list(value) if is_collection else []  # type: ignore[call-overload]
    if not listed:
        raise InputError(f"{name} must be a list of one or more {items}, not {value!r:.80}.")
    if isinstance(value, set | frozenset):  # The order of strings differs between processes.
        listed.sort(key=lambda x: sorted(map(str, x)) if isinstance(x, frozenset) else [str(x)])
    return listed


def _as_cut_set(index: int, given: object, n_parts: int, names: Sequence[str]) -> CutSet:
    """Return the indices of one cut set's parts, which are given by index or by name."""
    role = f"cut_sets[{index}]"
    parts = []
    for part in _as_list(role, given, "parts, as in cut_sets=[[0, 1], [2]]"):
        is_index = isinstance(part, numbers.Integral) and not isinstance(part, bool)
        if isinstance(part, str) and names:
            parts.append(names.index(validate.choice(f"A part of {role}", part, names)))
        elif is_index and part in range(n_parts):
            parts.append(range(n_parts).index(part))  # type: ignore[arg-type]
        else:
            raise InputError(
                f"{role} holds {part!r:.40}, which is no part. Give indices from 0 to "
                f"{n_parts - 1}, or the parts' names if scores is a dict."
            )
    if len(set(parts)) < len(parts):
        raise InputError(f"{role} holds a part twice: {given!r:.80}. List each of its parts once.")
    return tuple(parts)
