"""Markov chains that keep the law of the inputs, given that the height is at least a level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.arrays import Floats
from rarecore.streams import Stream
from rarecore.vectors.events import Gauge, VectorEvent

_ACCEPTANCE = 0.44


@dataclass(frozen=True)
class Chains:
    """One batch of them.

    Attributes:
        moves: How many the chains try in all. They take turns, so the first may get one more.
        whole: Whether to return every state, the starts first, and not only the last.
    """

    latent: Floats
    heights: Floats
    gauge: Gauge
    level: float
    step: float
    moves: int
    whole: bool
    stream: Stream


@dataclass(frozen=True)
class Walked:
    latent: Floats
    heights: Floats
    accepted: int
    evaluations: int

    @staticmethod
    def join(parts: Sequence["Walked"]) -> "Walked":
        return Walked(
            np.concatenate([part.latent for part in parts]),
            np.concatenate([part.heights for part in parts]),
            sum(part.accepted for part in parts),
            sum(part.evaluations for part in parts),
        )


def walk(event: VectorEvent, chains: Chains) -> Walked:
    inputs, rng, count = event._inputs, chains.stream.generator(), len(chains.latent)
    size = count + chains.moves * chains.whole
    latent, heights = np.empty((size, chains.latent.shape[1])), np.empty(size)
    latent[:count], heights[:count] = chains.latent, chains.heights
    log_ratios, accepted, called = inputs._log_ratios(chains.latent), 0, 0
    for moved in range(0, chains.moves, count):
        active = min(count, chains.moves - moved)
        source = moved * chains.whole
        here = slice(source, source + active)
        there = slice(source + count, source + count + active) if chains.whole else here
        proposed = inputs._propose(latent[here], chains.step, rng)
        new_ratios = inputs._log_ratios(proposed)
        if log_ratios is None or new_ratios is None:
            new_heights, called = event._heights(proposed, chains.gauge), called + active
            taken = new_heights >= chains.level
        else:  # The density is asked first, since the model may be dear or undefined out there.
            taken = new_ratios > log_ratios[:active] - rng.standard_exponential(active)
            new_heights, called = np.zeros(active), called + int(taken.sum())
            new_heights[taken] = event._heights(proposed[taken], chains.gauge)
            taken &= new_heights >= chains.level
            np.copyto(log_ratios[:active], new_ratios, where=taken)
        latent[there] = np.where(taken[:, np.newaxis], proposed, latent[here])
        heights[there] = np.where(taken, new_heights, heights[here])
        accepted += int(np.count_nonzero(taken))
    return Walked(latent, heights, accepted, called * event._calls(chains.gauge))


def tuned(step: float, accepted: int, moves: int, longest: float) -> float:
    """The step that would have had 44% accepted, were the law Gaussian. Few moves say little."""
    rate = (accepted + 0.5) / (moves + 1)
    factor = math.tan(math.pi / 2 * rate) / math.tan(math.pi / 2 * _ACCEPTANCE)
    return min(step * min(max(factor, 0.05), 10) ** (moves / (moves + 50)), longest)
