"""The method `auto`: run trials, choose the best, and run it afresh to the given precision."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from rarecore.auto import choice, few_calls
from rarecore.auto.conclusion import final_result
from rarecore.auto.context import TrialContext, best
from rarecore.auto.leaps import find_leaps
from rarecore.auto.production import MAX_NUMBERS_HELD, Production
from rarecore.auto.state import AutoState
from rarecore.auto.subruns import SubRun, SubRunResult
from rarecore.auto.time_step import TimeStepCheck
from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.long_runs.problems import LongRun
from rarecore.paths.events import PathEvent
from rarecore.paths.importance.method import PathImportance
from rarecore.paths.smc.base import ParticleMethod
from rarecore.util import validate
from rarecore.vectors.problems.expectation import Expectation
from rarecore.vectors.problems.scaling import measure_scales, with_scales
from rarecore.vectors.problems.system_event import SystemEvent

# The defaults of `max_evaluations`. Without one, a precision out of reach would never end a run.
_MAX_PATH_STEPS = 10**10
_MAX_VECTORISED_CALLS = 10**8
_MAX_SIMULATOR_CALLS = 10**6
# Kept back from the budget, since the test for a missed region draws at least 100 points however
# small the run. The rest is slack. Without it, small runs would often exceed `max_evaluations`.
_RESERVED_EVALUATIONS = 150
# Tuned: the pilot for a system's scales takes at most one part in this many of the budget. With a
# small budget it would otherwise leave too little. test_system_event.py checks that.
_SCALING_ALLOWANCE = 40

# Only for callers that want a cost before any trial, such as a study's dry run; `production.py`
# sizes the real runs. They get the size of a method whose single sample has this relative variance.
_GUESSED_VARIANCE = 10
_DEFAULT_PRECISION = 0.05
_GUESSED_COSTLY_CALLS = 200
# Derived: the least that a surrogate of one input needs.
_MIN_EVALUATIONS = 16


@dataclass(frozen=True, kw_only=True)
class Auto(Method[Any, AutoState]):
    """Choose a method, tune it, and run it to a given precision. It takes every problem and target.

    It works in two phases. First, small trial runs compare the methods that suit the problem. Among
    the reliable trials that no other shows to be too low, the winner has the fewest warnings, and
    then the least squared relative error times evaluations, tuning aside. Then it is run afresh,
    with

        n = margin * n_trial * (trial's relative error / relative_error)^2

    samples, where the margin is 1.4 for an error of 1% and 2.1 for 5%. n is at least n_trial, and 4
    to 16 times n_trial if the trial warned of being too small. The budget caps it.

    The trials do not enter the estimate, so choosing by them causes no bias. Three things can:

    - A fresh run that falls short of the precision is extended. That biases it downward, by up to
      about a tenth of the standard error.
    - A fresh run that loses its ancestors and falls far below its trial has *degenerated*. Its
      method then gives way to the next best. Only low runs are discarded, which is a bias upward.
    - If the budget allows no fresh run, or no trial found the event, the best trial is the result.

    If a particle method wins, a search for paths that leap to the event by one rare draw comes
    first. If they matter, `PathImportance` takes its place, or else the result warns.

    If calls are `costly`, or `max_evaluations` is at most 5,000, an event on a random vector goes
    straight to `ActiveLearning`, or with over 150 inputs to `LineSampling`. Trials follow only if
    that result warns and 1,000 calls are left. The better of the two results is then returned.

    A `MeanHittingTime` or a `LongRunShare` is simulated directly if the event is common, and
    otherwise found from cycles, whose rare excursions are steered.

    On a diffusion, small runs at other time steps follow. If they show that the step biases the
    estimate by more than its standard error, the result warns, and suggests a step.

    Use it unless you need a particular method, a tail curve, or hundreds of replicates to average.
    `result.tables["auto"]` says what it chose, and `rarecore.auto.choice` has the rules.

    Attributes:
        relative_error: The standard error to reach, over the estimate.
        max_evaluations: The budget of model calls or particle steps, trials included. By default
            1e8 calls, 1e6 of a simulator, or 1e10 steps. Only an event on a random vector can do
            with under 1,000. The result warns if it ends before the precision is reached. The
            first trial, of 20 samples or more, and the fresh runs are never interrupted, so they
            may exceed a small budget.
        event_samples: How many weighted samples of the event to keep, at most, with their paths.
        costly: Whether a call takes so long that seconds of work are worth spending to save one.
        batch: How many such calls can run at once, as on a study's workers.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0], threshold=4.0)
        >>> result = rc.estimate(event, rc.Auto(relative_error=0.01), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 3.2e-05
        3.2e-05
    """

    name: ClassVar[str] = "auto"
    supported_problems = (Problem,)
    supported_targets = (Quantile, Band)
    supports_payoff = True
    _gives_hits = True
    size_option = "relative_error"
    relative_error: float = _DEFAULT_PRECISION
    max_evaluations: int | None = None
    event_samples: int = 0
    costly: bool = False
    batch: int = 1

    def __post_init__(self) -> None:
        limit = self.max_evaluations
        self._set(
            relative_error=validate.number(
                "relative_error", self.relative_error, at_least=1e-6, below=1
            ),
            max_evaluations=None
            if limit is None
            else validate.count("max_evaluations", limit, at_least=_MIN_EVALUATIONS),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
            costly=validate.flag("costly", self.costly),
            batch=validate.count("batch", self.batch, at_least=1),
        )

    def unsupported_reason(self, problem: Problem, target: Target | None) -> str | None:
        if self.event_samples and isinstance(problem, Expectation | LongRun):
            return "only an event has samples to keep, so remove event_samples"
        has_budget = (self.max_evaluations or 0) >= few_calls.MIN_TRIAL_BUDGET
        is_limited = self.costly or self.max_evaluations is not None
        if is_limited and not has_budget and not self._sparing_method(problem, target):
            return (
                "few calls can give only the probability of an event on a random vector, with no "
                "Density and no event_samples. Anything else may take 10,000 calls "
                "and more, so set max_evaluations to what you can afford, "
                f"{few_calls.MIN_TRIAL_BUDGET} at least"
            )
        return None

    @property
    def sample_size(self) -> int:
        """A guess at the number of samples, since only the trials can tell."""
        guess = math.ceil(_GUESSED_VARIANCE / self.relative_error**2)
        if self.costly:
            guess = _GUESSED_COSTLY_CALLS
        return min(guess, self.max_evaluations or _MAX_PATH_STEPS)

    def with_sample_size(self, size: int) -> "Auto":
        """Return the method at the precision that this size suggests, but not a very coarse one.

        Trials do not shrink with the precision, so a dry run that scaled up the cost of a coarse
        run would predict far too much.
        """
        coarsest = max(self.relative_error, _DEFAULT_PRECISION)
        return replace(self, relative_error=min(math.sqrt(_GUESSED_VARIANCE / size), coarsest))

    def memory_estimate(self, problem: Problem) -> int:
        """Return a typical figure, since most runs stay well under `MAX_NUMBERS_HELD`."""
        return MAX_NUMBERS_HELD // 4 + self.event_samples * problem.ndim

    def init(self, run: Run[Any]) -> AutoState:
        method = self._sparing_method(run.problem, run.target)
        return AutoState(running=SubRun(method, 0) if method else None)

    def step(self, run: Run[Any], state: AutoState) -> AutoState:
        """Take one stage of the current or the next sub-run. If there is none, plan more."""
        if state.scales is not None:
            run = with_scales(run, state.scales)
        elif isinstance(run.problem, SystemEvent) and not state.running:  # Few calls need none.
            return self._measure_scales(run, state)
        if state.time_step and state.production:
            remaining = self._budget(run.problem) - state.spent
            check = state.time_step.step(run, state.production, remaining)
            return replace(state, time_step=check, done=check.done)
        if state.running:
            return self._step_sub_run(run, state, state.running)
        if state.waiting:
            sub_run = SubRun(state.waiting[0], state.n_ended)
            return self._step_sub_run(run, replace(state, waiting=state.waiting[1:]), sub_run)
        if state.production:
            return self._plan_production(run, state, state.production)
        return self._plan_trials(run, state)

    def finalize(self, run: Run[Any], state: AutoState) -> Result:
        return final_result(run, state, self.relative_error, self._budget(run.problem))

    def _budget(self, problem: Problem) -> int:
        """Return the evaluations that the sub-runs may be planned to take."""
        if isinstance(problem, PathEvent | LongRun):
            default = _MAX_PATH_STEPS
        else:
            default = _MAX_SIMULATOR_CALLS if problem.is_simulator else _MAX_VECTORISED_CALLS
        return (self.max_evaluations or default) - _RESERVED_EVALUATIONS

    def _sparing_method(self, problem: Problem, target: Target | None) -> Method | None:
        """Return the method to run before any trial, if calls are few or costly and one fits."""
        budget = self.max_evaluations or _MAX_SIMULATOR_CALLS
        if self.event_samples or not (self.costly or budget <= few_calls.SMALL_BUDGET):
            return None
        return few_calls.choose_method(problem, target, self.relative_error, budget, self.batch)

    def _measure_scales(self, run: Run[SystemEvent], state: AutoState) -> AutoState:
        """Run the pilot that puts a system's parts on one scale for all the sub-runs."""
        remaining = self._budget(run.problem) - state.spent
        affordable = remaining // run.problem.evaluation_cost(_SCALING_ALLOWANCE)
        scales, cost = measure_scales(run, affordable)
        return replace(state, scales=scales, spent=state.spent + cost)

    def _plan_trials(self, run: Run[Any], state: AutoState) -> AutoState:
        """Queue the next trials, or choose the winner if no more are called for."""
        budget = self._budget(run.problem)
        remaining = budget - state.spent
        context = TrialContext(
            run,
            self.relative_error,
            budget,
            self.event_samples,
            state.trials,
            remaining,
            state.has_leaps,
        )
        if trials := choice.next_trials(context):
            return replace(state, waiting=tuple(trials))
        chosen = self._choose(run, state)
        assert chosen.production is not None
        winner = chosen.production.trial
        if state.leaps or not isinstance(winner.method, ParticleMethod):
            return chosen
        if run.problem.has_jumps and any(
            isinstance(t.method, PathImportance) for t in state.trials
        ):
            return chosen  # That trial has seen the rare jumps.
        leaps = find_leaps(run, winner, state.trials[0], self.relative_error, remaining)
        return replace(state, leaps=leaps, spent=state.spent + leaps.evaluations)

    def _choose(self, run: Run[Any], state: AutoState) -> AutoState:
        """End the trials, and make the best of them the winner."""
        winner = best(self._eligible_trials(run, state) or state.trials, run.problem)
        return replace(state, production=Production(winner))

    def _eligible_trials(self, run: Run[Any], state: AutoState) -> list[SubRunResult]:
        """Return the trials that may win.

        Only particle methods keep paths, and only the other methods see leaps. On a long run, a
        method is tried only if those before it will not do.
        """
        if isinstance(run.problem, LongRun):
            return [state.trials[-1]]
        if self.event_samples and isinstance(run.problem, PathEvent):
            return [trial for trial in state.trials if isinstance(trial.method, ParticleMethod)]
        others = [trial for trial in state.trials if not isinstance(trial.method, ParticleMethod)]
        if state.has_leaps and any(trial.found_event for trial in others[1:]):
            return others
        return list(state.trials)

    def _plan_production(
        self, run: Run[Any], state: AutoState, production: Production
    ) -> AutoState:
        """Queue the runs that the precision still needs and the budget allows, or end."""
        remaining = self._budget(run.problem) - state.spent
        runs = production.plan(run, self.relative_error, remaining, self.event_samples)
        if not runs:
            check = TimeStepCheck.start(run, production, state.trials[0])
            return replace(state, time_step=check, done=check is None)
        production = replace(production, plans=production.plans + 1)
        return replace(state, waiting=tuple(runs), production=production)

    def _step_sub_run(self, run: Run[Any], state: AutoState, sub_run: SubRun) -> AutoState:
        """Take one stage of a sub-run. A trial that overruns the whole budget ends the run."""
        after = sub_run.step(run)
        if isinstance(after, SubRunResult):
            return self._add_result(run, state, after)
        spent = state.spent + after.evaluations
        # The first trial is never cut short, since there would be no result to return.
        is_later_trial = bool(state.trials) and not state.production
        if is_later_trial and spent > self._budget(run.problem):
            return replace(self._choose(run, state), running=None, spent=spent, done=True)
        return replace(state, running=after)

    def _add_result(self, run: Run[Any], state: AutoState, ended: SubRunResult) -> AutoState:
        """File a sub-run that has ended among the trials or the production runs."""
        state = replace(state, running=None, spent=state.spent + ended.result.evaluations)
        if not state.n_ended and self._sparing_method(run.problem, run.target):
            warnings = few_calls.conclude(ended, self.relative_error).warnings
            is_sound = set(warnings) <= set(run.problem.standing_warnings)
            remaining = self._budget(run.problem) + _RESERVED_EVALUATIONS - state.spent
            is_last = is_sound or remaining < few_calls.MIN_TRIAL_BUDGET
            return replace(state, sparing=ended, done=is_last)
        if not state.production:
            return replace(state, trials=(*state.trials, ended))
        production = replace(state.production, runs=(*state.production.runs, ended))
        state = replace(state, production=production)
        if production.has_degenerated(run):
            return self._fall_back(run, state, production)
        return state

    def _fall_back(self, run: Run[Any], state: AutoState, degenerated: Production) -> AutoState:
        """Discard a method's runs for the next best reliable method, or end if there is none."""
        discarded = state.discarded + degenerated.runs
        failed = {each.method.name for each in discarded}
        candidates = [
            trial
            for trial in self._eligible_trials(run, state)
            if trial.is_reliable and trial.method.name not in failed
        ]
        if not candidates:
            return replace(state, done=True)
        production = Production(best(candidates, run.problem))
        return replace(state, production=production, waiting=(), discarded=discarded)
