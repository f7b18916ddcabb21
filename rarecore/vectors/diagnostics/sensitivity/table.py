"""Ask a run to keep its hits, and turn them into the result's table "sensitivity"."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run, batch_slices
from rarecore.inputs.elliptical import StandardNormal
from rarecore.stats.ancestry import FEW_ANCESTORS
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError
from rarecore.vectors.diagnostics.event_samples import HITS, SURROGATE_ERROR, WeightedSamples
from rarecore.vectors.diagnostics.sensitivity.derivatives import Probe, find_derivatives
from rarecore.vectors.diagnostics.sensitivity.errors import effective_ancestors, normalised_weights
from rarecore.vectors.diagnostics.sensitivity.first_order import first_order
from rarecore.vectors.diagnostics.sensitivity.marginals import normal_scores
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.problems.sampled_union import SampledUnion

KINDS = ("shift", "stretch", "first_order")

# Tuned: the ends of bounded inputs may take about this many times the run's own calls, and at least
# so many points. With less, their errors would be several times that of the probability.
# benchmarks/sensitivity.py measures both.
_END_CALLS_RATIO = 2
_MIN_END_POINTS = 5000


def asking_for_sensitivity(problem: Problem) -> Problem:
    """Return the event whose runs keep their hits, or raise `InputError` if it has no use."""
    if isinstance(problem, SampledUnion):
        raise InputError(
            "This model draws its own errors, and gives no sensitivity. Remove sensitivity, and "
            "sweep the sizes of the errors instead: for aircraft_collision, horizontal_error, "
            "vertical_error or gross_share."
        )
    if not isinstance(problem, VectorEvent) or not problem.is_probability:
        fault = "has a payoff" if isinstance(problem, VectorEvent) else "is none of those"
        raise InputError(
            "sensitivity is for the probability of a StaticEvent, a UnionEvent, a SystemEvent or a "
            f"HalfSpaceUnion, but this {type(problem).__name__} {fault}. Remove sensitivity."
        )
    if problem.allow_failures:
        raise InputError(
            "With allow_failures the probability is only bounded, and has no sensitivity. "
            "Remove one of the two."
        )
    event = copy.copy(problem)
    event._set(keeps_hits=True)
    return event


def add_sensitivity(run: Run[VectorEvent], result: Result, budget: int | None) -> Result:
    """Return the result with the table "sensitivity" in place of its hits, and any further calls.

    Args:
        run: The run that has ended.
        result: What it has found.
        budget: The method's limit on all its calls, if it has one.
    """
    inputs = run.problem.distribution
    tables = dict(result.tables)
    kept = dict(tables.pop(HITS, {}))
    surrogate_error = float(kept.pop(SURROGATE_ERROR, 0.0))
    found = np.full((2, len(KINDS), inputs.ndim), np.nan)  # The values, and then their errors
    model = _Model(run)
    hits = WeightedSamples(**kept) if kept else None
    if hits and effective_ancestors(hits) >= FEW_ANCESTORS:
        cost = run.problem.calls_per_point("score")
        max_points = max(_END_CALLS_RATIO * result.evaluations // cost, _MIN_END_POINTS)
        if budget:
            max_points = min(max_points, (budget - result.evaluations) // cost)
        # An input that overflows or has no derivative ends as NaN.
        with np.errstate(all="ignore"):
            found[:, :, inputs.random_columns] = _estimate(run, result, hits, model, max_points)
        # A surrogate misplaces that share of the event, and so moves a mean by about that share of
        # its terms' spread, which is the error times the root of the effective sample size.
        found[1] *= math.sqrt(1 + effective_ancestors(hits) * surrogate_error**2)
    tables["sensitivity"] = {
        name: values
        for kind, value, error in zip(KINDS, *found, strict=True)
        for name, values in ((kind, value), (f"{kind}_error", error))
    }
    return replace(result, evaluations=result.evaluations + model.evaluations, tables=tables)


def describe_missing(problem: Problem, result: Result) -> str:
    """Return the sentences on the random inputs that have no derivatives, or "" if all have."""
    assert isinstance(problem, VectorEvent)
    shifts = result.tables["sensitivity"]["shift"]
    missing = [column for column in problem.distribution.random_columns if np.isnan(shifts[column])]
    if not missing:
        return ""
    names = problem.labels.get("coordinate")
    listed = ", ".join(repr(names[column]) if names else f"x[{column}]" for column in missing)
    return (
        f"shift and stretch are NaN for {listed}, which may matter most. A bounded input needs 300 "
        "calls of its own, so raise max_evaluations if it is set. A discrete input has neither "
        "figure, and the manual's page on sensitivities lists the other causes."
    )


@dataclass
class _Model:
    """Calls the model wherever the run's batches go, and counts the calls."""

    run: Run[VectorEvent]
    evaluations: int = 0

    def holds(self, random: Floats) -> Flags:
        """Return whether each row of the random inputs lies in the event."""
        event = self.run.problem
        self.evaluations += len(random) * event.calls_per_point("score")
        x = event.distribution.insert_constants(random)
        batches = [x[part] for part in batch_slices(len(x))]
        return np.concatenate(self.run.map(_holds, batches))


def _holds(event: VectorEvent, x: Floats) -> Flags:
    """Return whether each row of inputs lies in the event."""
    event = copy.copy(event)
    event._set(distribution=StandardNormal(x.shape[1]))  # Its latent points are its inputs.
    return event.heights(x, "score") >= event.signed_threshold


def _estimate(
    run: Run[VectorEvent], result: Result, hits: WeightedSamples, model: _Model, max_points: int
) -> Floats:
    """Return the values and the errors of the random inputs, as (2, kinds, inputs)."""
    inputs = run.problem.distribution.random_part
    stream = run.stream.child("sensitivity")
    found = np.full((2, len(KINDS), inputs.ndim), np.nan)
    found[:, :2] = find_derivatives(
        inputs, hits, Probe(model.holds, max_points, result.log_estimate), stream
    )
    if math.exp(result.log_estimate) < 1:  # The indicator of a certain event has no variance.
        odds = math.exp(result.log_estimate) / -math.expm1(result.log_estimate)
        weights = normalised_weights(hits)
        lineages = np.unique(hits.origins, return_inverse=True)[1]
        # Quasi-random hits bias an index near 1 by less than independent ones' error, but by more
        # than their own.
        least_error = max(result.relative_error, effective_ancestors(hits) ** -0.5)
        rng = stream.child("scores").generator()
        for column, scores in enumerate(normal_scores(inputs, hits.points, rng)):
            if scores.values is not None:
                index, error = first_order(
                    scores.values, weights, lineages, result.log_estimate, least_error
                )
                # The index is a mean of P(event | x) less p, and the scores' error is in that mean.
                found[:, 2, column] = index, math.hypot(error, (index + odds) * scores.error)
    return found
