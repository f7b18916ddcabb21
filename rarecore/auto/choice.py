"""Which trials `auto` runs, and which of them it chooses.

`next_trials` is called until it returns none. The first row that applies decides:

    Situation                                   Trials
    ------------------------------------------  ---------------------------------------------------
    A mean time or a long-run share             See `long_run_choice.py`
    A union of half-spaces that ALOE can take   ALOE alone
    No trial yet, on endless paths of jumps     `PathImportance`
    No trial yet                                Plain Monte Carlo, unless it can show nothing
    Plain Monte Carlo suffices                  No more
    An event on paths                           See `path_choice.py`
    Inputs from normals, no mixture tried yet   Importance sampling from a Gaussian mixture
    An expectation                              No more; or, with no mixture, larger plain samples
    The mixture beats any splitting             No more
    Another event on a random vector            Splitting

While no trial is reliable (`SubRunResult.is_reliable`), these are repeated at four times the size,
within limits (`enlarge`): ALOE, splitting on a vector, plain samples of an expectation, and the
two best candidates on paths. The mixture is never repeated. Then `context.best` picks the winner.

The constants here are tuned, and decide only the cost and the choice. After a change, rerun
benchmarks/auto.py, which measures the cost on every problem with a known answer, and
benchmarks/calibration.py, which measures coverage.
"""

from rarecore.auto.context import MIN_SIZE, FirstSize, TrialContext, enlarge
from rarecore.auto.long_run_choice import next_long_run_trials
from rarecore.auto.path_choice import first_steered_trial, next_path_trials
from rarecore.auto.subruns import SubRunResult
from rarecore.core.method import Method
from rarecore.long_runs.problems import LongRun
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.events import PathEvent
from rarecore.vectors.half_spaces.aloe import Aloe
from rarecore.vectors.importance.mixture.initialise import MAX_UNION_EVENTS, particle_cost
from rarecore.vectors.importance.mixture.method import MixtureImportance
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.problems.system_event import SystemEvent
from rarecore.vectors.splitting.aloe_splitting import AloeSplitting
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation

_PLAIN_VECTORS = FirstSize(usual=1000, allowance=20)
_PLAIN_PATHS = FirstSize(usual=250, allowance=20)
_ALOE = FirstSize(usual=2000, allowance=3)
_MIXTURE = FirstSize(usual=2000, allowance=40)
_VECTOR_SPLITTING = FirstSize(usual=4000, allowance=40)
_CUT_SET_SPLITTING = FirstSize(usual=2000, allowance=2000)  # A particle makes hundreds of moves.
_GUESSED_PATH_STEPS = 100  # For a path with no horizon, before any has been simulated.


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


def next_trials(context: TrialContext) -> list[Method]:
    """Return the trials to run next, or none if it is time to choose."""
    if isinstance(context.run.problem, LongRun):
        return next_long_run_trials(context)
    trials = context.trials
    if not trials and (first := _first_trial(context)):
        return [first]
    if trials and (isinstance(trials[0].method, Aloe) or _plain_sampling_suffices(context)):
        return [] if trials[-1].is_reliable else enlarge(context, trials[-1:])
    if isinstance(context.run.problem, PathEvent):
        return next_path_trials(context)
    return _next_vector_trials(context)


def _first_trial(context: TrialContext) -> Method | None:
    """Return ALOE where it fits, or else plain Monte Carlo, or None if that could show nothing.

    ALOE's variance is bounded however rare the event is, so it needs no other candidate.
    """
    problem, quantile = context.run.problem, context.run.quantile
    if not Aloe().reason_to_refuse(problem, context.run.target):
        return Aloe(samples=context.first_size(_ALOE, 1))
    # With no horizon, plain paths may drift away for ever, where steered ones do not.
    is_endless = isinstance(problem, PathEvent) and problem.has_jumps and problem.horizon is None
    if is_endless and (steered := first_steered_trial(context, _GUESSED_PATH_STEPS)):
        return steered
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
        samples=context.first_size(_MIXTURE, particle_cost(problem)),
        budget=context.remaining - int(context.production_reserve),
        precision=context.precision,
    )
    if not tried and not mixture.reason_to_refuse(problem, target):
        return [mixture]

    is_expectation = not isinstance(problem, VectorEvent)  # Splitting needs an event.
    if is_expectation:
        is_settled = bool(tried) or context.trials[-1].is_reliable
        return [] if is_settled else enlarge(context, context.trials[-1:])

    splitting = [trial for trial in tried if not isinstance(trial.method, MixtureImportance)]
    if splitting:
        is_settled = any(trial.is_reliable for trial in tried)
        return [] if is_settled else enlarge(context, splitting[-1:])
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
    if isinstance(event, SystemEvent):
        cost_of_all = sum(map(event.calls_per_point, range(event.n_events)))
        size_of_each = context.first_size(_CUT_SET_SPLITTING, cost_of_all)
        if event.n_events <= MAX_UNION_EVENTS and size_of_each > MIN_SIZE:
            return AloeSplitting(particles=size_of_each)
    elif isinstance(event, Union) and event.n_events <= MAX_UNION_EVENTS and not context.run.target:
        # Each of the two or more parts gets that many, so the total is at least `size`.
        return AloeSplitting(particles=max(size // 2, MIN_SIZE))
    return SubsetSimulation(particles=size)
