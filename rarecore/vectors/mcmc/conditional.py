"""Metropolis-Hastings chains that keep the distribution of the inputs given `height >= level`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarecore.util.arrays import Flags, Floats
from rarecore.util.streams import Stream
from rarecore.vectors.mcmc.line_move import LineMove
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent

# Tuned: the step size before any acceptance rate is known. Adaptation soon replaces it.
INITIAL_STEP_SIZE = 0.7
# Derived: the optimum for random-walk Metropolis on a 1-D normal. Smaller steps are accepted
# more often but go nowhere, and larger ones are mostly rejected.
_TARGET_ACCEPTANCE = 0.44
# Tuned: the power of a correction that is applied. Against a level, acceptance falls faster with
# the step size than the formula in `adapt_step_size` says, so a full correction would overshoot.
_DAMPING = 0.75
# Tuned: limits on one correction, which is extreme if all proposals or none were accepted.
_MIN_FACTOR = 0.05
_MAX_FACTOR = 10
# Tuned: with this many proposals, a correction gets half its weight. Fewer give a noisy rate.
_HALF_WEIGHT_PROPOSALS = 50


@dataclass(frozen=True)
class ChainBatch:
    """A batch of chains to run.

    Attributes:
        latent: The start of each chain, as a row.
        heights: The heights of the starts, all at or above the level.
        score_kind: Which score the heights measure.
        level: A move to a lower height is rejected.
        step_size: That of `distribution.propose`.
        n_moves: The moves of all the chains together. They take turns, so the first chains may get
            one more than the others.
        keeps_all_states: Whether to return every state, and not only each chain's last. Each move
            is then repeated `distribution.thinning` times.
        stream: The source of the batch's random numbers.
        line_move: If given, it makes every other move, starting with the first.
    """

    latent: Floats
    heights: Floats
    score_kind: ScoreKind
    level: float
    step_size: float
    n_moves: int
    keeps_all_states: bool
    stream: Stream
    line_move: LineMove | None = None


@dataclass(frozen=True)
class ChainResult:
    """The states that chains have reached, and what their moves did.

    Attributes:
        latent: A row for each state that is kept.
        heights: The heights of those states.
        n_proposed: The number of proposals, without line moves, which have no step size to adapt.
        n_accepted: How many of those were accepted.
        evaluations: The cost of all the moves.
    """

    latent: Floats
    heights: Floats
    n_proposed: int
    n_accepted: int
    evaluations: int

    @staticmethod
    def join(parts: Sequence["ChainResult"]) -> "ChainResult":
        """Return the results of several batches as one, in order."""
        return ChainResult(
            np.concatenate([part.latent for part in parts]),
            np.concatenate([part.heights for part in parts]),
            sum(part.n_proposed for part in parts),
            sum(part.n_accepted for part in parts),
            sum(part.evaluations for part in parts),
        )


def run_chains(event: VectorEvent, batch: ChainBatch) -> ChainResult:
    """Run a batch of chains side by side, so that each turn calls the score on many points.

    With `keeps_all_states`, the result lists the starts, then every chain's second state, and so
    on. Otherwise it has each chain's last state.
    """
    distribution = event.distribution
    rng = batch.stream.generator()
    n_chains = len(batch.latent)
    n_kept = n_chains + batch.n_moves if batch.keeps_all_states else n_chains
    n_repeats = distribution.thinning if batch.keeps_all_states else 1

    kept_latent = np.empty((n_kept, batch.latent.shape[1]))
    kept_latent[:n_chains] = batch.latent
    kept_heights = np.empty(n_kept)
    kept_heights[:n_chains] = batch.heights
    log_ratios = distribution.log_density_ratios(batch.latent)
    n_proposed = n_accepted = n_scored = 0

    for turn, moves_made in enumerate(range(0, batch.n_moves, n_chains)):
        n_active = min(n_chains, batch.n_moves - moves_made)
        if batch.keeps_all_states:
            source = slice(moves_made, moves_made + n_active)
            destination = slice(source.start + n_chains, source.stop + n_chains)
        else:
            source = destination = slice(0, n_active)
        latent = kept_latent[source]
        heights = kept_heights[source]
        for _ in range(n_repeats):
            if batch.line_move and turn % 2 == 0:
                proposed, new_heights, accepted = batch.line_move.attempt(
                    event, latent, heights, batch.score_kind, batch.level, rng
                )
                n_scored += n_active
            else:
                proposed = distribution.propose(latent, batch.step_size, rng)
                new_heights, accepted, n_needed = _accept(event, batch, proposed, log_ratios, rng)
                n_scored += n_needed
                n_proposed += n_active
                n_accepted += int(accepted.sum())
            np.copyto(proposed, latent, where=~accepted[:, np.newaxis])  # Rejected chains stay.
            latent = proposed
            heights = np.where(accepted, new_heights, heights)
        kept_latent[destination] = latent
        kept_heights[destination] = heights

    evaluations = n_scored * event.calls_per_point(batch.score_kind)
    return ChainResult(kept_latent, kept_heights, n_proposed, n_accepted, evaluations)


def _accept(
    event: VectorEvent,
    batch: ChainBatch,
    proposed: Floats,
    log_ratios: Floats | None,
    rng: np.random.Generator,
) -> tuple[Floats, Flags, int]:
    """Return the proposals' heights, which of them are accepted, and how many had to be scored.

    `log_ratios` holds `distribution.log_density_ratios` at the chains' states, and is updated in
    place. It is None if the proposal keeps the inputs' distribution, and only the level can reject.
    """
    size = len(proposed)
    new_log_ratios = event.distribution.log_density_ratios(proposed)
    if log_ratios is None or new_log_ratios is None:
        heights = event.heights(proposed, batch.score_kind)
        return heights, heights >= batch.level, size
    # The Metropolis test comes first, since the score may be expensive, or undefined where the
    # density is 0. Minus an exponential variable is the logarithm of a uniform one.
    passes = new_log_ratios > log_ratios[:size] - rng.standard_exponential(size)
    heights = np.zeros(size)
    heights[passes] = event.heights(proposed[passes], batch.score_kind)
    accepted = passes & (heights >= batch.level)
    np.copyto(log_ratios[:size], new_log_ratios, where=accepted)
    return heights, accepted, int(passes.sum())


def adapt_step_size(step_size: float, n_accepted: int, n_proposed: int, max_step: float) -> float:
    """Return a step size whose acceptance rate should be nearer to `_TARGET_ACCEPTANCE`.

    For random-walk Metropolis on a 1-D standard normal, acceptance = (2 / pi) arctan(2 / step).
    Inverting that gives the correction, which is damped when there were few proposals.
    """
    acceptance = (n_accepted + 0.5) / (n_proposed + 1)  # Never exactly 0 or 1
    factor = math.tan(math.pi / 2 * acceptance) / math.tan(math.pi / 2 * _TARGET_ACCEPTANCE)
    factor = min(max(factor, _MIN_FACTOR), _MAX_FACTOR)
    gain = _DAMPING * n_proposed / (n_proposed + _HALF_WEIGHT_PROPOSALS)
    return min(step_size * factor**gain, max_step)
