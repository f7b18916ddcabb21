"""Weighted points on which integrals over the surrogate are taken, however rare the event is.

They sample the event of a wider surrogate, whose standard deviations are `WIDENING` times as great:

    mean(u) + WIDENING * deviation(u) * z >= 0

for one more standard normal z. Given u, that has the probability Phi(index / WIDENING). So the
points cover the predicted event, and all that might belong to it. It is an ordinary event on a
random vector, which `MixtureImportance` samples with no call of the true model.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rarecore.core.run import Run, in_process
from rarecore.inputs.elliptical import StandardNormal
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import WeightedSamples
from rarecore.vectors.importance.mixture.cross_entropy import draw_round
from rarecore.vectors.importance.mixture.method import MixtureImportance
from rarecore.vectors.importance.proposals import LowRank, Mixture, Proposal
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.surrogates.surrogate import Surrogate

# Tuned: with less, the true calls of the correction would seldom go where the surrogate is wrongly
# sure. With more, learning takes more calls. benchmarks/active_learning.py checks both.
WIDENING = 2.5

# Tuned for speed: the particles that fit the mixture of a population for learning, the precision
# that it is fitted for, and its draws. With far fewer, regions of the surrogate's event are lost.
_ROUGH_PARTICLES = 1000
_ROUGH_PRECISION = 0.1
_ROUGH_DRAWS = 3000
# Tuned for speed: a fit may make this many predictions for each of its particles.
_PREDICTIONS_PER_PARTICLE = 60
# Tuned: the true hits that the fitted mixture covers worst each get a Gaussian of their own, and
# together this share of the draws. Otherwise a small region could be lost after a call has hit it.
_MAX_HIT_COMPONENTS = 8
_HITS_SHARE = 0.1


class _WiderEvent(VectorEvent):
    """The event of the wider surrogate. The last coordinate of a point is z."""

    _surrogate: Surrogate

    def __init__(self, surrogate: Surrogate) -> None:
        dimension = surrogate.calls.latent.shape[1] + 1
        self._set(
            _surrogate=surrogate, distribution=StandardNormal(dimension), threshold=0.0, below=False
        )

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the deciding margin, when each is moved by z of its wider deviations."""
        means, deviations = self._surrogate.predict(latent[:, :-1])
        margins = (means + WIDENING * deviations * latent[:, -1]) / self._surrogate.units
        return self._surrogate.scores.combine(margins.T)


@dataclass(frozen=True)
class Population:
    """Points whose weighted sum of a function estimates its mean under the standard normal.

    That holds for a function which is at most a multiple of Phi(index / WIDENING).

    Attributes:
        latent: A row for each point.
        log_weights: The logarithm of each one's weight.
        indices: The index of each, by the surrogate that they were drawn for.
        n_draws: The number of independent draws, of which the others have the weight 0.
    """

    latent: Floats
    log_weights: Floats
    indices: Floats
    n_draws: int

    def __add__(self, other: "Population") -> "Population":
        total = self.n_draws + other.n_draws
        shares = [each.log_weights + math.log(each.n_draws / total) for each in (self, other)]
        latent = np.r_[self.latent, other.latent]
        return Population(latent, np.concatenate(shares), np.r_[self.indices, other.indices], total)

    def hits(self) -> WeightedSamples:
        """Return the points as samples of the event, weighted by the probability that they hit."""
        log_weights = self.log_weights + special.log_ndtr(self.indices)
        return WeightedSamples(self.latent, log_weights, np.arange(len(log_weights)))


def rough_population(surrogate: Surrogate, stream: Stream) -> Population | None:
    """Return a population that is good enough to learn from, or None if no event can be found."""
    proposal = fit_proposal(surrogate, _ROUGH_PARTICLES, _ROUGH_PRECISION, stream.child("proposal"))
    if proposal is None:
        return None
    points = draw_population(surrogate, proposal, _ROUGH_DRAWS, stream.child("draws"))
    return points if len(points.latent) else None


def fit_proposal(
    surrogate: Surrogate, particles: int, precision: float, stream: Stream
) -> Proposal | None:
    """Return a proposal for the wider surrogate's event, or None if none of it can be found."""
    run = _run_on(surrogate, stream)
    budget = _PREDICTIONS_PER_PARTICLE * particles
    method = MixtureImportance(samples=particles, budget=budget, precision=precision)
    state = method.init(run)
    while not state.done:
        state = method.step(run, state)
    fit = method.with_tuning(state)[0].fit

    calls = surrogate.calls
    hits = np.c_[calls.latent, np.zeros(len(calls))][surrogate.scores.combine(calls.margins) >= 0]
    if not len(hits):
        return fit.proposal if fit else None
    log_ratios = fit.proposal.log_ratios(hits) if fit else (hits**2).sum(axis=1)
    centres = hits[np.argsort(log_ratios)[:_MAX_HIT_COMPONENTS]]
    around = tuple(LowRank(centre, np.empty((0, len(centre))), np.empty(0)) for centre in centres)
    around_hits = Mixture(around, (1 / len(around),) * len(around))
    if not fit:
        return around_hits
    return Mixture((fit.proposal, around_hits), (1 - _HITS_SHARE, _HITS_SHARE))


def draw_population(
    surrogate: Surrogate, proposal: Proposal, size: int, stream: Stream
) -> Population:
    """Make `size` draws from the proposal, and keep those in the wider surrogate's event."""
    sample = draw_round(_run_on(surrogate, stream), proposal, size, stream)
    latent = np.ascontiguousarray(sample.latent[:, :-1])  # As it is after a checkpoint
    indices = surrogate.indices(latent)[0]
    log_weights = sample.log_weights - math.log(size) - special.log_ndtr(indices / WIDENING)
    return Population(latent, log_weights, indices, size)


def _run_on(surrogate: Surrogate, stream: Stream) -> Run:
    """Return a run on the wider surrogate's event, in this process."""
    event = _WiderEvent(surrogate)
    return Run(event, stream, in_process(event))
