"""Read a study file, and check its structure."""

import contextlib
import tomllib
import traceback
import uuid
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipelines.stats.stopping_rule import MAX_REPLICATES, Precision
from pipelines.study import limits, masking
from rarecore.auto.method import Auto
from rarecore.catalog import METHODS, TARGETS
from rarecore.util import validate
from rarecore.util.errors import InputError
from rarecore.util.textfiles import read_text
from storage.credentials import redacted, remember_credentials

_FLAGS = ("allow_failures", "sensitivity")
_STATEMENTS = ("description", "units", "limit")
_KEYS = ("name", "seed", "replicates", "relative_error", "max_replicates", *_FLAGS, *_STATEMENTS)
_TABLES = ("model", "target", "methods", "sweep", "cluster")
# Larger integers do not survive JSON readers.
MAX_SEED = 2**53 - 1
# In a study with a relative_error, a run of `auto` is at most this many times less precise.
# Hundreds of coarser runs would each repeat the trials, and their mean would show its small bias.
_MAX_AUTO_ERROR_RATIO = 5

Arguments = dict[str, Any]


@dataclass(frozen=True)
class Use:
    """A table that names a model, a target, a method or a cluster, with its other keys."""

    name: str
    arguments: Arguments


@dataclass(frozen=True)
class Study:
    """The content of a study file.

    Attributes:
        path: The file. Other files are sought relative to its folder.
        name: What the Prefect UI and the report call it.
        seed: The root of all its random numbers, or None to take the store's or draw one.
        replicates: The independent runs of each case. With a `precision`, it does not count.
        precision: The relative error to which replicates are added, if any.
        model: The builder of its problems, with its arguments.
        target: What is asked, or None for the probability or the expectation.
        methods: By their labels, as in [methods.<label>].
        sweep: The values of each swept argument or option.
        cluster: The Dask cluster to start, if the study names one.
        allow_failures: Whether each event is given that option, whatever its builder says.
        sensitivity: Whether each run also gives the table "sensitivity".
        statements: Those of its `description`, `units` and `limit` that it gives. They change how
            the results are shown, and no number.
        token: Tells this reading of the file from every other, so that each imports its code anew.
    """

    path: Path
    name: str
    seed: int | None
    replicates: int
    precision: Precision | None
    model: Use
    target: Use | None
    methods: dict[str, Use]
    sweep: dict[str, list[Any]]
    cluster: Use | None
    allow_failures: bool = False
    sensitivity: bool = False
    statements: Arguments = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False, repr=False)


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place in front of the message of an input error, and mask its credentials."""
    try:
        yield
    except InputError as error:
        cause = error.__cause__
        # Prefect logs an error with all its causes, whose own messages cannot be masked.
        if cause and redacted(text := "".join(traceback.format_exception(cause))) != text:
            cause = None
        raise InputError(redacted(f"{place}: {error}")) from cause


def check_keys(table: Arguments, known: Collection[str], owner: str, noun: str) -> None:
    """Refuse a table's unknown keys. TOML puts one of the study's there if it is written below."""
    for key in table:
        if key in _KEYS and key not in known:
            raise InputError(f"{owner} has no {noun} {key!r}. Move it above the first [table].")
    validate.known_names(table, known, owner, noun)


def read_study(path: Path) -> Study:
    """Read a study file. Its keys are checked here, and their fit to the model by the planner."""
    text = read_text(path, "study file", limits.STUDY_FILE_BYTES, exact=True)
    with located(path):
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            last = f"the end of line {len(text.rstrip().splitlines())}"
            cause = str(error).replace("end of document", last)
            raise InputError(f"not valid TOML: {cause}. Correct that line.") from None
        except RecursionError:
            raise InputError("its lists are nested too deeply. Flatten them.") from None
        masking.map_texts(content, lambda _, text: remember_credentials(text))
        validate.known_names(content, _KEYS + _TABLES, "A study", "key")
        name = _text("name", content.get("name", path.stem))
        precision = _precision(content)
        return Study(
            path=path,
            name=name,
            seed=check_seed(content.get("seed")),
            replicates=validate.count("replicates", content.get("replicates", 1)),
            precision=precision,
            model=_model(_table(content, "model")),
            target=_target(_table(content, "target")),
            methods=_methods(_table(content, "methods") or {Auto.name: {}}, precision),
            sweep=_sweep(_table(content, "sweep")),
            cluster=_cluster(_table(content, "cluster")),
            allow_failures=validate.flag("allow_failures", content.get("allow_failures", False)),
            sensitivity=validate.flag("sensitivity", content.get("sensitivity", False)),
            statements=_statements(content),
        )


def _text(key: str, value: Any) -> str:
    """Return the value if it is a text that is not blank."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be a text in quotes, not {value!r}.")
    return value


def _statements(content: Arguments) -> Arguments:
    """Read `description`, `units` and `limit`."""
    found: Arguments = {
        key: _text(key, content[key]).strip() for key in ("description", "units") if key in content
    }
    if "since" in found.get("units", ""):
        raise InputError(
            'units has the word "since", which makes xarray read the estimates as dates. Put that '
            "part into description."
        )
    if "limit" in content:
        found["limit"] = float(validate.number("limit", content["limit"]))
    return found


def _table(content: Arguments, key: str) -> Arguments:
    """Return a copy of one of the study's tables, which is empty if the study has none."""
    table = content.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{key} must be a table: write [{key}], then its keys.")
    return dict(table)


def check_seed(value: Any) -> int | None:
    """Return the seed if it is None, or an integer that a store can record."""
    if value is not None and validate.count("seed", value, at_least=0) > MAX_SEED:
        raise InputError(f"seed must be at most {MAX_SEED}, not {value}.")
    return None if value is None else int(value)


def _precision(content: Arguments) -> Precision | None:
    """Read `relative_error` and `max_replicates`, which exclude `replicates`."""
    if "relative_error" not in content:
        if "max_replicates" in content:
            raise InputError(
                "max_replicates limits a study with a relative_error. Add relative_error, or "
                "write replicates instead."
            )
        return None
    if "replicates" in content:
        raise InputError(
            "replicates and relative_error both set the number of replicates. Remove one, or "
            "write max_replicates for a limit."
        )
    return Precision(
        validate.number("relative_error", content["relative_error"], above=0, below=1),
        validate.count("max_replicates", content.get("max_replicates", MAX_REPLICATES)),
    )


def _model(table: Arguments) -> Use:
    """Read [model]."""
    name = table.pop("use", None)
    if not isinstance(name, str):
        raise InputError(
            '[model] needs a key such as use = "aircraft_separation" or use = "my_model.py:build".'
        )
    return Use(name, table)


def _cluster(table: Arguments) -> Use | None:
    """Read [cluster], if there is one."""
    if not table:
        return None
    name = table.pop("use", None)
    if not isinstance(name, str):
        raise InputError('[cluster] needs a key such as use = "dask_jobqueue:SLURMCluster".')
    return Use(name, table)


def _target(table: Arguments) -> Use | None:
    """Read [target], if there is one."""
    if not table:
        return None
    with located("[target]"):
        if "quantity" not in table:
            raise InputError(f"add the key quantity, as one of: {', '.join(TARGETS)}.")
        return Use(validate.choice("quantity", table.pop("quantity"), TARGETS), table)


def _methods(tables: Arguments, precision: Precision | None) -> dict[str, Use]:
    """Read each [methods.<label>]. Its `use`, or else its label, names the method."""
    methods = {}
    for label in tables:
        if not isinstance(tables[label], dict):
            raise InputError(
                f"[methods]: {label} must stand under a method's own table, "
                "such as [methods.adaptive_splitting]."
            )
        options = dict(tables[label])
        name = options.pop("use", label)
        if not isinstance(name, str) or not (name in METHODS or ":" in name):
            hint = ' To keep the label, add use = "<method>".' if name == label else ""
            hint += ' Your own is use = "my_file.py:MyMethod".'
            raise InputError(
                f"[methods.{label}]: there is no method {name!r}. "
                f"{validate.suggestion(name, METHODS)}{hint}"
            )
        if name == Auto.name and precision:
            coarsest = min(Auto.relative_error, _MAX_AUTO_ERROR_RATIO * precision.relative_error)
            options.setdefault("relative_error", coarsest)
        methods[label] = Use(name, options)
    return methods


def _sweep(table: Arguments) -> dict[str, list[Any]]:
    """Read [sweep] as a list of values for each name, such as "threshold" or "model.x"."""
    axes: dict[str, Any] = {}
    for name, values in table.items():
        # Without quotes, TOML reads model.x as a table.
        nested = values.items() if isinstance(values, dict) else ()
        axes |= {f"{name}.{inner}": items for inner, items in nested} or {name: values}
    for name, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"[sweep]: {name} must be a list of values, such as {name} = [1, 2].")
    return axes
