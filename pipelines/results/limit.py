"""Hold each case's interval against the limit that its study states."""

import numpy as np
import xarray

from rarecore.models.aircraft.collision import ACCIDENTS_IN_A_COLLISION
from rarecore.stats.cautions import Caution
from storage.names import find_variable
from storage.schema import FINISHED, Status

UNDER = "under"
OVER = "over"
UNDECIDED = "undecided"


def stated_limit(tree: xarray.DataTree) -> float | None:
    """Return the limit of a store's study, or None if it states none."""
    return tree.attrs["study"].get("limit")


def has_unlike_quantities(tree: xarray.DataTree) -> bool:
    """Return whether a store holds several kinds of answer, which share no limit and no units."""
    quantities = find_variable(tree, "summary", "quantity")
    return quantities is not None and len(set(quantities.values.flat) - {""}) > 1


def flight_hour_factors(tree: xarray.DataTree) -> xarray.DataArray | None:
    """Return what turns each case's probability into accidents for a flight hour.

    It is None unless the store is of collisions, and NaN for a case without a finished run.
    """
    hours = find_variable(tree, "traffic", "flight_hours")
    if hours is None or find_variable(tree, "traffic", "risk_per_flight_hour") is None:
        return None
    hours = hours.load().reduce(np.fmax.reduce, "replicate")
    return ACCIDENTS_IN_A_COLLISION / hours.where(hours > 0)


def is_trusted(tree: xarray.DataTree) -> xarray.DataArray:
    """Return whether each case has all its runs, and an interval that none of them doubts.

    The warning `imprecise` is no doubt: it says only that the interval is wider than was asked.
    """
    status = tree.dataset["status"]
    is_whole = status.isin((*FINISHED, Status.UNUSED)).all("replicate")
    summary = tree["summary"].dataset
    is_summarised = status.isin(FINISHED).sum("replicate") == summary["replicates"]
    is_quiet = (summary["warnings"] | Caution.IMPRECISE.bit) == Caution.IMPRECISE.bit
    return is_whole & is_summarised & is_quiet & (summary["replicates"] > 0)


def verdicts(tree: xarray.DataTree) -> xarray.DataArray | None:
    """Return `UNDER`, `OVER` or `UNDECIDED` for each case, or None if there is no limit.

    A case is decided if it is trusted, and its whole 95% interval lies on one side of the limit.
    """
    if stated_limit(tree) is None:
        return None
    return interval_sides(tree).where(is_trusted(tree), UNDECIDED)


def interval_sides(tree: xarray.DataTree) -> xarray.DataArray:
    """Return the side of the limit on which each case's interval lies, whether or not it holds.

    A limit on collisions is one on the accidents for a flight hour, as regulators state it.
    """
    limit = stated_limit(tree)
    factors = flight_hour_factors(tree)
    summary = tree["summary"].dataset
    factor = 1 if factors is None else factors.values
    low, high = (summary[end].values * factor for end in ("ci_low", "ci_high"))
    if has_unlike_quantities(tree):
        limit = np.nan
    sides = np.select([high < limit, low > limit], [UNDER, OVER], UNDECIDED)
    return xarray.DataArray(sides, dims=summary["mean"].dims)
