"""A summary's numbers and names as text, for the terminal, the report and Prefect alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pipelines.defaults import LONG_RUNS

Row = Mapping[str, Any]

# A row's further columns. With a space, no axis can have these names.
# Its counts of the runs that its mean leaves out
FAILED_RUNS = "failed runs"
PENDING_RUNS = "pending runs"
SUGGESTED_STEP = "suggested dt"  # The time step that its runs suggest, if they warn of their own
QUANTITY = "estimate of"  # The summary's `quantity`
EVENT_RATE = "event rate"
EVENT_RATE_ERROR = "event rate error"
AGAINST_LIMIT = "against limit"  # "under", "over" or "undecided", if the study states a limit

# Derived: a run whose standard error has fewer degrees of freedom than this carries a warning.
_MIN_DOF_OF_ONE_RUN = 9


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 run" or "2,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def label(value: Any) -> str:
    """Return a coordinate's value as text. A float gets at most 12 significant digits."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def shorten(text: str, max_length: int) -> str:
    """Cut a long text in the middle, since names that are alike tend to differ at their ends."""
    return (
        text
        if len(text) <= max_length
        else f"{text[: max_length // 2]}…{text[1 - max_length // 2 :]}"
    )


def number(value: float, logarithm: float = -math.inf) -> str:
    """Return a number to four significant digits, or "-" for NaN.

    A value that has underflowed to 0 is written from its natural logarithm, if that is given.
    """
    if value == 0 and math.isfinite(logarithm):  # Too small for a float.
        exponent, fraction = divmod(logarithm / math.log(10), 1)
        mantissa, carry = f"{10**fraction:.3e}".split("e")  # Rounding may reach 10.
        return f"{mantissa}e{exponent + int(carry):.0f}"
    if math.isnan(value):
        return "-"
    return f"{value:.4g}" if value == 0 or abs(value) >= 0.01 else f"{value:.3e}"


def percent(fraction: float, sign: str = "") -> str:
    """Return a fraction in percent, or "-" unless it is finite. Give `sign="+"` to show one."""
    if not math.isfinite(fraction):
        return "-"
    is_fixed = fraction == 0 or 5e-4 <= abs(fraction) < 1e3
    return f"{fraction:{sign}.1%}" if is_fixed else f"{100 * fraction:{sign}.1g}%"


def span(low: float, high: float) -> str:
    """Return "low to high", with more digits, up to eight, where the ends would look alike."""
    ends = number(low), number(high)
    can_differ = low < high and not math.isclose(low, high, rel_tol=1e-8)
    for digits in range(4, 8):
        if can_differ and ends[0] == ends[1]:
            ends = f"{low:.{digits}e}", f"{high:.{digits}e}"
    return "-" if ends == ("-", "-") else " to ".join(ends)


def log_interval(log_mean: float, relative_error: float, runs: int = 1) -> tuple[float, float]:
    """Return the logarithms of a 95% interval whose stored ends have underflowed.

    A store keeps no degrees of freedom, so it takes the fewest that the interval may have had, and
    errs on the wide side.
    """
    # Imported here, so that the command line can load this module without SciPy.
    from rarecore.stats.intervals import LogStudent, log

    if not math.isfinite(relative_error):
        return -math.inf, math.inf
    dof = runs - 1 or _MIN_DOF_OF_ONE_RUN
    low, high = LogStudent(0.0, relative_error, dof, math.inf).interval(0.95)
    return log_mean + log(low), log_mean + log(high)


def text_rows(rows: Sequence[Row]) -> list[dict[str, str]]:
    """Return the coordinates and the main columns of a summary's rows, as text."""
    texts = []
    has_remarks = any(map(remarks, rows))
    quantities = {row.get(QUANTITY, "") for row in rows} - {""}
    # Of the quantities, only these can head a column, since no axis can have their names.
    heading = next((name for name in LONG_RUNS if quantities == {name}), "mean")
    for row in rows:
        text = _coordinates(row)
        if len(quantities) > 1:
            text[QUANTITY] = row[QUANTITY]
        text |= {
            heading: "failed" if _has_only_failed(row) else number(row["mean"], row["log_mean"]),
            "95% interval": _interval(row),
            "rel. error": percent(row["relative_error"]),
            "finished runs": str(row["replicates"]),
        }
        if "reference" in row:
            text["reference"] = number(row["reference"])
        if EVENT_RATE in row:
            text[EVENT_RATE] = _with_error(row[EVENT_RATE], row[EVENT_RATE_ERROR])
        if AGAINST_LIMIT in row:
            text[AGAINST_LIMIT] = row[AGAINST_LIMIT]
        if has_remarks:
            text["warnings"] = remarks(row)
        texts.append(text)
    return texts


def remarks(row: Row) -> str:
    """Return a row's warnings and the runs that it lacks, such as "few_hits, 2 failed", or ""."""
    counts = {"failed": row.get(FAILED_RUNS), "pending": row.get(PENDING_RUNS)}
    parts = [" ".join(row["warnings"]), step_advice(row.get(SUGGESTED_STEP, math.nan))]
    parts += [f"{n} {word}" for word, n in counts.items() if n]
    return ", ".join(filter(None, parts))


def limit_counts(counts: Mapping[str, int], noun: str) -> str:
    """Return a phrase such as "2 points under, 1 over, 0 undecided"."""
    under, over, undecided = (counts.get(side, 0) for side in ("under", "over", "undecided"))
    return f"{plural(under, noun)} under, {over:,} over, {undecided:,} undecided"


def advice_on_runs(name: str) -> str:
    """Return a warning's sentences for a study, whose means are of more than one run."""
    from rarecore.stats.cautions import Caution

    caution = Caution[name.upper()]
    if caution not in (Caution.NO_HITS, Caution.EXTINCT):
        return str(caution)
    return f"In one run or more: {caution} The mean of a case counts such runs with the others."


def step_advice(step: float) -> str:
    """Return a suggested time step as advice, such as "try dt=0.002", or "" for NaN."""
    return "" if math.isnan(step) else f"try dt={step:g}"


def title(row: Row) -> str:
    """Return a row's method and point, such as "method=auto, threshold=4"."""
    return ", ".join(f"{name}={value}" for name, value in _coordinates(row).items())


def _coordinates(row: Row) -> dict[str, str]:
    """Return a row's label along each dimension. They stand before its mean."""
    return {name: label(row[name]) for name in list(row)[: list(row).index("mean")]}


def _with_error(value: float, error: float) -> str:
    """Return a value with its relative standard error, such as "2.099e-08 ± 1.2%"."""
    has_error = 0 < value < math.inf and math.isfinite(error)
    return f"{number(value)} ± {percent(error / value)}" if has_error else number(value)


def _has_only_failed(row: Row) -> bool:
    """Tell whether a row has failed runs, and no finished one."""
    return bool(row.get(FAILED_RUNS)) and not row["replicates"]


def _interval(row: Row) -> str:
    """Return a row's 95% interval as text, rebuilt from logarithms if it has underflowed."""
    if row["ci_high"] == row["mean"] == 0 and math.isfinite(row["log_mean"]):
        ends = log_interval(row["log_mean"], row["relative_error"], row["replicates"])
        return "about " + " to ".join(number(0, end) if end < math.inf else "inf" for end in ends)
    return span(row["ci_low"], row["ci_high"])
