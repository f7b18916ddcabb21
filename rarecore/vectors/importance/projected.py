"""Importance sampling with a covariance that is projected on a few directions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from rarecore.core.method import USER_FUNCTION, Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.core.user_functions import check_function
from rarecore.inputs.elliptical import Gaussian
from rarecore.inputs.matrices import root_of
from rarecore.stats.cautions import Caution
from rarecore.stats.covariance import Spectrum, orthonormal
from rarecore.stats.intervals import UNKNOWN, Binomial
from rarecore.util import validate
from rarecore.util.arrays import Floats, Table
from rarecore.util.errors import InputError
from rarecore.vectors.importance import estimator as weighing
from rarecore.vectors.importance import pilot as sources
from rarecore.vectors.importance.estimator import Tally
from rarecore.vectors.importance.pilot import Pilot, Source
from rarecore.vectors.importance.proposals import FisherNakagami, LowRank, Proposal, defended
from rarecore.vectors.problems.base import VectorProblem
from rarecore.vectors.problems.events import VectorEvent

_COVARIANCES = ("optimal", "mean", "full", "vmfn")

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class _Progress:
    """`separate` is the sample for D', if one is asked for."""

    pilot: Pilot
    separate: Pilot | None
    proposal: Proposal | None = None
    fit: Table = field(default_factory=dict)
    tally: Tally = field(default_factory=Tally)
    done: bool = False


@dataclass(frozen=True, kw_only=True)
class ProjectedImportance(Method[VectorProblem, _Progress]):
    """Fit a Gaussian to a pilot, in the few directions that matter, and weigh fresh samples of it.

    The method of El Masri, Morio and Simatos (2024), for an event or an `Expectation` in up to
    thousands of dimensions. It is unbiased, and needs far fewer calls than splitting where one
    region carries the answer. Its matrices are in the space of the inputs' standard normals.

    Attributes:
        pilot: M, the samples of the optimal density. By default 2,000, or four for each input.
        samples: N, those of the estimate.
        covariance: The pilot's own, projected on the "optimal" directions or on that of its "mean";
            its "full" one; "vmfn" for a von Mises-Fisher-Nakagami law; or a known matrix.
        directions: For "optimal": how many to keep, or a row for each known one. By default, those
            before the largest gap in the spectrum.
        source: Of the pilot: "adaptive", "rejection", "mcmc", or your own function `(n, rng)`.
        defensive: The share of the samples that come from wider laws, which tame the
            weights. 0 is the paper's method.
        true_covariance: That of the optimal density, if known. It serves only to report D'.
        divergence_samples: Instead, the size of a separate sample from `source` that estimates it.
        event_samples: How many weighted samples of the event to keep, at most.
    """

    name: ClassVar[str] = "projected_importance"
    supported_problems = (VectorProblem,)
    supports_payoff = True
    size_option = "samples"
    pilot: int | None = None
    samples: int = 20_000
    covariance: Any = "optimal"
    directions: Any = None
    source: str | Callable[..., Any] = field(default="adaptive", metadata={USER_FUNCTION: "n, rng"})
    defensive: float = 0.25
    true_covariance: Any = None
    divergence_samples: int = 0
    event_samples: int = 0

    def __post_init__(self) -> None:
        separate = validate.count("divergence_samples", self.divergence_samples, at_least=0)
        self._set(
            pilot=None if self.pilot is None else validate.count("pilot", self.pilot, at_least=10),
            samples=validate.count("samples", self.samples, at_least=2),
            defensive=validate.number("defensive", self.defensive, at_least=0, below=1),
            divergence_samples=separate and max(separate, 10),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
        )
        if isinstance(self.source, str):
            validate.choice("source", self.source, sources.NAMED)
        else:
            check_function("source", self.source, "n, rng")
        if isinstance(self.covariance, str):
            validate.choice("covariance", self.covariance, _COVARIANCES)
        else:
            self._set(covariance=_covariance("covariance", self.covariance))
        if self.true_covariance is not None:
            self._set(true_covariance=_covariance("true_covariance", self.true_covariance))
            if separate:
                raise InputError("Give true_covariance or divergence_samples, not both.")
        if self.directions is not None:
            self._set(directions=_directions(self.directions))
            if self.covariance != "optimal":
                raise InputError('directions goes with covariance="optimal". Remove one of them.')

    def memory_estimate(self, problem: Problem) -> int:
        points = (self.pilot or 0) + (self.divergence_samples or 0)
        return (points + min(self.event_samples, self.samples)) * problem.ndim

    def unsupported_reason(self, problem: VectorProblem, target: Target | None) -> str | None:
        if not problem.distribution.is_normal:
            return "it needs inputs that are a function of standard normals, so no Density"
        if self.source == "rejection" and not isinstance(problem, VectorEvent):
            return 'source="rejection" needs an event. Use "adaptive", "mcmc" or your own sampler'
        if callable(self.source) and not _is_standard(problem):
            return "your own source needs StandardNormal inputs. Transform them in the model"
        return self._misshapen(problem.distribution.latent_ndim)

    def _misshapen(self, dimension: int) -> str | None:
        for name in ("covariance", "true_covariance", "directions"):
            matrix = getattr(self, name)
            if isinstance(matrix, tuple) and len(matrix[0]) != dimension:
                return f"{name} has {len(matrix[0])} columns, but must have {dimension}"
        if isinstance(self.directions, int) and self.directions > dimension:
            return f"directions is {self.directions}, but there are only {dimension}"
        if self.covariance == "vmfn" and dimension == 1:
            return '"vmfn" needs two inputs or more'
        estimated = self.covariance in ("optimal", "full") and not isinstance(
            self.directions, tuple
        )
        if estimated and self.pilot and self.pilot <= dimension:
            return (
                f"a pilot of {self.pilot} cannot tell the covariance of {dimension} inputs. Give "
                'it several samples for each, or use covariance="mean"'
            )
        return None

    def with_sample_size(self, size: int) -> "ProjectedImportance":
        """Its pilot's cost does not shrink with the samples, so a smaller trial would mislead."""
        return replace(self, samples=max(size, min(self.samples, 20_000)))

    def _sources(self, run: Run[VectorProblem]) -> list[tuple[Source, Run[VectorProblem]]]:
        """The pilot's and the separate sample's, each with its own stream."""
        size = self.pilot or max(2000, 4 * run.problem.distribution.latent_ndim)
        source, sizes = self.source, {"pilot": size, "separate": self.divergence_samples}
        return [
            (
                sources.Given(size, source) if callable(source) else sources.NAMED[source](size),
                replace(run, stream=run.stream.child(name)),
            )
            for name, size in sizes.items()
        ]

    def init(self, run: Run[VectorProblem]) -> _Progress:
        pilot, separate = (source.start(own) for source, own in self._sources(run))
        return _Progress(pilot, separate if self.divergence_samples else None)

    def step(self, run: Run[VectorProblem], state: _Progress) -> _Progress:
        (first, first_run), (second, second_run) = self._sources(run)
        if not state.pilot.done:
            return replace(state, pilot=first.advance(first_run, state.pilot))
        if len(state.pilot.cloud.latent) < 2:
            return replace(state, done=True)
        if state.separate and not state.separate.done:
            return replace(state, separate=second.advance(second_run, state.separate))
        if state.proposal is None:
            return self._fitted(state, run.problem.is_probability)
        tally = weighing.more(run, state.proposal, state.tally, self.samples, self.event_samples)
        return replace(state, tally=tally, done=tally.average.count == self.samples)

    def _fitted(self, state: _Progress, is_probability: bool) -> _Progress:
        points = state.pilot.points
        spectrum, true = Spectrum.of_sample(points), self.true_covariance
        if state.separate and not state.separate.short:
            true = np.atleast_2d(np.cov(state.separate.cloud.latent.T))
        fit = {"eigenvalue": spectrum.variances, "proposal_mean": points.mean(axis=0)}
        proposal: Proposal
        if self.covariance == "vmfn":
            proposal = FisherNakagami.of(points)
        else:
            proposal = gaussian = self._gaussian(points, spectrum)
            fit["kept_directions"] = np.array(len(gaussian.variances))
            if true is not None:
                fit["partial_divergence"] = np.array(gaussian.partial_divergence(np.array(true)))
        if self.defensive:
            proposal = defended(proposal, points, spectrum, self.defensive, is_probability)
        return replace(state, proposal=proposal, fit=fit)

    def _gaussian(self, points: Floats, spectrum: Spectrum) -> LowRank:
        if not isinstance(self.covariance, str):
            known = Spectrum.of(np.array(self.covariance))
            return LowRank(points.mean(axis=0), known.directions, known.variances)
        if self.covariance == "mean":
            return LowRank.along(points, orthonormal(points.mean(axis=0, keepdims=True)))
        if isinstance(self.directions, tuple):
            return LowRank.along(points, orthonormal(np.array(self.directions)))
        kept = None if self.covariance == "full" else self.directions or spectrum.before_the_gap
        return LowRank(points.mean(axis=0), spectrum.directions[:kept], spectrum.variances[:kept])

    def finalize(self, run: Run[VectorProblem], state: _Progress) -> Result:
        problem, tally = run.problem, state.tally
        piloted = sum(part.cloud.evaluations for part in (state.pilot, state.separate) if part)
        short = (Caution.SHORT_PILOT,) * state.pilot.short
        if not tally.average.size:  # Only plain draws set a bound on the probability.
            cloud = state.pilot.cloud
            plain = self.source == "rejection" and not len(cloud.latent)
            bound = Binomial(0, cloud.evaluations // problem.evaluation_cost(1) if plain else 1)
            nothing = bound if problem.is_probability else UNKNOWN
            return Result(nothing, piloted + tally.evaluations, (*short, Caution.NO_HITS))
        assert state.proposal is not None
        cloud = state.pilot.cloud
        witnesses = problem.log_potential(cloud.heights) - state.proposal.log_ratios(cloud.latent)
        bar, warnings, weights = weighing.judged(problem, tally, witnesses)
        missed, calls = weighing.scouted(run, bar, tally.evaluations)
        table = {**state.fit, **weights, "pilot_evaluations": np.array(piloted)}
        tables = {"proposal": table, **tally.event_summary.tables(problem)}
        return Result(bar, piloted + tally.evaluations + calls, short + warnings + missed, tables)


def _is_standard(problem: VectorProblem) -> bool:
    inputs = problem.distribution
    return isinstance(inputs, Gaussian) and not inputs.location.any() and (inputs.root == 1).all()


def _covariance(name: str, given: object) -> Matrix:
    """As tuples, since options must be hashable."""
    matrix = np.atleast_2d(validate.array(name, given, max_ndim=2))
    root_of(name, matrix, len(matrix))
    return tuple(map(tuple, matrix.tolist()))


def _directions(given: object) -> int | Matrix:
    rows = validate.array("directions", given, max_ndim=2)
    if not rows.ndim:
        return validate.count("directions", given)
    rows = np.atleast_2d(rows)
    if np.linalg.matrix_rank(rows) < len(rows):
        raise InputError("The rows of directions must be independent. Remove those that are not.")
    return tuple(map(tuple, rows.tolist()))
