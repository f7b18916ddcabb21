"""Lay a regular grid over the states that matter to an event: from its paths to its boundary."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.importance_table import CommittorTable
from rarecore.paths.simulation.particles import StageSpec
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import ModelError

Mask = NDArray[np.bool_]

_SCOUTS = 64
_LOOKS = 16
_GROWTH = 1.5
_MAX_GROWTHS = 40
# The further growths that follow a boundary which moves away, at the price of a coarser grid.
_CHASES = 5
_MARGIN = 0.1


@dataclass(frozen=True)
class Grid:
    """`size` nodes along each of one or two coordinates, from `low` to `high`."""

    low: Floats
    high: Floats
    size: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size if len(self.low) == 2 else 1

    @property
    def spacing(self) -> Floats:
        return (self.high - self.low) / (self.size - 1)

    def nodes(self) -> Floats:
        axes = np.linspace(self.low, self.high, self.size).T
        return np.column_stack([mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")])

    def table(self, values: Floats, horizon: float) -> CommittorTable:
        """`values` has a row of nodes for each of some evenly spaced times, up to the horizon."""
        low, density = self.low.tolist(), (1 / self.spacing).tolist()
        return CommittorTable(
            values.reshape(len(values), *self.shape),
            (0.0, low[0], low[-1]),
            ((len(values) - 1) / horizon, density[0], density[-1]),
        )


class GridEvaluator:
    """Asks the model about states that no path has visited, and counts the cost.

    Such a state may lie outside the model's domain, so NaN there is no error: it ends a path.
    """

    def __init__(self, event: PathEvent) -> None:
        assert event.last_step is not None
        self.event, self.last_step = event, event.last_step
        self.evaluations = 0
        self.call = BatchFunctions(event.event_spec("score"))

    def steps(self, intervals: int) -> Integers:
        """Evenly spaced steps from the start to the horizon."""
        count = min(intervals, self.last_step) + 1
        return np.linspace(0, self.last_step, count).round().astype(np.int64)

    def judge(self, nodes: Floats, step: int) -> tuple[Mask, Mask]:
        """Which nodes are in the event, and which end a path without it."""
        event, t = self.event, np.full(len(nodes), step * self.event.time_step)
        self.evaluations += len(nodes)
        if event.is_terminal and step < self.last_step:
            return np.zeros(len(nodes), np.bool_), np.zeros(len(nodes), np.bool_)
        with np.errstate(all="ignore"):
            scores = event.score_sign * self.call.numbers("score", nodes, t, allow_nan=True)
            dead = np.isnan(scores)
            if event.stop is not None:
                dead |= ~(self.call.numbers("stop", nodes, t, allow_nan=True) < 0)
        return (scores >= event.signed_threshold) & ~dead, dead

    def lattice(self, size: int, rng: np.random.Generator) -> Grid:
        """Grow the box that plain paths fill until it meets the event, then trim it to that."""
        seen = self._scout(rng)
        centre = (seen.min(axis=0) + seen.max(axis=0)) / 2
        reach = np.maximum(np.ptp(seen, axis=0) / 2, 1e-3 * np.ptp(seen, axis=0).max() + 1e-9)
        for _ in range(_MAX_GROWTHS):
            box, reach = Grid(centre - reach, centre + reach, size), reach * _GROWTH
            near, times = self._boundary(box)
            if times:
                seen = np.vstack([seen, near])
                for _ in range(_CHASES):
                    further, more = self._boundary(Grid(centre - reach, centre + reach, size))
                    seen = np.vstack([seen, further])
                    if more <= times:
                        break
                    times, reach = more, reach * _GROWTH
                margin = np.maximum(_MARGIN * np.ptp(seen, axis=0), 2 * box.spacing)
                return Grid(seen.min(axis=0) - margin, seen.max(axis=0) + margin, size)
        raise ModelError(
            "No node of the importance table lies in the event: it is impossible, or too thin "
            'for a grid. Use importance = "model" or "score".'
        )

    def _scout(self, rng: np.random.Generator) -> Floats:
        particles = self.event.launch(_SCOUTS, rng)
        seen = [particles.states]
        for steps in np.diff(self.steps(_LOOKS)):
            moved = self.event.propagate(particles, StageSpec(math.inf, "score", int(steps)), rng)
            particles = moved.particles
            self.evaluations += moved.evaluations
            seen.append(particles.states)
        return np.vstack(seen)

    def _boundary(self, box: Grid) -> tuple[Floats, int]:
        """The event's nodes that have a neighbour outside it, or one node if all are inside.

        Also at how many times the event meets the box.
        """
        nodes = box.nodes()
        edge, times = np.zeros(len(nodes), np.bool_), 0
        for step in self.steps(_LOOKS):
            hit = self.judge(nodes, step)[0].reshape(box.shape)
            edge |= (hit & ~ndimage.binary_erosion(hit, border_value=1)).ravel()
            edge[len(nodes) // 2] |= hit.all()
            times += bool(hit.any())
        return nodes[edge], times
