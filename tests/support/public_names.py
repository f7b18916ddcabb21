"""Describe what users may rely on: public names, signatures, the command's flags and study keys.

`tests/fixtures/public_names.json` is this description of the released commit. At a release, run
this file to record the names that were added.
"""

import dataclasses
import enum
import importlib
import inspect
import json
from pathlib import Path

import typer

RECORD = Path(__file__).parents[1] / "fixtures" / "public_names.json"
PACKAGES = ("rarecore", "rarecore.models", "pipelines", "storage", "flows")
# Deployments and the installed command name these by their module.
ENTRY_POINTS = ("flows.study.study_flow", "flows.cli.main")


def parameters(function):
    """Each as [name, kind, default]. A required one has no default."""
    return [
        [name, parameter.kind.name.lower()]
        + ([] if parameter.default is parameter.empty else [repr(parameter.default)])
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and not name.startswith("_")
    ]


def _is_ours(owner):
    return owner.__module__.partition(".")[0] in PACKAGES


def _describe(name, value):
    """Yield the name and those of its public members, each with its parameters or its value."""
    value = getattr(value, "fn", value)  # A Prefect flow wraps its function.
    if isinstance(value, enum.EnumType):
        yield name, None
        yield from ((f"{name}.{item.name}", getattr(item, "bit", item.value)) for item in value)
    elif isinstance(value, type):
        has_fields = dataclasses.is_dataclass(value)
        # Only rarecore makes a Result or a Run.
        is_made_by_users = has_fields and value.__name__ not in ("Result", "Run")
        yield name, parameters(value.__init__) if is_made_by_users else None
        owners = list(filter(_is_ours, value.__mro__))
        members = {member for owner in owners for member in vars(owner)}
        members |= {field.name for field in dataclasses.fields(value)} if has_fields else set()
        for member in sorted(member for member in members if not member.startswith("_")):
            found = inspect.getattr_static(value, member, None)
            yield f"{name}.{member}", parameters(found) if inspect.isfunction(found) else None
        for base in value.__mro__[1:] if issubclass(value, Exception) else ():
            yield f"{name} is a {base.__name__}", None
    else:
        yield name, parameters(value) if callable(value) else None


def _flags():
    from flows.cli import app

    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield f"command {name}", [[p.name, "positional_only"] for p in arguments]
        for option in (p for p in command.params if p not in arguments):
            for flag in option.opts:
                default = "required" if option.required else repr(option.default)
                yield f"command {name} {flag}", default


def describe():
    from rarecore.catalog import METHODS, TARGETS

    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            found.update(_describe(f"{package}.{name}", getattr(module, name)))
    for path in ENTRY_POINTS:
        module, _, name = path.rpartition(".")
        found.update(_describe(path, getattr(importlib.import_module(module), name)))
    found.update(_flags())
    for table, kinds in (("method", METHODS), ("target", TARGETS)):
        found.update({f"study {table} {name}": kind.__name__ for name, kind in kinds.items()})
    return found


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items()]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
