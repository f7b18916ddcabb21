"""Decide what the next true calls are for. The first row that applies decides:

    Situation                                                  Next calls
    ---------------------------------------------------------  -------------------------------------
    The correction is precise enough, or never could be        None: the run ends
    It falls a little short, or learning has reached its limit More of the correction
    The surrogate shows no event at all                        Probes, further out each time
    A correction would take many calls, and learning may go on Learning points
    No probes yet                                              Probes, where it is sure
    Some calls lie far nearer to the event than it expects     Probes around those
    Few points have been called                                More probes where it is sure
    Otherwise                                                  A new correction

The calls of a correction that is given up join the surrogate's data, as all others do.
"""

import enum
import math
from dataclasses import dataclass, field, replace

import numpy as np

from rarecore.core.method import keeps_hits
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream
from rarecore.vectors.diagnostics.event_samples import WeightedSamples
from rarecore.vectors.surrogates import design, population
from rarecore.vectors.surrogates.correction import Correction, Integrals, integrate, log_doubts
from rarecore.vectors.surrogates.population import Population
from rarecore.vectors.surrogates.probing import Probing, probe_radius
from rarecore.vectors.surrogates.scores import Scores
from rarecore.vectors.surrogates.surrogate import (
    SURPRISING_SHARE,
    Calls,
    Surrogate,
    SurrogateFit,
    is_surprise,
)

# Tuned: learning ends at this many points, since a fit's time grows as their cube, or at this share
# of the budget, so that a correction remains possible.
_MAX_LEARNING_POINTS = 500
_LEARNING_SHARE = 0.7
# Tuned: learning also ends once a correction of this share of the points so far would be precise
# enough, since more learning could then save little. Fewer calls than the least number would say
# too little of the surrogate's errors.
_CORRECTION_SHARE = 0.2
_MIN_CORRECTION_POINTS = 6
# Derived: the share of the squared error that is left when the integration has had its part.
_CORRECTION_VARIANCE_SHARE = 0.8
# Tuned: a correction whose residuals have a greater root mean square has shown that more learning
# is needed. Extending it would cost more.
_MAX_RESIDUAL_SIZE = 2.0
# Tuned: a greater relative error comes from a surrogate that is unsure even of the ordinary points,
# and no normal interval holds. No call is spent on a correction that could not get below it.
MAX_USEFUL_ERROR = 0.25

# Tuned for speed: the hyperparameters and the population are renewed when the points have grown by
# this factor. From the given number of points on, only every third fit also starts afresh.
_GROWTH_BETWEEN_FITS = 1.1
_POINTS_WITH_EVERY_RESTART = 50
_FITS_PER_RESTART = 3

# The predicted deviations are multiplied by the root mean square of the latest residuals, each from
# before its call was learned. Without that, fitted hyperparameters make the surrogate too sure.
# Tuned: the latest share of the calls that counts, but at least this many of them.
_RECENT_SHARE = 0.25
_MIN_RECENT = 8
# Tuned: a greater residual counts as this one, since the surrogate has since learned from it.
_MAX_COUNTED_RESIDUAL = 5.0
# Tuned: they are joined by this many residuals of size 1, so that the first few cannot decide.
_PRIOR_RESIDUALS = 2

# Tuned: a surrogate that is still surprised after this many sets of probes will remain so.
_MAX_PROBINGS = 7
# Tuned: one set takes at most this share of the calls that are left, which the correction needs.
_PROBING_SHARE = 1 / 3

# Tuned: sensitivities get this many of the surrogate's hits, over the squared precision. More would
# add little beside the surrogate's own error. benchmarks/sensitivity.py checks the coverage.
_HITS_PER_INVERSE_VARIANCE = 2
# Tuned: while no event is seen, each probing goes this much further out than the last.
_RADIUS_STEP = 0.75


class Purpose(enum.Enum):
    """What some calls are for."""

    LEARNING = enum.auto()
    PROBING = enum.auto()
    CORRECTING = enum.auto()


@dataclass(frozen=True)
class LearningState:
    """Where a run of active learning stands.

    Attributes:
        calls: The surrogate's data.
        new: The calls for the present purpose, which are not yet among those.
        waiting: The points that are still to be called for it.
        purpose: The present purpose.
        fit: The surrogate's hyperparameters, once it has any.
        population: Points that stand for its event, unless it shows none.
        residuals: Those of the learning points and the corrections, without any inflation.
        correction: The one that is under way or has ended.
        hits: Points of the corrected surrogate's event, if sensitivities are wanted.
        n_fits: The number of fits of the hyperparameters.
        n_probings: The number of sets of probes.
        surprises: The points among the last of them that surprised the surrogate.
        is_unexplored: Whether the correction began before any probe, or with outliers unexplained.
        rounds: The number of batches that were called.
        evaluations: Their cost.
        done: Whether the run is over.
    """

    calls: Calls
    new: Calls
    waiting: Floats
    purpose: Purpose = Purpose.LEARNING
    fit: SurrogateFit | None = None
    population: Population | None = None
    residuals: Floats = field(default_factory=lambda: np.empty(0))
    correction: Correction | None = None
    hits: WeightedSamples | None = None
    n_fits: int = 0
    n_probings: int = 0
    surprises: Floats | None = None
    is_unexplored: bool = False
    rounds: int = 0
    evaluations: int = 0
    done: bool = False

    @property
    def n_points(self) -> int:
        """The number of points that were called."""
        return len(self.calls) + len(self.new)


@dataclass(frozen=True)
class Planner:
    """Plans the next calls, as the module's table says.

    Attributes:
        scores: The event.
        precision: The relative error to reach.
        budget: The most points that may be called.
        batch: The points of one round.
        stream: The random numbers of this plan.
    """

    scores: Scores
    precision: float
    budget: int
    batch: int
    stream: Stream

    def plan(self, state: LearningState) -> LearningState:
        """Take in the new calls, and return the state with points waiting, or done."""
        if state.fit is None:
            return self._plan_with_data(_learn_new_calls(state), must_refit=True)
        surrogate = self._surrogate(state)
        residuals = surrogate.residuals(state.new)
        if state.correction:
            hits = self.scores.combine(state.new.margins) >= 0
            correction = replace(state.correction, hits=hits, residuals=residuals)
            if continued := self._continue_correction(state, correction):
                return continued
        if state.purpose is Purpose.PROBING:
            latent = state.new.latent
            indices = surrogate.indices(latent)[0]
            surprises = latent[is_surprise(indices, residuals, SURPRISING_SHARE)]
            state = replace(state, surprises=surprises, n_probings=state.n_probings + 1)
        else:
            uninflated = residuals * surrogate.inflation
            state = replace(state, residuals=np.r_[state.residuals, uninflated])
        return self._plan_with_data(_learn_new_calls(state), state.purpose is not Purpose.LEARNING)

    def _continue_correction(
        self, state: LearningState, correction: Correction
    ) -> LearningState | None:
        """End the run, or queue more of the correction. Return None to go back to learning."""
        state = replace(state, correction=correction)
        made = len(state.new)
        left = len(correction.latent) - made
        error = correction.sampling_error
        allowed = self._allowed_error(correction.integrals.error)
        if error <= allowed or not left:
            return replace(state, done=True)
        missing = made * (error / allowed) ** 2 - made
        is_nearly_enough = missing < made and correction.residual_size < _MAX_RESIDUAL_SIZE
        if self._may_learn(state) and not is_nearly_enough:
            return None
        if error * math.sqrt(made / (made + left)) > max(MAX_USEFUL_ERROR, self.precision):
            return replace(state, done=True)
        # At most doubling it lets the estimate of the variance settle before much is spent.
        more = self._fill_rounds(np.clip(missing, made / 4, made))
        return replace(state, waiting=correction.latent[made : made + more])

    def _plan_with_data(self, state: LearningState, must_refit: bool) -> LearningState:
        """Queue learning points, probes or a correction, for a state with no new calls."""
        is_refitted = must_refit or _is_fit_stale(state)
        if is_refitted:
            state = self._refit(state)
        surrogate = self._surrogate(state)
        left = self.budget - state.n_points
        points = state.population
        if points is None:
            radius = design.FIRST_RADIUS + _RADIUS_STEP * (state.n_probings + 1)
            return self._probe(state, surrogate, radius) or replace(state, done=True)

        indices = surrogate.indices(points.latent)[0]
        integrals = Integrals.of(points, indices)
        needed = integrals.variance() / (_CORRECTION_VARIANCE_SHARE * self.precision**2)
        affordable = max(_CORRECTION_SHARE * state.n_points, _MIN_CORRECTION_POINTS)
        if needed > affordable and self._may_learn(state):
            doubts = log_doubts(points.log_weights, indices)
            count = min(self.batch, left // 2)
            chosen = design.learning_points(surrogate, points.latent, doubts, count, self.stream)
            return replace(state, waiting=chosen)
        if not is_refitted:  # An older population does not cover what the last calls have changed.
            return self._plan_with_data(state, must_refit=True)

        if probing := self._probe(state, surrogate, probe_radius(integrals.log_probability)):
            return probing
        return self._begin_correction(state, surrogate, points, affordable)

    def _begin_correction(
        self, state: LearningState, surrogate: Surrogate, points: Population, first_size: float
    ) -> LearningState:
        """Integrate the surrogate precisely, draw a correction, and queue its first points."""
        left = self.budget - state.n_points
        has_outliers = len(surrogate.outliers(SURPRISING_SHARE)) > 0
        state = replace(state, is_unexplored=state.surprises is None or has_outliers)
        final = integrate(surrogate, self.precision, left, self.stream.child("integral")) or points
        correction = Correction.draw(final, left, self.stream.child("correction"))
        if keeps_hits(self.scores.event):
            count = math.ceil(_HITS_PER_INVERSE_VARIANCE / self.precision**2)
            hits = final.hits().thin(count, self.stream.child("hits"))
            state = replace(state, hits=hits)
        first = correction.latent[: self._fill_rounds(first_size)]
        return replace(
            state, correction=correction, purpose=Purpose.CORRECTING, waiting=first, done=not left
        )

    def _probe(
        self, state: LearningState, surrogate: Surrogate, radius: float
    ) -> LearningState | None:
        """Queue the probes that are due, far ones at this radius. Return None if none are."""
        due = Probing(surrogate, state.population, state.surprises)
        max_probes = int(_PROBING_SHARE * (self.budget - state.n_points))
        count = min(self._fill_rounds(due.wanted), max_probes)
        if count <= 0 or state.n_probings == _MAX_PROBINGS:
            return None
        probes = due.points(count, radius, self.stream.child("probes"))
        return replace(state, waiting=probes, purpose=Purpose.PROBING)

    def _refit(self, state: LearningState) -> LearningState:
        """Fit the hyperparameters again, and draw a population for the new surrogate."""
        is_early = state.n_points < _POINTS_WITH_EVERY_RESTART
        restarts = is_early or state.n_fits % _FITS_PER_RESTART == 0
        fit = SurrogateFit.of(self.scores.event.distribution, state.calls, state.fit, restarts)
        state = replace(state, fit=fit, n_fits=state.n_fits + 1)
        points = population.rough_population(self._surrogate(state), self.stream.child("fit"))
        return replace(state, population=points)

    def _surrogate(self, state: LearningState) -> Surrogate:
        """Return the surrogate of the state's data, inflated as its latest residuals ask."""
        assert state.fit is not None
        recent = state.residuals[-max(int(_RECENT_SHARE * len(state.calls)), _MIN_RECENT) :]
        squares = (np.minimum(abs(recent), _MAX_COUNTED_RESIDUAL) ** 2).sum()
        variance = (squares + _PRIOR_RESIDUALS) / (len(recent) + _PRIOR_RESIDUALS)
        return Surrogate(self.scores, state.calls, state.fit, math.sqrt(max(variance, 1)))

    def _may_learn(self, state: LearningState) -> bool:
        """Return whether the surrogate may take more data."""
        return state.n_points < min(_MAX_LEARNING_POINTS, _LEARNING_SHARE * self.budget)

    def _allowed_error(self, integration_error: float) -> float:
        """Return what the precision leaves to the correction, whose calls cannot lower the rest."""
        return math.sqrt(max(self.precision**2 - integration_error**2, self.precision**2 / 4))

    def _fill_rounds(self, count: float) -> int:
        """Round a number of points up to whole batches, whose last calls take no more time."""
        return math.ceil(count / self.batch) * self.batch


def _learn_new_calls(state: LearningState) -> LearningState:
    """Return the state with the new calls among the surrogate's data."""
    none = Calls(state.new.latent[:0], state.new.margins[:0])
    calls = state.calls + state.new
    return replace(state, calls=calls, new=none, purpose=Purpose.LEARNING, correction=None)


def _is_fit_stale(state: LearningState) -> bool:
    """Return whether the data have outgrown the hyperparameters."""
    if state.fit is None or state.population is None:
        return True
    has_grown = len(state.calls) >= _GROWTH_BETWEEN_FITS * state.fit.n_calls
    return has_grown or not state.fit.covers(state.calls)
