"""Markov chains that keep the law of the inputs, given that the height is at least a level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Flags, Floats
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.line_move import LineMove
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent

FIRST_STEP = 0.7
_ACCEPTANCE = 0.44
# Against a level, acceptance falls faster with the step than in the Gaussian case.
_DAMPING = 0.75


@dataclass(frozen=True)
class Chains:
    """One batch of them.

    Attributes:
        moves: How many the chains try in all. They take turns, so the first may get one more.
        whole: Whether to return every state, the starts first, and not only the last. Each move
            is then repeated as often as the inputs' `_thinning` says.
        slide: If given, it makes every other move.
    """

    latent: Floats
    heights: Floats
    score_kind: ScoreKind
    level: float
    step: float
    moves: int
    whole: bool
    stream: Stream
    slide: LineMove | None = None


@dataclass(frozen=True)
class ChainResult:
    """`steps` and `accepted` count the moves that are no slides."""

    latent: Floats
    heights: Floats
    steps: int
    accepted: int
    evaluations: int

    @staticmethod
    def join(parts: Sequence["ChainResult"]) -> "ChainResult":
        return ChainResult(
            np.concatenate([part.latent for part in parts]),
            np.concatenate([part.heights for part in parts]),
            sum(part.steps for part in parts),
            sum(part.accepted for part in parts),
            sum(part.evaluations for part in parts),
        )


def walk(event: VectorEvent, chains: Chains) -> ChainResult:
    rng, count = chains.stream.generator(), len(chains.latent)
    size = count + chains.moves * chains.whole
    latent, heights = np.empty((size, chains.latent.shape[1])), np.empty(size)
    latent[:count], heights[:count] = chains.latent, chains.heights
    log_ratios, steps, accepted, called = (
        event.distribution.log_density_ratios(chains.latent),
        0,
        0,
        0,
    )
    for turn, moved in enumerate(range(0, chains.moves, count)):
        active, source = min(count, chains.moves - moved), moved * chains.whole
        here = slice(source, source + active)
        there = slice(source + count, source + count + active) if chains.whole else here
        points, scores = latent[here], heights[here]
        for _ in range(event.distribution.thinning if chains.whole else 1):
            if chains.slide and turn % 2 == 0:
                proposed, new_heights, taken = chains.slide.attempt(
                    event, points, scores, chains.score_kind, chains.level, rng
                )
                calls = active
            else:
                proposed = event.distribution.propose(points, chains.step, rng)
                new_heights, taken, calls = _judge(event, chains, proposed, log_ratios, rng)
                steps, accepted = steps + active, accepted + int(taken.sum())
            np.copyto(proposed, points, where=~taken[:, np.newaxis])
            points, scores, called = proposed, np.where(taken, new_heights, scores), called + calls
        latent[there], heights[there] = points, scores
    return ChainResult(
        latent, heights, steps, accepted, called * event.calls_per_point(chains.score_kind)
    )


def _judge(
    event: VectorEvent,
    chains: Chains,
    proposed: Floats,
    log_ratios: Floats | None,
    rng: np.random.Generator,
) -> tuple[Floats, Flags, int]:
    """Heights, which are accepted, and how many were needed. It updates `log_ratios` in place."""
    size, new_ratios = len(proposed), event.distribution.log_density_ratios(proposed)
    if log_ratios is None or new_ratios is None:
        heights = event.heights(proposed, chains.score_kind)
        return heights, heights >= chains.level, size
    # The density is asked first, since the model may be dear, or undefined where that is 0.
    likely = new_ratios > log_ratios[:size] - rng.standard_exponential(size)
    heights = np.zeros(size)
    heights[likely] = event.heights(proposed[likely], chains.score_kind)
    taken = likely & (heights >= chains.level)
    np.copyto(log_ratios[:size], new_ratios, where=taken)
    return heights, taken, int(likely.sum())


def adapt_step_size(step: float, accepted: int, moves: int, longest: float) -> float:
    """The step that would have had 44% accepted, were the law Gaussian. Few moves say little."""
    rate = (accepted + 0.5) / (moves + 1)
    factor = math.tan(math.pi / 2 * rate) / math.tan(math.pi / 2 * _ACCEPTANCE)
    return min(step * min(max(factor, 0.05), 10) ** (_DAMPING * moves / (moves + 50)), longest)
