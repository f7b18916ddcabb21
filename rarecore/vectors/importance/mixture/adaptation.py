"""Adaptation: refit a mixture to its own samples, until it is good and no region seems missing.

Each stage samples the current fit in one round, and then does the first of these that applies:

    The budget or the rounds are used up, or no draw hit     check the best fit, and end
    A lone heavy hit has started a new cluster               refit, and forget the earlier rounds
    Several rounds in a row have gained nothing              check the best fit
    The clusters are settled, and refitting would not pay    check the best fit
    Otherwise                                                refit

A round *gains* if it is clearly better than the best before it. The clusters are *settled* if those
with unreliable masses hold very little of the answer. To *check* a fit is to run a mode search
against it: adaptation ends if that finds nothing, and otherwise goes on with the new clusters.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.run import Run
from rarecore.stats import tail_curve
from rarecore.stats.cautions import Caution
from rarecore.vectors.importance.mixture import (
    cross_entropy,
    cut_set_clusters,
    initialise,
    regions,
    round_result,
)
from rarecore.vectors.importance.mixture.clusters import Cluster
from rarecore.vectors.importance.mixture.cross_entropy import RoundSample
from rarecore.vectors.importance.mixture.fit import Fit
from rarecore.vectors.importance.mixture.gaussians import MIN_ESS_FOR_COVARIANCE, mass_fractions
from rarecore.vectors.importance.mixture.initialise import InitialSample, InitState
from rarecore.vectors.importance.mixture.round_result import RoundResult
from rarecore.vectors.importance.mixture.slopes import add_slopes
from rarecore.vectors.problems.score_band import restrict_above, restrict_to_target

# Tuned: limits that end an adaptation which does not converge, before it has used all the budget.
_MAX_ROUNDS = 20
_MAX_ROUNDS_WITHOUT_GAIN = 3
_MAX_SEARCHES = 5
# Tuned: the initial points that are kept to check the weights. Each adds to the cost of every fit.
_MAX_PILOT_POINTS = 1000

# The size of a round.
# Tuned: each cluster gets this many draws for each input, and at least one for this many particles
# of the initialisation. With fewer, its next fit would be mostly noise.
_DRAWS_PER_CLUSTER_AND_INPUT = 25
_PARTICLES_PER_CLUSTER_DRAW = 10
# Tuned: the effective sample size that a round aims for, for each input and at least.
_TARGET_ESS_PER_INPUT = 4
_MIN_TARGET_ESS = 100
# Tuned: that aim grows a round by at most this factor, since a small effective size is noisy.
_MAX_ROUND_GROWTH = 3
# Tuned: the coordinates that a round may hold, which is 80 MB.
_MAX_ROUND_NUMBERS = 10**7
# Tuned: no round is smaller, even if that passes the budget.
_MIN_ROUND_SIZE = 20

# Tuned: a round gains only if it lowers the variance, or raises the effective sample size, by this
# factor. A smaller change may be noise.
_GAIN_FACTOR = 1.25

# Refitting and ending.
# Tuned: the fraction of the draws that goes to all clusters alike, before and after they are
# settled. Without it, a cluster whose mass is underestimated would get too few draws to recover.
_UNSETTLED_UNIFORM_FRACTION = 0.4
_SETTLED_UNIFORM_FRACTION = 0.1
# Tuned: the clusters are settled if the unreliable masses, even times this factor, are a smaller
# fraction of the answer than the precision, or than this floor.
_UNRELIABLE_MASS_FACTOR = 10
_MIN_SETTLING_PRECISION = 0.01
# Tuned: a fit is good enough if this many rounds' draws would reach the precision. Another round of
# adaptation could then save less than it costs.
_ROUNDS_TO_PRECISION = 2
# Tuned: a fit to settled clusters has less to gain, so for it this many will do. Without a limit,
# `quadratic` of benchmarks/static_speed.py at times stops at three times the variance it can reach.
_ROUNDS_TO_PRECISION_IF_SETTLED = 10
# Tuned: beyond this relative variance, a search asks proportionally more weight of a new hit. Such
# a fit gives large weights within its own regions, which would otherwise seem new.
_SEARCH_VARIANCE_SCALE = 5
# Tuned: beyond this one, the event is no union of a few half-spaces, and the search is thorough.
# Without that, `parallel` of benchmarks/drawn.py loses a fifth of some answers and does not warn.
_THOROUGH_SEARCH_VARIANCE = 5


@dataclass(frozen=True)
class AdaptationState:
    """Where adaptation stands between two rounds.

    Attributes:
        initial: The initial sample, thinned to the points that check the weights.
        evaluations: The cost so far, the initialisation's included.
        fit: What the next round samples. None if no region was found.
        best: The best round since the set of regions last grew.
        last: The latest round.
        is_settled: Whether `fit` was fitted to settled clusters.
        searched: The round against whose fit a search has just found new clusters, if any.
        is_search_exhausted: Whether the last search's clusters turned out not to matter.
        n_rounds: The number of rounds so far.
        n_searches: The number of mode searches since the initialisation.
        n_rounds_without_gain: The number of rounds since the last that gained.
        draws_per_ess: The latest round's size over its effective sample size.
        pooled_weight: The weight that the next fit is to give to its pooled Gaussian.
        done: Whether adaptation has ended.
    """

    initial: InitialSample
    evaluations: int
    fit: Fit | None = None
    best: RoundResult | None = None
    last: RoundResult | None = None
    is_settled: bool = False
    searched: RoundResult | None = None
    is_search_exhausted: bool = False
    n_rounds: int = 0
    n_searches: int = 0
    n_rounds_without_gain: int = 0
    draws_per_ess: float = 0.0
    pooled_weight: float = 0.0
    done: bool = False


@dataclass(frozen=True)
class Adaptation:
    """The stages of adaptation.

    Attributes:
        size: The number of particles of the initialisation, which scales the rounds and searches.
        budget: The limit on the evaluations, the initialisation's included.
        precision: The relative error that the final estimate is to reach.
    """

    size: int
    budget: int
    precision: float

    def init(self, run: Run[Any], init_state: InitState) -> AdaptationState:
        """Cluster what the initialisation has found, and fit the first mixture."""
        initial = initialise.collect_sample(run, init_state)
        spent = init_state.evaluations
        if run.target and not math.isfinite(initial.level):
            return AdaptationState(initial, spent, done=True)
        # Splitting's particles fill the whole tail, of which a band may hold very few.
        tail_run = restrict_above(run, initial.level, open_ended=True)
        clusters, cost, unreached = regions.find_clusters(
            tail_run, initial, self.size, (self.budget - spent) // 2
        )
        n_points = len(initial.particles.heights)
        rows = np.linspace(0, n_points - 1, min(n_points, _MAX_PILOT_POINTS)).astype(np.int64)
        thinned = initial.particles.select(rows)
        initial = replace(initial, particles=thinned, by_cut_set={}, lost=unreached)
        if not clusters:
            return AdaptationState(initial, spent + cost, done=True)
        fit = Fit.from_clusters(
            run, clusters, initial.particles, initial.level, _UNSETTLED_UNIFORM_FRACTION
        )
        return AdaptationState(initial, spent + cost, fit)

    def step(self, run: Run[Any], state: AdaptationState) -> AdaptationState:
        """Sample one round, and then refit or check the best fit, as the module's table says."""
        fit = state.fit
        assert fit is not None
        size = self._choose_round_size(run, state)
        stream = run.stream.child(state.n_rounds)
        sample = cross_entropy.draw_round(
            restrict_to_target(run), fit.proposal, size, stream, n_scramblings=fit.n_scramblings
        )
        state = self._record_round(run, state, fit, sample)

        level = fit.level
        if run.quantile:  # The next fit is to the tail beyond this round's own estimate.
            probability = initialise.relax_quantile(run.quantile).probability
            quantile, _ = tail_curve.quantile(sample.outcomes, probability, size)
            level = quantile.estimate
            sample = sample.above(level)

        is_out_of_budget = state.evaluations + run.problem.evaluation_cost(size) > self.budget
        has_no_hits = not len(sample.latent)
        if is_out_of_budget or has_no_hits or state.n_rounds == _MAX_ROUNDS:
            return self._check_best_fit(run, state, [], level)

        state = replace(state, pooled_weight=fit.choose_pooled_weight(sample, state.pooled_weight))
        clusters, has_new_cluster, cost = _cluster_round(run, state, fit, sample)
        state = replace(state, evaluations=state.evaluations + cost)
        is_settled = not has_new_cluster and self._has_reliable_masses(clusters)
        is_stuck = state.n_rounds_without_gain >= _MAX_ROUNDS_WITHOUT_GAIN
        if has_new_cluster:  # Every earlier round missed it, so none was as good as it seemed.
            state = replace(state, best=state.last, is_search_exhausted=False)
        elif is_stuck or (is_settled and self._is_refit_futile(state, size)):
            return self._check_best_fit(run, state, clusters, level)
        clusters = add_slopes(clusters, sample.latent, sample.heights)
        uniform_fraction = _SETTLED_UNIFORM_FRACTION if is_settled else _UNSETTLED_UNIFORM_FRACTION
        fit = Fit.from_clusters(
            run, clusters, state.initial.particles, level, uniform_fraction, state.pooled_weight
        )
        return replace(state, fit=fit, is_settled=is_settled)

    def _choose_round_size(self, run: Run[Any], state: AdaptationState) -> int:
        """Return enough draws to refit every cluster, within memory and half the budget left."""
        assert state.fit is not None
        n_clusters, dimension = state.fit.centres.shape
        draws_for_one_fit = _DRAWS_PER_CLUSTER_AND_INPUT * dimension
        draws_per_cluster = max(self.size // _PARTICLES_PER_CLUSTER_DRAW, draws_for_one_fit)
        wanted = max(self.size, n_clusters * draws_per_cluster)
        if state.last:
            target_ess = max(_TARGET_ESS_PER_INPUT * dimension, _MIN_TARGET_ESS)
            draws_for_ess = int(state.draws_per_ess * target_ess)
            wanted = max(wanted, min(draws_for_ess, _MAX_ROUND_GROWTH * state.last.size))

        memory_limit = max(_MAX_ROUND_NUMBERS // dimension, draws_for_one_fit)
        affordable = (self.budget - state.evaluations) // run.problem.evaluation_cost(1)
        return max(min(wanted, memory_limit, affordable // 2), _MIN_ROUND_SIZE)

    def _has_reliable_masses(self, clusters: list[Cluster]) -> bool:
        """Return whether the clusters with tempered weights or few points hold very little mass."""
        is_unreliable = [c.power < 1 or c.ess < MIN_ESS_FOR_COVARIANCE for c in clusters]
        unreliable_fraction = float(mass_fractions(clusters) @ np.where(is_unreliable, 1.0, 0.0))
        tolerance = max(self.precision, _MIN_SETTLING_PRECISION)
        return _UNRELIABLE_MASS_FACTOR * unreliable_fraction < tolerance

    def _is_refit_futile(self, state: AdaptationState, round_size: int) -> bool:
        """Return whether the last round gained nothing, or the best fit is good enough already."""
        assert state.best is not None
        rounds_needed = state.best.variance / (round_size * self.precision**2)
        limit = _ROUNDS_TO_PRECISION_IF_SETTLED if state.is_settled else _ROUNDS_TO_PRECISION
        return state.n_rounds_without_gain > 0 or rounds_needed < limit

    def _record_round(
        self, run: Run[Any], state: AdaptationState, fit: Fit, sample: RoundSample
    ) -> AdaptationState:
        """Return the state with a new round as its last, and perhaps as its best."""
        latest = RoundResult.assess(run, fit, sample)
        if round_result.falls_short_of_splitting(run, latest, state.initial):
            latest = latest.distrust(Caution.MISSED_REGION)
        ess = sample.accumulator.moments.ess

        best = state.best
        previous = state.last
        has_gained = best is None or _GAIN_FACTOR * latest.variance < best.variance
        if best and previous:
            is_either_distrusted = not (latest.is_trusted and previous.is_trusted)
            if is_either_distrusted:
                # Without a trusted variance to beat, progress shows in the effective sample size.
                previous_ess = previous.size / state.draws_per_ess
                if not best.is_trusted and ess > _GAIN_FACTOR * previous_ess:
                    has_gained = True
                latest = round_result.distrust_if_unsteady(latest)
                best = round_result.distrust_if_unsteady(best)
        if best is None or round_result.is_better(latest, best):
            best = latest

        if state.searched and len(sample.latent):
            is_exhausted = round_result.has_missed_little(
                state.searched, fit, sample, self.precision
            )
            state = replace(state, is_search_exhausted=is_exhausted)
        return replace(
            state,
            best=best,
            last=latest,
            searched=None,
            n_rounds=state.n_rounds + 1,
            n_rounds_without_gain=0 if has_gained else state.n_rounds_without_gain + 1,
            draws_per_ess=sample.size / max(ess, 1),
            evaluations=state.evaluations + latest.result.evaluations,
        )

    def _check_best_fit(
        self, run: Run[Any], state: AdaptationState, known: list[Cluster], level: float
    ) -> AdaptationState:
        """End, unless a mode search finds a region that the best fit lacks or a round has lost.

        `known` holds the latest round's clusters, to which the new ones are added. It is empty if
        no further round can be made, and a new region then ends adaptation with a warning.
        """
        best = state.best
        assert best is not None
        if state.is_search_exhausted or not best.is_trusted:
            return replace(state, done=True)

        stream = run.stream.child("check", state.n_searches)
        search_run = replace(restrict_above(run, level), stream=stream)
        log_mass = best.log_mass + math.log(max(best.variance / _SEARCH_VARIANCE_SCALE, 1))
        proposal = best.fit.proposal if best.fit.pooled else None
        # A band is thin, so its variance is high whatever the shape of the event.
        is_whole_event = run.problem.is_probability and not run.band
        is_thorough = is_whole_event and best.variance > _THOROUGH_SEARCH_VARIANCE
        remaining = self.budget - state.evaluations
        new, cost = regions.find_new_clusters(
            search_run, best.fit.mixture, log_mass, self.size, remaining, proposal, is_thorough
        )
        state = replace(
            state, evaluations=state.evaluations + cost, n_searches=state.n_searches + 1
        )
        if not new:
            return replace(state, done=True)
        can_continue = bool(known) and state.n_searches <= _MAX_SEARCHES
        if not can_continue:
            return replace(state, best=best.distrust(Caution.MISSED_REGION), done=True)

        log_heaviest = max(cluster.log_mass for cluster in known)
        new = [c.scale_mass(log_heaviest).scale_mass(regions.NEW_CLUSTERS_LOG_MASS) for c in new]
        fit = Fit.from_clusters(
            run,
            known + new,
            state.initial.particles,
            level,
            _UNSETTLED_UNIFORM_FRACTION,
            state.pooled_weight,
        )
        return replace(
            state,
            fit=fit,
            best=None,
            is_settled=False,
            searched=best,
            n_rounds_without_gain=0,
        )


def _cluster_round(
    run: Run[Any], state: AdaptationState, fit: Fit, sample: RoundSample
) -> tuple[list[Cluster], bool, int]:
    """Return the clusters of a round's hits, whether one of them is new, and the cost."""
    # A light region beside a heavy one is drawn toward it, merged and lost. Once a search has had
    # to restore a region, merging would only lose it again.
    merges = state.n_searches == 0
    if cut_set_clusters.has_own_clusters(run.problem):
        return cut_set_clusters.cluster_hits(run, sample, fit.centres, merges)
    clusters, has_new_cluster = cross_entropy.cluster_hits(sample, fit.centres, merges)
    return clusters, has_new_cluster, 0
