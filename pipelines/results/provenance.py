"""What a store records about its study, and whether a study may continue a store."""

import copy
import platform
import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import rarecore
from pipelines.study import files_read, masking
from pipelines.study.plan import PATH_SUFFIX, Plan, method_file_suffix
from pipelines.study.spec import MAX_SEED
from pipelines.worker import versions
from rarecore.catalog import METHODS
from rarecore.core.file_reads import WRITTEN
from storage.credentials import redacted

Attributes = dict[str, Any]

MASKED_DIGESTS = "masked_digests"  # The attribute that holds `masking.digests`
ESTIMAND = "estimand"  # What is estimated, in words
CREATED = "created"  # When the store was made
CONTINUED = "continued"  # When a later run of the study last began to add to it
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray")


def attributes_of(plan: Plan, stored: Attributes | None) -> Attributes:
    """Return what the store is to record. A study with no seed takes the store's, or draws one."""
    seed = plan.study.seed
    if seed is None:
        seed = stored["seed"] if stored else secrets.randbelow(MAX_SEED)
    own = {"rarecore": rarecore.__version__, "python": platform.python_version()}
    return {
        "study": plan.resolved,
        ESTIMAND: plan.estimand,
        CREATED: now(),
        "seed": seed,
        "fingerprints": plan.fingerprints,
        files_read.AT_START: files_read.files_of(plan),
        MASKED_DIGESTS: masking.digests(plan.unmasked),
        "library_versions": versions.libraries(*_LIBRARIES) | own,
        **({"model_notes": list(plan.notes)} if plan.notes else {}),
    }


def now() -> str:
    """Return the time in UTC, as ISO 8601 writes it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def difference(stored: Attributes, new: Attributes, plan: Plan) -> str | None:
    """Say what first keeps the plan's numbers from standing beside the store's, or return None."""
    if MASKED_DIGESTS not in stored:
        new = new | {"study": masking.masked_without_digests(plan.unmasked)}
    old = _identity(stored)
    now = _identity(new)
    for label, options in list(now["methods"].items()):
        if label not in old["methods"]:
            del now["methods"][label]  # A new method changes no other's numbers.
            suffix = method_file_suffix(label)
            now["file"] = {k: v for k, v in now["file"].items() if not k.endswith(suffix)}
        elif old["methods"][label]["use"] == options["use"]:
            _allow_raised_budget(old["methods"][label], options)
            _allow_new_options(old["methods"][label], options, plan.defaults["methods"][label])
    _allow_new_options(old["model"], now["model"], plan.defaults["model"])
    names = [name for name in now["file"] if name in old["file"] or not _may_be_new(name, plan)]
    old["file"] = {name: old["file"].get(name) for name in names}
    now["file"] = {name: now["file"][name] for name in names}
    if sentence := next(_differences(old, now, ""), None):
        return redacted(sentence)
    for place, digest in stored.get(MASKED_DIGESTS, {}).items():
        if new[MASKED_DIGESTS].get(place) != digest:
            return (
                f"{place} has changed in a part that is masked, since it may be a secret. A key "
                "that must be renewed belongs in the environment"
            )
    return None


def unrecorded(stored: Attributes, new: Attributes, plan: Plan) -> list[str]:
    """Return the files and masked arguments that an earlier release's store cannot vouch for."""
    if MASKED_DIGESTS in stored:
        return []
    names = [name for name, digest in new[files_read.AT_START].items() if digest != WRITTEN]
    recorded = set(stored["fingerprints"].values())
    names = [name for name in names if new[files_read.AT_START][name] not in recorded]
    return names + masking.places_without_digests(plan.unmasked)


def _identity(attributes: Attributes) -> dict[str, Any]:
    """Return what decides the numbers, and the meaning of the store's dimensions."""
    study = copy.deepcopy(attributes["study"])
    return {
        "the sweep's axes": list(study["sweep"]),
        **{key: study.get(key) for key in ("model", "target", "methods")},
        "allow_failures": study.get("allow_failures", False),
        "sensitivity": study.get("sensitivity", False),
        "seed": attributes["seed"],
        "file": attributes["fingerprints"],
    }


def _may_be_new(file: str, plan: Plan) -> bool:
    """Return whether a study may have a fingerprint that its store lacks.

    A data file comes and goes with the sweep's values, and an earlier release listed no file by its
    path. Any other is a new module, which would hide an installed one.
    """
    return file in plan.model.files or file.endswith(PATH_SUFFIX)


def _allow_raised_budget(old: dict[str, Any], new: dict[str, Any]) -> None:
    """Give the old options a budget that was raised: the new runs start with the stored calls."""
    kind = METHODS.get(new["use"])  # A user's own method is not there.
    if not kind or not kind.reuses_calls:
        return
    option = kind.size_option
    if option in old and new.get(option, 0) > old[option]:
        old[option] = new[option]


def _allow_new_options(old: dict[str, Any], new: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Give the old options those that were added since, if they have their harmless defaults."""
    old |= {key: new[key] for key in new.keys() - old.keys() if new[key] == defaults.get(key)}


def _differences(old: Any, new: Any, place: str) -> Iterator[str]:
    """Yield a sentence for each value that differs, at any depth below this place."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif old != new and place.startswith("file."):
        yield f"{place.removeprefix('file.')} has changed"
    elif old != new:
        was, now = ("absent" if value is None else repr(value) for value in (old, new))
        yield f"{place} was {was}, and is now {now}"
