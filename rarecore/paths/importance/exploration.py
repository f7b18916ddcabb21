"""A first pilot, which finds the states that paths can reach, from the common to the very rare.

It is a weighted ensemble (Huber and Kim, 1996). Now and then the paths are sorted by a coordinate
into strata of like rarity, and each stratum gets equally many copies. Some draws come from far in
the tails, so that it also meets the states to which a rare draw leads.

The constants are tuned. After a change, rerun benchmarks/user_models.py.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.paths.importance.proposal import Coordinate
from rarecore.paths.importance.simulator import START, Simulator
from rarecore.paths.importance.tails import Tails
from rarecore.paths.importance.visits import Schedule, Visits
from rarecore.util.arrays import Floats, Integers

# The strata have this width on the scale of the normal quantile. Wider ones are seldom crossed.
_STRATUM_WIDTH = 0.5
# They go out to this quantile, or to the event's and a margin if that is further. Without a limit,
# most paths would be in states that are too rare to matter.
_MIN_DEPTH = 7.0
_DEPTH_MARGIN = 1.0
_MAX_DEPTH = 36.0  # Beyond it a weight underflows.
# Below the median a height leads away from the event, so those strata end here.
_DEPTH_OF_LOW_HEIGHTS = 4.0
_TAIL_DRAWS = 0.25  # The mean number of a path's draws from the tails between two selections
# With no horizon, the pilot goes on for this many times the steps to its first hit, and some more.
_STEPS_PER_FIRST_HIT = 3
_MIN_STEPS = 30


@dataclass(frozen=True)
class Exploration:
    """What the pilot has found.

    Attributes:
        visits: The states that it met.
        last_step: The step by which every path ends, or None if there is none.
        mean_length: The mean number of steps of a plain path.
    """

    visits: Visits
    last_step: int | None
    mean_length: float


def explore(simulator: Simulator, tails: Tails, size: int, max_steps: int) -> Exploration:
    """Run `size` paths to the horizon or, without one, for at most `max_steps` steps."""
    event, rng = simulator.event, simulator.rng
    schedule = Schedule(event.last_step)
    x = np.zeros((size, 1))  # A placeholder, until the first move draws the starts
    weights = np.full(size, 1 / size)
    visits: list[Visits] = []
    hit_weight = mean_length = 0.0
    spacing = 0
    step = START
    while len(x) and step < (event.last_step or max_steps):
        if schedule.spacing(step) != spacing:
            spacing = schedule.spacing(step)
            tails = tails.with_rate(_TAIL_DRAWS / spacing / max(simulator.layout.step_slots, 1))
        z = simulator.normals(len(x), step)
        tails.redraw(step, z, np.ones(len(x), bool), rng)
        log_ratios, _ = tails.log_ratios(step, z)
        x, heights, scores = simulator.move(x, step, z)
        weights = weights * np.exp(-log_ratios)
        step += 1
        if not hit_weight and (heights == np.inf).any():
            max_steps = min(max_steps, _STEPS_PER_FIRST_HIT * step + _MIN_STEPS)
        hit_weight += weights[heights == np.inf].sum()
        have_stopped = not np.isfinite(heights).any()
        alive = np.isfinite(heights) & (weights > 0)
        if not alive.all():
            x, heights, scores, weights = x[alive], heights[alive], scores[alive], weights[alive]
        mean_length += weights.sum()
        if len(x) and step in schedule:
            event_weight = hit_weight + weights[scores >= event.signed_threshold].sum()
            coordinates = Coordinate()(x, heights)
            rows, weights = _resample(coordinates, weights, event_weight, size, simulator)
            x, heights = x[rows], heights[rows]
            visits.append(Visits.of(x, heights, step))
    # A `stop` that ends most of a full ensemble at one step is a horizon. Weights that underflow
    # together are not.
    has_ended = not len(x) and have_stopped and len(alive) > size / 2
    last_step = event.last_step or (step if has_ended else None)
    return Exploration(Visits.join(visits), last_step, max(mean_length, 1.0))


def _resample(
    coordinates: Floats, weights: Floats, event_weight: float, size: int, simulator: Simulator
) -> tuple[Integers, Floats]:
    """Return the rows of `size` copies, equally many from each stratum, and their weights."""
    order = np.argsort(coordinates, kind="stable")
    coordinates = coordinates[order]
    total = weights.sum()
    shares = weights[order] / total
    # A path's stratum goes by the normal quantile of its coordinate, taken from the nearer tail.
    at_most = np.cumsum(shares)[np.searchsorted(coordinates, coordinates, "right") - 1]
    at_least = np.cumsum(shares[::-1])[::-1][np.searchsorted(coordinates, coordinates)]
    rarities = -special.ndtri(np.minimum(np.minimum(at_most, at_least), 0.5))
    depth = _DEPTH_MARGIN - special.ndtri(min(event_weight / total, 0.5))
    depth = min(max(depth, _MIN_DEPTH), _MAX_DEPTH)
    low_depth = depth if simulator.event.ndim == 1 else _DEPTH_OF_LOW_HEIGHTS
    quantiles = np.where(at_most < at_least, -rarities, rarities).clip(-low_depth, depth)
    strata = ((quantiles + _MAX_DEPTH) / _STRATUM_WIDTH).astype(np.int64)
    # Systematic resampling, by weight over the stratum's total weight
    masses = np.bincount(strata, shares)[strata]
    cumulative = np.cumsum(np.divide(shares, masses, out=np.zeros(len(masses)), where=masses > 0))
    positions = (np.arange(size) + simulator.rng.random()) * cumulative[-1] / size
    chosen = np.searchsorted(cumulative, positions).clip(max=len(order) - 1)
    return order[chosen], masses[chosen] * (total * cumulative[-1] / size)
