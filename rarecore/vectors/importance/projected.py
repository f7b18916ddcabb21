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
from rarecore.inputs.matrices import cholesky_factor
from rarecore.stats.cautions import Caution
from rarecore.stats.covariance import Spectrum, orthonormalise
from rarecore.stats.intervals import UNKNOWN, Binomial
from rarecore.util import validate
from rarecore.util.arrays import Floats, Table
from rarecore.util.errors import InputError
from rarecore.vectors.importance import estimator
from rarecore.vectors.importance.estimator import Accumulator
from rarecore.vectors.importance.pilot import SOURCES, PilotSource, PilotState, UserSource
from rarecore.vectors.importance.proposals import (
    FisherNakagami,
    LowRank,
    Proposal,
    defensive_mixture,
)
from rarecore.vectors.importance.subspace_refinement import refine_in_subspace
from rarecore.vectors.problems.base import VectorProblem, reason_to_refuse_density
from rarecore.vectors.problems.events import VectorEvent

_COVARIANCES = ("optimal", "mean", "full", "vmfn")

# Tuned: the default sizes, which benchmarks/calibration.py runs. With fewer points in the pilot for
# each input, noise hides the directions in which its covariance differs from the identity.
_DEFAULT_SAMPLES = 20_000
_MIN_DEFAULT_PILOT = 2000
_PILOT_POINTS_PER_INPUT = 4
# Tuned: no sample of the optimal density may be smaller, since a covariance is fitted to it.
_MIN_PILOT = 10

# A matrix as nested tuples, since options must be hashable.
Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class _State:
    """Where a run stands between two stages.

    Attributes:
        pilot: The sample to which the proposal is fitted.
        separate: A second such sample, which serves only to report D'. None unless it is asked for.
        proposal: The proposal, once it is fitted.
        fit_table: What the result's table "proposal" says of the fit.
        accumulator: What is kept of the estimate's samples so far.
        done: Whether the run is over.
    """

    pilot: PilotState
    separate: PilotState | None
    proposal: Proposal | None = None
    fit_table: Table = field(default_factory=dict)
    accumulator: Accumulator = field(default_factory=Accumulator)
    done: bool = False


@dataclass(frozen=True, kw_only=True)
class ProjectedImportance(Method[VectorProblem, _State]):
    """Importance sampling with a projected covariance (El Masri, Morio and Simatos, 2024).

    It is for an event or an `Expectation` in up to thousands of dimensions, and works in the space
    of the inputs' standard normals, whose density is phi. A pilot samples the optimal density,
    which is proportional to f * phi for the event's indicator or the integrand f. The proposal q is
    a Gaussian with the pilot's mean, and the covariance

        I + sum_j (v_j - 1) d_j d_j'

    which has the pilot's variances v_j along a few directions d_j only: by default the eigenvectors
    with the largest v - log(v) - 1. Fresh samples u_i of q then give

        estimate = mean_i(f(u_i) * phi(u_i) / q(u_i))

    It is unbiased. Use it when evaluations are expensive and one region carries the answer, where
    it needs far fewer than splitting. With several regions, its weights can have a heavy tail.

    If the adaptive pilot mixes slowly, and gradients show that f depends on few directions, a
    Gaussian mixture within them gives a new pilot and a part of the defensive samples.

    Attributes:
        pilot: M, the number of samples of the optimal density. By default 2,000, or four for each
            input if that is more.
        samples: N, the number of samples of the estimate.
        covariance: The pilot's own, projected on the "optimal" directions or on that of its "mean";
            its "full" one; "vmfn" for a von Mises-Fisher-Nakagami proposal; or a known matrix.
        directions: For "optimal": how many to keep, or a row for each known one. By default, those
            before the largest gap in the spectrum.
        source: Of the pilot: "adaptive", "rejection", "mcmc", or your own function `(n, rng)`.
        defensive: The fraction of the samples that come from wider distributions, which limit the
            weights. 0 is the paper's method.
        true_covariance: That of the optimal density, if known. It serves only to report the paper's
            partial Kullback-Leibler divergence D'.
        divergence_samples: Instead, the size of a separate sample from `source` that estimates it.
        event_samples: How many weighted samples of the event to keep, at most.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(25), lambda x: x.sum(axis=1), threshold=20.0)
        >>> result = rc.estimate(event, rc.ProjectedImportance(), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 3.2e-05
        3.2e-05
    """

    name: ClassVar[str] = "projected_importance"
    supported_problems = (VectorProblem,)
    supports_payoff = True
    _gives_hits = True
    size_option = "samples"
    pilot: int | None = None
    samples: int = _DEFAULT_SAMPLES
    covariance: Any = "optimal"
    directions: Any = None
    source: str | Callable[..., Any] = field(default="adaptive", metadata={USER_FUNCTION: "n, rng"})
    defensive: float = 0.25
    true_covariance: Any = None
    divergence_samples: int = 0
    event_samples: int = 0

    def __post_init__(self) -> None:
        n_separate = validate.count("divergence_samples", self.divergence_samples, at_least=0)
        if self.pilot is not None:
            self._set(pilot=validate.count("pilot", self.pilot, at_least=_MIN_PILOT))
        self._set(
            samples=validate.count("samples", self.samples, at_least=2),
            defensive=validate.number("defensive", self.defensive, at_least=0, below=1),
            divergence_samples=max(n_separate, _MIN_PILOT) if n_separate else 0,
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
        )
        if isinstance(self.source, str):
            validate.choice("source", self.source, SOURCES)
        else:
            check_function("source", self.source, "n, rng")
        if isinstance(self.covariance, str):
            validate.choice("covariance", self.covariance, _COVARIANCES)
        else:
            self._set(covariance=_check_covariance("covariance", self.covariance))
        if self.true_covariance is not None:
            self._set(true_covariance=_check_covariance("true_covariance", self.true_covariance))
            if n_separate:
                raise InputError("Give true_covariance or divergence_samples, not both.")
        if self.directions is not None:
            self._set(directions=_check_directions(self.directions))
            if self.covariance != "optimal":
                raise InputError('directions goes with covariance="optimal". Remove one of them.')

    def memory_estimate(self, problem: Problem) -> int:
        """Count the points that the options ask to hold. The others are summed batch by batch."""
        points = (self.pilot or 0) + (self.divergence_samples or 0)
        return (points + min(self.event_samples, self.samples)) * problem.ndim

    def unsupported_reason(self, problem: VectorProblem, target: Target | None) -> str | None:
        """Refuse a `Density`, and options that do not suit the problem."""
        if reason := reason_to_refuse_density(problem):
            return reason
        if self.source == "rejection" and not isinstance(problem, VectorEvent):
            return 'source="rejection" needs an event. Use "adaptive", "mcmc" or your own sampler'
        if callable(self.source) and not _has_standard_normal_inputs(problem):
            return "your own source needs StandardNormal inputs. Transform them in the model"
        return self._dimension_mismatch(problem.distribution.latent_ndim)

    def _dimension_mismatch(self, dimension: int) -> str | None:
        """Say which option does not suit a latent space of that dimension, or None."""
        for name in ("covariance", "true_covariance", "directions"):
            matrix = getattr(self, name)
            if isinstance(matrix, tuple) and len(matrix[0]) != dimension:
                return f"{name} has {len(matrix[0])} columns, but must have {dimension}"
        if isinstance(self.directions, int) and self.directions > dimension:
            return f"directions is {self.directions}, but there are only {dimension}"
        if self.covariance == "vmfn" and dimension == 1:
            return '"vmfn" needs two inputs or more'
        knows_directions = isinstance(self.directions, tuple)
        needs_spectrum = self.covariance in ("optimal", "full") and not knows_directions
        if needs_spectrum and self.pilot and self.pilot <= dimension:
            return (
                f"a pilot of {self.pilot} cannot tell the covariance of {dimension} inputs. Give "
                'it several samples for each, or use covariance="mean"'
            )
        return None

    def with_sample_size(self, size: int) -> "ProjectedImportance":
        """Return the method with that many samples, but shrink it no further than the default.

        The pilot's cost does not shrink with the samples, so a smaller trial would mislead.
        """
        return replace(self, samples=max(size, min(self.samples, _DEFAULT_SAMPLES)))

    def init(self, run: Run[VectorProblem]) -> _State:
        """Return the state before the pilot."""
        empty = self._make_source(self._pilot_size(run.problem)).init(run)
        return _State(pilot=empty, separate=empty if self.divergence_samples else None)

    def step(self, run: Run[VectorProblem], state: _State) -> _State:
        """Take the next stage: of the pilot, the separate sample, the fit or the estimate."""
        if not state.pilot.done:
            source = self._make_source(self._pilot_size(run.problem))
            pilot_run = replace(run, stream=run.stream.child("pilot"))
            pilot = source.step(pilot_run, state.pilot)
            if pilot.done and self.source == "adaptive":
                pilot = refine_in_subspace(run, pilot, run.stream.child("subspace"))
            return replace(state, pilot=pilot)
        if len(state.pilot.particles.latent) < 2:  # There is nothing to fit.
            return replace(state, done=True)
        if state.separate and not state.separate.done:
            source = self._make_source(self.divergence_samples)
            separate_run = replace(run, stream=run.stream.child("separate"))
            return replace(state, separate=source.step(separate_run, state.separate))
        if state.proposal is None:
            return self._fit_proposal(state, run.problem.is_probability)
        accumulator = estimator.sample_stage(
            run, state.proposal, state.accumulator, self.samples, self.event_samples
        )
        done = accumulator.moments.count == self.samples
        return replace(state, accumulator=accumulator, done=done)

    def finalize(self, run: Run[VectorProblem], state: _State) -> Result:
        """Return the mean weight, after checking the weights and testing for missed regions."""
        problem = run.problem
        accumulator = state.accumulator
        pilot = state.pilot.particles
        separate_cost = state.separate.particles.evaluations if state.separate else 0
        pilot_cost = pilot.evaluations + separate_cost
        spent = pilot_cost + accumulator.evaluations
        earlier_warnings = problem.standing_warnings
        if state.pilot.fell_short:
            earlier_warnings += (Caution.SHORT_PILOT,)

        if not accumulator.moments.size:  # No sample hit.
            # Only draws of the inputs themselves, with no hit, put a bound on the probability.
            has_bound = self.source == "rejection" and not len(pilot.latent)
            n_draws = pilot.evaluations // problem.evaluation_cost(1) if has_bound else 1
            no_hits = Binomial(0, n_draws) if problem.is_probability else UNKNOWN
            return Result(no_hits, spent, (*earlier_warnings, Caution.NO_HITS))

        assert state.proposal is not None
        pilot_log_ratios = state.proposal.log_ratios(pilot.latent)
        pilot_log_weights = problem.log_potential(pilot.heights) - pilot_log_ratios
        estimate, warnings, weights_table = estimator.diagnose_weights(
            problem, accumulator, pilot_log_weights
        )
        missed, test_cost = estimator.check_probability(run, estimate, accumulator.evaluations)
        table = {**state.fit_table, **weights_table, "pilot_evaluations": np.array(pilot_cost)}
        tables = {"proposal": table, **accumulator.event_summary.tables(problem)}
        return Result(estimate, spent + test_cost, earlier_warnings + warnings + missed, tables)

    def _pilot_size(self, problem: VectorProblem) -> int:
        """Return `pilot`, or its default."""
        dimension = problem.distribution.latent_ndim
        return self.pilot or max(_MIN_DEFAULT_PILOT, _PILOT_POINTS_PER_INPUT * dimension)

    def _make_source(self, size: int) -> PilotSource:
        """Return the source that the option `source` gives, for that many points."""
        if callable(self.source):
            return UserSource(size, self.source)
        return SOURCES[self.source](size)

    def _fit_proposal(self, state: _State, is_probability: bool) -> _State:
        """Return the state with the proposal fitted to the pilot, and the table of that fit."""
        points = state.pilot.points
        spectrum = Spectrum.of_sample(points)
        true_covariance = self.true_covariance
        if state.separate and not state.separate.fell_short:
            true_covariance = np.atleast_2d(np.cov(state.separate.particles.latent.T))

        table = {"eigenvalue": spectrum.variances, "proposal_mean": points.mean(axis=0)}
        proposal: Proposal
        if self.covariance == "vmfn":
            proposal = FisherNakagami.fit(points)
        else:
            proposal = gaussian = self._fit_gaussian(points, spectrum)
            table["kept_directions"] = np.array(len(gaussian.variances))
            if true_covariance is not None:
                divergence = gaussian.partial_divergence(np.array(true_covariance))
                table["partial_divergence"] = np.array(divergence)
        if self.defensive:
            proposal = defensive_mixture(
                proposal, points, spectrum, self.defensive, is_probability, state.pilot.defence
            )
        return replace(state, proposal=proposal, fit_table=table)

    def _fit_gaussian(self, points: Floats, spectrum: Spectrum) -> LowRank:
        """Return the Gaussian with the points' mean, and the covariance that the options set."""
        mean = points.mean(axis=0)
        if not isinstance(self.covariance, str):
            known = Spectrum.of(np.array(self.covariance))
            return LowRank(mean, known.directions, known.variances)
        if self.covariance == "mean":
            return LowRank.fit_along(points, orthonormalise(mean[np.newaxis]))
        if self.covariance == "full":
            return LowRank(mean, spectrum.directions, spectrum.variances)
        if isinstance(self.directions, tuple):
            return LowRank.fit_along(points, orthonormalise(np.array(self.directions)))
        rank = self.directions or spectrum.count_before_gap
        return LowRank(mean, spectrum.directions[:rank], spectrum.variances[:rank])


def _has_standard_normal_inputs(problem: VectorProblem) -> bool:
    """Return whether the user's inputs are the latent points themselves."""
    inputs = problem.distribution
    return isinstance(inputs, Gaussian) and not inputs.location.any() and (inputs.root == 1).all()


def _check_covariance(name: str, given: object) -> Matrix:
    """Return the option as a `Matrix`, or raise `InputError` if it is no covariance."""
    matrix = np.atleast_2d(validate.array(name, given, max_ndim=2))
    cholesky_factor(name, matrix, len(matrix))
    return tuple(map(tuple, matrix.tolist()))


def _check_directions(given: object) -> int | Matrix:
    """Return the option `directions` as a count or as independent rows, or raise `InputError`."""
    rows = validate.array("directions", given, max_ndim=2)
    if not rows.ndim:
        return validate.count("directions", given)
    rows = np.atleast_2d(rows)
    if np.linalg.matrix_rank(rows) < len(rows):
        raise InputError("The rows of directions must be independent. Remove those that are not.")
    return tuple(map(tuple, rows.tolist()))
