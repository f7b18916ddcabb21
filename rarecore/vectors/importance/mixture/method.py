"""Importance sampling from a mixture that a survey starts and cross-entropy rounds refine."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.vectors.importance import estimator as weighing
from rarecore.vectors.importance.estimator import Tally
from rarecore.vectors.importance.mixture import cross_entropy as rounds
from rarecore.vectors.importance.mixture import fit as fits
from rarecore.vectors.importance.mixture import initialise as survey
from rarecore.vectors.importance.mixture.adaptation import Tuner, Tuning
from rarecore.vectors.importance.mixture.fit import Fit, Tried
from rarecore.vectors.importance.mixture.initialise import Approach
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.score_band import run_on_target


@dataclass(frozen=True)
class _Sampling:
    """A quantile is found in one stage, which gives the `result`."""

    tally: Tally = field(default_factory=Tally)
    result: Result | None = None
    done: bool = False


@dataclass(frozen=True)
class _Approaching:
    approach: Approach
    done: bool = False

    @property
    def evaluations(self) -> int:
        return self.approach.evaluations


_State = _Approaching | Tuning | _Sampling


@dataclass(frozen=True, kw_only=True)
class MixtureImportance(Method[VectorProblem, _State]):
    """Without a `fit`, a run finds one, and its result is only that of its best round.

    Attributes:
        samples: Those of the estimate. Without a fit, the survey's particles.
        budget: The calls that finding a fit may take.
        precision: The relative error that the fit is for, which says how good it is worth making.
    """

    name: ClassVar[str] = "mixture_importance"
    supported_problems = (VectorProblem,)
    supported_targets = (Quantile, Band)
    supports_payoff = True
    size_option = "samples"
    samples: int
    budget: int
    precision: float
    fit: Fit | None = None
    event_samples: int = 0

    def unsupported_reason(self, problem: VectorProblem, target: Target | None) -> str | None:
        if not problem.distribution.is_normal:
            return "it needs inputs that are a function of standard normals, so no Density"
        return None

    def memory_estimate(self, problem: Problem) -> int:
        return 4 * self.samples  # For a quantile

    def with_tuning(self, state: _State) -> tuple["MixtureImportance", int]:
        if not isinstance(state, Tuning) or not (best := state.best):
            return self, 0
        tuned = replace(self, fit=best.fit, samples=best.size)
        return tuned, state.evaluations - best.result.evaluations

    def init(self, run: Run[VectorProblem]) -> _State:
        return _Sampling() if self.fit else _Approaching(survey.start(run, self.samples))

    def step(self, run: Run[VectorProblem], state: _State) -> _State:
        tuner = Tuner(self.samples, self.budget, self.precision)
        if isinstance(state, Tuning):
            return tuner.advance(run, state)
        if isinstance(state, _Approaching):
            is_spent = (
                state.evaluations + run.problem.evaluation_cost(3 * self.samples) > self.budget
            )
            if state.approach.done or is_spent:
                return tuner.start(run, state.approach)
            return _Approaching(survey.advance(run, state.approach, self.samples))
        assert self.fit is not None
        size, proposal = self.samples, self.fit.proposal
        if isinstance(run.target, Quantile):
            drawn = rounds.sample(run_on_target(run), proposal, size, run.stream, points=False)
            return _Sampling(result=Tried.of(run, self.fit, drawn).result, done=True)
        tally = weighing.more(run_on_target(run), proposal, state.tally, size, self.event_samples)
        return _Sampling(tally, done=tally.average.count == size)

    def finalize(self, run: Run[VectorProblem], state: _State) -> Result:
        if isinstance(state, Tuning):
            result = state.best.result if state.best else fits.nothing(run)
            return replace(result, evaluations=state.evaluations)
        assert isinstance(state, _Sampling)
        assert self.fit is not None
        if state.result:
            return state.result
        result, spent = self.fit.judged(run, state.tally), state.tally.evaluations
        missed, calls = ((), 0) if run.target else weighing.scouted(run, result.error_bar, spent)
        tables = {**result.tables, **state.tally.event_summary.tables(run_on_target(run).problem)}
        return Result(result.error_bar, spent + calls, result.warnings + missed, tables)
