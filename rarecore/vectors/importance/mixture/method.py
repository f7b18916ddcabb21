"""The method `mixture_importance`: initialise a Gaussian mixture, adapt it, and sample it."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.stats.cautions import Caution
from rarecore.vectors.importance import estimator
from rarecore.vectors.importance.estimator import Accumulator
from rarecore.vectors.importance.mixture import cross_entropy, initialise
from rarecore.vectors.importance.mixture.adaptation import Adaptation, AdaptationState
from rarecore.vectors.importance.mixture.fit import Fit, result_without_hits
from rarecore.vectors.importance.mixture.initialise import InitState
from rarecore.vectors.importance.mixture.round_result import RoundResult
from rarecore.vectors.problems.base import VectorProblem, reason_to_refuse_density
from rarecore.vectors.problems.score_band import restrict_to_target

# Tuned: initialisation stops early unless the budget still covers this many heights for each of its
# particles. Otherwise it could leave nothing for a round, and the run would have no result.
_RESERVED_HEIGHTS_PER_PARTICLE = 3
# Derived: a quantile holds a height, a weight, a sign and an index for every sample.
_NUMBERS_PER_SAMPLE = 4


@dataclass(frozen=True)
class _Initialising:
    """The state of a run in its first phase.

    Attributes:
        progress: That of the initialisation.
        done: Always false, since adaptation follows.
    """

    progress: InitState
    done: bool = False

    @property
    def evaluations(self) -> int:
        """The cost so far."""
        return self.progress.evaluations


@dataclass(frozen=True)
class _Sampling:
    """The state of a run that samples a given fit.

    Attributes:
        accumulator: What is kept of the samples so far.
        result: That of a quantile, which is found in one stage and needs no accumulator.
        done: Whether all the samples have been drawn.
    """

    accumulator: Accumulator = field(default_factory=Accumulator)
    result: Result | None = None
    done: bool = False


_State = _Initialising | AdaptationState | _Sampling


@dataclass(frozen=True, kw_only=True)
class MixtureImportance(Method[VectorProblem, _State]):
    """Importance sampling from a Gaussian mixture, adapted by the cross-entropy method.

    It exists only within `auto`, for events and expectations whose inputs are a function of
    standard normals, with the density phi. For the indicator or integrand f and the mixture q,

        estimate = mean_i(f(u_i) * phi(u_i) / q(u_i))

    For a probability the u_i are quasi-random, and the error comes from independent scramblings.

    Without a `fit`, a run finds one. Its result is then that of its best round, which is biased by
    that choice, and serves `auto` as a trial. `with_tuning` gives the method with the fit, whose
    runs sample it afresh and are unbiased. A region that the fit lacks makes the weights heavy, and
    can go unnoticed if it is small and needs many inputs to be extreme at once.

    Attributes:
        samples: The number of samples of the estimate. Without a fit, the number of particles of
            the initialisation.
        budget: The evaluations that finding a fit may take.
        precision: The relative error that the fit is for, which says how good it is worth making.
        fit: The proposal to sample, or None to find one.
        event_samples: How many weighted samples of the event to keep, at most.
        has_lost_event: Whether the search for the fit never reached some cut set of a system.
        gain: How many times less variance the fit's round had than independent draws would have.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: abs(x[:, 0]), threshold=4.0)
        >>> result = rc.estimate(event, rc.Auto(relative_error=0.01), rng=1)
        >>> print(result.tables["auto"]["chosen_method"])
        mixture_importance
        >>> print(f"{result.estimate:.1e}")  # the exact value is 6.3e-05
        6.5e-05
    """

    name: ClassVar[str] = "mixture_importance"
    supported_problems = (VectorProblem,)
    supported_targets = (Quantile, Band)
    supports_payoff = True
    _gives_hits = True
    size_option = "samples"
    samples: int
    budget: int
    precision: float
    fit: Fit | None = None
    event_samples: int = 0
    has_lost_event: bool = False
    gain: float = 1.0

    def unsupported_reason(self, problem: VectorProblem, target: Target | None) -> str | None:
        """Refuse a `Density`, whose latent points are not normal."""
        return reason_to_refuse_density(problem)

    def memory_estimate(self, problem: Problem) -> int:
        """Count what a quantile holds, which is the most. Other samples are summed as they come."""
        return _NUMBERS_PER_SAMPLE * self.samples

    def with_tuning(self, state: _State) -> tuple["MixtureImportance", int]:
        """Return the method with its best round's fit and size, and what all the rest has cost."""
        if not isinstance(state, AdaptationState):
            return self, 0
        searched = replace(self, has_lost_event=bool(state.initial.lost))
        if state.best is None:
            return searched, 0
        best = state.best
        gain = best.gain if best.is_trusted else 1.0
        tuned = replace(searched, fit=best.fit, samples=best.size, gain=gain)
        return tuned, state.evaluations - best.result.evaluations

    def init(self, run: Run[VectorProblem]) -> _State:
        """Begin with sampling if there is a fit, and otherwise with initialisation."""
        return _Sampling() if self.fit else _Initialising(initialise.init(run, self.samples))

    def step(self, run: Run[VectorProblem], state: _State) -> _State:
        """Take one stage of the phase that the run is in."""
        if isinstance(state, _Sampling):
            return self._sample(run, state)
        adaptation = Adaptation(self.samples, self.budget, self.precision)
        if isinstance(state, AdaptationState):
            return adaptation.step(run, state)
        reserve = run.problem.evaluation_cost(_RESERVED_HEIGHTS_PER_PARTICLE * self.samples)
        is_out_of_budget = state.evaluations + reserve > self.budget
        if state.progress.done or is_out_of_budget:
            return adaptation.init(run, state.progress)
        return _Initialising(initialise.step(run, state.progress, self.samples))

    def _sample(self, run: Run[VectorProblem], state: _Sampling) -> _Sampling:
        """Draw one stage of the estimate's samples, or all of them for a quantile."""
        assert self.fit is not None
        proposal = self.fit.proposal
        on_target = restrict_to_target(run)
        if run.quantile:
            sample = cross_entropy.draw_round(
                on_target, proposal, self.samples, run.stream, keeps_points=False
            )
            return _Sampling(result=RoundResult.assess(run, self.fit, sample).result, done=True)
        accumulator = estimator.sample_stage(
            on_target,
            proposal,
            state.accumulator,
            self.samples,
            self.event_samples,
            self.fit.n_scramblings,
        )
        return _Sampling(accumulator, done=accumulator.moments.count == self.samples)

    def finalize(self, run: Run[VectorProblem], state: _State) -> Result:
        """Return the best round's result after adaptation, or the estimate after sampling."""
        if isinstance(state, AdaptationState):
            result = state.best.result if state.best else result_without_hits(run)
            return replace(result, evaluations=state.evaluations)
        assert isinstance(state, _Sampling)
        assert self.fit is not None
        if state.result:
            return state.result

        result = self.fit.make_result(run, state.accumulator)
        spent = state.accumulator.evaluations
        missed: tuple[Caution, ...] = ()
        test_cost = 0
        if not run.target:
            missed, test_cost = estimator.check_probability(run, result.error_bar, spent)
        event_tables = state.accumulator.event_summary.tables(restrict_to_target(run).problem)
        tables = {**result.tables, **event_tables}
        return Result(result.error_bar, spent + test_cost, result.warnings + missed, tables)
