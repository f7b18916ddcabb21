"""What a store records about its study, and whether a study may continue a store."""

import copy
import importlib.metadata
import platform
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rarecore
from pipelines.planner import Plan
from pipelines.study import MAX_SEED
from rarecore.catalog import METHODS
from rarecore.errors import InputError
from storage.destination import results_at

_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray")


def attributes_for(plan: Plan, out: Path) -> tuple[dict[str, Any], bool]:
    """The root attributes for this plan at `out`, and whether it continues results there.

    Raises if `out` holds anything else. Nothing is written.
    """
    stored = results_at(out)
    seed = plan.study.seed
    if seed is None:
        seed = stored["seed"] if stored else secrets.randbelow(MAX_SEED)
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    versions |= {"rarecore": rarecore.__version__, "python": platform.python_version()}
    attributes = {
        "study": plan.resolved,
        "seed": seed,
        "fingerprints": plan.fingerprints,
        "library_versions": versions,
    }
    if stored is None:
        return attributes, False
    stored = _with_raised_budgets(stored, plan)
    difference = next(_differences(_identity(stored), _identity(attributes), ""), None)
    if difference:
        raise InputError(
            f"{out} holds the results of a different study, and has been left alone: {difference}. "
            "Choose another --out."
        )
    return stored, True


def _with_raised_budgets(stored: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """A run with a larger budget starts with the stored calls, and so may take their place."""
    stored = copy.deepcopy(stored)
    for label, new in plan.resolved["methods"].items():
        old, kind = stored["study"]["methods"].get(label, {}), METHODS[new["use"]]
        option = kind._size_option
        if kind._reuses_calls and option in old and new.get(option, 0) > old[option]:
            old[option] = new[option]
    return stored


def _identity(attributes: dict[str, Any]) -> dict[str, Any]:
    """What decides the numbers, and their places in the store."""
    study = {key: value for key, value in attributes["study"].items() if key != "name"}
    return {
        **study,
        "seed": attributes["seed"],
        "file": attributes["fingerprints"],
        "the order of the methods": list(study["methods"]),
        "the order of the axes": list(study["sweep"]),
    }


def _differences(old: Any, new: Any, place: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif old != new and place.startswith("file."):
        yield f"{place.removeprefix('file.')} has changed"
    elif old != new:
        was, now = ("absent" if value is None else repr(value) for value in (old, new))
        yield f"{place} was {was}, and is now {now}"
