"""An importance function given by its values on a regular grid of times and states."""

from typing import NamedTuple

from rarecore.jit.compiling import compiled, inlined
from rarecore.util.arrays import Floats


class CommittorTable(NamedTuple):
    """The logarithm of the chance of the event. Outside the grid it is that of the nearest edge.

    Attributes:
        values: By time and two coordinates. For a state with one, the last axis has length 1.
        origin: The time and the coordinates of the first node.
        density: Nodes to a unit of each.
    """

    values: Floats
    origin: tuple[float, float, float]
    density: tuple[float, float, float]


# "model", "score" or a table.
Guide = str | CommittorTable


@inlined
def _cell(table: CommittorTable, axis: int, value: float) -> tuple[int, int, float]:
    last = table.values.shape[axis] - 1
    place = min(max((value - table.origin[axis]) * table.density[axis], 0.0), last)
    low = int(place)
    return low, min(low + 1, last), place - low


@inlined
def at_slice(table: CommittorTable, index: int, first: float, second: float) -> float:
    """Interpolate within one time's values."""
    values = table.values
    left, right, across = _cell(table, 1, first)
    if values.shape[2] == 1:
        return values[index, left, 0] * (1 - across) + values[index, right, 0] * across
    low, high, up = _cell(table, 2, second)
    lower = values[index, left, low] * (1 - across) + values[index, right, low] * across
    upper = values[index, left, high] * (1 - across) + values[index, right, high] * across
    return lower * (1 - up) + upper * up


@compiled
def log_committor(x: Floats, t: float, table: CommittorTable) -> float:
    before, after, later = _cell(table, 0, t)
    first, second = x[0], x[len(x) - 1]
    earlier = at_slice(table, before, first, second)
    return earlier + (at_slice(table, after, first, second) - earlier) * later
