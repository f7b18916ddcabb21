"""Keep a store's group "summary" up to date with its runs."""

from typing import Any

import numpy as np

from pipelines.defaults import LONG_RUNS
from pipelines.results.failed_calls import span_both_ways
from pipelines.results.placement import Placement
from pipelines.stats.efficiency import Runs
from pipelines.stats.sensitivity import pool_sensitivities
from pipelines.stats.summary import REFERENCE_VARIABLES, summarise
from pipelines.study.plan import Plan
from pipelines.worker.work import Case
from rarecore.stats.cautions import Caution
from storage.schema import FINISHED, SUMMARY, TABLES, Status
from storage.writer import Cell, Record, Writer


def summary_variables(plan: Plan) -> list[str]:
    """Return the names of the variables that a plan's summary has."""
    variables = [name for name in SUMMARY if plan.references or name not in REFERENCE_VARIABLES]
    if not any(case.quantity in LONG_RUNS for case in plan.cases):
        variables.remove("quantity")
    if not any(case.allow_failures for case in plan.cases):
        variables.remove("mean_if_safe")
    if plan.study.sensitivity:
        variables += TABLES["sensitivity"]
    return variables


class StoreSummary:
    """A copy of a store's summary in memory, which is updated by case and written whole."""

    def __init__(self, plan: Plan, placement: Placement, writer: Writer) -> None:
        self._study = plan.study
        self._writer = writer
        self._references = {placement.cell(cell): true for cell, true in plan.references.items()}
        self._values = writer.read("summary")
        self._sample_costs = {placement.cell(case.cell): case.sample_cost for case in plan.cases}
        # On paths, replicate 0 measures the cost of a plain sample, and may be stored already.
        if (steps := writer.read("plain_paths").get("evaluations")) is not None:
            for cell, cost in self._sample_costs.items():
                self._sample_costs[cell] = np.fmax(cost, steps[cell][0])

    def note_sample_cost(self, record: Record) -> None:
        """Take the cost of a plain path from a run that has measured it."""
        if plain := record.tables.get("plain_paths"):
            self._sample_costs[record.cell[:-1]] = float(plain["evaluations"])

    def update(self, case: Case, runs: Runs, pilots: Runs) -> None:
        """Summarise a case anew. Its cell is the store's, and its runs must have been written."""
        found = self._summarise(case, runs, pilots)
        for name in self._values.keys() & SUMMARY.keys():
            self._values[name][case.cell] = found.get(name, SUMMARY[name].fill)
        if self._study.sensitivity:
            self._update_sensitivities(case.cell, runs)

    def write(self) -> None:
        """Write the whole summary to the store."""
        self._writer.write_summary(self._values)

    def _summarise(self, case: Case, runs: Runs, pilots: Runs) -> dict[str, Any]:
        """Return a case's variables of `SUMMARY`, as far as they are known."""
        pilot_cost = 0.0
        if pilots:
            pilot_cost = float(pilots["evaluations"][np.isin(pilots["status"], FINISHED)].sum())
        found: dict[str, Any] = summarise(
            runs,
            self._references.get(case.cell),
            case.target,
            case.ceiling,
            self._sample_costs[case.cell],
            pilot_cost,
            case.averages_inverses,
        )
        if case.allow_failures:
            table = self._writer.read("failed_calls", case.cell, leave_out="failed_input")
            found |= span_both_ways(found, runs, table)
        found["quantity"] = case.quantity
        precision = self._study.precision
        has_ended = "mean" in found and Status.PENDING not in runs["status"]
        if precision and has_ended and not precision.is_met(found):
            found["warnings"] = int(found["warnings"]) | Caution.IMPRECISE.bit
        return found

    def _update_sensitivities(self, cell: Cell, runs: Runs) -> None:
        """Pool a case's sensitivities into the summary, which grows to the number of inputs."""
        pooled = pool_sensitivities(runs, self._writer.read("sensitivity", cell))
        for name in TABLES["sensitivity"]:
            values = pooled.get(name, np.empty(0))
            if (more := len(values) - self._values[name].shape[-1]) > 0:
                widths = [*[(0, 0)] * len(cell), (0, more)]
                self._values[name] = np.pad(self._values[name], widths, constant_values=np.nan)
            self._values[name][cell] = np.nan
            self._values[name][cell][: len(values)] = values
