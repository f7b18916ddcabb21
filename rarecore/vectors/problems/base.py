"""The interface through which the methods see every problem on a random vector."""

import copy
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.core.problem import Problem
from rarecore.core.run import Map
from rarecore.core.targets import Target
from rarecore.inputs.base import Inputs
from rarecore.inputs.convert import as_inputs
from rarecore.programs.program import with_input_names
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError
from rarecore.vectors.problems import trials

# Which score a height measures: the user's own, an importance function that leads better to the
# same event, or the margin of one event of a union, by its index. The value "guide" stands for the
# importance function. These values are seeds too, so they must keep their spelling.
ScoreKind = Literal["score", "guide"] | int

# Tuned: the points in a smoke test. Few models have this many inputs, so a function that
# mixes up rows and columns returns the wrong shape.
SMOKE_TEST_POINTS = 11


class VectorProblem(Problem):
    """A probability or an expectation, over a random vector of inputs.

    Attributes:
        inputs: The distribution of the inputs, as the user gave it.
        distribution: The same as an `Inputs`, which draws latent points and maps them to inputs.
        evaluators: The user's scores, or the integrand, wrapped in checks.
        payoff_function: A factor on the event's indicator, if there is one.
        allow_failures: Whether failed calls are counted each way. Otherwise one ends the run.
    """

    inputs: Any
    distribution: Inputs
    evaluators: Sequence[Evaluator] = ()
    payoff_function: Evaluator | None = None
    allow_failures: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(distribution=as_inputs(self.inputs))
        validate.flag("allow_failures", self.allow_failures)
        if self.payoff_function:
            names = self.distribution.names
            self._set(payoff_function=with_input_names(self.payoff_function, names))

    def _set(self, **values: Any) -> None:
        """Set checked values. Each `Program` among new `evaluators` is told the inputs' names."""
        super()._set(**values)
        if "evaluators" in values:
            names = self.distribution.names
            super()._set(evaluators=[with_input_names(each, names) for each in self.evaluators])

    def check_target(self, target: Target | None) -> None:
        """Refuse every target if calls may fail, since only a probability is counted each way."""
        if target and self.allow_failures:
            raise InputError(
                f"allow_failures gives bounds on a probability, and none on a {target.name}. "
                "Remove it or the target."
            )
        super().check_target(target)

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the height of each row of latent points, by calling the user's function.

        For every kind of score, the event is that the height reaches `signed_threshold`.
        """
        raise NotImplementedError

    def log_potential(self, heights: Floats) -> Floats:
        """Return the logarithm of the indicator or the integrand, without any payoff."""
        raise NotImplementedError

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        """Return the evaluations that the height of one point costs."""
        return 1

    def evaluation_cost(self, points: int) -> int:
        """Return the cost of that many heights, of the kind that a run without a target uses."""
        return points * self.calls_per_point(self.score_kind_for(None))

    def score_kind_for(self, target: Target | None) -> ScoreKind:
        """Return the kind of score by which a run with that target should rank its points."""
        return "score"

    @property
    def ndim(self) -> int:
        """The number of inputs. The latent space may have one more dimension."""
        return self.distribution.ndim

    @property
    def normal_dimension(self) -> int:
        """The number of independent standard normals of which the inputs are a function.

        A user's own method draws its points in that space, and passes them to `heights`.

        Raises:
            InputError: For a `Density`, which is no such function.
        """
        if not self.distribution.is_normal:
            raise InputError(
                "A Density is no function of standard normals, which this method needs. Use "
                "subset_simulation, or give the inputs in another form."
            )
        return self.distribution.latent_ndim

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """The warnings of the inputs' distribution, which hold for any run."""
        return self.distribution.standing_warnings

    def check_resolved(self, probability: float) -> None:
        """Raise `ModelError` if an input's tail is too rough for so small an answer."""
        self.distribution.check_resolved(probability)

    @property
    def is_simulator(self) -> bool:
        """Whether one of the user's functions takes one point at a time."""
        return any(not function.vectorized for function in self.evaluators)

    def with_evaluators(self, functions: Sequence[Evaluator]) -> Self:
        """Return a copy of the problem that calls those functions in place of its own."""
        derived = copy.copy(self)
        derived._set(evaluators=functions)
        return derived

    def with_lenient_calls(self) -> Self:
        """Return a copy whose batch functions may give NaN, for points on which nothing rests."""
        functions = [each.altered(lenient=each.vectorized) for each in self.evaluators]
        return self.with_evaluators(functions)

    def _check_functions(self, map: Map, uses_importance: bool) -> set[Caution]:
        """Check the scores, the payoff and the log density. A simulator's inputs are drawn here."""
        if not self.is_simulator:
            return map(_check_batch_functions, [None])[0]
        found = trials.check_batch_functions([], self.distribution)
        return found | trials.check_simulators(self.evaluators, self.distribution, map)

    def smoke_test(self) -> int:
        """Call the model on a few points, or a simulator on one. Return the cost."""
        size = 1 if self.is_simulator else SMOKE_TEST_POINTS
        is_lenient = self.allow_failures and not self.is_simulator
        tried = self.with_evaluators([each.altered(lenient=is_lenient) for each in self.evaluators])
        tried.heights(self.distribution.draw_latent(size, np.random.default_rng(0)), "score")
        return size * self.calls_per_point("score")


def reason_to_refuse_density(problem: VectorProblem) -> str | None:
    """Say why a method that needs normal latent points cannot take the problem, or return None."""
    if problem.distribution.is_normal:
        return None
    return "it needs inputs that are a function of standard normals, so no Density"


def _check_batch_functions(problem: VectorProblem, batch: None) -> set[Caution]:
    """Check all the problem's functions, as one batch for a run's `map`."""
    payoffs = [problem.payoff_function] if problem.payoff_function else []
    return trials.check_batch_functions([*problem.evaluators, *payoffs], problem.distribution)
