"""A summary's numbers and names as text, for the terminal, the report and Prefect alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]

# A run whose error bar has fewer degrees of freedom warns.
_FREEDOM_OF_ONE_RUN = 9


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def label(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def shortened(text: str, most: int) -> str:
    """From the middle, since names that are alike tend to differ at their ends."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def number(value: float, logarithm: float = -math.inf) -> str:
    if value == 0 and math.isfinite(logarithm):  # Too small for a float.
        exponent, fraction = divmod(logarithm / math.log(10), 1)
        mantissa, carry = f"{10**fraction:.3e}".split("e")
        return f"{mantissa}e{exponent + int(carry):.0f}"
    if math.isnan(value):
        return "-"
    return f"{value:.4g}" if value == 0 or abs(value) >= 0.01 else f"{value:.3e}"


def percent(share: float, sign: str = "") -> str:
    if not math.isfinite(share):
        return "-"
    is_fixed = share == 0 or 5e-4 <= abs(share) < 1e3
    return f"{share:{sign}.1%}" if is_fixed else f"{100 * share:{sign}.1g}%"


def span(low: float, high: float) -> str:
    """With more digits, up to eight, where the ends would look alike."""
    ends = number(low), number(high)
    for digits in range(4, 8):
        if low < high and ends[0] == ends[1]:
            ends = f"{low:.{digits}e}", f"{high:.{digits}e}"
    return "-" if ends == ("-", "-") else " to ".join(ends)


def log_interval(log_mean: float, relative_error: float, runs: int = 1) -> tuple[float, float]:
    """The logarithms of a 95% interval whose stored ends have underflowed, erring on the wide side.

    A store keeps no degrees of freedom, so these are the fewest that the interval may have had.
    """
    from rarecore.stats.intervals import LogStudent, log

    if not math.isfinite(relative_error):
        return -math.inf, math.inf
    freedom = runs - 1 or _FREEDOM_OF_ONE_RUN
    low, high = LogStudent(0.0, relative_error, freedom, math.inf).interval(0.95)
    return log_mean + log(low), log_mean + log(high)


def text_rows(rows: Sequence[Row]) -> list[dict[str, str]]:
    """The columns that a reader wants first, as text."""
    texts, has_warnings = [], any(row["warnings"] for row in rows)
    for row in rows:
        coordinates = list(row)[: list(row).index("mean")]
        text = {name: label(row[name]) for name in coordinates}
        text |= {
            "mean": number(row["mean"], row["log_mean"]),
            "95% interval": _interval(row),
            "rel. error": percent(row["relative_error"]),
            "finished runs": str(row["replicates"]),
        }
        if "reference" in row:
            text["reference"] = number(row["reference"])
        if has_warnings:
            text["warnings"] = " ".join(row["warnings"])
        texts.append(text)
    return texts


def _interval(row: Row) -> str:
    if row["ci_high"] == row["mean"] == 0 and math.isfinite(row["log_mean"]):
        ends = log_interval(row["log_mean"], row["relative_error"], row["replicates"])
        return "about " + " to ".join(number(0, end) if end < math.inf else "inf" for end in ends)
    return span(row["ci_low"], row["ci_high"])
