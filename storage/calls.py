"""The calls in a store's journal, as one table."""

import math
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray

from rarecore.util.errors import InputError
from storage.journal import Segment, read_segments, segment_names
from storage.location import Location
from storage.reader import READ_FIX, check_is_store


class _Row(NamedTuple):
    """What tells one score of one call from the others. The table is sorted by it."""

    model: str
    case: str
    replicate: int | None
    order: int
    score_index: int
    point: tuple[float, ...]
    failure: str


def open_calls(path: str | os.PathLike[str]) -> xarray.Dataset:
    """Return the calls of a simulator that a store's runs have made, finished runs or not.

    Returns:
        Along `call`: `call_input` (and along `coordinate`), `call_score`, which is NaN for a failed
        call, and `failure_message`. Its coordinates are the call's `case` and `replicate`, the
        `score_index` within a union or a system, and `model`, a digest that changes with the
        model's code, arguments and data files.

    Raises:
        InputError: If it is no store.
    """
    location = Location(path)
    with location.failing_as(InputError, "read", READ_FIX):
        check_is_store(location)
        while True:  # A study that is running merges segments, and removes those that it merged.
            names = segment_names(location)
            segments = read_segments(location, names)
            if len(segments) == len(names) or set(names) <= set(segment_names(location)):
                break
    scores = _scores_of_runs(segments.values())
    rows = sorted(scores)
    inputs = np.full((len(rows), max((len(row.point) for row in rows), default=0)), math.nan)
    for index, row in enumerate(rows):
        inputs[index, : len(row.point)] = row.point

    def column(name: str, dtype: type) -> tuple[str, Any]:
        return "call", np.array([getattr(row, name) for row in rows], dtype)

    variables = {
        "call_input": (("call", "coordinate"), inputs),
        "call_score": ("call", np.array([scores[row] for row in rows], float)),
        "failure_message": column("failure", object),
    }
    dtypes = {"model": object, "case": object, "replicate": int, "score_index": int}
    return xarray.Dataset(variables, {name: column(name, dtype) for name, dtype in dtypes.items()})


def _scores_of_runs(segments: Iterable[Segment]) -> dict[_Row, float]:
    """Return each score that a run's call has given, once. The check's calls are left out."""
    scores = {}
    for segment in segments:
        run = (segment.model, segment.case, segment.replicate)
        for first_index, point, check, order, value, failure, _ in segment.calls:
            if check is None:
                # One function of a system gives a value for each part.
                for index, score in enumerate(np.atleast_1d(value), first_index):
                    scores[_Row(*run, order, index, tuple(point), failure)] = score
    return scores
