"""Turn the sub-runs of `auto` into one result, with its warnings and the table of its choice."""

from dataclasses import replace
from typing import Any

import numpy as np

from rarecore.auto import few_calls
from rarecore.auto.state import AutoState
from rarecore.auto.subruns import CONTRADICTION_ERRORS, SMALL_SAMPLE_WARNINGS, SubRunResult
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.long_runs.results import pool_tables
from rarecore.paths.smc.base import ParticleMethod
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import AtLeast
from rarecore.util.arrays import Table
from rarecore.vectors.diagnostics.event_samples import pool_hits
from rarecore.vectors.importance.mixture.method import MixtureImportance


def final_result(run: Run[Any], state: AutoState, precision: float, budget: int) -> Result:
    """Return the result of the run on few calls or of the production runs, or the better."""
    results = [_pool(run, state, precision, budget)] if state.production else []
    if ended := state.sparing:
        table = _describe_choice(run, (ended,), state.spent)
        result = few_calls.conclude(ended, precision)
        tables = {**result.tables, "auto": table}
        results.append(replace(result, evaluations=state.spent, tables=tables))
    return few_calls.better_result(results[0], results[-1])


def _pool(run: Run[Any], state: AutoState, precision: float, budget: int) -> Result:
    """Pool the production runs, and record what was chosen."""
    production = state.production
    assert production is not None
    result = Result(production.error_bar(run), state.spent)
    runs = production.counted_runs(run)
    tables = dict(production.largest_run(run).result.tables)
    if "event_samples" in runs[0].result.tables:  # Only the first run keeps any.
        tables["event_samples"] = runs[0].result.tables["event_samples"]
    sizes = [each.method.sample_size for each in runs]
    tables |= pool_hits([each.result for each in runs], sizes, run.stream)
    if "cycles" in tables:
        tables["cycles"] = pool_tables([each.result.tables["cycles"] for each in runs], sizes)
    tables["auto"] = {**tables.get("auto", {}), **_describe_choice(run, runs, state.spent)}
    warnings = _warnings(run, state, result, precision, budget)
    if check := state.time_step:
        step_warnings, columns = check.findings(run, result.error_bar)
        tables["auto"] = {**tables["auto"], **columns}
        warnings += step_warnings
        result = replace(result, evaluations=state.spent + check.evaluations)
    return replace(result, warnings=warnings, tables=tables)


def _warnings(
    run: Run[Any], state: AutoState, result: Result, precision: float, budget: int
) -> tuple[Caution, ...]:
    """Return the warnings of the pooled result, in the order of `Caution`."""
    production = state.production
    assert production is not None
    runs = production.counted_runs(run)
    # A small extension may be too small on its own, so only the largest run judges the size.
    warnings = {warning for each in runs for warning in each.result.warnings}
    warnings -= SMALL_SAMPLE_WARNINGS
    warnings.update(production.largest_run(run).result.warnings, run.problem.standing_warnings)
    if production.has_degenerated(run):
        warnings.update(runs[-1].result.warnings)

    if any(
        other.is_reliable and other.result.exceeds(result, CONTRADICTION_ERRORS)
        for other in state.trials + state.discarded
    ):
        warnings.add(Caution.MISSED_REGION)
    if state.has_leaps and isinstance(production.trial.method, ParticleMethod):
        warnings.add(Caution.MISSED_REGION)
    # No search can tell an impossible cut set from a small one whose scores are flat around it.
    mixtures = [t.method for t in state.trials if isinstance(t.method, MixtureImportance)]
    if any(each.has_lost_event for each in mixtures):
        warnings.add(Caution.LOST_EVENT)

    falls_short = result.relative_error > precision and result.std_error != 0
    # Finding nothing has its own warning. A larger budget helps only if this one was used.
    has_found_event = result.estimate != 0 and not isinstance(result.error_bar, AtLeast)
    more_could_help = has_found_event or state.spent > budget / 2
    if falls_short and more_could_help and not any(each.is_final for each in runs):
        warnings.add(Caution.IMPRECISE)
    return tuple(caution for caution in Caution if caution in warnings)


def _describe_choice(run: Run[Any], runs: tuple[SubRunResult, ...], spent: int) -> Table:
    """Return the table "auto".

    Its "chosen_guide" says which importance function was used. Its "pilot_evaluations" is all that
    was spent outside the counted runs: on trials, on tuning, and on runs that were discarded.
    """
    method = runs[0].method
    importance = ""
    if isinstance(method, ParticleMethod):
        importance = "score" if run.problem.importance_is_score(method.importance) else "model"
    return {
        "chosen_method": np.array(method.name),
        "chosen_guide": np.array(importance),
        "final_samples": np.array(sum(each.method.sample_size for each in runs)),
        "pilot_evaluations": np.array(spent - sum(each.cost for each in runs)),
    }
