"""Look again for the cut sets that splitting did not reach, as where a part only passes or fails.

The particles of such a cut set all tie and die, as they do if it is impossible. So it is searched
with the inputs' standard normals widened, where its parts fail often enough for splitting to climb
from one failed part to the next. Markov chains then carry the hits in toward the likeliest point.
No estimate rests on these points, so a batch function that fails so far out only loses them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.core.run import Run, in_process
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.importance.mixture.search_chains import (
    Chains,
    answer_log_range,
    search_reach,
    try_heights,
)
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.problems.system_event import SystemEvent
from rarecore.vectors.splitting import system
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation

# The constants are checked by the pass-or-fail systems of benchmarks/systems.py.
# Tuned: a part at the search's reach is this many widened deviations out. With more, the particles
# would tie again.
_WIDENED_DISTANCE = 2.0
# Tuned: the particles and the stages of one search, which limit what an impossible cut set costs.
_MAX_PARTICLES = 500
_MIN_PARTICLES = 20
_MAX_STAGES = 12
# Tuned: there is a chain for this many particles, which makes this many moves. With fewer moves, it
# would end far from the likeliest point, and its cut set would be dropped as negligible.
_PARTICLES_PER_CHAIN = 5
_N_MOVES = 200
# Tuned: the moves after which its state is kept. Earlier states are still drifting.
_KEPT_MOVES = range(120, _N_MOVES + 1, 20)


class _WidenedCutSet(VectorEvent):
    """One event of a system, as a function of normals that are widened, up to a reach."""

    _event: SystemEvent
    _index: int
    _factor: float
    _reach: float

    def __init__(self, event: SystemEvent, index: int, factor: float, reach: float) -> None:
        self._set(distribution=event.distribution, evaluators=event.evaluators)
        self._set(_event=event, _index=index, _factor=factor, _reach=reach)

    @property
    def signed_threshold(self) -> float:
        """0, as for the system."""
        return 0.0

    def score_kind_for(self, target: object) -> ScoreKind:
        """Return the event's index in the system."""
        return self._index

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        return self._event.calls_per_point(self._index)

    def widen(self, latent: Floats) -> Floats:
        """Return the system's own latent points, for which these stand."""
        return (self._factor * latent).clip(-self._reach, self._reach)

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the event's heights, or minus infinity where a batch function fails."""
        heights = try_heights(self._event, self.widen(latent), self._index)
        return np.where(np.isnan(heights), -np.inf, heights)


@dataclass(frozen=True)
class _Search:
    """The search for one of a system's events, which is a single batch.

    Attributes:
        index: Which event it is.
        size: The number of particles.
        reach: The distance of the rarest half-space that is looked for.
        stream: The source of its random numbers.
    """

    index: int
    size: int
    reach: float
    stream: Stream


def search_lost(
    run: Run[SystemEvent], lost: Sequence[int], log_mass: float, budget: int
) -> tuple[dict[int, Floats], int]:
    """Return points of those lost cut sets that can fail after all, by index, and the cost.

    `log_mass` is the logarithm of the probability of the likeliest that was reached, or NaN.
    """
    reach = search_reach(answer_log_range(log_mass))
    points_per_particle = _MAX_STAGES + _N_MOVES // _PARTICLES_PER_CHAIN
    particle_cost = points_per_particle * sum(map(run.problem.calls_per_point, lost))
    size = min(max(budget // particle_cost, _MIN_PARTICLES), _MAX_PARTICLES)
    searches = [_Search(index, size, reach, run.stream.child("lost", index)) for index in lost]
    points, costs = zip(*run.map(_search, searches), strict=True)
    return {index: own for index, own in zip(lost, points, strict=True) if len(own)}, sum(costs)


def _search(event: SystemEvent, search: _Search) -> tuple[Floats, int]:
    """Return points near one event's likeliest, or none, and the evaluations that it took."""
    event = event.with_lenient_calls()
    widened = _WidenedCutSet(event, search.index, search.reach / _WIDENED_DISTANCE, search.reach)
    run = Run[VectorEvent](widened, search.stream, in_process(widened))
    splitting = system.init(run, search.size, search.index)
    while not splitting.done:
        splitting = SubsetSimulation(max_stages=_MAX_STAGES).pilot_step(run, splitting)
    hits = np.flatnonzero(splitting.heights >= 0)
    if not len(hits):
        return splitting.latent[hits], splitting.evaluations

    rng = search.stream.child("chains").generator()
    starts = np.resize(rng.permutation(hits), search.size // _PARTICLES_PER_CHAIN)
    chains = Chains.start(widened.widen(splitting.latent[starts]), splitting.heights[starts])
    ordinary = _WidenedCutSet(event, search.index, 1.0, math.inf)
    kept = []
    for move in range(1, _N_MOVES + 1):
        chains = chains.move(ordinary, rng)
        if move in _KEPT_MOVES:
            kept.append(chains.latent)
    cost = splitting.evaluations + ordinary.evaluation_cost(_N_MOVES * len(starts))
    return np.concatenate(kept), cost
