"""Format 1: every name that a store uses, with its type and meaning.

A sweep axis may have the name of something that is added here. Look that up by `names.stored_name`.
"""

import enum
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rarecore.stats.cautions import Caution

FORMAT_VERSION = 1
# The folder of a store that holds its writer's lock and its unfinished runs, and no result
WORK = ".work"
# The folder that holds the calls of a simulator. It is no Zarr group, and outlasts the study.
JOURNAL = ".journal"
# A second coordinate along `method`, since xarray takes `sel(method=...)` as an option of its own
METHOD_NAME = "method_name"


class Status(enum.IntEnum):
    """The state of a run. An extinct one gave 0, and an unused one is not needed."""

    PENDING = 0
    DONE = 1
    EXTINCT = 2
    FAILED = 3
    UNUSED = 4


FINISHED = (Status.DONE, Status.EXTINCT)
ENDED = (*FINISHED, Status.FAILED)


@dataclass(frozen=True)
class Variable:
    """An array of the store.

    Attributes:
        long_name: Its meaning, stored as an attribute.
        dtype: Its type.
        fill: Its value where nothing is written.
        dims: Its dimensions beyond the method, the sweep's axes and the replicate.
        flags: The attributes that name its values, bits or units, by the CF conventions.
    """

    long_name: str
    dtype: str = "float64"
    fill: Any = math.nan
    dims: tuple[str, ...] = ()
    flags: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    """The coordinates of a study's runs."""

    methods: Sequence[str]
    axes: Mapping[str, Sequence[float] | Sequence[bool] | Sequence[str]]
    replicates: int

    @property
    def coordinates(self) -> dict[str, Sequence[Any]]:
        """The labels along each dimension, in order."""
        return {"method": self.methods, **self.axes, "replicate": range(self.replicates)}

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return tuple(map(len, self.coordinates.values()))


_WARNING_FLAGS = {
    "flag_masks": [caution.bit for caution in Caution],
    "flag_meanings": " ".join(caution.name.lower() for caution in Caution),
}
_STATUS_FLAGS = {
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}

_SECONDS = {"units": "s"}
# The variables of the root, of "pilots" and of "summary" that have the units which a study states
IN_STATED_UNITS = (
    "estimate",
    "mean",
    "std_error",
    "ci_low",
    "ci_high",
    "mean_if_safe",
    "reference",
)
# xarray would decode a variable with one of these units as a duration, so their symbols are stored.
UNIT_SYMBOLS = {
    "days": "d",
    "hours": "h",
    "minutes": "min",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}

RUNS = {
    "estimate": Variable("estimate"),
    "log_estimate": Variable("natural logarithm of the estimate"),
    "std_error": Variable("standard error"),
    "relative_error": Variable("standard error over the estimate"),
    "ci_low": Variable("lower end of the 95% interval"),
    "ci_high": Variable("upper end of the 95% interval"),
    "evaluations": Variable("model calls or particle steps, pilots included", "int64", 0),
    "cpu_seconds": Variable("processor seconds, without compilation", flags=_SECONDS),
    "warnings": Variable("reasons to distrust the error bar", "uint32", 0, flags=_WARNING_FLAGS),
    "failure_message": Variable("why the run failed", "str", ""),
    "status": Variable("state of the run", "uint8", 0, flags=_STATUS_FLAGS),
}

SUMMARY = {
    "mean": Variable("mean of the replicates' estimates"),
    "log_mean": Variable("natural logarithm of the mean"),
    "std_error": Variable("standard error of the mean"),
    "relative_error": Variable("standard error over the mean"),
    "ci_low": Variable("lower end of the mean's 95% interval"),
    "ci_high": Variable("upper end of the mean's 95% interval"),
    "replicates": Variable("finished replicates, extinct ones included", "int64", 0),
    "warnings": Variable("warnings of any replicate", "uint32", 0, flags=_WARNING_FLAGS),
    "relative_std": Variable("relative standard deviation of one run"),
    "work_variance": Variable("relative variance of one run times its processor seconds"),
    "work_variance_low": Variable("lower end of work_variance's 95% interval"),
    "work_variance_high": Variable("upper end of work_variance's 95% interval"),
    "monte_carlo_gain": Variable("plain Monte Carlo's evaluations for this error, over those made"),
    # This exists only if the study has a mean time or a long-run share.
    "quantity": Variable("what was estimated", "str", ""),
    # This exists only if some case has `allow_failures`.
    "mean_if_safe": Variable("mean with the failed calls counted as safe"),
    # These four exist only where the model knows its true value.
    "reference": Variable("true value"),
    "relative_bias": Variable("mean over the true value, less one"),
    "relative_bias_error": Variable("standard error of relative_bias"),
    "coverage": Variable("share of the runs whose 95% interval holds the true value"),
}

_STAGE, _POINT, _SAMPLE, _TRIAL = ("stage",), ("tail_point",), ("sample",), ("pilot_run",)
_EVENT, _CALL, _DESIGN = ("event",), ("call",), ("design_point",)
_INPUT = ("coordinate",)
TABLES = {
    "stages": {
        "level": Variable("level that the stage's particles had to reach", dims=_STAGE),
        "success_rate": Variable("share of the particles that reached it", dims=_STAGE),
        "survivors": Variable("particles that reached it", "int64", -1, _STAGE),
        "ancestors": Variable("launched particles with a surviving heir", "int64", -1, _STAGE),
        "evaluations": Variable("cost of the stage, its pilot included", "int64", -1, _STAGE),
        "move_acceptance": Variable("share of the moves that were accepted", dims=_STAGE),
        "move_step": Variable("size of the moves", dims=_STAGE),
    },
    "tail": {
        "level": Variable("score", dims=_POINT),
        "exceedance": Variable("probability of reaching that score", dims=_POINT),
        "log_exceedance": Variable("its natural logarithm", dims=_POINT),
        **{
            name: replace(RUNS[name], dims=_POINT)
            for name in ("relative_error", "ci_low", "ci_high", "warnings")
        },
    },
    "event_samples": {
        "sample_weight": Variable("share of the event that the sample stands for", dims=_SAMPLE),
        "sample_ancestor": Variable(
            "launched particle that it descends from", "int64", -1, _SAMPLE
        ),
        "sample_input": Variable("value of the inputs", dims=(*_SAMPLE, "coordinate")),
        "entrance_time": Variable("time at which the path enters the event", dims=_SAMPLE),
        "entrance_state": Variable("state at that time", dims=(*_SAMPLE, "coordinate")),
        "path_time": Variable("times along the path", dims=(*_SAMPLE, "path_point")),
        "path_state": Variable("states along it", dims=(*_SAMPLE, "path_point", "coordinate")),
    },
    "union": {
        "risk_share": Variable("event's share of the union's probability", dims=_EVENT),
        "event_probability": Variable("event's own probability", dims=_EVENT),
        "log_event_probability": Variable("its natural logarithm", dims=_EVENT),
        "union_bound": Variable("sum of the events' probabilities"),
        "log_union_bound": Variable("natural logarithm of that sum"),
    },
    "traffic": {
        "flight_hours": Variable("hours that the plan's aircraft fly, together"),
        "risk_per_flight_hour": Variable("accidents for a flight hour: two for each collision"),
        "risk_per_flight_hour_error": Variable("standard error of risk_per_flight_hour"),
        "pruned_bound": Variable("bound on the probability of the collisions that are left out"),
        "first_flight": Variable("index of the pair's first flight", "int64", -1, _EVENT),
        "second_flight": Variable("index of its second flight", "int64", -1, _EVENT),
        "pair_x": Variable("x of the pair's closest planned approach, in nmi", dims=_EVENT),
        "pair_y": Variable("y of that approach", dims=_EVENT),
        "track_flight": Variable("index of the point's flight", "int64", -1, ("track_point",)),
        "track_x": Variable("x of a point of a planned track, in nmi", dims=("track_point",)),
        "track_y": Variable("y of that point", dims=("track_point",)),
    },
    "proposal": {
        "eigenvalue": Variable("eigenvalue of the pilot's covariance", dims=("eigenvalue_rank",)),
        "proposal_mean": Variable("mean of the pilot's standard normals", dims=("coordinate",)),
        "kept_directions": Variable("directions with a variance of their own", "int64", -1),
        "partial_divergence": Variable("partial Kullback-Leibler divergence D'"),
        "effective_samples": Variable("equal weights that the weights are worth"),
        "tail_index": Variable("Pareto shape of the greatest weights"),
        "pilot_evaluations": Variable("cost of the pilot", "int64", -1),
    },
    "draws": {
        "learned_from": Variable(
            "what gave the committor: states, grid, linear, quadratic or none", "str", ""
        ),
        "defensive_share": Variable("share of the paths that look for a rare draw"),
        "plain_draws": Variable(
            "draws that could not be steered, and were made plainly", "str", ""
        ),
        "undefined_probability": Variable("probability of the paths that were dropped for a NaN"),
        "effective_samples": Variable("equal weights that the weights are worth"),
        "tail_index": Variable("Pareto shape of the greatest weights"),
        "pilot_evaluations": Variable("cost of the pilots", "int64", -1),
    },
    "cycles": {
        "rate": Variable("occurrences of the event in a unit of time"),
        "rate_error": Variable("standard error of that rate"),
        "cycle_length": Variable("mean time from one visit home to the next"),
        "cycle_length_error": Variable("standard error of cycle_length"),
    },
    "bounds": {
        "call_input": Variable("value of the inputs", dims=(*_CALL, "coordinate")),
        "call_score": Variable("score there", dims=_CALL),
        "lower_bound": Variable("lower bound after that call", dims=_CALL),
        "upper_bound": Variable("upper bound after that call", dims=_CALL),
        "lower_bound_error": Variable("standard error of the last lower bound"),
        "upper_bound_error": Variable("standard error of the last upper bound"),
        "allowed_calls": Variable("budget of the run", "int64", -1),
    },
    "design_points": {
        "beta": Variable("reliability index of the design point", dims=_DESIGN),
        "design_input": Variable("value of the inputs there", dims=(*_DESIGN, "coordinate")),
        "importance_factor": Variable("input's share of beta^2", dims=(*_DESIGN, "coordinate")),
        "line_estimate": Variable("estimate of the line sampling that checks FORM or SORM"),
        "line_std_error": Variable("standard error of line_estimate"),
    },
    "sensitivity": {
        "shift": Variable("d log p / dh, where the input becomes x + h", dims=_INPUT),
        "shift_error": Variable("standard error of shift", dims=_INPUT),
        "stretch": Variable("d log p / dh, where its spread grows by 1 + h", dims=_INPUT),
        "stretch_error": Variable("standard error of stretch", dims=_INPUT),
        "first_order": Variable("Sobol index of the event's indicator", dims=_INPUT),
        "first_order_error": Variable("standard error of first_order", dims=_INPUT),
    },
    "system": {
        "part_share": Variable("share of the failures in which the part has failed", dims=_EVENT),
        "part_share_error": Variable("standard error of part_share", dims=_EVENT),
        "cut_set_share": Variable("cut set's share of the failures", dims=("cut_set",)),
        "cut_set_share_error": Variable("standard error of cut_set_share", dims=("cut_set",)),
    },
    "labels": {
        "coordinate_name": Variable("name of the input", "str", "", _INPUT),
        "event_name": Variable("name of the event or the part", "str", "", _EVENT),
        "cut_set_name": Variable("name of the cut set", "str", "", ("cut_set",)),
        "flight_name": Variable("name of the flight", "str", "", ("flight",)),
    },
    "surrogate": {
        "rounds": Variable("batches of calls, one after another", "int64", -1),
        "learned_points": Variable("calls that the surrogate was fitted to", "int64", -1),
        "correction_points": Variable("fresh calls that corrected it", "int64", -1),
        "correction_factor": Variable("estimate over the surrogate's own probability"),
        "residual_size": Variable("root mean square of those calls' standardised residuals"),
    },
    "failed_calls": {
        "probability_if_safe": Variable("estimate with the failed calls counted as safe"),
        "probability_if_safe_error": Variable("standard error of probability_if_safe"),
        "probability_if_event": Variable("estimate with the failed calls counted in the event"),
        "probability_if_event_error": Variable("standard error of probability_if_event"),
        "failed_count": Variable("calls that failed", "int64", -1),
        "failed_input": Variable("value of the inputs there", dims=("failed_call", "coordinate")),
        "first_failure": Variable("why the first call failed", "str", ""),
    },
    "budget": {"allowed_calls": Variable("budget of the run", "int64", -1)},
    "tuning": {
        "chosen_alpha": Variable("strength of the selection in the final run"),
        "tried_alpha": Variable("strength of the selection in the pilot", dims=_TRIAL),
        "share_in_event": Variable("share of the pilot's particles in the event", dims=_TRIAL),
        "evaluations": Variable("cost of the pilot", "int64", -1, _TRIAL),
    },
    "auto": {
        "chosen_method": Variable("method that gave the estimate", "str", ""),
        "chosen_guide": Variable("what guided its particles, on paths", "str", ""),
        "final_samples": Variable("samples or particles of the estimate", "int64", -1),
        "pilot_evaluations": Variable("cost of choosing and tuning", "int64", -1),
        "time_step_bias": Variable("bias of the time step, in the log estimate or the quantile"),
        "time_step_bias_error": Variable("standard error of time_step_bias"),
        "time_step_evaluations": Variable("cost of the runs at other time steps", "int64", -1),
        "suggested_dt": Variable("time step whose bias would be under the standard error"),
        "region_share": Variable("region's share of the answer", dims=("region",)),
        "effective_samples": Variable("equal weights that the weights are worth"),
        "tail_index": Variable("Pareto shape of the greatest weights"),
    },
    "preparation": {
        "evaluations": Variable("cost of the table that the replicates share", "int64", 0),
        "cpu_seconds": Variable("its processor seconds"),
    },
    "plain_paths": {"evaluations": Variable("mean steps of one path of plain Monte Carlo")},
    "pilots": RUNS | {"status": replace(RUNS["status"], fill=Status.UNUSED.value)},
}

# The variables of every group. The root is "".
# The summary of a study with `sensitivity` has that table's variables too, along the inputs.
GROUPS = {"": RUNS, "summary": SUMMARY | TABLES["sensitivity"], **TABLES}
