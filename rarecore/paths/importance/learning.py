"""Learn the change of measure from pilots.

After a first exploration, each kind of proposal that may suit the model is fitted and tried:

    Kind      Fitted if                                       Module
    --------  ----------------------------------------------  --------------
    states    The states are discrete, and few enough         states.py
    linear    There is a horizon                              look_ahead.py
    grid      Always; first, if the state has one dimension   grid.py

A kind is fitted again to the paths of its own trial while that helps. The search ends at the first
trial that is good enough, and otherwise the best is taken. Last, the defensive law is adapted to
any hits that the proposal did not foresee.

The constants are tuned, and affect only the variance and the cost. After a change, rerun
benchmarks/user_models.py and benchmarks/drawn.py.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rarecore.paths.importance.exploration import Exploration, explore
from rarecore.paths.importance.grid import fit_grid
from rarecore.paths.importance.look_ahead import fit_look_ahead
from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.rare_draws import search, unforeseen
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
_MAX_SEARCH_RATIO = 3  # A search for rare draws has at most this many times the pilot's paths.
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
        return self.log_estimate - 3 * math.sqrt(max(self.variance, 0) / self.moments.count)

    def log_badness(self, log_lower_bound: float) -> float:
        """Return the log of variance times cost, with a penalty for an estimate that is too low."""
        if not self.moments.mean:
            return math.inf
        shortfall = max(log_lower_bound - self.log_estimate, 0.0)
        return math.log((self.variance + 0.1) * max(self.cost, 1)) + 10 * shortfall


def learn(simulator: Simulator, size: int, budget: float) -> Measure:
    """Return the best measure that pilots of `size` paths find in about `budget` steps."""
    tails = Tails.even(simulator)
    max_steps = min(simulator.event.max_steps, _STEPS_PER_PILOT_PATH * 4, budget / (4 * size))
    explored = explore(simulator, tails, size, int(max_steps))
    tails = tails.for_paths_of(explored.mean_length)
    plain = Measure(Proposal(), tails, _MIN_DEFENSIVE_SHARE, explored.mean_length)
    trials: list[_Trial] = []
    for fit in _kinds(simulator, explored, size, budget) if len(explored.visits.x) else ():
        own: list[_Trial] = []
        while len(own) < _MAX_FITS and (not trials or simulator.model.evaluations < budget):
            proposal = _fit_safely(fit, own)
            if proposal is None:
                break
            own.append(_try(simulator, replace(plain, proposal=proposal), size))
            trials.append(own[-1])
            has_stalled = len(own) > 1 and not own[-1].variance * _MIN_GAIN < own[-2].variance
            if has_stalled or own[-1].variance < _GOOD_VARIANCE:
                break
        leader = _best(trials) if trials else None
        if (
            leader
            and leader.variance < _FAIR_VARIANCE
            and not leader.measure.proposal.is_approximate
        ):
            break
    best = _best(trials) if trials else _try(simulator, plain, size)
    return _adapt_tails(simulator, best, size)


def _kinds(
    simulator: Simulator, explored: Exploration, size: int, budget: float
) -> Iterator[Callable[[list[_Trial]], Proposal | None]]:
    """Yield the functions that fit a proposal, each given the trials of its earlier fits."""
    per_fit = int(min(_STEPS_PER_PILOT_PATH * size, budget / 4))

    def states(trials: list[_Trial]) -> Proposal | None:
        """Fit it once only, since it does not depend on a trial."""
        return None if trials else fit_states(simulator, explored, 3 * per_fit)

    def linear(trials: list[_Trial]) -> Proposal | None:
        """Linearise along the plain paths, and then along the last trial's."""
        earlier = trials[-1].measure.proposal if trials else Proposal()
        return (
            fit_look_ahead(simulator, earlier, explored.last_step) if explored.last_step else None
        )

    def grid(trials: list[_Trial]) -> Proposal | None:
        """Put nodes where the exploration went, and where the last trial did."""
        pilots = [explored.visits, *(trial.found.visits for trial in trials[-1:])]
        fit = functools.partial(fit_grid, simulator, pilots, explored.last_step, per_fit)
        # The first time, a coarse table shows where the nodes should go.
        earlier = cast(TableProposal, trials[-1].measure.proposal) if trials else fit(None)
        return earlier and fit(earlier)

    yield from (grid, states, linear) if simulator.event.ndim == 1 else (states, linear, grid)


def _fit_safely(
    fit: Callable[[list[_Trial]], Proposal | None], own: list[_Trial]
) -> Proposal | None:
    """Return the fitted proposal, or None if the fit fails.

    A fit calls the model at states and times that no path may reach, where it is free to fail.
    """
    try:
        with np.errstate(all="ignore"):
            return fit(own)
    except (ModelError, ArithmeticError, np.linalg.LinAlgError):
        return None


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
