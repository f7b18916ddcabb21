"""Learn the change of measure from pilots.

After a first exploration, each kind of proposal that may suit the model is fitted and tried:

    Kind      Fitted if                                       Module
    --------  ----------------------------------------------  --------------
    states    The states are discrete, and few enough         states.py
    linear    There is a horizon, or a `Receding` is given    look_ahead.py
    grid      That model is not exact, but gives a distance   grid.py
    grid      Always; first, if the state has one dimension   grid.py

A kind is fitted again to the paths of its own trial while that helps. The search ends at the first
trial that is good enough, and otherwise the best is taken. Last, the defensive law is adapted to
any hits that the proposal did not foresee.

The constants are tuned, and affect only the variance and the cost. After a change, rerun
benchmarks/user_models.py and benchmarks/drawn.py.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rarecore.paths.importance.exploration import Exploration, explore
from rarecore.paths.importance.grid import fit_grid
from rarecore.paths.importance.look_ahead import LookAhead, fit_look_ahead
from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.rare_draws import search, unforeseen
from rarecore.paths.importance.receding import Receding
from rarecore.paths.importance.sampler import Measure, Sample, sample
from rarecore.paths.importance.simulator import Simulator
from rarecore.paths.importance.states import fit_states
from rarecore.paths.importance.table import TableProposal
from rarecore.paths.importance.tails import Tails
from rarecore.stats.moments import Moments
from rarecore.util.arrays import log_sum
from rarecore.util.errors import ModelError

# The least share of the paths that are defensive. It adds about as much to the relative variance of
# a path. With less, a run would seldom meet a way to the event that the pilots have missed.
_MIN_DEFENSIVE_SHARE = 0.1
_MAX_DEFENSIVE_SHARE = 0.8
# A trial with this relative variance of one path is not fitted again, and with the second no other
# kind is tried. More learning would cost more than it could save.
_GOOD_VARIANCE = 2.0
_FAIR_VARIANCE = 10.0
_FAIR_RECEDING_VARIANCE = 50.0  # Most of its paths stop at once, and so cost little.
# A trial that misses a way to the event often has the least variance, and would win. So its log
# cost is raised by this multiple of how far its log estimate lies below another trial's lower
# bound, which is this many standard errors under that trial's estimate.
_SHORTFALL_PENALTY = 10
_BOUND_ERRORS = 3
_VARIANCE_FLOOR = 0.1  # Added to a trial's variance, whose logarithm could otherwise be -inf.
_MAX_SEARCH_RATIO = 3  # A search for rare draws has at most this many times the pilot's paths.
_MAX_EXPLORED_STEPS = 4000  # With no horizon, and no hit, the first pilot would never end.
_STATES_BUDGET_RATIO = 3  # The table of states is fitted once, so it may cost as much as all grids.
_MIN_LINEAR_HITS = 3  # A linear model that led to fewer effective hits is no guide for a grid.
_MAX_FITS = 3  # Of one kind
_MIN_GAIN = 1.3  # The factor by which a kind's last fit must have helped for it to get another
_STEPS_PER_PILOT_PATH = 1000  # What one fit of a table may cost, for each path of the pilot


@dataclass(frozen=True)
class _Trial:
    """A measure, its sample, that sample's moments, and the steps that it took."""

    measure: Measure
    found: Sample
    moments: Moments
    cost: int

    @property
    def log_estimate(self) -> float:
        """The log of its estimate."""
        moments = self.moments
        return moments.log_scale + math.log(moments.mean) if moments.mean else -math.inf

    @property
    def variance(self) -> float:
        """The relative variance of one path."""
        return self.moments.count / self.moments.ess - 1 if self.moments.mean else math.inf

    @property
    def log_lower_bound(self) -> float:
        """A value that the log probability very likely exceeds."""
        return self.log_estimate - _BOUND_ERRORS * math.sqrt(
            max(self.variance, 0) / self.moments.count
        )

    @property
    def ends_search(self) -> bool:
        """Whether it is efficient enough, and needs no other kind of proposal to confirm it."""
        proposal = self.measure.proposal
        fair = _FAIR_RECEDING_VARIANCE if isinstance(proposal, Receding) else _FAIR_VARIANCE
        return self.variance < fair and not proposal.is_approximate

    def log_badness(self, log_lower_bound: float) -> float:
        """Return the log of variance times cost, with a penalty for an estimate that is too low."""
        if not self.moments.mean:
            return math.inf
        shortfall = max(log_lower_bound - self.log_estimate, 0.0)
        return (
            math.log((self.variance + _VARIANCE_FLOOR) * max(self.cost, 1))
            + _SHORTFALL_PENALTY * shortfall
        )


def learn(
    simulator: Simulator, size: int, budget: float, receding: Receding | None = None
) -> Measure:
    """Return the best measure that pilots of `size` paths find in about `budget` steps.

    `receding` stands in for the linear model of an event with no horizon.
    """
    learner = _Learner(simulator, size, budget, receding)
    kinds = [learner.fit_states, learner.fit_linear, learner.fit_grid_on_linear, learner.fit_grid]
    if simulator.event.ndim == 1:
        kinds = [learner.fit_grid, learner.fit_states, learner.fit_linear]
    trials = learner.trials
    if not len(learner.explored.visits.x):  # Every path ends at its start.
        kinds = []
    for fit in kinds:
        learner.try_kind(fit)
        if trials and _best(trials).ends_search:
            break
    best = _best(trials) if trials else _try(simulator, learner.plain, size)
    return _adapt_tails(simulator, best, size)


class _Learner:
    """Fits and tries proposals. Each `fit_*` takes the last trial of its kind, and may give None.

    Attributes:
        explored: What the first pilot has found.
        plain: The measure with no proposal.
        trials: All those so far.
    """

    def __init__(
        self, simulator: Simulator, size: int, budget: float, receding: Receding | None
    ) -> None:
        self._receding = receding
        self._simulator = simulator
        self._size = size
        self._budget = budget
        self._steps_per_fit = int(min(_STEPS_PER_PILOT_PATH * size, budget / 4))
        self._even_tails = Tails.even(simulator)
        self.explored = self._explore(simulator)
        self._explorations = {False: self.explored}  # By whether the linear model gave the heights
        length = self.explored.mean_length
        tails = self._even_tails.for_paths_of(length)
        self.plain = Measure(Proposal(), tails, _MIN_DEFENSIVE_SHARE, length)
        self.trials: list[_Trial] = []

    def try_kind(self, fit: Callable[[_Trial | None], Measure | None]) -> None:
        """Fit and try one kind of proposal, again and again while that helps."""
        last = None
        for _ in range(_MAX_FITS):
            if self.trials and self._simulator.model.evaluations > self._budget:
                return
            try:
                with np.errstate(all="ignore"):
                    measure = fit(last)
            except (ModelError, ArithmeticError, np.linalg.LinAlgError):
                return  # A fit calls the model where no path may go, and it is free to fail there.
            if measure is None:
                return
            trial = _try(self._simulator, measure, self._size)
            self.trials.append(trial)
            has_stalled = last and not trial.variance * _MIN_GAIN < last.variance
            if has_stalled or trial.variance < _GOOD_VARIANCE:
                return
            last = trial

    def fit_states(self, last: _Trial | None) -> Measure | None:
        """Fit the table of states, once only, since it does not depend on a trial."""
        budget = _STATES_BUDGET_RATIO * self._steps_per_fit
        table = None if last else fit_states(self._simulator, self.explored, budget)
        return replace(self.plain, proposal=table) if table else None

    def fit_linear(self, last: _Trial | None) -> Measure | None:
        """Linearise along the plain paths, and then along the last trial's."""
        if self._receding:
            return None if last else replace(self.plain, proposal=self._receding)
        earlier = (last.measure if last else self.plain).proposal
        if not self.explored.last_step or (last and not earlier.is_approximate):
            return None
        proposal = fit_look_ahead(self._simulator, earlier, self.explored.last_step)
        return replace(self.plain, proposal=proposal) if proposal else None

    def fit_grid_on_linear(self, last: _Trial | None) -> Measure | None:
        """Fit a grid of the distance to the event that the first linear model gives."""
        if self._receding:
            return self.fit_grid(last, self._receding)
        proposals = [trial.measure.proposal for trial in self.trials]
        linear = next((each for each in proposals if isinstance(each, LookAhead)), None)
        has_hits = any(trial.moments.ess >= _MIN_LINEAR_HITS for trial in self.trials)
        if linear is None or linear.is_exact or not has_hits or self._simulator.event.importance:
            return None
        return self.fit_grid(last, linear)

    def fit_grid(self, last: _Trial | None, linear: Proposal | None = None) -> Measure | None:
        """Put nodes where the exploration went, and where the last trial did."""
        simulator = self._simulator.with_importance(linear)
        if bool(linear) not in self._explorations:
            self._explorations[True] = self._explore(simulator)
        explored = self._explorations[bool(linear)]
        pilots = [explored.visits, last.found.visits] if last else [explored.visits]
        fit = functools.partial(
            fit_grid, simulator, pilots, explored.last_step, self._steps_per_fit
        )
        # The first time, a coarse table shows where the nodes should go.
        earlier = cast(TableProposal, last.measure.proposal) if last else fit(None)
        table = fit(earlier) if earlier else None
        return replace(self.plain, proposal=table, importance=linear) if table else None

    def _explore(self, simulator: Simulator) -> Exploration:
        """Run the first pilot. With no horizon, it takes at most a quarter of the budget."""
        affordable = self._budget / (4 * self._size)
        max_steps = int(min(simulator.event.max_steps, _MAX_EXPLORED_STEPS, affordable))
        return explore(simulator, self._even_tails, self._size, max_steps)


def _try(simulator: Simulator, measure: Measure, size: int) -> _Trial:
    """Sample `size` paths under the measure."""
    before = simulator.model.evaluations
    found = sample(simulator, measure, size, keep_visits=True)
    moments = Moments.of(found.log_totals, 1.0, size)
    return _Trial(measure, found, moments, simulator.model.evaluations - before)


def _best(trials: list[_Trial]) -> _Trial:
    """Return the most efficient trial, of those that have not missed what another has found."""
    log_lower_bound = max(trial.log_lower_bound for trial in trials)
    return min(trials, key=lambda trial: trial.log_badness(log_lower_bound))


def _adapt_tails(simulator: Simulator, best: _Trial, size: int) -> Measure:
    """Return the trial's measure, with a defensive law that favours the unforeseen hits."""
    tails, rare = search(simulator, best.measure, _MAX_SEARCH_RATIO * size, best.log_estimate)
    log_rare = log_sum(rare.log_weights)
    if log_rare == -math.inf:
        return replace(best.measure, tails=tails)
    log_foreseen = log_sum(best.found.log_weights[~unforeseen(best.found)]) - math.log(size)
    share = math.exp(log_rare - np.logaddexp(log_rare, log_foreseen))
    share = min(max(share, _MIN_DEFENSIVE_SHARE), _MAX_DEFENSIVE_SHARE)
    return replace(best.measure, tails=tails, defensive_share=share)
