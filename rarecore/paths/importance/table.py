"""A proposal that is a table: the committor and the draws' law, at nodes of a coordinate.

This is a Markov chain approximation (Kushner and Dupuis). Time is cut into *periods*, within which
the model is taken not to change. Between two nodes the log committor is linear, and the law of the
draws is a mixture of theirs. Where the nodes are all the states of a discrete chain, it is exact.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.jit.compiling import inlined, package_kernel
from rarecore.paths.importance.breakpoints import find_bins
from rarecore.paths.importance.mixtures import Mixture, fit_mixture
from rarecore.paths.importance.proposal import Coordinate, Proposal
from rarecore.paths.importance.simulator import START, Simulator
from rarecore.paths.importance.transitions import Transitions, plan_effort, tabulate
from rarecore.util.arrays import Flags, Floats, Integers

# Between two nodes the log committor falls by at most this much. Without a limit, a node from which
# the event is out of reach would hide the states next to it from which it is not.
_MAX_LOG_DROP = 30.0
# A greater fall than this is put nearer to the lower node. It may be one sudden step, and too low a
# committor loses the paths beyond that step to roulette, while too high a one only wastes some.
_STEEP_LOG_DROP = 5.0
# With no horizon, the recursion ends once a sweep's change, times the sweeps so far, is this small.
_TOLERANCE = 0.01
_MAX_TERMS = 3e8  # Or once it has summed this many terms, which takes about two seconds.
# The start has one cell only, so it can afford many points.
_START_POINTS = 8192
_START_REPEATS = 4  # The points in each bin of a single slot
# What `_locate` gives in place of a node's index, for a path that has ended
_HIT = -1
_DEAD = -2


@dataclass(frozen=True)
class Period:
    """The table for some consecutive steps.

    Attributes:
        first: The step count at which it begins.
        nodes: Increasing values of the coordinate.
        log_committors: Their log committors at its first step, and at its last.
        law: The law of the draws at each node.
    """

    first: int
    nodes: Floats
    log_committors: Floats
    law: Mixture


@dataclass(frozen=True)
class TableProposal(Proposal):
    """Draws by the table.

    Attributes:
        coordinate: What places a state among the nodes.
        start: The law of the start's draws.
        periods: In order. The last one serves all later steps too.
    """

    coordinate: Coordinate
    start: Mixture
    periods: tuple[Period, ...]

    @property
    def name(self) -> str:
        """What the table's nodes are."""
        return self.coordinate.name

    def log_committors(self, step: int, x: Floats, heights: Floats) -> Floats:
        """Interpolate between the nodes, and between the ends of the period."""
        index = self._period_at(step)
        period = self.periods[index]
        values, at_end = period.log_committors
        if step > period.first and index + 1 < len(self.periods):
            late = (step - period.first) / (self.periods[index + 1].first - 1 - period.first)
            values = at_end if late == 1 else (1 - late) * values + late * at_end
        coordinates = self.coordinate(x, heights)
        found = _interpolate(values, *_locate(period.nodes, coordinates))
        return np.where(np.isnan(coordinates), np.nan, found)

    def steer(
        self,
        step: int,
        x: Floats,
        heights: Floats,
        z: Floats,
        chosen: Flags,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw from the mixture of the laws at the nodes on either side."""
        if step == START:
            cells = np.zeros(len(z), np.int64)
            self.start.redraw(cells, z, chosen, rng)
            return self.start.log_ratios(cells, z)
        period = self.periods[self._period_at(step)]
        coordinates = self.coordinate(x, heights)
        is_known = ~np.isnan(coordinates)
        lower, fractions = _locate(period.nodes, np.where(is_known, coordinates, period.nodes[0]))
        cells = lower + (rng.random(len(z)) < fractions)
        period.law.redraw(cells, z, chosen & is_known, rng)
        log_ratios = period.law.log_ratios(lower, z)
        if fractions.any():
            upper = period.law.log_ratios(lower + (fractions > 0), z)
            top = np.maximum(log_ratios, upper)
            mixed = (1 - fractions) * np.exp(log_ratios - top) + fractions * np.exp(upper - top)
            log_ratios = top + np.log(mixed)
        return np.where(is_known, log_ratios, 0.0)

    def _period_at(self, step: int) -> int:
        """Return the index of the period that holds this step."""
        return bisect.bisect(self.periods, step, key=lambda period: period.first) - 1


def solve(
    simulator: Simulator,
    coordinate: Coordinate,
    firsts: Sequence[int],
    last_step: int | None,
    grids: Sequence[tuple[Floats, Transitions]],
    is_final: bool,
) -> TableProposal:
    """Return the table that the backward recursion gives.

    Args:
        simulator: The model, for the quadrature of its start.
        coordinate: What places a state among the nodes.
        firsts: The first step of each period.
        last_step: The step at which all paths have ended. With None, there is one endless period.
        grids: The nodes of each period, and the transitions from them.
        is_final: Whether paths will be drawn by it. Otherwise it only guides the next table.
    """
    periods: list[Period] = []
    ends = [*firsts[1:], last_step]
    for first, end, (nodes, transitions) in reversed(list(zip(firsts, ends, grids, strict=True))):
        with np.errstate(divide="ignore"):
            log_weights = np.log(transitions.weights)
        places = _locate(nodes, transitions.destinations)
        values = np.full(len(nodes), -np.inf)
        if end is None:
            max_steps = simulator.limits[0] if simulator.limits else math.inf
            values = _solve_without_horizon(log_weights, *places, max_steps)
            at_end = values
            ahead = _interpolate(values, *places)
        else:
            later = periods[-1] if periods else None
            later_places = _locate(later.nodes, transitions.destinations) if later else places
            later_values = later.log_committors[0] if later else values
            ahead = _interpolate(later_values, *later_places)
            values = at_end = _sweep(log_weights, *later_places, later_values)
            for step in range(end - 2, first - 1, -1):
                if step == (first + end - 1) // 2:  # The middle step's law serves the period.
                    ahead = _interpolate(values, *places)
                values = _sweep(log_weights, *places, values)
        law = fit_mixture(transitions, ahead, is_final)
        periods.append(Period(first, nodes, np.stack([values, at_end]), law))
    start = _start_law(simulator, coordinate, periods[-1])
    return TableProposal(coordinate, start, tuple(reversed(periods)))


def _solve_without_horizon(
    log_weights: Floats, lower: Integers, fractions: Floats, max_steps: float
) -> Floats:
    """Return the least solution of h = E[h], by iterating from h = 0 for at most `max_steps`."""
    values = np.full(len(log_weights), -np.inf)
    for count in range(1, math.ceil(min(_MAX_TERMS / log_weights.size, max_steps)) + 1):
        before, values = values, _sweep(log_weights, lower, fractions, values)
        if (values <= before + _TOLERANCE / count).all():
            break
    return values


def _start_law(simulator: Simulator, coordinate: Coordinate, period: Period) -> Mixture:
    """Return the law of the start's draws that suits the committor at time 0."""
    nowhere = np.zeros((1, 1))  # A start depends on no state.
    steps = np.array([START])
    origins = np.zeros((1, 1), np.int64)
    bins = find_bins(simulator, nowhere, steps)
    n_points, n_rounds = plan_effort(simulator, bins, _START_REPEATS, _START_POINTS)

    def describe(rows: Integers, x: Floats, heights: Floats, scores: Floats) -> Floats:
        """Return the coordinate of each start. One that the table lacks counts as dead."""
        return np.where(np.isfinite(heights), np.fmax(coordinate(x, heights), -np.inf), heights)

    focus = None
    for _ in range(n_rounds):
        transitions = tabulate(simulator, nowhere, steps, origins, bins, n_points, describe, focus)
        places = _locate(period.nodes, transitions.destinations)
        law = fit_mixture(transitions, _interpolate(period.log_committors[0], *places), True)
        focus = law.ratios
    return law


def _locate(nodes: Floats, coordinates: Floats) -> tuple[Integers, Floats]:
    """Return the node at or below each coordinate, and the fraction of the way to the next."""
    places = np.interp(np.fmax(coordinates, nodes[0]), nodes, np.arange(len(nodes)))
    lower = places.astype(np.int64)
    fractions = places - lower
    lower[coordinates == np.inf] = _HIT
    lower[coordinates == -np.inf] = _DEAD
    return lower, fractions


@inlined
def _value_at(values: Floats, lower: int, fraction: float) -> float:
    """Return the log committor at one place that `_locate` has given."""
    if lower < 0:
        return 0.0 if lower == _HIT else -np.inf
    if fraction == 0:
        return values[lower]
    left, right = values[lower], values[lower + 1]
    top = max(left, right)
    if top == -np.inf:
        return top
    drop = min(top - min(left, right), _MAX_LOG_DROP)
    distance = fraction if left > right else 1 - fraction  # From the higher node
    if drop > _STEEP_LOG_DROP:
        distance **= drop / _STEEP_LOG_DROP
    return top - drop * distance


def _interpolate(values: Floats, lower: Integers, fractions: Floats) -> Floats:
    """Return the log committor at places of any shape."""
    return _interpolate_flat(values, lower.ravel(), fractions.ravel()).reshape(lower.shape)


@package_kernel
def _interpolate_flat(values: Floats, lower: Integers, fractions: Floats) -> Floats:
    """Return the log committor at a vector of places."""
    found = np.empty(len(lower))
    for index in range(len(lower)):
        found[index] = _value_at(values, lower[index], fractions[index])
    return found


@package_kernel
def _sweep(log_weights: Floats, lower: Integers, fractions: Floats, values: Floats) -> Floats:
    """Return each node's log committor one step before `values`."""
    n_nodes, n_points = log_weights.shape
    earlier = np.full(n_nodes, -np.inf)
    terms = np.empty(n_points)
    for node in range(n_nodes):
        top = -np.inf
        for point in range(n_points):
            value = _value_at(values, lower[node, point], fractions[node, point])
            terms[point] = log_weights[node, point] + value
            top = max(top, terms[point])
        total = 0.0
        for point in range(n_points):
            if terms[point] > top - 16:  # A smaller term is under 1e-7 of the sum.
                total += math.exp(terms[point] - top)
        if total > 0:
            earlier[node] = top + math.log(total)
    return earlier
