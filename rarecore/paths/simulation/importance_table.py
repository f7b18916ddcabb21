"""An importance function that is interpolated from its values on a grid of times and states."""

from typing import NamedTuple

from rarecore.jit.compiling import compiled, inlined
from rarecore.util.arrays import Floats


class CommittorTable(NamedTuple):
    """The log committor on a regular grid. Outside it, the value is that of the nearest edge.

    Attributes:
        values: By time and two coordinates. For a state with one, the last axis has length 1.
        origin: The time and the coordinates of the first node.
        density: The number of nodes in a unit of each, which is one over their spacing.
    """

    values: Floats
    origin: tuple[float, float, float]
    density: tuple[float, float, float]


# Which importance function gives the heights: "model" (the event's own, or its score if it has
# none), "score", or a table.
Importance = str | CommittorTable


@inlined
def _locate(table: CommittorTable, axis: int, value: float) -> tuple[int, int, float]:
    """Return the nodes below and above a value on one axis, and its fraction of the way between."""
    last = table.values.shape[axis] - 1
    position = min(max((value - table.origin[axis]) * table.density[axis], 0.0), last)
    low = int(position)
    return low, min(low + 1, last), position - low


@inlined
def interpolate_slice(table: CommittorTable, index: int, first: float, second: float) -> float:
    """Interpolate linearly in the state's two coordinates, at the table's time of this index."""
    values = table.values
    left, right, across = _locate(table, 1, first)
    if values.shape[2] == 1:
        return values[index, left, 0] * (1 - across) + values[index, right, 0] * across
    low, high, up = _locate(table, 2, second)
    lower = values[index, left, low] * (1 - across) + values[index, right, low] * across
    upper = values[index, left, high] * (1 - across) + values[index, right, high] * across
    return lower * (1 - up) + upper * up


@compiled
def log_committor(x: Floats, t: float, table: CommittorTable) -> float:
    """Interpolate linearly in state and time. This is the importance function of a table."""
    before, after, fraction = _locate(table, 0, t)
    first, second = x[0], x[len(x) - 1]
    earlier = interpolate_slice(table, before, first, second)
    later = interpolate_slice(table, after, first, second)
    return earlier + (later - earlier) * fraction
