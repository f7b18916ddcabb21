"""In words, every reason to distrust a store's numbers, and what to do about it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pipelines.report.data import Results
from pipelines.report.estimates import means
from pipelines.results.rows import failure_lines, pending_runs
from pipelines.results.text import advice_on_runs, plural, shorten, step_advice
from rarecore.stats.cautions import Caution, to_bits
from storage.credentials import redacted
from storage.reader import suggested_steps

# With more than these, a large study's page would be slow to make and too crowded to read.
_MAX_PLACES = 10
_MAX_PLACE_LENGTH = 800


@dataclass(frozen=True)
class Notice:
    """One reason for distrust: what it is, what to do, and the cases that it concerns."""

    title: str
    advice: str
    places: Sequence[str] = ()


def notices(results: Results) -> Iterator[Notice]:
    """Yield the notices of damage, failed runs, pending runs, warnings and disagreements."""
    if results.damage:
        yield Notice("The store is damaged", results.damage)
    if failures := failure_lines(results.tree.to_dataset()):
        yield Notice(
            f"Runs failed in {plural(len(failures), 'case')}",
            "A mean leaves its failed runs out, which biases it if they failed because of where "
            "they went. If the cause lay outside the model, such as a lack of memory, run the "
            "study again, which repeats the failed runs. If you mend the model, give it a new "
            "--out, since a store holds one model's results. failure_message has every message.",
            _listed(failures),
        )
    if pending := pending_runs(results.tree):
        yield Notice(
            f"{plural(pending, 'run')} pending",
            "The numbers are of the finished runs alone. Run the study again to finish it, "
            "with every sweep value and method that the store has.",
        )
    yield from _warnings(results)
    if points := _disagreements(results):
        yield Notice(
            f"The methods disagree at {plural(len(points), 'point')}",
            "Two methods' intervals do not overlap. Chance does that to about one pair in 200; "
            "otherwise one is wrong, most often the lower. Add replicates and particles.",
            _listed(points),
        )


def _warnings(results: Results) -> Iterator[Notice]:
    """Yield a notice for each kind of warning that some case has."""
    bits, finished = results.summary["warnings"], results.finished
    own = np.where(finished, results.tree.dataset["warnings"].values, 0)
    steps = suggested_steps(results.tree)
    known = [
        (caution.name.lower(), advice_on_runs(caution.name), caution.bit) for caution in Caution
    ]
    later = ("unknown", "A later release gave this warning. Upgrade rarecore to read it.")
    for name, advice, mask in [*known, (*later, 2**32 - 1 - to_bits(Caution))]:
        counts, totals = np.count_nonzero(own & mask, axis=-1), finished.sum(axis=-1)
        is_step = mask == Caution.COARSE_STEP.bit
        places = [
            results.case_title(case)
            + (f": {counts[case]} of {plural(totals[case], 'run')}" if counts[case] else "")
            + (f", {hint}" if is_step and (hint := step_advice(steps[case])) else "")
            for case in results.cases
            if counts[case] or bits[case] & mask
        ]
        if places:
            yield Notice(
                f"Warning {name}, in {plural(len(places), 'case')}", advice, _listed(places)
            )


def _disagreements(results: Results) -> list[str]:
    """Describe each point at which two methods' intervals do not overlap."""
    bars, shape = means(results, results.cases), (3, len(results.order["method"]), -1)
    points, methods, lines = results.points, results.order["method"], {}
    for _, low, high in (bars.values.reshape(shape), bars.logs.reshape(shape)):
        # Methods that are exact may differ by rounding.
        highest, lowest = np.fmax.reduce(low), np.fmin.reduce(high)
        apart = (highest > lowest) & ~np.isclose(highest, lowest, rtol=1e-9, atol=0)
        for i in np.flatnonzero(apart):
            under = results.name("method", methods[np.nanargmin(high[:, i])])
            over = results.case_title((methods[np.nanargmax(low[:, i])], *points[i]))
            lines[i] = f"{under} is below {over}"
    return [lines[i] for i in sorted(lines)]


def _listed(places: Sequence[str]) -> list[str]:
    """Return the first few places, shortened and without credentials, and count the rest."""
    lines = [shorten(redacted(place), _MAX_PLACE_LENGTH) for place in places[:_MAX_PLACES]]
    more = len(places) - len(lines)
    return [*lines, f"and {more:,} more"] if more else lines
