"""Search for ways to the event that begin with one rare draw, and that a proposal does not foresee.

Plain paths get about one draw each from far in a tail. If some then hit the event, the defensive
law is adapted to their draws, and the search is repeated to measure what they are worth.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.run import Batch
from rarecore.paths.draws.model import find_layout
from rarecore.paths.events import PathEvent
from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.sampler import Measure, Sample, sample
from rarecore.paths.importance.simulator import Simulator
from rarecore.paths.importance.tails import Tails
from rarecore.util.arrays import Flags, Floats, log_sum

# A hit is unforeseen if the defensive law makes its path this many times likelier than both the
# proposal and the model do. With less, common draws would count, and dilute the adaptation.
_MIN_SURPRISE = 20.0
# A round has this many paths for each slot, within limits. With fewer, it would seldom meet a rare
# draw near its likeliest size. benchmarks/user_models.py checks it.
_PATHS_PER_SLOT = 150
MIN_SEARCH_PATHS = 300
# Another round follows if the hits have this share of the known probability, and have at least
# doubled. A first round often meets only rarer draws than those that matter most.
_MIN_SHARE = 1e-4
_MIN_GROWTH = 2.0
MAX_SEARCH_ROUNDS = 4


@dataclass(frozen=True)
class RareHits:
    """The unforeseen hits of the last round.

    Attributes:
        log_weights: The logarithms of their weights, whose sum estimates their probability.
        draw_masses: The probability of the bin of each one's rarest draw.
        scores: Their signed scores as they hit.
    """

    log_weights: Floats
    draw_masses: Floats
    scores: Floats


def unforeseen(found: Sample) -> Flags:
    """Return which hits came by a rare draw that only the defensive law is likely to make."""
    hits = found.hits
    return hits.log_defensive > np.maximum(hits.log_proposal, 0.0) + math.log(_MIN_SURPRISE)


def search(
    simulator: Simulator, measure: Measure, max_paths: int, log_known: float
) -> tuple[Tails, RareHits]:
    """Return the adapted defensive law, and the unforeseen hits.

    Args:
        simulator: The model.
        measure: Has the proposal, and the defensive law to start from.
        max_paths: The most paths that a round may have.
        log_known: The log of the probability that has been found otherwise.
    """
    tails = measure.tails
    rare = RareHits(*np.empty((3, 0)))
    n_slots = simulator.layout.start_slots + simulator.layout.step_slots
    size = min(max(_PATHS_PER_SLOT * n_slots, MIN_SEARCH_PATHS), max_paths)
    log_needed = log_known + math.log(_MIN_SHARE)
    for _ in range(MAX_SEARCH_ROUNDS if n_slots else 0):
        found = sample(simulator, replace(measure, tails=tails, defensive_share=1.0), size)
        rows = unforeseen(found)
        draws = found.hits.rarest_draws[rows]
        log_weights = found.log_weights[rows] - math.log(size)
        rare = RareHits(log_weights, tails.masses_of(draws), found.hits.heights[rows])
        if not rows.any():
            break
        log_total = log_sum(rare.log_weights)
        tails = tails.adapt_to(draws, np.exp(rare.log_weights - log_total), measure.mean_length)
        if log_total < log_needed:
            break
        log_needed = log_total + math.log(_MIN_GROWTH)
    return tails, rare


def search_plainly(
    event: PathEvent, batch: Batch, max_paths: int, mean_length: float, log_known: float
) -> tuple[RareHits, int]:
    """Search with no proposal, to check another method. Return the hits, and the steps taken."""
    rng = batch.stream.generator()
    layout, cost = find_layout(event.event_spec("model"), rng)
    simulator = Simulator(event, layout, rng)
    measure = Measure(Proposal(), Tails.even(simulator).for_paths_of(mean_length), 1.0, mean_length)
    _, rare = search(simulator, measure, max_paths, log_known)
    return rare, cost + simulator.model.evaluations
