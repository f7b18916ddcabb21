"""Lay a regular grid over the states that matter: from typical paths to the event's boundary.

The constants are tuned. tests/rarecore/paths/test_committor.py has events that are far away,
two-sided or moving.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.importance_table import CommittorTable
from rarecore.paths.simulation.particles import StageSpec
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.util.errors import ModelError

# The first box holds this many plain paths.
_N_PLAIN_PATHS = 64
# The paths, and later the event, are looked at after each of this many intervals of time.
_N_INTERVALS = 16
# A box cannot grow from a width of 0. So its half-width along a coordinate is at least this
# fraction of the paths' widest range, plus the absolute amount.
_MIN_RELATIVE_HALF_WIDTH = 1e-3
_MIN_HALF_WIDTH = 1e-9
# The box grows by this factor until it meets the event. Faster growth could step over a thin one.
_GROWTH_FACTOR = 1.5
_MAX_GROWTHS = 40  # Ends the search for an impossible event, at about 1e7 times the first width.
# The further growths that follow a boundary which moves away, at the price of a coarser grid.
_MAX_EXTRA_GROWTHS = 5
# The final grid extends by this fraction on each side, so that the boundary is not at its edge.
_MARGIN = 0.1


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes in a box of one or two dimensions.

    Attributes:
        low: The box's lower corner.
        high: Its upper corner.
        size: The number of nodes along each coordinate.
    """

    low: Floats
    high: Floats
    size: int

    @property
    def shape(self) -> tuple[int, int]:
        """The nodes along two axes. In one dimension, the second has length 1."""
        return self.size, self.size if len(self.low) == 2 else 1

    @property
    def spacing(self) -> Floats:
        """The distance between neighbouring nodes, along each coordinate."""
        return (self.high - self.low) / (self.size - 1)

    def nodes(self) -> Floats:
        """Return the state at each node, one in each row."""
        axes = np.linspace(self.low, self.high, self.size).T
        return np.column_stack([mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij")])

    def table(self, values: Floats, horizon: float) -> CommittorTable:
        """Return a table of `values`, whose rows are evenly spaced times from 0 to the horizon."""
        low = self.low.tolist()
        density = (1 / self.spacing).tolist()
        return CommittorTable(
            values.reshape(len(values), *self.shape),
            (0.0, low[0], low[-1]),
            ((len(values) - 1) / horizon, density[0], density[-1]),
        )


class GridEvaluator:
    """Evaluates a model at states that no path has visited, and counts the cost.

    Such a state may lie outside the model's domain, so NaN there is no error: it ends a path.

    Attributes:
        event: It must have a horizon.
        last_step: That horizon, in steps.
        evaluations: The nodes classified and the particle steps taken so far.
        calls: The model's functions.
    """

    def __init__(self, event: PathEvent) -> None:
        assert event.last_step is not None
        self.event = event
        self.last_step = event.last_step
        self.evaluations = 0
        self.calls = BatchFunctions(event.event_spec("score"))

    def spaced_steps(self, intervals: int) -> Integers:
        """Return the steps that cut the time to the horizon into at most so many even intervals."""
        count = min(intervals, self.last_step) + 1
        return np.linspace(0, self.last_step, count).round().astype(np.int64)

    def classify(self, nodes: Floats, step: int) -> tuple[Flags, Flags]:
        """Return which nodes are in the event at this step, and which end a path without it."""
        event = self.event
        t = np.full(len(nodes), step * event.time_step)
        self.evaluations += len(nodes)
        if event.is_terminal and step < self.last_step:
            return np.zeros(len(nodes), np.bool_), np.zeros(len(nodes), np.bool_)
        with np.errstate(all="ignore"):
            scores = event.score_sign * self.calls.numbers("score", nodes, t, allow_nan=True)
            dead = np.isnan(scores)
            if event.stop is not None:
                dead |= ~(self.calls.numbers("stop", nodes, t, allow_nan=True) < 0)
        return (scores >= event.signed_threshold) & ~dead, dead

    def fit_grid(self, size: int, rng: np.random.Generator) -> Grid:
        """Return a grid of `size` nodes a side that covers plain paths and the event's boundary.

        The box that plain paths fill is grown until it meets the event. It grows further while
        that makes it meet the event at more times, and is then trimmed to what was found.
        """
        to_cover = self._sample_states(rng)
        centre = (to_cover.min(axis=0) + to_cover.max(axis=0)) / 2
        ranges = np.ptp(to_cover, axis=0)
        min_half_width = _MIN_RELATIVE_HALF_WIDTH * ranges.max() + _MIN_HALF_WIDTH
        half_width = np.maximum(ranges / 2, min_half_width)
        for _ in range(_MAX_GROWTHS):
            box = Grid(centre - half_width, centre + half_width, size)
            half_width = half_width * _GROWTH_FACTOR
            boundary, n_times = self._find_boundary(box)
            if n_times:
                break
        else:
            raise ModelError(
                "No node of the importance table lies in the event: it is impossible, or too thin "
                'for a grid. Use importance = "model" or "score".'
            )

        to_cover = np.vstack([to_cover, boundary])
        for _ in range(_MAX_EXTRA_GROWTHS):
            larger_box = Grid(centre - half_width, centre + half_width, size)
            boundary, n_times_in_larger = self._find_boundary(larger_box)
            to_cover = np.vstack([to_cover, boundary])
            if n_times_in_larger <= n_times:
                break
            n_times = n_times_in_larger
            half_width = half_width * _GROWTH_FACTOR
        margin = np.maximum(_MARGIN * np.ptp(to_cover, axis=0), 2 * box.spacing)
        return Grid(to_cover.min(axis=0) - margin, to_cover.max(axis=0) + margin, size)

    def _sample_states(self, rng: np.random.Generator) -> Floats:
        """Return the states of a few plain paths, at evenly spaced times."""
        particles = self.event.launch(_N_PLAIN_PATHS, rng)
        states = [particles.states]
        for steps in np.diff(self.spaced_steps(_N_INTERVALS)):
            spec = StageSpec(math.inf, "score", int(steps))
            propagated = self.event.propagate(particles, spec, rng)
            particles = propagated.particles
            self.evaluations += propagated.evaluations
            states.append(particles.states)
        return np.vstack(states)

    def _find_boundary(self, box: Grid) -> tuple[Floats, int]:
        """Return the nodes on the event's boundary, and at how many times the box meets the event.

        A node is on the boundary if, at one of the times looked at, it is in the event and has a
        neighbour that is not. If the whole box is in the event, one node stands for it.
        """
        nodes = box.nodes()
        on_boundary = np.zeros(len(nodes), np.bool_)
        n_times = 0
        for step in self.spaced_steps(_N_INTERVALS):
            hit = self.classify(nodes, step)[0].reshape(box.shape)
            interior = ndimage.binary_erosion(hit, border_value=1)
            on_boundary |= (hit & ~interior).ravel()
            if hit.all():
                on_boundary[len(nodes) // 2] = True
            if hit.any():
                n_times += 1
        return nodes[on_boundary], n_times
