"""Find the cells of a plan's runs in a store, which may hold more or fewer than the plan."""

import functools
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipelines.results import provenance
from pipelines.results.provenance import Attributes
from pipelines.study import files_read, limits
from pipelines.study.plan import Plan
from pipelines.study.sweep import canonical
from rarecore.core.file_reads import merge
from rarecore.util.errors import InputError
from storage.destination import Stored, results_at
from storage.journal import segment_names
from storage.location import Location
from storage.names import same_but_for_case
from storage.reader import READ_FIX, stored_attributes
from storage.schema import ENDED, Layout, Status

# The attribute that marks a store which has points whose files were never recorded
_HAS_UNRECORDED_FILES = "has_unrecorded_files"


@dataclass(frozen=True)
class Placement:
    """The store as it will be, and where a plan's cases lie in it.

    Attributes:
        layout: The store's dimensions, with all that it holds and all that the plan adds.
        attributes: What the store is to record about its study.
        places: For `method` and each axis, the store's index of each of the plan's values.
        replicates: The number that each case is to finish, unless the study has a precision.
        continues: Whether the store holds work already.
    """

    layout: Layout
    attributes: Attributes
    places: dict[str, list[int]]
    replicates: int
    continues: bool

    def cell(self, planned: Sequence[int]) -> tuple[int, ...]:
        """Return the store's cell for a cell of the plan."""
        return tuple(places[i] for places, i in zip(self.places.values(), planned, strict=True))


def place(plan: Plan, out: Location, add_replicates: int = 0) -> Placement:
    """Return the plan's placement in a new or an existing store. Nothing is written.

    Args:
        plan: The study.
        out: The store's location.
        add_replicates: If the store exists, give each case this many more than they all have.

    Raises:
        InputError: If `out` holds anything that the plan cannot continue.
    """
    stored = results_at(out)
    _check_case(plan, out)
    attributes = provenance.attributes_of(plan, stored.attributes if stored else _of_calls(out))
    if stored is None:
        *named, _ = plan.layout.coordinates.items()  # All but the replicates
        places = {dim: list(range(len(values))) for dim, values in named}
        return Placement(plan.layout, attributes, places, plan.layout.replicates, False)
    difference = provenance.difference(stored.attributes, attributes, plan)
    _refuse(out, difference or _changed_axis(stored.layout, plan.layout))
    placement = _extend(stored, plan, attributes, add_replicates)
    _refuse(out, _changed_file(stored, plan, placement))
    if unrecorded := provenance.unrecorded(stored.attributes, attributes, plan):
        _warn_once(
            f"{out} comes from a release that did not record {', '.join(unrecorded)}. It goes on "
            "as if nothing there had changed. If something has, choose another --out."
        )
    return placement


def _check_case(plan: Plan, out: Location) -> None:
    """Refuse axes such as `T` and `t` on a disk that ignores case, and warn of them elsewhere."""
    if names := same_but_for_case(plan.layout.axes):
        axis, other = names
        clash = f"The axis {axis!r} and the name {other!r} differ only in case"
        fix = f'In [sweep], write its owner before it, as in "model.{axis}"'
        if "." in axis:
            fix = f"In [sweep], write one of them without its owner, or rename {axis!r}"
        if out.ignores_case():
            raise InputError(f"{clash}, which the disk of {out} ignores. {fix}.")
        _warn_once(
            f"{clash}, so a copy of {out} would be damaged on a disk that ignores case, as those "
            f"of macOS and Windows do. {fix}, for a new store."
        )


def _of_calls(out: Location) -> Attributes | None:
    """Return the attributes of a store that holds calls but no result, whose seed leads to them."""
    with out.failing_as(InputError, "read", READ_FIX):
        return stored_attributes(out) if segment_names(out) else None


def _refuse(out: Location, difference: str | None) -> None:
    """Raise `InputError` if there is a difference between the study and the store."""
    if difference:
        raise InputError(
            f"{out} holds the results of a different study, and has been left alone: {difference}. "
            "Choose another --out."
        )


@functools.cache
def _warn_once(message: str) -> None:
    """Log a warning, unless this process has. A study is placed both before and under the lock."""
    logging.getLogger("rarecore").warning(message)


def _changed_file(stored: Stored, plan: Plan, placement: Placement) -> str | None:
    """Say which file that the user's code reads is not as it was, or return None."""
    had_runs = []
    if not _lacks_files(stored.attributes):
        was_run = ~np.isin(stored.status, (Status.PENDING, Status.UNUSED, Status.FAILED))
        points = {tuple(point) for point in np.argwhere(was_run.any(axis=(0, -1))).tolist()}
        for point, files in plan.files_by_point.items():
            if placement.cell((0, *point))[1:] in points:
                had_runs.append(files)
        for label, home, _ in plan.method_code():
            if label in stored.layout.methods and home.expected:
                had_runs.append(home.expected.digests)
    has_all = _has_all_points(stored, placement.places)
    return next(files_read.changes(plan, stored.attributes, had_runs, has_all), None)


def _lacks_files(attributes: Attributes) -> bool:
    """Return whether a store may have runs whose builder read files that it has not recorded."""
    return attributes.get(_HAS_UNRECORDED_FILES, files_read.AT_START not in attributes)


def _has_all_points(stored: Stored, places: dict[str, list[int]]) -> bool:
    """Return whether a plan with these places has every value of the store's axes."""
    axes = stored.layout.axes.items()
    return all(set(places[name]) >= set(range(len(values))) for name, values in axes)


def _changed_axis(old: Layout, new: Layout) -> str | None:
    """Say which axis has labels of another type than the store's, or return None."""
    kinds = {float: "numbers", bool: "true and false", str: "texts"}
    for name, labels in new.axes.items():
        was, now = (kinds[type(values[0])] for values in (old.axes[name], labels))
        if was != now:
            return f"the axis {name} held {was}, and now holds {now}"
    return None


def _extend(stored: Stored, plan: Plan, new: Attributes, add_replicates: int) -> Placement:
    """Return the placement in an existing store. New methods and values go at the end."""
    old = stored.attributes
    study = new["study"]
    methods = list(dict.fromkeys([*stored.layout.methods, *plan.layout.methods]))
    study["methods"] = {label: study["methods"][label] for label in methods}
    places = {"method": list(map(methods.index, plan.layout.methods))}
    axes = {}
    for name, planned in plan.layout.axes.items():
        values = list(old["study"]["sweep"][name])
        labels: list[Any] = list(stored.layout.axes[name])
        indices = {_value_key(value): i for i, value in enumerate(values)}
        places[name] = []
        for value, label in zip(study["sweep"][name], planned, strict=True):
            places[name].append(indices.get(_value_key(value), len(values)))
            if _value_key(value) not in indices:
                values.append(value)
                labels.append(label)
        study["sweep"][name] = values
        axes[name] = labels
    replicates = plan.layout.replicates
    if add_replicates:
        # Counting from the complete ones makes up any unfinished replicates before adding more.
        complete = _count_complete_replicates(stored, places)
        replicates = max(replicates, stored.layout.replicates, complete + add_replicates)
    study["replicates"] = max(replicates, stored.layout.replicates)
    layout = Layout(methods, axes, study["replicates"])
    limits.check_size(layout, plan.study.precision)
    attributes = old | {"study": study, "fingerprints": old["fingerprints"] | new["fingerprints"]}
    attributes[provenance.MASKED_DIGESTS] = new[provenance.MASKED_DIGESTS]
    attributes[files_read.AT_START] = dict(old.get(files_read.AT_START, {}))
    merge(attributes[files_read.AT_START], new[files_read.AT_START])
    has_all_points = _has_all_points(stored, places)
    attributes[provenance.ESTIMAND] = plan.estimand if has_all_points else plan.general_estimand
    attributes.pop(_HAS_UNRECORDED_FILES, None)
    if _lacks_files(old) and not has_all_points:
        attributes[_HAS_UNRECORDED_FILES] = True
    later = old.get("later_library_versions", [])
    if new["library_versions"] not in [old["library_versions"], *later]:
        attributes["later_library_versions"] = [*later, new["library_versions"]]
    return Placement(layout, attributes, places, replicates, True)


def _value_key(value: Any) -> str:
    """Return a text that is the same for equal values of an axis, such as 10 and 10.0."""
    return json.dumps(canonical(value), sort_keys=True)


def _count_complete_replicates(stored: Stored, places: dict[str, list[int]]) -> int:
    """Return how many leading replicates have ended in all the plan's cases that are stored."""
    *lengths, replicates = stored.status.shape
    held = [[i for i in own if i < n] for own, n in zip(places.values(), lengths, strict=True)]
    pending = ~np.isin(stored.status[np.ix_(*held)].reshape(-1, replicates), ENDED)
    return int(np.append(pending.any(axis=0), True).argmax())
