"""Find a plan's runs their cells in a store, which may hold more or fewer than the plan."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pipelines.results import provenance
from pipelines.results.provenance import Attributes
from pipelines.study import limits
from pipelines.study.planner import Plan
from pipelines.study.sweep import canonical
from rarecore.util.errors import InputError
from storage.destination import Stored, results_at
from storage.location import Location
from storage.schema import ENDED, Layout


@dataclass(frozen=True)
class Placement:
    """The store as it will be.

    Attributes:
        places: For `method` and each axis, the store's index of each of the plan's values.
        replicates: How many of each case are to be finished, unless the study has a precision.
        continues: Whether the store holds work already.
    """

    layout: Layout
    attributes: Attributes
    places: dict[str, list[int]]
    replicates: int
    continues: bool

    def cell(self, planned: Sequence[int]) -> tuple[int, ...]:
        return tuple(places[i] for places, i in zip(self.places.values(), planned, strict=True))


def place(plan: Plan, out: Location, add_replicates: int = 0) -> Placement:
    """Raises if `out` holds anything that the plan cannot continue. Nothing is written."""
    stored = results_at(out)
    attributes = provenance.attributes_of(plan, stored.attributes if stored else None)
    if stored is None:
        *named, _ = plan.layout.coordinates.items()
        places = {dim: list(range(len(values))) for dim, values in named}
        return Placement(plan.layout, attributes, places, plan.layout.replicates, False)
    difference = provenance.difference(stored.attributes, attributes, plan)
    if difference := difference or _changed_axis(stored.layout, plan.layout):
        raise InputError(
            f"{out} holds the results of a different study, and has been left alone: {difference}. "
            "Choose another --out."
        )
    return _extended(stored, plan, attributes, add_replicates)


def _changed_axis(old: Layout, new: Layout) -> str | None:
    kinds = {float: "numbers", bool: "true and false", str: "texts"}
    for name, labels in new.axes.items():
        was, now = (kinds[type(values[0])] for values in (old.axes[name], labels))
        if was != now:
            return f"the axis {name} held {was}, and now holds {now}"
    return None


def _extended(stored: Stored, plan: Plan, new: Attributes, add_replicates: int) -> Placement:
    """New methods and values go at the end."""
    old, study = stored.attributes, new["study"]
    methods = list(dict.fromkeys([*stored.layout.methods, *plan.layout.methods]))
    study["methods"] = {label: study["methods"][label] for label in methods}
    places, axes = {"method": list(map(methods.index, plan.layout.methods))}, {}
    for name, planned in plan.layout.axes.items():
        values, labels = list(old["study"]["sweep"][name]), list[Any](stored.layout.axes[name])
        indices, places[name] = {_key(value): i for i, value in enumerate(values)}, []
        for value, label in zip(study["sweep"][name], planned, strict=True):
            places[name].append(indices.get(_key(value), len(values)))
            if _key(value) not in indices:
                values.append(value)
                labels.append(label)
        study["sweep"][name], axes[name] = values, labels
    replicates = plan.layout.replicates
    if add_replicates:
        replicates = max(
            replicates, stored.layout.replicates, _whole(stored, places) + add_replicates
        )
    study["replicates"] = max(replicates, stored.layout.replicates)
    layout = Layout(methods, axes, study["replicates"])
    limits.check_size(layout, plan.study.precision)
    attributes = old | {"study": study, "fingerprints": old["fingerprints"] | new["fingerprints"]}
    later = old.get("later_library_versions", [])
    if new["library_versions"] not in [old["library_versions"], *later]:
        attributes["later_library_versions"] = [*later, new["library_versions"]]
    return Placement(layout, attributes, places, replicates, True)


def _key(value: Any) -> str:
    return json.dumps(canonical(value), sort_keys=True)


def _whole(stored: Stored, places: dict[str, list[int]]) -> int:
    """The replicates that every point has run. Adding to those makes up any arrears first."""
    *lengths, replicates = stored.status.shape
    held = [[i for i in own if i < n] for own, n in zip(places.values(), lengths, strict=True)]
    pending = ~np.isin(stored.status[np.ix_(*held)].reshape(-1, replicates), ENDED)
    return int(np.append(pending.any(axis=0), True).argmax())
