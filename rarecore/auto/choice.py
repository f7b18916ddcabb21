"""Which trials `auto` runs, and which of them it chooses.

`next_trials` is called until it returns none. The first row that applies decides:

    Situation                                   Trials
    ------------------------------------------  ---------------------------------------------------
    A union of half-spaces that ALOE can take   ALOE alone
    No trial yet                                Plain Monte Carlo, unless it can show nothing
    Plain Monte Carlo suffices                  No more
    An event on paths                           Particle methods; see `_next_particle_trials`. If
                                                none is reliable, plain Monte Carlo once more.
    Inputs from normals, no mixture tried yet   Importance sampling from a Gaussian mixture
    An expectation                              No more; or, with no mixture, larger plain samples
    The mixture beats any splitting             No more
    Another event on a random vector            Splitting

While no trial is reliable (`SubRunResult.is_reliable`), these are repeated at four times the size,
within limits (`_enlarge`): ALOE, splitting on a vector, plain samples of an expectation, and the
two best candidates on paths. The mixture is never repeated. Then `best` picks the winner.

The constants here are tuned, and decide only the cost and the choice. After a change, rerun
benchmarks/auto.py, which measures the cost on every problem with a known answer, and
benchmarks/calibration.py, which measures coverage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rarecore.auto.subruns import SubRunResult
from rarecore.core.method import Method
from rarecore.core.run import Run
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.events import PathEvent, TerminalEvent
from rarecore.paths.redistribution.learned import LearnedRedistribution
from rarecore.paths.redistribution.weighted import WeightedRedistribution
from rarecore.paths.splitting.adaptive import AdaptiveSplitting
from rarecore.vectors.half_spaces.aloe import Aloe
from rarecore.vectors.importance.mixture.initialise import MAX_UNION_EVENTS
from rarecore.vectors.importance.mixture.method import MixtureImportance
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.splitting.aloe_splitting import AloeSplitting
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation

# A trial is enlarged, or a mixture fitted, only within this fraction of the budget. Without that,
# none might be left for the estimate. A method's first trial is sized from all that remains.
_TRIAL_BUDGET_FRACTION = 0.6


@dataclass(frozen=True)
class _FirstSize:
    """The size of a method's first trial.

    Attributes:
        usual: Its samples or particles. Fewer are seldom reliable, so that the trial has to be
            repeated; more are wasted on a method that loses.
        allowance: Caps the size at remaining budget / (allowance * the cost of one plain sample).
            That leaves room for the method's stages and moves, and for the runs that follow.
    """

    usual: int
    allowance: int


_PLAIN_VECTORS = _FirstSize(usual=1000, allowance=20)
_PLAIN_PATHS = _FirstSize(usual=250, allowance=20)
_ALOE = _FirstSize(usual=2000, allowance=3)
_MIXTURE = _FirstSize(usual=2000, allowance=40)
_VECTOR_SPLITTING = _FirstSize(usual=4000, allowance=40)
_PATH_SPLITTING = _FirstSize(usual=1000, allowance=100)
# Redistribution resamples the particles at fixed times, where splitting does so at levels. It takes
# fewer steps for each particle, so it gets this many times the particles. Otherwise its trials
# would be the less reliable only for being the cheaper.
_LEARNED_SIZE_RATIO = 4
_WEIGHTED_SIZE_RATIO = 2
_MIN_SIZE = 20  # Whatever the budget, since fewer samples give no error bar worth the name.
_GUESSED_PATH_STEPS = 100  # For a path with no horizon, before any has been simulated.

_GROWTH = 4  # A repeated trial is this many times as large, which halves its error.
# The limit on the smallest of the trials that are enlarged together. Without it, trials that never
# become reliable would fill the memory.
_MAX_SIZE = 256_000
# If no trial has found the event, it may be impossible, and larger trials would spend the whole
# budget to show that. They stop at this size, or on paths at this cost, whichever is later.
_MAX_SIZE_WITHOUT_A_HIT = 4000
_MAX_STEPS_WITHOUT_A_HIT = 10**7
# The last plain trial may take one part in this many of the remaining budget.
_LAST_PLAIN_BUDGET_PARTS = 4

# Plain Monte Carlo is chosen at once if this many samples reach the precision, or if the event is
# this probable. The other methods' trials would cost more than they could save.
_MAX_PLAIN_SAMPLES = 20_000
_COMMON_PROBABILITY = 0.25
# For a rarer quantile, fewer than 20 of the first plain trial's 1,000 samples would lie beyond it.
_MIN_PLAIN_QUANTILE = 0.02

# Subset simulation takes m = log p / log 0.1 stages of N samples, each with a relative variance of
# at least 9 / N. So a relative error e needs 9 m^2 / e^2, or about 2 (log p)^2 / e^2, samples. With
# its pilot it seldom needs under 30 / e^2. Without this bound, every good mixture would have to be
# compared with a trial of splitting.
_SPLITTING_BOUND_FACTOR = 2.0
_MIN_SPLITTING_BOUND = 30

# A trial that is not yet reliable is enlarged, though a reliable one exists, if it seems this many
# times as efficient and has cost under one part in this many of the reliable one's production run.
# Without that, a slow method would win by being the first to become reliable.
_PROMISING_SPEEDUP = 2
_PROMISING_COST_PARTS = 30

# A trial is passed over if another's estimate is higher by this many standard errors. A method that
# misses part of the event often has the smaller variance, and would otherwise win.
_MISSED_PART_ERRORS = 3.5


@dataclass(frozen=True)
class TrialContext:
    """What is asked of `auto`, and what its trials have shown so far.

    Attributes:
        run: The run of `auto` itself.
        precision: The relative error to reach.
        budget: The evaluations that the whole run may take.
        event_samples: How many samples of the event are to be kept.
        trials: Those that have ended, oldest first.
        remaining: The evaluations that are left of the budget.
    """

    run: Run[Any]
    precision: float
    budget: int
    event_samples: int
    trials: Sequence[SubRunResult]
    remaining: int

    @property
    def production_reserve(self) -> float:
        """The evaluations that enlarging a trial, or fitting a mixture, must leave unspent."""
        return (1 - _TRIAL_BUDGET_FRACTION) * self.budget

    @property
    def rare_event_trials(self) -> list[SubRunResult]:
        """The trials of methods other than plain Monte Carlo."""
        return [trial for trial in self.trials if not isinstance(trial.method, MonteCarlo)]

    def first_size(self, size: _FirstSize, plain_cost: int) -> int:
        """Return a first trial's size, given the evaluations that one plain sample takes."""
        affordable = self.remaining // (size.allowance * plain_cost)
        return max(min(size.usual, affordable), _MIN_SIZE)


def next_trials(context: TrialContext) -> list[Method]:
    """Return the trials to run next, or none if it is time to choose."""
    trials = context.trials
    if not trials and (first := _first_trial(context)):
        return [first]
    if trials and (isinstance(trials[0].method, Aloe) or _plain_sampling_suffices(context)):
        return [] if trials[-1].is_reliable else _enlarge(context, trials[-1:])
    if isinstance(context.run.problem, PathEvent):
        return _next_particle_trials(context) or _last_plain_trial(context)
    return _next_vector_trials(context)


def best(trials: Sequence[SubRunResult]) -> SubRunResult:
    """Return the trial whose method is to make the production runs.

    Among the reliable trials that no other shows to be too low, it is the one with the fewest
    warnings, and then with the least work-normalised variance. Cost is counted in evaluations and
    never in seconds, so that a seed fixes the choice.
    """
    reliable = [trial for trial in trials if trial.is_reliable]
    if not reliable:
        return min(reversed(trials), key=_rank_unreliable)  # The latest wins a tie.
    complete = [
        trial
        for trial in reliable
        if not any(other.result.exceeds(trial.result, _MISSED_PART_ERRORS) for other in reliable)
    ]
    return min(complete, key=lambda trial: (len(trial.result.warnings), trial.work_variance))


def _rank_unreliable(trial: SubRunResult) -> tuple[bool, float, float]:
    """Prefer a trial that found the event, then a small error, then a narrow interval."""
    result = trial.result
    error = result.relative_error if math.isfinite(result.relative_error) else math.inf
    low, high = result.interval()
    return not trial.found_event, error, high - low


def _first_trial(context: TrialContext) -> Method | None:
    """Return ALOE where it fits, or else plain Monte Carlo, or None if that could show nothing.

    ALOE's variance is bounded however rare the event is, so it needs no other candidate.
    """
    problem, quantile = context.run.problem, context.run.quantile
    if not Aloe().reason_to_refuse(problem, context.run.target):
        return Aloe(samples=context.first_size(_ALOE, 1))
    if isinstance(problem, PathEvent):  # Here it also measures the cost of a path.
        steps = problem.last_step or _GUESSED_PATH_STEPS
        return MonteCarlo(samples=context.first_size(_PLAIN_PATHS, steps))
    if quantile and quantile.probability < _MIN_PLAIN_QUANTILE:
        return None
    if not problem.is_probability and problem.distribution.is_normal:
        # An expectation may come from rare large values, which a plain sample cannot rule out.
        return None
    return MonteCarlo(samples=context.first_size(_PLAIN_VECTORS, problem.evaluation_cost(1)))


def _plain_sampling_suffices(context: TrialContext) -> bool:
    """Return whether the only trial so far is a plain one, and no other method is worth trying."""
    [first, *others] = context.trials
    problem = context.run.problem
    if others or not isinstance(first.method, MonteCarlo) or not first.is_reliable:
        return False
    if isinstance(problem, PathEvent) and context.event_samples:
        return False  # Only the particle methods keep paths.
    if context.run.quantile:  # `_first_trial` tries plain samples only for a common quantile.
        return True
    # The relative variance of one sample, which for a probability p is 1 / p - 1.
    variance = first.result.relative_error**2 * first.method.sample_size
    needs_few_samples = variance < _MAX_PLAIN_SAMPLES * context.precision**2
    is_common = variance < 1 / _COMMON_PROBABILITY - 1
    return problem.is_probability and (needs_few_samples or is_common)


def _next_vector_trials(context: TrialContext) -> list[Method]:
    """Try the Gaussian mixture, and then splitting unless the mixture is clearly the better."""
    problem, target = context.run.problem, context.run.target
    tried = context.rare_event_trials
    mixture = MixtureImportance(
        samples=context.first_size(_MIXTURE, problem.evaluation_cost(1)),
        budget=context.remaining - int(context.production_reserve),
        precision=context.precision,
    )
    if not tried and not mixture.reason_to_refuse(problem, target):
        return [mixture]

    is_expectation = not isinstance(problem, VectorEvent)  # Splitting needs an event.
    if is_expectation:
        is_settled = bool(tried) or context.trials[-1].is_reliable
        return [] if is_settled else _enlarge(context, context.trials[-1:])

    splitting = [trial for trial in tried if not isinstance(trial.method, MixtureImportance)]
    if splitting:
        is_settled = any(trial.is_reliable for trial in tried)
        return [] if is_settled else _enlarge(context, splitting[-1:])
    if tried and _beats_any_splitting(tried[0], context):
        return []
    return [_vector_splitting(context)]


def _beats_any_splitting(mixture: SubRunResult, context: TrialContext) -> bool:
    """Return whether the mixture is sound, and more efficient than splitting could be."""
    if not mixture.is_reliable or mixture.result.warnings:
        return False
    if context.run.quantile:  # Its relative error depends on the score's zero, so no bound applies.
        return True
    log_estimate = mixture.result.log_estimate
    log_probability = log_estimate if log_estimate < 0 else 0.0
    bound = max(_SPLITTING_BOUND_FACTOR * log_probability**2, _MIN_SPLITTING_BOUND)
    # The bound counts samples, each of which may take several evaluations.
    return mixture.work_variance < bound * mixture.cost / mixture.method.sample_size


def _vector_splitting(context: TrialContext) -> Method:
    """Return splitting on each part of a union that has few, and otherwise subset simulation."""
    event = context.run.problem
    size = context.first_size(_VECTOR_SPLITTING, event.evaluation_cost(1))
    if isinstance(event, Union) and event.n_events <= MAX_UNION_EVENTS and not context.run.target:
        # Each of the two or more parts gets that many, so the total is at least `size`.
        return AloeSplitting(particles=max(size // 2, _MIN_SIZE))
    return SubsetSimulation(particles=size)


def _next_particle_trials(context: TrialContext) -> list[Method]:
    """Return the next trials of particle methods on paths.

    1. First come the `_particle_candidates`, with the model's own importance function.
    2. Once a trial is reliable, only a candidate that promises to be much better is enlarged.
    3. If every trial was too small, the importance function may mislead. The candidates are then
       tried once with the score in its place.
    4. Otherwise the two candidates that seem the most efficient are enlarged.
    """
    tried = context.rare_event_trials
    if not tried:
        return _particle_candidates(context, "model")
    latest = {_candidate_key(trial.method): trial for trial in tried}
    ranked = sorted(latest.values(), key=lambda trial: trial.work_variance)

    if any(trial.is_reliable for trial in tried):
        promising = _promising(context, ranked, best(tried))
        return list(map(_forget_tuning, _enlarge(context, [promising]))) if promising else []

    has_importance = context.run.problem.importance is not None
    has_tried_score = any(importance == "score" for _, importance in latest)
    if all(trial.was_too_small for trial in tried) and has_importance and not has_tried_score:
        return _particle_candidates(context, "score")
    return list(map(_forget_tuning, _enlarge(context, ranked[:2])))


def _particle_candidates(context: TrialContext, importance: str) -> list[Method]:
    """Return the particle methods that suit the event, with this value of their `importance`.

    With no horizon, or for a quantile, that is adaptive splitting alone. Otherwise it is learned
    redistribution, against weighted redistribution for a terminal event or adaptive splitting for
    a hitting event.
    """
    event, plain = context.run.problem, context.trials[0]
    steps_per_path = max(plain.cost // plain.method.sample_size, 1)
    size = context.first_size(_PATH_SPLITTING, steps_per_path)
    splitting = AdaptiveSplitting(particles=size, importance=importance)
    # Redistribution selects at fixed times up to a horizon, and toward a known threshold.
    if event.horizon is None or context.run.quantile:
        return [splitting]
    learned = LearnedRedistribution(particles=_LEARNED_SIZE_RATIO * size, importance=importance)
    weighted = WeightedRedistribution(particles=_WEIGHTED_SIZE_RATIO * size, importance=importance)
    return [learned, weighted if isinstance(event, TerminalEvent) else splitting]


def _promising(
    context: TrialContext, ranked: Sequence[SubRunResult], leader: SubRunResult
) -> SubRunResult | None:
    """Return the unreliable trial that may well beat the leader, if it is cheap to find out."""
    seem_better = [
        trial
        for trial in ranked
        if not trial.is_reliable and _PROMISING_SPEEDUP * trial.work_variance < leader.work_variance
    ]
    if not seem_better:
        return None
    production_cost = leader.work_variance / context.precision**2
    is_cheap = _PROMISING_COST_PARTS * seem_better[0].result.evaluations < production_cost
    return seem_better[0] if is_cheap else None


def _last_plain_trial(context: TrialContext) -> list[Method]:
    """If no trial on paths is reliable, return a last trial of plain Monte Carlo.

    A poor importance function can be worse than none. The trial gets four times the last one's
    steps, or a quarter of the remaining budget if that is less.
    """
    plain, last = context.trials[0], context.trials[-1]
    if any(trial.is_reliable for trial in context.trials) or isinstance(last.method, MonteCarlo):
        return []
    steps = min(_GROWTH * last.cost, context.remaining // _LAST_PLAIN_BUDGET_PARTS)
    paths = steps * plain.method.sample_size // max(plain.cost, 1)
    return [plain.method.with_sample_size(max(paths, _MIN_SIZE))]


def _candidate_key(method: Any) -> tuple[type, str]:
    """Return what a particle method's trials of different sizes have in common."""
    return type(method), method.importance


def _forget_tuning(method: Any) -> Method:
    """Return the particle method untuned, so that a larger trial runs a larger pilot too."""
    return type(method)(particles=method.particles, importance=method.importance)


def _enlarge(context: TrialContext, trials: Sequence[SubRunResult]) -> list[Method]:
    """Return the trials' methods at `_GROWTH` times their sizes, or none if a limit forbids it."""
    size = _GROWTH * min(trial.method.sample_size for trial in trials)
    cost = _GROWTH * sum(trial.result.evaluations for trial in trials)
    is_affordable = cost < context.remaining - context.production_reserve
    has_few_steps = isinstance(context.run.problem, PathEvent) and cost <= _MAX_STEPS_WITHOUT_A_HIT
    is_worth_searching = size <= _MAX_SIZE_WITHOUT_A_HIT or has_few_steps
    found_event = any(trial.found_event for trial in context.trials)
    if size <= _MAX_SIZE and is_affordable and (found_event or is_worth_searching):
        return [
            trial.method.with_sample_size(_GROWTH * trial.method.sample_size) for trial in trials
        ]
    return []
