"""The rate of each case's event, which its runs give beside a mean time or a long-run share."""

import numpy as np
import xarray

from pipelines.stats.summary import mean_and_error
from rarecore.util.arrays import Floats
from storage.names import find_variable
from storage.schema import FINISHED


def event_rates(tree: xarray.DataTree) -> dict[str, Floats]:
    """Return each case's `mean` rate of the event and its `std_error`, from the table `cycles`.

    They are NaN for a case in which some finished run has no rate, or no run has finished.
    """
    status = tree.dataset["status"]
    pooled = np.full((2, *status.shape[:-1]), np.nan)
    rates = find_variable(tree, "cycles", "rate")
    errors = find_variable(tree, "cycles", "rate_error")
    if rates is not None:
        own_errors = np.full(rates.shape, np.nan) if errors is None else errors.values
        values = rates.values
        finished = np.isin(status.values, FINISHED)
        for cell in map(tuple, np.argwhere(finished.any(axis=-1))):
            used = finished[cell]
            pooled[:, *cell] = mean_and_error(values[cell][used], own_errors[cell][used])
    return {"mean": pooled[0], "std_error": pooled[1]}
